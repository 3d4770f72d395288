"""What a running gateway does unprompted."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from itertools import islice

from gatekeeper.core.concurrency.pacing import RECORDS_AT_ONCE, yield_to_loop
from gatekeeper.core.errors import Unavailable
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.owners import OwnerTable
from gatekeeper.core.memory.state import POLL_SECONDS, State
from gatekeeper.core.operations import alerts
from gatekeeper.core.operations.health import HealthChecks
from gatekeeper.core.operations.warnings import setup_warnings
from gatekeeper.stores.interface import UnavailableError
from gatekeeper.stores.records import Expiring, Invitation, Owner, Record, SigningKey

PURGE_SECONDS = 60
READ_LOG_SECONDS = 2
ERASURE_SECONDS = 900  # one that is not finished by then is taken to have been cut off
LAST_WRITES_SECONDS = 2  # how long a gateway that is stopping waits for its store
DELETIONS_KEPT_SECONDS = 3600  # a process that has been out of touch for longer reloads everything

log = logging.getLogger("gatekeeper")


@asynccontextmanager
async def running(gateway: Gateway) -> AsyncIterator[None]:
    async def store_counts() -> None:
        gateway.trail.close_floods()
        await gateway.meter.save()

    schedule: list[tuple[float, Callable[[], Awaitable[None]]]] = [
        (POLL_SECONDS, gateway.state.catch_up),
        (1, gateway.state.probe_writes),
        (1, gateway.ensure_own_key),
        (POLL_SECONDS, _FaultLog(gateway.state).update),
        (0.25, gateway.catalog.sync.run_if_due),
        (10, gateway.catalog.doubts.close_overdue),
        (0.5, gateway.trail.flush),
        (READ_LOG_SECONDS, gateway.read_log.save),
        (30, store_counts),
        (PURGE_SECONDS, lambda: purge(gateway)),
        (PURGE_SECONDS, lambda: finish_erasures(gateway)),
        (alerts.ROUND_SECONDS, alerts.Alerts(gateway).run),
    ]
    if seconds := gateway.settings.proxy.check_seconds:
        schedule.append((seconds, HealthChecks(gateway).run))
    if gateway.settings.backup.folder:
        from gatekeeper.core.operations.backups import Backups

        schedule.append((1, Backups(gateway).run_if_due))
    for warning in setup_warnings(gateway.state.view, gateway.settings):
        remedy = (
            f" See {warning.path} in the console." if warning.path else warning.setting and f" Set {warning.setting}."
        )
        log.warning("%s%s", warning.text, remedy)
    tasks = [asyncio.create_task(_every(seconds, task)) for seconds, task in schedule]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(LAST_WRITES_SECONDS):
                await asyncio.gather(*tasks, return_exceptions=True)
                await gateway.state.finish_changes()
                await store_counts()
                await gateway.trail.flush()
                await gateway.read_log.save()


async def _every(seconds: float, task: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(seconds)
        try:
            await task()
        except (Unavailable, UnavailableError):
            pass  # tried again next time; _FaultLog tells of it once
        except Exception:
            log.exception("A background task failed.")


class _FaultLog:
    """One line when the store fails, and one when it is back."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._failing = False

    async def update(self) -> None:
        fault = self._state.fault or self._state.write_fault
        if fault and not self._failing:
            log.error("%s", fault)
        elif self._failing and not fault:
            log.info("The store is back.")
        self._failing = bool(fault)


async def finish_erasures(gateway: Gateway) -> None:
    """Those that were cut off."""
    for begun in gateway.state.view.erasures:
        if not begun.finished and begun.at < time.time() - ERASURE_SECONDS:
            from gatekeeper.core.leaving import erasure

            await erasure.resume(gateway, begun)


async def purge(gateway: Gateway) -> None:
    """Remove what has expired: sessions, links, throttle counts, retired keys, owners of reports, old audit entries."""
    state, now = gateway.state, time.time()

    def has_expired(record: Record | None) -> bool:
        return (
            isinstance(record, Expiring | SigningKey | Owner)
            and record.expires_at is not None
            and record.expires_at < now
            and not (isinstance(record, Invitation) and record.renewable_until > now)
        )

    def delete(draft: Draft, expired: list[Record]) -> None:
        draft.delete(*filter(has_expired, (draft.tables[record.kind].get(record.id) for record in expired)))

    for table in state.view.tables.values():
        if issubclass(table.record_type, Expiring | SigningKey | Owner):
            records = table.expiring() if isinstance(table, OwnerTable) else iter(table)
            while some := list(islice(records, RECORDS_AT_ONCE)):
                if expired := list(filter(has_expired, some)):
                    await state.change(SYSTEM, delete, expired)
                await yield_to_loop()
    await state.store.purge(now - DELETIONS_KEPT_SECONDS, now - gateway.settings.audit.retention_days * 86400)
