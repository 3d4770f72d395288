"""Splits a JSON array or object into its members' bytes, so that a member which cannot be read costs only itself.

msgspec refuses a whole text for half a surrogate pair, a NaN or deep nesting anywhere in it. Services store and send
all of those. Such a text is split by its quotes and brackets alone, and reading each member is left to the caller.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec
from msgspec import Raw

UNREADABLE = "\ufffd"

_SPACE = rb"[ \t\r\n]*+"
_STRING = rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"'
_WORD = rb"[\w.+-]++"
_USUAL_DEPTH = 6  # to which one match takes in a whole member
_LEAP = 64  # brackets that are counted at once, deep inside one
_MENDED_BYTES = 16 * 1024  # a larger nest inside a value is not gone through, which would take long


def _balanced(depth: int) -> bytes:
    """The pattern of a text in which every string ends, and every bracket closes within this depth."""
    inner = rb"|[\[{]%b[\]}]" % _balanced(depth - 1) if depth else b""
    return rb'[^"\[\]{}]*+(?:(?:%b%b)[^"\[\]{}]*+)*+' % (_STRING, inner)


_space = re.compile(_SPACE).match
_scalar = re.compile(rb"%b|%b" % (_STRING, _WORD), re.DOTALL).match
_key = re.compile(rb"(%b)%b:%b" % (_STRING, _SPACE, _SPACE), re.DOTALL).match
_brackets = re.compile(rb"%b(?:([\[{])|[\]}])" % _balanced(_USUAL_DEPTH), re.DOTALL).match
_leap = re.compile(rb"(?:%b[\[\]{}]){%d}" % (_balanced(0), _LEAP), re.DOTALL).match
_strings = re.compile(_STRING, re.DOTALL)
_HALF_PAIR = re.compile(r"[\ud800-\udfff]")

_decode_items = msgspec.json.Decoder(list[Raw]).decode
_decode_members = msgspec.json.Decoder(dict[str, Raw]).decode


def items(raw: Raw | bytes) -> list[Raw]:
    """Raises ValueError if it is not one whole array."""
    try:
        return _decode_items(raw)
    except (ValueError, RecursionError):
        return [value for _, value in _split(memoryview(raw), b"[]")]


def members(raw: Raw | bytes) -> dict[str, Raw]:
    """Raises ValueError if it is not one whole object. Of a repeated key, the last counts."""
    try:
        return _decode_members(raw)
    except (ValueError, RecursionError):
        return {_text(key): value for key, value in _split(memoryview(raw), b"{}")}


def mended(raw: Raw | bytes, level: int = 0) -> Any:
    """The value, with U+FFFD in place of each character, number or nest that cannot be read. It can be encoded."""
    with suppress(ValueError, RecursionError):
        return msgspec.json.decode(raw)
    text = bytes(raw).strip()
    with suppress(ValueError):
        if text.startswith(b'"'):
            return _text(text)
        if level > _USUAL_DEPTH or (level and len(text) > _MENDED_BYTES):
            return UNREADABLE
        if text.startswith(b"["):
            return [mended(item, level + 1) for item in items(text)]
        return {name: mended(value, level + 1) for name, value in members(text).items()}
    return UNREADABLE


def _text(string: bytes) -> str:
    return _HALF_PAIR.sub(UNREADABLE, json.loads(string.decode(errors="replace"), strict=False))


def _split(text: memoryview, ends: bytes) -> Iterator[tuple[bytes, Raw]]:
    """Each member with its key, which in an array is empty."""
    at = _after(text, 0, ends[:1])
    is_first = True
    while text[at : at + 1] != ends[1:]:
        at, is_first, key = at if is_first else _after(text, at, b","), False, b""
        if ends == b"{}":
            found = _matched(_key(text, at))
            at, key = found.end(), found[1]
        end = _end_of_value(text, at)
        yield key, Raw(text[at:end])
        at = _after(text, end, b"")
    if _after(text, at, ends[1:]) != len(text):
        raise ValueError("text follows the JSON value")


def _after(text: memoryview, at: int, mark: bytes) -> int:
    """Where the text goes on after this mark, and the space around it."""
    at = _matched(_space(text, at)).end()
    if text[at : at + len(mark)] != mark:
        raise ValueError(f"JSON lacks a '{mark.decode()}' at byte {at}")
    return _matched(_space(text, at + len(mark))).end()


def _end_of_value(text: memoryview, at: int) -> int:
    if bytes(text[at : at + 1]) not in (b"[", b"{"):
        return _matched(_scalar(text, at)).end()
    at, depth = at + 1, 1
    while depth:
        if depth > _LEAP:  # so the value cannot end within one
            found = _matched(_leap(text, at))
            bare = _strings.sub(b"", found[0])
            depth += 2 * (bare.count(b"[") + bare.count(b"{")) - _LEAP
        else:
            found = _matched(_brackets(text, at))
            depth += 1 if found[1] else -1
        at = found.end()
    return at


def _matched(found: re.Match[bytes] | None) -> re.Match[bytes]:
    if found is None:
        raise ValueError("JSON is broken or cut short")
    return found
