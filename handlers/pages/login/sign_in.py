"""Signing in and out in a browser, and the two one-time links."""

from contextlib import suppress

from msgspec.structs import replace

from gatekeeper.core.auth import sessions
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.auth.sign_in import Attempt, Proof
from gatekeeper.core.directory.authority import is_admin
from gatekeeper.core.directory.users import UserFields, note_language
from gatekeeper.core.errors import Forbidden, Invalid, NotFound
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.entries import describe
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import SESSION_COOKIE, PageHandler
from gatekeeper.handlers.pages.forms import FormPage, password_fields
from gatekeeper.handlers.pages.login import apps_cookie
from gatekeeper.handlers.pages.login.flow import BeginsSession, SignInFlow
from gatekeeper.handlers.pages.next_url import with_next
from gatekeeper.handlers.pages.widgets import Field
from gatekeeper.stores.records import User


class LoginPage(SignInFlow):
    async def get(self, *path: str) -> None:
        """Whoever is signed in is sent on. Not to a target: its own sign-out leads here, and would lead back in."""
        user = self.user
        if user and self.next not in self.gateway.settings.login.targets and self.asked("prompt") != "login":
            landing = self.landing(user)
            if is_admin(user) or not f"{landing}/".startswith("/admin/"):
                await apps_cookie.go_on(self, self.next, landing)
                return
            self.rejection = Forbidden(
                Text("You are signed in as {username}, who is no admin. Sign in as one.", username=user.username)
            )
        await self.show()

    async def submit(self, *path: str) -> None:
        if self.sent("as_signed_in") and self.next in self.gateway.settings.login.targets:
            session = self.session
            if session is None:
                raise Invalid(Text("Your session has ended. Sign in again."))
            await self.enter(lambda _: Proof(session.user_id, session, is_two_factors=True))
            return
        attempt = Attempt(self.sent("username"), self.sent("password"), self.sent("otp"), self.sent("ticket"))
        if not attempt.name.strip():
            raise Invalid.field("username", Text("Enter your username or email."))
        if not (attempt.password or attempt.ticket):
            raise Invalid.field("password", Text("Enter your password."))
        await self.enter(attempt)


class AdminLoginPage(LoginPage):
    title = Text("Sign in to the console")


class LogoutPage(PageHandler):
    access = Access.ANYONE
    afterwards = "/login/"

    async def get(self) -> None:
        """A bookmark or one of our links signs out at once. Another site's link, or a prefetch, only asks."""
        is_ours = self.request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        if self.session is None or (is_ours and self.is_opened):
            await self.post()
        else:
            self.render("logout.html")

    @property
    def is_opened(self) -> bool:
        """As opposed to looked at ahead of time."""
        return self.request.method == "GET" and "Sec-Purpose" not in self.request.headers

    async def post(self) -> None:
        for session in self.carried_sessions:
            name = describe(self.view, self.view.users.get(session.user_id))
            with suppress(NotFound):  # the first click of two has just ended it
                actor = replace(self.actor, name=name, user_id=session.user_id)
                await self.gateway.state.change(actor, sessions.end, session.id)
        self.clear_cookie(SESSION_COOKIE)
        apps_cookie.forget(self)
        self.keep_next("")
        self.offer_choice_of_account()
        self.redirect_afterwards()

    def redirect_afterwards(self) -> None:
        path = self.onward(self.afterwards.partition("?")[0]) if self.asked_next else self.afterwards
        self.go(path, Text("You are signed out.") if self.session else "")


class AdminLogoutPage(LogoutPage):
    afterwards = "/admin/login/?next=/admin/"


class SetupPage(BeginsSession):
    async def show(self, *path: str) -> None:
        await self.gateway.state.catch_up()
        links.find(self.view, self.asked("token"), setup=True)
        fields = [
            Field("username", Text("Username"), required=True, autocomplete="username"),
            Field("email", Text("Email"), "email", autocomplete="email"),
            *password_fields(),
        ]
        intro = Text("This account may do everything: create tenants and users, and see every farm.")
        self.show_form(Text("Create the first admin"), fields, Text("Create admin"), intro=intro)

    async def submit(self, *path: str) -> None:
        await self.gateway.state.catch_up()
        links.find(self.view, self.asked("token"), setup=True)  # before a stranger can make us hash
        fields: UserFields = {"username": self.sent("username"), "email": self.sent("email")}
        password_hash = await self.gateway.passwords.hash_new(self.new_password(), fields["username"], fields["email"])

        def create(draft: Draft) -> tuple[User, str]:
            admin = links.create_first_admin(draft, self.asked("token"), fields, password_hash)
            return self.begin_session(draft, admin)

        self.user, secret = await self.gateway.state.change(self.actor, create)
        self.set_cookie(SESSION_COOKIE, secret)
        self.keep_next("")
        self.go(self.path_to(self.next_url) or "/admin/", f"Welcome, {self.user.username}.")


class SetPasswordPage(FormPage):
    access = Access.ANYONE
    expired_template = "expired/password.html"

    async def _owner(self) -> User:
        await self.gateway.state.catch_up()
        return self.view.users[links.find(self.view, self.asked("token"), setup=False).user_id or ""]

    async def show(self, *path: str) -> None:
        name = (await self._owner()).username
        intro = Text("For the account {username}. This link works once.", username=name)
        self.show_form(Text("Choose a password"), password_fields(), Text("Set password"), intro=intro, account=name)

    async def submit(self, *path: str) -> None:
        user = await self._owner()
        password_hash = await self.gateway.passwords.hash_new(self.new_password(), user.username, user.email)

        def set_password(draft: Draft) -> None:
            links.set_password(draft, self.asked("token"), password_hash)
            note_language(draft, user.id, self.own_language)

        wanted = self.if_known(links.find(self.view, self.asked("token"), setup=False).leads_to) or self.next_url
        await self.gateway.state.change(self.actor, set_password)
        is_someone_else = self.user is not None and self.user.id != user.id  # who would be sent on from there
        login = "/login/?prompt=login" if is_someone_else else "/login/"
        self.go(with_next(login, wanted), Text("Your password is set. Sign in with it."))
