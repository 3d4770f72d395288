"""A short hash of a record, since a service that is restored gives old numbers to new records.

Its upper bits say which fields it was made from. One that was made from other fields than today's says nothing.
"""

import json
import zlib
from functools import lru_cache
from hashlib import blake2b

from msgspec import Raw

from gatekeeper.core.owners import documents
from gatekeeper.core.policies.rules import Collection
from gatekeeper.core.wall.splitting import members

_BITS = 48
_WHOLE = 0  # the recipe of a record as its create answered it


@lru_cache(256)
def _recipe(fields: tuple[str, ...]) -> int:
    return 1 + zlib.crc32(repr(fields).encode()) % 4095 if fields else _WHOLE


def _hashed(recipe: int, text: bytes) -> int:
    return recipe << _BITS | int.from_bytes(blake2b(text, digest_size=_BITS // 8).digest())


def is_current(collection: Collection, fingerprint: int | None) -> bool:
    return fingerprint is not None and fingerprint >> _BITS == _recipe(collection.fingerprint)


def of(collection: Collection, record: Raw, needs_all: bool = False) -> int | None:
    """`record` is the object that holds the id. None if it has none of the fields or, with `needs_all`, lacks one."""
    try:
        fields = members(record)
        found = [fields.get(name) or _below(record, name) for name in collection.fingerprint]
        if not (all if needs_all else any)(value is not None for value in found):
            return None
        return _hashed(_recipe(collection.fingerprint), b",".join(map(_spelled, found)))
    except (ValueError, RecursionError):
        return None


def of_whole(record: Raw | bytes) -> int:
    """Where a policy names no fields. It shows only that a create has answered with the very same record again."""
    return _hashed(_WHOLE, bytes(record).strip())


def _below(record: Raw, name: str) -> Raw | None:
    return next(iter(documents.find(record, name.split("."))), None) if "." in name else None


def _spelled(value: Raw | None) -> bytes:
    """In one way, however a route writes it: 1 and 1.0, é and \\u00e9."""
    text = b"null" if value is None else bytes(value)
    if text[:1] == b'"' and b"\\" not in text:
        return text
    if text[:1] in b"-0123456789":
        return repr(float(text)).encode() if len(text) < 16 or not text.isdigit() else text
    plain = json.loads(text, parse_int=float)
    if isinstance(plain, str):
        return b'"%b"' % plain.encode(errors="surrogatepass")
    return json.dumps(plain, sort_keys=True).encode()
