"""Proving that one's email is one's own, by a mailed link.

It takes both the link and the account. Otherwise an admin could give an account a stranger's address, and wait for
the stranger to click.
"""

import time

from gatekeeper.core.auth.secrets import digest, new_secret
from gatekeeper.core.directory import users
from gatekeeper.core.errors import Invalid, NotFound, Throttled
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import EmailLinks, User

PATH = "/account/email/"
SECONDS = 3600
MOST = 3  # live links of one user: it bounds the mail that an account can send to a stranger


def _live(view: View, user: User) -> EmailLinks | None:
    links = view.email_links.get(user.id)
    return links if links and links.expires_at > time.time() else None


def _hash(user: User, secret: str) -> str:
    return digest(f"{digest(user.email)} {secret}")


def begin(draft: Draft) -> tuple[User, str]:
    """The actor, and the path of the link to mail them."""
    user, secret = draft.users[draft.actor.user_id or ""], new_secret()
    if not user.email:
        raise Invalid(Text("Your account has no email. Ask your admin to add one."))
    earlier = _live(draft, user)
    if earlier and len(earlier.hashes) >= MOST:
        raise Throttled(earlier.expires_at - time.time(), Text("Several links are on their way already."))
    hashes = (*(earlier.hashes if earlier else ()), _hash(user, secret))
    draft.put(EmailLinks(id=user.id, hashes=hashes, expires_at=time.time() + SECONDS))
    return user, f"{PATH}?token={secret}"


def require_link(view: View, user: User, secret: str) -> None:
    links = _live(view, user)
    if links is None or _hash(user, secret) not in links.hashes:
        message = Text("This link has expired, was already used, or is for another account.")
        raise NotFound(message, code="email_link_not_valid")


def complete(draft: Draft, secret: str) -> None:
    user = draft.users[draft.actor.user_id or ""]
    require_link(draft, user, secret)
    draft.delete(draft.email_links.get(user.id))
    users.note_email_verified(draft, user.id, user.email)
