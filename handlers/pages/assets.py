"""Where the templates and the static files are."""

import hashlib
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tornado.template import Loader

from gatekeeper.handlers.compression import GZIP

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


def _load(path: Path) -> Asset:
    content = path.read_bytes()
    return Asset(content, _TYPES[path.suffix], hashlib.sha256(content).hexdigest()[:10])


# A few small files, read at start-up: no request's text ever reaches the file system.
STATIC = {path.name: _load(path) for path in (ROOT / "static").iterdir() if path.suffix in _TYPES}
