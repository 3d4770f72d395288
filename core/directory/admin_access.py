"""Who, besides its user, may hold a way into an account.

A tenant's admins can set their users' passwords and emails, and so sign in as them. That must open nothing outside
the tenant. Whoever is signed in cannot be told from such an admin, so no step of the user's own clears the doubt.
It takes a host's link, which the admin lacks.
"""

import time

from msgspec.structs import replace

from gatekeeper.core.directory.authority import is_admin
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tenancy import managing_tenant
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.stores.records import ApiKey, User


def by_tenant_admin(draft: Draft) -> bool:
    """For a step that only admins may take: whether it is neither a platform admin's nor the command line's."""
    author = draft.base.users.get(draft.actor.user_id)
    return not (draft.actor.trusted or (author is not None and author.platform_admin))


def note_admin_access(draft: Draft, user_id: str) -> None:
    """A tenant's admin has set a way in. Each host, present or future, must confirm who holds the account."""
    user = draft.users[user_id]
    draft.put(replace(user, admin_access=True, in_doubt=user.was_guest))
    for guest in draft.guests.where(user_id=user_id):
        draft.put(replace(guest, waiting_since=time.time()))


def note_admin_password(draft: Draft, user_id: str) -> None:
    """A tenant's admin may know the new password. Whoever signs in with it has proven no email."""
    draft.put(replace(draft.users[user_id], email_verified=False))
    note_admin_access(draft, user_id)


def is_held_alone(view: View, user_id: str) -> bool:
    """For someone who has just come in by way of the account's email: whether no tenant's admin can get in too.

    Otherwise an admin could give an account a stranger's address, keep a way in, and wait for the stranger.
    """
    user, identity = view.users[user_id], view.identities.get(user_id)
    ways_in = [user.password_hash, identity and identity.subject]
    others = len(view.passkeys.where(user_id=user_id)) + len(view.sessions.where(user_id=user_id))
    return user.admin_access is False or sum(map(bool, ways_in)) + others == 1


def note_confirmed(draft: Draft, user_id: str) -> User:
    """A host confirms the user. An admin may have made any of their sessions, keys, passkeys or provider links."""
    draft.delete(*draft.sessions.where(user_id=user_id), *draft.api_keys.where(user_id=user_id))
    draft.delete(*draft.passkeys.where(user_id=user_id))
    if (identity := draft.identities.get(user_id)) and identity.subject:
        draft.delete(identity)
    return draft.put(replace(draft.users[user_id], in_doubt=False, confirmed_at=time.time()))


def may_be_admin(view: View, user: User, key: ApiKey | None) -> bool:
    """Whether a guest's home admin may be the one who calls. Leaving a host does not clear that."""
    if not user.was_guest:
        return False
    if user.tenant_id and (user.in_doubt or (key and key.by_admin)):
        return True
    return any(one.waiting_since is not None and not has_ended(one) for one in view.guests.where(user_id=user.id))


def note_email_proved(draft: Draft, user_id: str) -> None:
    """A mailed link has reached the email's owner. Whoever made the account may have been someone else."""
    user = draft.put(replace(draft.users[user_id], email_unproven=False))
    draft.delete(*draft.api_keys.where(user_id=user_id), draft.identities.get(user_id))
    if not is_admin(user):  # whose passkey may be their second factor, which no mail takes away
        draft.delete(*draft.passkeys.where(user_id=user_id))


def email_is_trusted(user: User) -> bool:
    """Whether the email may lead into the account. Not if it was set by admins who have no say over it any more."""
    return user.email_set_by in (None, managing_tenant(user))
