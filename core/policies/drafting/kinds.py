"""Finds a service's collections, and tells which of them a name or a schema stands for."""

import re

from gatekeeper.core.policies.drafting.openapi import Operation
from gatekeeper.core.policies.drafting.shapes import Shape, Steps
from gatekeeper.core.policies.drafting.tables import Table, written
from gatekeeper.core.policies.pointers import EACH

ID_KEYS = ("id", "uuid", "pk", "_id", "Id", "ID", "@id")
_ID_WORDS = {"id", "ids", "uuid", "uuids", "pk", "ref"}
_LISTS = ("results", "items", "data", "records", "features", "content", "value")
_CREATED = re.compile(r"(date_?)?(created|inserted)(_?(at|on|date|time))?|creation_?(date|time)", re.I)


def words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z0-9]+", name[:200])]


def stem(name: str) -> str:
    """What field_id, fieldIds, fields and filter[field__in] have in common."""
    text = "_".join(word for word in words(name) if word not in (*_ID_WORDS, "filter", "in"))
    return re.sub(r"((?<=ss|us|ch|sh)|(?<=x)|(?<=..[rtg]o))es$|(?<![su])s$", "", re.sub("ies$", "y", text))


def says_id(name: str) -> bool:
    return not _ID_WORDS.isdisjoint(words(name)[-2:])


def id_key(shape: Shape, also: str = "") -> str:
    return next((key for key in (also, *ID_KEYS) if key in shape.properties), "")


def list_in(answer: Shape) -> Steps | None:
    """The steps to each item of the list that an answer is about."""
    arrays = [steps for steps, _, _ in answer.walk() if steps[-1:] == (EACH,) and steps.index(EACH) == len(steps) - 1]
    arrays = [steps for steps in arrays if len(steps) <= 3 and "links" not in steps]
    if id_key(answer) or not arrays:
        return None
    likely = [steps for steps in arrays if len(arrays) == 1 or (len(steps) > 1 and steps[-2] in _LISTS)]
    return likely[0] if len(likely) == 1 else None


def record_in(answer: Shape, key: str = "") -> Steps | None:
    """The steps to the one record that an answer is about."""
    if id_key(answer, key):
        return ()
    wrapped = [name for name, shape in answer.properties.items() if id_key(shape, key)]
    return (wrapped[0],) if len(wrapped) == 1 and (wrapped == ["data"] or len(answer.properties) == 1) else None


class Kind:
    """A collection."""

    def __init__(self, home: Steps, at_home: list[Operation], by_id: list[Operation]) -> None:
        self.homes = [home]
        self.table = Table()
        literals = [segment for segment in home if segment != "{}"]
        telling = [segment for segment in literals if segment not in _LISTS] or literals
        self.name = stem(literals[-1] if literals[-1] == "data" else telling[-1])[:50] or "record"
        self.placeholder = by_id[0].segments[-1].strip("{}") if by_id else ""
        self.records: list[Shape] = []
        for one in (*by_id, *at_home):
            answer, is_list = one.answer.shape, one.method == "GET" and one in at_home
            steps = list_in(answer) if is_list else record_in(answer, self.placeholder)
            if steps is not None and id_key(answer.at(steps), self.placeholder):
                self.records.append(answer.at(steps))
        self.schemas = {name for record in self.records for name in record.names}
        self.key = id_key(self.records[0], self.placeholder) if self.records else ""
        ids = [record.properties[self.key] for record in self.records[:1]]
        ids += [given.shape for route in by_id if (given := route.given_in("path").get(self.placeholder))]
        self._describe(ids)

    def _describe(self, ids: list[Shape]) -> None:
        table = self.table
        is_uuid = any(str(one.get("format")).startswith("uuid") for one in ids if isinstance(one.get("format"), str))
        table.values["ids"] = "integer" if any("integer" in one.types for one in ids) else "uuid" if is_uuid else "text"
        if not any(one.types & {"integer", "string"} for one in ids):
            table.questions.append('What are its ids? Set ids to "integer", "uuid" or "hex", or leave it at "text".')
        if table.values["ids"] == "integer":
            self._suggest_fingerprint()

    def _suggest_fingerprint(self) -> None:
        fields = [(steps, shape) for record in self.records[:1] for steps, shape, _ in record.walk()]
        texts = [steps for steps, shape in fields if shape.types & {"string", "number"} and not shape.choices]
        texts = [steps for steps in texts if steps and steps[:-1] in ((), ("attributes",), ("properties",))]
        if created := [steps for steps in texts if _CREATED.fullmatch(steps[-1])]:
            self.table.values["fingerprint"] = [".".join(created[0])]
        else:
            self.table.questions.append(
                "Which fields tell one record from another, and are changed only through the gateway? Name them, as "
                f"in fingerprint = {written(['.'.join(texts[0]) if texts else 'FIELD'])}: a service that is restored "
                "gives old numbers to new records."
            )

    def id_in(self, record: Shape) -> str:
        return id_key(record, self.key)


