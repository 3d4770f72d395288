"""Password links, and the mails that wait or have failed, in the admin API."""

from msgspec import Struct

from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.mail import unsent
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access


class LinkRequest(Struct):
    mail: bool = False


class PasswordLink(Struct):
    link: str | None  # None if it goes by mail


class Unsent(Struct):
    recipient: str
    purpose: str
    user_id: str | None
    error: str | None  # None while it waits


class UnsentMails(Struct):
    results: list[Unsent]


class PasswordLinkHandler(ApiHandler):
    access = Access.ADMIN

    @operation(body=LinkRequest, answer=PasswordLink, statuses=(201, 202))
    async def post(self, user_id: str) -> None:
        """Make a one-time link that sets the user's password, and answer with it or mail it to them."""
        gateway = self.gateway
        if self.parse(LinkRequest).mail:
            await gateway.password_links.send(self.actor, [user_id])
            self.reply(PasswordLink(None), 202)
        else:
            hours = gateway.settings.login.link_hours
            secret = await gateway.state.change(self.actor, links.for_password, user_id, hours)
            self.reply(PasswordLink(self.public_url + links.path(secret)), 201)


class UnsentMailHandler(ApiHandler):
    access = Access.ADMIN

    @operation(answer=UnsentMails)
    async def get(self) -> None:
        """List the mails that wait or have failed, newest first."""
        mails = unsent.visible(Authority(self.gateway.state.view, self.actor))
        self.reply(UnsentMails([Unsent(m.recipient, m.purpose, m.user_id, unsent.error_of(m) or None) for m in mails]))
