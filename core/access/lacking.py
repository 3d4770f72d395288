"""Finds the users who cannot get to work yet: for want of access, or of a password."""

from typing import Literal

from gatekeeper.core.access.callers import is_live
from gatekeeper.core.directory import guests
from gatekeeper.core.directory.authority import Authority, can_sign_in, is_admin
from gatekeeper.core.ends import has_ended
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.stores.records import Grant, User

Lack = Literal["access", "password"]


def only(authority: Authority, users: list[User], lack: Lack | None) -> list[User]:
    """A tenant's admin learns nothing of what their users have as guests elsewhere."""
    view = authority.view
    if lack is None:
        return users
    if lack == "password":
        return [user for user in users if not (user.password_hash or view.identities.get(user.id))]

    def counts(grant: Grant) -> bool:
        if not authority.covers(grant) or has_ended(grant) or not is_live(view, grant):
            return False
        if guest := guest_in(view, grant.tenant_id, grant.user_id):
            return guests.counts(view, guest)
        return grant.user_id is None or view.users[grant.user_id].tenant_id == grant.tenant_id

    holders = {grant.user_id or grant.group_id for grant in view.grants if counts(grant)}

    def has_access(user: User) -> bool:
        by_kind = is_admin(user) or user.may_register or (user.read_only and user.tenant_id)
        return can_sign_in(view, user) and bool(by_kind or not holders.isdisjoint((user.id, *user.group_ids)))

    return [user for user in users if not has_access(user)]
