"""Keeps the stored owners true by what a service's lists show, after a restore of either side."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from weakref import WeakKeyDictionary

from msgspec import Raw
from msgspec.structs import replace

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.errors import BadGateway, Unavailable
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.owners import Holdings
from gatekeeper.core.memory.state import State
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.client import Records, ServiceClient
from gatekeeper.core.owners.ids import fingerprints, tags
from gatekeeper.core.owners.reads import answers
from gatekeeper.core.owners.reads.answers import Row
from gatekeeper.core.owners.reads.page_walk import TooLong
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.rules import Collection
from gatekeeper.stores.records import Owner, Service, tag_of

SETTLED_SECONDS = 10  # a record that has had no owner for so long is not one that another gateway has just made
MAX_REMEMBERED = 50_000
_RENEWALS = 4

Mended = tuple[Owner | None, Owner]  # as it is stored, and as it should be


class _Memory:
    def __init__(self) -> None:
        self.ownerless_since: dict[tuple[str, str], float] = {}
        self.strays: dict[tuple[str, str], int] = {}  # the same records, each with a hash of all that it held
        self.listed: set[str] = set()  # the collections that have been gone through since the start


_memories: WeakKeyDictionary[State, _Memory] = WeakKeyDictionary()


class Reconciler:
    def __init__(self, state: State, service: Service, lists: ServiceClient, may_be_partial: bool = False) -> None:
        """`may_be_partial`: a client's query may have left fields out of the records."""
        self._state = state
        self._service = service
        self._lists = lists
        self._policy = reading.offered_for(service)
        self._may_be_partial = may_be_partial

    @property
    def _memory(self) -> _Memory:
        return _memories.get(self._state) or _memories.setdefault(self._state, _Memory())

    def _key(self, collection: Collection, record_id: str | None = None) -> str:
        return ledger.key_of(self._service, collection, record_id)

    def _holdings(self, collection: Collection) -> Holdings:
        return self._state.view.holdings.of(self._key(collection))

    async def once(self, collection: Collection) -> None:
        """The store may be an older one than the service has seen. Names then get their owners back from their tags."""
        if self._key(collection) not in self._memory.listed:
            with suppress(BadGateway):
                with suppress(TooLong):
                    await self.go_through(collection, list((await self._lists.of(collection)).items()))
                self._memory.listed.add(self._key(collection))

    async def go_through(self, collection: Collection, rows: Sequence[Row]) -> None:
        """A store that is away only puts this off: what has no owner stays hidden."""
        by_record = self._holdings(collection).by_record
        with suppress(Unavailable):
            if ownerless := [record_id for record_id, _ in rows if record_id not in by_record]:
                await self._hear_of(collection, ownerless)
                await self._read_tags(collection, ownerless)
                await self._note_strays(collection, rows)
                await self._find_new_seeds(collection, rows)
            if collection.fingerprint:
                await self._take_fingerprints(collection, rows)

    async def _hear_of(self, collection: Collection, record_ids: list[str]) -> None:
        since, key, now = self._memory.ownerless_since, self._key(collection), time.monotonic()
        if len(since) + len(record_ids) > 2 * MAX_REMEMBERED:
            since.clear()
            self._memory.strays.clear()
        firsts = [since.setdefault((key, one), now) for one in record_ids[:MAX_REMEMBERED]]
        if len(firsts) < len(record_ids) or now - max(firsts) < SETTLED_SECONDS:
            await self._state.catch_up_unless_away()

    async def _note_strays(self, collection: Collection, rows: Sequence[Row]) -> None:
        key, to_record = self._key(collection), answers.to_record(self._policy, collection)
        async for some in in_slices(rows[:MAX_REMEMBERED]):
            strays, by_record = self._memory.strays, self._holdings(collection).by_record
            for record_id, row in some:
                if record_id not in by_record and (key, record_id) not in strays:
                    strays[key, record_id] = fingerprints.of_whole(to_record(row))

    def was_there(self, collection: Collection, record_id: str, record: Raw | None, before: float) -> bool:
        """Whether this very record was seen with no owner before that moment, so that no later create has made it."""
        key = self._key(collection), record_id
        seen = self._memory.strays.get(key) if self._memory.ownerless_since.get(key, before) < before else None
        is_same = not collection.reuses_ids or (record is not None and seen == fingerprints.of_whole(record))
        return seen is not None and is_same

    def forget(self, collection: Collection, record_id: str) -> None:
        for remembered in (self._memory.strays, self._memory.ownerless_since):
            remembered.pop((self._key(collection), record_id), None)

    async def hear_of_edits(self, collection: Collection, records: Records) -> None:
        """Of records that do not match their fingerprints."""
        pairs = list(records.items())
        marks = [
            f"{one} {fingerprints.of(collection, record)}" async for some in in_slices(pairs) for one, record in some
        ]
        await self._hear_of(collection, marks)

    async def _read_tags(self, collection: Collection, record_ids: list[str]) -> None:
        if collection in self._policy.tagged and (tagged := list(filter(tag_of, record_ids))):
            bearers = tags.Bearers(self._state.view)
            async for some in in_slices(tagged):
                await self._mend((None, bearers.owner(self._key(collection, one), one)) for one in some)

    async def _take_fingerprints(self, collection: Collection, rows: Sequence[Row], is_whole: bool = False) -> None:
        """For owners that have none: those that an admin assigned, seeds, and those from before."""
        to_record = answers.to_record(self._policy, collection)
        async for some in in_slices(rows):
            holdings, mended = self._holdings(collection), list[Mended]()
            for record_id, row in fingerprints.lacking(collection, holdings, some):
                owner = holdings.by_record[record_id].owner_of(record_id)
                if not ledger.has_lapsed(self._state.view, self._service, collection, owner.fingerprint):
                    found = fingerprints.of(collection, to_record(row), self._may_be_partial and not is_whole)
                    mended += [(owner, replace(owner, fingerprint=found))] if found is not None else []
            if mended:
                await self._mend(mended)

    async def seal(self, collection: Collection) -> None:
        """Before a create, which may be given a number that an owner from before still has."""
        seal = ledger.seal_of(self._service, collection)
        if not (collection.fingerprint and collection.ids == "integer") or self._state.view.seedings.get(seal.id):
            return
        has_list, has_owners = self._policy.list_of(collection), self._holdings(collection).by_record
        with suppress(BadGateway):
            records = (await self._lists.whole(collection) if has_list else None) if has_owners else {}
            if records is not None:
                await self._take_fingerprints(collection, list(records.items()), is_whole=True)
                await self._state.change(SYSTEM, lambda draft: draft.put(seal))

    async def renew(self, collection: Collection, owners: dict[str, Owner]) -> None:
        """After a write that may have changed a fingerprint's fields. `owners` are from before it.

        Another write may cross this one, so the records are read until they are as noted.
        """
        with suppress(BadGateway, Unavailable):
            for _ in range(_RENEWALS):
                records, mended = await self._lists.by_ids(collection, list(owners)), list[Mended]()
                for record_id, record in records.items():
                    now, found = self._state.view.owners.get(owners[record_id].id), fingerprints.of(collection, record)
                    if now and ledger.is_like(now, owners[record_id]) and found not in (None, now.fingerprint):
                        mended.append((now, replace(now, fingerprint=found)))
                if not mended:
                    return
                await self._mend(mended)

    async def _find_new_seeds(self, collection: Collection, rows: Sequence[Row]) -> None:
        """A service whose database was made anew has none of the common records, and as many that have no owner."""
        party_key = self._key(collection, ledger.COMMON)
        old = (
            {owner.id: owner for owner in self._state.view.owners.where(party_key=party_key)}
            if collection.seeded
            else {}
        )
        if not old or any(self._key(collection, record_id) in old for record_id, _ in rows):
            return
        with suppress(BadGateway):
            keys = [self._key(collection, one) for one in await self._lists.whole(collection) or ()]

            def reseed(draft: Draft) -> None:
                new = [key for key in keys if draft.owners.get(key) is None]
                is_as_many = len(new) in (len(old), collection.seeded) and len(new) <= collection.seeded
                if is_as_many and old.keys().isdisjoint(keys) and all(map(draft.owners.get, old)):
                    draft.delete(*old.values())
                    for key in new:
                        draft.put(ledger.like(Owner(id="", common=True), key, collection))

            await self._state.change(SYSTEM, reseed)

    async def _mend(self, mended: Iterable[Mended]) -> None:
        pending = [(before, after) for before, after in mended if self._state.view.owners.get(after.id) == before]

        def mend(draft: Draft) -> None:
            for before, after in pending:
                if draft.owners.get(after.id) == before:
                    draft.put(after)

        if pending:
            self._state.require_store()
            await self._state.change(SYSTEM, mend)
