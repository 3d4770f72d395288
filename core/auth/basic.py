"""Basic authentication (RFC 7617), for calendars and WebDAV: a username, and an API key as its password."""

from base64 import b64decode

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.credentials import Credentials
from gatekeeper.core.auth.jwt.tokens import Claims
from gatekeeper.core.errors import Unauthenticated
from gatekeeper.stores.records import fold


def is_basic(authorization: str) -> bool:
    return authorization[:6].lower() == "basic "


async def authenticate(credentials: Credentials, authorization: str) -> Claims:
    """Never by the account's password: that would pass its second factor by, and be stored on every device."""
    refusal = Unauthenticated("Give your username, and an API key as the password.", code="not_authenticated")
    try:
        pair = b64decode(authorization[6:].strip(), validate=True)
    except ValueError:
        raise refusal from None
    try:
        name, _, key = pair.decode().rpartition(":")
    except UnicodeDecodeError:  # older clients heed no charset
        name, _, key = pair.decode("latin-1").rpartition(":")
    if not key.strip().startswith(api_keys.PREFIX):
        raise refusal
    claims = await credentials.authenticate(f"Bearer {key}")
    user = credentials.caller(claims).user
    if not name or fold(name) not in (fold(user.username), fold(user.email)):  # an application may go by that name
        raise refusal
    return claims
