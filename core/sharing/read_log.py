"""Notes in memory which farms each request has read, and stores in batches what is new of that."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from gatekeeper.core.access.sight import ANYWHERE, Home
from gatekeeper.core.access.trace import home_of
from gatekeeper.core.concurrency.pacing import in_slices, yield_to_loop
from gatekeeper.core.directory.scopes import places_in
from gatekeeper.core.errors import Unavailable
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.expiry import DAY
from gatekeeper.stores.records import Reader, Reading, User

MAX_UNSAVED = 200_000  # places, over all readers, while the store is away
MAX_READINGS = 20_000  # stored for one tenant. Beyond either, a read is noted as someone's, of any farm
ANY_READ = "days"  # the id of the reading that holds each day on which any read was noted

_Fields = tuple[int, str, Reader, bool, str]  # of a `_Visit`, which would take a request longer to make


class _Visit(NamedTuple):
    day: int
    user_id: str
    reader: Reader
    by_key: bool
    service_id: str


def today() -> int:
    return int(time.time() // DAY)


def unfiltered(view: View, segments: list[str], query: str) -> list[Home]:
    """What a read of FarmCalendar shows, as far as its URL tells. Only a farm's or parcel's own says it all."""
    if place := view.parcels.get(segments[-1]) or view.farms.get(segments[-1]):
        return [home_of(view, place)]
    return [ANYWHERE, *(home_of(view, place) for place in places_in(view, f"{'/'.join(segments)}?{query}"))]


class ReadLog:
    def __init__(self, state: State, days_kept: int) -> None:
        self._state = state
        self.days_kept = days_kept
        self.is_on = days_kept > 0
        self._unsaved: dict[_Fields, set[Home]] = {}
        self._room = MAX_UNSAVED
        self._saving = asyncio.Lock()

    def note(self, user: User, by_key: bool, service_id: str, homes: set[Home]) -> None:
        """A home with "" for its farm stands for any farm, of its tenant if it has one."""
        reader: Reader = "platform_admin" if user.platform_admin else "service_account" if user.may_register else "user"
        if self.is_on:
            self._add((today(), user.id, reader, by_key, service_id), homes)

    def _add(self, visit: _Fields, homes: set[Home]) -> None:
        known = self._unsaved.get(visit)
        if known is not None and homes <= known:
            return
        if self._room <= 0:
            visit, homes = (visit[0], "", "unknown", False, visit[4]), {ANYWHERE}
        known = self._unsaved.setdefault(visit, set())
        self._room -= len(homes - known)
        known |= homes

    async def save(self) -> None:
        """Days are only ever added, so all gateways' notes merge, and it does no harm to store one twice."""
        async with self._saving:
            unsaved, self._unsaved, self._room = self._unsaved, {}, MAX_UNSAVED
            try:
                await self._store(unsaved)
            except BaseException:
                for visit, homes in unsaved.items():
                    self._add(visit, homes)
                raise

    async def save_unless_away(self) -> None:
        """For a page, which can show what is stored without waiting for a store that has failed."""
        if not (self._state.fault or self._state.write_fault):
            with suppress(Unavailable):
                await self.save()

    async def _store(self, unsaved: dict[_Fields, set[Home]]) -> None:
        view, news = self._state.view, list[Reading]()
        for number, (visit, homes) in enumerate(unsaved.items(), 1):
            async for some in in_slices(list(homes)):
                noted = _readings(_Visit(*visit), set(some))
                news += (one for one in noted if not _has_all(view.readings.get(one.id), one))
            if number % 100 == 0:
                await yield_to_loop()
        async for batch in in_slices(news):
            await self._state.change(SYSTEM, _merge_all, list(batch), self.days_kept)


def _readings(visit: _Visit, homes: set[Home]) -> Iterator[Reading]:
    parcels: dict[tuple[str, str], list[tuple[str, int]]] = {}
    for home in homes:
        if home.farm_id == "" or (home.tenant_id and home.farm_id):
            parcels.setdefault((home.tenant_id or "", home.farm_id or ""), []).append((home.parcel_id or "", 1))
    for (tenant_id, farm_id), days in parcels.items():
        yield _reading(visit, tenant_id, farm_id, tuple(days))


def _reading(visit: _Visit, tenant_id: str, farm_id: str, days: tuple[tuple[str, int], ...] = (("", 1),)) -> Reading:
    return Reading(
        id=f"{tenant_id} {farm_id} {visit.user_id} {visit.reader} {visit.by_key:d} {visit.service_id}",
        tenant_id=tenant_id,
        farm_id=farm_id,
        user_id=visit.user_id,
        service_id=visit.service_id,
        reader=visit.reader,
        by_key=visit.by_key,
        last_day=visit.day,
        days=days,
        expires_at=0,
    )


def _has_all(stored: Reading | None, new: Reading) -> bool:
    """`new` is of one day."""
    if stored is None or stored.last_day < new.last_day:
        return False
    days, age = dict(stored.days), stored.last_day - new.last_day
    return all(days.get(parcel_id, 0) >> age & 1 for parcel_id, _ in new.days)


def _merge_all(draft: Draft, news: list[Reading], days_kept: int) -> None:
    room = {one: MAX_READINGS - len(draft.readings.where(tenant_id=one)) for one in {new.tenant_id for new in news}}
    for new in news:
        if new.farm_id and draft.readings.get(new.id) is None:
            room[new.tenant_id] -= 1
            if room[new.tenant_id] < 0:
                new = _reading(_Visit(new.last_day, "", "unknown", False, new.service_id), new.tenant_id, "")
        _merge(draft, new, days_kept)
    for day in {new.last_day for new in news}:
        _merge(draft, replace(_reading(_Visit(day, "", "unknown", False, ""), "", ANY_READ), id=ANY_READ), days_kept)


def _merge(draft: Draft, new: Reading, days_kept: int) -> None:
    both = (draft.readings.get(new.id) or new, new)
    last_day, days = max(one.last_day for one in both), dict[str, int]()
    for one in both:
        for parcel_id, bits in one.days:
            if kept := (bits << (last_day - one.last_day)) % 2**days_kept:
                days[parcel_id] = days.get(parcel_id, 0) | kept
    expires_at = (last_day + days_kept) * DAY
    draft.put(replace(new, last_day=last_day, days=tuple(sorted(days.items())), expires_at=expires_at))
