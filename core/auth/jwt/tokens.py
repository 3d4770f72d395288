"""Signs and reads JWTs. Whether a token's session still lives is for `credentials` to say.

"The shared key" is the one that services verify with, also where they have only its public half.
"""

import time
import uuid
import warnings
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from gatekeeper.core.auth.jwt.keys import KeyRing, is_shared
from gatekeeper.core.errors import Unauthenticated
from gatekeeper.stores.records import User

TokenType = Literal["access", "refresh", "service"]  # the last says "access" to services

CLOCK_LAG = 5  # seconds by which iat is dated back, for services whose clock is behind ours
LONGEST = 1000  # FarmCalendar keeps the token in a cookie
UNTIL = "gk_until"
GATEWAY_USER_ID = "6a7e4ee9-e200-4000-8000-000000000000"  # as whom the gateway reads FarmCalendar

# Start-up warns of a short key once; PyJWT would at each use.
warnings.filterwarnings("ignore", message=r"The (HMAC|RSA) key is \d+ (bytes|bits) long")


class Claims(msgspec.Struct, frozen=True, gc=False):
    """The claims that the gateway goes by."""

    token_type: str
    exp: float
    jti: str
    user_id: str
    rjti: str = ""
    key_id: str = ""  # set if the token stands for an API key
    until: float = msgspec.field(default=0, name=UNTIL)  # set in a service's token: how long it may call back
    seal: str = ""
    ours: bool = False  # the gateway's own key signed or sealed it. `read` says so, never the token
    tenant: Any = msgspec.UNSET  # the user's, when the token was made


def preload() -> None:
    """PyJWT takes a quarter of the start-up time to import, so a server does that on a thread once it listens."""
    import jwt  # noqa: F401


def invalid_token() -> Unauthenticated:
    return Unauthenticated("The token is invalid, expired or revoked.")


class Tokens:
    def __init__(self, keys: KeyRing, own_keys: KeyRing | None = None, separate: bool = False) -> None:
        self._keys = keys
        self._own_keys = own_keys
        self.separate = separate
        self.keys_may_rotate = separate or not keys.configured

    @property
    def has_own_key(self) -> bool:
        """Also after tokens.separate was turned off, and in a command that was not told of it."""
        return bool(self._own_keys and self._own_keys.verifying())

    def issue(self, user: User, token_type: TokenType, expires_at: float, **extra: Any) -> str:
        """Under the shared key, with no seal."""
        return _sign_to_fit(self._keys, _about(user, token_type, expires_at) | extra)

    def issue_own(self, user: User, token_type: TokenType, expires_at: float, **extra: Any) -> str:
        """Under the gateway's own key: no service takes it."""
        assert self._own_keys
        return _sign_to_fit(self._own_keys, _about(user, token_type, expires_at) | extra)

    def issue_sealed(self, user: User, expires_at: float, rjti: str = "", until: float = 0, **extra: Any) -> str:
        """An access token under the shared key. With `until` it is a service's, which may call back until then."""
        from gatekeeper.core.auth.jwt.separate import seals

        assert self._own_keys
        # A service's begins with that claim, by which `masking` knows it.
        claims = ({UNTIL: int(until)} if until else {}) | _about(user, "access", expires_at) | extra
        seal = seals.seal(self._own_keys.signing, _sealed_part(msgspec.convert(claims, Claims)), rjti)
        return _sign_to_fit(self._keys, claims | {"seal": seal})

    def for_gateway(self) -> str:
        """Good for services, which check only the signature. It has no session, so it opens nothing here."""
        return _sign(self._keys, _basics("access", time.time() + 120, GATEWAY_USER_ID))

    def read(self, token: str) -> Claims | None:
        """The claims of a token that one of our keys signed, even if it has expired."""
        for ring in (self._keys, self._own_keys) if token.isascii() else ():
            if ring and (claims := _verified(ring, token)):
                return self._unsealed(claims) if claims.seal else replace(claims, ours=ring is not self._keys, until=0)
        return None

    def _unsealed(self, claims: Claims) -> Claims | None:
        from gatekeeper.core.auth.jwt.separate import seals

        rjti = seals.opened(self._own_keys.verifying() if self._own_keys else [], _sealed_part(claims), claims.seal)
        if rjti is None:
            return None
        claims = replace(claims, rjti=rjti, seal="", ours=True)
        return replace(claims, token_type="service", exp=claims.until) if claims.until else claims


def _sealed_part(claims: Claims) -> bytes:
    return msgspec.json.encode((claims.token_type, claims.exp, claims.jti, claims.user_id, claims.key_id, claims.until))


def _sign(ring: KeyRing, claims: dict[str, Any]) -> str:
    import jwt  # see `preload`

    key = ring.signing
    headers = None if is_shared(ring.algorithm) else {"kid": key.id}
    return jwt.api_jws.encode(msgspec.json.encode(claims), key.signer, ring.algorithm, headers)


def _sign_to_fit(ring: KeyRing, claims: dict[str, Any]) -> str:
    token = _sign(ring, claims)
    while len(token) > LONGEST and "service_access" not in claims:
        longer = max("first_name", "last_name", key=lambda name: len(claims[name]))
        if len(claims[longer]) <= 20:  # then it is the signature that is long
            break
        claims[longer] = claims[longer][: len(claims[longer]) // 2]
        token = _sign(ring, claims)
    return token


def _verified(ring: KeyRing, token: str) -> Claims | None:
    import jwt

    for key in ring.verifying():
        try:
            return msgspec.json.decode(jwt.api_jws.decode(token, key.verifier, [ring.algorithm]), type=Claims)
        except jwt.InvalidSignatureError:
            continue
        except (jwt.PyJWTError, ValueError, RecursionError):
            break
    return None


def _about(user: User, token_type: TokenType, expires_at: float) -> dict[str, Any]:
    if token_type == "access" and user.expires_at is not None:  # some services check only the signature
        expires_at = min(expires_at, user.expires_at)
    return {
        **_basics(token_type, expires_at, user.id),
        "uuid": user.id,
        "username": user.username,
        "first_name": user.first_name,
        "last_name": user.last_name,
        "tenant": user.tenant_id,
    }


def _basics(token_type: TokenType, expires_at: float, user_id: str) -> dict[str, Any]:
    issued_at = int(time.time()) - CLOCK_LAG
    jti = uuid.uuid4().hex
    return {"token_type": token_type, "exp": int(expires_at), "iat": issued_at, "jti": jti, "user_id": user_id}
