"""Whose a new record is, and where: by the request's header, by the parcel that it names, or by its maker's grants."""

from collections.abc import Callable, Iterable, Sequence

from gatekeeper.core.access.decision import Sort
from gatekeeper.core.directory import scopes
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Forbidden, Hidden, Invalid
from gatekeeper.core.memory.view import View
from gatekeeper.core.policies import ids
from gatekeeper.core.wall.judge import Judge
from gatekeeper.stores.records import Farm, Owner, Ownership, Parcel

HEADER = "X-Gatekeeper-Place"
NOBODY = "-"  # for a maker, where only a right on the whole tenant counts


def across_tenants() -> Forbidden:
    return Forbidden("One write cannot join the records or parcels of two tenants.", code="across_tenants")


def tenant_of(view: View, place: Farm | Parcel) -> str | None:
    farm = scopes.farm_of(view, place)
    return None if farm is None or farm.gone or place.gone else farm.tenant_id


def place_in(view: View, tenant_id: str, scope: str) -> Farm | Parcel | None:
    """A deleted parcel's records are its farm's. They do not follow a farm that is sold or deleted."""
    place = scopes.place_at(view, scope)
    place = scopes.farm_of(view, place) if place and place.gone else place
    return place if place is not None and tenant_of(view, place) == tenant_id else None


def maker_of(owner: Owner | Ownership, sort: Sort) -> str | None:
    """For `decide`. A farm's record that has had a place never returns to its maker, whose right there may be gone."""
    return NOBODY if owner.place and (sort == "farm" or not owner.maker_id) else owner.maker_id


async def asked_for(judge: Judge, asked: str) -> Farm | Parcel:
    """The place in the header."""
    state, user = judge.catalog.state, judge.caller().user
    kind, _, given = asked.strip().lower().partition(":")
    if kind not in ("farm", "parcel") or (place_id := ids.spelled("uuid", given)) is None:
        raise Invalid(f"{HEADER} must be farm:UUID or parcel:UUID.", code="invalid_place")
    if scopes.place_at(state.view, f"{kind}:{place_id}") is None:
        await state.catch_up_unless_away()
    if kind == "parcel":
        await judge.catalog.settle_parcel(place_id, user.tenant_id or user.id)
    if (place := scopes.place_at(state.view, f"{kind}:{place_id}")) is None:
        raise Hidden
    return place


def on(judge: Judge, places: Sequence[Farm | Parcel], require: Callable[[Farm | Parcel], None]) -> Owner | None:
    """`require` refuses a place where the caller may not add. None if it is no tenant's."""
    view, caller = judge.catalog.state.view, judge.caller()
    tenants = {tenant_of(view, place) for place in places}
    if len(tenants) > 1:
        raise across_tenants()
    tenant = view.tenants.get(tenants.pop())
    if tenant and not tenant.farms_apart:
        if tenant.id in caller.hosts:
            raise Forbidden("That tenant's services take no records from guests.", code="across_tenants")
        if tenant.id == caller.user.tenant_id or caller.user.platform_admin:
            return Owner(id="", tenant_id=tenant.id)
    for place in places:
        require(place)
    return _in(view, tenant.id, caller.user.id, map(scopes.scope_of, places)) if tenant else None


def by_grants(judge: Judge, named: set[str], only_views: bool = False) -> Owner | None:
    """`named` are the tenants whose records the request refers to. None where farms are not kept apart.

    A share has no say. Any farmer can give one unasked, and would then get its holder's new records.
    """
    view, caller, service = judge.catalog.state.view, judge.caller(), judge.service
    user, places = caller.user, dict[str, list[str]]()
    for right in () if user.read_only else caller.rights_on(FARM_CALENDAR).all:
        tenant_id = right.tenant_id or ""
        takes_records = tenant_id in (user.tenant_id, *caller.apart) and is_offered(service, tenant_id)
        if right.live and not right.share_id and "add" in right.actions and takes_records and named <= {tenant_id}:
            farms = view.farms.where(tenant_id=tenant_id) if right.scope_type == "tenant" else ()
            places.setdefault(tenant_id, []).extend(scopes.scope_of(farm) for farm in farms if not farm.gone)
            places[tenant_id] += [f"{right.scope_type}:{right.scope_id}"] if right.scope_id else []
    if len(places) > 1 or (only_views and not places and not is_offered(service, user.tenant_id)):
        return Owner(id="", user_id=user.id)
    tenant_id = next(iter(places), user.tenant_id or "")
    return _in(view, tenant_id, user.id, places.get(tenant_id, ())) if tenant_id in caller.apart else None


def _in(view: View, tenant_id: str, maker_id: str, possible: Iterable[str]) -> Owner:
    """With a place, if just one is possible. A parcel of a farm that is possible too is no second one."""
    places = {scope: scopes.place_at(view, scope) for scope in possible}
    outer = [scope for scope, place in places.items() if f"farm:{getattr(place, 'farm_id', '')}" not in places]
    return Owner(id="", tenant_id=tenant_id, maker_id=maker_id, place=outer[0] if len(outer) == 1 else "")
