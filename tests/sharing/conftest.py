"""The world, in which `editor` may share farm A, `plot` its parcel a1, and `loner` is a guest of olives."""

import pytest

from tests.guests.conftest import clock  # noqa: F401
from tests.handlers.pages.conftest import open_tab  # noqa: F401
from tests.owners.conftest import irrigation  # noqa: F401
from tests.sharing.asking import grant


@pytest.fixture(autouse=True)
def sharers(io_loop, world):
    grants = [grant(world, "editor", "A"), grant(world, "plot", "a1")]
    io_loop.run_sync(lambda: world.apply(users=[{"username": "loner", "guest_of": ["olives"]}], grants=grants))
    io_loop.run_sync(world.keep_farms_apart)
