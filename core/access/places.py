"""What a user can do on each farm and parcel, and by which right: for their page, and for their admin's."""

import re

from msgspec import Struct

from gatekeeper.core.access.callers import Caller, Right
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.access.entitlements import farms_in_sight
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.stores.records import Action, Farm, Mirrored, Parcel, Service, User
from gatekeeper.stores.search import plain

IN_ORDER: tuple[Action, ...] = ("view", "add", "edit", "delete")

Place = tuple[Farm, Parcel | None]

_NUMBER = re.compile(r"[0-9]+")


class Powers(Struct):
    actions: list[Action]
    rights: list[Right]


def by_name(record: Mirrored) -> str:
    """A sort key that puts plot-2 before plot-10."""
    return _NUMBER.sub(lambda number: number[0].zfill(9), plain(record.name)) + "\0" + record.id


def places_of(view: View, caller: Caller, service: Service) -> list[Place]:
    """Each farm, followed by its parcels, on which the caller holds any right. By name."""
    rights = [right for right in caller.rights_on(service.id).all if right.live]
    tenant_ids = {right.tenant_id for right in rights if right.scope_type == "tenant"}
    scopes, touched = {right.scope_id for right in rights}, {right.farm_id for right in rights}
    places: list[Place] = []
    for farm in sorted(farms_in_sight(view, caller), key=by_name):
        everywhere = caller.user.platform_admin or farm.tenant_id in tenant_ids
        if farm.gone or not (everywhere or farm.id in touched):
            continue
        whole = everywhere or farm.id in scopes
        parcels = [parcel for parcel in view.parcels_on(farm.id) if whole or parcel.id in scopes]
        if whole:
            places.append((farm, None))
        places += [(farm, parcel) for parcel in sorted(parcels, key=by_name)]
    return places


def last_end(view: View, user: User, tenant_id: str | None) -> float | None:
    """When the last of the user's grants ended that gave farms in this tenant. None if there is no such grant."""
    ended = (grant for grant in view.grants_of(user) if grant.tenant_id == tenant_id and has_ended(grant))
    return max(
        (one.expires_at or 0 for one in ended if view.roles[one.role_id].service_id == FARM_CALENDAR), default=None
    )


def powers_on(caller: Caller, service: Service, place: Place | None = None) -> Powers:
    """On a farm or parcel or, with no place, on the service as such."""
    target = Target(service)
    if place is not None:
        farm, parcel = place
        target = Target(service, "parcel" if parcel else "farm", farm.tenant_id, farm.id, parcel.id if parcel else None)
    allowed = {action: verdict for action in IN_ORDER if (verdict := decide(caller, action, target)).allowed}
    return Powers(list(allowed), list(dict.fromkeys(verdict.right for verdict in allowed.values() if verdict.right)))
