"""Chooses a backend by URL."""

from pathlib import Path

from gatekeeper.stores.interface import Store
from gatekeeper.stores.sqlite import SqliteStore


def store_for(url: str) -> Store:
    """An unopened store. As in SQLAlchemy, sqlite:///a.db is relative and sqlite:////a.db absolute."""
    if url.startswith("mongodb"):
        from gatekeeper.stores.mongo import MongoStore  # only when chosen: the driver is large

        return MongoStore(url)
    return SqliteStore(Path(url.removeprefix("sqlite:///")).expanduser())
