"""The apps cookie: it stands for a browser's session towards web applications, and opens nothing else."""

import hmac
import time
from collections.abc import Sequence
from urllib.parse import urlsplit

from msgspec.structs import replace

from gatekeeper.core.access.callers import Caller, Callers
from gatekeeper.core.auth.jwt.tokens import Tokens
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.settings.schema import Settings
from gatekeeper.stores.records import SigningKey, User

TOKEN_SECONDS = 300


class Apps:
    def __init__(self, state: State, tokens: Tokens, callers: Callers) -> None:
        self._state = state
        self._tokens = tokens
        self._callers = callers
        self._issued: dict[str, tuple[str, float]] = {}  # by user id, with the time to renew it
        state.on_change([SigningKey, User], self._issued.clear)

    async def cookie_for(self, session_secret: str) -> str:
        """The same for each tab that asks, and no way back to the session's own cookie."""
        session_id, secret = digest(session_secret), digest(f"apps {session_secret}")

        def note(draft: Draft) -> None:
            if session := draft.sessions.get(session_id):
                draft.put(replace(session, apps_hash=digest(secret)))

        cookie = f"{session_id}.{secret}"
        if self._find(cookie) is None:
            await self._state.change(SYSTEM, note)
        return cookie

    async def caller(self, cookies: Sequence[str]) -> Caller | None:
        """Of the first cookie whose session lives."""
        if cookies and not any(map(self._find, cookies)):
            await self._state.catch_up_unless_away()  # another gateway may have set it a moment ago
        self._state.require_fresh()
        return next(filter(None, map(self._find, cookies)), None)

    def _find(self, cookie: str) -> Caller | None:
        session_id, _, secret = cookie.partition(".")
        session = self._state.view.sessions.get(session_id)
        if session is None or session.expires_at <= time.time():
            return None
        return self._callers.get(session.user_id) if hmac.compare_digest(session.apps_hash, digest(secret)) else None

    def token_for(self, user: User) -> str:
        """For an application that checks a JWT's signature. It names no session, so it opens nothing here."""
        now = time.time()
        token, renew_at = self._issued.get(user.id, ("", 0))
        if now >= renew_at:
            token = self._tokens.issue(user, "access", now + TOKEN_SECONDS)
            self._issued[user.id] = token, now + 30
        return token


def why_unreachable(settings: Settings, url: str) -> str:
    """Why the cookie would never come with a request for this URL. Empty if it would."""
    if not settings.server.public_url:
        return "server.public_url is not set, so nobody can be sent to the sign-in page."
    gateway, application = urlsplit(settings.server.public_url), urlsplit(url)
    domain = settings.login.cookie_domain.lower().removeprefix(".")
    if gateway.scheme == "https" and application.scheme != "https":
        return "The gateway is on https, so its cookie does not go to plain http."
    if not (f".{application.hostname}".endswith(f".{domain}") if domain else application.hostname == gateway.hostname):
        return f"Set login.cookie_domain to a domain above both {gateway.hostname} and {application.hostname}."
    return ""
