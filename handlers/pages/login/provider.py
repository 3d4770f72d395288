"""Signing in through the OpenID Connect provider, and linking an account to it."""

import time
from contextlib import suppress
from urllib.parse import parse_qsl

from msgspec.structs import replace

from gatekeeper.core.auth import challenges
from gatekeeper.core.auth.challenges import Secret
from gatekeeper.core.auth.oidc_client import identities
from gatekeeper.core.auth.oidc_client.provider import Person, Provider
from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.auth.sign_in import RECENT_SECONDS, Proof, Unproven
from gatekeeper.core.errors import Forbidden, Invalid, NotFound
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.pages.base import CHOOSE_COOKIE, LEAVING_POLICY, PageHandler
from gatekeeper.handlers.pages.console.users.user_actions import UserStep
from gatekeeper.handlers.pages.forms import Question, confirmed
from gatekeeper.handlers.pages.login.flow import SignInFlow
from gatekeeper.handlers.pages.my_account.account import AsksAgain
from gatekeeper.handlers.pages.next_url import NEXT_COOKIE, unless_secret
from gatekeeper.stores.records import Challenge, Invitation, User

CALLBACK = "/login/oidc/callback/"

_NEXT_COOKIE = f"{NEXT_COOKIE}_provider"  # outlasts the challenge, for whoever comes back late or again
_ASKED = "asked"  # in CHOOSE_COOKIE, while the provider has the request for a choice


def _provider(page: PageHandler) -> Provider:
    return Provider(page.gateway.settings.oidc, page.gateway.client, page.public_url + CALLBACK)


class ProviderStep(SignInFlow):
    """A link or a redirect leads here, and no form. If the step fails, the sign-in form says why."""

    form_path = "/login/"

    async def get(self, *path: str) -> None:
        await self.post()

    @property
    def invitation_query(self) -> dict[str, str]:
        """Empty unless the sign-in leads to an invitation."""
        path, _, query = self.next.partition("?")
        return dict(parse_qsl(query)) if path == "/invitation/" else {}

    async def leave(self, *, afresh: bool, choose: bool = False) -> None:
        login, browser = self.gateway.settings.login, self.browser_secret
        note = digest(self.next) if self.invitation_query else self.next  # the store holds no link's secret
        secret = await self.gateway.state.change(self.actor, challenges.issue, login, "provider", browser, note)
        address = await _provider(self).address_for(
            secret, afresh=afresh, choose=choose, joins=bool(self.invitation_query)
        )
        self.keep_next(self.next, _NEXT_COOKIE)
        self.redirect(address)


class ProviderLogin(ProviderStep):
    async def submit(self, *path: str) -> None:
        if self.invitation_query and self.is_from_elsewhere:  # nobody becomes a guest without seeing of whom
            self.go(self.path_to(self.next))
            return
        afresh, choose = self.asked("prompt") == "login", bool(self.get_cookie(CHOOSE_COOKIE))
        if choose and not afresh:
            self.offer_choice_of_account(_ASKED)
        await self.leave(afresh=afresh, choose=choose)


