"""Passkeys (WebAuthn). Each signs in alone, and one that verifies its user is a second factor too.

One that was added without verifying, as on a closed laptop, stays one factor until it is added again. Signing in
requires verification while every stored passkey can give it. Otherwise a device may skip it: a synced passkey is
then one factor for that sign-in, and any other that has a PIN is asked again.
"""

import base64
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.auth import challenges
from gatekeeper.core.auth.challenges import Secret
from gatekeeper.core.auth.mfa.second_factor import remove_as_admin
from gatekeeper.core.auth.secrets import base64url, digest
from gatekeeper.core.auth.sign_in import Proof, Unproven
from gatekeeper.core.directory.fields import Checks
from gatekeeper.core.errors import Invalid, NotFound, Taken
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.urls import addresses
from gatekeeper.stores.records import Passkey, User

MAX_PER_USER = 20
LONGEST_ANSWER = 20_000  # characters
LONGEST_ID = 1023  # bytes (WebAuthn, 7.1)

_ALGORITHMS = (-8, -7, -257)  # EdDSA, ES256 and RS256, as COSE numbers them
_TRANSPORTS = ("ble", "hybrid", "internal", "nfc", "smart-card", "usb")
_WAIT_MILLISECONDS = 300_000


class Site(Struct, frozen=True):
    """Where passkeys work. It comes from the settings, and never from a request."""

    host: str
    origin: str
    name: str = "GateKeeper"

    @classmethod
    def at(cls, public_url: str, name: str = "GateKeeper") -> "Site":
        origin = addresses.parse(public_url).origin
        return cls(origin.host, f"{origin.scheme}://{origin.authority}", name)


def preload() -> None:
    """The library is slow to import. Call this on a thread before `add` or `prove`."""
    import webauthn  # noqa: F401


def of(view: View, user_id: str) -> list[Passkey]:
    return sorted(view.passkeys.where(user_id=user_id), key=lambda passkey: passkey.created_at)


def own(view: View, user_id: str | None, passkey_id: str) -> Passkey:
    passkey = view.passkeys.get(passkey_id)
    if passkey is None or passkey.user_id != user_id:
        raise NotFound(Text("No such passkey."))
    return passkey


def checked_name(name: str) -> str:
    checks = Checks()
    name = checks.text("name", name, longest=60)
    checks.done()
    return name


def require_room(view: View, user_id: str) -> None:
    if len(of(view, user_id)) >= MAX_PER_USER:
        raise Invalid(Text("An account can have {most} passkeys. Remove one first.", most=MAX_PER_USER))


def creation_options(view: View, site: Site, user: User, secret: Secret, *, verify: bool = False) -> dict[str, Any]:
    """For `navigator.credentials.create`. Without `verify`, a device that has no sensor at hand may skip its PIN."""
    return {
        "rp": {"id": site.host, "name": site.name},
        "user": {
            "id": base64url(user.id.encode()),
            "name": user.username,
            "displayName": user.full_name or user.username,
        },
        "challenge": secret.value,
        "pubKeyCredParams": [{"type": "public-key", "alg": algorithm} for algorithm in _ALGORITHMS],
        "excludeCredentials": [
            {"type": "public-key", "id": old.credential_id, "transports": old.transports} for old in of(view, user.id)
        ],
        "authenticatorSelection": {
            "residentKey": "required",
            "requireResidentKey": True,
            "userVerification": "required" if verify else "preferred",
        },
        "attestation": "none",
        "timeout": _WAIT_MILLISECONDS,
    }


def all_verify(view: View) -> bool:
    """Whether requiring verification would keep out nobody's key."""
    return all(passkey.verifies_user for passkey in view.passkeys)


def request_options(site: Site, secret: Secret, *, verify: bool = False) -> dict[str, Any]:
    """For `navigator.credentials.get`. They name no credential, and so tell nothing of any account."""
    return {
        "rpId": site.host,
        "challenge": secret.value,
        "userVerification": "required" if verify else "preferred",
        "timeout": _WAIT_MILLISECONDS,
    }


