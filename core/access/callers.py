"""Works out each user's rights, and keeps them until a record that they rest on changes or ends."""

from collections.abc import Hashable, Iterator
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access.sight import Sight
from gatekeeper.core.directory import admin_access, guests, shares
from gatekeeper.core.directory.authority import can_sign_in
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory.state import Difference, State
from gatekeeper.core.memory.view import View
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import (
    ACTIONS,
    Action,
    ApiKey,
    Farm,
    Grant,
    Guest,
    Parcel,
    Record,
    Role,
    ScopeType,
    Service,
    Share,
    Tenant,
    User,
)  # fmt: skip

Source = Literal["user", "group", "tenant_admin", "superuser", "read_only", "service"]

MAX_CALLERS = 5_000
MAX_REMEMBERED = 100_000  # entries of `may_view`, over all callers


class Right(Struct, frozen=True):
    role: str
    actions: tuple[Action, ...]
    source: Source
    scope_type: ScopeType = "tenant"
    scope_id: str = ""
    farm_id: str | None = None  # the scope, or the farm that it is on
    live: bool = True  # not dormant: the scope exists, and is in the right's tenant
    grant_id: str | None = None
    tenant_id: str | None = None  # in which it holds
    share_id: str | None = None  # in place of a grant's


class Rights:
    """A caller's rights on one service, indexed for the decision."""

    def __init__(self) -> None:
        self.all: list[Right] = []
        # Each is also by the tenant in which the right holds: a guest has rights in several.
        self.held: dict[Action, dict[str | None, Right]] = {}
        self.live: dict[Action, dict[str | None, Right]] = {}
        self.on: dict[tuple[Action, str | None, ScopeType, str | None], Right] = {}
        self.within_farm: dict[tuple[str | None, str | None], Right] = {}  # live rights to view a parcel of the farm

    def add(self, right: Right) -> None:
        self.all.append(right)
        for action in right.actions:
            self.held.setdefault(action, {}).setdefault(right.tenant_id, right)
            self.on.setdefault((action, right.tenant_id, right.scope_type, right.scope_id), right)
            if right.live:
                self.live.setdefault(action, {}).setdefault(right.tenant_id, right)
        if right.live and right.scope_type == "parcel" and "view" in right.actions:
            self.within_farm.setdefault((right.tenant_id, right.farm_id), right)


NO_RIGHTS = Rights()


class Caller(Struct, frozen=True):
    user: User
    tenant: Tenant | None
    key: ApiKey | None  # if the request came with an API key: it only ever takes away
    rights: dict[str, Rights]  # by service id
    may_view: dict[str, dict[Hashable, bool]] = {}  # by service id, for programs written against 0.1.0 to fill
    sights: dict[str, Sight] = {}  # by service id, for `sight_of` to fill
    hosts: tuple[str, ...] = ()  # the ids of the tenants in which the caller counts as a guest
    until: float | None = None  # when the first thing ends that all this rests on
    apart: tuple[str, ...] = ()  # of their own tenant and those hosts, the ones that keep their farms apart
    maybe_admin: bool = False  # it may be a guest's home admin, and what is the guest's own may be about a host

    def rights_on(self, service_id: str) -> Rights:
        return self.rights.get(service_id, NO_RIGHTS)


def caller_for(view: View, user: User, key: ApiKey | None = None, within: str | None = None) -> Caller:
    """`within` is a tenant's id, for its admins: the caller then has nothing of what other tenants give."""
    if within is not None and within != user.tenant_id:
        user = replace(user, tenant_id=None, group_ids=(), tenant_admin=False, platform_admin=False)
    stays = [
        guest
        for guest in view.guests.where(user_id=user.id)
        if within in (None, guest.tenant_id) and guests.counts(view, guest) and _is_guests_own(key, guest)
    ]
    hosts = tuple(guest.tenant_id for guest in stays)
    grants = [
        grant
        for grant in view.grants_of(user)
        if (grant.tenant_id == user.tenant_id or (grant.user_id and grant.tenant_id in hosts))
        and not expiry.has_ended(grant)
    ]
    rights: dict[str, Rights] = {}
    for service_id, right in _rights_of(view, user, grants):
        rights.setdefault(service_id, Rights()).add(right)
    open_ends = (one.expires_at for one in view.guests.where(user_id=user.id) if not expiry.has_ended(one))
    until = expiry.earliest(user.expires_at, *open_ends, *(one.expires_at for one in grants))
    for share in view.shares.where(user_id=user.id):
        if share.tenant_id in (user.tenant_id, *hosts) and (shared := _shared_right(view, share)):
            rights.setdefault(FARM_CALENDAR, Rights()).add(shared)
            until = expiry.earliest(until, shares.end_of(view, share, with_account=True))
    apart = tuple(one.id for one in map(view.tenants.get, (user.tenant_id, *hosts)) if one and one.farms_apart)
    tenant, maybe_admin = view.tenants.get(user.tenant_id), admin_access.may_be_admin(view, user, key)
    return Caller(user, tenant, key, rights, hosts=hosts, until=until, apart=apart, maybe_admin=maybe_admin)


