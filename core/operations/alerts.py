"""Tells platform admins of each trouble once: in the audit trail, and by mail.

The gateway that stores a trouble's alert is the one that tells. The alert stays until no gateway has seen the
trouble for an hour, so neither a restart nor a service that comes and goes brings a second mail.
"""

import time
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from gatekeeper.core.directory.admin_access import email_is_trusted
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.mail import unsent
from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.operations.trouble import Trouble, troubles
from gatekeeper.stores.records import Alert, User

ROUND_SECONDS = 10
LASTING_ROUNDS = 4  # a service that only restarts is back sooner
QUIET_SECONDS = 3600
NOTED_EVERY_SECONDS = 600
RESEND_SECONDS = 1800
PURPOSE = "alert"


class Alerts:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._rounds: dict[str, int] = {}  # for how many in a row each trouble has been there
        self._began = time.monotonic()

    async def run(self) -> None:
        state = self._gateway.state
        found = troubles(self._gateway, Authority(state.view, SYSTEM))
        self._rounds = {one.id: self._rounds.get(one.id, 0) + 1 for one in found}
        if not (found or len(state.view.alerts)):
            return
        if letters := await state.change(SYSTEM, self._note, found):
            await self._gateway.mailer.send(*letters)

    def _note(self, draft: Draft, found: Sequence[Trouble]) -> list[Letter]:
        """Returns the letters that are ours to send."""
        now, lasting = time.time(), [one for one in found if self._rounds[one.id] >= LASTING_ROUNDS]
        for trouble in lasting:
            if draft.alerts.get(trouble.id) is None:
                draft.put(Alert(id=trouble.id, title=trouble.title, seen_at=now))
                _audit(draft, "trouble.began", trouble.title, trouble.detail)
        has_watched = time.monotonic() - self._began >= QUIET_SECONDS  # while we were stopped, it may have gone on
        for alert in draft.alerts:
            unseen_seconds = abs(now - alert.seen_at)
            if alert.id in self._rounds and unseen_seconds > NOTED_EVERY_SECONDS:
                draft.put(replace(alert, seen_at=now))
            elif alert.id not in self._rounds and unseen_seconds > QUIET_SECONDS and has_watched:
                draft.delete(alert)
                _audit(draft, "trouble.ended", alert.title, "It has not been seen for an hour.")
        return list(self._letters(draft, lasting)) if lasting else []

    def _letters(self, draft: Draft, lasting: Sequence[Trouble]) -> Iterator[Letter]:
        """The trouble may have taken the mail server too, so an admin whose mail has failed is sent another."""
        news = [trouble for trouble in lasting if not draft.alerts[trouble.id].mailed]
        failed = {
            mail.user_id: mail
            for mail in draft.unsent_mails
            if mail.purpose == PURPOSE and unsent.error_of(mail) and time.time() - mail.queued_at >= RESEND_SECONDS
        }
        for user in self._recipients(draft):
            for trouble in news:
                draft.put(replace(draft.alerts[trouble.id], mailed=True))
            draft.delete(failed.get(user.id))
            if untold := lasting if user.id in failed else news:
                yield self._letter(user, untold)

    def _recipients(self, view: View) -> list[User]:
        admins = (user for user in view.users if user.platform_admin) if self._gateway.mailer.is_set_up else ()
        return [user for user in admins if user.email and email_is_trusted(user) and can_sign_in(view, user)]

    def _letter(self, user: User, found: Sequence[Trouble]) -> Letter:
        """In English, like the console that it leads to."""
        more = f", and {len(found) - 1} more" if len(found) > 1 else ""
        paragraphs = (
            *(f"{trouble.title}. {trouble.detail}" for trouble in found),
            "No further mail comes while this lasts. The overview shows how things stand:",
            self._gateway.mailer.link("/admin/"),
        )
        return Letter(
            purpose=PURPOSE,
            recipient=user.email,
            subject=f"Trouble: {found[0].title}{more}",
            paragraphs=paragraphs,
            language="en",
            user_id=user.id,
        )


def _audit(draft: Draft, event: str, title: str, detail: str) -> None:
    draft.audit.append(entries.entry(SYSTEM, "change", event, target=title, detail=detail))
