"""Who the caller is, and what they may do."""

from msgspec import Struct

from gatekeeper.core.access.entitlements import Assignment, Entitlement, Scopes, entitlement, entitlements
from gatekeeper.core.access.sight import Home
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.farms.catalog.listing import CatalogListing, Summary, catalog_for
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access
from gatekeeper.stores.records import Action


class IdentityHandler(ApiHandler):
    """These only read, so a service may ask about its caller."""

    access = Access.USER
    also_takes = ("service",)


class TenantName(Struct):
    id: str | None = None
    code: str | None = None
    name: str | None = None


class Profile(Struct, omit_defaults=True):
    uuid: str
    username: str
    email: str
    first_name: str
    last_name: str
    groups: list[str]
    tenant_id: str | None
    tenant_code: str | None
    tenant_name: str | None
    is_platform_admin: bool
    is_tenant_admin: bool
    is_read_only: bool
    guest_of: list[TenantName] = []


class Me(Struct):
    user: Profile
    services: list[Entitlement]


class MeHandler(IdentityHandler):
    @operation(answer=Me)
    def get(self) -> None:
        """The caller, and their rights on each service."""
        view, caller = self.gateway.state.view, self.caller()
        user, tenant = caller.user, caller.tenant
        hosts = (view.tenants[host_id] for host_id in caller.hosts)
        profile = Profile(
            uuid=user.id,
            username=user.username,
            email=user.email,
            first_name=user.first_name,
            last_name=user.last_name,
            groups=sorted(group.name for group in map(view.groups.get, user.group_ids) if group),
            tenant_id=user.tenant_id,
            tenant_code=tenant.code if tenant else None,
            tenant_name=tenant.name if tenant else None,
            is_platform_admin=user.platform_admin,
            is_tenant_admin=user.tenant_admin,
            is_read_only=user.read_only,
            guest_of=[TenantName(host.id, host.code, host.name) for host in sorted(hosts, key=lambda host: host.code)],
        )
        self.reply(Me(profile, entitlements(view, caller)))


class WhoAmI(Struct):
    user: str


class WhoAmIHandler(IdentityHandler):
    @operation(answer=WhoAmI)
    def get(self) -> None:
        """The caller's email and first name."""
        user = self.caller().user
        self.reply(WhoAmI(f"{user.email} {user.first_name}"))


class ServiceName(Struct):
    code: str
    name: str


class CalendarScopes(Struct):
    service: ServiceName
    tenant: TenantName
    roles: list[str]
    actions: list[Action]
    assignments: list[Assignment]
    unrestricted: bool
    scopes: Scopes
    summary: Summary


class ScopesHandler(IdentityHandler):
    @operation(answer=CalendarScopes)
    def get(self) -> None:
        """The caller's rights on FarmCalendar."""
        view, caller = self.gateway.state.view, self.caller()
        service, tenant = view.services[FARM_CALENDAR], caller.tenant
        entry = entitlement(view, caller, service) or Entitlement(
            service.code, service.name, [], [], Scopes(), [], False
        )
        self.reply(
            CalendarScopes(
                service=ServiceName(entry.code, entry.name),
                tenant=TenantName(tenant.id, tenant.code, tenant.name) if tenant else TenantName(),
                roles=entry.roles,
                actions=entry.actions,
                assignments=entry.assignments,
                unrestricted=entry.unrestricted,
                scopes=entry.scopes,
                summary=Summary(len(entry.scopes.farm), len(entry.scopes.parcel)),
            )
        )


class CatalogHandler(IdentityHandler):
    @operation(answer=CatalogListing)
    async def get(self) -> None:
        """The farms and parcels of the caller's tenant, and those granted by hosts. Only viewers get a payload."""
        caller, log, shown = self.caller(), self.gateway.read_log, set[Home]()
        listing = await catalog_for(self.gateway.state.view, caller, shown if log.is_on else None)
        if shown:
            log.note(caller.user, caller.key is not None, FARM_CALENDAR, shown)
        self.reply(listing)
