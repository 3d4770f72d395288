"""Which certificate is served, when the next is ordered, and each change to its record."""

import time
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import HttpsSettings
from gatekeeper.stores.records import Certificate

HOUR = 3600
DAY = 24 * HOUR

# Let's Encrypt allows five failed validations an hour, and pauses a name after 1,152 in a row.
WAITS = (15, 120, 600, 3000, 2 * HOUR, 4 * HOUR, 6 * HOUR)
TRIES_AN_HOUR = 4  # also when an admin asks for them
ORDER_SECONDS = 120
LEASE_SECONDS = ORDER_SECONDS + 30
KEPT_SECONDS = 30 * DAY  # a record that no gateway uses any more is then purged


class Issued(Struct, frozen=True):
    chain: str
    key: str
    not_before: float
    not_after: float


class OrderFailed(Exception):
    """Its message says what to check."""

    def __init__(self, message: str, hold_seconds: float = 0, ends_account: bool = False) -> None:
        super().__init__(message)
        self.hold_seconds = hold_seconds  # for which the authority wants no other try
        self.ends_account = ends_account


def record_for(view: View, https: HttpsSettings) -> Certificate:
    blank = Certificate(id=https.certificate_id, domain=https.domain, expires_at=0)
    return view.certificates.get(blank.id) or blank


def in_use(view: View, https: HttpsSettings) -> Certificate | None:
    """After a change of https.directory, the former authority's serves until there is one from the new."""
    now, usable = time.time(), (one for one in view.certificates if one.domain == https.domain and one.chain)
    return max(
        usable, key=lambda one: (one.not_after > now, one.id == https.certificate_id, one.not_after), default=None
    )


def end(view: View, https: HttpsSettings) -> float:
    """Of the one in use. 0 while there is none."""
    record = in_use(view, https)
    return record.not_after if record else 0


def due_at(record: Certificate) -> float:
    hourly = record.tried_at[-TRIES_AN_HOUR] + HOUR if len(record.tried_at) >= TRIES_AN_HOUR else 0
    return max(record.renew_at, record.retry_at, record.held_until, hourly)


def _update(draft: Draft, record: Certificate, **fields: Any) -> Certificate:
    record = replace(record, **fields)
    return draft.put(replace(record, expires_at=max(record.not_after, time.time()) + KEPT_SECONDS))


def _wait_after(tries: int) -> float:
    return WAITS[min(tries, len(WAITS)) - 1]


def begin_try(draft: Draft, https: HttpsSettings) -> Certificate | None:
    """Takes the lease, if an order is due. The wait after a failure is stored now, in case nothing is stored later."""
    record, now = record_for(draft, https), time.time()
    if now < due_at(record):
        return None
    return _update(
        draft,
        record,
        tries=record.tries + 1,
        tried_at=(*record.tried_at, now)[-TRIES_AN_HOUR:],
        retry_at=now + _wait_after(record.tries + 1),
        held_until=now + LEASE_SECONDS,
    )


def note(draft: Draft, begun: Certificate, /, **fields: Any) -> bool:
    """Only while that try is the latest: its lease may have run out, or a restore may have replaced it."""
    record = draft.certificates.get(begun.id)
    if record is None or record.tried_at != begun.tried_at:
        return False
    _update(draft, record, **fields)
    return True


def fail(draft: Draft, begun: Certificate, failure: OrderFailed) -> None:
    now = time.time()
    waits = {"retry_at": now + _wait_after(begun.tries), "held_until": now + failure.hold_seconds}
    note(draft, begun, error=str(failure), challenge="", **waits)
    if failure.ends_account:
        note(draft, begun, account_key="")


def succeed(draft: Draft, https: HttpsSettings, issued: Issued) -> None:
    """It is renewed with a third of its life left or, if it is short-lived, with half, as Let's Encrypt advises."""
    life = issued.not_after - issued.not_before
    renew_at = issued.not_after - life / (3 if life > 10 * DAY else 2)
    _update(
        draft,
        record_for(draft, https),
        chain=issued.chain,
        key=issued.key,
        not_after=issued.not_after,
        renew_at=max(renew_at, time.time() + life / 4),  # or a clock that is ahead would order without end
        error="",
        challenge="",
        tries=0,
        tried_at=(),
        retry_at=0,
        held_until=0,
    )


def end_wait(draft: Draft, https: HttpsSettings) -> None:
    """For an admin who has mended the cause of a failure. The authority's limits still hold."""
    if (record := record_for(draft, https)).retry_at:
        _update(draft, record, retry_at=0)


def answer_to(view: View, token: str) -> str | None:
    """RFC 8555, 8.1: the answer to a challenge is its token, a dot, and the thumbprint of the account's key."""
    pending = (one.challenge for one in view.certificates if one.challenge)
    return next((answer for answer in pending if answer.partition(".")[0] == token), None)
