"""The keys of a route's query and body: those that refer to records, those that may pass, and those in doubt."""

import re

from gatekeeper.core.policies.drafting.kinds import ID_KEYS, Kind, Kinds, says_id, stem, words
from gatekeeper.core.policies.drafting.openapi import Content, Parameter, is_json
from gatekeeper.core.policies.drafting.shapes import DEEPEST, Shape, Steps
from gatekeeper.core.policies.drafting.tables import Table, pointer, written
from gatekeeper.core.policies.keys import steps_of
from gatekeeper.core.policies.pointers import EACH
from gatekeeper.core.text import bodies

_EMBEDS = {"include", "includes", "expand", "embed", "populate", "with", "join", "depth", "relations", "select"}
_RESHAPES = re.compile(r"fields(\[.*)?|properties|omit|exclude|only|callback|f|format|resulttype|_method", re.I)
_UNITS = {"seconds", "minutes", "hours", "days", "weeks", "months", "year", "years", "count", "quantity", "min", "max"}
_ADDRESSES = ("uri", "url")
_FORMS = (bodies.FORM, "multipart/form-data")
_SAMPLES = {
    "date": "2026-01-01",
    "date-time": "2026-01-01T00:00:00Z",
    "time": "12:00:00",
    "email": "someone@example.org",
    "uri": "https://example.org/",
    "decimal": "1",
}


def _is_measure(name: str, shape: Shape) -> bool:
    """Of a whole number: by its bounds, or by its unit."""
    is_bounded = (shape.number("minimum") or 0) < 0 or (shape.number("maximum") or 2**31) < 2**31 - 1
    return is_bounded or not _UNITS.isdisjoint(words(name))


