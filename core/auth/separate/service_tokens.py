"""The short-lived tokens that services get in place of a user's token or API key."""

import time
from typing import Any

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.entitlements import entitlements
from gatekeeper.core.auth.tokens import Claims, Tokens
from gatekeeper.core.memory.state import State
from gatekeeper.core.settings.schema import TokenSettings
from gatekeeper.stores.records import SigningKey, User

SECONDS = 300  # for a service that checks the signature, and so never hears of a sign-out
RENEW_SECONDS = 60
CALL_BACK_SECONDS = 3600  # at least, for work that goes on after its request, such as a long report
MAX_REMEMBERED = 10_000


class ServiceTokens:
    def __init__(self, state: State, tokens: Tokens, settings: TokenSettings) -> None:
        self._view = state.view
        self._tokens = tokens
        self._settings = settings
        # By session or API key, and a calling service's time. Each with when to renew it, and the user that it names.
        self._issued: dict[tuple[str, float], tuple[str, float, User]] = {}
        state.on_change([SigningKey], self._issued.clear)

    def token_for(self, claims: Claims, caller: Caller) -> str:
        """`claims` are the bearer's. If that is a service, the next gets no more time than it has itself."""
        name, now = (claims.key_id or claims.rjti, claims.until), time.time()
        known = self._issued.get(name)
        if known is None or now >= known[1] or known[2] is not caller.user:
            if known is None and len(self._issued) >= MAX_REMEMBERED:
                del self._issued[next(iter(self._issued))]
            known = self._issued[name] = self._issue(claims, caller, now), now + RENEW_SECONDS, caller.user
        return known[0]

    def _issue(self, claims: Claims, caller: Caller, now: float) -> str:
        settings = self._settings
        until = claims.until or now + max(CALL_BACK_SECONDS, settings.access_minutes * 60)
        extra: dict[str, Any] = {}
        if caller.key is not None:
            extra["key_id"], until = caller.key.id, min(until, caller.key.expires_at or until)
        elif session := self._view.sessions.get(claims.rjti):
            until = min(until, session.expires_at)
        if settings.service_access_claim:
            extra["service_access"] = entitlements(self._view, caller)
        return self._tokens.issue_sealed(caller.user, min(now + SECONDS, until), claims.rjti, until, **extra)
