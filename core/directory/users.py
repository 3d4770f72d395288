"""User accounts."""

import time
from typing import TypedDict

from msgspec.structs import replace

from gatekeeper.core.directory import admin_access, guests
from gatekeeper.core.directory.authority import Authority, keep_a_platform_admin
from gatekeeper.core.directory.fields import Checks, new_id, require_free
from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import Text
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tenancy import guest_in, managing_tenant
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import User


class UserFields(TypedDict, total=False):
    username: str
    email: str
    first_name: str
    last_name: str
    tenant_id: str | None
    group_ids: tuple[str, ...]
    active: bool
    platform_admin: bool
    tenant_admin: bool
    read_only: bool
    may_register: tuple[str, ...]
    expires_at: str | None
    language: str


def create(draft: Draft, fields: UserFields, password_hash: str = "", user_id: str | None = None) -> User:
    """With no hash, the user cannot sign in until a password is set. `user_id` is for an account that is imported."""
    authority = Authority.of(draft)
    blank = User(id=user_id or new_id(), username="", email="", password_hash=password_hash, created_at=time.time())
    user = replace(blank, **expiry.stored(fields))
    user = replace(
        user,
        tenant_id=user.tenant_id or authority.tenant_id,
        admin_access=None if user_id else not authority.platform,
        email_set_by=authority.tenant_id,
    )
    return _save(draft, authority, user)


def update(draft: Draft, user_id: str, fields: UserFields) -> User:
    authority = Authority.of(draft)
    before = authority.find(draft.users, user_id)
    user = replace(before, **expiry.stored(fields))
    if user.expires_at != before.expires_at and user.id == draft.actor.user_id and not authority.platform:
        raise Invalid.field("expires_at", "Another admin must change when your own account ends.")
    if user.tenant_id != before.tenant_id and user.group_ids == before.group_ids:
        user = replace(user, group_ids=())
    user = _save(draft, authority, user)
    if before.platform_admin:
        if user.expires_at != before.expires_at:
            keep_a_platform_admin(draft, "expires_at")
        keep_a_platform_admin(draft, "active" if user.platform_admin else "platform_admin")
    if not user.active or (expiry.has_ended(before) and not expiry.has_ended(user)):  # old sessions do not come back
        _end_sessions_and_links(draft, user)
    _guard_admin_access(draft, authority, before, user)
    if guest := guest_in(draft, user.tenant_id, user.id):
        guests.make_member(draft, guest)
    return draft.users[user.id]


def _guard_admin_access(draft: Draft, authority: Authority, before: User, user: User) -> None:
    if user.email != before.email:
        user = draft.put(replace(user, email_set_by=authority.tenant_id, email_verified=False))
        draft.delete(*draft.links.where(user_id=user.id))  # they may have gone to the old address
        if not authority.platform:  # or an admin could link their own identity, and then put the address back
            draft.delete(draft.identities.get(user.id))
            if draft.guests.where(user_id=user.id):  # and their session would outlast the host's confirmation
                draft.delete(*draft.sessions.where(user_id=user.id))
    if managing_tenant(before) not in (None, managing_tenant(user)):
        # The tenant's admins may hold a link or a key that they made, and have no say over this account now.
        draft.delete(*draft.links.where(user_id=user.id), *draft.api_keys.where(user_id=user.id))
        draft.delete(*draft.passkeys.where(user_id=user.id), draft.identities.get(user.id))
        if before.admin_access:  # they may be signed in, also without ever having set the password
            draft.delete(*draft.sessions.where(user_id=user.id))
        if before.admin_access is None and user.email == before.email:  # older than the note of who set it
            draft.put(replace(user, email_set_by=user.email_set_by or managing_tenant(before)))
    # Also on the admin's own account: the request may have come with a key that another admin made.
    if not authority.platform and (user.email, user.username) != (before.email, before.username):
        admin_access.note_admin_access(draft, user.id)


