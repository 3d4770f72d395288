"""The catalog, as /api/farmcalendar-catalog/ and the console show it."""

from datetime import UTC, datetime
from functools import lru_cache
from typing import TypeVar

from msgspec import Raw, Struct

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Target, TargetKind, decide
from gatekeeper.core.access.entitlements import farms_in_sight, rights_in
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.catalog import Catalog
from gatekeeper.core.farms.farmcalendar import UnreadableError
from gatekeeper.core.farms.sync import status_of
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.memory.view import View
from gatekeeper.core.pacing import in_slices
from gatekeeper.core.wall.sending import refusal_for
from gatekeeper.stores.records import Mirrored

M = TypeVar("M", bound=Mirrored)


class FarmEntry(Struct, gc=False):
    id: str
    name: str
    payload: Raw
    synced_at: str


class ParcelEntry(FarmEntry):
    farm_id: str | None


class Summary(Struct):
    farm_count: int
    parcel_count: int


class CatalogListing(Struct):
    summary: Summary
    farms: list[FarmEntry]
    parcels: list[ParcelEntry]


class SharedRecord(Struct):
    id: str
    name: str
    collection: str
    tenant_id: str | None


async def catalog_for(view: View, caller: Caller) -> CatalogListing:
    service, last_sync = view.services[FARM_CALENDAR], status_of(view).succeeded_at

    def details(record: Mirrored, kind: TargetKind, farm_id: str | None) -> tuple[str, str, Raw, str]:
        farm = view.farms.get(farm_id)
        target = Target(
            service, kind, farm.tenant_id if farm else None, farm_id, record.id if kind == "parcel" else None
        )
        payload = record.payload if decide(caller, "view", target).allowed else "{}"
        # A sync rewrites only what changed, but has confirmed the rest too.
        return record.id, record.name, Raw(payload), _iso(int(max(record.synced_at or 0, last_sync)))

    if decide(caller, "view", Target(service)).code == "key_limit":
        return CatalogListing(Summary(0, 0), [], [])
    farms = farms_in_sight(view, caller)
    everything = caller.user.platform_admin
    parcels = list(view.parcels) if everything else [p for farm in farms for p in view.parcels.where(farm_id=farm.id)]
    for host in caller.hosts:  # whose other parcels a guest does not even know by name
        granted = {right.scope_id or host for right in rights_in(view, caller, host)}
        farm_ids = {farm.id for farm in farms if farm.tenant_id == host and granted.isdisjoint((host, farm.id))}
        parcels = [parcel for parcel in parcels if parcel.farm_id not in farm_ids or parcel.id in granted]
    farm_entries = [FarmEntry(*details(farm, "farm", farm.id)) for farm in _present(farms)]
    parcel_entries = [
        ParcelEntry(*details(parcel, "parcel", parcel.farm_id), parcel.farm_id)
        async for some in in_slices(_present(parcels))
        for parcel in some
    ]
    return CatalogListing(Summary(len(farm_entries), len(parcel_entries)), farm_entries, parcel_entries)


def _present(records: list[M]) -> list[M]:
    return sorted((record for record in records if record.is_present), key=lambda record: (record.name, record.id))


@lru_cache(256)
def _iso(moment: int) -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat()


async def shared_records(catalog: Catalog, actor: Actor) -> list[SharedRecord]:
    """Read from FarmCalendar now: the catalog mirrors only their owners."""
    view = catalog.state.view
    Authority(view, actor).require_platform("list the owners of shared records")
    source, found = catalog.source(), []
    for collection in catalog.settings.shared_collections:
        for raw in (await source.records(collection) if source else None) or []:
            try:
                record = envelopes.parse(raw)
                record_id = farmcalendar.id_in(record)
            except UnreadableError as error:
                raise refusal_for(error) from error
            owner = view.ownerships.get(record_id)
            found.append(
                SharedRecord(record_id, farmcalendar.name_of(record), collection, owner.tenant_id if owner else None)
            )
    return found
