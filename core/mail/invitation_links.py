"""Invitations by mail: from the host, and anew for whoever opened theirs too late."""

import time

from msgspec.structs import replace

from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.auth.throttle import LinkThrottle
from gatekeeper.core.mail import letters
from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.mail.mailer import Mailer
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import Settings
from gatekeeper.stores.records import Invitation

_SLACK_SECONDS = 60  # so that a link which was made just now is not said to last a day less


def letter_for(view: View, mailer: Mailer, invitation: Invitation, secret: str, language: str) -> Letter:
    letter = letters.confirmation if invitation.user_id else letters.invitation
    link, seconds = mailer.link(invitations.path(secret)), invitation.expires_at - time.time() + _SLACK_SECONDS
    return letter(invitation.email, view.tenants[invitation.tenant_id], link, seconds, language)


async def renew(settings: Settings, state: State, mailer: Mailer, actor: Actor, secret: str, language: str) -> None:
    """Anyone may ask, with any secret, and is not told what came of it."""
    mailer.require_set_up()
    await LinkThrottle(settings.login, secret, actor.address).count_request(state, actor)
    if renewed := await state.change(
        replace(actor, name="", user_id=None, before_commit=None), invitations.renew, secret
    ):
        await mailer.send(letter_for(state.view, mailer, *renewed, language or settings.mail.language))
