"""Finds the users who cannot get to work yet: for want of access, or of a password."""

from typing import Literal

from gatekeeper.core.access.callers import caller_for, is_live
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.stores.records import User

Lack = Literal["access", "password"]


def only(authority: Authority, users: list[User], lack: Lack | None) -> list[User]:
    """A tenant's admin learns nothing of what their users have as guests elsewhere."""
    view = authority.view
    if lack is None:
        return users
    if lack == "password":
        return [user for user in users if not (user.password_hash or view.identities.get(user.id))]

    # A grant that counts in a user's own tenant settles it for nearly all. Working out all rights takes far longer.
    settled = {
        (grant.tenant_id, grant.user_id or grant.group_id)
        for grant in view.grants
        if not has_ended(grant) and is_live(view, grant)
    }

    def has_access(user: User) -> bool:
        if not can_sign_in(view, user):
            return False
        if user.platform_admin or user.may_register:
            return True
        if any((user.tenant_id, holder) in settled for holder in (user.id, *user.group_ids)):
            return True
        return any(rights.live for rights in caller_for(view, user, within=authority.tenant_id).rights.values())

    return [user for user in users if not has_access(user)]
