"""The farms and parcels that a caller may share, who can see each, and the shares that the caller has made."""

from msgspec import Struct

from gatekeeper.core.access.audience import candidates, target_of
from gatekeeper.core.access.callers import Caller, Right, caller_for
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.access.places import by_name, powers_on
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory import scopes, shares
from gatekeeper.core.directory.authority import can_sign_in
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory.tenancy import guest_in, known_user
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Action, Farm, Parcel, Share, User
from gatekeeper.stores.search import plain


class Own(Struct, frozen=True):
    """A place that the caller may share."""

    place: Farm | Parcel
    farm: Farm
    tenant_id: str


class Viewer(Struct, frozen=True):
    user: User
    is_guest: bool
    actions: list[Action]
    parcel: Parcel | None  # if it is on this parcel of the farm alone that they have them
    shared_by: list[User]


def name_of(user: User) -> str:
    return user.full_name or user.username


def _tenants_of(view: View, caller: Caller) -> tuple[str | None, ...]:
    """Those whose farms the caller may view at all. An API key may lack the action, or a guest's rights."""
    calendar, tenant_ids = view.services[FARM_CALENDAR], (caller.user.tenant_id, *caller.hosts)
    if caller.key is None:
        return tenant_ids
    return tuple(one for one in tenant_ids if decide(caller, "view", Target(calendar, tenant_id=one)).allowed)


def find(view: View, caller: Caller, scope: str) -> Own:
    place, [grant, *_] = shares.own_place(view, caller.user, scope)
    farm = scopes.farm_of(view, place)
    if farm is None or grant.tenant_id not in _tenants_of(view, caller):
        raise shares.not_ones_own(is_known=grant.tenant_id == caller.user.tenant_id)
    return Own(place, farm, grant.tenant_id)


def places_of(view: View, caller: Caller) -> list[Farm | Parcel]:
    """By name. A farm stands for its parcels."""
    found: dict[str, Farm | Parcel] = {}
    for grant in (one for one in view.grants_of(caller.user) if one.may_share):
        named = scopes.place_at(view, f"{grant.scope_type}:{grant.scope_id}")
        places = view.farms.where(tenant_id=grant.tenant_id) if grant.scope_type == "tenant" else [named]
        found |= {one.id: one for one in places if one and shares.shareable(view, caller.user, grant, one)}
    return sorted((one for one in found.values() if getattr(one, "farm_id", None) not in found), key=by_name)


def shares_by(view: View, caller: Caller) -> list[Share]:
    """The first to end comes first."""
    tenant_ids = _tenants_of(view, caller)
    made = (share for share in view.shares.where(sharer_id=caller.user.id) if share.tenant_id in tenant_ids)
    return sorted(made, key=lambda share: (share.expires_at, share.id))


def actions_given(view: View, share: Share) -> tuple[Action, ...]:
    """What its holder can really do by it."""
    holder = view.users.get(share.user_id)
    if holder is None or not can_sign_in(view, holder):
        return ()
    rights = caller_for(view, holder, within=share.tenant_id).rights_on(FARM_CALENDAR).all
    actions = next((right.actions for right in rights if right.share_id == share.id), ())
    return tuple(action for action in actions if action == "view" or not holder.read_only)


async def viewers_of(view: View, own: Own) -> list[Viewer]:
    """The tenant's people and guests who have any action there, by name. For a farm, on any parcel of it too."""
    parcels = {parcel.id: parcel for parcel in view.parcels_on(own.place.id)}
    found: list[Viewer] = []
    async for some in in_slices(candidates(view, target_of(view, own.place), parcels)):
        users = (known_user(view, own.tenant_id, user_id) for user_id in some)
        for user in (user for user in users if user and can_sign_in(view, user)):
            found += _as_viewer(view, own, parcels, caller_for(view, user, within=own.tenant_id))
    return sorted(
        found, key=lambda one: (plain(name_of(one.user)), one.user.id, by_name(one.parcel) if one.parcel else "")
    )


def _as_viewer(view: View, own: Own, parcels: dict[str, Parcel], caller: Caller) -> list[Viewer]:
    calendar, is_guest = view.services[FARM_CALENDAR], guest_in(view, own.tenant_id, caller.user.id) is not None
    whole = powers_on(caller, calendar, (own.farm, own.place if isinstance(own.place, Parcel) else None))
    found = [Viewer(caller.user, is_guest, whole.actions, None, _sharers(view, own, whole.rights))]
    for parcel in filter(None, map(parcels.get, {right.scope_id for right in caller.rights_on(FARM_CALENDAR).all})):
        if (powers := powers_on(caller, calendar, (own.farm, parcel))).actions != whole.actions:
            found.append(Viewer(caller.user, is_guest, powers.actions, parcel, _sharers(view, own, powers.rights)))
    return [one for one in found if one.actions]


def _sharers(view: View, own: Own, rights: list[Right]) -> list[User]:
    sharer_ids = dict.fromkeys(view.shares[right.share_id].sharer_id for right in rights if right.share_id)
    return list(filter(None, (known_user(view, own.tenant_id, one) for one in sharer_ids)))
