"""Sessions: begun by a sign-in, carried by tokens or by a browser's cookie, ended by a sign-out."""

import time
import uuid
from contextlib import suppress
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access import hand_over
from gatekeeper.core.access.callers import Caller, Callers, caller_for
from gatekeeper.core.access.entitlements import entitlements
from gatekeeper.core.auth.credentials import Credentials, session_id_of
from gatekeeper.core.auth.jwt.tokens import Claims, Tokens
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.auth.secrets import digest, new_secret
from gatekeeper.core.auth.sign_in import Attempt, SignIn
from gatekeeper.core.directory.authority import is_registrar, require_self_or_admin
from gatekeeper.core.errors import Invalid, NotFound, Unauthenticated
from gatekeeper.core.languages import Text
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.settings.schema import Settings
from gatekeeper.stores.records import RevokedToken, Session, User


class TokenPair(Struct, frozen=True):
    user: User
    access: str
    refresh: str


class Sessions:
    def __init__(
        self,
        settings: Settings,
        state: State,
        sign_in: SignIn,
        tokens: Tokens,
        credentials: Credentials,
        callers: Callers,
    ) -> None:
        self._settings = settings
        self._state = state
        self._sign_in = sign_in
        self._tokens = tokens
        self._credentials = credentials
        self._callers = callers

    async def log_in(self, actor: Actor, attempt: Attempt, user_agent: str = "") -> TokenPair:
        session = await self._sign_in.attempt(actor, attempt, lambda draft, user: self.begin(draft, user, user_agent))
        return self.tokens_for(session)

    def begin(self, draft: Draft, user: User, user_agent: str = "") -> Session:
        """A session for tokens, for a user who has proved who they are."""
        second_factor.require_enrolled(draft, self._settings.login, user)
        return self._begin(draft, user, uuid.uuid4().hex, user_agent, browser=False)

    def begin_for_target(self, draft: Draft, user: User, target: str, user_agent: str = "") -> Session:
        """The same, for tokens that the sign-in page hands to the login target of this name."""
        hand_over.require_may_enter(draft, self._settings.login, caller_for(draft, user), target)
        return self.begin(draft, user, user_agent)

    def begin_in_browser(self, draft: Draft, user: User, user_agent: str = "") -> str:
        """The same for a browser. Returns its cookie's value."""
        secret = new_secret()
        self._begin(draft, user, digest(secret), user_agent, browser=True)
        return secret

    def _begin(self, draft: Draft, user: User, session_id: str, user_agent: str, browser: bool) -> Session:
        login, tokens, now = self._settings.login, self._settings.tokens, time.time()
        others = draft.sessions.where(user_id=user.id)
        if (excess := len(others) + 1 - tokens.max_sessions_per_user) > 0:
            draft.delete(*sorted(others, key=lambda session: session.created_at)[:excess])
        entries.about_user(draft, "sign_in", "sign_in.succeeded", user, "In a browser." if browser else "For tokens.")
        return draft.put(
            Session(
                id=session_id,
                user_id=user.id,
                browser=browser,
                created_at=now,
                expires_at=now + (login.browser_session_hours * 3600 if browser else tokens.refresh_days * 86400),
                address=draft.actor.address,
                user_agent=user_agent[:200],
                separate=tokens.separate,
            )
        )

    def tokens_for(self, session: Session, target: str = "") -> TokenPair:
        """`target` is the login target that gets them, if any."""
        caller = self._credentials.caller(Claims("refresh", session.expires_at, session.id, session.user_id))
        issue = self._tokens.issue_own if self._is_separate(session) else self._tokens.issue
        refresh = issue(caller.user, "refresh", session.expires_at, jti=session.id)
        return TokenPair(caller.user, self._access_token(caller, session, session.expires_at, target), refresh)

    async def refresh(self, token: str) -> TokenPair:
        """A new access token. The refresh token stays: the dashboard refreshes in parallel."""
        claims = await self._credentials.verify(token, "refresh")
        caller = self._credentials.caller(claims)
        second_factor.require_enrolled(self._state.view, self._settings.login, caller.user)  # it may be newly asked
        session = self._state.view.sessions[claims.jti]
        return TokenPair(caller.user, self._access_token(caller, session, claims.exp), token)

    def _is_separate(self, session: Session) -> bool:
        return self._tokens.separate or session.separate

    def _access_token(self, caller: Caller, session: Session, session_ends: float, target: str = "") -> str:
        settings = self._settings.tokens
        extra: dict[str, Any] = {"rjti": session.id}
        if settings.service_access_claim:
            extra["service_access"] = entitlements(self._state.view, caller)
        expires_at = min(time.time() + settings.access_minutes * 60, session_ends)
        if not self._is_separate(session):
            return self._tokens.issue(caller.user, "access", expires_at, **extra)
        if self._goes_straight_to_services(caller, target):
            return self._tokens.issue_sealed(caller.user, expires_at, **extra)
        return self._tokens.issue_own(caller.user, "access", expires_at, **extra)

    def _goes_straight_to_services(self, caller: Caller, target: str) -> bool:
        """FarmCalendar checks with the shared key: its pages' token, and the one from Weather's own sign-in.

        Services sign in with an account that may register routes, and such a one can have services' tokens anyway.
        """
        if not target:
            return is_registrar(caller.user)
        is_calendar = target in hand_over.calendar_targets(self._settings.login)
        return is_calendar and hand_over.has_whole_calendar(self._state.view, caller)

    async def log_out(self, actor: Actor, token: str, authorization: str | None) -> User:
        """End the token's session, and revoke the Bearer token if it is of another."""
        try:
            # Of either type: FarmCalendar signs out with its access token.
            claims = await self._credentials.verify(token, "access", "refresh")
        except Unauthenticated:
            raise Invalid("Invalid or expired token", code="token_not_valid") from None
        user, revoked = self._credentials.caller(claims).user, [claims] if claims.key_id else []
        with suppress(Unauthenticated):
            bearer = await self._credentials.authenticate(authorization)
            if bearer.token_type == "access" and bearer.rjti != session_id_of(claims):
                revoked.append(bearer)

        def log_out(draft: Draft) -> None:
            if not claims.key_id:
                draft.delete(draft.sessions.get(session_id_of(claims)))
            for access in revoked:
                draft.put(RevokedToken(id=access.jti, expires_at=access.exp))
            entries.about_user(draft, "sign_in", "session.ended", user)

        await self._state.change(Actor(user.username, user.id, actor.address, actor.request_id), log_out)
        return user

    async def in_browser(self, cookie: str) -> tuple[Session, Caller] | None:
        """The live session that a cookie stands for, with its user."""
        await self._state.catch_up_unless_away()  # so that a page shows what its form did on another gateway
        self._state.require_fresh()
        session = self._state.view.sessions.get(digest(cookie))
        if session is None or not session.browser or session.expires_at <= time.time():
            return None
        caller = self._callers.get(session.user_id)
        return (session, caller) if caller else None


def require_live(draft: Draft, session: Session) -> None:
    """For a change that makes a way in. The session that asked for it may have been ended since it was checked."""
    if draft.sessions.get(session.id) is None:
        raise Invalid(Text("Your session had ended, so that was not done. Sign in, and try again."))


def move_authorizations(draft: Draft, old: Session, new: Session) -> None:
    """A user has signed in once more in one browser, as for one application's sake. The others keep their tokens."""
    if old.user_id == new.user_id:
        for authorization in draft.authorizations.where(user_id=old.user_id):
            if authorization.session_id == old.id:
                draft.put(replace(authorization, session_id=new.id))


def end(draft: Draft, session_id: str) -> None:
    """End one of the actor's own sessions or, for an admin, one of their users'."""
    session = draft.sessions.get(session_id)
    try:
        user = require_self_or_admin(draft, session.user_id if session else "")
    except NotFound:
        raise NotFound(Text("No such session.")) from None
    draft.delete(session)
    entries.about_user(draft, "sign_in", "session.ended", user)
