"""Roles."""

from gatekeeper.core.directory import listing, roles, services
from gatekeeper.handlers.pages.console.section import Section, deletion
from gatekeeper.handlers.pages.widgets import ACTION_OPTIONS, Cell, Field, in_order
from gatekeeper.stores.records import Role


class Roles(Section[Role]):
    name, record_type, new_label = "roles", Role, "New role"
    about = "A role is a set of actions on one service. Its name gives no power."
    when_empty = "Each tenant starts with Viewer, Contributor and Manager. Create a tenant first."
    headings = ("Name", "Tenant", "Service", "Actions", "Grants")
    steps = (deletion(roles.delete),)

    def cells(self, record: Role) -> list[Cell]:
        return [
            Cell(record.name, self.link(record)),
            self.tenant_cell(record.tenant_id),
            Cell(self.view.services[record.service_id].name),
            Cell(in_order(record.actions)),
            Cell(str(sum(map(self.authority.covers, self.view.grants.where(role_id=record.id))))),
        ]

    def fields(self, record: Role | None) -> list[Field]:
        name = Field("name", "Name", value=record.name if record else "", required=True)
        actions = Field("actions", "Actions", "checks", record.actions if record else ["view"], options=ACTION_OPTIONS)
        if record:
            return [name, actions]
        offered = [(service.id, service.name) for service in listing.search(self.authority, self.view.services)]
        hint = "On an open service, roles make no difference."
        service = Field("service_id", "Service", "select", services.FARM_CALENDAR, hint, offered, required=True)
        return [name, *self.tenant_field(None), service, actions]

    async def save(self, record: Role | None) -> Role:
        fields = self.texts("name") if record else self.texts("name", "service_id")
        fields["actions"] = tuple(self.page.sent_all("actions"))
        return await self.store(roles.create, roles.update, record, fields)
