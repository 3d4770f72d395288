"""The keys that a strict route lets into a query or a body. A refusal names the line that would allow the key."""

import json
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote_plus

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies import pointers
from gatekeeper.core.urls import paths

Tree = dict[str, "Tree | None"]  # None: anything may stand below that key


class Keys:
    def __init__(self, route: str, part: str, listed: Iterable[str]) -> None:
        self.listed = tuple(listed)
        self._route = route
        self._part = part

    def _refusal(self, key: str) -> Invalid:
        key = json.dumps(key[:80])[1:-1] if not key.isprintable() else key[:80]
        line = f"{self._part} = {json.dumps([*self.listed, key], ensure_ascii=False)}"
        return Invalid(
            f'The service\'s policy does not allow {key} in this {self._part}. Under [routes."{self._route}"], '
            f"this line would: {line}",
            code="key_not_allowed",
        )


class QueryKeys(Keys):
    def __init__(self, route: str, listed: Iterable[str], named: Iterable[str]) -> None:
        """`listed` are like "search", or like "expand=plot" to allow only that value. Pointers name the others."""
        super().__init__(route, "query", listed)
        self.free = {*named, *(key for key in self.listed if "=" not in key)}
        self.values: dict[str, set[str]] = {}
        for key, _, value in (entry.partition("=") for entry in self.listed if "=" in entry):
            self.values.setdefault(key, set()).add(value)

    def require(self, query: str) -> None:
        for pair in filter(None, query.split("&")):
            if (key := paths.query_key(pair)) in self.free:
                continue
            if key not in self.values:
                raise self._refusal(key)
            given, allowed = unquote_plus(pair.partition("=")[2]), self.values[key]
            for value in () if given in allowed else given.split(","):
                if value not in allowed:
                    raise self._refusal(f"{key}={value}")


class BodyKeys(Keys):
    def __init__(self, route: str, listed: Iterable[str], named: Iterable[pointers.Pointer]) -> None:
        """`listed` are like "name" or "data.attributes.name". The keys of an array's items count as its own."""
        super().__init__(route, "body", listed)
        self.tree: Tree = {}
        for steps in (*(pointer.steps for pointer in named), *map(steps_of, self.listed)):
            _add(self.tree, [step for step in steps if step != pointers.EACH])

    def require(self, document: object) -> None:
        self._require(document, self.tree, ())

    def require_rows(self, rows: list[Any], may_be_plain: bool) -> None:
        """Of a body that is an array. Items that are no objects could only be ids."""
        if not may_be_plain and not all(isinstance(row, dict) for row in rows):
            raise Invalid("Each item of this body must be an object.", code="unjudgeable")
        self.require(rows)

    def require_fields(self, names: Iterable[str]) -> None:
        """Of a form."""
        for name in names:
            if self.tree.get(name, {}) is not None and name not in self.listed:
                raise self._refusal(name)

    def _require(self, value: Any, tree: Tree, above: tuple[str, ...]) -> None:
        if isinstance(value, list):
            for item in value:
                self._require(item, tree, above)
        elif isinstance(value, dict):
            for key in value:
                if key not in tree:
                    raise self._refusal(pointers.written((*above, key)).removeprefix("."))
                if (below := tree[key]) is not None:
                    self._require(value[key], below, (*above, key))
        elif above and value is not None:  # a service might read a text as JSON, or as a record's id
            raise self._refusal(pointers.written(above).removeprefix("."))


def steps_of(listed: str) -> tuple[str, ...]:
    try:
        return pointers.parse(f"body{'' if listed.startswith('[') else '.'}{listed}").steps
    except Invalid:
        return (listed,)  # a form's field, like tags[]


def _add(tree: Tree, keys: list[str]) -> None:
    if len(keys) == 1:
        tree[keys[0]] = None
    elif keys and (below := tree.setdefault(keys[0], {})) is not None:
        _add(below, keys[1:])
