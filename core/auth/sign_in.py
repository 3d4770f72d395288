"""Checks a password or another proof, and then a second factor. Every way of signing in comes through here."""

import hmac
import time
from collections.abc import Callable
from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access.hand_over import ACCESS_ENDED
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.auth.passwords import Passwords
from gatekeeper.core.auth.throttle import Throttle, stand_in_for
from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import can_sign_in
from gatekeeper.core.errors import Invalid, Refusal, Unauthenticated
from gatekeeper.core.languages import Text
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import LoginSettings
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.stores.records import Identity, Passkey, SecondFactor, Session, User

T = TypeVar("T")

TICKET_SECONDS = 300
RECENT_SECONDS = 600  # for a user with no password, so recent a sign-in stands in for it

_NO_ACCOUNT = Text("No active account found with the given credentials.")


class Attempt(Struct, frozen=True):
    name: str  # or email
    password: str = ""
    otp: str = ""
    ticket: str = ""  # from OtpRequired, in place of the password


class Proof(Struct, frozen=True):
    """Someone has shown who they are, by other means than a password."""

    user_id: str
    means: Passkey | Identity | Session
    is_two_factors: bool = False


class Unproven(Unauthenticated):
    """Someone has failed to. `cause` goes into the audit trail, under the user if one is known."""

    def __init__(self, message: str, code: str, cause: str, user: User | None = None) -> None:
        super().__init__(message, code=code, cause=cause)
        self.user = user


class OtpRequired(Unauthenticated):
    """The first factor was right. `ticket` proves it for a few minutes, so that a page need not ask again."""

    username = ""
    ticket = ""


class AccessEnded(Unauthenticated):
    """The password is right, but the account has ended or is disabled. It reads as a wrong one: only pages say more."""


class _HashChanged(Exception):
    """While the password was being checked: by a new password, or by another sign-in that upgraded the hash."""


class SignIn:
    def __init__(self, state: State, passwords: Passwords, settings: LoginSettings) -> None:
        self._state = state
        self._passwords = passwords
        self._settings = settings

    async def attempt(
        self, actor: Actor, attempt: Attempt, then: Callable[[Draft, User], T], *, with_code: bool = True
    ) -> T:
        """If the attempt is good, run `then` as that user, in the same change that concludes it."""
        await self._state.catch_up()
        view, name = self._state.view, attempt.name.strip()
        user = view.users.named(name)
        throttle = Throttle(self._settings, user.id if user else stand_in_for(name), actor.address)
        throttle.check(view)
        right, new_hash, code = await self._verify(attempt, user, with_code)

        def conclude(draft: Draft) -> T | Refusal:
            """A refusal is returned, not raised, so that the failure which it counts is stored."""
            throttle.check(draft)  # again: of guesses sent side by side, only the first few get an answer
            now = draft.users.get(user.id) if user else None
            if right and now and user and now.password_hash != user.password_hash:
                raise _HashChanged
            if not (right and now and can_sign_in(draft, now)):
                return _failed(draft, throttle, now, right)
            if with_code and (refusal := self._check_second_factor(draft, throttle, now, code)):
                if attempt.ticket and isinstance(refusal, OtpRequired):
                    refusal.ticket = attempt.ticket  # only the first factor earns more time
                return refusal
            throttle.forgive(draft)
            return then(draft, draft.put(replace(now, password_hash=new_hash)) if new_hash else now)

        known = replace(actor, name=user.username, user_id=user.id) if user else actor
        try:
            outcome: T | Refusal = await self._state.change(known, conclude)
        except _HashChanged:
            return await self.attempt(actor, attempt, then, with_code=with_code)
        return _unless_refused(outcome)

    async def admit(self, actor: Actor, prove: Callable[[Draft], Proof], then: Callable[[Draft, User], T]) -> T:
        """As `attempt`, with no password. `prove` raises Unproven. What it writes stays, even if `then` refuses."""

        def conclude(draft: Draft, proof: Proof) -> T | Refusal:
            user, means = draft.users.get(proof.user_id), draft.tables[proof.means.kind].get(proof.means.id)
            if user is None or means is None or (isinstance(means, Identity) and means != proof.means):
                raise Unproven(_NO_ACCOUNT, "no_active_account", "The way in was removed meanwhile.", user)
            require_enabled(draft, user)
            draft.actor = replace(draft.actor, name=user.username, user_id=user.id)
            if not isinstance(means, Session):
                event = "sign_in.passkey_used" if isinstance(means, Passkey) else "sign_in.provider_used"
                entries.about_user(draft, "sign_in", event, user, means.name if isinstance(means, Passkey) else "")
            throttle = Throttle(self._settings, user.id, actor.address)
            if not proof.is_two_factors and (refusal := self._check_second_factor(draft, throttle, user, "")):
                return refusal
            return then(draft, user)

        try:
            proof = await self._state.change(actor, prove)
            return _unless_refused(await self._state.change(actor, conclude, proof))
        except Unproven as refusal:
            await self._state.change(actor, _note_failure, refusal.user, refusal.cause)
            refusal.audited = True
            raise

    def _check_second_factor(self, draft: Draft, throttle: Throttle, user: User, code: str) -> Refusal | None:
        if second_factor.needs_passkey(draft, self._settings, user):
            message = Text(
                "Admins need a second factor here, and yours is a passkey. Sign in with that. Where you cannot, "
                "first set up an authenticator app on your account page."
            )
            return Unauthenticated(message, code="passkey_required")
        return _check_code(draft, throttle, user, code)

    async def _verify(self, attempt: Attempt, user: User | None, with_code: bool) -> tuple[bool, str | None, str]:
        """Whether the password or the ticket is right, a hash to replace an outdated one, and the one-time code."""
        factor = second_factor.factor_of(self._state.view, user.id) if user else None
        if attempt.ticket:
            return _is_ticket(attempt.ticket, user, factor), None, attempt.otp
        stored, code = user.password_hash if user else "", attempt.otp
        right, new_hash = await self._passwords.verify(attempt.password, stored)
        if not right and with_code and not code.strip() and (code := second_factor.code_ending(attempt.password)):
            # For clients with no field for a code. Every account pays for this check, so its time tells nothing.
            right, new_hash = await self._passwords.verify(attempt.password[: -len(code)], stored if factor else "")
        return right, new_hash, code

    async def confirm(self, actor: Actor, user: User, password: str, then: Callable[[Draft, User], T]) -> T:
        """Ask a signed-in user for their password again, before a step that a borrowed session must not take."""
        try:
            return await self.attempt(actor, Attempt(user.username, password), then, with_code=False)
        except Unauthenticated:
            raise Invalid.field("current_password", Text("That is not your current password.")) from None

    async def confirm_in(self, session: Session, actor: Actor, password: str, then: Callable[[Draft, User], T]) -> T:
        """As `confirm`, on a page. A user who has no password must have signed in just now."""
        user = self._state.view.users[session.user_id]
        if user.password_hash:
            return await self.confirm(actor, user, password, then)
        if not is_recent(session):
            raise Invalid(Text("For this step you must have signed in just now. Open the page again."))
        return await self._state.change(actor, then, user)

    async def change_password(self, actor: Actor, user: User, current: str, new: str) -> None:
        """Ends all of the user's sessions, the calling one too."""
        self._passwords.require_within_limit(current, "current_password")
        new_hash = await self._passwords.hash_new(new, user.username, user.email, field="new_password")
        await self.confirm(actor, user, current, lambda draft, user: users.replace_password(draft, user, new_hash))


