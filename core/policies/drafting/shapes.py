"""Reads schemas. Only references within the document are followed, and the work on one document is bounded."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies.pointers import EACH

Steps = tuple[str, ...]
Node = dict[str, Any]

DEEPEST = 8
_MOST_VISITS = 1_000_000  # references and YAML's aliases can make a small document endless


def mapping(value: object) -> Node:
    return {str(key): one for key, one in value.items()} if isinstance(value, dict) else {}


def sequence(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


class Document:
    def __init__(self, root: Node) -> None:
        self.root = root
        self._visits = 0

    def spend(self, visits: int) -> None:
        self._visits += visits
        if self._visits > _MOST_VISITS:
            raise Invalid("The document is too large or too deeply nested to draft from. Leave out some of its paths.")

    def target(self, reference: object) -> object:
        """None for one that leads outside, or nowhere."""
        if not (isinstance(reference, str) and reference.startswith("#/")):
            return None
        found: Any = self.root
        for step in unquote(reference).split("/")[1:]:
            step = step.replace("~1", "/").replace("~0", "~")
            if isinstance(found, list):
                found = {str(index): item for index, item in enumerate(found[:100])}
            found = found.get(step) if isinstance(found, dict) else None
        return found

    def followed(self, node: object) -> Node:
        """A parameter, a body or an answer. It keeps its $ref if that cannot be followed."""
        for _ in range(DEEPEST):
            if not isinstance(node, dict) or (target := self.target(node.get("$ref"))) is None:
                break
            node = target
        self.spend(1 + len(found := mapping(node)))
        return found


class Shape:
    def __init__(self, document: Document, *schemas: object) -> None:
        self._document = document
        self.names: set[str] = set()  # of the schemas that it is
        self.bases: set[str] = set()  # and of those that these build on
        self.is_partial = False  # some of it is described elsewhere
        self._parts: dict[int, Node] = {}
        pending = [(schema, False, False) for schema in reversed(schemas)]
        while pending:
            document.spend(1)
            part, is_named, is_base = pending.pop()
            if not isinstance(part, dict) or id(part) in self._parts:
                continue
            self._parts[id(part)] = part
            if isinstance(reference := part.get("$ref"), str):
                (self.bases if is_base else self.names).add(reference)
                pending.append((target := document.target(reference), True, is_base))
                self.is_partial |= target is None
            for key in ("anyOf", "oneOf", "allOf"):
                builds_on = is_base or (is_named and key == "allOf")
                pending += [(one, is_named, builds_on) for one in reversed(sequence(part.get(key)))]

    def spend(self) -> None:
        """For each visit of a walk."""
        self._document.spend(1)

    def all(self, key: str) -> list[Any]:
        self._document.spend(len(self._parts) // 8)
        return [part[key] for part in self._parts.values() if key in part]

    def get(self, key: str) -> Any:
        return next(iter(self.all(key)), None)

    def number(self, key: str) -> int | None:
        value = self.get(key)
        if isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,18}", value):
            return int(value)
        return int(value) if type(value) in (int, float) and abs(value) < 2**63 else None

    @cached_property
    def types(self) -> set[str]:
        return {one for given in self.all("type") for one in sequence(given) or [given] if isinstance(one, str)}

    @cached_property
    def choices(self) -> list[str | int | float]:
        given = [*self.all("const"), *(one for enum in self.all("enum") for one in sequence(enum)[:100])]
        return [one for one in given if isinstance(one, str | int | float)]

    @cached_property
    def required(self) -> set[str]:
        return {one for names in self.all("required") for one in sequence(names) if isinstance(one, str)}

    @cached_property
    def properties(self) -> dict[str, "Shape"]:
        schemas: dict[str, list[object]] = {}
        for described in self.all("properties"):
            for key, schema in mapping(described).items():
                schemas.setdefault(key, []).append(schema)
        return {key: Shape(self._document, *some) for key, some in schemas.items()}

    @cached_property
    def items(self) -> "Shape | None":
        return Shape(self._document, *self.all("items")) if "array" in self.types or self.all("items") else None

    @property
    def is_nullable(self) -> bool:
        return "null" in self.types or True in (*self.all("nullable"), *self.all("x-nullable"))

    @property
    def is_unknown(self) -> bool:
        """Whether anything may stand here."""
        if self.is_partial or not (self.types or self.choices or self.properties or self.items):
            return True
        has_more = any(one is not False for one in self.all("additionalProperties"))
        return ("object" in self.types and not self.properties) or has_more

    @property
    def below(self) -> list[tuple[str, "Shape"]]:
        return [*self.properties.items(), *([(EACH, self.items)] if self.items else [])]

    def at(self, steps: Steps) -> "Shape":
        return dict(self.below)[steps[0]].at(steps[1:]) if steps else self

    def walk(self, steps: Steps = (), above: frozenset[str] = frozenset()) -> Iterator[tuple[Steps, "Shape", bool]]:
        """Itself and all below it, each with whether the walk stops short there, as it does at a cycle."""
        self.spend()
        is_cut = bool(self.below) and (len(steps) >= DEEPEST or not above.isdisjoint(self.names))
        yield steps, self, is_cut
        for step, shape in () if is_cut else self.below:
            yield from shape.walk((*steps, step), above | self.names)
