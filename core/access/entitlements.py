"""Spells out a caller's rights, in the shapes that clients of /api/me/ read."""

from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access.callers import Caller, Right, Source
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import ACTIONS, Action, Farm, Service


class Assignment(Struct, frozen=True, gc=False):
    role: str
    actions: tuple[Action, ...]
    scope_type: str
    scope_id: str
    source: Source


class Scopes(Struct):
    farm: list[str] = []
    parcel: list[str] = []


class Entitlement(Struct):
    code: str
    name: str
    roles: list[str]
    actions: list[Action]
    scopes: Scopes
    assignments: list[Assignment]
    unrestricted: bool


def entitlements(view: View, caller: Caller) -> list[Entitlement]:
    services = sorted(view.services, key=lambda service: service.code)
    return [found for service in services if (found := entitlement(view, caller, service))]


def entitlement(view: View, caller: Caller, service: Service) -> Entitlement | None:
    rows = {
        Assignment(right.role, right.actions, scope_type, scope_id, right.source)
        for right in effective_rights(view, caller, service)
        for scope_type, scope_id in _scopes(view, caller, service, right) or [("", "")]
    }
    if not rows:
        return None
    ordered = sorted(rows, key=lambda row: (row.scope_type, row.scope_id, row.role, row.source))
    farms, parcels = ({row.scope_id: None for row in ordered if row.scope_type == t} for t in ("farm", "parcel"))
    return Entitlement(
        code=service.code,
        name=service.name,
        roles=sorted({row.role for row in rows}),
        actions=sorted({action for actions in {row.actions for row in rows} for action in actions}),
        scopes=Scopes(list(farms), list(parcels)),
        assignments=ordered,
        unrestricted=caller.user.platform_admin,
    )


def effective_rights(view: View, caller: Caller, service: Service) -> Iterator[Right]:
    """The rights that count now, each cut down to the actions that `decide` lets through."""
    if caller.user.platform_admin:
        rights = [Right("admin", ACTIONS, "superuser")]
    elif service.access == "open":
        rights = [Right("member", ACTIONS, "service")] if view.routes.where(service_id=service.id) else []
    else:
        rights = [right for right in caller.rights_on(service.id).all if right.live]
    allowed = {action for action in ACTIONS if decide(caller, action, Target(service)).allowed}
    for right in rights:
        if actions := tuple(action for action in right.actions if action in allowed):
            yield replace(right, actions=actions)


def _scopes(view: View, caller: Caller, service: Service, right: Right) -> list[tuple[str, str]]:
    if right.scope_type != "tenant":
        return [(right.scope_type, right.scope_id)]
    if service.access != "scoped":
        return []
    farms = [farm for farm in farms_in_sight(view, caller) if not farm.gone]
    parcels = [parcel for farm in farms for parcel in view.parcels.where(farm_id=farm.id) if not parcel.gone]
    return [(record.kind, record.id) for record in (*farms, *parcels)]


def farms_in_sight(view: View, caller: Caller) -> list[Farm]:
    """All farms for a platform admin, and the tenant's for anyone else."""
    if caller.user.platform_admin:
        return list(view.farms)
    return view.farms.where(tenant_id=caller.tenant.id) if caller.tenant else []
