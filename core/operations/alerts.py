"""Tells platform admins of each trouble once: in the audit trail, and by mail.

The gateway that stores a trouble's alert is the one that tells. The alert stays until no gateway has seen the
trouble for an hour, so neither a restart nor a service that comes and goes brings a second mail.
"""

import time
from collections.abc import Sequence

from msgspec.structs import replace

from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.directory.custody import email_is_trusted
from gatekeeper.core.gateway import Gateway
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
        if to_mail := await state.change(SYSTEM, self._note, found):
            await self._gateway.mailer.send(*(self._letter(user, to_mail) for user in self._recipients(state.view)))

    def _note(self, draft: Draft, found: Sequence[Trouble]) -> list[Trouble]:
        """Returns those that are ours to mail."""
        now, to_mail = time.time(), []
        for trouble in found:
            alert = draft.alerts.get(trouble.id)
            is_lasting = self._rounds[trouble.id] >= LASTING_ROUNDS
            if alert is None and is_lasting:
                alert = draft.put(Alert(id=trouble.id, title=trouble.title, seen_at=now))
                _audit(draft, "trouble.began", trouble.title, trouble.detail)
            if alert and abs(now - alert.seen_at) > NOTED_EVERY_SECONDS:
                alert = draft.put(replace(alert, seen_at=now))
            if alert and is_lasting and not alert.mailed and self._recipients(draft):
                draft.put(replace(alert, mailed=True))
                to_mail.append(trouble)
        if time.monotonic() - self._began >= QUIET_SECONDS:  # while we were stopped, it may have gone on
            for alert in draft.alerts:
                if alert.id not in self._rounds and abs(now - alert.seen_at) > QUIET_SECONDS:
                    draft.delete(alert)
                    _audit(draft, "trouble.ended", alert.title, "It has not been seen for an hour.")
        return to_mail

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
            purpose="alert",
            recipient=user.email,
            subject=f"Trouble: {found[0].title}{more}",
            paragraphs=paragraphs,
            language="en",
            user_id=user.id,
        )


def _audit(draft: Draft, event: str, title: str, detail: str) -> None:
    draft.audit.append(entries.entry(SYSTEM, "change", event, target=title, detail=detail))
