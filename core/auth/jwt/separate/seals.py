"""A claim that only the gateway can make, for a token that any holder of the shared key could have signed.

It vouches for the claims that the gateway goes by. It also hides the session's id, with which that key would be
enough to forge a refresh token for a session from before tokens were separate.
"""

import base64
import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gatekeeper.core.auth.jwt.keys import Key
from gatekeeper.core.auth.secrets import base64url

_NONCE_BYTES = 12


def seal(key: Key, claims: bytes, session_id: str) -> str:
    nonce = os.urandom(_NONCE_BYTES)
    return base64url(nonce + _cipher(key).encrypt(nonce, session_id.encode(), claims))


def opened(keys: Iterable[Key], claims: bytes, seal: str) -> str | None:
    """The session's id, if one of these keys made the seal for these very claims."""
    for key in keys:
        with suppress(InvalidTag, ValueError):
            sealed = base64.urlsafe_b64decode(seal + "==")
            return _cipher(key).decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], claims).decode()
    return None


def _cipher(key: Key) -> AESGCM:
    return AESGCM(hashlib.sha256(f"seal {key.signer}".encode()).digest())
