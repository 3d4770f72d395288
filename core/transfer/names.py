"""Finds what files and commands refer to by name, and suggests what a misspelt name may have meant."""

from collections.abc import Iterable
from itertools import islice

from gatekeeper.core.errors import NotFound
from gatekeeper.core.files.tables import did_you_mean
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Group, Role, Service, Tenant, User

MAX_COMPARED = 2000  # so that a file full of wrong names is not compared with every user for each


def unknown(what: str, name: str, known: Iterable[str]) -> NotFound:
    return NotFound(f"There is no {what} {name!r}.{did_you_mean(name, islice(known, MAX_COMPARED))}")


def tenant(view: View, code: str) -> Tenant:
    if found := view.tenants.named(code.strip()):
        return found
    raise unknown("tenant", code, (tenant.code for tenant in view.tenants))


def user(view: View, name: str) -> User:
    if found := view.users.named(name.strip()):
        return found
    raise unknown("user", name, (user.username for user in view.users))


def service(view: View, code: str) -> Service:
    if found := view.services.named("code", code.strip()) or view.services.named("proxy", code.strip()):
        return found
    raise unknown("service", code, (service.code for service in view.services))


def group(view: View, tenant_id: str, name: str) -> Group:
    if found := view.groups.named(tenant_id, name.strip()):
        return found
    raise unknown("group in that tenant named", name, (g.name for g in view.groups.where(tenant_id=tenant_id)))


def role(view: View, tenant_id: str, service: Service, name: str) -> Role:
    if found := view.roles.named(tenant_id, service.id, name.strip()):
        return found
    others = (role.name for role in view.roles.where(tenant_id=tenant_id) if role.service_id == service.id)
    raise unknown(f"{service.code} role in that tenant named", name, others)
