"""One-time links: to create the first admin, and to set a password."""

import time

from gatekeeper.core.audit import entries
from gatekeeper.core.auth.secrets import digest, new_secret
from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import Authority, has_platform_admin
from gatekeeper.core.errors import Invalid, NotFound
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Link, User

SETUP_SECONDS = 3600


def for_first_admin(draft: Draft) -> str | None:
    """The secret of a set-up link, or None if there is an admin already."""
    Authority.of(draft).require_platform("make a set-up link")
    return None if has_platform_admin(draft) else _make(draft, None, SETUP_SECONDS)


def for_password(draft: Draft, user_id: str, hours: float) -> str:
    """The secret of a link that sets the user's password. Earlier links stop working."""
    user = Authority.of(draft).other_user(user_id)
    if not user.active:
        raise Invalid("Enable this user first.")
    draft.delete(*draft.links.where(user_id=user.id))
    entries.about_user(draft, "change", "user.password_link_made", user)
    return _make(draft, user.id, hours * 3600)


def _make(draft: Draft, user_id: str | None, seconds: float) -> str:
    secret = new_secret()
    draft.put(Link(id=digest(secret), user_id=user_id, expires_at=time.time() + seconds))
    return secret


def find(view: View, secret: str, *, setup: bool) -> Link:
    link = view.links.get(digest(secret))
    if link is None or link.expires_at <= time.time() or setup != (link.user_id is None):
        raise _spent(setup)
    if setup and has_platform_admin(view):
        raise _spent(setup)
    return link


def _spent(setup: bool) -> NotFound:
    remedy = "If there is no admin yet, restart the gateway" if setup else "Ask your admin"
    return NotFound(f"This link has expired or was already used. {remedy} for a new one.", code="link_not_valid")


def create_first_admin(draft: Draft, secret: str, fields: users.UserFields, password_hash: str) -> User:
    find(draft, secret, setup=True)
    draft.delete(*(link for link in draft.links if link.user_id is None))
    draft.actor = Actor("set-up link", None, draft.actor.address, draft.actor.request_id, trusted=True)
    return users.create(draft, {**fields, "platform_admin": True}, password_hash)


def set_password(draft: Draft, secret: str, password_hash: str) -> None:
    user = draft.users[find(draft, secret, setup=False).user_id or ""]
    draft.actor = Actor(user.username, user.id, draft.actor.address, draft.actor.request_id)
    users.replace_password(draft, user, password_hash)
