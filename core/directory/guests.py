"""Guests: users who may hold grants in a tenant that is not their own. That tenant is their host."""

import time
from typing import Literal, TypedDict

from msgspec.structs import replace

from gatekeeper.core.directory import admin_access
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.errors import Invalid, NotFound, Refusal
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tenancy import guest_id, guest_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import Grant, Guest, Share, User, fold

State = Literal["active", "waiting", "ended", "disabled"]


class GuestChanges(TypedDict, total=False):
    expires_at: str | None


class GuestFields(GuestChanges, total=False):
    tenant_id: str
    user_id: str


def counts(view: View, guest: Guest) -> bool:
    """Whether the guest's grants count now."""
    host = view.tenants.get(guest.tenant_id)
    return guest.waiting_since is None and not expiry.has_ended(guest) and host is not None and host.active


def state_of(view: View, guest: Guest) -> State:
    """As the host is told it. Why a guest cannot sign in is their own tenant's business."""
    if expiry.has_ended(guest):
        return "ended"
    if guest.waiting_since is not None:
        return "waiting"
    return "active" if counts(view, guest) and can_sign_in(view, view.users[guest.user_id]) else "disabled"


def is_kept_apart(view: View, user: User) -> bool:
    """Whether policies hide others' records from the user. With one tenant: only from guests, past ones too."""
    return len(view.tenants) > 1 or (user.was_guest and user.tenant_id is None)


def create(draft: Draft, fields: GuestFields) -> Guest:
    """With no invitation. Making a guest who is one already changes only the end, if that is given."""
    authority = Authority.of(draft)
    authority.require_platform("make a guest without an invitation")
    tenant = authority.tenant_for(fields.get("tenant_id"))
    user = authority.find(draft.users, fields.get("user_id"), "user_id")
    guest = admit(draft, tenant.id, user, waiting=bool(user.admin_access))
    return update(draft, guest.id, {"expires_at": fields["expires_at"]}) if "expires_at" in fields else guest


def admit(draft: Draft, tenant_id: str, user: User, waiting: bool) -> Guest:
    """For a caller that has had the host's word: an invitation, or a platform admin's powers."""
    if user.tenant_id == tenant_id:
        raise Invalid.field("user_id", Text("This account belongs to that tenant already, so it cannot be its guest."))
    if known := guest_in(draft, tenant_id, user.id):
        return known
    _revoke_all(draft, tenant_id, user.id)  # left from a time as a member, and out of the host's sight since
    draft.put(replace(user, was_guest=True))
    now = time.time()
    return draft.put(
        Guest(
            id=guest_id(tenant_id, user.id),
            tenant_id=tenant_id,
            user_id=user.id,
            created_at=now,
            waiting_since=now if waiting else None,
        )
    )


def update(draft: Draft, guest_id: str, fields: GuestChanges) -> Guest:
    return draft.put(replace(Authority.of(draft).find(draft.guests, guest_id), **expiry.stored(fields)))


def confirm(draft: Draft, guest_id: str, waiting_since: str | None = None) -> Guest:
    """The host's word that only the guest knows the password. `waiting_since` is the value that the host was shown."""
    guest = Authority.of(draft).find(draft.guests, guest_id)
    if guest.waiting_since is None:
        return guest
    if waiting_since not in (None, expiry.written(guest.waiting_since)):
        message = "An admin has changed this account again since you looked. Check with the guest, and confirm anew."
        raise Refusal(message, status=409, code="changed_meanwhile")
    return end_wait(draft, guest)


def end_wait(draft: Draft, guest: Guest) -> Guest:
    """For a caller that has had the host's word. At other hosts the guest goes on waiting."""
    user = admin_access.note_confirmed(draft, guest.user_id)
    withdraw_links(draft, guest)
    return draft.put(replace(guest, waiting_since=None, confirmed_at=user.confirmed_at))


def withdraw_links(draft: Draft, guest: Guest) -> None:
    draft.delete(*(one for one in draft.invitations.where(tenant_id=guest.tenant_id) if one.user_id == guest.user_id))


def delete(draft: Draft, guest_id: str) -> None:
    """Their grants in the tenant go too. Their account stays."""
    remove(draft, Authority.of(draft).find(draft.guests, guest_id))


def own(view: View, user_id: str | None, guest_id: str) -> Guest:
    guest = view.guests.get(guest_id)
    if guest is None or guest.user_id != user_id:
        raise NotFound(Text("You are no guest of such a tenant."))
    return guest


def leave(draft: Draft, guest_id: str) -> None:
    """The guest's own step."""
    remove(draft, own(draft, draft.actor.user_id, guest_id))


def remove(draft: Draft, guest: Guest) -> None:
    _revoke_all(draft, guest.tenant_id, guest.user_id)
    forget(draft, guest)


def make_member(draft: Draft, guest: Guest) -> None:
    """For a guest who has moved into the host. The grants stay, and end no later than the guest would have."""
    for held in _held(draft, guest.tenant_id, guest.user_id):
        draft.put(replace(held, expires_at=expiry.earliest(held.expires_at, guest.expires_at)))
    forget(draft, guest)


def forget(draft: Draft, guest: Guest) -> None:
    """If they wait at every host, the doubt must outlast the records that show it."""
    if all(one.waiting_since is not None for one in draft.guests.where(user_id=guest.user_id)):
        draft.put(replace(draft.users[guest.user_id], in_doubt=True))
    withdraw_links(draft, guest)
    # Or they could come back by renewing an invitation that they never used.
    addresses = {fold(guest.invited_as), fold(draft.users[guest.user_id].email)}
    for invitation in draft.invitations.where(tenant_id=guest.tenant_id):
        if fold(invitation.email) in addresses:
            draft.put(replace(invitation, renewable_until=0))
    draft.delete(guest)


def _revoke_all(draft: Draft, tenant_id: str, user_id: str) -> None:
    draft.delete(*_held(draft, tenant_id, user_id))


def _held(view: View, tenant_id: str, user_id: str) -> list[Grant | Share]:
    held: list[Grant | Share] = [*view.grants.where(user_id=user_id), *view.shares.where(user_id=user_id)]
    return [one for one in held if one.tenant_id == tenant_id]
