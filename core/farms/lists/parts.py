"""Where FarmCalendar keeps all that one caller could be shown of a list. It may be more, and is never less."""

from operator import attrgetter

from msgspec import Struct

from gatekeeper.core.access.viewing import sight_of
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.farms.catalog import mirror
from gatekeeper.core.farms.farmcalendar import Kind, Placement
from gatekeeper.core.farms.judge import Judge, farm_place, parcel_place
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Ownership

_likeness = attrgetter("tenant_id", "farm_id", "user_id", "maker_id", "place")  # all that a verdict rests on


class Parts(Struct):
    farms: set[str]  # with all of their parcels, also those that the mirror has yet to see
    parcels: set[str]  # on other farms
    loose: list[Ownership]  # records that the caller may view if they are on no parcel, where no filter finds them

    def parcels_in(self, view: View) -> set[str]:
        """All of them, as far as the mirror knows."""
        return self.parcels | {parcel.id for farm_id in self.farms for parcel in view.parcels_on(farm_id)}


def parts_of(judge: Judge, kind: Kind, collection: str) -> Parts | None:
    """None if the caller may view records that only the whole list can bring to light."""
    catalog, view, caller = judge.catalog, judge.catalog.state.view, judge.caller()
    sight = sight_of(view, caller, judge.service)
    # A farm, or a record with no parcel, that nobody has claimed is the default tenant's.
    if sight.everything or mirror.default_tenant_id(view, catalog.settings.default_tenant) in sight.tenants:
        return None
    if kind is Kind.LINKED and _may_view_loose(judge, None):
        return None

    # A scope that the mirror lacks, or holds to be gone, comes into sight as soon as a list names it.
    farms = sight.farms | {farm.id for tenant_id in sight.tenants for farm in view.farms.where(tenant_id=tenant_id)}
    parcels = set(sight.parcels)
    rights = caller.rights_on(judge.service.id).all
    for right in rights:
        if right.live or "view" not in right.actions:
            continue
        if right.scope_type == "farm":
            if not catalog.is_settled(farm_place(right.scope_id)):
                farms.add(right.scope_id)
        elif kind is Kind.PARCEL or not catalog.is_settled(parcel_place(right.scope_id)):
            parcels.add(right.scope_id)  # in a list of parcels its own word counts, and it may have moved back

    if kind is Kind.FARM:
        return Parts(farms | sight.outlines, set(), [])
    if kind is Kind.PARCEL:
        return Parts(farms, parcels, [])
    tenant_ids = {right.tenant_id for right in rights if right.tenant_id}
    return Parts(farms, parcels, _loose(judge, collection, tenant_ids, farms | sight.outlines))


def may_have_grown(judge: Judge, kind: Kind) -> bool:
    """Whether the caller can make what only the store would tell of: a farm, or a record with no parcel."""
    rights = judge.caller().rights_on(judge.service.id).all
    return any("add" in one.actions and (kind is Kind.LINKED or one.scope_type == "tenant") for one in rights)


def _loose(judge: Judge, collection: str, tenant_ids: set[str], farm_ids: set[str]) -> list[Ownership]:
    ownerships = judge.catalog.state.view.ownerships
    candidates = {one.id: one for tenant_id in tenant_ids for one in ownerships.where(tenant_id=tenant_id)}
    candidates |= {one.id: one for farm_id in farm_ids for one in ownerships.where(farm_id=farm_id)}
    candidates |= {one.id: one for one in ownerships.where(user_id=judge.caller().user.id)}
    listed = {name: farmcalendar.may_list(collection, name) for name in {one.collection for one in candidates.values()}}
    fitting = [one for one in candidates.values() if listed[one.collection]]
    samples = {_likeness(one): one.id for one in fitting}
    allowed = {owner for owner, record_id in samples.items() if _may_view_loose(judge, record_id)}
    return [one for one in fitting if _likeness(one) in allowed]


def _may_view_loose(judge: Judge, record_id: str | None) -> bool:
    return judge.verdict_now("view", Placement(Kind.LINKED, record_id)).allowed
