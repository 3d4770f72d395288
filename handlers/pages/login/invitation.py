"""A guest's own pages: accepting an invitation, confirming their account, and leaving."""

from collections.abc import Callable
from typing import Literal

from gatekeeper.core.audit.trail import Concern
from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.auth.sign_in import is_recent
from gatekeeper.core.directory import guests
from gatekeeper.core.directory.users import UserFields
from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import Text
from gatekeeper.core.mail import invitation_links
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import SESSION_COOKIE, PageHandler
from gatekeeper.handlers.pages.forms import Question, ask, password_fields
from gatekeeper.handlers.pages.login.flow import BeginsSession
from gatekeeper.handlers.pages.next_url import unless_secret, with_next
from gatekeeper.handlers.pages.widgets import Field
from gatekeeper.stores.records import Invitation, Session, User

Step = Literal["new account", "sign in", "other account", "accept", "new password"]


class InvitationPage(BeginsSession):
    """It looks the same whether or not the invited address has an account."""

    expired_template = "expired/invitation.html"

    async def _invitation(self) -> Invitation:
        await self.gateway.state.catch_up()
        return invitations.find(self.view, self.asked("token"))

    @property
    def next_url(self) -> str:
        return unless_secret(super().next_url)  # which may be this very page

    @property
    def _own_path(self) -> str:
        return with_next(invitations.path(self.asked("token")), self.next_url)

    def _step(self, invitation: Invitation) -> Step:
        if self.user is None or self.session is None or self.asked("new"):
            return "sign in" if invitation.user_id else "new account"
        if not invitations.fits(self.view, invitation, self.user):
            return "other account"
        if not (invitation.user_id or invitations.needs_new_password(self.user)):
            return "accept"
        return "new password" if is_recent(self.session) else "sign in"

    async def show(self, *path: str) -> None:
        if not self.asked("token"):  # as when a mail program has cut the link short
            self.render("invitation.html", invitation=None)
            return
        invitation = await self._invitation()
        fields = [
            Field("username", Text("Username"), value=invitation.email, required=True, autocomplete="username"),
            Field("first_name", Text("First name"), autocomplete="given-name"),
            Field("last_name", Text("Last name"), autocomplete="family-name"),
            *password_fields(),
        ]
        step = self._step(invitation)
        if step == "new password":
            fields = password_fields("password", Text("New password"), Text("New password again"))
        self.allow_leaving(self.next_url)
        self.render(
            "invitation.html",
            invitation=invitation,
            host=self.view.tenants[invitation.tenant_id],
            fields=fields,
            step=step,
            not_theirs=invitations.NOT_THEIRS,
            sign_in=with_next("/login/?prompt=login", self._own_path),
            by_provider=with_next("/login/oidc/", self._own_path),
        )

    async def submit(self, *path: str) -> None:
        invitation = await self._invitation()  # before a stranger can make us hash
        host, back = self.view.tenants[invitation.tenant_id], self.path_to(self.next_url) or "/account/"
        if self.sent("confirm"):
            await self._confirm(invitation)
        elif not self.sent("accept"):
            await self._make_account(invitation)
        else:
            self._signed_in()
            guest = await self.gateway.state.change(self.actor, invitations.accept, self.asked("token"))
            if guest.waiting_since is not None:
                self.go(self._own_path if self.view.invitations.get(invitation.id) else back)
                return
        self.keep_next("")
        self.go(back, Text("You are now a guest of {tenant}.", tenant=host.name))

    def _signed_in(self) -> tuple[User, Session]:
        if self.user is None or self.session is None:
            raise Invalid(Text("Your session has ended. Sign in again to accept."))
        return self.user, self.session

    async def _confirm(self, invitation: Invitation) -> None:
        (user, session), passwords = self._signed_in(), self.gateway.passwords
        # Ahead of the comparison below, or a session that may change nothing could try out passwords.
        if (step := self._step(invitation)) != "new password":
            again = Text("For this step, please sign in again.")
            raise Invalid(again if step == "sign in" else invitations.NOT_THEIRS)
        password = self.new_password()
        password_hash = await passwords.hash_new(password, user.username, user.email)
        is_the_old_one, _ = await passwords.verify(password, user.password_hash)
        if is_the_old_one:
            raise Invalid.field("password", Text("That is your present password. Choose a new one."))
        await self._enter(
            lambda draft: invitations.accept_with_new_password(draft, self.asked("token"), session, password_hash)
        )

    async def _make_account(self, invitation: Invitation) -> None:
        fields: UserFields = {
            "username": self.sent("username"),
            "first_name": self.sent("first_name"),
            "last_name": self.sent("last_name"),
        }
        password_hash = await self.gateway.passwords.hash_new(self.new_password(), fields["username"], invitation.email)
        await self._enter(
            lambda draft: invitations.accept_with_new_account(draft, self.asked("token"), fields, password_hash)
        )

    async def _enter(self, accept: Callable[[Draft], User]) -> None:
        state = self.gateway.state
        self.user, secret = await state.change(self.actor, lambda draft: self.begin_session(draft, accept(draft)))
        self.set_cookie(SESSION_COOKIE, secret)


class RenewInvitation(PageHandler):
    access = Access.ANYONE

    async def post(self) -> None:
        gateway, secret = self.gateway, self.sent("token")[:100]
        await invitation_links.renew(
            gateway.settings, gateway.state, gateway.mailer, self.actor, secret, self.own_language
        )
        self.render("expired/renewed.html")


class LeavePage(PageHandler):
    access = Access.USER

    def concern(self) -> Concern:
        """The path has the host's id."""
        return Concern(None)

    async def post(self, guest_id: str) -> None:
        guest = guests.own(self.view, self.caller.user.id, guest_id)
        if self.sent("confirmed"):
            await self.gateway.state.change(self.actor, guests.leave, guest_id)
            self.go("/account/", Text("You have left the tenant."))
            return
        # Until the host confirms, whoever is signed in may be an admin, who must not learn even the host's name.
        host = self.view.tenants[guest.tenant_id].name
        text = Text("Leave {tenant}?", tenant=host) if guest.waiting_since is None else Text("Leave this tenant?")
        notes = [Text("You lose all that it granted you. To come back, you need a new invitation.")]
        ask(self, Question(text, Text("Leave"), "/account/", notes))