class Keys:
    """Fills in one route's table. `doubts` are questions about keys that it leaves out, and so refuses."""

    def __init__(self, kinds: Kinds, table: Table, own: Kind | None, own_verb: str, is_usual: bool) -> None:
        """`own_verb` is what the route does with a record of its `own` collection that a key `id` names.

        Unless it `is_usual`, as a list, a create or an edit is, a reference that is left out might mean "all".
        """
        self._is_usual = is_usual
        self.doubts: list[str] = []
        self.chosen_id = ""  # where a create must be given an id
        self._kinds = kinds
        self._table = table
        self._own = own
        self._own_verb = own_verb
        self._left_out: list[str] = []

    def read_query(self, parameters: list[Parameter], is_filtered: bool) -> None:
        """Where the answer is filtered, a search can find only what is the caller's, whatever it names."""
        for one in parameters:
            name, shape = one.name, one.shape.items or one.shape
            where = pointer("query", (name, EACH) if one.shape.items and not one.is_repeated else (name,))
            if _EMBEDS.intersection(words(name)[:1]):
                self._ask_about_embedding(name, shape)
            elif _RESHAPES.fullmatch(name) or "=" in name:
                if "json" in shape.choices:
                    self._table.allow("query", f"{name}=json")
                else:
                    self._left_out.append(name)
            elif "object" in shape.types or self._is_reference(name, shape, where, one.required):
                continue
            elif is_filtered:
                self._table.allow("query", name)
            else:
                self._allow_or_ask("query", name, name, shape, where)
        if self._left_out:
            self._table.notes.append(f"Left out, as they may change the answer's form: {', '.join(self._left_out)}")

    def _ask_about_embedding(self, name: str, shape: Shape) -> None:
        value = str(next(iter(shape.choices), "VALUE"))
        kind = self._kinds.named(value)
        where = f"answer.included[type={kind.homes[0][-1]}].id" if kind and name == "include" else "answer.KEY.id"
        self.doubts.append(
            f"The query key {name} may embed other records, so it is refused. To allow it, add "
            f"{written(f'{name}={value}')} to query, and point at what it embeds: "
            f"shows.{kind.name if kind else 'COLLECTION'} = {written(where)}."
        )

    def read_body(self, body: Content) -> object:
        """Returns an example of it."""
        readable = [media for media in body.media if is_json(media) or media in _FORMS]
        if len(body.media) == 1 and body.media[0] not in (bodies.JSON, "*/*", *_FORMS):
            self._table.values["takes"] = body.media[0]
        if body.shape.below and readable:
            return self._read(body.shape, (), (), required=True)
        self.doubts.append(
            'The keys of the body are not described. List them, as in body = ["name"], and point at each that '
            'refers to a record: uses.COLLECTION = "body.KEY". If it can hold no reference, write body = "any".'
        )
        return None

    def _read(self, shape: Shape, steps: Steps, above: tuple[Shape, ...], required: bool) -> object:
        required = required and not shape.is_nullable
        shape.spend()
        if not shape.below or len(steps) >= DEEPEST or any(shape.names & one.names for one in above):
            return self._read_value(shape, steps, above[-1], required)
        example: dict[str, object] = {}
        for step, below in shape.below:
            if True not in below.all("readOnly"):
                is_needed = step == EACH or step in shape.required
                value = self._read(below, (*steps, step), (*above, shape), required and is_needed)
                is_first_text = value == "{mark}" and value not in example.values()
                if value is not None and (is_needed or is_first_text or (value and below.required)):
                    example[step] = value
        if shape.items:
            return [example[EACH]] if EACH in example else []
        return example

    def _read_value(self, shape: Shape, steps: Steps, holder: Shape, required: bool) -> object:
        keys = tuple(step for step in steps if step != EACH)
        listed = pointer("body", keys).removeprefix("body.") or "".join(keys)
        if keys and steps_of(listed) != keys:
            return None
        name, where = keys[-1] if keys else "id", pointer("body", steps)
        is_own = name in ID_KEYS or (says_id(name) and self._own and self._kinds.named(name) is self._own)
        if is_own and keys[:-1] in ((), ("data",)) and (name in ID_KEYS or self._own_verb == "creates"):
            self._read_own_id(where, required)
            return None
        if name in ID_KEYS:
            kind = self._kinds.typed(holder)
            name = f"{kind.name if kind else next((key for key in reversed(keys[:-1]) if key != 'data'), '')}_id"
        if shape.is_unknown or shape.below:
            self.doubts.append(
                f"Anything may stand at {where}, so it is refused. If it never refers to a record, add "
                f"{written(listed)} to body."
            )
        elif self._is_reference(name, shape, where, required and EACH not in steps[1:]):
            return None  # `policy check` fills in references
        else:
            self._allow_or_ask("body", name, listed, shape, where)
        return _sample(shape)

    def _read_own_id(self, where: str, required: bool) -> None:
        if self._own and self._own_verb in ("changes", "deletes"):
            is_named = self._own_verb in self._table.values
            self._table.point(self._own_verb, self._own.name, where + "?" * (is_named and not required))
        elif self._own_verb == "creates":
            self.chosen_id = where if required else ""
        else:
            self.doubts.append(f"Which record does {where} name? Write uses.COLLECTION = {written(where)}, or changes.")

    def _is_reference(self, name: str, shape: Shape, where: str, required: bool) -> bool:
        """One that is named after its collection. It is noted in the table."""
        kind = self._kinds.named(name)
        if kind and where and _can_be_id(shape) and shape.get("format") not in _ADDRESSES:
            self._table.point("uses", kind.name, self._marked(where, required))
            return True
        return False

    def _marked(self, where: str, required: bool) -> str:
        return f"{where}?" if self._is_usual and not required else where

    def _allow_or_ask(self, part: str, name: str, listed: str, shape: Shape, where: str) -> None:
        kinds, is_address = self._kinds, shape.get("format") in _ADDRESSES
        kind = kinds.named(name) or kinds.hinted(name) or (self._own if stem(name) == "parent" else None)
        is_number = "integer" in shape.types and kinds.has_integer_ids and not _is_measure(name, shape)
        is_uuid = shape.get("format") in ("uuid", "uuid4")
        if not (_can_be_id(shape) and (kind or says_id(name) or is_address or is_uuid or is_number)):
            self._table.allow(part, listed)
            return
        url = ', and give the collection its url, like "/api/notes/{id}/"' * is_address
        parcel = f" For a parcel of FarmCalendar, write parcels = {written(where)}." * ("parcel" in words(name))
        self.doubts.append(
            f"Does {where or listed} refer to a record? If so, write uses.{kind.name if kind else 'COLLECTION'} = "
            f"{written(where)}, with a final ? where it may be left out{url}.{parcel} If not, add {written(listed)} "
            f"to {part}."
        )


def _can_be_id(shape: Shape) -> bool:
    return not shape.choices and (not shape.types or bool(shape.types & {"integer", "string"}))


def _sample(shape: Shape) -> object:
    if shape.choices:
        return shape.choices[0]
    if shape.types & {"integer", "number"}:
        return min(max(shape.number("minimum") or 1, 1), 1 if (most := shape.number("maximum")) is None else most)
    if "string" not in shape.types:
        return False if "boolean" in shape.types else None
    given, spelled = shape.get("example"), shape.get("format")
    if isinstance(given, str) and (spelled or shape.get("pattern")):
        return given[:200]
    return _SAMPLES.get(spelled) if isinstance(spelled, str) else "{mark}"
