"""The catalog, as /api/farmcalendar-catalog/ and the console show it."""

from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import TypeVar

from msgspec import Raw, Struct

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Target, TargetKind, decide
from gatekeeper.core.access.entitlements import farms_in_sight, rights_in
from gatekeeper.core.access.sight import Home
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.farms.catalog import Catalog, mirror
from gatekeeper.core.farms.catalog.sync import status_of
from gatekeeper.core.farms.farmcalendar import Kind
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.memory.view import View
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
    is_hidden: bool = False  # from all but platform admins


async def catalog_for(view: View, caller: Caller, shown: set[Home] | None = None) -> CatalogListing:
    """`shown` gets the home of each record that is given whole."""
    service, last_sync = view.services[FARM_CALENDAR], status_of(view).succeeded_at

    def details(record: Mirrored, kind: TargetKind, farm_id: str | None) -> tuple[str, str, Raw, str]:
        farm = view.farms.get(farm_id)
        target = Target(
            service, kind, farm.tenant_id if farm else None, farm_id, record.id if kind == "parcel" else None
        )
        is_whole = decide(caller, "view", target).allowed
        if is_whole and shown is not None:
            shown.add(Home(target.tenant_id, farm_id, target.parcel_id))
        payload = record.payload if is_whole else "{}"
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
    return await _unplaced(catalog, actor, catalog.settings.shared_collections)


async def hidden_records(catalog: Catalog, actor: Actor) -> list[SharedRecord]:
    """The materials and the records with no parcel that no tenant sees."""
    collections = (*farmcalendar.MATERIAL_COLLECTIONS, *farmcalendar.ASSET_COLLECTIONS, farmcalendar.ACTIVITIES)
    return [record for record in await _unplaced(catalog, actor, collections) if record.is_hidden]


async def _unplaced(catalog: Catalog, actor: Actor, collections: Iterable[str]) -> list[SharedRecord]:
    view = catalog.state.view
    Authority(view, actor).require_platform("list the owners of records")
    source, found = catalog.source(), []
    if source is None:
        return []
    is_private = view.services[FARM_CALENDAR].private_materials
    default = view.tenants.get(mirror.default_tenant_id(view, catalog.settings.default_tenant))
    for collection in collections:
        kind = farmcalendar.kind_of(collection, catalog.settings.shared_collections, is_private)
        async for record, place in source.placed(collection, kind):
            if place.parcel_ids:
                continue
            if ownership := catalog.doubts.ownership_of(place):
                tenant = view.tenants.get((view.farms.get(ownership.farm_id) or ownership).tenant_id)
                is_hidden = kind is not Kind.SHARED and not (tenant or view.users.get(ownership.user_id))
            else:
                tenant, is_hidden = None, kind is Kind.LINKED and default is None
            name = farmcalendar.name_of(record)
            found.append(SharedRecord(place.id or "", name, collection, tenant.id if tenant else None, is_hidden))
    return found
