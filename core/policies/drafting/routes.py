"""The table of one route: the records in its path and its answer, and what it does with them."""

from gatekeeper.core.policies.drafting import lists
from gatekeeper.core.policies.drafting.kinds import Kind, Kinds, id_key, list_in, record_in, says_id, words
from gatekeeper.core.policies.drafting.openapi import Operation, is_json
from gatekeeper.core.policies.drafting.requests import Keys
from gatekeeper.core.policies.drafting.shapes import Steps
from gatekeeper.core.policies.drafting.tables import Table, pointer, written
from gatekeeper.core.policies.pointers import EACH

_DATES = ("date", "date-time")
_VERBS = {"GET": "uses", "POST": "changes", "PUT": "changes", "PATCH": "changes", "DELETE": "deletes"}


class Route:
    def __init__(self, operation: Operation, kinds: Kinds) -> None:
        self.operation = operation
        self.table = Table()
        self.doubts: list[str] = []  # about keys that it refuses meanwhile, so one question serves several routes
        self._kinds = kinds
        pattern, method = operation.pattern, operation.method
        homes = (kinds.by_home.get(pattern[:length]) for length in range(len(pattern), 0, -1))
        self.kind = next(filter(None, homes), None)  # the collection that it is at, or below
        self._at_home = pattern in kinds.by_home
        self._is_by_id = pattern[:-1] in kinds.by_home and pattern[-1] == "{}"
        self._creates = self.may_create = self._at_home and method == "POST"
        self._subject: Steps | None = None  # in the answer
        self._unplaced: list[str] = []  # where the answer has what may be records
        self.listed: Kind | None = self.kind if self._at_home and method == "GET" else None
        self._read_path()
        self._read_answer()
        self._read_keys()
        media = operation.answer.media
        if media and not (any(map(is_json, media)) or self.listed or self._creates or "shows" in self.table.values):
            self.table.values["file"] = True
        if method == "GET":
            self._ask_about_read()
        else:
            self._ask_about_write()

    @property
    def is_open_write(self) -> bool:
        """Whether it writes, and nothing ties it to a collection."""
        return self.operation.method != "GET" and not (self.kind or self.table.names_records)

    def _read_path(self) -> None:
        operation, kinds = self.operation, self._kinds
        places = [index for index, segment in enumerate(operation.pattern) if segment == "{}"]
        for index in places:
            name = operation.segments[index].strip("{}")
            housed = kinds.by_home.get(operation.pattern[:index])
            is_by_name = housed and not says_id(name) and housed.table.values["ids"] != "text"
            kind = (kinds.named(name) if says_id(name) else None) or (None if is_by_name else housed)
            parameter = operation.given_in("path").get(name)
            where = pointer("path", (name, EACH) if words(name)[-1:] == ["ids"] else (name,))
            if kind and where:
                verb = _VERBS[operation.method] if index == places[-1] and not self._creates else "uses"
                is_below = index < len(operation.pattern) - 1
                self.table.point("changes" if verb == "deletes" and is_below else verb, kind.name, where)
            elif not (parameter and (parameter.shape.choices or parameter.shape.get("format") in _DATES)):
                hint = housed or kinds.named(name) or kinds.hinted(name)
                parcel = f" For a parcel of FarmCalendar: parcels = {written(where)}." * ("parcel" in words(name))
                self.table.questions.append(
                    f"Is {{{name}}} a record's id? If so, write uses.{hint.name if hint else 'COLLECTION'} = "
                    f"{written(where)}, or changes or deletes in place of uses.{parcel}"
                    + ' If it is a name, point at the record that is found: shows.COLLECTION = "answer.id".'
                    * bool(is_by_name)
                )

    def _read_answer(self) -> None:
        answer, kind = self.operation.answer.shape, self.kind
        steps = list_in(answer)
        if kind and (self._creates or self._is_by_id):
            one = record_in(answer, kind.key)
            steps = steps if one is None and self._creates else one
        elif not self.listed:
            kind, steps = None, None
        where = ""
        if kind and steps is not None and (key := kind.id_in(answer.at(steps))):
            self._subject, where = steps, pointer("answer", (*steps, key))
        is_read = self.operation.method == "GET"
        is_understood = is_read or self._creates or self._is_by_id  # or it is asked about
        others = self._records_in_answer() if is_understood else []
        if kind and self._creates:
            if where or "location" in map(str.lower, self.operation.answer_headers):
                self.table.point("creates", kind.name, where or "header.Location")
        elif kind and where and (others or self.listed or (is_read and kind.table.values["ids"] == "integer")):
            self.table.point("shows", kind.name, where)  # with integer ids, for the record's fingerprint
        elif kind and self.listed:
            self.table.questions.append(
                f'Where are the ids in this list? Write shows.{kind.name} = "answer.KEY[*].id", or "answer[*].id" for '
                "a bare array. If it comes in pages, name its total and its links in the paging."
            )
        for other, where in others:
            self.table.point("shows", other.name, where)
        outermost = min(others, key=lambda found: len(found[1]), default=None)
        if outermost and not kind and is_read and outermost[1].count(EACH) == 1:
            self.listed = outermost[0]

    def _records_in_answer(self) -> list[tuple[Kind, str]]:
        """Besides the one that it is about."""
        found = []
        for steps, shape, is_cut in self.operation.answer.shape.walk():
            if steps == self._subject or (shape.properties.keys() <= {"id", "type"} and "relationships" in steps):
                continue
            kind = self._kinds.of_record(steps, shape)
            if kind and (where := pointer("answer", (*steps, kind.id_in(shape)))):
                found.append((kind, where))
            elif key := id_key(shape):
                self._unplaced.append(pointer("answer", (*steps, key)))
            if is_cut:
                self._unplaced.append(f"whatever nests below {pointer('answer', steps)}")
        return found

    def _read_keys(self) -> None:
        operation, table = self.operation, self.table
        verb = "creates" if self._creates else _VERBS[operation.method]
        keys = Keys(self._kinds, table, self.kind, verb, bool(self.listed or self._creates or self._is_by_id))
        paging = lists.paging_keys(operation).values() if self.listed else ()
        given = [one for one in operation.given_in("query").values() if one not in paging]
        keys.read_query(given, is_filtered=self.listed is not None)
        example = keys.read_body(operation.body) if operation.body else None
        if self._creates and example is not None:
            table.values["example"] = example
        elif self._creates and operation.body:
            table.notes.append('For policy check, add a body that works: example = { name = "north" }')
        self.doubts = keys.doubts
        if self._creates and self.kind and "creates" not in table.values:
            table.questions.append(
                f'Where is the new id? Write creates.{self.kind.name} = "answer.id", "header.Location", '
                f'{written(keys.chosen_id or "body.KEY")} if the client chooses it, or "one" if nothing gives it.'
            )
        elif keys.chosen_id:
            table.questions.append(f"Does the client choose the id? Then write creates as {written(keys.chosen_id)}.")
        for name, header in operation.given_in("header").items():
            if header.required and name.lower() not in ("authorization", "accept", "content-type"):
                self.doubts.append(f"It needs the header {name}. At the top, write headers = {written([name])}.")

    def _ask_about_write(self) -> None:
        if self._creates or self.is_open_write or {"changes", "deletes"} & self.table.values.keys():
            return
        self.may_create = True
        name, key = self.kind.name if self.kind else "COLLECTION", id_key(self.operation.answer.shape)
        self.table.questions.append(
            f"What does it write? Say so, as in creates.{name} = {written(f'answer.{key}' if key else 'several')} or "
            f'changes.{name} = "body.KEY". If it only reads, write action = "view", and shows for its records. Or '
            "remove this table, which leaves the route to platform admins."
        )

    def _ask_about_read(self) -> None:
        operation, table, answer = self.operation, self.table, self.operation.answer.shape
        if self._unplaced and table.names_records:
            table.questions.append(
                f"Could another tenant's record stand at {', '.join(self._unplaced[:10])}? If so, add a pointer to "
                "its id to shows.COLLECTION."
            )
        if self.listed:
            if "total" not in lists.told(operation) and lists.paging_keys(operation).keys() & {"page", "offset"}:
                table.notes.append('If the answer has a total, name it in the paging, or it goes: total = "answer.KEY"')
            if "next" in lists.told(operation) and not lists.paging_keys(operation):
                table.questions.append(
                    'Which key leads to the next page? Write paging = { page = "query.KEY", next = "answer.next" }.'
                )
        elif not table.names_records:
            table.questions.append(
                "May every tenant see all that this answers? If not, point at its records with shows.COLLECTION, or "
                "remove this table, which leaves the route to platform admins."
            )
        elif "file" not in table.values and (answer.items or answer).is_unknown:
            table.questions.append(
                "The answer is not described. If it holds records besides those that the request names, point at "
                'them: shows.COLLECTION = "answer.KEY[*].id". If it is not JSON, write file = true.'
            )
