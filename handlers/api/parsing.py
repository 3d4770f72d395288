"""Turns a body or a query into a typed request. Unknown fields are ignored; each bad one is named."""

import typing
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import msgspec
from msgspec import Raw, inspect

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files.tables import expectation
from gatekeeper.core.text import bodies

T = TypeVar("T")

REQUIRED = "This field is required."

# Values stay as bytes until a field asks for one, so that a stranger's megabyte is never built into objects.
_split = msgspec.json.Decoder(dict[str, Raw]).decode
_EMPTY = (Raw(b"null"), Raw(b'""'), [""])


class _Field(NamedTuple):
    type: Any
    required: bool
    is_list: bool
    decode: Callable[[Raw], Any]

    def read(self, given: Raw | list[str | bytes]) -> Any:
        """From JSON, or from a form's values."""
        if isinstance(given, Raw):
            return self.decode(given)
        return msgspec.convert(given if self.is_list else given[-1], self.type, strict=False)


@cache
def _fields(shape: Any) -> dict[str, _Field]:
    """Of a Struct or a TypedDict."""
    hints = typing.get_type_hints(shape, include_extras=True)
    fields = {}
    for field in cast(inspect.StructType, inspect.type_info(shape)).fields:
        kinds = field.type.types if isinstance(field.type, inspect.UnionType) else [field.type]
        is_list = any(isinstance(kind, inspect.CollectionType) for kind in kinds)
        hint = hints[field.name]
        fields[field.name] = _Field(hint, field.required, is_list, msgspec.json.Decoder(hint).decode)
    return fields


def from_body(body: bytes, content_type: str, shape: type[T], depth: int) -> T:
    if not body:
        return _convert({}, shape)
    media, parameters = bodies.media_type(content_type)
    if media != bodies.JSON:
        return _convert(bodies.form(media, parameters, body), shape)
    bodies.require_depth(body, depth)
    try:
        given = _split(body)
    except ValueError:
        raise Invalid("The body is not a valid JSON object.", code="parse_error") from None
    return _convert(given, shape)


def from_query(query: str, shape: type[T]) -> T:
    form = bodies.form(bodies.FORM, {}, query.encode("latin-1"))
    return _convert({name: values for name, values in form.items() if values != [""]}, shape)


def _convert(given: dict[str, Raw] | bodies.Form, shape: type[T]) -> T:
    values, problems = {}, {}
    for name, field in _fields(cast(Any, shape)).items():
        if field.required and (name not in given or given[name] in _EMPTY):
            problems[name] = REQUIRED
        elif name in given:
            try:
                value = values[name] = field.read(given[name])
            except ValueError:
                problems[name] = f"Must be {expectation(field.type)}."
                continue
            if isinstance(value, str) and "\0" in value:
                problems[name] = "Must not hold a NUL character."
    if problems:
        raise invalid(problems)
    return shape(**values)


def invalid(problems: dict[str, str]) -> Invalid:
    missing = [name for name, problem in problems.items() if problem == REQUIRED]
    sentences = [f"Missing required fields: {', '.join(missing)}"] if missing else []
    sentences += [f"{name}: {problem}" for name, problem in problems.items() if problem != REQUIRED]
    return Invalid(". ".join(sentences) if missing else " ".join(sentences), fields=problems)
