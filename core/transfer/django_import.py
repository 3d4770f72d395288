"""Brings a Django GateKeeper's data over. It only adds: what the store has already stays as it is."""

import time
from collections import Counter
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from gatekeeper.core.auth import passwords
from gatekeeper.core.directory import services, tenants, users
from gatekeeper.core.directory.fields import as_uuid
from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.registry import addresses, paths, routes
from gatekeeper.core.registry.router import scoped_places
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer import django_dump, django_rights
from gatekeeper.core.transfer.django_dump import ACTIVE, Dump, Key, seconds
from gatekeeper.core.transfer.django_move import Move, Report, require_active, require_present
from gatekeeper.stores.records import Farm, Parcel, RevokedToken, Session


def bring_over(draft: Draft, dump: Dump, settings: Settings) -> Report:
    move = Move(draft, dump)
    for key, tenant in dump.tenants.items():
        with move.trying(f"tenant {tenant.code}"):
            _tenant(move, key, tenant)
    for key, service in dump.services.items():
        with move.trying(f"service {service.service_code}"):
            _service(move, key, service)
    _routes(move, settings)
    for resource in sorted(dump.resources.values(), key=lambda resource: resource.resource_type != "farm"):
        with move.trying(f"{resource.resource_type} {resource.name or resource.resource_id}"):
            _resource(move, resource)
    for key, user in dump.users.items():
        with move.trying(f"user {user.username}"):
            _user(move, key, user)
    django_rights.bring_over(move)
    _sessions(move)

    report = move.report
    report.left_out += [f"{model} ({count}): has no counterpart here." for model, count in dump.other_models.items()]
    report.changed = dict(Counter(after.kind for _, after in draft.differences() if after))
    return report


def _tenant(move: Move, key: Key, row: django_dump.Tenant) -> None:
    require_present(row)
    draft, tenant_id = move.draft, as_uuid(str(key), "id")
    fields: tenants.TenantFields = {"code": row.code, "name": row.name or row.code, "active": row.status == ACTIVE}
    known = draft.base.tenants.get(tenant_id) or draft.base.tenants.named(row.code)
    if known and known.id != tenant_id:
        move.report.notes.append(f"tenant {row.code}: joined with the tenant of that code that was here already.")
    move.tenants[key] = (known or tenants.create(draft, fields, tenant_id)).id


def _service(move: Move, key: Key, row: django_dump.Service) -> None:
    require_present(row)
    draft, code = move.draft, row.service_code
    fields: services.ServiceFields = {"code": code, "name": row.service_name or code, "proxy_name": code.lower()}
    service = draft.services.named("code", code) or services.create(draft, fields)
    if row.status != ACTIVE and not draft.base.routes.where(service_id=service.id):
        services.update(draft, service.id, {"active": False})
    move.services[key] = service.id


def _routes(move: Move, settings: Settings) -> None:
    draft, added = move.draft, {}
    for row in sorted(move.dump.routes.values(), key=lambda row: seconds(row.updated_at)):  # the newest address wins
        with move.trying(f"route {row.service_name} {row.endpoint}"):
            require_active(row)
            try:
                addresses.guard(row.base_url.strip(), (), settings.proxy.allowed_upstreams)
            except Invalid as error:
                raise Invalid(f"Its base_url {error.message}") from None
            known = draft.base.services.named("proxy", row.service_name)
            if known and draft.base.routes.holder_of(f"{known.id} {paths.normal_endpoint(row.endpoint)[1]}"):
                continue
            params = row.params if isinstance(row.params, str | None) else msgspec.json.encode(row.params).decode()
            registration = routes.Registration(
                row.base_url, row.service_name, row.endpoint, tuple(row.methods), params, row.comments
            )
            route, _ = routes.save(draft, registration)
            # Any user could register a route there, so no platform admin has vouched for its address.
            added[route.id] = draft.put(replace(route, vetted=False))
    for service in {draft.services[route.service_id] for route in added.values()}:
        if draft.base.services.get(service.id) is None:
            is_calendar = "".join(filter(str.isalpha, service.proxy_name.lower())) in ("farmcalendar", "fc")
            services.update(draft, service.id, {"access": "scoped" if is_calendar else "open"})
    guarded = scoped_places(draft, settings.catalog.source)
    for route in added.values():
        service = draft.services[route.service_id]
        if service.access != "scoped" and addresses.parse(route.base_url).place in guarded:
            draft.delete(route)
            why = "It points at FarmCalendar's address, and would serve it unfiltered."
            move.report.left_out.append(f"route {service.proxy_name} {route.endpoint}: {why}")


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
            move.report.notes.append(f"farm {name}: stays with the tenant that has it here.")
    elif row.resource_type != "parcel":
        raise Invalid("It is neither a farm nor a parcel.")
    elif draft.parcels.get(record_id) is None:
        farm_id = None
        with suppress(Refusal):
            farm_id = as_uuid(row.farm_id or "", "farm_id")
        draft.put(Parcel(id=record_id, farm_id=farm_id, name=name, payload=payload, synced_at=synced_at, gone=gone))
        home = draft.farms.get(farm_id)
        if (home.tenant_id if home else None) != owner:
            move.report.notes.append(f"parcel {name}: had another owner than its farm. Here it follows its farm.")


def _user(move: Move, key: Key, row: django_dump.User) -> None:
    require_present(row)
    draft, user_id = move.draft, as_uuid(row.uuid, "uuid")
    if draft.base.users.get(user_id):
        move.users[key] = user_id
        return
    if row.tenant is not None and row.tenant not in move.tenants:
        raise Invalid("The user's tenant was left out.")
    email, password_hash = (row.email or "").strip(), row.password
    notes = []
    if email and (draft.users.named(email) or "@" not in email):
        notes.append(f"has no email here, as {email} is taken or is not one")
        email = ""
    if not passwords.is_hash(password_hash):
        notes.append("has no usable password, and needs a link to set one")
        password_hash = ""
    fields: users.UserFields = {
        "username": row.username,
        "email": email,
        "first_name": row.first_name or "",
        "last_name": row.last_name or "",
        "tenant_id": move.tenants.get(row.tenant),
        "active": row.is_active and row.status == ACTIVE,
        "platform_admin": row.is_superuser,
        "tenant_admin": row.is_tenant_admin and row.tenant is not None,
    }
    if draft.users.get(user_id):
        raise Invalid("Another user has the same UUID.")
    user = users.create(draft, fields, password_hash, user_id)
    draft.put(replace(user, created_at=seconds(row.date_joined) or user.created_at))
    move.users[key] = user_id
    move.report.notes += [f"user {row.username}: {note}." for note in notes]


def _sessions(move: Move) -> None:
    dump, draft, now = move.dump, move.draft, time.time()
    blacklisted = {row.token for row in dump.blacklistings.values()}
    ended = {row.rjti for row in dump.ended_refreshes.values()}
    dead = 0
    for key, token in dump.refresh_tokens.items():
        user = draft.users.get(move.users.get(token.user))
        expires_at = seconds(token.expires_at)
        if user is None or not user.active or key in blacklisted or token.jti in ended or expires_at <= now:
            dead += 1
        elif move.is_new(user):  # or a second run would bring back what was logged out since the first
            draft.put(
                Session(id=token.jti, user_id=user.id, created_at=seconds(token.created_at), expires_at=expires_at)
            )
    for access in dump.ended_accesses.values():
        if seconds(access.expires_at) > now:
            draft.put(RevokedToken(id=access.jti, expires_at=seconds(access.expires_at)))
    if dead:
        move.report.left_out.append(f"sessions ({dead}): expired, logged out, or of a user who is not active here.")
