"""The keys that sign tokens: one from the settings, or generated ones in the store.

Services verify with them, except with the gateway's own, which only a store under tokens.separate has.
"""

import time
from functools import cached_property
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.auth.secrets import digest, new_secret
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid, Unavailable
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import TokenSettings
from gatekeeper.stores.records import SigningKey

# jose and PyJWKClient ask again for a key that they do not know, but only 30 s after they last asked.
NOTICE_SECONDS = 60
OWN_ALGORITHM = "HS256"


class Key(Struct, frozen=True):
    id: str
    signer: Any
    verifier: Any
    expires_at: float | None
    signs_from: float = 0


def is_shared(algorithm: str) -> bool:
    """Whether services verify with the very key that signs."""
    return algorithm.startswith("HS")


def configured_secret(settings: TokenSettings) -> str:
    """The key from the settings, if it is of the algorithm's kind."""
    secret = settings.signing_key
    return secret if is_shared(settings.algorithm) or "-----BEGIN" in secret else ""


def generate(algorithm: str) -> SigningKey:
    """Slow for RSA: call it off the event loop."""
    if is_shared(algorithm):
        key_id, secret = digest(new_secret())[:10], new_secret() + new_secret()
    else:
        from gatekeeper.core.auth.jwt import key_pairs

        secret = key_pairs.generate_pem(algorithm)
        key_id = key_pairs.thumbprint(key_pairs.load_private(secret, algorithm, is_ours=True).public_key(), algorithm)
    return SigningKey(id=key_id, algorithm=algorithm, secret=secret, created_at=time.time())


def generate_own() -> SigningKey:
    return replace(generate(OWN_ALGORITHM), own=True)


def _stored(view: View, algorithm: str, own: bool) -> list[SigningKey]:
    return [key for key in view.signing_keys if key.algorithm == algorithm and key.own == own]


def current(view: View, algorithm: str, own: bool = False) -> SigningKey | None:
    return next((key for key in _stored(view, algorithm, own) if key.expires_at is None), None)


def add_first(draft: Draft, key: SigningKey) -> None:
    if current(draft, key.algorithm, key.own) is None:
        draft.put(key)


def rotate(draft: Draft, settings: TokenSettings, key: SigningKey, revoke: bool = False) -> None:
    """Unless revoked, the old key verifies until the last token that it signed has expired.

    It also goes on signing for NOTICE_SECONDS, if the new key has a public half that services must fetch first.
    """
    Authority.of(draft).require_platform("rotate keys")
    if configured_secret(settings) and not key.own:
        raise Invalid("The signing key comes from JWT_SIGNING_KEY. Change it there.")
    if revoke:
        draft.delete(*(old for old in draft.signing_keys if old.own == key.own))
    elif old := current(draft, key.algorithm, key.own):
        last = max([time.time(), *(session.expires_at for session in draft.sessions)])
        if not is_shared(key.algorithm):
            key = replace(key, signs_from=time.time() + NOTICE_SECONDS)
            last = max(last, key.signs_from + settings.refresh_days * 86400)  # for sessions that begin until then
        draft.put(replace(old, expires_at=last + settings.access_minutes * 60))
    draft.put(key)


class KeyRing:
    def __init__(self, state: State, settings: TokenSettings, own: bool = False) -> None:
        self.algorithm: str = OWN_ALGORITHM if own else settings.algorithm
        self._view = state.view
        self._own = own
        self.configured = "" if own else configured_secret(settings)
        state.on_change([SigningKey], lambda: self.__dict__.pop("_keys", None))

    @cached_property
    def _keys(self) -> list[Key]:
        """The newest first."""
        if self.configured:
            return self._configured_keys()
        stored = _stored(self._view, self.algorithm, self._own)
        stored.sort(key=lambda key: (key.expires_at is None, key.created_at), reverse=True)
        return [Key(key.id, *self._halves(key.secret), key.expires_at, key.signs_from) for key in stored]

    def _configured_keys(self) -> list[Key]:
        key = Key(digest(self.configured)[:10], *self._halves(self.configured), None)
        if is_shared(self.algorithm):
            return [key]
        from gatekeeper.core.auth.jwt import key_pairs

        # Release 0.1 put the digest into its tokens, so the key is published under both ids.
        return [replace(key, id=key_pairs.thumbprint(key.verifier, self.algorithm)), key]

    def _halves(self, secret: str) -> tuple[Any, Any]:
        """What signs, and what verifies."""
        if is_shared(self.algorithm):
            return secret, secret
        from gatekeeper.core.auth.jwt import key_pairs

        private = key_pairs.load_private(secret, self.algorithm, is_ours=not self.configured)
        return private, private.public_key()

    @property
    def signing(self) -> Key:
        if not self._keys:
            raise Unavailable("The store holds no signing key. Restart the gateway to make one.", code="no_key")
        return next((key for key in self._keys if key.signs_from <= time.time()), self._keys[-1])

    @property
    def upcoming(self) -> Key | None:
        """The key that is published, and does not sign yet."""
        return None if self.signing is self._keys[0] else self._keys[0]

    def verifying(self) -> list[Key]:
        return [key for key in self._keys if key.expires_at is None or key.expires_at > time.time()]

    def public_jwks(self) -> list[dict[str, Any]]:
        if is_shared(self.algorithm):
            return []
        from gatekeeper.core.auth.jwt import key_pairs

        return [key_pairs.public_jwk(key.verifier, self.algorithm, key.id) for key in self.verifying()]

    def for_services(self, key: Key | None = None) -> str:
        """What a service verifies with: the shared key, or the public key in PEM."""
        verifier = (key or self.signing).verifier
        if isinstance(verifier, str):
            return verifier
        from gatekeeper.core.auth.jwt import key_pairs

        return key_pairs.public_pem(verifier)
