"""Brings the whole catalog level with FarmCalendar, in one change. One process does so at a time."""

import asyncio
import logging
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from gatekeeper.core.errors import BadGateway, Refusal, Unavailable
from gatekeeper.core.farms import mirror
from gatekeeper.core.farms.farmcalendar import Kind, UnreadableError
from gatekeeper.core.farms.mirror import Copy
from gatekeeper.core.farms.source import Source
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.pacing import breathe, in_slices
from gatekeeper.core.settings.schema import CatalogSettings
from gatekeeper.stores.records import Farm, SyncStatus

LEASE_SECONDS = 15  # renewed while the sync runs, so a crashed process holds up the others only this long

log = logging.getLogger("gatekeeper.catalog")

Difference = tuple[Kind, Copy | None, Copy]  # the record when the sync began, and as it should be


def status_of(view: View) -> SyncStatus:
    return view.sync_statuses.get("catalog") or SyncStatus(id="catalog")


class Sync:
    def __init__(self, settings: CatalogSettings, state: State, source: Callable[[], Source | None]) -> None:
        self._settings = settings
        self._state = state
        self._source = source
        self._holder = uuid.uuid4().hex
        self._turn = asyncio.Lock()
        self._wanted_at: float | None = None  # a sync ahead of the regular one
        self._failures = 0

    def soon(self, seconds: float = 1) -> None:
        self._wanted_at = time.time() + seconds

    async def run_if_due(self) -> None:
        status = status_of(self._state.view)
        regular_at = status.attempted_at + self._settings.sync_seconds
        now = time.time()
        if now < min(regular_at, self._wanted_at or regular_at) or status.lease_until > now or not self._source():
            return
        try:
            await self.run(unless_since=status.attempted_at)
        except BadGateway as error:
            # FarmCalendar registers before it listens, so an early failure is usual.
            log.log(logging.WARNING if self._failures >= 3 else logging.INFO, "%s", error)
            self.soon(2 ** min(self._failures, 20))
            self._failures += 1

    async def run(self, unless_since: float | None = None) -> SyncStatus:
        """Sync now, or as soon as another process has finished. A failure changes only the status."""
        async with self._turn:
            await self._state.catch_up()
            source = self._source()
            if source is None:
                raise Refusal(
                    "FarmCalendar has registered no routes yet. Start it, or set FARM_CALENDAR_API.", code="no_source"
                )
            while not await self._state.change(SYSTEM, self._take_lease):  # noqa: ASYNC110 (another process's)
                await asyncio.sleep(0.25)
            if unless_since not in (None, status_of(self._state.view).attempted_at):
                return await self._state.change(SYSTEM, self._release)
            self._wanted_at = None
            renewal = asyncio.create_task(self._keep_lease())
            try:
                return await self._sync(source)
            except (BadGateway, UnreadableError) as error:
                cause = (error.cause or error.message) if isinstance(error, Refusal) else f"an entry is {error}"
                await self._state.change(SYSTEM, self._release, attempted_at=time.time(), error=cause)
                raise BadGateway(f"The catalog was not synced: {cause}", code="sync_failed") from error
            finally:
                renewal.cancel()

    async def _sync(self, source: Source) -> SyncStatus:
        view = self._state.view
        began: dict[Kind, dict[str, Copy]] = {
            Kind.FARM: {f.id: f for f in view.farms},
            Kind.PARCEL: {p.id: p for p in view.parcels},
        }
        differences: list[Difference] = []
        counts = {}
        for kind, collection in mirror.COLLECTION_OF.items():
            records = await source.records(collection)
            if records is None:
                raise BadGateway(f"FarmCalendar has no {collection}/ at that address.")
            differences += await self._compare(kind, records, began[kind])
            counts[kind] = len(records)
        await breathe()

        def commit(draft: Draft) -> SyncStatus:
            if status_of(draft).holder != self._holder:
                raise Unavailable("Another gateway took the sync over.", code="sync_failed")
            for kind, before, copy in differences:
                # Whatever was written since the sync began is newer than what the sync has read.
                if mirror.known(draft, kind, copy.id) == before:
                    mirror.store(draft, copy, self._settings.default_tenant)
            now, farms, parcels = time.time(), counts[Kind.FARM], counts[Kind.PARCEL]
            outcome = {"farms": farms, "parcels": parcels, "changed": len(differences), "error": ""}
            return self._release(draft, attempted_at=now, succeeded_at=now, **outcome)

        status = await self._state.change(SYSTEM, commit)
        self._failures = 0
        return status

    async def _compare(self, kind: Kind, records: list[Any], before: dict[str, Copy]) -> list[Difference]:
        adopting = mirror.default_tenant_id(self._state.view, self._settings.default_tenant) is not None
        differences: list[Difference] = []
        unseen = dict(before)
        async for some in in_slices(records):
            for copy in (mirror.copy_of(kind, raw) for raw in some):
                old = before.get(copy.id)
                unseen.pop(copy.id, None)
                orphan = adopting and isinstance(old, Farm) and old.tenant_id is None
                if old is None or old.gone or old.payload != copy.payload or old.synced_at is None or orphan:
                    differences.append((kind, old, copy))
        now = time.time()
        gone = [old for old in unseen.values() if old.synced_at is not None and not old.gone]
        return differences + [(kind, old, replace(old, gone=True, synced_at=now)) for old in gone]

    def _take_lease(self, draft: Draft) -> bool:
        status = status_of(draft)
        if status.holder != self._holder and status.lease_until > time.time():
            return False
        draft.put(replace(status, holder=self._holder, lease_until=time.time() + LEASE_SECONDS))
        return True

    async def _keep_lease(self) -> None:
        def renew(draft: Draft) -> None:
            if status_of(draft).holder == self._holder:
                self._take_lease(draft)

        while True:
            await asyncio.sleep(LEASE_SECONDS / 3)
            with suppress(Unavailable):
                await self._state.change(SYSTEM, renew)

    def _release(self, draft: Draft, /, **outcome: Any) -> SyncStatus:
        status = status_of(draft)
        if status.holder != self._holder:
            return status
        return draft.put(replace(status, holder="", lease_until=0, **outcome))
