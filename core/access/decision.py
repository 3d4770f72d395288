"""The one access decision. The proxy, forward auth, /api/me/ and `explain` all ask `decide`."""

from typing import Literal

from msgspec import Struct

from gatekeeper.core.access.callers import Caller, Right, Rights
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Forbidden
from gatekeeper.stores.records import ACTIONS, Action, Service

TargetKind = Literal[
    "service",  # the service as such; on a scoped one, each record is then judged as well
    "farm",  # with no farm_id: one that is gone, whose records only a right on the whole tenant covers
    "farm_outline",  # a farm's id and name alone
    "parcel",
    "tenant",  # a record that belongs to a tenant as a whole, or to the guest who made it
    "shared",  # a record that every tenant uses
    "new_farm",
    "owned",  # under a service's policy: a record of one tenant, or of one user who has no tenant
    "common",  # under a service's policy: what everyone sees and uses, and only a platform admin changes
]

Sort = Literal["", "farm", "reference"]  # a farm's record, or data that a whole tenant refers to

ACTION_OF: dict[str, Action] = {
    "GET": "view", "HEAD": "view", "OPTIONS": "view",
    "POST": "add", "PUT": "edit", "PATCH": "edit", "DELETE": "delete",
}  # fmt: skip


class Target(Struct, frozen=True):
    service: Service
    kind: TargetKind = "service"
    tenant_id: str | None = None  # the owner; None: platform admins alone. For a service: by a role in this tenant
    farm_id: str | None = None
    parcel_id: str | None = None
    only_tenant: bool = False  # there is no other tenant for a shared record to matter to
    user_id: str | None = None  # the owner, where that is no tenant
    used_by_others: bool = False  # records outside the owner's tenant name it, or may
    sort: Sort = ""  # only where its tenant keeps its farms apart. A farm's record has its place in the ids above
    maker_id: str | None = None  # None: it is from before, and so the whole tenant's unless it has a place
    moves_to: "Target | None" = None  # where a write takes it. A share counts only if it covers that too

    @property
    def owner(self) -> str | None:
        return self.tenant_id or self.user_id


class Verdict(Struct, frozen=True):
    allowed: bool
    code: str
    reason: str  # fit for the caller: it tells nothing about anyone else's records
    right: Right | None = None

    def enforce(self) -> None:
        if not self.allowed:
            raise Forbidden(self.reason, code=self.code)


_PLATFORM_ADMIN = Verdict(True, "platform_admin", "A platform admin may do everything.")
_OPEN = Verdict(True, "open_service", "The service is open to every active user.")
_SHARED = Verdict(True, "shared_record", "Everyone may view and use a shared record.")
_COMMON = Verdict(False, "common_record", "Every tenant uses this, so only a platform admin may change it.")
_NOT_OWNED = Verdict(False, "not_owned", "That record is not your tenant's.")
_MAKER = Verdict(True, "maker", "Whoever made a record that has no place may see and change it.")
_MEMBER = Verdict(True, "member", "The record is the whole tenant's.")


def decide(caller: Caller, action: Action, target: Target) -> Verdict:
    user, service, key = caller.user, target.service, caller.key
    if not service.active:
        return Verdict(False, "service_disabled", f"{service.name} is disabled.")
    if key and (action not in key.actions or (key.service_ids is not None and service.id not in key.service_ids)):
        return Verdict(False, "key_limit", f"This API key does not allow '{action}' on {service.name}.")
    if user.platform_admin:
        return _PLATFORM_ADMIN
    at_home = is_offered(service, user.tenant_id)
    if not (at_home or any(is_offered(service, host) for host in caller.hosts)):
        return Verdict(False, "service_not_offered", f"{service.name} is not offered to your tenant.")
    if target.kind == "service" and target.tenant_id is not None and not is_offered(service, target.tenant_id):
        return Verdict(False, "service_not_offered", f"{service.name} is not offered to that tenant.")
    if user.read_only and action != "view":
        return Verdict(False, "read_only", f"A read-only user does not have the '{action}' action.")
    under_policy, is_open = target.kind in ("owned", "common"), service.access == "open"
    if under_policy and target.sort and not target.only_tenant:
        verdict = _among_members(caller, action, target)
        if not verdict.allowed or is_open or _any_right(_live(caller, service, action), service, target.tenant_id):
            return verdict
        return _action_missing(action, service)
    if under_policy and (refusal := _kept_apart(caller, action, target)):
        return refusal
    if is_open and (at_home or _is_open_to_guest(caller, target)):
        return _OPEN

    rights = caller.rights_on(service.id)
    if target.kind == "service" or under_policy:
        # On a scoped service a grant whose scope has moved away still opens the door, to an empty room.
        held = rights.held if service.access == "scoped" else rights.live
        right = _any_right(held.get(action), service, _giver(caller, action, target))
        if right is None:
            return _action_missing(action, service)
    elif target.kind == "shared" and action == "view":
        return _SHARED if _any_right(rights.held.get("view"), service) else _action_missing(action, service)
    else:
        right = _right_on(caller, rights, action, target)
        if right is None:
            return out_of_scope(action, target.kind)
        if target.used_by_others and not target.only_tenant:
            reason = f"Only a platform admin may {action} this, since it may be in use outside your tenant."
            return Verdict(False, "shared_record", reason)
        if target.sort:
            return _ground(caller, action, target) or out_of_scope(action, target.kind)
    return Verdict(True, "granted", "A right covers it.", right)


