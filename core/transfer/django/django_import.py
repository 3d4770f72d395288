"""Brings a Django GateKeeper's data over. It only adds: what the store has already stays as it is."""

import time
from collections import Counter

import msgspec
from msgspec.structs import replace

from gatekeeper.core.auth import passwords
from gatekeeper.core.directory import services, tenants, users
from gatekeeper.core.directory.fields import Checks, as_uuid
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.text.names import tidy
from gatekeeper.core.transfer.django import django_dump, django_rights, django_routes
from gatekeeper.core.transfer.django.django_dump import ACTIVE, DELETED, Dump, Key, seconds
from gatekeeper.core.transfer.django.django_move import Move, Report, one_line, require_present
from gatekeeper.stores.records import Farm, Parcel, RevokedToken, Session, fold


def bring_over(draft: Draft, dump: Dump, settings: Settings) -> Report:
    move = Move(draft, dump)
    if not len(draft.tenants) and all(owner.common for owner in draft.owners):  # nobody has been kept apart yet
        services.share_as_before(draft)
    for key, tenant in dump.tenants.items():
        with move.trying(f"tenant {tenant.code}"):
            _tenant(move, key, tenant)
    django_routes.bring_over(move, settings)
    for resource in sorted(dump.resources.values(), key=lambda resource: resource.resource_type != "farm"):
        with move.trying(f"{resource.resource_type} {resource.name or resource.resource_id}"):
            _resource(move, resource)
    usernames = {fold(tidy(user.username)) for user in dump.users.values() if user.status != DELETED}
    for key, user in dump.users.items():
        with move.trying(f"user {user.username}"):
            _user(move, key, user, usernames)
    django_rights.bring_over(move)
    _sessions(move)

    for model, count in dump.other_models.items():
        move.leave_out(f"{model} ({count})", "It has no counterpart here.")
    move.report.changed = dict(Counter(after.kind for _, after in draft.differences() if after))
    return move.report


def _tenant(move: Move, key: Key, row: django_dump.Tenant) -> None:
    require_present(row)
    draft, tenant_id = move.draft, as_uuid(str(key), "id")
    if draft.tenants.get(tenant_id) is None:
        checks = Checks()
        code = checks.code("code", row.code)
        if checks.problems and row.slug:
            code = row.slug
            move.note(f"tenant {row.code}", f"That cannot be a code here, so its code is {code}.")
        if draft.tenants.named(code):  # joined, the admins of each would gain the farms of the other
            raise Invalid("Another tenant has that code. Change one of the two codes, and import again.")
        name = one_line(row.name) or code
        tenants.create(
            draft, {"code": code, "name": name, "active": row.status == ACTIVE, "farms_apart": False}, tenant_id
        )
    move.tenants[key] = tenant_id


def _resource(move: Move, row: django_dump.Resource) -> None:
    require_present(row)
    draft, record_id = move.draft, as_uuid(row.resource_id, "resource_id")
    payload = msgspec.json.encode(row.payload or {}).decode()
    name, synced_at, gone = row.name or "", seconds(row.synced_at) or time.time(), row.status != ACTIVE
    owner = move.tenants.get(row.tenant)
    if row.resource_type == "farm":
        farm = draft.farms.get(record_id) or Farm(
            id=record_id, name=name, payload=payload, synced_at=synced_at, gone=gone
        )
        draft.put(replace(farm, tenant_id=farm.tenant_id or owner))
        if farm.tenant_id not in (None, owner):
            move.note(f"farm {name}", "It stays with the tenant that has it here.")
    elif row.resource_type != "parcel":
        raise Invalid("It is neither a farm nor a parcel.")
    elif draft.parcels.get(record_id) is None:
        farm_id = as_uuid(row.farm_id, "farm_id") if row.farm_id else None
        draft.put(Parcel(id=record_id, farm_id=farm_id, name=name, payload=payload, synced_at=synced_at, gone=gone))
        home = draft.farms.get(farm_id)
        if (home.tenant_id if home else None) != owner:
            move.note(f"parcel {name}", "It had another owner than its farm. Here it follows its farm.")


def _user(move: Move, key: Key, row: django_dump.User, usernames: set[str]) -> None:
    require_present(row)
    draft, user_id = move.draft, as_uuid(row.uuid, "uuid")
    if draft.base.users.get(user_id):
        move.users[key] = user_id
        return
    if draft.users.get(user_id):
        raise Invalid("Another user has the same UUID.")
    if row.tenant is not None and row.tenant not in move.tenants:
        raise Invalid("The user's tenant was left out.")
    fields: users.UserFields = {
        "username": row.username,
        "email": _email(draft, row, usernames),
        "first_name": one_line(row.first_name),
        "last_name": one_line(row.last_name),
        "tenant_id": move.tenants.get(row.tenant),
        "active": row.is_active and row.status == ACTIVE,
        "platform_admin": row.is_superuser,
        "tenant_admin": row.is_tenant_admin and row.tenant is not None,
    }
    user = users.create(draft, fields, row.password if passwords.is_hash(row.password) else "", user_id)
    draft.put(replace(user, created_at=seconds(row.date_joined) or user.created_at))
    move.users[key] = user_id

    what = f"user {row.username}"
    if row.email and not user.email:
        move.note(what, f"The user has no email here, as {row.email} is taken or is not one.")
    if not user.password_hash:
        move.note(what, "The user has no usable password, and needs a link to set one.")
    if (row.is_staff or row.is_tenant_admin) and not (user.platform_admin or user.tenant_admin):
        move.note(what, "The user was staff, or an admin of no tenant, and is a plain user here.")


def _email(draft: Draft, row: django_dump.User, usernames: set[str]) -> str:
    """Names and emails share one namespace here. Where they clash, it is the email that gives way."""
    checks = Checks()
    email = checks.email("email", row.email or "")
    names_another = fold(tidy(email)) in usernames and fold(tidy(email)) != fold(tidy(row.username))
    return "" if checks.problems or names_another or draft.users.named(email) else email


def _sessions(move: Move) -> None:
    dump, draft, now = move.dump, move.draft, time.time()
    blacklisted = {row.token for row in dump.blacklistings.values()}
    ended = {row.rjti for row in dump.ended_refreshes.values()}
    dead = 0
    for key, token in dump.refresh_tokens.items():
        user = draft.users.get(move.users.get(token.user))
        expires_at = seconds(token.expires_at)
        is_live = token.jti and key not in blacklisted and token.jti not in ended and expires_at > now
        if user is None or not user.active or not is_live:
            dead += 1
        elif move.is_new(user):  # or a second run would bring back sessions that have ended since the first
            draft.put(
                Session(id=token.jti, user_id=user.id, created_at=seconds(token.created_at), expires_at=expires_at)
            )
    for access in dump.ended_accesses.values():
        if seconds(access.expires_at) > now:
            draft.put(RevokedToken(id=access.jti, expires_at=seconds(access.expires_at)))
    if dead:
        move.leave_out(f"sessions ({dead})", "They had expired or ended, or their user is not active here.")
    if not dump.refresh_tokens:
        move.note("sessions", "The dump has none, so everyone signs in again. They are in the app token_blacklist.")
