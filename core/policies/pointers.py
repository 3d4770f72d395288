"""Where ids stand in a request or an answer."""

import re
from collections.abc import Iterable
from itertools import chain, islice, pairwise, repeat
from typing import Literal, cast

from msgspec import Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.text.bodies import Ambiguous

Source = Literal["path", "query", "body", "answer", "header"]

EACH = "[*]"  # each item of an array or, in a path or a query, of a comma list
MAX_VALUES = 20_000  # more would keep the event loop for too long

_KEY = r'"[^"\[][^"]*"|[^."\[\]\s?]+'
_ITEMS = r"\[(?:\*|[^\[\]=]+=[^\[\]]*)\]"
_IN_JSON = re.compile(rf"(?:\.(?:{_KEY})|{_ITEMS})+")
_STEP = re.compile(f"{_ITEMS}|{_KEY}")
_NAMED = re.compile(rf"\.((?:{_KEY})(?:\[[^\[\]*]*\])*)(\[\*\])?")  # a query's keys may be like page[size]
_POINTER = re.compile(r"(path|query|body|answer|header)([.\[].*?)(\??)")


class Pointer(Struct, frozen=True):
    source: Source
    steps: tuple[str, ...]  # keys, EACH, and selectors like [type=field]
    optional: bool = False

    def __str__(self) -> str:
        return self.source + written(self.steps)

    @property
    def is_list(self) -> bool:
        return EACH in self.steps or any(map(is_items, self.steps))


def is_items(step: str) -> bool:
    """Whether it leads into an array."""
    return step.startswith("[")


def selector(step: str) -> tuple[str, str] | None:
    """The key and the value by which a step picks some of an array's items."""
    key, equals, value = step[1:-1].partition("=")
    return (key, value) if equals and is_items(step) else None


def written(steps: Iterable[str]) -> str:
    return "".join(
        step if is_items(step) else f'."{step}"' if re.search(r"^[^\[]*[.\s?]", step) else f".{step}" for step in steps
    )


def parse(text: str) -> Pointer:
    found = _POINTER.fullmatch(text.strip())
    source = cast(Source, found[1] if found else "")
    if found and source in ("path", "query", "header"):
        named = _NAMED.fullmatch(found[2])
        if named is None or (source == "header" and named[2]):
            commas = "" if source == "header" else f", or {source}.NAME[*] for a list with commas"
            raise Invalid(f"Write {source}.NAME{commas}.")
        return Pointer(source, tuple(filter(None, (named[1].replace('"', ""), named[2]))), bool(found[3]))
    if found is None or not _IN_JSON.fullmatch(found[2]):
        raise Invalid(f"{text[:80]!r} is no pointer. Write one like path.id, query.id, body.ids[*] or answer[*].id.")
    steps = tuple(step.strip('"') for step in _STEP.findall(found[2]))
    if source == "body" and any(map(selector, steps)):
        raise Invalid("Only a pointer into the answer can pick items by a value.")
    if any(selector(step) and is_items(following) for step, following in pairwise(steps)):
        raise Invalid("An item that is picked by a value is an object, so a key must follow, as in [type=field].id.")
    return Pointer(source, steps, bool(found[3]))


def values_at(pointer: Pointer, document: object) -> list[object]:
    """From parsed JSON, with None for each that is absent."""
    values = [document]
    for step in pointer.steps:
        below = chain.from_iterable(map(_below, values, repeat(step), repeat(pointer)))
        if len(values := list(islice(below, MAX_VALUES + 1))) > MAX_VALUES:
            raise Invalid(f"The body has too many values at {pointer} to be checked.", code="unjudgeable")
    return values


def _below(value: object, step: str, pointer: Pointer) -> list[object]:
    if value is None:
        return [] if step == EACH else [None]
    if step == EACH and isinstance(value, list):
        return value
    if step != EACH and isinstance(value, dict):
        folded = step.casefold()
        if any(key != step and key.casefold() == folded for key in value):  # Go and .NET read those as one
            raise Ambiguous(f"it spells {step} in another case")
        return [value.get(step)]
    raise wrong_shape(pointer)


def wrong_shape(pointer: Pointer) -> Invalid:
    return Invalid(f"The body does not have the shape {pointer}, so it cannot be checked.", code="unjudgeable")
