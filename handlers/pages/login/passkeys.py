"""Signing in with a passkey, and looking after one's own. static/passkeys.js is the browser's half."""

import asyncio

import msgspec

from gatekeeper.core.auth import challenges
from gatekeeper.core.auth.challenges import Purpose, Secret
from gatekeeper.core.auth.mfa import passkeys
from gatekeeper.core.auth.mfa.passkeys import Site
from gatekeeper.core.errors import Refusal
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.users.user_actions import UserStep
from gatekeeper.handlers.pages.forms import FormPage, Question, confirmed
from gatekeeper.handlers.pages.login.flow import SignInFlow
from gatekeeper.handlers.pages.my_account.account import AsksAgain
from gatekeeper.handlers.pages.widgets import Field
from gatekeeper.stores.records import Challenge, User

NAME_HINT = Text("To tell it from your others, such as “my phone”.")


class WithPasskey(PageHandler):
    @property
    def site(self) -> Site:
        return Site.at(self.gateway.settings.server.public_url, self.gateway.settings.site.label)

    async def take_answer(self, purpose: Purpose) -> tuple[Secret, Challenge]:
        secret = Secret(purpose, self.browser_secret, self.sent("challenge"))
        session_id = self.session.id if self.session else ""
        challenge = await self.gateway.state.change(self.actor, challenges.spend, secret, session_id)
        await asyncio.to_thread(passkeys.preload)
        return secret, challenge


class PasskeyOptions(WithPasskey):
    """For the script on the sign-in page, so it answers in JSON."""

    access = Access.ANYONE

    async def post(self) -> None:
        login = self.gateway.settings.login
        secret = await self.gateway.state.change(self.actor, challenges.issue, login, "passkey", self.browser_secret)
        verify = bool(self.asked("verify")) or passkeys.all_verify(self.view)
        self.finish(passkeys.request_options(self.site, secret, verify=verify))

    def write_refusal(self, refusal: Refusal) -> None:
        self.set_status(refusal.status)
        self.answer_headers.update(refusal.headers)
        self.finish({"detail": refusal.in_language(refusal.message, self.language)})


class PasskeyLogin(WithPasskey, SignInFlow):
    form_path = "/login/"

    @property
    def tied_to(self) -> str:
        return self.browser_secret

    async def get(self, *path: str) -> None:
        self.go(self.with_query(self.form_path))

    async def submit(self, *path: str) -> None:
        secret, _ = await self.take_answer("passkey")
        answer = self.sent("answer")
        await self.enter(lambda draft: passkeys.prove(draft, self.site, secret, answer))


class NewPasskeyPage(WithPasskey, AsksAgain):
    """The password comes first. Only that yields the challenge which the device has to answer."""

    async def show(self, *path: str) -> None:
        fields = [Field("name", Text("Name"), hint=NAME_HINT, required=True), *self.proof_fields]
        intro = Text(
            "A passkey signs you in with your fingerprint, your face or your device's PIN, in place of a password."
        )
        self.show_form(Text("Add a passkey"), fields, Text("Continue"), self.back, intro, self.caller.user.username)

    async def submit(self, *path: str) -> None:
        await (self._finish_adding() if self.sent("challenge") else self._begin_adding())

    async def _begin_adding(self) -> None:
        name, browser = passkeys.checked_name(self.sent("name")), self.browser_secret

        def begin(draft: Draft, user: User) -> Secret:
            passkeys.require_room(draft, user.id)
            return challenges.issue(draft, self.gateway.settings.login, "new passkey", browser, name, self.session.id)

        secret = await self.once_confirmed(begin)
        options = passkeys.creation_options(self.view, self.site, self.caller.user, secret, verify=self.must_enrol)
        self.allow_leaving(self.asked_next)
        self.render("new_passkey.html", name=name, options=msgspec.json.encode(options))

    async def _finish_adding(self) -> None:
        secret, challenge = await self.take_answer("new passkey")
        answer, name = self.sent("answer"), challenge.note
        added = await self.enrol(passkeys.add, self.site, secret, answer, name)
        if added.verifies_user:
            self.go(self.back, Text("Your passkey is added."))
        else:
            self.go(
                self.back,
                Text("Your passkey is added. It asks for no PIN or fingerprint, so it is no second factor."),
            )


class RenamePasskeyPage(FormPage):
    access = Access.USER

    async def show(self, *path: str) -> None:
        passkey = passkeys.own(self.view, self.caller.user.id, path[0])
        field = Field("name", Text("Name"), value=passkey.name, hint=NAME_HINT, required=True)
        self.show_form(Text("Rename a passkey"), [field], Text("Save"), "/account/")

    async def submit(self, *path: str) -> None:
        await self.gateway.state.change(self.actor, passkeys.rename, path[0], self.sent("name"))
        self.go("/account/", Text("The passkey is renamed."))


class RemovePasskeyPage(AsksAgain):
    async def show(self, *path: str) -> None:
        user = self.caller.user
        title = Text("Remove the passkey “{name}”?", name=passkeys.own(self.view, user.id, path[0]).name)
        intro = Text(
            "It will no longer sign you in. If its device is lost, also end the sessions that you do not know."
        )
        self.show_form(title, self.proof_fields, Text("Remove"), "/account/", intro, user.username)

    async def submit(self, *path: str) -> None:
        await self.once_confirmed(lambda draft, _: passkeys.remove(draft, path[0]))
        self.go("/account/", Text("The passkey is removed. You can delete it from your device too."))


class ResetPasskeys(UserStep):
    async def post(self, user_id: str) -> None:
        user, back = self.subject(user_id)
        notes = ["They must sign in another way, and can then add new ones."]
        question = Question(f"Remove the passkeys of {user.username}?", "Remove", back, notes)
        if await confirmed(self, question, passkeys.reset, user.id):
            self.go(back, "The passkeys are removed.")