class ProviderCallback(ProviderStep):
    _challenge: Challenge | None = None
    _invitation: Invitation | None = None
    _remembered = True
    _proved_at: float | None = None

    def begin_session(self, draft: Draft, user: User) -> tuple[User, str]:
        user, secret = super().begin_session(draft, user)
        draft.put(replace(draft.sessions[digest(secret)], remembered=self._remembered, proved_at=self._proved_at))
        return user, secret

    @property
    def wanted(self) -> str:
        kept, challenge = self.kept_next(_NEXT_COOKIE), self._challenge
        return kept if challenge is None or challenge.note == digest(kept) else self.if_known(challenge.note)

    def landing(self, user: User) -> str:
        invitation = self._invitation
        if invitation is None or self.view.invitations.get(invitation.id):
            return super().landing(user)
        path = self.path_to(self.if_known(self.invitation_query.get("next", ""))) or "/account/"
        host = self.view.tenants[invitation.tenant_id]
        self.leave_notice(path, Text("You are now a guest of {tenant}.", tenant=host.name))
        return path

    async def show(self, *path: str) -> None:
        if self.rejection and self._challenge and self._challenge.session_id:
            raise self.rejection  # of a link, for someone who is signed in already
        if isinstance(self.rejection, Unproven | Forbidden):
            self.offer_choice_of_account()
        await super().show()

    async def submit(self, *path: str) -> None:
        state, settings = self.gateway.state, self.gateway.settings.oidc
        secret = Secret("provider", self.browser_secret, self.asked("state"))
        if self.user and not self.view.challenges.get(secret.id):  # they have gone back to a sign-in that is over
            notice = Text("You are signed in as {username}.", username=self.user.username)
            self.go(self.path_to(unless_secret(self.next)) or "/account/", notice)
            return
        session_id = self.session.id if self.session else ""
        challenge = self._challenge = await state.change(self.actor, challenges.spend, secret, session_id)
        if self.asked("error") or not self.asked("code"):
            await self._on_provider_error(challenge)
            return
        person = await _provider(self).person(secret, self.asked("code"), self.asked("iss"), self._is_enough)
        self._remembered = not person.has_proved_since(time.time() - RECENT_SECONDS)
        self._proved_at = person.proved_at
        token = self.invitation_query.get("token", "")
        with suppress(NotFound):
            self._invitation = invitations.find(self.view, token)

        def link(draft: Draft) -> None:
            challenges.close(draft, secret)
            identities.link(draft, settings, person)

        def prove(draft: Draft) -> Proof:
            challenges.close(draft, secret)
            return identities.prove(draft, settings, person, token if self._invitation else "")

        if challenge.session_id:
            await state.change(self.actor, link)
            self.go("/account/", Text("You can now sign in with {provider}.", provider=settings.label))
        else:
            if self.get_cookie(CHOOSE_COOKIE):
                self.clear_cookie(CHOOSE_COOKIE)
            await self.enter(prove)

    def _is_enough(self, person: Person) -> bool:
        if self._challenge and self._challenge.session_id:
            return bool(person.email)  # for a link, which only shows it
        return identities.is_enough(self.view, self.gateway.settings.oidc, person)

    async def _on_provider_error(self, challenge: Challenge) -> None:
        error = self.asked("error")
        if self.get_cookie(CHOOSE_COOKIE) == _ASKED and error != "access_denied" and not challenge.session_id:
            self.offer_choice_of_account()  # and so only once
            await self.leave(afresh=True)  # some refuse select_account, and do not say so beforehand
            return
        message = Text("{provider} did not sign you in.", provider=self.gateway.settings.oidc.label)
        raise Invalid(message, code="provider_refused", cause=f"It answered {error[:40]!a}.")


class LinkPage(AsksAgain):
    async def show(self, *path: str) -> None:
        provider = self.gateway.settings.oidc.label
        intro = Text(
            "Next you sign in at {provider}. From then on, that account signs you in here too.", provider=provider
        )
        self.set_header("Content-Security-Policy", LEAVING_POLICY)
        title = Text("Link your account at {provider}", provider=provider)
        self.show_form(title, self.proof_fields, Text("Continue"), "/account/", intro, self.caller.user.username)

    async def submit(self, *path: str) -> None:
        login, browser = self.gateway.settings.login, self.browser_secret
        secret = await self.once_confirmed(
            lambda draft, _: challenges.issue(draft, login, "provider", browser, session_id=self.session.id)
        )
        self.keep_next("", _NEXT_COOKIE)
        self.redirect(await _provider(self).address_for(secret, afresh=True))


class UnlinkPage(AsksAgain):
    async def show(self, *path: str) -> None:
        title = Text("Unlink your account at {provider}?", provider=self.gateway.settings.oidc.label)
        intro = Text("It will no longer sign you in here, until you link it again.")
        self.show_form(title, self.proof_fields, Text("Unlink"), "/account/", intro, self.caller.user.username)

    async def submit(self, *path: str) -> None:
        await self.once_confirmed(lambda draft, _: identities.unlink(draft))
        self.go("/account/", Text("The link is undone."))


class ResetLink(UserStep):
    async def post(self, user_id: str) -> None:
        (user, back), provider = self.subject(user_id), self.gateway.settings.oidc.label
        notes = [f"Whoever next signs in at {provider} with this user's email is linked to the account."]
        question = Question(f"Forget who {user.username} is at {provider}?", "Forget", back, notes)
        if await confirmed(self, question, identities.reset, user.id):
            self.go(back, "The link is forgotten.")
