"""The mails that wait or have failed, as the store and the audit trail know them."""

import time
from collections.abc import Iterable

from msgspec.structs import replace

from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.tenancy import managing_tenant
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import UnsentMail

KEPT_SECONDS = 7 * 86400
WAIT_SECONDS = 3600  # in the queue, at most
STOPPED = "The gateway stopped before this mail was sent."


def note_waiting(draft: Draft, letters: Iterable[Letter]) -> None:
    for letter in letters:
        draft.put(_record(letter, ""))


def note_delay(draft: Draft, letters: Iterable[Letter], reason: str) -> None:
    for letter in letters:
        if waiting := draft.unsent_mails.get(_record(letter, "").id):
            draft.put(replace(waiting, delayed_by=reason))


def is_withdrawn(view: View, letter: Letter, queued_at: float) -> bool:
    """Whether its recipient was erased while it waited. A letter to no account is told by its note having gone."""
    if letter.user_id:
        return entries.is_erased(view, letter.user_id)
    is_noted = view.unsent_mails.get(_record(letter, "").id) is not None
    return not is_noted and any(erasure.at > queued_at or not erasure.finished for erasure in view.erasures)


def note_outcome(draft: Draft, letter: Letter, error: str) -> None:
    record = _record(letter, error)
    if error:
        draft.put(record)
    else:
        draft.delete(draft.unsent_mails.get(record.id))
    event, detail = "mail.failed" if error else "mail.sent", f"{letter.purpose.capitalize()}. {error}".strip()
    draft.audit.append(
        entries.entry(SYSTEM, "change", event, tenant_id=letter.tenant_id, target=letter.recipient, detail=detail)
    )


def _record(letter: Letter, error: str) -> UnsentMail:
    """A later mail of the same purpose to the same person takes an earlier one's place."""
    now = time.time()
    return UnsentMail(
        id=digest(f"{letter.purpose} {letter.tenant_id} {letter.user_id or letter.recipient}"),
        purpose=letter.purpose,
        recipient=letter.recipient,
        tenant_id=letter.tenant_id,
        user_id=letter.user_id,
        queued_at=now,
        error=error,
        expires_at=now + KEPT_SECONDS,
    )


def error_of(mail: UnsentMail) -> str:
    """Empty while it waits. One that has waited longer than any queue keeps it was lost with its process."""
    return mail.error or (STOPPED if time.time() > mail.queued_at + WAIT_SECONDS else "")


def visible(authority: Authority) -> list[UnsentMail]:
    """Newest first."""

    def is_ours(mail: UnsentMail) -> bool:
        user = authority.view.users.get(mail.user_id)
        if mail.user_id and user is None:
            return False
        has_left = user is not None and managing_tenant(user) != mail.tenant_id
        return authority.platform or (mail.tenant_id == authority.tenant_id and not has_left)

    return sorted(filter(is_ours, authority.view.unsent_mails), key=lambda mail: -mail.queued_at)


def failed(authority: Authority) -> list[UnsentMail]:
    return list(filter(error_of, visible(authority)))


def dismiss(draft: Draft) -> None:
    """Clear the failures from the console. The audit trail keeps them."""
    draft.delete(*failed(Authority.of(draft)))
