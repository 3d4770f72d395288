"""Parsed JSON, seen as plain values at the ends of steps."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from gatekeeper.core.policies import pointers
from gatekeeper.core.policies.pointers import EACH

Steps = tuple[str | int, ...]


def parsed(body: bytes) -> Any:
    """None for what is not JSON."""
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


def leaves(tree: Any, above: Steps = ()) -> Iterator[tuple[Steps, Any]]:
    """An empty array or object is a leaf too."""
    if tree and isinstance(tree, dict | list):
        for step, below in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(below, (*above, step))
    else:
        yield above, tree


def mapped(tree: Any, change: Callable[[str, Any], Any], key: str = "") -> Any:
    """`change` gets each plain value, after the nearest key above it."""
    if isinstance(tree, dict):
        return {name: mapped(below, change, name) for name, below in tree.items()}
    return [mapped(item, change, key) for item in tree] if isinstance(tree, list) else change(key, tree)


def at(tree: Any, steps: Sequence[str | int]) -> Any:
    """None if it is absent. Where no step picks an array's item, that is the first."""
    for step in steps:
        if isinstance(tree, list):
            tree = tree[step if isinstance(step, int) else 0] if tree else None
        if isinstance(step, str) and not pointers.is_items(step):
            tree = tree.get(step) if isinstance(tree, dict) else None
    return tree


def put(tree: Any, steps: Sequence[str], value: Any) -> Any:
    """A copy with that value, in each item of any array on the way."""
    if not steps:
        return value
    if steps[0] == EACH:
        return [put(item, steps[1:], value) for item in (tree if isinstance(tree, list) and tree else [None])]
    if isinstance(tree, list) and tree:
        return [put(item, steps, value) for item in tree]
    fields = tree if isinstance(tree, dict) else {}
    return fields | {steps[0]: put(fields.get(steps[0]), steps[1:], value)}


def without(tree: Any, keys: Sequence[str]) -> Any:
    """A copy. An object that is left empty goes too."""
    if not isinstance(tree, dict) or keys[0] not in tree:
        return tree
    below = without(tree[keys[0]], keys[1:]) if keys[1:] else {}
    return {key: below if key == keys[0] else value for key, value in tree.items() if key != keys[0] or below != {}}


def keys_of(steps: Sequence[str | int]) -> tuple[str, ...]:
    return tuple(step for step in steps if isinstance(step, str) and not pointers.is_items(step))


def pointer_to(tree: Any, steps: Steps) -> str:
    """As a policy would write it. Links and included records stand in arrays of several sorts."""
    written = []
    for index, step in enumerate(steps):
        if isinstance(step, str):
            written.append(step)
            continue
        sort = "type" if steps[:index][-1:] == ("included",) else "rel"
        picked = at(tree, (*steps[: index + 1], sort))
        written.append(f"[{sort}={picked}]" if isinstance(picked, str) else EACH)
    return f"answer{pointers.written(written)}"
