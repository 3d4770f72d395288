"""Who can do what on one farm or parcel, and through what. Every action listed is one that `decide` allows."""

from msgspec import Struct

from gatekeeper.core import ends
from gatekeeper.core.access.callers import Caller, Right, Rights, caller_for
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.access.places import IN_ORDER
from gatekeeper.core.directory import scopes
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.pacing import in_slices
from gatekeeper.stores.records import ACTIONS, Action, Farm, Grant, Parcel, User
from gatekeeper.stores.search import plain


class Way(Struct, frozen=True):
    """One right that reaches the place, with the actions that it really gives."""

    right: Right
    actions: list[Action]
    grant: Grant | None
    until: float | None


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


async def audience_of(authority: Authority, place: Farm | Parcel) -> list[Holder]:
    """By username. Only those whom this admin may know of."""
    view, found = authority.view, []
    async for some in in_slices(_candidates(view, place)):
        target = target_of(view, place)
        users = (user for user in map(view.users.get, some) if user and authority.knows(user))
        found += [_holder(authority, user, place, target) for user in users if can_sign_in(view, user)]
    return sorted((holder for holder in found if holder.ways), key=lambda holder: plain(holder.user.username))


def _candidates(view: View, place: Farm | Parcel) -> list[str]:
    """Everyone who might have a right there. To work out the rights of all users would take long."""
    target = target_of(view, place)
    if target.kind == "service":
        return [user.id for user in view.users]
    ids = {
        user.id
        for user in view.users
        if user.platform_admin or (user.tenant_id == target.tenant_id and (user.tenant_admin or user.read_only))
    }
    for grant in view.grants.where(tenant_id=target.tenant_id or ""):
        if grant.scope_id in ("", target.farm_id, place.id):
            members = view.users.where(group_ids=grant.group_id) if grant.group_id else ()
            ids.update([grant.user_id] if grant.user_id else (member.id for member in members))
    return list(ids)


def _holder(authority: Authority, user: User, place: Farm | Parcel, target: Target) -> Holder:
    view = authority.view
    farm = scopes.farm_of(view, place)
    guest = guest_in(view, farm.tenant_id if farm else None, user.id)
    caller = caller_for(view, user, within=authority.tenant_id)
    # When a guest's account ends is for their own tenant to know.
    end = ends.earliest(user.expires_at if authority.covers(user) else None, guest.expires_at if guest else None)
    if actions := _allowed(caller, None, target):
        right = Right("admin", ACTIONS, "superuser") if user.platform_admin else Right("member", ACTIONS, "service")
        return Holder(user, guest is not None, [Way(right, actions, None, end)])
    ways = []
    for right in caller.rights_on(FARM_CALENDAR).all:
        if actions := _allowed(caller, right, target):
            grant = view.grants.get(right.grant_id)
            ways.append(Way(right, actions, grant, ends.earliest(end, grant.expires_at if grant else None)))
    return Holder(user, guest is not None, ways)


def _allowed(caller: Caller, right: Right | None, target: Target) -> list[Action]:
    """What the caller could do with this one right, or with none."""
    rights = Rights()
    if right is not None:
        rights.add(right)
    reduced = Caller(caller.user, caller.tenant, None, {FARM_CALENDAR: rights}, hosts=caller.hosts, apart=caller.apart)
    return [action for action in IN_ORDER if decide(reduced, action, target).allowed]
