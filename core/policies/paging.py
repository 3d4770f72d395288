"""How a service pages its lists, and how it filters them by ids."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any
from urllib.parse import quote, unquote_plus

from msgspec import Meta, Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies import pointers
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.urls import paths

Several = str | tuple[str, ...]
Size = Annotated[int, Meta(ge=0, le=10**6)]

POSITIONS = ("page", "offset", "cursor")
LINKS = {"next": "next", "previous": "prev", "first": "first", "last": "last", "self": "self"}  # and each one's rel
_IN_QUERY = (*POSITIONS, "size", "end")
_PLAIN_ID = re.compile(r"[\w.:@-]+")


class PagingTable(Struct):
    page: Several = ()
    offset: Several = ()
    cursor: Several = ()
    size: Several = ()
    end: Several = ()
    total: Several = ()
    pages: Several = ()
    returned: Several = ()
    more: Several = ()
    next: Several = ()
    previous: Several = ()
    first: Several = ()
    last: Several = ()
    self: Several = ()
    first_page: Annotated[int, Meta(ge=0, le=1)] = 1
    default_size: Size = 0
    max_size: Size = 0
    question: Several = ()


class Paging(Struct, frozen=True, dict=True):
    """With no `keys`, the list comes in one piece."""

    keys: dict[str, str] = {}  # of the query, by what each says: "page", "size" and so on
    told: tuple[tuple[str, Pointer], ...] = ()  # what the answer and its headers say, and where
    first_page: int = 1
    default_size: int = 0  # of a numbered page, where the service's list has no limit of its own
    max_size: int = 0

    @cached_property
    def position(self) -> str:
        """What the gateway steps through the service's list by."""
        return next((name for name in POSITIONS if name in self.keys), "")

    def where(self, name: str) -> list[Pointer]:
        return [pointer for told, pointer in self.told if told == name]


def each(given: Several) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else given


def paging_of(values: dict[str, Any]) -> Paging:
    """From the sound values of a PagingTable."""
    keys: dict[str, str] = {}
    told: list[tuple[str, Pointer]] = []
    numbers = {name: value for name, value in values.items() if isinstance(value, int)}
    for name in (name for name in values if name not in numbers):
        for pointer in map(pointers.parse, each(values[name])):
            if pointer.source == "query" and name in _IN_QUERY and name not in keys:
                keys[name] = pointer.steps[0]
            elif pointer.source in ("answer", "header") and pointers.EACH not in pointer.steps and name != "end":
                told.append((name, pointer))
            else:
                query = "one key of the query, or " if name in _IN_QUERY else ""
                raise Invalid(f"{name} must name {query}one value of the answer or a header.")
    paging = Paging(keys, tuple(told), **numbers)
    if keys and not paging.position:
        raise Invalid('Name the key that leads to other pages: page, offset or cursor, as in page = "query.page".')
    if paging.where("next") and not paging.position:
        raise Invalid("With next, name the key of the query that its link changes: page, offset or cursor.")
    return paging


class IdFilter(Struct, frozen=True):
    query: str
    each: str = "{id}"
    join: str = ","  # "&" repeats the key
    all: str = "{ids}"
    both: str = ""  # with the caller's own value of that key
    most: Annotated[int, Meta(ge=2, le=10**4)] = 100

    def check(self) -> None:
        if not self.query:
            raise Invalid('query must name the key that filters by ids, as in query = "id__in".')
        needed = [(self.each, "{id}"), (self.all, "{ids}")]
        needed += [(self.both, "{ids}"), (self.both, "{given}")] if self.both else []
        for text, placeholder in needed:
            if placeholder not in text:
                raise Invalid(f"{text!r} must have {placeholder} in it.")
        if self.join == "&" and (self.both or self.all != "{ids}"):
            raise Invalid('With join = "&" each id has a key of its own, so there is no place for all or both.')

    def fits(self, pairs: Sequence[str], record_ids: Sequence[str]) -> bool:
        """Whether it can be added to this query, and can say these ids with no quoting."""
        given = [pair for pair in pairs if paths.query_key(pair) == self.query]
        return len(given) <= bool(self.both) and (self.join == "&" or all(map(_PLAIN_ID.fullmatch, record_ids)))

    def added_to(self, pairs: Sequence[str], record_ids: Sequence[str]) -> list[str]:
        others = [pair for pair in pairs if paths.query_key(pair) != self.query]
        values = [self.each.replace("{id}", one) for one in record_ids]
        if self.join != "&":
            ours = self.all.replace("{ids}", self.join.join(values))
            given = next((unquote_plus(pair.partition("=")[2]) for pair in pairs if pair not in others), "")
            values = [self.both.replace("{ids}", ours).replace("{given}", given) if given else ours]
        return [*others, *(f"{quote(self.query)}={quote(value, safe=',')}" for value in values)]
