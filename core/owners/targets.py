"""What `decide` is asked about a record under a policy."""

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Sort, Target
from gatekeeper.core.directory.guests import is_kept_apart
from gatekeeper.core.memory.view import View
from gatekeeper.core.policies import reading
from gatekeeper.core.wall.placing import maker_of, place_in, tenant_of
from gatekeeper.stores.records import Farm, Owner, Parcel, Service, User


def is_alone(view: View, user: User, service: Service) -> bool:
    """Whether there is no other tenant to keep out. One that was deleted counts for as long as it has records.

    So it does while users have records of their own, if they had any in its time.
    """
    if is_kept_apart(view, user) or (view.holdings.personal[service.id] and view.seedings.get(f"{service.id} *")):
        return False
    return all(map(view.tenants.get, view.holdings.tenant_ids(service.id)))


def sees_everything(view: View, caller: Caller, service: Service) -> bool:
    if caller.user.platform_admin or not service.policy:
        return True
    return is_alone(view, caller.user, service) and not any(tenant.farms_apart for tenant in view.tenants)


def target_of(view: View, service: Service, owner: Owner) -> Target:
    if owner.common:
        return Target(service, "common")
    tenant = view.tenants.get(owner.tenant_id)
    if tenant is None or not tenant.farms_apart:
        return Target(service, "owned", owner.tenant_id, user_id=owner.user_id)
    collection = reading.offered_for(service).collections.get(owner.id.split(" ", 2)[1])
    sort: Sort = collection.kind if collection else ""
    if sort == "farm" and (place := place_in(view, tenant.id, owner.place)):
        return at_place(view, service, place)
    return Target(service, "owned", tenant.id, sort=sort, maker_id=maker_of(owner, sort))


def at_place(view: View, service: Service, place: Farm | Parcel) -> Target:
    farm_id, parcel_id = (place.id, None) if isinstance(place, Farm) else (place.farm_id, place.id)
    return Target(service, "owned", tenant_of(view, place), farm_id, parcel_id, sort="farm")
