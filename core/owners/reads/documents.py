"""Reads and changes JSON at a pointer's steps. What is not on the way keeps its own bytes, and is never decoded."""

import json
import re
from collections.abc import Mapping, Sequence

import msgspec
from msgspec import Raw

from gatekeeper.core.policies.pointers import is_items, selector
from gatekeeper.core.wall.splitting import items, members

NULL = Raw(b"null")

_first_mark = re.compile(rb"\s*+(.)").match


def opening(raw: Raw | bytes) -> bytes:
    """Its first character, which tells an object from an array and from a plain value."""
    found = _first_mark(memoryview(raw))
    return found[1] if found else b""


def plain(raw: Raw | bytes | None) -> object:
    """A number, a text or a truth value. None for anything else."""
    if raw is None or opening(raw) in (b"{", b"["):
        return None
    try:
        return json.loads(bytes(raw))
    except ValueError:
        return None


def picks(step: str, item: Raw) -> bool:
    if (wanted := selector(step)) is None:
        return True
    return any(str(plain(value)) == wanted[1] for value in find(item, wanted[:1]))


def find(raw: Raw | bytes, steps: Sequence[str]) -> list[Raw]:
    """All that stands there. Raises ValueError only if the text is no JSON."""
    found = [Raw(raw)]
    for step in steps:
        if is_items(step):
            found = [item for one in found if opening(one) == b"[" for item in items(one) if picks(step, item)]
        else:
            found = [value for one in found if opening(one) == b"{" if (value := members(one).get(step)) is not None]
    return found


def value_at(raw: Raw | bytes, steps: Sequence[str]) -> object:
    return plain(next(iter(find(raw, steps)), None))


def put(raw: Raw | bytes, steps: Sequence[str], value: Raw | bytes) -> bytes:
    """Makes what is missing on the way. An item that a step picks is made for a value, and removed for a null."""
    if not steps:
        return bytes(value)
    if (wanted := selector(steps[0])) is None:
        fields = members(raw) if opening(raw) == b"{" else {}
        fields[steps[0]] = Raw(put(fields.get(steps[0], NULL), steps[1:], value))
        return msgspec.json.encode(fields)
    listed = items(raw) if opening(raw) == b"[" else []
    item = next((one for one in listed if picks(steps[0], one)), None) or msgspec.json.encode(dict([wanted]))
    others = [one for one in listed if not picks(steps[0], one)]
    return array([*others, *([] if bytes(value) == b"null" else [put(item, steps[1:], value)])])


def renamed(raw: Raw | bytes, steps: Sequence[str], names: Mapping[str, str]) -> bytes:
    """With other texts for these, wherever the steps lead."""
    if not steps:
        name = plain(raw)
        return json.dumps(names[name]).encode() if isinstance(name, str) and name in names else bytes(raw)
    if is_items(steps[0]):
        return array([renamed(item, steps[1:], names) for item in items(raw)]) if opening(raw) == b"[" else bytes(raw)
    fields = members(raw) if opening(raw) == b"{" else {}
    if steps[0] not in fields:
        return bytes(raw)
    fields[steps[0]] = Raw(renamed(fields[steps[0]], steps[1:], names))
    return msgspec.json.encode(fields)


def array(members: Sequence[Raw | bytes]) -> bytes:
    return b"[%b]" % b",".join(members)
