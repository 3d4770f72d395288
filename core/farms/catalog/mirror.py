"""How FarmCalendar's farms and parcels become the catalog's records."""

import time

from msgspec import Raw
from msgspec.structs import replace

from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.farmcalendar import Kind
from gatekeeper.core.farms.writes import doubts
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Farm, Parcel

Copy = Farm | Parcel

COLLECTION_OF = {Kind.FARM: farmcalendar.FARMS, Kind.PARCEL: farmcalendar.PARCELS}
# One outsized record must not stop every sync: MongoDB holds none over 16 MB. Its place is kept all the same.
MAX_PAYLOAD_BYTES = 1024 * 1024
MAX_NAME_LENGTH = 500


def copy_of(kind: Kind, raw: Raw) -> Copy:
    """Raises UnreadableError for anything but a farm or a parcel."""
    record = envelopes.parse(raw)
    place = farmcalendar.placement_of(kind, record)
    name, now = farmcalendar.name_of(record)[:MAX_NAME_LENGTH], time.time()
    payload = bytes(envelopes.legible(raw)).decode() if len(raw) <= MAX_PAYLOAD_BYTES else "{}"
    if kind is Kind.FARM:
        return Farm(id=place.id or "", name=name, payload=payload, synced_at=now)
    return Parcel(id=place.id or "", farm_id=place.farm_id, name=name, payload=payload, synced_at=now)


def known(view: View, kind: Kind, record_id: str | None) -> Copy | None:
    return view.farms.get(record_id) if kind is Kind.FARM else view.parcels.get(record_id)


def was_written(before: Copy | None, now: Copy | None) -> bool:
    """Whether the mirror has heard from FarmCalendar in between. That may be newer than what was read meanwhile."""
    return (before and before.synced_at) != (now and now.synced_at)


def default_tenant_id(view: View, code: str) -> str | None:
    tenant = view.tenants.named(code) if code else None
    return tenant.id if tenant else None


def store(draft: Draft, copy: Copy, default_tenant: str) -> None:
    """A farm keeps its owner. One without gets the default tenant, if that is set and the farm is nobody else's."""
    if isinstance(copy, Farm) and copy.tenant_id is None:
        before = draft.farms.get(copy.id)
        owner = before.tenant_id if before else None
        copy = replace(copy, tenant_id=owner or _adopter(draft, copy, default_tenant))
    draft.put(copy)


def _adopter(draft: Draft, farm: Farm, default_tenant: str) -> str | None:
    tenant_id = default_tenant_id(draft, default_tenant)
    if tenant_id is None or draft.ownerships.get(farm.id):
        return None
    place = farmcalendar.placement_of(Kind.FARM, envelopes.parse(farm.payload.encode()) | {"@id": farm.id})
    return None if doubts.is_in_doubt(draft, place) else tenant_id


def mark_gone(draft: Draft, kind: Kind, record_id: str) -> None:
    """Its owner and grants stay, in case it returns."""
    record = known(draft, kind, record_id) or (Farm if kind is Kind.FARM else Parcel)(id=record_id)
    parcels = draft.parcels.where(farm_id=record_id) if kind is Kind.FARM else []
    for doomed in (record, *parcels):
        if not doomed.gone:
            draft.put(replace(doomed, gone=True, synced_at=time.time()))
