"""Grants. They are made on the granting page."""

from urllib.parse import quote

from gatekeeper.core.access.callers import is_live
from gatekeeper.core.directory import grants, guests
from gatekeeper.core.directory.authority import can_sign_in
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory.entries import describe, describe_scope
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.text import expiry
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.expiry_fields import active_cell, end_field, ended_cell, sent_end
from gatekeeper.handlers.pages.console.section import Section, Step, places_searched
from gatekeeper.handlers.pages.console.sections.guests import WAITING
from gatekeeper.handlers.pages.widgets import Cell, Field, in_order
from gatekeeper.stores.records import Grant

DORMANT = Cell("Dormant", note="Its place or holder is not in the tenant", tone="warn")
DISABLED = Cell("Disabled", note="Its holder cannot sign in", tone="plain")
TABS = ("grants", "shares")


def sharing_field(value: bool = False) -> Field:
    hint = "They see who can see the place and who has looked, and can share it with a member or guest until a day."
    return Field("may_share", "May share", "switch", value, hint)


def place_page(page: PageHandler) -> str:
    """That of the farm or parcel on which a step was asked for, if it was."""
    place_id = page.sent("back_to")
    return place_id and f"/admin/catalog/{quote(place_id, safe='')}/"


class Grants(Section[Grant]):
    name, record_type, new_label, pages = "grants", Grant, "Grant access", ("edit",)
    tabs = TABS
    about = "A grant gives a person or a group a role on a farm, a parcel or the whole tenant."
    when_empty = "Until you grant access, only admins and read-only users see any farm."
    headings = ("Who", "Role", "Where", "Tenant", "State")
    steps = (Step("delete", "Revoke", "Revoked", grants.delete, ["The access ends at once."]),)

    def cells(self, record: Grant) -> list[Cell]:
        view, role = self.view, self.view.roles[record.role_id]
        holder = view.users.get(record.user_id) or view.groups.get(record.group_id)
        scope, is_guest = describe_scope(view, record), guest_in(view, record.tenant_id, record.user_id) is not None
        return [
            Cell(
                describe(view, holder), self.link(record), "Group" if record.group_id else "Guest" if is_guest else ""
            ),
            Cell(role.name, note=f"{view.services[role.service_id].name}: {in_order(role.actions)}"),
            Cell(scope[0].upper() + scope[1:], note="May share" if record.may_share else ""),
            self.tenant_cell(record.tenant_id),
            self._state(record),
        ]

    def _state(self, record: Grant) -> Cell:
        view = self.view
        user, guest = view.users.get(record.user_id), guest_in(view, record.tenant_id, record.user_id)
        known = user if self.authority.covers(user) else None  # a guest's account is not the host's business
        end = expiry.earliest(*(one.expires_at for one in (record, guest, known) if one))
        if any(expiry.has_ended(one) for one in (record, guest, known) if one):
            return ended_cell(self.page, end)
        if not is_live(view, record) or (user and not guest and user.tenant_id != record.tenant_id):
            return DORMANT
        if guest and guests.state_of(view, guest) == "waiting":
            return WAITING
        if not view.tenants[record.tenant_id].active or (user and not can_sign_in(view, user)):
            return DISABLED
        return active_cell(self.page, end)

    def places(self) -> list[tuple[str, str]]:
        return places_searched(self.page)

    def after_step(self) -> str:
        return place_page(self.page)

    def fields(self, record: Grant | None) -> list[Field]:
        assert record is not None
        service = self.view.services[self.view.roles[record.role_id].service_id]
        offered = (role for role in self.view.roles.where(tenant_id=record.tenant_id) if role.service_id == service.id)
        weakest_first = sorted(offered, key=lambda role: len(role.actions))
        options = [(role.id, f"{role.name}: {in_order(role.actions)}") for role in weakest_first]
        return [
            Field("role_id", f"Role on {service.name}", "radios", record.role_id, options=options),
            end_field(self.page, record.expires_at),
            *([sharing_field(record.may_share)] if service.id == FARM_CALENDAR else []),
        ]

    async def save(self, record: Grant | None) -> Grant:
        assert record is not None
        return await self.store_edit(
            grants.update,
            record,
            self.texts("role_id") | self.flags("may_share") | sent_end(self.page, record.expires_at),
        )
