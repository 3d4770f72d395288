"""One-time links: to create the first admin, and to set a password."""

import time
from typing import Any

from gatekeeper.core.auth.secrets import digest, new_secret
from gatekeeper.core.auth.throttle import ANYWHERE
from gatekeeper.core.directory import admin_access, users
from gatekeeper.core.directory.authority import Authority, can_sign_in, has_platform_admin
from gatekeeper.core.errors import Invalid, NotFound
from gatekeeper.core.languages import Joined, Text
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.stores.records import Link, User

SETUP_SECONDS = 3600
MOST_ASKED = 3  # live links that were asked for, for one user: it bounds the mail that strangers can cause


def path(secret: str) -> str:
    """Of a password link, below the gateway's URL."""
    return f"/set-password/?token={secret}"


def for_first_admin(draft: Draft) -> str | None:
    """The secret of a set-up link, or None if there is an admin already."""
    Authority.of(draft).require_platform("make a set-up link")
    return None if has_platform_admin(draft) else _make(draft, None, SETUP_SECONDS)


def for_password(draft: Draft, user_id: str, hours: float, *, by_mail: bool = False) -> str:
    """The secret of an admin's link that sets the user's password. Earlier links stop working."""
    authority = Authority.of(draft)
    user = authority.other_user(user_id)
    if not user.active:
        raise Invalid("Enable this user first.")
    if by_mail and (hindrance := why_no_mail(draft, user)):
        raise Invalid(f"No link can be mailed to {user.username}. {hindrance}")
    if has_ended(user):
        raise Invalid("Give this user a later last day first.")
    sent_to = user.email if by_mail else ""
    draft.delete(*draft.links.where(user_id=user.id))
    entries.about_user(draft, "change", "user.password_link_made", user, sent_to and f"By mail to {sent_to}.")
    return _make(draft, user.id, hours * 3600, sent_to=sent_to, by_admin=not authority.platform)


def on_request(draft: Draft, name: str, seconds: float, leads_to: str = "") -> tuple[User, str] | None:
    """The user of that name or email, and the secret to mail them. Anyone may ask, so this ends and voids nothing."""
    event, user = "user.password_link_asked", draft.users.named(name)
    if user is None:  # what was typed stays out of the trail: it may be a password
        draft.audit.append(entries.entry(draft.actor, "sign_in", event, detail="No such account."))
        return None
    hindrance = why_no_mail(draft, user) or _why_not_on_request(draft, user)
    detail = f"Nothing was sent. {hindrance}" if hindrance else f"By mail to {user.email}."
    entries.about_user(draft, "sign_in", event, user, detail)
    if hindrance:
        return None
    return user, _make(draft, user.id, seconds, sent_to=user.email, asked_for=True, by_admin=False, leads_to=leads_to)


def _why_not_on_request(view: View, user: User) -> str:
    if not user.password_hash and view.identities.get(user.id):  # a password would outlive their account there
        return "The account signs in through the provider, and has no password."
    if sum(link.asked_for and _works(view, link) for link in view.links.where(user_id=user.id)) >= MOST_ASKED:
        return f"The last {MOST_ASKED} links still work."
    return ""


def why_no_mail(view: View, user: User) -> str:
    """Why no password link may go to this user's email. Empty if one may."""
    if not can_sign_in(view, user):
        return "The account cannot sign in."
    if not user.email:
        return "The account has no email."
    if not admin_access.email_is_trusted(user):
        return "Its email was set by the admin of a tenant that no longer manages the account."
    return ""


def withdraw(draft: Draft, secret: str) -> None:
    draft.delete(draft.links.get(digest(secret)))


def _make(draft: Draft, user_id: str | None, seconds: float, **origin: Any) -> str:
    secret = new_secret()
    draft.put(Link(id=digest(secret), user_id=user_id, expires_at=time.time() + seconds, **origin))
    return secret


def find(view: View, secret: str, *, setup: bool) -> Link:
    link = view.links.get(digest(secret))
    if link is None or not _works(view, link) or setup != (link.user_id is None):
        raise _spent(setup)
    if setup and has_platform_admin(view):
        raise _spent(setup)
    return link


def _works(view: View, link: Link) -> bool:
    user = view.users.get(link.user_id)
    if user and not can_sign_in(view, user):
        return False
    return link.expires_at > time.time() and link.sent_to in ("", user and user.email)


def _spent(setup: bool) -> NotFound:
    if setup:
        remedy = Text("If there is no admin yet, restart the gateway for a new one.")
    else:
        remedy = Text("Ask your admin for a new one.")
    return NotFound(Joined(" ", (Text("This link has expired or was already used."), remedy)), code="link_not_valid")


def create_first_admin(draft: Draft, secret: str, fields: users.UserFields, password_hash: str) -> User:
    find(draft, secret, setup=True)
    draft.delete(*(link for link in draft.links if link.user_id is None))
    draft.actor = Actor("set-up link", None, draft.actor.address, draft.actor.request_id, trusted=True)
    return users.create(draft, {**fields, "platform_admin": True}, password_hash)


def set_password(draft: Draft, secret: str, password_hash: str) -> None:
    link = find(draft, secret, setup=False)
    user = draft.users[link.user_id or ""]
    wrong_codes = draft.login_failures.get(f"{user.id} {ANYWHERE}")
    draft.actor = Actor(user.username, user.id, draft.actor.address, draft.actor.request_id)
    users.replace_password(draft, user, password_hash)
    if link.sent_to and user.email_unproven:
        admin_access.note_email_proved(draft, user.id)
    if link.by_admin and not link.sent_to:
        admin_access.note_admin_password(draft, user.id)
    # An admin may have chosen the mailbox, whoever had the link sent. Who chose an imported one is not known.
    elif link.sent_to and (link.by_admin or user.email_set_by or user.confirmed_at):
        admin_access.note_admin_access(draft, user.id)
    if admin_access.is_held_alone(draft, user.id):
        users.note_email_verified(draft, user.id, link.sent_to)
    if link.asked_for and wrong_codes:
        draft.put(wrong_codes)  # or whoever reads the user's mail could go on guessing at the second factor
