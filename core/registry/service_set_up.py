"""Adds a service with its routes and its first users, in one change."""

import re
from collections.abc import Iterator

from msgspec import Struct

from gatekeeper.core.directory import grants, roles, services
from gatekeeper.core.directory.authority import Authority, is_offered
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.registry import routes
from gatekeeper.core.registry.router import METHODS
from gatekeeper.stores.records import Action, Group, Role, Service, User

MOST = 500  # routes, and people, at once: no other request is served while they are checked

_METHODS_FIRST = re.compile(rf"((?:(?:{'|'.join(METHODS)})[\s,]+)*)(\S+)", re.I)


class Plan(Struct, frozen=True):
    fields: services.ServiceFields
    address: str = ""  # it must have passed the registry's guard
    routes: str = ""  # one a line, such as "GET POST api/notes/"
    people: str = ""  # usernames or emails, one a line or with commas between
    group_ids: tuple[str, ...] = ()
    actions: tuple[Action, ...] = ("view",)


def carry_out(draft: Draft, plan: Plan) -> Service:
    service = _create(draft, plan.fields)
    _add_routes(draft, service, plan)
    _let_in(draft, service, plan)
    return service


def _create(draft: Draft, fields: services.ServiceFields) -> Service:
    """With no code, the proxy name serves as one, and is then what must be mended if that is refused."""
    if fields["code"].strip():
        return services.create(draft, fields)
    try:
        return services.create(draft, fields | {"code": fields["proxy_name"].upper()})
    except Invalid as error:
        if "code" in error.fields:
            error.fields.setdefault("proxy_name", error.fields.pop("code"))
        raise


def _add_routes(draft: Draft, service: Service, plan: Plan) -> None:
    lines = [(number, line.strip()) for number, line in enumerate(plan.routes.splitlines(), 1) if line.strip()]
    if lines and not plan.address:
        raise Invalid.field("address", "Give the address that these routes lead to.")
    if plan.address and not 0 < len(lines) <= MOST:
        raise Invalid.field("routes", f"List between 1 and {MOST} routes. Only these are passed on to the address.")
    for number, line in lines:
        parts = _METHODS_FIRST.fullmatch(line)
        if parts is None or parts[2].upper() in METHODS or "://" in line:
            raise Invalid.field("routes", f"Line {number}: write methods and then a path, as in GET api/notes/{{id}}/.")
        methods = tuple(parts[1].replace(",", " ").split()) or ("GET",)
        try:
            routes.save(draft, routes.Registration(plan.address, service.proxy_name, parts[2], methods))
        except Invalid as error:
            raise Invalid.field("routes", f"Line {number}: the {error.message}") from None


def _let_in(draft: Draft, service: Service, plan: Plan) -> None:
    """Through one role in each of their tenants."""
    role_in: dict[str, Role] = {}
    for field, name, holder in _holders(draft, plan):
        if service.access != "roles":
            raise Invalid.field("access", "Choose Roles to let in only the people and groups below, or name none.")
        if holder.tenant_id is None:
            raise Invalid.field(field, f"{name} has no tenant, so cannot be granted a role.")
        if not is_offered(service, holder.tenant_id):
            raise Invalid.field(field, f"{name} is in a tenant that is not ticked.")
        if holder.tenant_id not in role_in:
            label = "Viewer" if plan.actions == ("view",) else "User"
            role_in[holder.tenant_id] = roles.create(
                draft, {"tenant_id": holder.tenant_id, "service_id": service.id, "name": label, "actions": plan.actions}
            )
        grant: grants.GrantFields = {"role_id": role_in[holder.tenant_id].id, "scope_type": "tenant"}
        grant["user_id" if isinstance(holder, User) else "group_id"] = holder.id
        grants.create(draft, grant)


def _holders(draft: Draft, plan: Plan) -> Iterator[tuple[str, str, User | Group]]:
    """Each with the field that named it, and its name."""
    names = [name.strip() for name in re.split(r"[,;\n]", plan.people) if name.strip()]
    if len(names) > MOST:
        raise Invalid.field("people", f"Name at most {MOST} people. For more, use a group.")
    for name in names:
        user = draft.users.named(name)
        if user is None:
            raise Invalid.field("people", f"There is no user named {name[:150]}.")
        yield "people", user.username, user
    for group_id in dict.fromkeys(plan.group_ids):
        group = Authority.of(draft).find(draft.groups, group_id, "group_ids")
        yield "group_ids", group.name, group
