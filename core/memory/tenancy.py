"""Which tenants a user belongs to."""

from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Guest, Ownership, User


def managing_tenant(user: User | None) -> str | None:
    """The tenant whose admins see and manage this user. None for platform admins and accounts that may register."""
    return user.tenant_id if user and not user.platform_admin and not user.may_register else None


def has_sole_tenant(view: View) -> bool:
    """Whether there is one tenant, and FarmCalendar holds nothing of a deleted one."""
    if len(view.tenants) != 1:
        return False
    deleted = (one for one in view.ownerships.stored_values("tenant_id") if one and not view.tenants.get(one))
    return not any(_is_left(view, one) for tenant_id in deleted for one in view.ownerships.where(tenant_id=tenant_id))


def _is_left(view: View, ownership: Ownership) -> bool:
    farm = view.farms.get(ownership.farm_id or ownership.id)
    if farm and farm.tenant_id:  # it has been assigned since
        return False
    if farm and farm.gone:  # its assets outlive it
        return not all(asset.gone for asset in view.ownerships.where(farm_id=farm.id))
    return not ownership.gone


def is_known_in(view: View, tenant_id: str, user: User) -> bool:
    """Whether the user may be named to that tenant's people: as one of its own, or as its guest."""
    return managing_tenant(user) == tenant_id or guest_in(view, tenant_id, user.id) is not None


def known_user(view: View, tenant_id: str, user_id: str) -> User | None:
    user = view.users.get(user_id)
    return user if user and is_known_in(view, tenant_id, user) else None


def guest_id(tenant_id: str | None, user_id: str | None) -> str:
    return f"{tenant_id}.{user_id}"


def guest_in(view: View, tenant_id: str | None, user_id: str | None) -> Guest | None:
    """Also one who has ended, or who waits to be confirmed."""
    return view.guests.get(guest_id(tenant_id, user_id))
