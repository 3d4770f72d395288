"""The one place through which every way of signing in leads a browser on."""

from collections.abc import Callable
from typing import TypeVar

from msgspec.structs import replace
from tornado.httputil import url_concat

from gatekeeper.core.access.hand_over import ACCESS_ENDED
from gatekeeper.core.auth import sessions
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.auth.sign_in import AccessEnded, Attempt, OtpRequired, Proof
from gatekeeper.core.directory.authority import is_admin
from gatekeeper.core.directory.users import note_language
from gatekeeper.core.errors import Forbidden, Invalid
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.login import apps_cookie
from gatekeeper.handlers.pages.widgets import Field
from gatekeeper.stores.records import Session, User

T = TypeVar("T")
Evidence = Attempt | Callable[[Draft], Proof]  # a password, or what checks another proof


class BeginsSession(FormPage):
    access = Access.ANYONE

    def begin_session(self, draft: Draft, user: User) -> tuple[User, str]:
        replaced = list(filter(None, (draft.sessions.get(old.id) for old in self.carried_sessions)))
        draft.delete(*replaced)  # as their cookie is about to be
        note_language(draft, user.id, self.own_language)
        secret = self.gateway.sessions.begin_in_browser(draft, user, self.request.headers.get("User-Agent", ""))
        for old in replaced:
            sessions.move_authorizations(draft, old, draft.sessions[digest(secret)])
        return user, secret


class SignInFlow(BeginsSession):
    """Shows the sign-in form, and sends whoever gets in on to `next`."""

    title = Text("Sign in")
    form_path = ""  # where the form is sent, if not to this page
    _shown_next = ""

    @property
    def wanted(self) -> str:
        return self.sent("next") or self.asked("next")

    @property
    def next(self) -> str:
        """The name of a login target, a local path, a web application's URL, or nothing. All else is refused."""
        wanted = self.wanted
        if wanted != self.if_known(wanted):
            raise Invalid(
                Text(
                    "This sign-in link leads to an address that this gateway does not know, so it was stopped. If it "
                    "should work, whoever runs the gateway must name it in the setting login.targets (for OpenAgri's "
                    "own: FARM_CALENDAR_POST_AUTH or IRM_POST_AUTH), or among a web application's public addresses."
                ),
                code="unknown_target",
            )
        return wanted

    def address_to_reopen(self) -> tuple[str, dict[str, list[bytes]]]:
        # With `form_path`, this page's own address would repeat the step that failed.
        path, query = (self.form_path, {}) if self.form_path else super().address_to_reopen()
        return path, query | ({"next": [self._shown_next.encode()]} if self._shown_next else {})

    async def show(self, *path: str) -> None:
        targets = self.gateway.settings.login.targets
        target = (
            self.next if self.next in targets else apps_cookie.name_at(self, self.next) or self.client_at(self.next)
        )
        self.allow_leaving(self.next)
        if self.next:
            self.keep_next(self.next)
        self._shown_next = self.next
        hidden = {"next": self.next}
        if isinstance(self.rejection, OtpRequired):
            hidden |= {"username": self.rejection.username, "ticket": self.rejection.ticket}
            hint = Text("From your authenticator app. A recovery code works too.")
            fields = [Field("otp", Text("One-time code"), hint=hint, required=True, autocomplete="one-time-code")]
            if self.rejection.code == "otp_required":
                self.refusal = self.rejection = None  # the second half of a sign-in, and no mistake
                self.set_status(200)
        else:
            if isinstance(self.rejection, AccessEnded):
                self.rejection = Invalid(ACCESS_ENDED)
            elif self.sent("ticket") and self.rejection and self.rejection.code == "no_active_account":
                self.rejection = Invalid(Text("The time for your code has run out. Sign in again."))
            fields = [
                Field("username", Text("Username or email"), required=True, autocomplete="username"),
                Field("password", Text("Password"), "password", required=True, autocomplete="current-password"),
            ]
        passed_on = {"next": self.next, "prompt": "login" if self.asked("prompt") == "login" else ""}
        self.render(
            "login.html",
            title=self.title,
            target=target,
            fields=fields,
            hidden=hidden,
            problem=self.rejection.code if self.rejection else "",
            signed_in=self.caller.user if self.session and self.next in targets else None,
            provider_path=url_concat("/login/oidc/", {name: value for name, value in passed_on.items() if value}),
        )

    async def enter(self, evidence: Evidence) -> None:
        """If the evidence is good, begin a session and redirect."""
        wanted = self.next
        if wanted in self.gateway.settings.login.targets:
            await self._hand_over(evidence, wanted)
        else:
            self.user, secret = await self._if_good(evidence, self.begin_session)
            self.set_cookie(SESSION_COOKIE, secret)
            await apps_cookie.go_on(self, wanted, self.landing(self.user), secret)

    async def _if_good(self, evidence: Evidence, then: Callable[[Draft, User], T]) -> T:
        sign_in, actor = self.gateway.sign_in, replace(self.actor, name="", user_id=None)
        if isinstance(evidence, Attempt):
            return await sign_in.attempt(actor, evidence, then)
        try:
            return await sign_in.admit(actor, evidence, then)
        except Forbidden as refusal:
            if refusal.code == "no_hand_over" and refusal.message != ACCESS_ENDED:  # the others speak of a password
                message = Text("Your account may not open that application. Ask your admin for access.")
                raise Forbidden(message, code=refusal.code, cause=refusal.cause) from None
            raise

    def landing(self, user: User) -> str:
        local = self.path_to(self.next) if self.next[:1] == "/" else ""
        return local or ("/admin/" if is_admin(user) else "/account/")

    async def _hand_over(self, evidence: Evidence, target: str) -> None:
        """With no cookie of ours: signing out of the target must leave nothing behind in this browser."""
        gateway = self.gateway

        def begin(draft: Draft, user: User) -> Session:
            self.user = user  # so that a refusal is logged under their name
            note_language(draft, user.id, self.own_language)
            return gateway.sessions.begin_for_target(draft, user, target, self.request.headers.get("User-Agent", ""))

        pair = gateway.sessions.tokens_for(await self._if_good(evidence, begin), target)
        tokens = {"access_token": pair.access, "refresh_token": pair.refresh}
        self.set_header("Referrer-Policy", "no-referrer")
        self.redirect(url_concat(gateway.settings.login.targets[target], tokens))
