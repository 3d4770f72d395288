"""Finds the records in a service's answer, and puts those that stay back in, each with its own bytes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any

import msgspec
from msgspec import Raw

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.owners.reads import documents
from gatekeeper.core.policies import ids
from gatekeeper.core.policies.pointers import EACH, Pointer, is_items
from gatekeeper.core.policies.rules import Collection, Mention, Policy
from gatekeeper.core.wall.sending import unfilterable
from gatekeeper.core.wall.splitting import items, members

Row = tuple[str, Raw]  # a record's id, and the record


@contextmanager
def expecting(pointer: Pointer) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, RecursionError):
        raise unfilterable(f"The policy expects JSON with {pointer}.") from None


@lru_cache(256)
def _picker(keys: tuple[str, ...]) -> Callable[[Sequence[Raw]], list[object]]:
    """Decodes nothing of each record but the value under these keys. None stands for one that has no such value."""
    shape: Any = int | float | str | None
    for key in reversed(keys):
        shape = msgspec.defstruct("Holder", [("value", shape)], rename={"value": key}, gc=False)
    decode, unwrap = msgspec.json.Decoder(shape).decode, attrgetter(".".join(["value"] * len(keys)))

    def pick(records: Sequence[Raw]) -> list[object]:
        try:
            return list(map(unwrap, map(decode, records)) if keys else map(decode, records))
        except (ValueError, RecursionError):
            return [pick([record])[0] for record in records] if len(records) > 1 else [_slowly(records[0], keys)]

    return pick


def _slowly(record: Raw, keys: tuple[str, ...]) -> object:
    """From a record that msgspec refuses, as it does one with half an emoji."""
    with suppress(ValueError):
        return documents.value_at(record, keys)
    return None


def field_of(record: Raw, *keys: str) -> object:
    return _picker(keys)([record])[0]


def split(pointer: Pointer) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The keys down to the list, and those from a record down to its id."""
    for index, step in enumerate(pointer.steps):
        if is_items(step):
            return pointer.steps[:index], pointer.steps[index + 1 :]
    return (), pointer.steps


def to_record(policy: Policy, collection: Collection) -> Callable[[Raw], Raw]:
    """From an item of the collection's list to the object that holds its id, which is mostly the item itself."""
    rule = policy.list_of(collection)
    steps = split(rule.shows.pointer)[1][:-1] if rule and rule.shows else ()
    return (lambda item: next(iter(documents.find(item, steps)), item)) if steps else lambda item: item


def records_in(body: bytes, pointer: Pointer) -> list[Raw]:
    return _list_in(body, pointer, may_lack=False) if pointer.is_list else [Raw(body)]


def listed_in(body: bytes, pointer: Pointer) -> list[Raw]:
    """A list that is absent is empty, unless such records stand elsewhere: then the pointer is wrong."""
    return _list_in(body or b"null", pointer, may_lack=True)


def _list_in(body: bytes, pointer: Pointer, may_lack: bool) -> list[Raw]:
    raw, (keys, to_id) = Raw(body), split(pointer)
    with expecting(pointer):
        for key in keys:
            fields = {} if may_lack and _is_null(raw) else members(raw)
            if key not in fields and (
                not may_lack or any(documents.find(one, (EACH, *to_id)) for one in fields.values())
            ):
                raise ValueError
            raw = fields.get(key, documents.NULL)
        records, step = [] if may_lack and _is_null(raw) else items(raw), pointer.steps[len(keys)]
        return records if step == EACH else [record for record in records if documents.picks(step, record)]


def _is_null(raw: Raw) -> bool:
    return len(raw) < 16 and bytes(raw).strip() == b"null"


async def rows_of(records: Sequence[Raw], mention: Mention) -> list[Row]:
    """A record whose id cannot be read is left out."""
    pick, id_in = _picker(split(mention.pointer)[1]), mention.collection.id_in
    if not mention.collection.url:
        id_in = partial(ids.spelled, mention.collection.ids)
    return [
        (record_id, record)
        async for some in in_slices(records)
        for record, value in zip(some, pick(some), strict=True)
        if (record_id := id_in(value)) is not None
    ]


def with_records(body: bytes, pointer: Pointer, records: Sequence[Raw], keeps: Iterable[str]) -> bytes:
    """The list's neighbours go, unless they are in `keeps`: a count would tell of the records that were left out."""
    keys, built = split(pointer)[0], b"null"
    with expecting(pointer):
        for steps in ((*keys[:depth], *kept) for depth in range(len(keys)) for kept in _spellings(keeps)):
            for value in documents.find(body, steps) if steps != keys[: len(steps)] else ():
                built = documents.put(built, steps, value)
        return documents.put(built, keys, documents.array(records))


def _spellings(keeps: Iterable[str]) -> list[tuple[str, ...]]:
    """A dot may be part of a key, or lead below it."""
    return list(dict.fromkeys(steps for kept in keeps for steps in ((kept,), tuple(kept.split(".")))))


def masked(body: bytes, pointer: Pointer, value: object) -> bytes:
    with expecting(pointer):
        if not documents.find(body, pointer.steps):
            raise ValueError
        return documents.put(body, pointer.steps, msgspec.json.encode(value))
