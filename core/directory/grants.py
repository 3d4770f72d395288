"""Grants: a role, for a user or a group, on a parcel, a farm or the whole tenant."""

from typing import TypedDict

from msgspec.structs import replace

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.fields import as_uuid, new_id
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Invalid, Taken
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import Grant, Role, ScopeType


class GrantFields(TypedDict, total=False):
    role_id: str
    user_id: str | None
    group_id: str | None
    scope_type: ScopeType
    scope_id: str
    expires_at: str | None
    may_share: bool


_TERMS = {"expires_at", "may_share"}


def create(draft: Draft, fields: GrantFields) -> Grant:
    """Granting what is already granted returns that grant, and changes only its end and `may_share`, if given."""
    if "scope_type" not in fields:  # the widest scope must never be a default
        raise Invalid.field("scope_type", "Choose a scope: tenant, farm or parcel.")
    blank = Grant(id=new_id(), tenant_id="", role_id="", scope_type="tenant")
    grant = _checked(draft, replace(blank, **expiry.stored(fields)))
    twin = _twin(draft, grant)
    if twin is None:
        return draft.put(grant)
    return draft.put(replace(twin, **{name: getattr(grant, name) for name in _TERMS if name in fields}))


def update(draft: Draft, grant_id: str, fields: GrantFields) -> Grant:
    before = Authority.of(draft).find(draft.grants, grant_id)
    grant = replace(before, **expiry.stored(fields))
    is_about_terms = grant != before or (fields and fields.keys() <= _TERMS)
    if is_about_terms and replace(grant, expires_at=before.expires_at, may_share=before.may_share) == before:
        _require_shareable(grant, draft.roles[grant.role_id])
        return draft.put(grant)  # even a dormant grant can be given an end
    grant = _checked(draft, replace(grant, label=""))
    if (_twin(draft, grant) or grant).id != grant.id:
        raise Taken.field("role_id", "That is already granted.")
    return draft.put(grant)


def delete(draft: Draft, grant_id: str) -> None:
    draft.delete(Authority.of(draft).find(draft.grants, grant_id))


def _twin(draft: Draft, grant: Grant) -> Grant | None:
    return draft.grants.holder_of(grant.unique_names()[0])


def _require_shareable(grant: Grant, role: Role) -> None:
    if grant.may_share and role.service_id != FARM_CALENDAR:
        raise Invalid.field("may_share", "Only a role on FarmCalendar can be shared: it says who sees a farm.")


def _checked(draft: Draft, grant: Grant) -> Grant:
    authority = Authority.of(draft)
    if not grant.role_id:
        raise Invalid.field("role_id", "Choose a role.")
    role = authority.find(draft.roles, grant.role_id, "role_id")
    _require_shareable(grant, role)
    if (grant.user_id is None) == (grant.group_id is None):
        raise Invalid.field("user_id", "A grant is for either a user or a group.")
    tenant_id: str | None
    if guest_in(draft, role.tenant_id, grant.user_id):
        field, tenant_id = "user_id", role.tenant_id
    elif grant.user_id is not None:
        field, tenant_id = "user_id", authority.find(draft.users, grant.user_id, "user_id").tenant_id
    else:
        field, tenant_id = "group_id", authority.find(draft.groups, grant.group_id, "group_id").tenant_id
    if tenant_id != role.tenant_id:
        raise Invalid.field(
            field, "The holder and the role must be in the same tenant, unless the holder is its guest."
        )
    return replace(grant, tenant_id=role.tenant_id, scope_id=_scope_id(draft, authority, grant, role.tenant_id))


def _scope_id(draft: Draft, authority: Authority, grant: Grant, tenant_id: str) -> str:
    if grant.scope_type == "tenant":
        if grant.scope_id not in ("", tenant_id):
            raise Invalid.field("scope_id", "A grant on the whole tenant names no farm or parcel.")
        return ""
    scope_id = as_uuid(grant.scope_id, "scope_id")
    if not authority.platform:  # who may also name what the catalog has not seen
        authority.find(draft.tables[grant.scope_type], scope_id, "scope_id")
    farm = draft.farm_of(grant.scope_type, scope_id)
    if farm is not None and farm.tenant_id not in (None, tenant_id):
        raise Invalid.field("scope_id", f"That {grant.scope_type} belongs to another tenant.")
    return scope_id
