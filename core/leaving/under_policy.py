"""A departing tenant's records in a service that has a policy."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from graphlib import CycleError, TopologicalSorter
from urllib.parse import quote, urlencode

import msgspec
from msgspec import Raw

from gatekeeper.core.auth.short_session import short_session
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.errors import BadGateway
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.leaving.tenant_records import (
    CHANGED_HANDS,
    IN_USE,
    Key,
    Piece,
    TenantRecords,
    as_array,
    refusal_in,
)
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.admin.inventory import is_the_record
from gatekeeper.core.owners.client import Records, ServiceClient
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.owners.reads import answers, documents, embedded
from gatekeeper.core.owners.reconciler import Reconciler
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.pointers import EACH, Pointer
from gatekeeper.core.policies.rules import Collection, Mention, Rule
from gatekeeper.core.urls import addresses
from gatekeeper.core.wall.replies import Reply
from gatekeeper.stores.records import Owner, Service, User

SESSION_SECONDS = 3600  # for one collection
NO_READ = "Its policy has no route that gives it."
NO_DELETE = "Its policy has no route that deletes it."
NOT_LISTED = "The service's list stops before it."
STILL_THERE = "The service still lists it."


class PolicyRecords(TenantRecords):
    def __init__(self, gateway: Gateway, service: Service, tenant_id: str, admin: User) -> None:
        """The service is asked in the admin's name."""
        super().__init__(service, tenant_id)
        self._gateway, self._view, self._admin = gateway, gateway.state.view, admin
        self._policy = reading.offered_for(service)

    @asynccontextmanager
    async def _lists(self) -> AsyncIterator[ServiceClient]:
        route = next(iter(self._view.routes.where(service_id=self.service.id)), None)
        near = addresses.parse(route.base_url) if route else None
        async with short_session(self._gateway, self._admin, seconds=SESSION_SECONDS) as authorization:
            yield ServiceClient(self._gateway, self.service, self._policy, authorization, near)

    def _owner(self, collection: Collection, record_id: str | None) -> Owner | None:
        return self._view.owners.get(ledger.key_of(self.service, collection, record_id)) if record_id else None

    def _owned(self, collection: Collection) -> list[str]:
        holdings = self._view.holdings.of(ledger.key_of(self.service, collection)).by_party.get(self.tenant_id, {})
        return [one for holding in holdings.values() for one in holding.records]

    def _is_own(self, collection: Collection, record_id: str, record: Raw | None) -> bool:
        """Its number may have passed to someone else's record."""
        owner = self._owner(collection, record_id)
        if owner is None or owner.tenant_id != self.tenant_id:
            return False
        if record is None or not collection.fingerprint:
            return True
        return is_the_record(self._view, self.service, collection, owner.fingerprint, record)

    def _is_still_own(self, collection: Collection, record_id: str, record: Raw | None) -> bool:
        """One that has left the list since it was found cannot be told from a new record with its number."""
        has_left = record is None and collection.fingerprint and self._policy.list_of(collection)
        return not has_left and self._is_own(collection, record_id, record)

    async def _is_own_now(self, lists: ServiceClient, collection: Collection, record_id: str) -> bool:
        """The service is asked anew: its list may be minutes old."""
        records = await lists.by_ids(collection, [record_id]) if collection.fingerprint else {}
        return self._is_still_own(collection, record_id, records.get(record_id))

    async def _listed(self, lists: ServiceClient, collection: Collection) -> tuple[Records, bool]:
        """The objects that hold the ids, and whether those are all. With no list, the tenant's are read one by one."""
        if self._policy.list_of(collection) is None:
            read = self._policy.read_of(collection)
            is_known = read is not None and read.shows is not None
            return await lists.by_ids(collection, self._owned(collection)) if is_known else {}, False
        rows, to_record = await lists.whole(collection), answers.to_record(self._policy, collection)
        is_whole = rows is not None
        if rows is None:
            by_parent = self._view.holdings.of
            rows = await lists.completed(
                collection, lambda one: [*by_parent(ledger.key_of(self.service, one)).by_record]
            )
        await Reconciler(self._gateway.state, self.service, lists).go_through(collection, list(rows.items()))
        return {one: to_record(row) async for some in in_slices(list(rows.items())) for one, row in some}, is_whole

    # Routes

    def _by_id(self, rule: Rule) -> Mention | None:
        """The one record that the route needs, if that is all that it needs."""
        needed = [one for one in rule.needs if not one.pointer.optional]
        placeholders = sum(segment.startswith("{") for segment in rule.segments)
        if len(needed) != 1 or rule.parcels or rule.admins_only or needed[0].collection.url:
            return None
        pointer = needed[0].pointer
        return needed[0] if placeholders == (pointer.source == "path") and EACH not in pointer.steps[:-1] else None

    def _rule_for(self, collection: Collection, deletes: bool) -> Rule | None:
        if not deletes and (read := self._policy.read_of(collection)):
            return read
        for rule in self._policy.rules:
            fits = len(rule.deletes) == 1 if deletes else rule.method == "GET" and rule.file
            mention = self._by_id(rule) if fits and not rule.made else None
            if mention and mention.collection == collection and (mention.action == "delete") == deletes:
                return rule
        return None

    async def _ask(self, lists: ServiceClient, rule: Rule, collection: Collection, record_id: str) -> Reply:
        pointer = next(one.pointer for one in rule.needs if one.collection == collection)
        path, name = quote(rule.path), pointer.steps[0]
        if pointer.source == "path":
            return await lists.ask(rule.method, path.replace(quote(f"{{{name}}}"), quote(record_id, safe="")))
        if pointer.source == "query":
            return await lists.ask(rule.method, path, urlencode({name: record_id}))
        value = msgspec.json.encode(int(record_id) if collection.ids == "integer" else record_id)
        steps, value = (pointer.steps[:-1], b"[%b]" % value) if EACH in pointer.steps else (pointer.steps, value)
        return await lists.ask(rule.method, path, body=documents.put(b"null", steps, value), takes=rule.takes)

    def _references(self, collection: Collection) -> set[tuple[Collection, tuple[str, ...]]]:
        """Where one of its records may name another: as the requests that write it do, and as its list embeds."""
        found = set()
        for rule in self._policy.rules:
            if collection in (*rule.made, *(one.collection for one in rule.needs if one.action == "edit")):
                named = (one for one in rule.needs if one.pointer.source == "body" and one.action == "view")
                found |= {(one.collection, one.pointer.steps) for one in named}
        if (listing := self._policy.list_of(collection)) and listing.shows:
            depth = len(listing.shows.pointer.steps) - 1
            found |= {(one.collection, one.pointer.steps[depth:]) for one in listing.embeds}
        return found

    def _in_order(self) -> list[Collection]:
        """What names a record comes before it."""
        collections = self._policy.collections
        named = {
            one: {other for other, _ in self._references(one)} | {collections.get(one.parent, one)}
            for one in collections.values()
        }
        with suppress(CycleError):
            return [*TopologicalSorter({one: others - {one} for one, others in named.items()}).static_order()][::-1]
        return sorted(named, key=lambda one: not one.parent)

    # The three steps

    async def find(self) -> None:
        has_routes = bool(self._view.routes.where(service_id=self.service.id))
        for collection in self._in_order():
            references = self._references(collection)
            may_matter = collection in self._policy.tagged and has_routes  # a name may have lost its stored owner
            if not (may_matter or any(map(self._owned, (collection, *(one for one, _ in references))))):
                continue
            async with self._lists() as lists:
                listed, is_whole = await self._listed(lists, collection)
            await self._note_own(collection, listed, is_whole)
            own = self.own.get(collection.name, ())
            async for some in in_slices(list(listed.items()) if references else []):
                for record_id, record in some:
                    named = [one for other, steps in references for one in self._named(other, steps, record)]
                    if record_id in own:
                        self.uses[collection.name, record_id] = named
                    else:
                        self.used_by_others.update(named)
        self.keep_what_is_used()

    async def _note_own(self, collection: Collection, listed: Records, is_whole: bool) -> None:
        read, delete = (self._rule_for(collection, deletes) for deletes in (False, True))
        has_list = self._policy.list_of(collection) is not None
        async for some in in_slices(self._owned(collection)):
            for record_id in some:
                key, record = (collection.name, record_id), listed.get(record_id)
                is_gone = record is None and (is_whole or bool(not has_list and read and read.shows))
                if is_gone or not self._is_own(collection, record_id, record):
                    continue
                self.own.setdefault(collection.name, {})[record_id] = None
                if record is None and (read is None or (has_list and collection.fingerprint)):
                    self.unfetched[key] = NOT_LISTED if has_list else NO_READ
                elif delete is None:
                    self.kept[key] = NO_DELETE

    def _named(self, collection: Collection, steps: tuple[str, ...], record: Raw) -> Iterator[Key]:
        for value in documents.find(record, steps):
            if record_id := collection.id_in(documents.plain(value)):
                yield collection.name, record_id

    async def contents(self) -> AsyncIterator[Piece]:
        for name in self.own:
            collection = self._policy.collections[name]
            read = self._rule_for(collection, deletes=False)
            async with self._lists() as lists:
                if read and read.file:
                    pieces = self._files(lists, collection, read)
                else:
                    pieces = as_array(f"{name}.json", self._records(lists, collection, read))
                async for piece in pieces:
                    yield piece

    async def _records(self, lists: ServiceClient, collection: Collection, read: Rule | None) -> AsyncIterator[bytes]:
        """Each as its list has it, and as its own route gives it: a list may have no more than names."""
        listing = self._policy.list_of(collection)
        listed, _ = await self._listed(lists, collection)
        async for some in in_slices(list(self.own[collection.name])):
            for record_id in (one for one in some if (collection.name, one) not in self.unfetched):
                parts, record = {"id": Raw(msgspec.json.encode(record_id))}, listed.get(record_id)
                if not (record or read) or not self._is_still_own(collection, record_id, record):
                    self.unfetched[collection.name, record_id] = CHANGED_HANDS
                    continue
                if record and listing and listing.shows:
                    depth = len(listing.shows.pointer.steps) - 1
                    inner = [Mention(one.collection, _below(one, depth)) for one in listing.embeds]
                    parts["listed"] = await self._without_others(bytes(record), (), tuple(inner))
                if read:
                    if (reply := await self._read(lists, read, collection, record_id)) is None:
                        continue
                    subjects = (read.shows,) if read.shows else ()
                    parts["read"] = await self._without_others(reply.body or b"null", subjects, read.embeds)
                self.note_content((collection.name, record_id), content := msgspec.json.encode(parts))
                yield tags.removed(content)

    async def _without_others(self, body: bytes, subjects: tuple[Mention, ...], embeds: tuple[Mention, ...]) -> Raw:
        def sees(collection: Collection, record_id: str | None, _: Raw) -> bool:
            owner = self._owner(collection, record_id)
            return owner is not None and (owner.common or owner.tenant_id == self.tenant_id)

        return Raw(await embedded.pruned(body, subjects, embeds, sees) if embeds else body)

    async def _files(self, lists: ServiceClient, collection: Collection, read: Rule) -> AsyncIterator[Piece]:
        for record_id in self.own[collection.name]:
            if reply := await self._read(lists, read, collection, record_id):
                self.note_content((collection.name, record_id), reply.body)
                suffix = ".pdf" if reply.body.startswith(b"%PDF") else ""
                yield Piece(f"{collection.name}/{quote(record_id, safe='').replace('.', '%2E')}{suffix}", reply.body)

    async def _read(self, lists: ServiceClient, read: Rule, collection: Collection, record_id: str) -> Reply | None:
        try:
            reply = await self._ask(lists, read, collection, record_id)
            reason = "" if reply.status == 200 else refusal_in(reply.status, f"GET {read.path}")
            if not (reason or read.file or documents.opening(reply.body or b"{") in (b"{", b"[")):
                reason = "The service's answer is no JSON."
            if not (reason or await self._is_own_now(lists, collection, record_id)):
                reason = CHANGED_HANDS
        except BadGateway as error:
            if error.code != "answer_too_large":
                raise
            reason = error.message
        if reason:
            self.unfetched[collection.name, record_id] = reason
        return None if reason else reply

    async def delete(self, confirm: Callable[[], object]) -> None:
        for collection in self._in_order():
            rule, ids = self._rule_for(collection, deletes=True), self.own.get(collection.name, {})
            if rule is None or not self._owned(collection):
                continue
            async with self._lists() as lists:
                await self._listed(lists, collection)  # which brings the owners up to date
                owners = {one: self._owner(collection, one) for one in self._owned(collection)}
                sent = set()
                for record_id in (one for one in ids if not self.why_it_stays((collection.name, one))):
                    if reason := await self._delete(lists, rule, collection, record_id, confirm):
                        self.keep((collection.name, record_id), reason)
                    else:
                        sent.add(record_id)
                        self.deleted[collection.name] += 1
                await self._forget_deleted(lists, collection, owners, sent)

    async def _delete(
        self, lists: ServiceClient, rule: Rule, collection: Collection, record_id: str, confirm: Callable[[], object]
    ) -> str:
        """Why not, or nothing. The tenant's own children of it have been deleted by now."""
        for child in self._policy.children_of(collection):
            if await lists.of(child, record_id):
                return IN_USE
        if not await self._is_own_now(lists, collection, record_id):
            return CHANGED_HANDS
        confirm()
        status = (await self._ask(lists, rule, collection, record_id)).status
        return "" if status < 300 else refusal_in(status, f"{rule.method} {rule.path}")

    async def _forget_deleted(
        self, lists: ServiceClient, collection: Collection, owners: dict[str, Owner | None], sent: set[str]
    ) -> None:
        """An owner goes only once its record has, for it is what hides the record. So do those that a failure left."""
        listed, is_whole = await self._listed(lists, collection)
        there = {one for one in owners if one in listed and self._is_own(collection, one, listed[one])}
        for record_id in sent & there:
            self.keep((collection.name, record_id), STILL_THERE)
            self.deleted[collection.name] -= 1
        gone = [owner for one, owner in owners.items() if owner and one not in listed and (is_whole or one in sent)]

        def forget(draft: Draft, some: list[Owner]) -> None:
            draft.delete(*(owner for owner in some if draft.owners.get(owner.id) == owner))

        async for some in in_slices(gone):
            await self._gateway.state.change(SYSTEM, forget, list(some))


def _below(mention: Mention, depth: int) -> Pointer:
    return Pointer("answer", mention.pointer.steps[depth:])
