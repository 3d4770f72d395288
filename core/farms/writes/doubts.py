"""Keeps a record whose owner is not stored, or not yet, from passing for one that no tenant made.

Such a record is common if it is a material, and otherwise the default tenant's. So a create that makes an owner
first stores a `Doubt`, which clears the records that are there already. Until the owner takes its place, any other
is nobody's. If no owner comes, closing the doubt makes that last. A restore's doubts cover a span of
time and are never closed, since FarmCalendar may be restored later.
"""

import asyncio
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime

from gatekeeper.core.errors import BadGateway, Unavailable
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import Kind, Placement
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Doubt, Ownership

GRACE_SECONDS = 300  # for which a create may still take effect, once the gateway has stopped waiting for it
STORE_SECONDS = 1.0  # the longest that a read waits for the store
MAX_HEARD = 200_000


def is_in_doubt(view: View, place: Placement) -> bool:
    """For a record with no stored owner."""
    return any(doubt.cleared is not None and _may_concern(doubt, place) for doubt in view.doubts)


def _may_concern(doubt: Doubt, place: Placement) -> bool:
    if place.id in (doubt.cleared or ()) or farmcalendar.widest_list(place.collection) not in ("", doubt.collection):
        return False
    try:
        return not doubt.since or doubt.since <= datetime.fromisoformat(place.created).timestamp() <= doubt.until
    except (ValueError, OverflowError):
        return True


def _has_owner(view: View, record_id: str | None) -> bool:
    """Also if that is a deleted tenant."""
    farm, ownership = view.farms.get(record_id), view.ownerships.get(record_id)
    return bool((farm and farm.tenant_id) or (ownership and not ownership.names_nobody))


def _has_walls(view: View) -> bool:
    return len(view.tenants) > 1 or any(tenant.farms_apart for tenant in view.tenants)


def _nobodys(place: Placement) -> Ownership:
    return Ownership(id=place.id or "", tenant_id="", collection=place.collection)


class Doubts:
    def __init__(
        self,
        state: State,
        source: Callable[[], CalendarClient | None],
        kind_of: Callable[[str], Kind],
        wait_seconds: float,
    ) -> None:
        """`wait_seconds` is how long the gateway waits for a create's answer."""
        self._state = state
        self._view = state.view
        self._source = source
        self._kind_of = kind_of
        self._lasts = wait_seconds + GRACE_SECONDS
        # Records with no owner, of which the store has since been asked. Another gateway is not making them.
        self._heard: set[str | None] = set()
        self._is_behind = False  # the store did not answer when it was last asked
        self._reads: set[asyncio.Task[bool]] = set()

    # Judging

    def ownership_of(self, place: Placement) -> Ownership | None:
        """None for a record that no tenant made."""
        if (stored := self._view.ownerships.get(place.id)) or place.id is None:
            return stored
        cannot_tell = self._is_behind and place.id not in self._heard and _has_walls(self._view)
        return _nobodys(place) if cannot_tell or is_in_doubt(self._view, place) else None

    def is_known(self, record_id: str | None, tenant_id: str | None) -> bool:
        """Whether its tenant, or its having none, is no news that another gateway may have."""
        return bool(tenant_id) or record_id is None or record_id in self._heard or _has_owner(self._view, record_id)

    def unheard_of(self, places: Iterable[Placement]) -> set[Placement]:
        """The farms and the records with no parcel, of those that place these, whose owner may be news."""
        view, unheard = self._view, set()
        for place in places:
            parcels = map(view.parcels.get, place.parcel_ids)
            for farm in map(view.farms.get, (place.farm_id, *(parcel.farm_id for parcel in parcels if parcel))):
                if farm and not self.is_known(farm.id, farm.tenant_id):
                    unheard.add(Placement(Kind.FARM, farm.id, collection=farmcalendar.FARMS))
            if not (place.farm_id or place.parcel_ids or self.is_known(place.id, None)):
                unheard.add(place)
        return unheard

    async def hear_of(self, places: set[Placement]) -> None:
        """A doubt is stored before its record is made. So the store now has either that, or the owner."""
        if await self.catch_up():
            if len(self._heard) > MAX_HEARD:
                self._heard.clear()
            doubts = [doubt for doubt in self._view.doubts if not doubt.since]
            self._heard.update(one.id for one in places if not any(_may_concern(doubt, one) for doubt in doubts))

    async def catch_up(self) -> bool:
        """Whether the store answered in time. A read goes on from memory if it does not."""
        read = asyncio.create_task(self._read())
        self._reads.add(read)
        read.add_done_callback(self._reads.discard)
        await asyncio.wait([read], timeout=STORE_SECONDS)
        self._is_behind = not (read.done() and read.result())
        return not self._is_behind

    async def _read(self) -> bool:
        with suppress(Unavailable):
            await self._state.catch_up_unless_away()
        return not self._state.fault

    # Opening and closing

    async def open(self, source: CalendarClient, collection: str, hides: bool) -> Doubt:
        """Before a create. It `hides` if anyone else would be shown a record that has no owner."""
        collection = farmcalendar.widest_list(collection)
        cleared = frozenset(place.id or "" for place in await self._ownerless(source, collection)) if hides else None
        doubt = Doubt(id=uuid.uuid4().hex, collection=collection, until=time.time() + self._lasts, cleared=cleared)
        return await self._state.change(SYSTEM, lambda draft: draft.put(doubt))

    async def close(self, doubt: Doubt) -> None:
        """Once nothing more can come of it. What it hides then stays hidden, until an admin assigns it."""
        source, places = self._source(), []
        if doubt.cleared is not None:
            if source is None:
                return
            places = await self._ownerless(source, doubt.collection)

        def settle(draft: Draft) -> None:
            if latest := draft.doubts.get(doubt.id):
                draft.delete(latest)
                for place in places:
                    if _may_concern(latest, place) and not _has_owner(draft, place.id):
                        draft.put(draft.ownerships.get(place.id) or _nobodys(place))

        await self._state.change(SYSTEM, settle)

    async def close_overdue(self) -> None:
        """Those of creates whose answer was lost, and of gateways that have died."""
        for doubt in self._view.doubts:
            if not doubt.since and doubt.until < time.time():
                with suppress(BadGateway):
                    await self.close(doubt)

    async def _ownerless(self, source: CalendarClient, collection: str) -> list[Placement]:
        listed = source.placed(collection, self._kind_of(collection))
        return [place async for _, place in listed if not (place.parcel_ids or _has_owner(self._view, place.id))]
