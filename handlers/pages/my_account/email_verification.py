"""Asks for the link that proves one's email, and takes it."""

from gatekeeper.core.auth.one_time_links import email_verification
from gatekeeper.core.languages import Text
from gatekeeper.core.mail import letters
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.forms import FormPage


class VerifyEmailPage(FormPage):
    access = Access.USER

    async def show(self, *path: str) -> None:
        user = self.caller.user
        intro = Text("Some applications ask whether {email} is really yours.", email=user.email) if user.email else ""
        if token := self.asked("token"):
            email_verification.require_link(self.view, user, token)
        verb = Text("It is mine") if token else Text("Mail me a link")
        self.show_form(Text("Confirm your email"), [], verb, "/account/", intro)

    async def submit(self, *path: str) -> None:
        state, mailer = self.gateway.state, self.gateway.mailer
        if token := self.asked("token"):
            await state.change(self.actor, email_verification.complete, token)
            self.go("/account/", Text("Your email is confirmed."))
            return
        user, link = await state.change(self.actor, email_verification.begin)
        language = self.own_language or mailer.language_for(user)
        await mailer.send(letters.email_link(user, mailer.link(link), email_verification.SECONDS, language))
        self.go("/account/", Text("A link is on its way to {email}.", email=user.email))
