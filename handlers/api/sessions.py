"""Signing in and out, and what clients do with their tokens in between."""

import time
from typing import Any

from msgspec import Struct

from gatekeeper.core.auth.credentials import ExpiredToken
from gatekeeper.core.auth.sign_in import Attempt
from gatekeeper.core.errors import Forbidden, Invalid, Unauthenticated
from gatekeeper.handlers.api import parsing
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access


class LoginRequest(Struct):
    username: str | None = None  # or an email
    email: str | None = None
    password: str | None = None
    otp: str | None = None


class LoginAnswer(Struct):
    success: bool
    access: str
    refresh: str


class LoginHandler(ApiHandler):
    access = Access.ANYONE

    @operation(body=LoginRequest, answer=LoginAnswer)
    async def post(self) -> None:
        """Trade a name or an email, and a password, for tokens."""
        request = self.parse(LoginRequest)
        given = {
            "username": (request.username or "").strip() or (request.email or "").strip(),
            "password": request.password,
        }
        if missing := {name: parsing.REQUIRED for name, value in given.items() if not value}:
            raise parsing.invalid(missing)
        attempt = Attempt(given["username"] or "", given["password"] or "", request.otp or "")
        pair = await self.gateway.sessions.log_in(self.actor, attempt, self.request.headers.get("User-Agent", ""))
        self.user = pair.user
        self.reply(LoginAnswer(True, pair.access, pair.refresh))


class RefreshRequest(Struct):
    refresh: str


class RefreshAnswer(Struct):
    access: str


class RefreshHandler(ApiHandler):
    access = Access.ANYONE

    @operation(body=RefreshRequest, answer=RefreshAnswer)
    async def post(self) -> None:
        """Trade a refresh token for a new access token."""
        pair = await self.gateway.sessions.refresh(self.parse(RefreshRequest).refresh.strip())
        self.user = pair.user
        self.reply(RefreshAnswer(pair.access))


class LogoutRequest(Struct):
    refresh: str | None = None


class LogoutAnswer(Struct):
    success: str


class LogoutHandler(ApiHandler):
    access = Access.ANYONE

    @operation(body=LogoutRequest, answer=LogoutAnswer)
    async def post(self) -> None:
        """End a session, with every access token made from it."""
        token = self.parse(LogoutRequest).refresh
        if not token:
            raise Invalid("Refresh token is required", fields={"refresh": parsing.REQUIRED})
        authorization = self.request.headers.get("Authorization")
        self.user = await self.gateway.sessions.log_out(self.actor, token.strip(), authorization)
        self.reply(LogoutAnswer("Logged out successfully"))


class ValidateRequest(Struct):
    token: str | None = None
    token_type: str | None = None


class ValidateAnswer(Struct):
    success: bool
    remaining_time_in_seconds: float


class ValidateHandler(ApiHandler):
    access = Access.ANYONE

    @operation(body=ValidateRequest, answer=ValidateAnswer)
    async def post(self) -> None:
        """Say whether a token is good right now. The status is only ever 200, 400 or 500."""
        request = self.parse(ValidateRequest)
        token_type: Any = request.token_type or "access"
        if not request.token:
            raise Invalid("Token is required", fields={"token": parsing.REQUIRED})
        if token_type not in ("access", "refresh"):
            raise Invalid("Invalid token type. Must be 'access' or 'refresh'.")
        try:
            self.claims = await self.gateway.credentials.validate(request.token.strip(), token_type)
        except ExpiredToken as error:
            raise Invalid(f"{token_type.title()} token has expired", code=error.code) from None
        except Unauthenticated as error:
            raise Invalid(f"Invalid {token_type} token", code=error.code) from None
        self.user = self.gateway.state.view.users.get(self.claims.user_id)
        self.reply(ValidateAnswer(True, round(self.claims.exp - time.time(), 2)))


class PasswordChange(Struct):
    current_password: str
    new_password: str


class Done(Struct):
    success: bool
    message: str


class ChangePasswordHandler(ApiHandler):
    access = Access.USER

    @operation(body=PasswordChange, answer=Done)
    async def post(self) -> None:
        """Change one's own password. This ends all of the user's sessions, the calling one too."""
        caller, request = self.caller(), self.parse(PasswordChange)
        if caller.key:
            raise Forbidden("An API key cannot change a password.", code="key_limit")
        await self.gateway.sign_in.change_password(
            self.actor, caller.user, request.current_password, request.new_password
        )
        self.reply(Done(True, "Password changed. Sign in again."))


class SignUpHandler(ApiHandler):
    access = Access.ANYONE

    @operation(statuses=())
    def post(self) -> None:
        """Always 403. Two services still call this, and would take a redirect for success."""
        raise Forbidden("There is no self-registration. Ask an admin for an account.", code="registration_closed")
