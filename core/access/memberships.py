"""A user's groups and roles as applications are told them: `olives/crew`, with the tenant's code in front."""

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import ACTIONS, Service

# A tenant's admin chooses the names. With these, one name could pass for two, or for another tenant's.
_ESCAPES = {ord(character): f"%{ord(character):02X}" for character in "%/,;|"}


def groups_of(view: View, caller: Caller) -> list[str]:
    groups = filter(None, map(view.groups.get, caller.user.group_ids))
    return _qualified(view, {(group.tenant_id, group.name) for group in groups})


def roles_on(view: View, caller: Caller, service: Service) -> list[str]:
    """Those of the grants that count now, but none that allows more than a read-only user or an API key may do."""
    rights = caller.rights_on(service.id).all
    grants = filter(None, (view.grants.get(right.grant_id) for right in rights if right.live))
    roles = filter(None, (view.roles.get(grant.role_id) for grant in grants if is_offered(service, grant.tenant_id)))
    most = {"view"} if caller.user.read_only else set(caller.key.actions if caller.key else ACTIONS)
    usable = (role for role in roles if most.issuperset(role.actions))
    return _qualified(view, {(role.tenant_id, role.name) for role in usable})


def _qualified(view: View, names: set[tuple[str, str]]) -> list[str]:
    return sorted(
        f"{tenant.code.translate(_ESCAPES)}/{name.translate(_ESCAPES)}"
        for tenant_id, name in names
        if (tenant := view.tenants.get(tenant_id))
    )
