"""One spelling for each id. A value that cannot be read is no id, and so is nobody's record."""

import re
import uuid
from collections.abc import Callable
from functools import lru_cache
from typing import Literal

IdType = Literal["integer", "uuid", "hex", "text", "caseless"]

LONGEST = 500

# Not 1_0 or 1e1, which are 10 to some parsers and 1 to others.
_INTEGER = re.compile(r"\s*([+-]?[0-9]{1,30})(?:\.0*)?\s*", re.ASCII)
_HEX = re.compile(r"[0-9a-fA-F]+")


def _integer(text: str) -> str | None:
    found = _INTEGER.fullmatch(text)
    return str(int(found[1])) if found else None


@lru_cache(4096)
def _uuid(text: str) -> str | None:
    try:
        return str(uuid.UUID(text))
    except ValueError:
        return None


_FROM_TEXT: dict[IdType, Callable[[str], str | None]] = {
    "integer": _integer,
    "uuid": _uuid,
    "hex": lambda text: text.lower() if _HEX.fullmatch(text) else None,
    "text": str,
    "caseless": str.casefold,
}


def spelled(id_type: IdType, value: object) -> str | None:
    if type(value) is int:
        return str(value) if id_type == "integer" and abs(value) < 10**30 else None
    if isinstance(value, str):
        return _FROM_TEXT[id_type](value) if len(value) <= LONGEST else None
    if id_type == "integer" and isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return None


def out_of_url(path: str, value: object) -> object:
    """The id, if the value is this path with an id for {id}, perhaps after a host. Any other value as it is."""
    before, _, after = path.partition("{id}")
    pattern = rf"(?:https?://[\w.:-]+)?{re.escape(before)}([\w-]+){re.escape(after.rstrip('/'))}/?"
    found = re.fullmatch(pattern, value, re.ASCII) if isinstance(value, str) and len(value) <= LONGEST else None
    return found[1] if found else value
