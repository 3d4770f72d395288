"""A signed-in user's own pages."""

from collections.abc import Callable
from typing import TypeVar

from gatekeeper.core.access.applications import applications_of
from gatekeeper.core.auth import api_keys, sessions
from gatekeeper.core.auth.mfa.second_factor import must_enrol
from gatekeeper.core.auth.oidc_server import clients
from gatekeeper.core.auth.sign_in import is_recent
from gatekeeper.core.directory.authority import is_admin
from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import SESSION_COOKIE, PageHandler
from gatekeeper.handlers.pages.forms import FormPage, Question, confirmed, password_fields
from gatekeeper.handlers.pages.my_account.access_summary import summary_of
from gatekeeper.handlers.pages.my_account.sharing import summaries
from gatekeeper.handlers.pages.next_url import with_next
from gatekeeper.handlers.pages.widgets import ACTION_OPTIONS, Field
from gatekeeper.stores.records import ApiKey, Session, User

T = TypeVar("T")

CURRENT_PASSWORD = Field(
    "current_password", Text("Current password"), "password", required=True, autocomplete="current-password"
)


class AsksAgain(FormPage):
    """Changes how the user signs in, which a borrowed session must not do."""

    access = Access.USER
    session: Session

    @property
    def proof_fields(self) -> list[Field]:
        return [CURRENT_PASSWORD] if self.caller.user.password_hash else []

    @property
    def back(self) -> str:
        """Where this step leads."""
        return self.path_to(self.asked_next) or "/account/"

    async def get(self, *path: str) -> None:
        if self.proof_fields or is_recent(self.session):
            await self.show(*path)
        else:
            self.go(with_next("/login/?prompt=login", self.reopened), Text("For this step, please sign in again."))

    async def once_confirmed(self, then: Callable[[Draft, User], T]) -> T:
        def change(draft: Draft, user: User) -> T:
            sessions.require_live(draft, self.session)
            return then(draft, user)

        return await self.gateway.sign_in.confirm_in(self.session, self.actor, self.sent("current_password"), change)

    async def enrol(self, add: Callable[..., T], *arguments: object) -> T:
        """Other sessions that were held back for want of a second factor end, or this one would open them too."""
        login, user = self.gateway.settings.login, self.caller.user

        def change(draft: Draft) -> T:
            was_held_back, added = must_enrol(draft, login, user), add(draft, *arguments)
            if was_held_back and not must_enrol(draft, login, user):
                draft.delete(*(other for other in draft.sessions.where(user_id=user.id) if other.id != self.session.id))
            return added

        return await self.gateway.state.change(self.actor, change)


class AccountPage(PageHandler):
    access = Access.USER

    @property
    def may_confirm_email(self) -> bool:
        """Only applications care."""
        user = self.caller.user
        return (
            bool(user.email) and not user.email_verified and self.gateway.mailer.is_set_up and clients.any_in(self.view)
        )

    async def get(self) -> None:
        sharing = await summaries(self)
        within = self.caller.user.tenant_id if self.caller.maybe_admin and not self.caller.hosts else None
        summary = summary_of(self.view, self.caller.user, self.asked("page"), within, merged=True)
        applications = applications_of(self.view, self.gateway.settings, self.caller)
        self.render(
            "account.html", tenant=self.caller.tenant, summary=summary, applications=applications, sharing=sharing
        )


class PasswordPage(FormPage):
    access = Access.USER

    async def show(self, *path: str) -> None:
        fields = [CURRENT_PASSWORD, *password_fields("new_password", Text("New password"), Text("New password again"))]
        user, intro = self.caller.user, Text("This signs you out everywhere, here too.")
        if self.view.passkeys.where(user_id=user.id) or self.view.identities.get(user.id):
            intro = Text(
                "This signs you out everywhere, here too. Passkeys and a linked account go on working: if someone "
                "else knew your password, check those on your account page."
            )
        self.show_form(Text("Change your password"), fields, Text("Change password"), "/account/", intro, user.username)

    async def submit(self, *path: str) -> None:
        passwords = (self.sent("current_password"), self.new_password("new_password"))
        await self.gateway.sign_in.change_password(self.actor, self.caller.user, *passwords)
        self.clear_cookie(SESSION_COOKIE)
        self.go(self.onward("/login/"), Text("Your password is changed. Sign in with the new one."))


