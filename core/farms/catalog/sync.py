"""Brings the whole catalog level with FarmCalendar, in one change. One process does so at a time."""

import asyncio
import logging
import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from msgspec import Raw
from msgspec.structs import replace

from gatekeeper.core.concurrency.pacing import in_slices, yield_to_loop
from gatekeeper.core.errors import BadGateway, Refusal, Unavailable
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.catalog import mirror
from gatekeeper.core.farms.catalog.mirror import Copy
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import Kind, UnreadableError
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import CatalogSettings
from gatekeeper.stores.records import Farm, Parcel, SyncStatus

SOON_SECONDS = 1  # time for the rest of FarmCalendar's routes to register; also the first retry's wait
LEASE_SECONDS = 15  # renewed while the sync runs, so a crashed process holds up the others only this long
RENEWAL_SECONDS = 5

log = logging.getLogger("gatekeeper.catalog")

Difference = tuple[Kind, Copy | None, Copy]  # the record when the sync began, and as it should be


def status_of(view: View) -> SyncStatus:
    return view.sync_statuses.get("catalog") or SyncStatus(id="catalog")


class Sync:
    def __init__(self, settings: CatalogSettings, state: State, source: Callable[[], CalendarClient | None]) -> None:
        self._settings = settings
        self._state = state
        self._source = source
        self._holder = uuid.uuid4().hex
        self._lock = asyncio.Lock()
        self._wanted_at = math.inf  # a sync ahead of the regular one
        self._failures = 0

    def soon(self) -> None:
        """FarmCalendar has just registered, or may have changed unseen. Retries begin anew, at short intervals."""
        self._failures = 0
        self._want_in(SOON_SECONDS)

    def _want_in(self, seconds: float) -> None:
        self._wanted_at = min(self._wanted_at, time.time() + seconds)

    def _is_due(self, view: View) -> bool:
        status, now = status_of(view), time.time()
        due_at = min(self._wanted_at, status.attempted_at + self._settings.sync_seconds)
        return due_at <= now and status.lease_until <= now

    async def run_if_due(self) -> None:
        def take_if_due(draft: Draft) -> bool:
            return self._is_due(draft) and self._take_lease(draft)

        async with self._lock:
            if not self._is_due(self._state.view) or self._source() is None:
                return
            if not await self._state.change(SYSTEM, take_if_due):
                return
            try:
                await self._run_with_lease()
            except BadGateway as error:
                # FarmCalendar registers before it listens, so an early failure is usual.
                log.log(logging.WARNING if self._failures >= 3 else logging.INFO, "%s", error)
                self._want_in(SOON_SECONDS * 2 ** min(self._failures, 20))
                self._failures += 1

    async def run(self) -> SyncStatus:
        """Sync now, or as soon as another process has finished. A failure changes only the status."""
        async with self._lock:
            await self._state.catch_up()
            self._require_source()
            while not await self._state.change(SYSTEM, self._take_lease):  # noqa: ASYNC110 (another process's)
                await asyncio.sleep(0.25)
            return await self._run_with_lease()

    def _require_source(self) -> CalendarClient:
        source = self._source()
        if source is None:
            raise Refusal(
                "FarmCalendar has registered no routes yet. Start it, or set FARM_CALENDAR_API.", code="no_source"
            )
        return source

    async def _run_with_lease(self) -> SyncStatus:
        self._wanted_at = math.inf
        renewal = asyncio.create_task(self._keep_lease())
        try:
            return await self._sync(self._require_source())
        except (Unavailable, asyncio.CancelledError):
            # No fault of FarmCalendar's: the sync is still owed, and another gateway need not wait for the lease.
            self._want_in(SOON_SECONDS)
            with suppress(Unavailable):
                await self._state.change(SYSTEM, self._release)
            raise
        except (Refusal, UnreadableError) as error:
            cause = (error.cause or error.message) if isinstance(error, Refusal) else f"an entry is {error}"
            await self._state.change(SYSTEM, self._release, attempted_at=time.time(), error=cause)
            raise BadGateway(f"The catalog was not synced: {cause}", code="sync_failed") from error
        finally:
            renewal.cancel()

    async def _sync(self, source: CalendarClient) -> SyncStatus:
        view = self._state.view
        began: dict[Kind, dict[str, Copy]] = {
            Kind.FARM: {farm.id: farm for farm in view.farms},
            Kind.PARCEL: {parcel.id: parcel for parcel in view.parcels},
        }
        differences: list[Difference] = []
        counts = {}
        for kind, collection in mirror.COLLECTION_OF.items():
            records = await source.records(collection)
            if records is None:
                raise BadGateway(f"FarmCalendar has no {collection}/ at that address.")
            differences += await self._compare(kind, records, began[kind])
            counts[kind] = len(records)
        await yield_to_loop()
        status = await self._state.change(SYSTEM, self._record, differences, counts)
        self._failures = 0
        return status

    async def _compare(self, kind: Kind, records: list[Raw], before: dict[str, Copy]) -> list[Difference]:
        view = self._state.view
        adopting = mirror.default_tenant_id(view, self._settings.default_tenant) is not None
        differences: list[Difference] = []
        unseen = dict(before)
        async for some in in_slices(records):
            for raw in some:
                try:
                    copy = mirror.copy_of(kind, raw)
                except UnreadableError:  # it counts as gone, which hides what is on it
                    farmcalendar.id_in(envelopes.parse(raw))  # but with no id, this is no list of FarmCalendar's
                    continue
                old = before.get(copy.id)
                unseen.pop(copy.id, None)
                is_orphan = adopting and isinstance(old, Farm) and not (old.tenant_id or view.ownerships.get(old.id))
                if is_orphan or not _is_level(old, copy):
                    differences.append((kind, old, copy))
        now = time.time()
        gone = [old for old in unseen.values() if old.is_present]
        return differences + [(kind, old, replace(old, gone=True, synced_at=now)) for old in gone]

    def _record(self, draft: Draft, differences: list[Difference], counts: dict[Kind, int]) -> SyncStatus:
        if status_of(draft).holder != self._holder:
            raise Unavailable("Another gateway took the sync over.", code="sync_failed")
        changed = 0
        for kind, before, copy in differences:
            if not mirror.was_written(before, mirror.known(draft, kind, copy.id)):
                mirror.store(draft, _ownerless(copy), self._settings.default_tenant)
                changed += 1
        now = time.time()
        return self._release(
            draft,
            attempted_at=now,
            succeeded_at=now,
            error="",
            farms=counts[Kind.FARM],
            parcels=counts[Kind.PARCEL],
            changed=changed,
        )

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
            await asyncio.sleep(RENEWAL_SECONDS)
            with suppress(Unavailable):
                await self._state.change(SYSTEM, renew)

    def _release(self, draft: Draft, /, **outcome: Any) -> SyncStatus:
        status = status_of(draft)
        if status.holder != self._holder:
            return status
        return draft.put(replace(status, holder="", lease_until=0, **outcome))


def _is_level(old: Copy | None, copy: Copy) -> bool:
    if old is None or not old.is_present:
        return False
    if isinstance(old, Parcel) and isinstance(copy, Parcel) and old.farm_id != copy.farm_id:
        return False
    return old.name == copy.name and old.payload == copy.payload


def _ownerless(copy: Copy) -> Copy:
    """A sync has no say in who owns a farm: `mirror.store` keeps the owner that it has by then."""
    return replace(copy, tenant_id=None) if isinstance(copy, Farm) else copy
