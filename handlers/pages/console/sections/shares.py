"""Shares. Their sharers make them, on their own account pages."""

from gatekeeper.core.directory import shares
from gatekeeper.core.memory.entries import describe_scope, name_in
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.sharing.own import actions_given
from gatekeeper.core.text import expiry
from gatekeeper.handlers.pages.console.expiry_fields import active_cell, ended_cell
from gatekeeper.handlers.pages.console.section import Section, Step
from gatekeeper.handlers.pages.console.sections.grants import TABS, place_page
from gatekeeper.handlers.pages.widgets import Cell, in_order
from gatekeeper.stores.records import Share

DORMANT = Cell("Dormant", note="Its sharer or its holder lacks the access now", tone="warn")


class Shares(Section[Share]):
    name, record_type, pages, tabs = "shares", Share, (), TABS
    about = "What people have passed on of a grant that may be shared. A share never gives more than that grant."
    when_empty = "Nobody has shared anything. To let someone, tick “May share” on their grant."
    headings = ("Who", "Role", "Where", "Shared by", "Tenant", "State")
    steps = (Step("delete", "End", "Ended", shares.delete, ["The access ends at once."]),)

    def cells(self, record: Share) -> list[Cell]:
        view, tenant_id = self.view, record.tenant_id
        scope, end, actions = describe_scope(view, record), shares.end_of(view, record), actions_given(view, record)
        grant = f"/admin/grants/{record.grant_id}/" if self.authority.covers(view.grants.get(record.grant_id)) else ""
        state = active_cell(self.page, end) if actions else DORMANT
        return [
            Cell(
                name_in(view, tenant_id, record.user_id),
                note="Guest" if guest_in(view, tenant_id, record.user_id) else "",
            ),
            Cell(view.roles[record.role_id].name, note=in_order(actions)),
            Cell(scope[0].upper() + scope[1:]),
            Cell(name_in(view, tenant_id, record.sharer_id), grant),
            self.tenant_cell(tenant_id),
            ended_cell(self.page, end) if expiry.has_passed(end) else state,
        ]

    def after_step(self) -> str:
        return place_page(self.page)