class Kinds:
    def __init__(self, operations: list[Operation]) -> None:
        self.by_name: dict[str, Kind] = {}
        self.by_home: dict[Steps, Kind] = {}
        routes: dict[Steps, list[Operation]] = {}
        for operation in operations:
            routes.setdefault(operation.pattern, []).append(operation)
        homes = dict.fromkeys(pattern[:-1] if pattern[-1] == "{}" else pattern for pattern in routes)
        for home in sorted((home for home in homes if home and home[-1] not in ("{}", "")), key=len):
            at_home, by_id = routes.get(home, []), routes.get((*home, "{}"), [])
            by_id = sorted(by_id, key=lambda one: one.method == "POST")  # whose placeholder may be a parent
            if _holds_records(at_home, by_id):
                self._add(Kind(home, at_home, by_id))
        self.has_integer_ids = any(kind.table.values["ids"] == "integer" for kind in self.by_name.values())
        for kind in self.by_name.values():
            if len(kind.homes) > 1:
                kind.table.questions.append(
                    f"Do {' and '.join('/'.join(home) for home in kind.homes)} hold the same records, under the same "
                    "ids? If one does not, add a collection for it, and name that in its routes."
                )

    def _add(self, kind: Kind) -> None:
        home, namesake = kind.homes[0], self.by_name.get(kind.name)
        if namesake and namesake.schemas & kind.schemas:
            namesake.homes.append(home)
            self.by_home[home] = namesake
            return
        if namesake:
            kind.name = f"{kind.name}_{len(self.by_name) + 1}"
        self.by_name[kind.name] = self.by_home[home] = kind

    def named(self, key: str) -> Kind | None:
        return self.by_name.get(stem(key))

    def hinted(self, key: str) -> Kind | None:
        """One that the name ends in, as source_field does."""
        ending = stem(key).rpartition("_")[2]
        return next((kind for name, kind in self.by_name.items() if name.rpartition("_")[2] == ending), None)

    def typed(self, holder: Shape) -> Kind | None:
        """By JSON:API's `type`."""
        types = holder.properties["type"].choices if "type" in holder.properties else []
        return self.named(str(types[0])) if len(types) == 1 else None

    def of_record(self, steps: Steps, shape: Shape) -> Kind | None:
        """Of an object in an answer: by its schema, or else by the key that it stands under."""
        known = [kind for kind in self.by_name.values() if kind.schemas & (shape.names | shape.bases)]
        key = next((step for step in reversed(steps) if step != EACH), "")
        kind = known[0] if len(known) == 1 else self.typed(shape) or self.named(key)
        return kind if kind and kind.id_in(shape) else None


def _holds_records(at_home: list[Operation], by_id: list[Operation]) -> bool:
    methods = {one.method for one in at_home}
    if by_id:
        return "POST" in methods or any(one.method != "GET" or says_id(one.segments[-1]) for one in by_id)
    listed = (one.answer.shape.at(steps) for one in at_home if (steps := list_in(one.answer.shape)) is not None)
    return "POST" in methods and "GET" in methods and any(map(id_key, listed))
