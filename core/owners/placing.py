"""Whose a new record is, and where: by the request's header, by the parcel that it names, or by its maker's grants."""

from collections.abc import Iterable, Sequence

from gatekeeper.core.directory import scopes
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Forbidden, Hidden, Invalid
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import ledger, targets
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.policies import ids
from gatekeeper.core.policies.rules import Collection
from gatekeeper.stores.records import Farm, Owner, Parcel

HEADER = "X-Gatekeeper-Place"


def across_tenants() -> Forbidden:
    return Forbidden("One write cannot join the records or parcels of two tenants.", code="across_tenants")


async def new_owner(guard: Guard, made: list[Collection], asked: str) -> Owner:
    """For all that one request makes, once what it names has been checked. The id is still empty."""
    caller = guard.judge.caller()
    user, named = caller.user, guard.tenants_named()
    at_home = ledger.own(user)
    if not (caller.apart or user.platform_admin):
        return at_home
    places: Sequence[Farm | Parcel]
    if not all(collection.kind for collection in made):
        owner = at_home
    elif places := [await _asked_for(guard, asked)] if asked else guard.parcels_named():
        owner = _on(guard, places, at_home)
    elif guard.names_the_callers_own() and not named:
        owner = Owner(id="", user_id=user.id)
    else:
        owner = _by_grants(guard, named, at_home)
    if not user.platform_admin and not named <= {owner.tenant_id}:
        raise across_tenants()
    guard.require_new(made, owner)
    return owner


async def _asked_for(guard: Guard, asked: str) -> Farm | Parcel:
    kind, _, given = asked.strip().lower().partition(":")
    if kind not in ("farm", "parcel") or (place_id := ids.spelled("uuid", given)) is None:
        raise Invalid(f"{HEADER} must be farm:UUID or parcel:UUID.", code="invalid_place")
    if scopes.place_at(guard.state.view, f"{kind}:{place_id}") is None:
        await guard.state.catch_up_unless_away()
    if kind == "parcel":
        await guard.judge.catalog.settle_parcel(place_id, ledger.party_of(guard.user))
    if (place := scopes.place_at(guard.state.view, f"{kind}:{place_id}")) is None:
        raise Hidden
    return place


def _on(guard: Guard, places: Sequence[Farm | Parcel], at_home: Owner) -> Owner:
    view = guard.state.view
    tenants = {targets.tenant_of(view, place) for place in places}
    if len(tenants) > 1:
        raise across_tenants()
    tenant = view.tenants.get(tenants.pop())
    if tenant and not tenant.farms_apart:
        if tenant.id in guard.judge.caller().hosts:
            raise Forbidden("That tenant's services take no records from guests.", code="across_tenants")
        if tenant.id == guard.user.tenant_id or guard.user.platform_admin:
            return Owner(id="", tenant_id=tenant.id)
    for place in places:
        guard.require_place(place)
    return _in(view, tenant.id, guard.user.id, map(scopes.scope_of, places)) if tenant else at_home


def _by_grants(guard: Guard, named: set[str], at_home: Owner) -> Owner:
    """`named` are the tenants whose records the request refers to."""
    view, caller, service = guard.state.view, guard.judge.caller(), guard.service
    user, places = caller.user, dict[str, list[str]]()
    for right in () if user.read_only else caller.rights_on(FARM_CALENDAR).all:
        tenant_id = right.tenant_id or ""
        takes_records = tenant_id in (user.tenant_id, *caller.apart) and is_offered(service, tenant_id)
        if right.live and "add" in right.actions and takes_records and named <= {tenant_id}:
            farms = view.farms.where(tenant_id=tenant_id) if right.scope_type == "tenant" else ()
            places.setdefault(tenant_id, []).extend(scopes.scope_of(farm) for farm in farms if not farm.gone)
            places[tenant_id] += [f"{right.scope_type}:{right.scope_id}"] if right.scope_id else []
    if len(places) > 1 or (guard.action == "view" and not places and not is_offered(service, user.tenant_id)):
        return Owner(id="", user_id=user.id)
    tenant_id = next(iter(places), user.tenant_id or "")
    return _in(view, tenant_id, user.id, places.get(tenant_id, ())) if tenant_id in caller.apart else at_home


def _in(view: View, tenant_id: str, maker_id: str, possible: Iterable[str]) -> Owner:
    """With a place, if just one is possible. A parcel of a farm that is possible too is no second one."""
    places = {scope: scopes.place_at(view, scope) for scope in possible}
    outer = [scope for scope, place in places.items() if f"farm:{getattr(place, 'farm_id', '')}" not in places]
    return Owner(id="", tenant_id=tenant_id, maker_id=maker_id, place=outer[0] if len(outer) == 1 else "")
