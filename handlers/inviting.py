"""Makes an invitation and its link, and mails it: for the console and the admin API alike."""

from collections.abc import Callable

from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.directory.fields import Checks
from gatekeeper.core.mail import invitation_links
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

    def issue(draft: Draft) -> tuple[Invitation, str]:
        invitation, secret = make(draft)
        return invitations.note_mailed(draft, invitation) if by_mail else invitation, secret

    invitation, secret = await state.change(handler.actor, issue)
    if by_mail:
        await mailer.send(invitation_links.letter_for(state.view, mailer, invitation, secret, language))
    return invitation, handler.public_url + invitations.path(secret)
