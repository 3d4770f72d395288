"""Guests, and the invitations that make them. A host is shown nothing of an account but its names and email."""

from typing import Any

from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.directory import guests
from gatekeeper.handlers.pages.console.expiry_fields import active_cell, end_field, ended_cell, sent_end
from gatekeeper.handlers.pages.console.section import Section, Step
from gatekeeper.handlers.pages.my_account.access_summary import reach_of
from gatekeeper.handlers.pages.widgets import Cell, Field, until, when
from gatekeeper.stores.records import Guest, Invitation

INVITE = "/admin/invitations/new/"
TABS = ("guests", "invitations")
WAITING = Cell("Waiting", note="The guest must open your link", tone="warn")


class Guests(Section[Guest]):
    name, record_type, pages, template = "guests", Guest, ("edit",), "console/guest.html"
    new_label, new_path, tabs = "Invite a guest", INVITE, TABS
    about = "People from outside, such as advisers, who have just what you grant them."
    when_empty = "Invite an adviser by email. One account then serves every tenant that they work for."
    headings = ("Username", "Email", "Tenant", "State")
    steps = (Step("delete", "Remove", "Removed", guests.delete, ["The access ends at once. Their account stays."]),)

    def cells(self, record: Guest) -> list[Cell]:
        user = self.view.users[record.user_id]
        states = {
            "active": active_cell(self.page, record.expires_at),
            "ended": ended_cell(self.page, record.expires_at),
            "waiting": WAITING,
            "disabled": Cell("Disabled", note="The guest cannot sign in", tone="plain"),
        }
        invited_as = "" if record.invited_as in ("", user.email) else f"Invited as {record.invited_as}"
        return [
            Cell(user.username, self.link(record), user.full_name),
            Cell(user.email or "No email", note=invited_as),
            self.tenant_cell(record.tenant_id),
            states[guests.state_of(self.view, record)],
        ]

    def fields(self, record: Guest | None) -> list[Field]:
        assert record is not None
        return [end_field(self.page, record.expires_at)]

    async def save(self, record: Guest | None) -> Guest:
        assert record is not None
        return await self.store_edit(guests.update, record, sent_end(self.page, record.expires_at))

    def extras(self, record: Guest) -> dict[str, Any]:
        user = self.view.users[record.user_id]
        reach = reach_of(self.view, user, self.page.asked("page"), record.tenant_id)
        granted = [line for line in reach.services if any(ground.grant_id for ground in line.grounds)]
        links = [one for one in self.view.invitations.where(tenant_id=record.tenant_id) if one.user_id == user.id]
        waits = guests.state_of(self.view, record) == "waiting"
        return {"user": user, "reach": reach, "granted": granted, "waits": waits, "links": links}


class Invitations(Section[Invitation]):
    name, record_type, pages, exports = "invitations", Invitation, (), False
    new_label, new_path, tabs = "Invite a guest", INVITE, TABS
    about = "Links that nobody has used yet. Whoever opens one becomes a guest."
    when_empty = "No invitation is open."
    headings = ("Email", "Tenant", "Guest until", "Link expires")
    steps = (Step("delete", "Withdraw", "Withdrew", invitations.delete, ["The link stops working."]),)

    def cells(self, record: Invitation) -> list[Cell]:
        guest = self.view.users.get(record.user_id)
        renewal = (
            f"Its holder can renew it until {when(record.renewable_until, self.page.zone)}"
            if record.renewable_until
            else ""
        )
        return [
            Cell(record.email or "No email", note=f"Confirms {guest.username}" if guest else ""),
            self.tenant_cell(record.tenant_id),
            Cell("" if guest else until(record.guest_expires_at, self.page.zone)),
            Cell(when(record.expires_at, self.page.zone), note=renewal),
        ]
