"""Finds what files and commands refer to by name, and suggests what a misspelt name may have meant."""

from collections.abc import Iterable, Sequence
from itertools import islice

from gatekeeper.core.errors import Invalid, NotFound
from gatekeeper.core.files.tables import did_you_mean
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.names import tidy
from gatekeeper.stores.records import Group, Role, Service, Tenant, User, fold

MAX_COMPARED = 2000  # so that a file full of wrong names is not compared with every user for each


def unknown(what: str, name: str, known: Iterable[str]) -> NotFound:
    return NotFound(f"There is no {what} {name!r}.{did_you_mean(name, islice(known, MAX_COMPARED))}")


def tenant(view: View, code: str) -> Tenant:
    if found := view.tenants.named(code.strip()):
        return found
    raise unknown("tenant", code, (tenant.code for tenant in view.tenants))


def tenant_among(tenants: Sequence[Tenant], name: str) -> Tenant:
    """By its code or, if none has that code, by its name."""
    wanted = _plain(name)
    found = [tenant for tenant in tenants if _plain(tenant.code) == wanted]
    found = found or [tenant for tenant in tenants if _plain(tenant.name) == wanted]
    if len(found) > 1:
        codes = ", ".join(sorted(tenant.code for tenant in found))
        raise Invalid(f"Several tenants are named {name!r}. Give the code of one: {codes}.")
    if not found:
        raise unknown("tenant", name, (known for tenant in tenants for known in (tenant.code, tenant.name)))
    return found[0]


def _plain(name: str) -> str:
    return fold(" ".join(tidy(name).split()))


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
