"""A signed-in user's own pages."""

from gatekeeper.core.auth import api_keys, second_factor, sessions
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import SESSION_COOKIE, FormPage, PageHandler, password_fields
from gatekeeper.handlers.pages.standing import standing_of
from gatekeeper.handlers.pages.widgets import ACTION_OPTIONS, Field
from gatekeeper.stores.records import User

CURRENT_PASSWORD = Field(
    "current_password", "Current password", "password", required=True, autocomplete="current-password"
)


class AccountPage(PageHandler):
    access = Access.USER

    def get(self) -> None:
        standing = standing_of(self.view, self.caller.user, self.asked("page"), linked=False)
        self.render("account.html", tenant=self.caller.tenant, standing=standing)


class PasswordPage(FormPage):
    access = Access.USER

    async def show(self, *path: str) -> None:
        fields = [CURRENT_PASSWORD, *password_fields("new_password", "New password")]
        intro = "This signs you out everywhere, here too."
        self.show_form("Change your password", fields, "Change password", "/account/", intro)

    async def submit(self, *path: str) -> None:
        passwords = (self.sent("current_password"), self.new_password("new_password"))
        await self.gateway.sign_in.change_password(self.actor, self.caller.user, *passwords)
        self.clear_cookie(SESSION_COOKIE)
        self.go("/login/", "Your password is changed. Sign in with the new one.")


class SecondFactorPage(FormPage):
    access = Access.USER

    async def show(self, *path: str) -> None:
        user = self.caller.user
        if factor := second_factor.factor_of(self.view, user.id):
            intro = (
                f"Your second factor is on, with {len(factor.recovery_hashes)} recovery codes left. "
                "If you turn it off, your password alone will sign you in, and those codes will stop working."
            )
            self.show_form("Second factor", [CURRENT_PASSWORD], "Turn it off", "/account/", intro)
            return
        import segno  # on first use: few requests need it, and start-up time counts

        factor = await self.gateway.state.change(self.actor, second_factor.begin)
        code = segno.make(second_factor.provisioning_uri(factor, user), micro=False)
        self.render(
            "second_factor.html",
            qr=code.svg_inline(omitsize=True, light="#fff", title="QR code for your authenticator app"),
            secret=factor.secret,
            required=second_factor.must_enrol(self.view, self.gateway.settings.login, user),
            fields=[Field("otp", "Code from the app", required=True, autocomplete="one-time-code"), CURRENT_PASSWORD],
        )

    async def submit(self, *path: str) -> None:
        confirm, user, password = (self.gateway.sign_in.confirm, self.caller.user, self.sent("current_password"))
        if "otp" not in self.request.body_arguments:
            await confirm(self.actor, user, password, lambda draft, _: second_factor.turn_off(draft))
            self.go("/account/", "Your second factor is off.")
            return
        codes = await confirm(
            self.actor, user, password, lambda draft, _: second_factor.confirm(draft, self.sent("otp"))
        )
        self.render(
            "secret.html",
            title="Your second factor is on",
            intro="Keep these recovery codes somewhere safe. Each signs you in once if you lose your device.",
            label="Recovery codes",
            secrets=codes,
            back="/account/",
        )


class NewKeyPage(FormPage):
    access = Access.USER

    def owner(self, *path: str) -> tuple[User, str]:
        """Whose key it is, and the page to return to."""
        return self.caller.user, "/account/"

    async def show(self, *path: str) -> None:
        user, back = self.owner(*path)
        offered = (
            service for service in self.view.services if user.platform_admin or is_offered(service, user.tenant_id)
        )
        services = sorted(((service.id, service.name) for service in offered), key=lambda option: option[1])
        fields = [
            Field("name", "Name", hint="What will use it, such as “soil sensor 4”.", required=True),
            Field("days", "Expires after days", "number", hint="Leave empty for a key that does not expire."),
            Field("actions", "Actions", "checks", ["view"], options=ACTION_OPTIONS),
            Field("service_ids", "Only these services", "checks", hint="Tick none for no limit.", options=services),
        ]
        intro = f"A key acts as {user.username}, within these limits, and never with more rights than that user has."
        self.show_form("New API key", fields, "Create key", back, intro)

    async def submit(self, *path: str) -> None:
        user, back = self.owner(*path)
        try:
            days = float(self.sent("days")) if self.sent("days").strip() else None
        except ValueError:
            raise Invalid.field("days", "Enter a number of days.") from None
        limits = (days, self.sent_all("service_ids") or None, self.sent_all("actions"))
        key, text = await self.gateway.state.change(self.actor, api_keys.create, user.id, self.sent("name"), *limits)
        intro = "Send it in place of a token, in the header “Authorization: Bearer KEY”."
        self.render("secret.html", title=f"API key “{key.name}”", intro=intro, label="Key", secrets=[text], back=back)


class OwnOrManaged(PageHandler):
    """A step on a key or a session, from its owner's account page or from their page in the console."""

    access = Access.USER

    def page_of(self, user_id: str | None) -> str:
        return "/account/" if user_id in (None, self.caller.user.id) else f"/admin/users/{user_id}/"


class RevokeKey(OwnOrManaged):
    async def post(self, key_id: str) -> None:
        key = self.view.api_keys.get(key_id)
        back = self.page_of(key.user_id if key else None)

        def revoke(draft: Draft) -> None:
            api_keys.revoke(draft, key_id)

        notes = ["Whatever uses this key stops working at once."]
        if await self.confirmed(
            revoke, f"Revoke the key “{key.name if key else ''}”?", "Revoke", back, about=[key_id], notes=notes
        ):
            self.go(back, "The key is revoked.")


class EndSession(OwnOrManaged):
    async def post(self, session_id: str) -> None:
        session = self.view.sessions.get(session_id)
        back = self.page_of(session.user_id if session else None)

        def end(draft: Draft) -> None:
            sessions.end(draft, session_id)

        notes = ["The browser or program that uses it must sign in again."]
        if await self.confirmed(end, "End this session?", "End session", back, about=[session_id], notes=notes):
            self.go(back, "The session has ended.")
