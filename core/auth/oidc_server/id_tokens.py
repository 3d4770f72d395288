"""Signs ID tokens, with keys that sign nothing else. So no service takes one for a token of its own."""

import asyncio
import time
from functools import lru_cache
from typing import Any

import jwt
import msgspec
from msgspec import Struct
from msgspec.structs import asdict, replace

from gatekeeper.core.auth.jwt import key_pairs
from gatekeeper.core.auth.jwt.keys import generate as generate_signing_key
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.expiry import DAY
from gatekeeper.stores.records import IdTokenKey

ALGORITHM = "RS256"
ROTATION_SECONDS = 30 * DAY
NOTICE_SECONDS = DAY  # for which the next key is only published, for clients that keep the keys for hours
KEPT_SECONDS = 30 * DAY  # after its last signature: applications send old ID tokens back, to sign out


class Hint(Struct, frozen=True):
    """An ID token of ours that has come back."""

    sub: str
    aud: str
    sid: str


def generate() -> IdTokenKey:
    """Slow: call it off the event loop."""
    return IdTokenKey(**asdict(generate_signing_key(ALGORITHM)))


@lru_cache(8)
def _private(pem: str) -> Any:
    return key_pairs.load_private(pem, ALGORITHM, is_ours=True)


def _published(view: View) -> list[IdTokenKey]:
    """The newest first."""
    live = (key for key in view.id_token_keys if key.expires_at is None or key.expires_at > time.time())
    return sorted(live, key=lambda key: (key.expires_at is None, key.created_at), reverse=True)


def rotate(draft: Draft, key: IdTokenKey, notice_seconds: float, revoke: bool = False) -> None:
    Authority.of(draft).require_platform("rotate keys")
    if revoke:
        draft.delete(*draft.id_token_keys)
    elif earlier := _published(draft):
        key = replace(key, signs_from=time.time() + notice_seconds)
        draft.put(replace(earlier[0], expires_at=key.signs_from + KEPT_SECONDS))
    draft.put(key)


def _is_due(view: View) -> bool:
    return all(key.created_at < time.time() - ROTATION_SECONDS for key in _published(view))


class IdTokens:
    def __init__(self, state: State) -> None:
        self._state = state
        self._making = asyncio.Lock()

    async def ensure_key(self) -> None:
        """Make the first key, or the next one when it is due. Of gateways that do so at once, one's key counts."""

        def add(draft: Draft, key: IdTokenKey) -> None:
            if _is_due(draft):
                rotate(draft, key, NOTICE_SECONDS)

        await self._state.catch_up_unless_away()  # another gateway may have signed with a new one a moment ago
        async with self._making:
            view = self._state.view
            if _is_due(view) and not (_published(view) and (self._state.fault or self._state.write_fault)):
                self._state.require_store()
                await self._state.change(SYSTEM, add, await asyncio.to_thread(generate))

    def public_jwks(self) -> list[dict[str, Any]]:
        keys = _published(self._state.view)
        return [key_pairs.public_jwk(_private(key.secret).public_key(), ALGORITHM, key.id) for key in keys]

    def sign(self, claims: dict[str, Any]) -> str:
        keys = _published(self._state.view)
        key = next((key for key in keys if key.signs_from <= time.time()), keys[-1])
        return jwt.api_jws.encode(msgspec.json.encode(claims), _private(key.secret), ALGORITHM, {"kid": key.id})

    def read(self, token: str) -> Hint | None:
        """Even if it has expired."""
        try:
            key_id = jwt.get_unverified_header(token).get("kid")
            [key] = [key for key in _published(self._state.view) if key.id == key_id]
            payload = jwt.api_jws.decode(token, _private(key.secret).public_key(), [ALGORITHM])
            return msgspec.json.decode(payload, type=Hint)
        except (jwt.PyJWTError, ValueError, RecursionError):
            return None
