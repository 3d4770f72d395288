"""Who can do what on a farm, a parcel or a record, and through what. `decide` allows each action that is listed."""

from collections.abc import Callable, Iterable

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access.callers import Caller, Right, Rights, caller_for
from gatekeeper.core.access.decision import Target, Verdict, decide
from gatekeeper.core.access.places import IN_ORDER
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory import scopes, shares
from gatekeeper.core.directory.authority import Authority, can_sign_in, is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.policies import reading
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import ACTIONS, Action, Farm, Grant, Parcel, Service, Share, User
from gatekeeper.stores.search import plain

MAKER = "maker"  # in place of a role


class Way(Struct, frozen=True):
    """One right that reaches the place, with the actions that it really gives."""

    right: Right
    actions: list[Action]
    grant: Grant | None
    until: float | None
    share: Share | None = None


class Holder(Struct, frozen=True):
    user: User
    is_guest: bool
    ways: list[Way]  # all of them, since revoking one leaves the others

    @property
    def actions(self) -> list[Action]:
        return [action for action in IN_ORDER if any(action in way.actions for way in self.ways)]

    @property
    def until(self) -> float | None:
        """When the last way ends."""
        moments = [way.until for way in self.ways if way.until is not None]
        return max(moments) if len(moments) == len(self.ways) else None


def target_of(view: View, place: Farm | Parcel) -> Target:
    """As the proxy would ask about a record there. Unless FarmCalendar is scoped, it asks about no record."""
    service, farm = view.services[FARM_CALENDAR], scopes.farm_of(view, place)
    if service.access != "scoped":
        return Target(service)
    if farm is None or farm.gone or place.gone:
        return Target(service, "farm")
    if isinstance(place, Farm):
        return Target(service, "farm", farm.tenant_id, farm.id)
    return Target(service, "parcel", farm.tenant_id, farm.id, place.id)


def services_by_place(view: View, tenant_id: str | None) -> list[Service]:
    """Those in which the tenant's records can have a place, besides FarmCalendar."""
    offered = (one for one in view.services if one.active and one.policy and is_offered(one, tenant_id))
    found = (one for one in offered if any(c.kind == "farm" for c in reading.read(one.policy).collections.values()))
    return sorted(found, key=lambda service: service.name)


async def audience_of(authority: Authority, place: Farm | Parcel) -> list[Holder]:
    """By username. Only those whom this admin may know of."""
    view = authority.view
    farm = scopes.farm_of(view, place)
    return await _audience(authority, lambda: target_of(view, place), farm.tenant_id if farm else None)


async def audience_for(authority: Authority, target: Target) -> list[Holder]:
    """The same for one record."""
    return await _audience(authority, lambda: target, target.tenant_id)


async def _audience(authority: Authority, target_now: Callable[[], Target], tenant_id: str | None) -> list[Holder]:
    view, found = authority.view, []
    async for some in in_slices(candidates(view, target_now())):
        target = target_now()
        users = (user for user in map(view.users.get, some) if user and authority.knows(user))
        found += [_holder(authority, user, tenant_id, target) for user in users if can_sign_in(view, user)]
    return sorted((holder for holder in found if holder.ways), key=lambda holder: plain(holder.user.username))


def candidates(view: View, target: Target, parcel_ids: Iterable[str] = ()) -> list[str]:
    """Everyone who might have a right there, or on those parcels. To work out all users' rights would take long."""
    if target.kind in ("service", "common", "shared"):
        return [user.id for user in view.users]
    is_for_members = target.kind in ("owned", "tenant") and target.farm_id is None
    ids = {
        user.id
        for user in view.users
        if user.platform_admin
        or (user.tenant_id == target.tenant_id and (is_for_members or user.tenant_admin or user.read_only))
    }
    if is_for_members:
        guests = view.guests.where(tenant_id=target.tenant_id or "")
        return list(ids.union(filter(None, [target.user_id]), (guest.user_id for guest in guests)))
    scope_ids = {"", target.farm_id, target.parcel_id, *parcel_ids}
    ids.update(one.user_id for one in view.shares.where(tenant_id=target.tenant_id or "") if one.scope_id in scope_ids)
    for grant in view.grants.where(tenant_id=target.tenant_id or ""):
        if grant.scope_id in scope_ids:
            members = view.users.where(group_ids=grant.group_id) if grant.group_id else ()
            ids.update([grant.user_id] if grant.user_id else (member.id for member in members))
    return list(ids)


def _holder(authority: Authority, user: User, tenant_id: str | None, target: Target) -> Holder:
    view = authority.view
    guest = guest_in(view, tenant_id, user.id)
    caller = caller_for(view, user, within=authority.tenant_id)
    # When a guest's account ends is for their own tenant to know.
    end = expiry.earliest(user.expires_at if authority.covers(user) else None, guest.expires_at if guest else None)
    anyway = _allowed(caller, None, target)
    ways = [Way(_with_no_grant(user, target), list(anyway), None, end)] if anyway else []
    for right in caller.rights_on(FARM_CALENDAR).all:
        verdicts = _allowed(caller, right, target)
        if actions := [action for action, one in verdicts.items() if action not in anyway or one.right is right]:
            grant, share = view.grants.get(right.grant_id), view.shares.get(right.share_id)
            own_end = shares.end_of(view, share) if share else grant.expires_at if grant else None
            ways.append(Way(right, actions, grant, expiry.earliest(end, own_end), share))
    return Holder(user, guest is not None, ways)


def _with_no_grant(user: User, target: Target) -> Right:
    if user.platform_admin:
        return Right("admin", ACTIONS, "superuser")
    return Right(MAKER if user.id in (target.maker_id, target.user_id) else "member", ACTIONS, "service")


def _allowed(caller: Caller, right: Right | None, target: Target) -> dict[Action, Verdict]:
    """What the caller could do with this one right on FarmCalendar, or with none."""
    rights = Rights()
    if right is not None:
        rights.add(right)
    reduced = replace(caller, rights=caller.rights | {FARM_CALENDAR: rights})
    return {action: verdict for action in IN_ORDER if (verdict := decide(reduced, action, target)).allowed}
