"""Which records a write has made, by its answer or by the service's list, and which of those are really new.

If only a missing fingerprint keeps another tenant's record from being told from a reused number, it is hidden from
both. A record with no owner is known as an old one only if a list has shown it since the gateway's start.
"""

import logging
import time
from urllib.parse import unquote

from msgspec import Raw, Struct

from gatekeeper.core.errors import BadGateway
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.client import Records, ServiceClient
from gatekeeper.core.owners.ids import fingerprints
from gatekeeper.core.owners.reads import answers, documents
from gatekeeper.core.owners.reads.page_walk import told
from gatekeeper.core.owners.reconciler import Reconciler
from gatekeeper.core.owners.writes.create_queue import CreateQueue
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Collection, Count, Mention, Policy, Rule
from gatekeeper.core.wall.replies import Reply
from gatekeeper.stores.records import Owner, Service

SEE_OTHER = 303  # how some services point at what a write has made
_LOCATION = Pointer("header", ("Location",))

log = logging.getLogger("gatekeeper")


class Made(Struct, frozen=True):
    collection: Collection
    id: str
    fingerprint: int | None
    appeared: bool = False  # in the list, which did not have it before
    was_there: bool = False  # with no owner

    def is_same_as(self, owner: Owner, status: int, has_lapsed: bool) -> bool | None:
        """Whether this is the record that its id's owner was noted for. None: that cannot be told."""
        if self.appeared or has_lapsed:
            return False
        if not self.collection.reuses_ids or (self.fingerprint is not None and self.fingerprint == owner.fingerprint):
            return True
        if (
            self.collection.fingerprint
            and self.fingerprint
            and fingerprints.is_current(self.collection, owner.fingerprint)
        ):
            return False
        return True if owner.common and status != 201 else None


class Finder:
    def __init__(
        self,
        service: Service,
        policy: Policy,
        rule: Rule,
        lists: ServiceClient,
        line: CreateQueue,
        reconciler: Reconciler,
    ) -> None:
        self._reconciler = reconciler
        self._sent_at = 0.0
        self.unproven = ""  # why nothing shows that it made a record
        self._service = service
        self._policy = policy
        self._rule = rule
        self._lists = lists
        self._line = line
        self._before: dict[Collection, Records | None] = {}

    async def look_before(self) -> None:
        for collection, _ in self._rule.adds:
            self._before[collection] = await self._lists.whole(collection)
        for mention in self._rule.returns:
            await self._reconciler.once(mention.collection)
        self._sent_at = time.monotonic()

    async def made(self, reply: Reply, succeeded: bool) -> list[Made]:
        made: list[Made] = []
        for mention in self._rule.returns if succeeded else ():
            made += await self._returned(reply, mention)
        for collection, count in self._rule.adds:
            if succeeded or count == "several":  # of several, a failure may have left some
                made += await self._appeared(collection, count)
        return made

    async def _returned(self, reply: Reply, mention: Mention) -> list[Made]:
        collection, pointer = mention.collection, mention.pointer
        found: dict[str | None, Raw | None]
        if pointer.source == "header" or reply.status == SEE_OTHER:
            given = str(told(reply, pointer if pointer.source == "header" else _LOCATION) or "")
            found = {collection.id_in(self._last_segment(given, collection)): None}
        elif pointer.is_list:
            records = (answers.listed_in if self._policy.strict else answers.records_in)(reply.body or b"[]", pointer)
            rows = await answers.rows_of(records, mention)
            found = {**dict(rows), **({None: None} if len(rows) < len(records) else {})}
        else:
            found = {collection.id_in(told(reply, pointer)): Raw(reply.body)}
        if None in found:
            self.unproven = f"The answer has no id at {pointer}."
            self._warn(collection, self.unproven)
        return await self._fingerprinted(mention, {one: record for one, record in found.items() if one is not None})

    async def _fingerprinted(self, mention: Mention, answered: dict[str, Raw | None]) -> list[Made]:
        """From the record as it is read: a create may write a time or a number differently."""
        collection, to_record = mention.collection, answers.split(mention.pointer)[1][:-1]
        try:
            read = await self._lists.by_ids(collection, list(answered)) if collection.fingerprint else {}
        except BadGateway:
            read = {}
        made = []
        for record_id, row in answered.items():
            record = read.get(record_id) or next(iter(documents.find(row, to_record) if row else ()), None)
            found = None
            if record is not None and (collection.fingerprint or collection.reuses_ids):
                found = fingerprints.of(collection, record) if collection.fingerprint else fingerprints.of_whole(record)
            was_there = self._reconciler.was_there(collection, record_id, record, self._sent_at)
            made.append(Made(collection, record_id, found, was_there=was_there))
        return made

    def _last_segment(self, location: str, collection: Collection) -> str | None:
        """A header may hold just the id, or the record's address. That must be the one at which it is read."""
        *above, last = location.partition("?")[0].partition("#")[0].rstrip("/").split("/")
        read = self._policy.read_of(collection)
        expected = read.path.removeprefix(self._policy.base.strip("/")).strip("/").split("/")[:-1] if read else []
        return unquote(last) if last and (not above or above[len(above) - len(expected) :] == expected) else None

    async def _appeared(self, collection: Collection, count: Count) -> list[Made]:
        before, after = self._before[collection], await self._lists.whole(collection) or {}
        prefix = ledger.key_of(self._service, collection, "")
        new = [] if before is None else [prefix + one for one in after if one not in before]
        own = await self._line.sort_out(new, count == "one") if new else new
        if own is None or before is None or (count == "one" and not own):
            self._warn(collection, why := "The service's list does not show which record this write made.")
            self.unproven = self.unproven or ("" if new else why)
        to_record = answers.to_record(self._policy, collection)
        record_ids = (key.removeprefix(prefix) for key in own or ())
        return [Made(collection, one, fingerprints.of(collection, to_record(after[one])), True) for one in record_ids]

    def _warn(self, collection: Collection, why: str) -> None:
        self._line.unaccounted = True
        log.warning("A new %s in %s is hidden until an admin assigns it. %s", collection.name, self._service.name, why)