def _live(caller: Caller, service: Service, action: Action) -> dict[str | None, Right] | None:
    return caller.rights_on(service.id).live.get(action)


def _kept_apart(caller: Caller, action: Action, target: Target) -> Verdict | None:
    """A policy only ever takes away from what the access mode gives."""
    user = caller.user
    if target.only_tenant:
        return None
    if target.kind == "common":
        return None if action == "view" else _COMMON
    if target.user_id == user.id:
        return _NOT_OWNED if caller.maybe_admin else None
    return None if target.tenant_id is not None and target.tenant_id == user.tenant_id else _NOT_OWNED


def _among_members(caller: Caller, action: Action, target: Target) -> Verdict:
    """A record of a tenant that keeps its farms apart. In every service, the grants are those on FarmCalendar."""
    seeing = _ground(caller, "view", target) if is_offered(target.service, target.tenant_id) else None
    if seeing is None:
        return _NOT_OWNED
    return seeing if action == "view" else _ground(caller, action, target) or out_of_scope(action, target.kind)


def _ground(caller: Caller, action: Action, target: Target) -> Verdict | None:
    tenant_id, rights = target.tenant_id, caller.rights_on(FARM_CALENDAR)
    is_member = tenant_id == caller.user.tenant_id
    right = _covering(rights, action, target)
    if right is None and action == "view" and target.sort == "reference" and not is_member:
        right = _grant_in(caller, tenant_id)
    if right is not None:
        return Verdict(True, "granted", "A right covers it.", right)
    if target.farm_id is not None:
        return None
    if target.maker_id == caller.user.id and (is_member or _grant_in(caller, tenant_id)):
        return _MAKER
    is_everyones = target.maker_id is None or (action == "view" and target.sort == "reference")
    return _MEMBER if is_member and is_everyones else None


def _grant_in(caller: Caller, tenant_id: str | None) -> Right | None:
    return next((live[tenant_id] for live in caller.rights_on(FARM_CALENDAR).live.values() if tenant_id in live), None)


def _is_open_to_guest(caller: Caller, target: Target) -> bool:
    """A service that only a host is offered: its policy then shows the guest what their grants there cover."""
    service = target.service
    if not service.policy or (target.kind == "owned" and target.user_id is None):
        return False
    return any(is_offered(service, host) and _grant_in(caller, host) for host in caller.apart)


def _giver(caller: Caller, action: Action, target: Target) -> str | None:
    """The tenant whose roles alone count. A host has a say in a guest's writes only if it keeps its farms apart."""
    home = caller.user.tenant_id
    may_be_a_hosts = target.kind == "service" and any(host in caller.apart for host in caller.hosts)
    if target.service.policy and action != "view" and home and not may_be_a_hosts:
        return home
    return None if target.only_tenant else target.tenant_id


def _any_right(rights: dict[str | None, Right] | None, service: Service, tenant_id: str | None = None) -> Right | None:
    """From a tenant that is offered the service: this one, or any."""
    for giver, right in rights.items() if rights else ():
        if tenant_id in (None, giver) and is_offered(service, giver):
            return right
    return None


def _right_on(caller: Caller, rights: Rights, action: Action, target: Target) -> Right | None:
    tenant_id = target.tenant_id
    is_own = target.user_id == caller.user.id and not (caller.maybe_admin or (caller.key and caller.key.by_admin))
    if target.kind in ("tenant", "shared") and (tenant_id is not None or is_own):
        return _any_right(rights.live.get(action), target.service, tenant_id)
    if tenant_id is None or not is_offered(target.service, tenant_id):
        return None
    if target.kind == "farm_outline":
        return rights.within_farm.get((tenant_id, target.farm_id)) if action == "view" else None
    return _covering(rights, action, target)


def _covering(rights: Rights, action: Action, target: Target) -> Right | None:
    tenant_id, goal = target.tenant_id, target.moves_to or target
    for right in (
        rights.on.get((action, tenant_id, "parcel", target.parcel_id)),
        rights.on.get((action, tenant_id, "farm", target.farm_id)),
        rights.on.get((action, tenant_id, "tenant", "")),
    ):
        if right and (not right.share_id or right.scope_id in (goal.farm_id, goal.parcel_id)):
            return right
    return None


def _action_missing(action: Action, service: Service) -> Verdict:
    return Verdict(False, "action_missing", f"You do not have the '{action}' action on {service.name}.")


def out_of_scope(action: Action, kind: TargetKind) -> Verdict:
    if kind == "new_farm":
        return Verdict(False, "scope_missing", "A new farm needs the 'add' action on the whole tenant.")
    return Verdict(False, "scope_missing", f"That is not in a scope where you have the '{action}' action.")


def require_key_to_manage(caller: Caller, action: Action) -> None:
    """The gateway's own admin routes are no service. Whoever changes things there can give themselves any action."""
    key, needed = caller.key, {action} if action == "view" else set(ACTIONS)
    if key and (key.service_ids is not None or not needed <= set(key.actions)):
        wanted = "'view'" if action == "view" else "all four actions"
        raise Forbidden(f"For this an API key needs {wanted}, and no limit to services.", code="key_limit")
