"""Turns a body or a query into a typed request. Unknown fields are ignored; each bad one is named."""

import typing
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import msgspec
from msgspec import inspect

from gatekeeper.core import bodies
from gatekeeper.core.errors import Invalid
from gatekeeper.core.files.tables import expectation

T = TypeVar("T")

REQUIRED = "This field is required."

_decode = msgspec.json.Decoder(dict[str, Any]).decode


class _Field(NamedTuple):
    type: Any
    required: bool
    is_list: bool


@cache
def _fields(shape: Any) -> dict[str, _Field]:
    """Of a Struct or a TypedDict."""
    hints = typing.get_type_hints(shape, include_extras=True)
    fields = {}
    for field in cast(inspect.StructType, inspect.type_info(shape)).fields:
        kinds = field.type.types if isinstance(field.type, inspect.UnionType) else [field.type]
        is_list = any(isinstance(kind, inspect.CollectionType) for kind in kinds)
        fields[field.name] = _Field(hints[field.name], field.required, is_list)
    return fields


def from_body(body: bytes, content_type: str, shape: type[T], depth: int) -> T:
    if not body:
        return _convert({}, shape, strict=True)
    media, parameters = bodies.media_type(content_type)
    if media != bodies.JSON:
        return _from_form(bodies.form(media, parameters, body), shape)
    bodies.require_depth(body, depth)
    try:
        return _convert(_decode(body), shape, strict=True)
    except ValueError:
        raise Invalid("The body is not a valid JSON object.", code="parse_error") from None


def from_query(query: str, shape: type[T]) -> T:
    form = bodies.form(bodies.FORM, {}, query.encode("latin-1"))
    return _from_form({name: values for name, values in form.items() if values != [""]}, shape)


def _from_form(form: bodies.Form, shape: type[T]) -> T:
    fields = _fields(cast(Any, shape))
    given = {name: values if fields[name].is_list else values[-1] for name, values in form.items() if name in fields}
    return _convert(given, shape, strict=False)


def _convert(given: dict[str, Any], shape: type[T], strict: bool) -> T:
    values, problems = {}, {}
    for name, field in _fields(cast(Any, shape)).items():
        value = given.get(name)
        if field.required and value in (None, ""):
            problems[name] = REQUIRED
        elif name in given:
            try:
                values[name] = msgspec.convert(value, field.type, strict=strict)
            except msgspec.ValidationError:
                problems[name] = f"Must be {expectation(field.type)}."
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
