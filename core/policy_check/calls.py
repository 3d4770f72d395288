"""One request on a route, made from an example and changed a value at a time."""

import json
import secrets
from typing import Any
from urllib.parse import quote, urlencode

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.policies.pointers import EACH, Pointer
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import marks, trees
from gatekeeper.core.text import bodies


class Call(Struct, frozen=True):
    rule: Rule
    values: dict[str, Any] = {}  # under "path", "query" and "body"
    media: str = ""  # of the body, if not the usual one
    method: str = ""  # if not the rule's
    accept: str = ""
    suffix: str = ""  # of the path, like .json

    def at(self, pointer: Pointer) -> Any:
        return trees.at(self.values, (pointer.source, *pointer.steps))

    def having(self, pointer: Pointer, value: Any) -> "Call":
        steps = pointer.steps if pointer.source == "body" else pointer.steps[:1]
        return replace(self, values=trees.put(self.values, (pointer.source, *steps), value))

    def updated_by(self, edit: "Call") -> "Call":
        """With the marked values of that one's body."""
        call = self
        for steps, value in trees.leaves(edit.values):
            call = call.having(pointer_at(steps), value) if steps[:1] == ("body",) and marks.found_in(value) else call
        return call

    def asking(self, query: dict[str, Any]) -> "Call":
        return replace(self, values=self.values | {"query": self.values.get("query", {}) | query})

    @property
    def marks(self) -> set[str]:
        return marks.found_in(self.values)

    @property
    def path(self) -> str:
        given = self.values.get("path", {})
        parts = [_text(given.get(part[1:-1], "")) if "{" in part else part for part in self.rule.path.split("/")]
        path = "/".join(quote(part, safe="@:,") for part in parts)
        return path.rstrip("/") + self.suffix if self.suffix else path

    @property
    def target(self) -> str:
        query = urlencode(_pairs(self.values.get("query", {})))
        return f"{self.path}{query and '?'}{query}"

    def encoded(self, usual_media: str) -> tuple[str, bytes]:
        """The body's media type, and the body."""
        body, media = self.values.get("body"), self.media or self.rule.takes or usual_media
        if body is None:
            return "", b""
        if isinstance(body, dict) and (media.startswith("multipart/") or any(map(_is_file, body.values()))):
            return _multipart(body)
        if isinstance(body, dict) and media == bodies.FORM:
            return media, urlencode(_pairs(body)).encode()
        return media, json.dumps(body).encode()

    def __str__(self) -> str:
        accept = f" (Accept: {self.accept})" if self.accept else ""
        return f"{self.method or self.rule.method} /{self.target}{accept}"


def from_example(rule: Rule, example: Any) -> Call:
    """Each key goes to the placeholder, the query or the body, wherever the route has it."""
    example = marks.filled(example)
    if isinstance(example, list):
        return Call(rule, {"body": example})
    call = Call(rule, {"body": {}} if rule.method in ("POST", "PUT", "PATCH") and _has_body(rule) else {})
    for key, value in (example or {}).items():
        in_query = rule.query is not None and (key in rule.query.free or key in rule.query.values)
        if f"{{{key}}}" in rule.segments:
            call = call.having(Pointer("path", (key,)), value)
        elif rule.method == "GET" or (in_query and not (rule.body and key in rule.body.tree)):
            call = call.asking({key: value})
        else:
            call = call.having(Pointer("body" if _has_body(rule) or rule.query else "query", (key,)), value)
    return call


def _has_body(rule: Rule) -> bool:
    return rule.body is None or bool(rule.body.tree)


def placeholders(rule: Rule) -> list[Pointer]:
    return [Pointer("path", (segment[1:-1],)) for segment in rule.segments if "{" in segment]


def pointer_at(steps: trees.Steps) -> Pointer:
    """To a leaf of a call's values."""
    return Pointer(steps[0], tuple(EACH if isinstance(step, int) else step for step in steps[1:]))  # type: ignore[arg-type]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _each(fields: dict[str, Any]) -> list[tuple[str, Any]]:
    return [(key, one) for key, value in fields.items() for one in (value if isinstance(value, list) else [value])]


def _pairs(fields: dict[str, Any]) -> list[tuple[str, str]]:
    return [(key, _text(value)) for key, value in _each(fields)]


def _is_file(value: Any) -> bool:
    return isinstance(value, dict) and set(value) == {"filename", "text"}


def _multipart(fields: dict[str, Any]) -> tuple[str, bytes]:
    boundary, body = secrets.token_hex(12), ""
    for key, value in _each(fields):
        name = f'; filename="{value["filename"]}"' if _is_file(value) else ""
        content = value["text"] if name else _text(value)
        body += f'--{boundary}\r\nContent-Disposition: form-data; name="{key}"{name}\r\n\r\n{content}\r\n'
    return f"multipart/form-data; boundary={boundary}", f"{body}--{boundary}--\r\n".encode()