def _save(draft: Draft, authority: Authority, user: User) -> User:
    if user.platform_admin or user.may_register:
        authority.require_platform("make a platform admin, or let an account register services")
    if user.tenant_id is None:
        authority.require_platform("take a user out of a tenant")
    else:
        authority.find(draft.tenants, user.tenant_id, "tenant_id")

    checks = Checks(draft.users.get(user.id))
    user = replace(
        user,
        username=checks.text("username", user.username),
        email=checks.email("email", user.email),
        first_name=checks.text("first_name", user.first_name, required=False),
        last_name=checks.text("last_name", user.last_name, required=False),
        language=checks.language("language", user.language),
        group_ids=tuple(sorted(set(user.group_ids))),
        may_register=tuple(sorted({checks.code("may_register", name).lower() for name in user.may_register})),
    )
    if len(user.username.encode(errors="replace")) > 150:  # it goes whole into tokens, which stay under 1 KB
        checks.add("username", Text("Use a shorter name."))
    if user.username == entries.ERASED:
        checks.add("username", "The audit trail uses that in place of a name. Choose another.")
    for group_id in user.group_ids:
        if authority.find(draft.groups, group_id, "group_ids").tenant_id != user.tenant_id:
            checks.add("group_ids", "A user's groups must be in the user's tenant.")
    if user.tenant_admin and user.tenant_id is None:
        checks.add("tenant_id", "A tenant admin needs a tenant.")
    if user.read_only and (user.tenant_admin or user.platform_admin):
        checks.add("read_only", "A read-only user cannot be an admin.")
    checks.done()
    require_free(draft, user, "username", user.username)
    if user.email:
        require_free(draft, user, "email", user.email)
    return draft.put(user)


def delete(draft: Draft, user_id: str) -> None:
    user = Authority.of(draft).find(draft.users, user_id)
    _end_sessions_and_links(draft, user)
    draft.delete(*draft.grants.where(user_id=user.id), *draft.api_keys.where(user_id=user.id))
    draft.delete(*draft.passkeys.where(user_id=user.id), draft.identities.get(user.id))
    draft.delete(*draft.authorizations.where(user_id=user.id))
    for guest in draft.guests.where(user_id=user.id):
        guests.forget(draft, guest)
    draft.delete(draft.second_factors.get(user.id), draft.email_links.get(user.id), user)
    if user.platform_admin:
        keep_a_platform_admin(draft, "platform_admin")


def set_password(draft: Draft, user_id: str, password_hash: str) -> None:
    """An admin's reset."""
    replace_password(draft, Authority.of(draft).other_user(user_id), password_hash)
    if admin_access.by_tenant_admin(draft):
        admin_access.note_admin_password(draft, user_id)


def replace_password(draft: Draft, user: User, password_hash: str) -> None:
    """For a caller that has had proof: the old password, or a link. Ends all of the user's sessions."""
    draft.put(replace(user, password_hash=password_hash))
    _end_sessions_and_links(draft, user)
    draft.delete(*draft.login_failures.where(account=user.id))
    entries.about_user(draft, "change", "user.password_set", user)


def note_language(draft: Draft, user_id: str, language: str) -> None:
    """The user is reading our pages in this language, so their mails should have it. Empty changes nothing."""
    user = draft.users.get(user_id)
    if user and language not in ("", user.language):
        draft.put(replace(user, language=language))


def note_email_verified(draft: Draft, user_id: str, email: str) -> None:
    """For a caller that has had proof of this address. Only the case of ASCII letters makes no difference."""
    user = draft.users[user_id]
    if email and user.email.encode().lower() == email.encode().lower():
        draft.put(replace(user, email_verified=True))


def unlock(draft: Draft, user_id: str) -> None:
    """Forget the user's failed sign-ins, and lift any throttle on the addresses that they came from."""
    authority = Authority.of(draft)
    user = authority.find(draft.users, user_id)
    failures = draft.login_failures.where(account=user.id)
    addresses = {failure.address for failure in failures} if authority.platform else set()
    draft.delete(*failures, *(f for f in draft.login_failures.where(account="") if f.address in addresses))
    entries.about_user(draft, "change", "user.unlocked", user)


def _end_sessions_and_links(draft: Draft, user: User) -> None:
    draft.delete(*draft.sessions.where(user_id=user.id), *draft.links.where(user_id=user.id))


def kind_of(user: User) -> str:
    if user.platform_admin or user.tenant_admin:
        return "platform admin" if user.platform_admin else "tenant admin"
    return "read-only user" if user.read_only else "service account" if user.may_register else "user"
