"""TOTP (RFC 6238) with recovery codes. Every code works once."""

import hmac
import re
import secrets
import time
import unicodedata

from msgspec.structs import replace

from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.directory import admin_access
from gatekeeper.core.directory.authority import Authority, is_admin
from gatekeeper.core.errors import Invalid, Unauthenticated
from gatekeeper.core.languages import Text
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import LoginSettings
from gatekeeper.stores.records import Record, SecondFactor, User
from gatekeeper.stores.search import plain

STEP_SECONDS = 30
RECOVERY_CODES = 10
_ALPHABET = "abcdefghjkmnpqrstuvwxyz23456789"  # without the look-alikes
_CODE_ENDING = re.compile(rf"(?<=.)(\d{{3}} ?\d{{3}}|([{_ALPHABET}]{{4}}-){{3}}[{_ALPHABET}]{{4}})\Z", re.I)
_LONGEST_ISSUER = 30  # it is twice in the QR code, which a camera must still be able to read


def factor_of(view: View, user_id: str) -> SecondFactor | None:
    """The user's second factor, once its enrolment is complete."""
    factor = view.second_factors.get(user_id)
    return factor if factor and factor.confirmed else None


def must_enrol(view: View, settings: LoginSettings, user: User) -> bool:
    return _lacks_required_app(view, settings, user) and not _has_verifying_passkey(view, user)


def needs_passkey(view: View, settings: LoginSettings, user: User) -> bool:
    """Whether a passkey is all the second factor that this admin has, so that nothing else may let them in.

    Anyone else's password goes on working beside a passkey, or the dashboard would be closed to them.
    """
    return _lacks_required_app(view, settings, user) and _has_verifying_passkey(view, user)


def _lacks_required_app(view: View, settings: LoginSettings, user: User) -> bool:
    return settings.require_otp_for_admins and is_admin(user) and factor_of(view, user.id) is None


def _has_verifying_passkey(view: View, user: User) -> bool:
    return any(passkey.verifies_user for passkey in view.passkeys.where(user_id=user.id))


def require_enrolled(view: View, settings: LoginSettings, user: User) -> None:
    if must_enrol(view, settings, user):
        message = Text("Admins need a second factor here. Set one up on your account page first.")
        raise Unauthenticated(message, code="otp_enrolment_required")


def begin(draft: Draft) -> SecondFactor:
    """Start, or go on with, the actor's own enrolment. It counts only after `confirm`."""
    user = draft.users[draft.actor.user_id or ""]
    if factor_of(draft, user.id):
        raise Invalid(Text("You have a second factor already. Turn it off before you set up another."))
    import pyotp  # which an install with no second factor never needs

    return draft.second_factors.get(user.id) or draft.put(SecondFactor(id=user.id, secret=pyotp.random_base32()))


def provisioning_uri(factor: SecondFactor, user: User, issuer: str = "GateKeeper") -> str:
    if len(issuer) > _LONGEST_ISSUER:
        issuer = issuer[: _LONGEST_ISSUER + 1].rsplit(" ", 1)[0]
    account, issuer = (name.replace(":", "_").replace("/", "_") for name in (user.username, issuer))  # apps cut there
    import pyotp

    return pyotp.TOTP(factor.secret).provisioning_uri(account, issuer_name=issuer)


def confirm(draft: Draft, code: str) -> list[str]:
    """Complete the actor's enrolment, and return the recovery codes, which cannot be had again."""
    factor = begin(draft)
    step = _step_of(factor, _plain(code))
    if step is None:
        raise Invalid.field("otp", Text("That code is not right. Check your device's clock, and try the next one."))
    codes = [
        "-".join("".join(secrets.choice(_ALPHABET) for _ in range(4)) for _ in range(4)) for _ in range(RECOVERY_CODES)
    ]
    hashes = tuple(digest(_plain(code)) for code in codes)
    draft.put(replace(factor, confirmed=True, last_step=step, recovery_hashes=hashes))
    return codes


def spend(draft: Draft, factor: SecondFactor, code: str) -> bool:
    """Use up a code from the app, or a recovery code. False if it is neither."""
    code = _plain(code)
    if (step := _step_of(factor, code)) is not None:
        draft.put(replace(factor, last_step=step))
    elif digest(code) in factor.recovery_hashes:
        draft.put(replace(factor, recovery_hashes=tuple(set(factor.recovery_hashes) - {digest(code)})))
        entries.about_user(draft, "sign_in", "sign_in.recovery_code_used", draft.users[factor.id])
    else:
        return False
    return True


def code_ending(password: str) -> str:
    """The end of what was typed as a password, if it has the shape of an app's code or of a recovery code."""
    found = _CODE_ENDING.search(password)
    return found[0] if found else ""


def turn_off(draft: Draft) -> None:
    """The actor's own."""
    draft.delete(draft.second_factors.get(draft.actor.user_id))


def reset(draft: Draft, user_id: str) -> None:
    """By an admin. Sessions go on, so it is no remedy for a lost device."""
    remove_as_admin(draft, user_id, draft.second_factors.get(user_id))


def remove_as_admin(draft: Draft, user_id: str, *means: Record | None) -> bool:
    """Take another user's means of signing in away. False if they have none of these."""
    user = Authority.of(draft).other_user(user_id)
    draft.delete(*means)
    if any(means) and admin_access.by_tenant_admin(draft):
        admin_access.note_admin_access(draft, user.id)
    return any(means)


def _plain(code: str) -> str:
    """Its letters and digits, whatever keyboard typed them and whatever a paste put between them."""
    return "".join(str(unicodedata.decimal(sign, sign)) for sign in plain(code[:100]) if sign.isalnum())


def _step_of(factor: SecondFactor, code: str) -> int | None:
    """The unused time step, within one of now, that has this code."""
    import pyotp

    now, totp = int(time.time() // STEP_SECONDS), pyotp.TOTP(factor.secret)
    for step in (now - 1, now, now + 1):
        if step > factor.last_step and code.isascii() and hmac.compare_digest(totp.generate_otp(step), code):
            return step
    return None
