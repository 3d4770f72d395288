"""One request under FarmCalendar's rules, from the check before it to the filtered answer after it."""

from collections.abc import Callable
from contextlib import suppress

import msgspec

from gatekeeper.core.access.decision import ACTION_OF, Target, out_of_scope
from gatekeeper.core.concurrency.locks import RecordLocks, Writer
from gatekeeper.core.concurrency.pacing import parsed
from gatekeeper.core.errors import BadGateway, Forbidden, Refusal
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.catalog import mirror
from gatekeeper.core.farms.client import open_large
from gatekeeper.core.farms.farmcalendar import UnreadableError
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.farms.read_request import ScopedRead
from gatekeeper.core.farms.writes import body_fields, checks, details
from gatekeeper.core.farms.writes.checks import Fields, Stored, WriteCheck
from gatekeeper.core.farms.writes.dependents import DependentsCheck
from gatekeeper.core.farms.writes.recording import Recorder
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.text import bodies
from gatekeeper.core.wall.replies import Reply as Reply
from gatekeeper.core.wall.replies import failure
from gatekeeper.core.wall.sending import refusal_for
from gatekeeper.stores.records import Owner

_locks = RecordLocks()


class ScopedRequest(ScopedRead):
    _owner: Owner | Target | None = None  # of a new record or a guest's write, once it has been checked
    _url_is_checked = False

    @property
    def reads_for_url(self) -> bool:
        return bool(self._resource.id or self._resource.parent) and not self._unchecked

    async def check_url(self) -> None:
        """Refuse what can be refused before the body has been read."""
        resource = self._resource
        is_plain_create = self._method == "POST" and not (resource.id or resource.parent or self._is_schema)
        if not self._unchecked and (not is_plain_create or self._kind is farmcalendar.Kind.FARM):
            await self._new_check().url()
        self._url_is_checked = True

    async def check(self, body: bytes) -> tuple[Fields | None, Stored | None, Callable[[], None]]:
        """Every check, with nothing sent. Returns the body's fields, the stored record, and a last check."""
        fields, stored, confirm = await self._check_record(await self._with_parcel(body))
        return fields, stored, await self._check_dependents(self._dependents_of(fields, stored), confirm)

    async def _check_record(self, body: bytes) -> tuple[Fields | None, Stored | None, Callable[[], None]]:
        if self._unchecked:
            stored = await checks.fetch_named(self._source, self._kind, self._resource)
            if self._method == "POST" and self._kind not in mirror.COLLECTION_OF:
                check = WriteCheck(self._judge, self._source, self._resource, "add", self._place)
                await check.place_new([])
                self._owner = check.made
            with suppress(Refusal):
                return await self._fields(body), stored, self._require_platform_admin
            return None, stored, self._require_platform_admin
        check = self._new_check()
        stored = await check.url()
        fields = await self._fields(body)
        await check.body(fields, stored)
        owner = check.owner()
        self._owner = check.made or owner
        return fields, stored, check.confirm

    def _dependents_of(self, fields: Fields | None, stored: Stored | None) -> DependentsCheck | None:
        if self._unchecked or stored is None:
            return None
        action, retires = ACTION_OF[self._method], checks.marks_as_deleted(fields or {}, stored)
        check = DependentsCheck(self._judge, self._resource.collection, action, stored.place, retires)
        return check if check.is_needed else None

    async def _check_dependents(self, check: DependentsCheck | None, confirm: Callable[[], None]) -> Callable[[], None]:
        if check is None:
            return confirm
        await check.run(self._source)

        def confirm_both() -> None:
            confirm()
            check.confirm()

        return confirm_both

    async def _with_parcel(self, body: bytes) -> bytes:
        """The body to check and to send, under catalog.parcel_from_details."""
        applies = self._method == "POST" and self._resource.collection in details.COLLECTIONS
        if not (applies and self._judge.catalog.settings.parcel_from_details):
            return body
        try:
            is_json = bodies.media_type_in(self._headers)[0] == bodies.JSON
            fields = await self._fields(body) if is_json else {}
        except Refusal:  # which the checks will raise in their turn
            return body
        if not details.lacks_its_parcel(fields):
            return body
        parcel_id = await details.parcel_in(self._source, fields["details"])
        if parcel_id:
            return details.with_parcel(body, parcel_id)
        if self._unchecked:
            return body
        verdict = out_of_scope("add", "parcel")  # in the same words as for someone else's parcel
        raise Forbidden(f"{farmcalendar.PARCEL_FIELD}: {verdict.reason}", code=verdict.code)

    def _new_check(self) -> WriteCheck:
        if self._is_schema:
            raise Forbidden("The schema can only be read.", code="unjudgeable")
        return WriteCheck(self._judge, self._source, self._resource, ACTION_OF[self._method], self._place)

    def _require_platform_admin(self) -> None:
        if not self._judge.caller().user.platform_admin:
            raise Forbidden("Your rights changed while this request was under way. Send it again.")

    async def _fields(self, body: bytes) -> Fields:
        if self._method == "DELETE":
            return {}
        single = (*farmcalendar.placing_fields(self._kind), farmcalendar.STATUS_FIELD)
        references = checks.references_of(self._judge, self._resource.collection)
        return await parsed(body_fields.fields_of, body, self._headers, self._limits.json_depth, single, references)

    async def write(self, actor: Actor, body: bytes) -> Reply:
        key = farmcalendar.id_in_url(self._resource.id) if self._resource.id else ""
        writer = Writer(self._judge.party)
        if _locks.is_taken(key) and not self._url_is_checked:  # so that nobody waits for a record that is not theirs
            await self.check_url()
        async with _locks.on(key, writer):
            body = await self._with_parcel(body)
            fields, stored, confirm = await self._check_record(body)
            dependents, named = self._dependents_of(fields, stored), _named_by(self._judge, fields, stored)
            async with _locks.unnamed(key, writer) if dependents else _locks.naming(named, writer):
                confirm = await self._check_dependents(dependents, confirm)
                recorder = Recorder(self._judge, actor, self._method, self._resource.collection, stored, self._owner)
                await recorder.before(self._source, fields)
                try:
                    confirm()
                    writer.confirm(deletes=self._method == "DELETE")
                    self._sender.require_client()
                except Refusal:
                    await recorder.void()
                    raise
                return await self._forward(recorder, body)

    async def _forward(self, recorder: Recorder, body: bytes) -> Reply:
        self._sender.written, status = True, 0
        try:
            reply = await self._send(self._method, body)
            status = reply.status
            if status < 300:
                return await self._written(recorder, reply)
            if status < 500 and status != 303:
                await recorder.void()
            return failure(reply)
        except BadGateway:
            await recorder.unsure(is_over=0 < status <= 500)  # a higher one is a proxy's, which has stopped waiting
            raise

    async def _written(self, recorder: Recorder, reply: Reply) -> Reply:
        if self._method == "DELETE":
            await recorder.deleted()
            return reply if self._unchecked else Reply(reply.status, reply.headers, b"")
        try:
            envelope = await open_large(reply.body)
            raw = envelopes.only_record(envelope)
            record = envelopes.parse(raw)
            place = farmcalendar.placement_of(self._kind, record, self._resource.collection)
        except UnreadableError as error:
            if reply.body and not self._unchecked:
                raise refusal_for(error) from error
            await recorder.unsure(is_over=reply.status != 202)
            return reply
        if self._kind is farmcalendar.Kind.LINKED and place.parcel_ids:
            with suppress(Refusal):
                await self._judge.catalog.settle([place])
        await recorder.saved(raw, place)
        await recorder.note_lendings(record, place)
        is_new = self._method == "POST"  # any other answer shows what was there, as a read would
        is_shown = self._judge.verdict_now("view", place).allowed if is_new else self._judge.shows(place)
        if not is_shown and not self._unchecked:
            reply.body = envelope.around([msgspec.json.encode(farmcalendar.identity_of(record))])
        return reply


def _named_by(judge: Judge, fields: Fields | None, stored: Stored | None) -> set[str]:
    """The records that will have the written one among their dependents."""
    named: set[str] = set()
    record = {**stored.fields, **(fields or {})} if stored else fields or {}
    for name, collection in judge.catalog.references.items():
        if collection in farmcalendar.LINKS_TO and (value := record.get(name)):
            last = value[-1:] if isinstance(value, list) else value  # of a form's repeated field, that one counts
            with suppress(UnreadableError):
                named.update(farmcalendar.ids_in(last))
    return named
