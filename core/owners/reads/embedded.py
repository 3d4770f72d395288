"""Takes out of an answer the embedded and included records that the caller may not view."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Raw

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.owners.reads import documents
from gatekeeper.core.policies.pointers import is_items, selector
from gatekeeper.core.policies.rules import Collection, Mention
from gatekeeper.core.wall.splitting import items, members

Steps = tuple[str, ...]
Sees = Callable[[Collection, str | None, Raw], bool]  # of a record, by its id


class _Node:
    def __init__(self) -> None:
        self.below: dict[str, _Node] = {}
        self.records: list[tuple[Collection, Steps]] = []  # that stand here, each with the steps on to its id

    def at(self, steps: Steps) -> "_Node":
        return self.below.setdefault(steps[0], _Node()).at(steps[1:]) if steps else self


def _last_array(steps: Steps) -> int:
    """How many steps lead to an item of the innermost array."""
    return max((index + 1 for index, step in enumerate(steps) if is_items(step)), default=0)


def _record_depth(steps: Steps, outer: Sequence[Steps]) -> int:
    """How many of the steps to an id lead to its record: the array's item, else the object, else just the id."""
    depth = _last_array(steps)
    if depth and not any(_last_array(other) == depth and other[:depth] == steps[:depth] for other in outer):
        return depth
    is_anothers = len(steps) == 1 or any(other[:-1] == steps[:-1] for other in outer)
    return len(steps) if is_anothers else len(steps) - 1


@lru_cache(256)
def _tree(subjects: tuple[Mention, ...], embeds: tuple[Mention, ...]) -> _Node:
    root, outer = _Node(), [one.pointer.steps for one in subjects if one.pointer.source == "answer"]
    for steps in outer:
        root.at(steps[: _last_array(steps)])
    for mention in sorted(embeds, key=lambda mention: len(mention.pointer.steps)):
        steps = mention.pointer.steps
        depth = _record_depth(steps, outer)
        root.at(steps[:depth]).records.append((mention.collection, steps[depth:]))
        outer.append(steps)
    return root


async def pruned(body: bytes, subjects: tuple[Mention, ...], embeds: tuple[Mention, ...], sees: Sees) -> bytes:
    """`subjects` are judged elsewhere. A hidden record leaves its array, or becomes null."""
    return bytes(await _pruned(Raw(body), _tree(subjects, embeds), sees) or documents.NULL)


async def _pruned(raw: Raw, node: _Node, sees: Sees) -> Raw | None:
    opening = documents.opening(raw)
    is_plain = opening not in (b"{", b"[")
    if is_plain and bytes(raw) in (b"null", b'""'):
        return raw
    for collection, steps in node.records:  # one that was not expanded is just its id
        if not sees(collection, collection.id_in(documents.value_at(raw, () if is_plain else steps)), raw):
            return None
    if not node.below:
        return raw
    if is_plain:
        return raw if node.records or not any(map(is_items, node.below)) else None
    if opening == b"[":
        kept = [await _item(item, node, sees) async for some in in_slices(items(raw)) for item in some]
        return Raw(documents.array([item for item in kept if item is not None]))
    if all(map(is_items, node.below)):  # an object, where the policy has an array
        return None
    fields = members(raw)
    for key, below in node.below.items():
        if key in fields:
            fields[key] = await _pruned(fields[key], below, sees) or documents.NULL
    return Raw(msgspec.json.encode(fields))


async def _item(item: Raw, array: _Node, sees: Sees) -> Raw | None:
    """One that no pointer picks is of a kind that the policy does not describe."""
    nodes = [node for step, node in array.below.items() if is_items(step) and documents.picks(step, item)]
    kept = item if nodes else None
    for node in nodes:
        kept = kept and await _pruned(kept, node, sees)
    return kept


def referred_to(records: Iterable[Raw], beside: dict[tuple[Mention, str], Raw]) -> list[tuple[Mention, Raw]]:
    """Of the records that came beside a list, those that these lead to. Any other would tell of a hidden one."""
    remaining, found, pending = dict(beside), [], list(records)
    mentions = {mention for mention, _ in beside}
    while pending and remaining:
        for holder, value in _values(pending.pop()):
            for mention in mentions:
                kind = selector(mention.pointer.steps[_last_array(mention.pointer.steps) - 1])
                if kind is None or (isinstance(holder, dict) and str(holder.get(kind[0])) == kind[1]):
                    record = remaining.pop((mention, mention.collection.id_in(value) or ""), None)
                    if record is not None:
                        found.append((mention, record))
                        pending.append(record)
    return found


def _values(record: Raw) -> Iterator[tuple[object, object]]:
    """Each plain value, with the object or array that holds it."""
    try:
        pending: list[Any] = [json.loads(bytes(record))]
    except (ValueError, RecursionError):
        return
    while pending:
        holder = pending.pop()
        for value in holder.values() if isinstance(holder, dict) else holder if isinstance(holder, list) else ():
            if isinstance(value, dict | list):
                pending.append(value)
            else:
                yield holder, value