def _is_guests_own(key: ApiKey | None, guest: Guest) -> bool:
    """A key from before the host confirmed may have been made by an admin who had signed in as the guest."""
    return key is None or (not key.by_admin and key.created_at >= guest.confirmed_at)


def _rights_of(view: View, user: User, grants: list[Grant]) -> Iterator[tuple[str, Right]]:
    if user.tenant_id and user.read_only:
        yield FARM_CALENDAR, Right("read_only", ("view",), "read_only", tenant_id=user.tenant_id)
    elif user.tenant_id and user.tenant_admin:
        yield FARM_CALENDAR, Right("tenant_admin", ACTIONS, "tenant_admin", tenant_id=user.tenant_id)
    for grant in grants:
        role = view.roles.get(grant.role_id)
        if role is None:
            continue
        farm = view.farm_of(grant.scope_type, grant.scope_id)
        right = Right(
            grant.label or role.name,
            role.actions,
            "user" if grant.user_id else "group",
            grant.scope_type,
            grant.scope_id,
            farm.id if farm else None,
            is_live(view, grant),
            grant.id,
            grant.tenant_id,
        )
        yield role.service_id, right


def _shared_right(view: View, share: Share) -> Right | None:
    """A share is never dormant: it counts in full, or is not there."""
    actions, farm = shares.actions_of(view, share), view.farm_of(share.scope_type, share.scope_id)
    if not (actions and farm):
        return None
    role, scope = view.roles[share.role_id], (share.scope_type, share.scope_id, farm.id)
    return Right(role.name, actions, "user", *scope, tenant_id=share.tenant_id, share_id=share.id)


def is_live(view: View, grant: Grant) -> bool:
    if grant.scope_type == "tenant":
        return True
    farm = view.farm_of(grant.scope_type, grant.scope_id)
    if farm is None or farm.gone or farm.tenant_id != grant.tenant_id:
        return False
    return grant.scope_type == "farm" or not view.parcels[grant.scope_id].gone


def has_moved(before: Record | None, after: Record | None) -> bool:
    """Whether a farm or parcel has come, gone or changed hands. A new name or payload is no move."""
    if isinstance(before, Farm) and isinstance(after, Farm):
        return (before.tenant_id, before.gone) != (after.tenant_id, after.gone)
    if isinstance(before, Parcel) and isinstance(after, Parcel):
        return (before.farm_id, before.gone) != (after.farm_id, after.gone)
    return True


def _rests_on(view: View, user: User, key: ApiKey | None) -> frozenset[str]:
    """The ids of all that `caller_for` and `sight_of` read, present or not. A holder's id stands for its grants."""
    ids = [user.id, user.tenant_id, key.id if key else None, *user.group_ids]
    ids += (guest.tenant_id for guest in view.guests.where(user_id=user.id))
    for grant in view.grants_of(user):
        parcel = view.parcels.get(grant.scope_id)
        ids += grant.tenant_id, grant.role_id, grant.scope_id, parcel.farm_id if parcel else None
    for share in view.shares.where(user_id=user.id):
        ids += shares.rests_on(view, share)
    return frozenset(filter(None, ids))


def _concerned(before: Record | None, after: Record | None) -> Iterator[str | None]:
    for record in (before, after):
        if isinstance(record, Grant):
            yield from (record.id, record.user_id or record.group_id)
        elif isinstance(record, Guest | Share):
            yield record.user_id
        elif record is not None and has_moved(before, after):
            yield record.id


class Callers:
    def __init__(self, state: State) -> None:
        self._view = state.view
        self._known: dict[str, tuple[Caller, frozenset[str]]] = {}  # each with the ids that it rests on
        self._remembered = 0
        state.follow((Tenant, User, Guest, Role, Grant, Share, Service, Farm, Parcel, ApiKey), self._forget)

    def get(self, user_id: str, key: ApiKey | None = None) -> Caller | None:
        """None if the user is gone or locked out. Ask again after an await: rights may have changed."""
        cache_key = key.id if key else user_id
        known = self._known.get(cache_key)
        if known is not None and known[0].until is not None and expiry.has_passed(known[0].until):
            del self._known[cache_key]
            known = None
        if known is None:
            user = self._view.users.get(user_id)
            if user is None or not can_sign_in(self._view, user):
                return None
            if len(self._known) >= MAX_CALLERS:
                del self._known[next(iter(self._known))]
            known = self._known[cache_key] = caller_for(self._view, user, key), _rests_on(self._view, user, key)
        return known[0]

    def note_remembered(self, verdicts: int) -> None:
        """Counts what was added to any caller's `may_view`, to keep the sum bounded."""
        self._remembered += verdicts
        if self._remembered > MAX_REMEMBERED:
            self._known.clear()
            self._remembered = 0

    def _forget(self, differences: list[Difference]) -> None:
        if changed := {one for before, after in differences for one in _concerned(before, after)}:
            for cache_key in [name for name, (_, ids) in self._known.items() if not changed.isdisjoint(ids)]:
                del self._known[cache_key]