def is_recent(session: Session) -> bool:
    return not session.remembered and session.created_at > time.time() - RECENT_SECONDS


def require_enabled(view: View, user: User) -> None:
    """For someone who has proved who they are, and so may be told."""
    if not can_sign_in(view, user):
        raise Unproven(ACCESS_ENDED, "no_active_account", _why_locked_out(user), user)


def _why_locked_out(user: User) -> str:
    return "The account has ended." if has_ended(user) else "The account or its tenant is disabled."


def _unless_refused(outcome: T | Refusal) -> T:
    if isinstance(outcome, Refusal):
        # To be asked for a second factor is no failure, so it has no entry yet.
        outcome.audited = outcome.code not in ("otp_required", "passkey_required")
        raise outcome
    return outcome


def _failed(draft: Draft, throttle: Throttle, user: User | None, right_password: bool) -> Refusal:
    throttle.count_failure(draft)
    cause = "No such account." if user is None else _why_locked_out(user) if right_password else "Wrong password."
    _note_failure(draft, user, cause)
    refusal = AccessEnded if user and right_password else Unauthenticated
    return refusal(_NO_ACCOUNT, code="no_active_account", cause=cause)


def _note_failure(draft: Draft, user: User | None, cause: str) -> None:
    if user is None:
        draft.audit.append(entries.entry(draft.actor, "sign_in", "sign_in.failed", detail=cause))
    else:
        entries.about_user(draft, "sign_in", "sign_in.failed", user, cause)


def _check_code(draft: Draft, throttle: Throttle, user: User, code: str) -> Refusal | None:
    factor = second_factor.factor_of(draft, user.id)
    if factor is None:
        return None
    throttle.check(draft, code=True)
    if not code.strip():
        message = "This account needs a one-time code. Type it straight after the password, or send it as 'otp'."
        refusal = OtpRequired(message, code="otp_required")
    elif second_factor.spend(draft, factor, code):
        return None
    else:
        throttle.count_failure(draft, code=True)
        entries.about_user(draft, "sign_in", "sign_in.failed", user, "Wrong one-time code.")
        refusal = OtpRequired(Text("That one-time code is wrong, or was already used."), code="otp_invalid")
    refusal.username = user.username
    refusal.ticket = _ticket(user, factor, str(int(time.time()) + TICKET_SECONDS))
    return refusal


def _ticket(user: User, factor: SecondFactor, until: str) -> str:
    """Keyed by secrets that only the store holds, and void after a spent code, a new password or a confirmation."""
    key = f"{user.password_hash} {user.confirmed_at:f} {factor.secret} {factor.last_step} {len(factor.recovery_hashes)}"
    return f"{until}.{hmac.new(key.encode(), until.encode(), 'sha256').hexdigest()}"


def _is_ticket(ticket: str, user: User | None, factor: SecondFactor | None) -> bool:
    until = ticket.partition(".")[0]
    if user is None or factor is None or not ticket.isascii():
        return False
    return hmac.compare_digest(ticket, _ticket(user, factor, until)) and int(until) > time.time()
