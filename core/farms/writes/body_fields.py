"""The fields of a write, as FarmCalendar will read them."""

import re
from collections.abc import Collection
from typing import Any

from gatekeeper.core.errors import Forbidden
from gatekeeper.core.text import bodies
from gatekeeper.core.text.bodies import Ambiguous
from gatekeeper.upstream.answer import Headers

_OVERRIDES = ("_method", "_content", "_content_type")  # with these, some frameworks read another request


def fields_of(
    body: bytes, headers: Headers, depth: int, placing: Collection[str], references: Collection[str]
) -> dict[str, Any]:
    """The checks read these fields: `placing` ones, which hold one value, and `references`, which may hold more."""
    if not body:
        return {}
    try:
        media, parameters = bodies.media_type_in(headers)
        if media == bodies.JSON:
            fields = bodies.strict_json(body, depth)
            if fields is not None and not isinstance(fields, dict):
                raise Ambiguous("it is not one record")
        else:
            if media == bodies.FORM and b";" in body:
                raise Ambiguous("it has an unencoded ';'")
            fields = _from_form(bodies.form(media, parameters, body), placing, references)
        if fields and not fields.keys().isdisjoint(_OVERRIDES):
            raise Ambiguous("it tries to override the method or the content")
    except Ambiguous as error:
        raise Forbidden(error.message, code=error.code) from None
    return fields or {}


def _from_form(form: bodies.Form, placing: Collection[str], references: Collection[str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, values in form.items():
        # Django trims a part's name, and REST framework reads "a.b" and "a[0]" as pieces of the field a.
        stem = re.split(r"[.\[]", name, maxsplit=1)[0].strip()
        if stem in placing or stem in references or stem in _OVERRIDES:
            if name != stem or any(isinstance(value, bytes) for value in values):
                raise Ambiguous(f"{stem} is not a plain field")
            if name in placing and len(values) > 1:
                raise Ambiguous(f"it has {name} more than once")
        fields[name] = values[0] if len(values) == 1 else values
    return fields
