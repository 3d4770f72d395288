"""Tenants, and which of them owns each farm and each record that has no parcel."""

from collections.abc import Iterable
from typing import TypedDict

from msgspec.structs import replace

from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import Authority, keep_a_platform_admin
from gatekeeper.core.directory.fields import Checks, as_uuid, new_id, require_free
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import ACTIONS, Action, Farm, Ownership, Role, Seeding, Tenant

FARMS = "Farm"  # the collection in a farm's Ownership
FIRST_ROLES: dict[str, tuple[Action, ...]] = {
    "Viewer": ("view",),
    "Contributor": ("add", "edit", "view"),
    "Manager": ACTIONS,
}


class TenantFields(TypedDict, total=False):
    code: str
    name: str
    active: bool
    farms_apart: bool


def starts_with_farms_apart(view: View) -> bool:
    return any(defaults.farms_apart for defaults in view.tenant_defaults)


def create(draft: Draft, fields: TenantFields, tenant_id: str | None = None) -> Tenant:
    Authority.of(draft).require_platform("create a tenant")
    blank = Tenant(id=tenant_id or new_id(), code="", name="", farms_apart=starts_with_farms_apart(draft))
    tenant = _save(draft, replace(blank, **fields))
    for name, actions in FIRST_ROLES.items():
        draft.put(Role(id=new_id(), tenant_id=tenant.id, service_id=FARM_CALENDAR, name=name, actions=actions))
    return tenant


def update(draft: Draft, tenant_id: str, fields: TenantFields) -> Tenant:
    authority = Authority.of(draft)
    before = authority.find(draft.tenants, tenant_id)
    if fields != {"farms_apart": True}:  # all that a tenant's own admin may do to it
        authority.require_platform("change a tenant")
    tenant = _save(draft, replace(before, **fields))
    if not tenant.active:
        keep_a_platform_admin(draft, "active")
    else:  # its records may change again
        draft.delete(draft.departures.get(tenant.id))
    return tenant


def _save(draft: Draft, tenant: Tenant) -> Tenant:
    checks = Checks()
    tenant = replace(tenant, code=checks.code("code", tenant.code), name=checks.text("name", tenant.name))
    checks.done()
    require_free(draft, tenant, "code", tenant.code)
    return draft.put(tenant)


def delete(draft: Draft, tenant_id: str) -> None:
    """Its users, guests, groups, roles and grants go with it. Its farms and platform admins stay, with no tenant.

    Its records stay noted as its own, and so do its farms: no default tenant gets them. Users' own records may
    be about it, so they do not open to the last tenant either.
    """
    authority = Authority.of(draft)
    tenant = authority.find(draft.tenants, tenant_id)
    authority.require_platform("delete a tenant")
    for user in draft.users.where(tenant_id=tenant.id):
        if user.platform_admin:
            users.update(draft, user.id, {"tenant_id": None, "tenant_admin": False})
        else:
            users.delete(draft, user.id)
    draft.delete(*draft.grants.where(tenant_id=tenant.id))
    draft.delete(*draft.guests.where(tenant_id=tenant.id), *draft.invitations.where(tenant_id=tenant.id))
    draft.delete(*draft.roles.where(tenant_id=tenant.id), *draft.groups.where(tenant_id=tenant.id), tenant)
    draft.delete(draft.departures.get(tenant.id))
    for farm in draft.farms.where(tenant_id=tenant.id):
        draft.put(replace(farm, tenant_id=None))
        draft.put(Ownership(id=farm.id, tenant_id=tenant.id, collection=FARMS))
    for service in draft.services:
        if service.tenant_ids and tenant.id in service.tenant_ids:
            draft.put(replace(service, tenant_ids=tuple(t for t in service.tenant_ids if t != tenant.id)))
        if draft.holdings.personal[service.id]:
            draft.put(Seeding(id=f"{service.id} *"))


def assign_farms(draft: Draft, farm_ids: Iterable[str], tenant_id: str | None) -> None:
    """Give farms to a tenant, or to none. The catalog need not have seen them yet."""
    _require_assigner(draft, tenant_id)
    for farm_id in (as_uuid(text, "farm_ids") for text in farm_ids):
        before = draft.farms.get(farm_id) or Farm(id=farm_id)
        draft.put(replace(before, tenant_id=tenant_id))
        if before.tenant_id not in (None, tenant_id):  # the change's own entry names both, so neither may read it
            for side, event in ((before.tenant_id, "farm.left"), (tenant_id, "farm.arrived")):
                if side:
                    entries.for_tenant(draft, event, side, entries.describe(draft, before))
        if tenant_id is not None:
            draft.delete(draft.ownerships.get(farm_id))


def assign_records(draft: Draft, collection: str, record_ids: Iterable[str], tenant_id: str | None) -> None:
    """The same for shared records, and for others that have no parcel."""
    _require_assigner(draft, tenant_id)
    checks = Checks()
    collection = checks.code("collection", collection)
    checks.done()
    for record_id in (as_uuid(text, "record_ids") for text in record_ids):
        if tenant_id is None:
            draft.delete(draft.ownerships.get(record_id))
            for doubt in draft.doubts:
                if doubt.cleared is not None:
                    draft.put(replace(doubt, cleared=doubt.cleared | {record_id}))
        else:
            new = Ownership(id=record_id, tenant_id=tenant_id, collection=collection)
            old = draft.ownerships.get(record_id)
            if old and old.tenant_id == tenant_id:  # or it would open to all of that tenant's members
                new = replace(new, maker_id=old.maker_id, place=old.place)
            draft.put(new)


def _require_assigner(draft: Draft, tenant_id: str | None) -> None:
    authority = Authority.of(draft)
    authority.require_platform("assign farms and records to tenants")
    if tenant_id is not None:
        authority.find(draft.tenants, tenant_id, "tenant_id")
