"""Reads what an OpenID Connect provider says. Providers differ in every type, so an odd claim counts as a missing one.

Only what proves who signed in is strict: the signature, the issuer, the audience, the nonce, the times and the subject.
"""

import json
import math
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.errors import Invalid
from gatekeeper.core.urls import addresses

Claims = dict[str, Any]

CLOCK_SECONDS = 60  # for which a token is taken after its end
AHEAD_SECONDS = 300  # by which the provider's clock may be ahead of ours

KEY_PAIRS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA")
SHARED_KEYS = ("HS256", "HS384", "HS512")


class Person(Struct, frozen=True):
    """What the provider says of someone, under the names of its claims."""

    sub: str
    email: str | None = None
    email_verified: Any = None  # None: it does not say
    given_name: Any = None
    family_name: Any = None
    auth_time: Any = None

    def has_proved_since(self, moment: float) -> bool:
        return moment < _number(self.auth_time) < time.time() + AHEAD_SECONDS

    @property
    def proved_at(self) -> float | None:
        return min(_number(self.auth_time), time.time()) if self.has_proved_since(0) else None

    @property
    def verified_email(self) -> str:
        return self.email if self.email and is_yes(self.email_verified) else ""

    def completed_by(self, other: "Person") -> "Person":
        """A "verified" holds only for the address that it came with. A "not verified" holds for any."""
        source = max(self, other, key=lambda one: (bool(one.email), one.email_verified is not None))
        is_denied = any(one.email_verified is False for one in (self, other))
        return replace(
            self,
            email=source.email,
            email_verified=False if is_denied and source.email_verified is None else source.email_verified,
            given_name=self.given_name or other.given_name,
            family_name=self.family_name or other.family_name,
        )


def person_in(claims: Claims) -> Person:
    """Raises ValueError if they name nobody."""
    subject = claims.get("sub")
    subject = str(subject) if type(subject) is int else subject
    if not (isinstance(subject, str) and 0 < len(subject) <= 255 and subject.isprintable()):
        raise ValueError("It names no subject")
    # Entra ID has xms_edov in place of email_verified.
    said = [claims[name] for name in ("email_verified", "xms_edov") if claims.get(name) not in (None, "", [])]
    email, verified = _text(claims.get("email")), all(map(is_yes, said)) if said else None
    if not email:  # ADFS has a upn, and Azure AD B2C a list. No "verified" is about one of those
        others = (_text(one) for name in ("email", "emails", "upn") for one in listed(claims.get(name)))
        email, verified = next((one for one in others if "@" in one), ""), None if verified else verified
    names = _text(claims.get("given_name")), _text(claims.get("family_name"))
    return Person(subject, email or None, verified, *names, claims.get("auth_time"))


def listed(claim: object) -> list[Any]:
    return claim if isinstance(claim, list) else [] if claim is None else [claim]


def is_yes(claim: object) -> bool:
    """Cognito and JumpCloud write it as text."""
    match listed(claim):
        case [True]:
            return True
    return _text(claim).lower() in ("true", "1")


def _text(claim: object) -> str:
    """A list of one stands for its member: that is how a directory's attributes come."""
    match listed(claim):
        case [str(text)] if len(text) <= 320 and text.strip().isprintable():
            return text.strip()
    return ""


def _number(claim: Any) -> float:
    """Or NaN, which fails every comparison."""
    with suppress(TypeError, ValueError, OverflowError):
        return float(claim)
    return math.nan


def is_issuer(named: object, issuer: str) -> bool:
    """But for a last slash, a default port and the case of the host, which name no other provider."""
    if named == issuer or (named, issuer.rstrip("/")) == ("accounts.google.com", "https://accounts.google.com"):
        return True
    with suppress(Invalid):
        return isinstance(named, str) and addresses.parse(named) == addresses.parse(issuer)
    return False


def signed(token: str, keys: Iterable[object], algorithms: Sequence[str]) -> Claims:
    """The claims of a JWT that one of these JWKs has signed. Raises ValueError. Slow, so for a thread.

    Each key is the provider's, so a `kid` that is missing or wrong on either side only costs time.
    """
    import jwt  # see `tokens.preload`

    try:
        algorithm = str(jwt.get_unverified_header(token).get("alg"))
    except (jwt.PyJWTError, RecursionError):
        raise ValueError("It is no signed JWT. An encrypted one cannot be read") from None
    if algorithm not in algorithms:
        raise ValueError(f"Its algorithm is {algorithm}")
    reader = jwt.PyJWS(options={"verify_signature": True, "enforce_minimum_key_length": True})
    for key in keys:
        if (
            isinstance(key, dict)
            and key.get("use") != "enc"
            and key.get("alg") in (None, "", key.get("kty"), algorithm)
        ):
            try:
                payload = reader.decode(token, jwt.PyJWK(key, algorithm), [algorithm])
            except Exception:  # on a malformed key, PyJWT raises more than its own errors
                continue
            return parsed(payload)
    raise ValueError("None of the provider's keys has signed it")


def parsed(body: bytes) -> Claims:
    """Raises ValueError. Not by msgspec alone, which refuses a byte order mark, or half a character in any claim."""
    try:
        return msgspec.convert(json.loads(body.decode("utf-8-sig", "replace")), Claims)
    except RecursionError:
        raise ValueError("It is nested too deeply") from None


def require_ours(claims: Claims, issuer: str, client_id: str, nonce: str) -> None:
    """For an ID token (OpenID Connect Core, 3.1.3.7). Raises ValueError."""
    audience, now = listed(claims.get("aud")), time.time()
    if not is_issuer(claims.get("iss"), issuer):
        raise ValueError(f"Its issuer is {claims.get('iss')}")
    if client_id not in audience or any(party != client_id for party in listed(claims.get("azp") or audience)):
        raise ValueError("It was issued to another client")
    if claims.get("nonce") != nonce:
        raise ValueError("It belongs to another sign-in")
    if not now - CLOCK_SECONDS < _number(claims.get("exp")) < math.inf:
        raise ValueError("It has expired. Compare the two clocks")
    if not _number(claims.get("iat")) < now + AHEAD_SECONDS or _number(claims.get("nbf")) > now + AHEAD_SECONDS:
        raise ValueError("It is not valid yet. Compare the two clocks")
