"""Puts the tables of a draft together."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies.drafting import lists
from gatekeeper.core.policies.drafting.kinds import Kind, Kinds
from gatekeeper.core.policies.drafting.openapi import Operation, is_json, operations_in
from gatekeeper.core.policies.drafting.routes import Route
from gatekeeper.core.policies.drafting.shapes import Steps
from gatekeeper.core.policies.drafting.tables import Table, comment, written
from gatekeeper.core.text import bodies
from gatekeeper.core.urls import paths

MOST_ROUTES = 1000
_HEAD = (
    "A draft. Do what each question says, and then remove it: the policy is refused while one remains.",
    "Then prove it with: gatekeeper policy check FILE --url URL",
)


class Draft:
    def __init__(self, text: str, name: str) -> None:
        """Of an OpenAPI document, in JSON or YAML."""
        if len(found := operations_in(text, name)) > MOST_ROUTES:
            raise Invalid(f"{name} has more than {MOST_ROUTES:,} routes. Leave out some of its paths.")
        operations = list({(one.method, one.pattern): one for one in found if _can_be_named(one)}.values())
        self._unnamed = [f"{one.method} {one.path}" for one in found if not _can_be_named(one)]
        self._base = _shared_start([one.segments for one in operations])
        self._kinds = Kinds(operations)
        routes = [Route(operation, self._kinds) for operation in operations]
        self._routes = [route for route in routes if not route.is_open_write]
        self._closed = [route for route in routes if route.is_open_write]
        self._tables = {"": self._top()}
        for kind in self._kinds.by_name.values():
            self._tables[f"[collections.{kind.name}]"] = self._collection(kind)
        listing = [route for route in self._routes if route.listed]
        self._share("paging", {route: lists.paging_of(route.operation) for route in listing})
        self._share("id_filter", {route: lists.id_filter_of(route.operation) for route in listing})
        self._ask_each_doubt_once()
        self._tables |= {f"[routes.{written(self._name(route))}]": route.table for route in self._routes}

    @property
    def questions(self) -> int:
        return sum(len(table.questions) for table in self._tables.values())

    def _name(self, route: Route) -> str:
        return f"{route.operation.method} {route.operation.path.removeprefix(self._base) or '/'}"

    def _top(self) -> Table:
        table = Table()
        table.values = {"strict": True} | ({"base": self._base} if self._base else {})
        spoken = {one for route in self._routes if route.kind for one in route.operation.answer.media if is_json(one)}
        if len(spoken) == 1 and not spoken & {bodies.JSON, "*/*"}:
            table.values["accept"] = spoken.pop()
        return table

    def _collection(self, kind: Kind) -> Table:
        table = kind.table
        paged = [keys for one in self._routes if one.listed is kind and (keys := lists.paging_keys(one.operation))]
        sizes = (keys["size"].shape.number("default") or 0 for keys in paged if "size" in keys)
        if size := next((size for size in sizes if 0 < size <= 10**9), 0):
            table.values["list_limit"] = size
        elif paged:
            table.questions.append("How many records are on a page, if the client names no size? Write list_limit = N.")
        if not any(route.kind is kind and route.may_create for route in self._routes):
            table.questions.append(
                f"Which route makes its records? Give that one creates.{kind.name}, or they are hidden from all. If "
                "the service starts with them, write seeded = N, their number. Or remove it, and its routes."
            )
        return table

    def _share(self, key: str, of_each: dict[Route, dict[str, Any]]) -> None:
        """What most lists have in common stands at the top, and any other has its own."""
        counts = Counter(map(written, of_each.values()))
        usual = max(of_each.values(), key=lambda values: (counts[written(values)], len(values)), default={})
        if usual:
            self._tables[f"[{key}]"] = table = Table()
            table.values = usual
        for route, values in of_each.items():
            if values != usual:
                route.table.values[key] = values

    def _ask_each_doubt_once(self) -> None:
        asking: dict[tuple[Kind | None, str], list[Route]] = {}
        for route in self._routes:
            for doubt in dict.fromkeys(route.doubts):
                asking.setdefault((route.kind, doubt), []).append(route)
        for (_, doubt), (first, *others) in asking.items():
            also = f" Do the same for {', '.join(map(self._name, others))}." if others else ""
            first.table.questions.append(doubt + also)

    def _lines(self) -> Iterator[str]:
        yield from map(comment, _HEAD)
        for heading, table in self._tables.items():
            yield from ("", heading) if heading else ()
            yield from table.lines()
        if left := [*map(self._name, self._closed), *self._unnamed]:
            yield from ("", comment("Not described, and so left to platform admins:"))
            yield from (comment(f"  {name}") for name in left)

    def __str__(self) -> str:
        return "\n".join(self._lines())


def _can_be_named(operation: Operation) -> bool:
    try:
        paths.normal_endpoint(operation.path or "root")
    except Invalid:
        return False
    return all(re.fullmatch(r"\{[^{}*]+\}|[^{}*%\s]*", segment) for segment in operation.segments)


def _shared_start(routes: list[Steps]) -> str:
    """The plain segments that all begin with. Each keeps a plain one of its own."""
    base = ""
    for index in range(min(map(len, routes), default=1) - 1):
        if len({segments[index] for segments in routes}) > 1 or any("{" in "".join(one[: index + 2]) for one in routes):
            break
        base += f"{routes[0][index]}/"
    return base
