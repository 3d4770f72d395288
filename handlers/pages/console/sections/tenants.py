"""Tenants."""

from gatekeeper.core.directory import tenants
from gatekeeper.handlers.pages.console.section import Section, deletion, switches
from gatekeeper.handlers.pages.widgets import Cell, Field, state_cell
from gatekeeper.stores.records import Tenant

_APART = "Grants on farms and parcels then hold in every service, and for its guests too."
_TOGETHER = (
    "Its farms are then no longer kept apart: each of its users can see and delete the others' datasets, locations and "
    "models, and its guests lose them. What is made meanwhile has no maker and no place."
)


class Tenants(Section[Tenant]):
    name, record_type, new_label, template = "tenants", Tenant, "New tenant", "console/tenant.html"
    about = "A tenant is an organisation, with its own users and farms."
    when_empty = "Create a tenant for each organisation that uses your services."
    headings = ("Name", "Code", "Users", "Farms", "State")
    platform_only, by_tenant = True, False
    steps = (
        *switches(tenants.update, "Its users are locked out until it is enabled again."),
        deletion(
            tenants.delete,
            "Any farms that it still has stay in FarmCalendar, with no tenant.",
            "Any records stay in the other services, where only platform admins see them.",
            "To download and delete those first, press Departure on its page.",
        ),
    )

    def cells(self, record: Tenant) -> list[Cell]:
        members = sum(map(self.authority.covers, self.view.users.where(tenant_id=record.id)))
        farms = sum(not farm.gone for farm in self.view.farms.where(tenant_id=record.id))
        return [
            Cell(record.name, self.link(record)),
            Cell(record.code),
            Cell(str(members), f"/admin/users/?tenant={record.id}"),
            Cell(str(farms), f"/admin/catalog/?tenant={record.id}"),
            state_cell(record.active),
        ]

    def fields(self, record: Tenant | None) -> list[Field]:
        hint = "A short word for files and logs, such as olives."
        apart = record.farms_apart if record else tenants.starts_with_farms_apart(self.view)
        return [
            Field("name", "Name", value=record.name if record else "", required=True),
            Field("code", "Code", value=record.code if record else "", hint=hint, required=True),
            Field("farms_apart", "Keep farms apart", "switch", apart, _APART),
        ]

    def warning(self, record: Tenant) -> str:
        return _TOGETHER if record.farms_apart and not self.page.sent("farms_apart") else ""

    async def save(self, record: Tenant | None) -> Tenant:
        fields = self.texts("name", "code") | self.flags("farms_apart")
        return await self.store(tenants.create, tenants.update, record, fields)
