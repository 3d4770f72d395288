"""The admin API's guests and invitations."""

from msgspec import Struct

from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.directory import guests
from gatekeeper.core.text import expiry
from gatekeeper.handlers.api.admin import AdminHandler, Page, PageQuery
from gatekeeper.handlers.api.base import operation
from gatekeeper.handlers.inviting import invite, link_for_guest
from gatekeeper.stores import records


class Guest(Struct):
    """All that a host may know of the account."""

    id: str
    tenant_id: str
    user_id: str
    username: str
    email: str
    first_name: str
    last_name: str
    invited_as: str
    state: guests.State
    expires_at: str | None
    waiting_since: str | None


class GuestsBase(AdminHandler):
    def listed(self, guest: records.Guest) -> Guest:
        view = self.gateway.state.view
        user = view.users[guest.user_id]
        return Guest(
            id=guest.id,
            tenant_id=guest.tenant_id,
            user_id=user.id,
            username=user.username,
            email=user.email,
            first_name=user.first_name,
            last_name=user.last_name,
            invited_as=guest.invited_as,
            state=guests.state_of(view, guest),
            expires_at=expiry.written(guest.expires_at),
            waiting_since=expiry.written(guest.waiting_since),
        )


class GuestsHandler(GuestsBase):
    @operation(query=PageQuery, answer=Page[Guest])
    def get(self) -> None:
        """List guests, by name, a page at a time."""
        self.reply_page(self.gateway.state.view.guests, self.listed)

    @operation(body=guests.GuestFields, answer=Guest, statuses=(201,))
    async def post(self) -> None:
        """Make a user a guest, with no invitation. For platform admins alone."""
        guest = await self.gateway.state.change(self.actor, guests.create, self.parse(guests.GuestFields))
        self.reply(self.listed(guest), 201)


class GuestHandler(GuestsBase):
    @operation(answer=Guest)
    def get(self, guest_id: str) -> None:
        """Read one guest."""
        self.reply(self.listed(self.authority.find(self.gateway.state.view.guests, guest_id)))

    @operation(body=guests.GuestChanges, answer=Guest)
    async def patch(self, guest_id: str) -> None:
        """Set or lift the guest's end."""
        changes = self.parse(guests.GuestChanges)
        self.reply(self.listed(await self.gateway.state.change(self.actor, guests.update, guest_id, changes)))

    @operation(statuses=(204,))
    async def delete(self, guest_id: str) -> None:
        """Remove the guest, with their grants in this tenant. Their account stays."""
        await self.gateway.state.change(self.actor, guests.delete, guest_id)
        self.reply(None, 204)


class Confirmation(Struct):
    waiting_since: str | None = None


class ConfirmHandler(GuestsBase):
    @operation(body=Confirmation, answer=Guest)
    async def post(self, guest_id: str) -> None:
        """Confirm with no link, and end all ways in but the password. With `waiting_since`, only at that value."""
        seen = self.parse(Confirmation).waiting_since
        self.reply(self.listed(await self.gateway.state.change(self.actor, guests.confirm, guest_id, seen)))


class InvitationRequest(invitations.InvitationFields, total=False):
    send_mail: bool
    language: str  # of the mail


class Invitation(Struct):
    id: str
    tenant_id: str
    email: str
    expires_at: str | None  # of the guest
    link_expires_at: str | None


class NewInvitation(Invitation):
    link: str
    mailed: bool


def _values(invitation: records.Invitation) -> tuple[str, str, str, str | None, str | None]:
    guest_end, link_end = expiry.written(invitation.guest_expires_at), expiry.written(invitation.expires_at)
    return invitation.id, invitation.tenant_id, invitation.email, guest_end, link_end


class InvitationsHandler(AdminHandler):
    @operation(query=PageQuery, answer=Page[Invitation])
    def get(self) -> None:
        """List the invitations that nobody has accepted yet."""
        self.reply_page(self.gateway.state.view.invitations, lambda invitation: Invitation(*_values(invitation)))

    @operation(body=InvitationRequest, answer=NewInvitation, statuses=(201,))
    async def post(self) -> None:
        """Invite a guest. Only this answer has the link. Mail, if set up, sends it unless `send_mail` is false."""
        request = self.parse(InvitationRequest)
        by_mail = request.get("send_mail", self.gateway.mailer.is_set_up)
        invitation, link = await invite(self, request, by_mail, request.get("language", ""))
        self.reply(NewInvitation(*_values(invitation), link, by_mail), 201)


class GuestLinkRequest(Struct):
    email: str = ""  # in place of the guest's `invited_as`
    send_mail: bool | None = None
    language: str = ""


class GuestLinkHandler(AdminHandler):
    @operation(body=GuestLinkRequest, answer=NewInvitation, statuses=(201,))
    async def post(self, guest_id: str) -> None:
        """Make the link by which a waiting guest confirms their account. It is mailed as an invitation is."""
        request = self.parse(GuestLinkRequest)
        by_mail = self.gateway.mailer.is_set_up if request.send_mail is None else request.send_mail
        invitation, link = await link_for_guest(self, guest_id, request.email, by_mail, request.language)
        self.reply(NewInvitation(*_values(invitation), link, by_mail), 201)


class InvitationHandler(AdminHandler):
    @operation(statuses=(204,))
    async def delete(self, invitation_id: str) -> None:
        """Withdraw an invitation."""
        await self.gateway.state.change(self.actor, invitations.delete, invitation_id)
        self.reply(None, 204)
