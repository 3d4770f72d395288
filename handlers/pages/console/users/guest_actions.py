"""What a host does for guests, beyond editing them: inviting, and confirming."""

from typing import Any

from gatekeeper.core.auth.one_time_links.invitations import DAYS
from gatekeeper.core.directory import guests
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.inviting import invite, link_for_guest
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.expiry_fields import end_field, sent_end
from gatekeeper.handlers.pages.console.operations.mail import language_field
from gatekeeper.handlers.pages.console.sections.guests import Invitations
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import Field


def _mail_fields(page: PageHandler) -> list[Field]:
    switch = Field("send_mail", "Send the link by mail", "switch", True, "Or you get it to copy.")
    return [switch, language_field(page.gateway.settings)] if page.gateway.mailer.is_set_up else []


class InvitePage(FormPage):
    access = Access.ADMIN

    async def show(self, *path: str) -> None:
        fields = [
            Field("email", "Email", "email", required=True),
            *Invitations(self).tenant_field(None),
            end_field(self),
            *_mail_fields(self),
        ]
        intro = "Whoever opens the link signs in or makes an account, and becomes a guest. You then grant them access."
        self.show_form("Invite a guest", fields, "Invite", "/admin/guests/", intro)

    async def submit(self, *path: str) -> None:
        fields: Any = {"email": self.sent("email"), "tenant_id": self.sent("tenant_id"), **sent_end(self)}
        by_mail = bool(self.sent("send_mail"))
        invitation, link = await invite(self, fields, by_mail, self.sent("language"))
        if by_mail:
            self.go("/admin/invitations/", f"The invitation is being sent to {invitation.email}.")
            return
        self.render(
            "secret.html",
            title=f"Invitation for {invitation.email}",
            intro=f"Send it yourself. Whoever opens it within {DAYS} days can become a guest, once.",
            label="Link",
            secrets=[link],
            back="/admin/invitations/",
        )


class GuestLinkPage(FormPage):
    access = Access.ADMIN

    async def show(self, *path: str) -> None:
        guest = self.authority.find(self.view.guests, path[0])
        if fields := _mail_fields(self):
            hint = "One that only the guest reads. Do not copy it from their account: their own admin can change that."
            fields.insert(0, Field("email", "Email", "email", guest.invited_as, hint))
        title = f"A link for {self.view.users[guest.user_id].username}"
        intro = "The guest opens it, signs in and chooses a new password. Any earlier link for them stops working."
        self.show_form(title, fields, "Make the link", f"/admin/guests/{guest.id}/", intro)

    async def submit(self, *path: str) -> None:
        by_mail, back = bool(self.sent("send_mail")), f"/admin/guests/{path[0]}/"
        invitation, link = await link_for_guest(self, path[0], self.sent("email"), by_mail, self.sent("language"))
        if by_mail:
            self.go(back, f"The link is being sent to {invitation.email}.")
            return
        intro = f"Send it to the guest alone, where their own admin cannot read it. It works once, within {DAYS} days."
        self.render("secret.html", title="Link for the guest", intro=intro, label="Link", secrets=[link], back=back)


class ConfirmGuest(PageHandler):
    access = Access.ADMIN

    async def post(self, guest_id: str) -> None:
        await self.gateway.state.change(self.actor, guests.confirm, guest_id, self.sent("waiting_since") or None)
        self.go(f"/admin/guests/{guest_id}/", "The guest is confirmed, and their grants count.")