class NewKeyPage(FormPage):
    access = Access.USER
    session: Session

    def owner(self, *path: str) -> tuple[User, str]:
        """Whose key it is, and the page to return to."""
        return self.caller.user, "/account/"

    async def show(self, *path: str) -> None:
        user, back = self.owner(*path)
        offered = api_keys.services_for(self.view, user.id, own=user.id == self.caller.user.id)
        services = sorted(((service.id, service.name) for service in offered), key=lambda option: option[1])
        fields = [
            Field("name", Text("Name"), hint=Text("What will use it, such as “soil sensor 4”."), required=True),
            Field(
                "days",
                Text("Days until it expires"),
                "number",
                hint=Text("Leave empty for a key that does not expire."),
            ),
            Field("actions", Text("Actions"), "checks", ["view"], options=ACTION_OPTIONS),
            Field(
                "service_ids",
                Text("Only these services"),
                "checks",
                hint=Text("Tick none for no limit."),
                options=services,
            ),
        ]
        intro = Text(
            "A key acts as {username}, within these limits, and never with more rights than that user has.",
            username=user.username,
        )
        self.show_form(Text("New API key"), fields, Text("Create key"), back, intro)

    async def submit(self, *path: str) -> None:
        user, back = self.owner(*path)
        try:
            days = float(self.sent("days")) if self.sent("days").strip() else None
        except ValueError:
            raise Invalid.field("days", Text("Enter a number of days.")) from None
        limits = (days, self.sent_all("service_ids") or None, self.sent_all("actions"))

        def create(draft: Draft) -> tuple[ApiKey, str]:
            sessions.require_live(draft, self.session)
            return api_keys.create(draft, user.id, self.sent("name"), *limits)

        key, text = await self.gateway.state.change(self.actor, create)
        intro = Text("Send it in place of a token, in the header “Authorization: Bearer KEY”.")
        self.render(
            "secret.html",
            title=Text("API key “{name}”", name=key.name),
            intro=intro,
            label=Text("Key"),
            secrets=[text],
            back=back,
        )


class OwnOrManaged(PageHandler):
    """A step on a key or a session, from its owner's account page or from their page in the console."""

    access = Access.USER
    _is_managed = False

    @property
    def in_console(self) -> bool:
        return self._is_managed

    def page_of(self, user_id: str) -> str:
        if user_id == self.caller.user.id:
            return "/account/"
        # A refusal's language must not tell that another tenant has such a record.
        self._is_managed = is_admin(self.caller.user) and self.authority.covers(self.view.users.get(user_id))
        return f"/admin/users/{user_id}/"


class RevokeKey(OwnOrManaged):
    async def post(self, key_id: str) -> None:
        key = self.view.api_keys.get(key_id)
        name, back = (key.name, self.page_of(key.user_id)) if key else ("", "")
        notes = [Text("Whatever uses this key stops working at once.")]
        question = Question(Text("Revoke the key “{name}”?", name=name), Text("Revoke"), back, notes, about=[key_id])
        if await confirmed(self, question, api_keys.revoke, key_id):
            self.go(back, Text("The key is revoked."))


class EndSession(OwnOrManaged):
    async def post(self, session_id: str) -> None:
        session = self.view.sessions.get(session_id)
        back = self.page_of(session.user_id) if session else ""
        notes = [Text("The browser or program that uses it must sign in again.")]
        question = Question(Text("End this session?"), Text("End session"), back, notes, about=[session_id])
        if await confirmed(self, question, sessions.end, session_id):
            self.go(back, Text("The session has ended."))
