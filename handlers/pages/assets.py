"""Where the templates and the static files are."""

import hashlib
import zlib
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from tornado.template import Loader

from gatekeeper.core.settings import logo
from gatekeeper.handlers.http.compression import GZIP

ROOT = Path(__file__).parents[2]

_TYPES = {".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml"}


class Asset(NamedTuple):
    content: bytes
    media_type: str
    version: str


@cache
def templates() -> Loader:
    return Loader(str(ROOT / "templates"), whitespace="oneline")


@cache
def compressed(name: str) -> bytes:
    return zlib.compress(STATIC[name].content, wbits=GZIP)


@lru_cache(1)
def site_logo(file: str) -> Asset:
    content, subtype = logo.read(file)
    return _asset(content, f"image/{subtype}")


def logo_path(file: str) -> str:
    """Of the installation's logo or, if it has none, of ours."""
    return f"/logo?v={site_logo(file).version}" if file else f"/static/logo.svg?v={STATIC['logo.svg'].version}"


def _load(path: Path) -> Asset:
    return _asset(path.read_bytes(), _TYPES[path.suffix])


def _asset(content: bytes, media_type: str) -> Asset:
    return Asset(content, media_type, hashlib.sha256(content).hexdigest()[:10])


# A few small files, read at start-up: no request's text ever reaches the file system.
STATIC = {path.name: _load(path) for path in (ROOT / "static").iterdir() if path.suffix in _TYPES}
