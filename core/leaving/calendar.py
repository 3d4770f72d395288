"""A departing tenant's records in FarmCalendar."""

import re
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

from msgspec import Raw
from msgspec.structs import replace

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.errors import BadGateway
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.catalog import mirror
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import ACTIVITIES, FARMS, PARCELS, Kind, Placement, UnreadableError
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.farms.writes import checks, dependents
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
from gatekeeper.stores.records import Service

_UUID = re.compile(rb"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")

Listed = tuple[Raw, dict[str, Any], Placement | None]  # None: it cannot be placed, and so is nobody's


class CalendarRecords(TenantRecords):
    def __init__(self, gateway: Gateway, service: Service, tenant_id: str, judge: Judge) -> None:
        super().__init__(service, tenant_id)
        self._gateway, self._judge = gateway, judge
        self._places: dict[str, tuple[str, Placement]] = {}  # by id, with the first collection that lists it
        shared = gateway.catalog.settings.shared_collections
        known = [FARMS, PARCELS, *shared, *farmcalendar.ASSET_COLLECTIONS, ACTIVITIES]
        known += sorted(farmcalendar.ACTIVITY_COLLECTIONS)
        # What is named comes before what names it.
        self._collections = list(dict.fromkeys([*known, *sorted(dependents.registered_lists(judge))]))

    @property
    def _source(self) -> CalendarClient:
        """Anew each time, for its token is short-lived."""
        source = self._gateway.catalog.source()
        if source is None:
            raise BadGateway("FarmCalendar has not registered.")
        return source

    async def _listed(self, collection: str, **filters: str) -> AsyncIterator[list[Listed]]:
        kind = self._judge.kind_of(collection)
        listed = await self._source.records(collection, **filters)
        if listed is None and collection in (FARMS, PARCELS, ACTIVITIES):  # which every release of it has
            raise BadGateway(f"It has no list of {collection}.")
        async for raws in in_slices(listed or []):
            some: list[Listed] = []
            for raw in raws:
                record, place = {}, None
                with suppress(UnreadableError):
                    record = envelopes.parse(raw)
                    place = farmcalendar.placement_of(kind, record, collection)
                some.append((raw, record, place))
            await self._judge.settle(place for _, _, place in some if place)
            yield some

    def _is_own(self, place: Placement) -> bool:
        """What all tenants share is its own only if it made it, not by being the default tenant."""
        if place.kind in (Kind.SHARED, Kind.MATERIAL) and not self._gateway.state.view.ownerships.get(place.id):
            return False
        return all(target.owner == self.tenant_id for target in self._judge.targets(place))

    def _named_by(self, collection: str, raw: Raw, record: dict[str, Any], place: Placement | None) -> list[Key]:
        """Those of the tenant's records. Where the fields' meanings are not known, any id counts."""
        if place is None or collection not in farmcalendar.KNOWN_COLLECTIONS:
            ids = {found.decode() for found in _UUID.findall(bytes(raw).lower())}
        else:
            fields = [*checks.references_of(self._judge, collection), *farmcalendar.placing_fields(place.kind)]
            ids = {one for name in fields if name in record for one in farmcalendar.ids_held(record, name)}
        return [(self._places[one][0], one) for one in ids if one in self._places]

    async def find(self) -> None:
        for collection in self._collections:
            placed = [one async for some in self._placed(collection) for one in some]
            async for some in in_slices(placed):  # now that its own ones are all known, for they may name each other
                for raw, place in some:
                    record = envelopes.parse(raw) if place else {}
                    named = self._named_by(collection, raw, record, place)
                    if place and place.id in self._places:
                        self.uses.setdefault((self._places[place.id][0], place.id), []).extend(named)
                    else:
                        self.used_by_others.update(named)
        self.own = dict(reversed(self.own.items()))
        self.keep_what_is_used()

    async def _placed(self, collection: str) -> AsyncIterator[list[tuple[Raw, Placement | None]]]:
        """Notes the tenant's own on the way. An activity is in several lists, and counts in the first."""
        async for some in self._listed(collection):
            for _, _, place in some:
                if place and place.id and place.id not in self._places and self._is_own(place):
                    self._places[place.id] = collection, place
                    self.own.setdefault(collection, {})[place.id] = None
            yield [(raw, place) for raw, _, place in some]

    async def contents(self) -> AsyncIterator[Piece]:
        """Every list, for an activity has all of its fields only in that of its kind."""
        missing = dict(self._places)

        async def records(collection: str) -> AsyncIterator[bytes]:
            async for some in self._listed(collection):
                for raw, record, place in some:
                    if place and place.id in self._places and self._is_own(place):
                        missing.pop(place.id, None)
                        self.note_content((self._places[place.id][0], place.id), _own_fields(collection, record))
                        yield bytes(raw)

        for collection in self._collections if self._places else ():
            async for piece in as_array(f"{collection}.json", records(collection)):
                yield piece
        self.unfetched |= {(collection, one): CHANGED_HANDS for one, (collection, _) in missing.items()}

    async def delete(self, confirm: Callable[[], object]) -> None:
        for key in self.keys():
            if not self.why_it_stays(key):
                if reason := await self._delete(*key, confirm):
                    self.keep(key, reason)
                else:
                    self.deleted[key[0]] += 1

    async def _delete(self, collection: str, record_id: str, confirm: Callable[[], object]) -> str:
        """Why not, or nothing. Time has passed since `find`, so the record and what names it are read again."""
        kind, state = self._judge.kind_of(collection), self._gateway.state
        if stored := await checks.fetch(self._source, kind, collection, record_id):
            await self._judge.settle([stored.place])
            if await self._is_named(collection, record_id):
                return IN_USE
            if not self._is_own(stored.place):
                return CHANGED_HANDS
            confirm()
            status = await self._source.delete(collection, record_id)
            if status >= 300:
                return refusal_in(status, f"DELETE {collection}")
        if kind in mirror.COLLECTION_OF or state.view.ownerships.get(record_id):
            await state.change(SYSTEM, _note_gone, kind, record_id)
        return ""

    async def _is_named(self, collection: str, record_id: str) -> bool:
        """By anything that would go with it, or lose its place. The tenant's own have been deleted by now."""
        for link in farmcalendar.links_to(collection):
            for other in link.collections:
                async for some in self._listed(other, **({link.filter: record_id} if link.filter else {})):
                    fields = farmcalendar.PARCEL_FIELDS if link.field in farmcalendar.PARCEL_FIELDS else [link.field]
                    if any(record_id in farmcalendar.ids_held(one, name) for _, one, _ in some for name in fields):
                        return True
        return False


def _own_fields(collection: str, record: dict[str, Any]) -> bytes:
    """Without its lists of the records that name it, which a deletion that stopped half way has changed."""
    lists = ("hasAgriParcel",) if collection == FARMS else farmcalendar.READ_ONLY_FIELDS.get(collection, ())
    return ascii(sorted((name, value) for name, value in record.items() if name not in lists)).encode()


def _note_gone(draft: Draft, kind: Kind, record_id: str) -> None:
    """Its owner stays, in case a restore of FarmCalendar brings it back. The catalog's copy of it goes."""
    if kind in mirror.COLLECTION_OF:
        mirror.mark_gone(draft, kind, record_id)
        if copy := mirror.known(draft, kind, record_id):
            draft.put(replace(copy, name="", payload="{}"))
    elif ownership := draft.ownerships.get(record_id):
        draft.put(replace(ownership, gone=True))
