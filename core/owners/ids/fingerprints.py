"""A short hash of a record, since a service that is restored gives old numbers to new records.

Its upper bits say which fields it was made from. One that was made from other fields than today's says nothing.
"""

import json
import zlib
from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b

from msgspec import Raw

from gatekeeper.core.memory.owners import Holdings
from gatekeeper.core.owners.reads import documents
from gatekeeper.core.owners.reads.answers import Row
from gatekeeper.core.policies.rules import Collection
from gatekeeper.core.wall.splitting import members

_BITS = 48
_LONGEST_REMEMBERED = 200
_WHOLE = 0  # the recipe of a record as its create answered it


@lru_cache(256)
def _recipe(fields: tuple[str, ...]) -> int:
    return 1 + zlib.crc32(repr(fields).encode()) % 4095 if fields else _WHOLE


def _hashed(recipe: int, text: bytes) -> int:
    return recipe << _BITS | int.from_bytes(blake2b(text, digest_size=_BITS // 8).digest())


def is_current(collection: Collection, fingerprint: int | None) -> bool:
    return fingerprint is not None and fingerprint >> _BITS == _recipe(collection.fingerprint)


def lacking(collection: Collection, holdings: Holdings, rows: Sequence[Row]) -> list[Row]:
    """Of those that have an owner, the ones with no current fingerprint. Every list asks."""
    recipe, holding_of = _recipe(collection.fingerprint), holdings.by_record.get
    return [
        row
        for row in rows
        if (holding := holding_of(row[0]))
        and not (type(noted := holding.records[row[0]]) is int and noted >> _BITS == recipe)
        and not is_current(collection, holding.fingerprint(row[0]))
    ]


def of(collection: Collection, record: Raw, needs_all: bool = False) -> int | None:
    """`record` is the object that holds the id. None if it has none of the fields or, with `needs_all`, lacks one."""
    try:
        fields = members(record)
        found = [bytes(fields.get(name) or _below(record, name) or b"") for name in collection.fingerprint]
        if not (all if needs_all else any)(found):
            return None
        is_short = sum(map(len, found)) < _LONGEST_REMEMBERED
        return (_remembered if is_short else _of_values)(collection.fingerprint, *found)
    except (ValueError, RecursionError):
        return None


def _of_values(fields: tuple[str, ...], *values: bytes) -> int:
    return _hashed(_recipe(fields), b",".join(map(_spelled, values)))


_remembered = lru_cache(4096)(_of_values)


def of_whole(record: Raw | bytes) -> int:
    """Where a policy names no fields. It shows only that a create has answered with the very same record again."""
    return _hashed(_WHOLE, bytes(record).translate(None, b" \t\r\n"))


def _below(record: Raw, name: str) -> Raw | None:
    return next(iter(documents.find(record, name.split("."))), None) if "." in name else None


def _spelled(value: bytes) -> bytes:
    """In one way, however a route writes it: 1 and 1.0, é and \\u00e9."""
    text = value or b"null"
    if text[:1] == b'"' and b"\\" not in text:
        return text
    if text[:1] in b"-0123456789":
        return repr(float(text)).encode() if len(text) < 16 or not text.isdigit() else text
    plain = json.loads(text, parse_int=float)
    if isinstance(plain, str):
        return b'"%b"' % plain.encode(errors="surrogatepass")
    return json.dumps(plain, sort_keys=True).encode()
