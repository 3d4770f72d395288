"""The short-lived tokens that services get in place of a user's token or API key."""

import time
from typing import Any

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.entitlements import entitlements
from gatekeeper.core.auth.jwt.tokens import Claims, Tokens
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
        # By session or API key, a calling service's time, and use. Each with when to renew it, and the user it names.
        self._issued: dict[tuple[str, float, bool], tuple[str, float, User]] = {}
        state.on_change([SigningKey], self._issued.clear)

    def token_for(self, claims: Claims, caller: Caller, for_upload: bool) -> str:
        """`claims` are the bearer's. If that is a service, the next gets no more time than it has itself.

        An upload's token may be checked only once the body is in, so it lasts for as long as it may call back.
        """
        name, now = (claims.key_id or claims.rjti, claims.until, for_upload), time.time()
        known = self._issued.get(name)
        if known is None or now >= known[1] or known[2] is not caller.user:
            if known is None and len(self._issued) >= MAX_REMEMBERED:
                del self._issued[next(iter(self._issued))]
            token = self._issue(claims, caller, now, for_upload)
            known = self._issued[name] = token, now + RENEW_SECONDS, caller.user
        return known[0]

    def _issue(self, claims: Claims, caller: Caller, now: float, for_upload: bool) -> str:
        settings = self._settings
        until = claims.until or now + max(CALL_BACK_SECONDS, settings.access_minutes * 60)
        extra: dict[str, Any] = {}
        if caller.key is not None:
            extra["key_id"], until = caller.key.id, min(until, caller.key.expires_at or until)
        elif session := self._view.sessions.get(claims.rjti):
            until = min(until, session.expires_at)
        if settings.service_access_claim:
            extra["service_access"] = entitlements(self._view, caller)
        expires_at = until if for_upload else min(now + SECONDS, until)
        return self._tokens.issue_sealed(caller.user, expires_at, claims.rjti, until, **extra)
