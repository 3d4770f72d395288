"""Invitations: one-time links that make whoever opens them a tenant's guest, and confirm a guest who waits.

To be confirmed takes both the link and the account. The guest's home admin lacks the one, and the host the other.
"""

import time
from typing import TypedDict

from msgspec.structs import replace

from gatekeeper.core.auth import sessions
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.auth.secrets import digest, new_secret
from gatekeeper.core.auth.sign_in import is_recent
from gatekeeper.core.directory import guests, users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.fields import Checks
from gatekeeper.core.errors import Invalid, NotFound, Refusal, Taken
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import Guest, Invitation, Session, User, fold

DAYS = 7
RENEWABLE_DAYS = 30  # after it was first mailed
MAX_OPEN = 200  # for one tenant

NOT_THEIRS = Text("This link cannot confirm this account. Use another account, or ask for a new link.")


class InvitationFields(TypedDict, total=False):
    email: str
    tenant_id: str
    expires_at: str | None  # of the guest, not of the link


def path(secret: str) -> str:
    """Of its link, below the gateway's URL."""
    return f"/invitation/?token={secret}"


def create(draft: Draft, fields: InvitationFields) -> tuple[Invitation, str]:
    """With its secret. It reads no account, so it can tell of none. An earlier link to that address stops working."""
    tenant = Authority.of(draft).tenant_for(fields.get("tenant_id"))
    checks = Checks()
    email = checks.email("email", checks.text("email", fields.get("email", ""), longest=254))
    checks.done()
    others = draft.invitations.where(tenant_id=tenant.id)
    draft.delete(*(other for other in others if fold(other.email) == fold(email)))
    return _issue(draft, tenant.id, email, expiry.read(fields.get("expires_at")))


def for_guest(draft: Draft, guest_id: str, email: str = "", by_mail: bool = False) -> tuple[Invitation, str]:
    """A link for a guest who waits, in place of any earlier one.

    Its address is one that the host chose, now or when it invited. The account's own is the home admin's to set.
    """
    guest = Authority.of(draft).find(draft.guests, guest_id)
    if guests.state_of(draft, guest) != "waiting":
        raise Refusal("This guest does not wait, and so needs no link.", status=409, code="not_waiting")
    checks = Checks()
    email = checks.email("email", checks.text("email", email or guest.invited_as, longest=254, required=by_mail))
    checks.done()
    guests.withdraw_links(draft, guest)
    if email:  # or an open invitation to a mistaken address would still confirm
        draft.put(replace(guest, invited_as=email))
    return _issue(draft, guest.tenant_id, email, None, guest.user_id)


def _issue(
    draft: Draft, tenant_id: str, email: str, guest_end: float | None, user_id: str | None = None
) -> tuple[Invitation, str]:
    if _is_full(draft, tenant_id):
        raise Invalid(f"A tenant has at most {MAX_OPEN} open invitations. Withdraw one first.")
    secret = new_secret()
    invitation = Invitation(
        id=digest(secret),
        tenant_id=tenant_id,
        email=email,
        expires_at=int(time.time()) + DAYS * expiry.DAY,
        guest_expires_at=guest_end,
        user_id=user_id,
    )
    return draft.put(invitation), secret


def _is_full(view: View, tenant_id: str) -> bool:
    return sum(one.expires_at > time.time() for one in view.invitations.where(tenant_id=tenant_id)) >= MAX_OPEN


def note_mailed(draft: Draft, invitation: Invitation) -> Invitation:
    """Only such a one can be renewed. The address of a link that was copied may be wrong, and has never had it."""
    return draft.put(replace(invitation, renewable_until=int(time.time()) + RENEWABLE_DAYS * expiry.DAY))