def add(draft: Draft, site: Site, secret: Secret, answer: str, name: str) -> Passkey:
    """For the actor, from the browser's answer to `creation_options`."""
    import webauthn

    user_id = draft.actor.user_id or ""
    require_room(draft, user_id)
    try:
        with _reading(answer):
            credential = webauthn.helpers.parse_registration_credential_json(answer)
            _require_unframed(credential.response.client_data_json)
            made = webauthn.verify_registration_response(
                credential=credential,
                expected_challenge=_bytes(secret.value),
                expected_rp_id=site.host,
                expected_origin=site.origin,
                supported_pub_key_algs=list(map(webauthn.helpers.cose.COSEAlgorithmIdentifier, _ALGORITHMS)),
            )
            if len(made.credential_id) > LONGEST_ID:
                raise ValueError("The credential's id is too long")
    except _BadAnswer as error:
        raise Invalid(Text("That passkey could not be added. Please try again."), cause=str(error)) from None
    credential_id = base64url(made.credential_id)
    if draft.passkeys.get(digest(credential_id)):
        raise Taken(Text("That passkey has been added already."))
    challenges.close(draft, secret)
    return draft.put(
        Passkey(
            id=digest(credential_id),
            user_id=user_id,
            name=name,
            credential_id=credential_id,
            public_key=base64url(made.credential_public_key),
            verifies_user=made.user_verified,
            sign_count=made.sign_count,
            transports=tuple(known for known in _TRANSPORTS if known in (credential.response.transports or ())),
            created_at=time.time(),
        )
    )


def prove(draft: Draft, site: Site, secret: Secret, answer: str) -> Proof:
    """From the browser's answer to `request_options`."""
    import webauthn

    user = None
    try:
        with _reading(answer):
            credential = webauthn.helpers.parse_authentication_credential_json(answer)
            passkey = draft.passkeys.get(digest(base64url(credential.raw_id)))
            user = draft.users.get(passkey.user_id) if passkey else None
            if passkey is None or user is None:
                raise ValueError("No such passkey")
            if credential.response.user_handle not in (None, b"", user.id.encode()):  # some devices leave it out
                raise ValueError("The passkey names another user")
            _require_unframed(credential.response.client_data_json)
            is_synced = webauthn.helpers.parse_authenticator_data(credential.response.authenticator_data).flags.be
            used = webauthn.verify_authentication_response(
                credential=credential,
                expected_challenge=_bytes(secret.value),
                expected_rp_id=site.host,
                expected_origin=site.origin,
                credential_public_key=_bytes(passkey.public_key),
                # A count that does not rise shows a copy. A synced passkey is one, and each device counts for itself.
                credential_current_sign_count=0 if is_synced else passkey.sign_count,
            )
    except _BadAnswer as error:
        message = Text("That passkey was not accepted. It may have been removed. Try another, or sign in another way.")
        if user:
            message = Text("That passkey was not accepted. Try again, or sign in another way.")
        raise Unproven(message, "passkey_not_valid", f"Passkey refused: {error}", user) from None
    # A synced one opens only on a device that is unlocked. Whoever finds a security key could skip its PIN.
    if passkey.verifies_user and not (used.user_verified or is_synced):
        message = Text("Your device did not check that it is you. Use the passkey again, and it will ask.")
        raise Unproven(message, "passkey_not_verified", "Passkey refused: It did not verify its user.", user)
    challenges.close(draft, secret)
    draft.put(replace(passkey, sign_count=used.new_sign_count, used_at=time.time()))
    # Not by `used.user_verified` alone: a PIN that was set since may be a finder's (uvInitialized in WebAuthn, 7.2).
    return Proof(user.id, passkey, is_two_factors=passkey.verifies_user and used.user_verified)


def rename(draft: Draft, passkey_id: str, name: str) -> None:
    draft.put(replace(own(draft, draft.actor.user_id, passkey_id), name=checked_name(name)))


def remove(draft: Draft, passkey_id: str) -> None:
    draft.delete(own(draft, draft.actor.user_id, passkey_id))


def reset(draft: Draft, user_id: str) -> None:
    """An admin's remedy for a lost device. Whoever has it may be signed in, so the user's sessions end."""
    if remove_as_admin(draft, user_id, *of(draft, user_id)):
        draft.delete(*draft.sessions.where(user_id=user_id))


class _BadAnswer(Exception):
    pass


@contextmanager
def _reading(answer: str) -> Iterator[None]:
    if len(answer) > LONGEST_ANSWER:
        raise _BadAnswer("The answer is too long.")
    try:
        yield
    except Exception as error:  # on malformed input, the library lets through whatever its decoders raise
        raise _BadAnswer(f"{ascii(str(error)[:200])[1:-1]}.") from None


def _require_unframed(client_data: bytes) -> None:
    import webauthn

    if webauthn.helpers.parse_client_data_json(client_data).cross_origin:
        raise ValueError("It was used in a frame of another site")


def _bytes(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")
