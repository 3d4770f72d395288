"""Asking for a password link by mail."""

from gatekeeper.core.auth.challenges import LONGEST_NOTE
from gatekeeper.core.languages import Text
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.next_url import unless_secret
from gatekeeper.handlers.pages.widgets import Field

ACCOUNT = Field("username", Text("Username or email"), required=True, autocomplete="username")


class ForgotPasswordPage(FormPage):
    access = Access.ANYONE

    async def show(self, *path: str) -> None:
        self.render("forgot_password.html", fields=[ACCOUNT], asked=False)

    async def submit(self, *path: str) -> None:
        """The answer shows nothing of what was typed, so it is the same for all."""
        # A host's link stays in this browser: the mailbox may be that of the guest's own admin.
        wanted = unless_secret(self.asked_next) if len(self.asked_next) <= LONGEST_NOTE else ""
        await self.gateway.password_links.ask(self.actor, self.sent("username"), self.own_language, wanted)
        if self.asked_next:
            self.keep_next(self.asked_next)
        self.render("forgot_password.html", fields=[], asked=True)
