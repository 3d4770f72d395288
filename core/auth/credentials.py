"""From a Bearer token or an API key to a caller. A signature is checked once; revocation every time."""

import hmac
import time
from functools import cached_property
from typing import TYPE_CHECKING

from msgspec import UNSET

from gatekeeper.core.access.callers import Caller, Callers
from gatekeeper.core.access.entitlements import entitlements
from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.jwt.tokens import Claims, Tokens, TokenType, invalid_token
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.errors import Unauthenticated
from gatekeeper.core.memory.state import State
from gatekeeper.core.settings.schema import TokenSettings
from gatekeeper.stores.records import ApiKey, RevokedToken, SigningKey, User

if TYPE_CHECKING:
    from gatekeeper.core.auth.jwt.separate.service_tokens import ServiceTokens

MAX_REMEMBERED = 10_000
LONGEST_REMEMBERED = 2048  # characters
KEY_TOKEN_SECONDS = 300


class ExpiredToken(Unauthenticated):
    pass


class Credentials:
    def __init__(self, state: State, tokens: Tokens, callers: Callers, settings: TokenSettings | None = None) -> None:
        self._settings = settings or TokenSettings()
        self._state = state
        self._view = state.view
        self._tokens = tokens
        self._callers = callers
        self._verified: dict[str, Claims] = {}
        self._key_tokens: dict[str, tuple[str, float]] = {}
        state.on_change([SigningKey], self._verified.clear)
        state.on_change([SigningKey, ApiKey, RevokedToken, User], self._key_tokens.clear)

    async def authenticate(self, authorization: str | None, *also: TokenType) -> Claims:
        """From an Authorization header: an API key, an access token, or a token of these other types."""
        scheme, _, token = (authorization or "").partition(" ")
        if scheme.lower() != "bearer":
            raise Unauthenticated("Authentication credentials were not provided.", code="not_authenticated")
        token = token.strip()
        if token.startswith(api_keys.PREFIX):
            return await self._verify_key(token)
        return await self.verify(token, "access", *also)

    async def verify(self, token: str, *token_types: TokenType) -> Claims:
        """The claims of a token of one of these types that is good right now."""
        claims = self._verified.get(token)
        first_sight = claims is None
        if claims is None:
            claims = await self._read(token)
        if claims.token_type not in token_types:
            raise invalid_token()
        if claims.exp <= time.time():
            raise ExpiredToken(invalid_token().message)
        if first_sight:
            if self._find_caller(claims) is None:
                await self._state.catch_up()  # another gateway may have made the session a moment ago
            if len(token) <= LONGEST_REMEMBERED:
                if len(self._verified) >= MAX_REMEMBERED:
                    self._verified.clear()
                self._verified[token] = claims
        self.caller(claims)
        if not claims.ours and self._must_be_ours(claims):
            raise invalid_token()
        return claims

    def _must_be_ours(self, claims: Claims) -> bool:
        """Any service can sign with the shared key. That counts only for a session from before tokens were separate."""
        if claims.token_type == "service":
            return True
        return self._tokens.separate if claims.key_id else self._view.sessions[session_id_of(claims)].separate

    async def validate(self, token: str, token_type: TokenType) -> Claims:
        """For a service that asks whether to trust a token. With separate tokens, no user's own is for a service."""
        accepted: list[TokenType] = [] if self._tokens.separate else [token_type]
        if token_type == "access":
            accepted.append("service")
        return await self.verify(token, *accepted)

    async def _read(self, token: str) -> Claims:
        claims = self._tokens.read(token)
        if claims is None and self._tokens.keys_may_rotate and token.count(".") == 2:
            await self._state.catch_up_unless_away()  # or signed it with a key that was rotated in a moment ago
            claims = self._tokens.read(token)
        if claims is None:
            raise invalid_token()
        return claims

    async def _verify_key(self, text: str) -> Claims:
        key_id = api_keys.id_in(text)
        if self._view.api_keys.get(key_id) is None:
            await self._state.catch_up_unless_away()
        key = self._view.api_keys.get(key_id)
        if key is None or not hmac.compare_digest(key.secret_hash, digest(text)):
            raise invalid_token()
        claims = Claims("api_key", key.expires_at or float("inf"), "", key.user_id, key_id=key.id)
        self.caller(claims)
        return claims

    def caller(self, claims: Claims) -> Caller:
        """The bearer's rights as they are now. Raises once the session, key, user or tenant has ended."""
        self._state.require_fresh()
        caller = self._find_caller(claims)
        if caller is None:
            raise invalid_token()
        return caller

    def _find_caller(self, claims: Claims) -> Caller | None:
        view = self._view
        if view.revoked_tokens.get(claims.jti) is not None:
            return None
        if claims.key_id:
            key = view.api_keys.get(claims.key_id)
            if key is None or key.user_id != claims.user_id or api_keys.has_expired(key):
                return None
            return self._callers.get(key.user_id, key)
        session = view.sessions.get(session_id_of(claims))
        if session is None or session.user_id != claims.user_id or session.browser:
            return None
        return self._callers.get(session.user_id) if session.expires_at > time.time() else None

    def token_for_services(self, claims: Claims, caller: Caller, for_upload: bool = False) -> str:
        """What upstreams get in place of the bearer's token or key. Empty if they get that token itself."""
        if self._tokens.separate or claims.ours:
            return self._service_tokens.token_for(claims, caller, for_upload)
        has_moved = claims.tenant is not UNSET and claims.tenant != caller.user.tenant_id
        if not (has_moved or claims.token_type == "api_key"):
            return ""
        return self.token_for_key(caller) if caller.key else self._with_new_tenant(claims, caller)

    def _with_new_tenant(self, claims: Claims, caller: Caller) -> str:
        """The same token, for a service may go by the tenant that it names."""
        extra: dict[str, object] = {"jti": claims.jti, "rjti": claims.rjti}
        if self._settings.service_access_claim:
            extra["service_access"] = entitlements(self._view, caller)
        return self._tokens.issue(caller.user, "access", claims.exp, **extra)

    @cached_property
    def _service_tokens(self) -> "ServiceTokens":
        from gatekeeper.core.auth.jwt.separate.service_tokens import ServiceTokens

        return ServiceTokens(self._state, self._tokens, self._settings)

    def token_for_key(self, caller: Caller) -> str:
        """What upstreams get in place of an API key. Sent back to the gateway, it has the key's limits."""
        assert caller.key is not None
        key, now = caller.key, time.time()
        token, renew_at = self._key_tokens.get(key.id, ("", 0))
        if now >= renew_at:
            expires_at = min(now + KEY_TOKEN_SECONDS, key.expires_at or float("inf"))
            token = self._tokens.issue(caller.user, "access", expires_at, key_id=key.id)
            self._key_tokens[key.id] = token, now + 30
        return token


def session_id_of(claims: Claims) -> str:
    return claims.jti if claims.token_type == "refresh" else claims.rjti
