"""Makes an invitation and its link, and mails it: for the console and the admin API alike."""

from collections.abc import Callable

from gatekeeper.core.auth import invitations
from gatekeeper.core.directory.fields import Checks
from gatekeeper.core.ends import DAY
from gatekeeper.core.mail import letters
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Handler
from gatekeeper.stores.records import Invitation


async def invite(
    handler: Handler, fields: invitations.InvitationFields, by_mail: bool, language: str = ""
) -> tuple[Invitation, str]:
    """With its link. The language is chosen, not looked up, for an invitation reads no account."""
    return await _issue(handler, lambda draft: invitations.create(draft, fields), by_mail, language)


async def link_for_guest(
    handler: Handler, guest_id: str, email: str, by_mail: bool, language: str = ""
) -> tuple[Invitation, str]:
    """The same, for a guest who waits."""
    return await _issue(
        handler, lambda draft: invitations.for_guest(draft, guest_id, email, by_mail), by_mail, language
    )


async def _issue(
    handler: Handler, make: Callable[[Draft], tuple[Invitation, str]], by_mail: bool, language: str
) -> tuple[Invitation, str]:
    checks = Checks()
    language = checks.language("language", language) or handler.gateway.settings.mail.language
    checks.done()
    state, mailer = handler.gateway.state, handler.gateway.mailer
    if by_mail:
        mailer.require_set_up()
    invitation, secret = await state.change(handler.actor, make)
    path = invitations.path(secret)
    if by_mail:
        host = state.view.tenants[invitation.tenant_id]
        letter = letters.confirmation if invitation.user_id else letters.invitation
        await mailer.send(letter(invitation.email, host, mailer.link(path), invitations.DAYS * DAY, language))
    return invitation, handler.public_url + path
