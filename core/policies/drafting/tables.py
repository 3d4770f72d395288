"""A table of the draft, and its TOML. Whatever the document says stays inside a string or a comment."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies import pointers
from gatekeeper.core.policies.drafting.shapes import Steps

_BY_COLLECTION = ("uses", "changes", "deletes", "creates", "shows")


class Table:
    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.questions: list[str] = []
        self.notes: list[str] = []

    def point(self, key: str, collection: str, pointer: str) -> None:
        self.values.setdefault(key, {}).setdefault(collection, []).append(pointer)

    def allow(self, part: str, key: str) -> None:
        if key not in (listed := self.values.setdefault(part, [])):
            listed.append(key)

    @property
    def names_records(self) -> bool:
        return any(key in self.values for key in _BY_COLLECTION)

    def lines(self) -> Iterator[str]:
        for key in _BY_COLLECTION:
            for collection, given in self.values.get(key, {}).items():
                yield f"{key}.{_key(collection)} = {written(given if len(given) > 1 else given[0])}"
        yield from (f"{key} = {written(value)}" for key, value in self.values.items() if key not in _BY_COLLECTION)
        yield from map(comment, self.notes)
        if len(self.questions) == 1:
            yield f"question = {written(self.questions[0])}"
        elif self.questions:
            yield from ("question = [", *(f"    {written(question)}," for question in self.questions), "]")


def pointer(source: str, steps: Steps) -> str:
    """Empty if the format cannot spell these keys."""
    text = source + pointers.written(steps)
    with suppress(Invalid):
        if pointers.parse(text) == pointers.Pointer(pointers.parse(f"{source}.key").source, steps):
            return text
    return ""


def comment(text: str) -> str:
    return "# " + "".join(one if one.isprintable() else "?" for one in text)


def written(value: object) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{_key(key)} = {written(one)}" for key, one in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return str(value).lower()
    text = str(value)
    if '"' in text and "'" not in text and text.isprintable():
        return f"'{text}'"
    return f'"{"".join(map(_escaped, text))}"'


def _escaped(character: str) -> str:
    if character.isprintable():
        return f"\\{character}" if character in '"\\' else character
    return "\ufffd" if 0xD800 <= ord(character) <= 0xDFFF else f"\\U{ord(character):08X}"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else written(key)