def renew(draft: Draft, secret: str) -> tuple[Invitation, str] | None:
    """In place of an expired one, on the same terms, and with a secret that must go to its address alone."""
    old, now = draft.invitations.get(digest(secret)), int(time.time())
    if old is None or not old.expires_at <= now < old.renewable_until or expiry.has_passed(old.guest_expires_at):
        return None
    if not draft.tenants[old.tenant_id].active or _is_full(draft, old.tenant_id):
        return None
    draft.actor = replace(draft.actor, name="expired invitation", address="")  # which a host is never told
    draft.delete(old)
    secret, end = new_secret(), min(now + DAYS * expiry.DAY, max(old.renewable_until, now + expiry.DAY))
    return draft.put(replace(old, id=digest(secret), expires_at=end)), secret


def delete(draft: Draft, invitation_id: str) -> None:
    draft.delete(Authority.of(draft).find(draft.invitations, invitation_id))


def find(view: View, secret: str) -> Invitation:
    invitation = view.invitations.get(digest(secret))
    if invitation is None or invitation.expires_at <= time.time() or not view.tenants[invitation.tenant_id].active:
        message = Text("This invitation has expired or was already used. Ask whoever sent it for a new one.")
        raise NotFound(message, code="link_not_valid")
    return invitation


def fits(view: View, invitation: Invitation, user: User) -> bool:
    """Whether it may confirm this account. One that was meant for someone else must not open a guest's grants."""
    guest = guest_in(view, invitation.tenant_id, user.id)
    state = guest and guests.state_of(view, guest)
    if invitation.user_id:
        return invitation.user_id == user.id and state == "waiting"
    return guest is None or state != "waiting" or fold(guest.invited_as) == fold(invitation.email)


def needs_new_password(user: User) -> bool:
    return user.admin_access is not False


def accept(draft: Draft, secret: str) -> Guest:
    """As the actor. If an admin may have a way into the account, the guest waits, and the link stays theirs."""
    invitation, user = find(draft, secret), draft.users.get(draft.actor.user_id)
    if user is None:
        raise NotFound(Text("No such user."))
    is_theirs = fits(draft, invitation, user)
    if invitation.user_id and not is_theirs:
        raise Invalid(NOT_THEIRS)
    # The link may be older than the guest's end, or meant for someone else. So it prolongs no grant.
    if (known := guest_in(draft, invitation.tenant_id, user.id)) and expiry.has_ended(known):
        guests.remove(draft, known)
    guest = guests.admit(draft, invitation.tenant_id, user, waiting=needs_new_password(user))
    if is_theirs and guest.waiting_since is not None:
        draft.put(replace(invitation, user_id=user.id, guest_expires_at=None))
    else:
        draft.delete(invitation)
    end = expiry.earliest(guest.expires_at, invitation.guest_expires_at)
    return draft.put(replace(guest, invited_as=invitation.email if is_theirs else guest.invited_as, expires_at=end))


def accept_with_new_password(draft: Draft, secret: str, session: Session, password_hash: str) -> User:
    """Ends every other way into the account, and so confirms it at this host.

    Each change of the password ends `session`. So the one that is replaced is the one that the caller compared with.
    """
    sessions.require_live(draft, session)
    if not is_recent(session):
        raise Invalid(Text("For this step, please sign in again."))
    if not fits(draft, find(draft, secret), draft.users[session.user_id]):
        raise Invalid(NOT_THEIRS)
    guest = accept(draft, secret)
    users.replace_password(draft, draft.users[guest.user_id], password_hash)
    second_factor.turn_off(draft)
    guests.end_wait(draft, guest)
    return draft.users[guest.user_id]


def accept_with_new_account(draft: Draft, secret: str, fields: users.UserFields, password_hash: str) -> User:
    """The account has the invited address and no tenant, so only platform admins manage it."""
    invitation, visitor = find(draft, secret), draft.actor
    if invitation.user_id or draft.users.named(invitation.email):
        raise Taken(Text("No new account can be made for this address. Sign in to accept the invitation."))
    draft.actor = replace(visitor, trusted=True)
    user = users.create(draft, {**fields, "email": invitation.email}, password_hash)
    draft.put(replace(user, email_unproven=True))
    draft.actor = Actor(user.username, user.id, visitor.address, visitor.request_id)
    accept(draft, secret)
    return draft.users[user.id]
