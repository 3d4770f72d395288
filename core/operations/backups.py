"""The daily backup into `backup.folder`, of which the gateways on one store make one between them.

The store lists the files that were made from it, and only those are ever deleted. A store that was restored, or that
began empty, does not know the newer backups in the folder, so they stay.
"""

import asyncio
import logging
import os
import shutil
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from msgspec.structs import replace

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid, Refusal, Taken, Unavailable
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import SYSTEM, Actor, Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.operations.trouble import LONGEST_BACKUP_SECONDS
from gatekeeper.core.settings.schema import MB
from gatekeeper.core.transfer import backup
from gatekeeper.stores.interface import StoreError
from gatekeeper.stores.records import BackupStatus

DAY_SECONDS = 86400
RETRY_SECONDS = 3600
LEASE_SECONDS = 60
CLOCK_SLACK_SECONDS = 3600  # a time further ahead than this came from a wrong clock
SPARE_BYTES = 32 * MB  # left for the store, which may be on the same disk
MOST_LISTED = 200  # files. Those that were moved away, or are on another gateway's disk, stay listed until then

NAME = "gatekeeper-%Y-%m-%d-%H%M%S-%f.backup"  # in UTC
# The newest file of each of the last so many periods that have one. Counting files, and not their age,
# means that neither a clock that jumps ahead nor a long stop makes all of them old at once.
KEPT = {NAME: 7, "%Y %j": 7, "%G %V": 4, "%Y %m": 6}

log = logging.getLogger("gatekeeper.backup")


def outdated(names: Iterable[str], now: float) -> set[str]:
    made = {name: datetime.strptime(name, NAME).replace(tzinfo=UTC) for name in sorted(names)}
    past = [name for name in made if made[name].timestamp() <= now]
    kept: set[str] = set()
    for period, count in KEPT.items():
        kept.update(list({made[name].strftime(period): name for name in past}.values())[-count:])
    return set(past) - kept


class Backups:
    def __init__(self, gateway: Gateway) -> None:
        self._state = gateway.state
        self._folder = gateway.settings.backup.path
        self._holder = uuid.uuid4().hex
        self._retry_at = 0.0  # in memory, so that a restart with the fault mended tries at once
        self._listed_at_start: tuple[str, ...] | None = None
        self._began_with_none = False

    def _status(self, view: View) -> BackupStatus:
        return view.backup_statuses.get(str(self._folder)) or BackupStatus(id=str(self._folder))

    async def run_if_due(self) -> None:
        if self._listed_at_start is None:
            listed = self._status(self._state.view).files
            self._began_with_none = not await asyncio.to_thread(self._present, listed)  # as on a new machine
            self._listed_at_start = listed
        if self._is_due(self._state.view) and await self._state.change(SYSTEM, self._begin_if_due):
            with suppress(Invalid):  # it is in the log and in the store
                await self._run(SYSTEM)

    async def run_now(self, actor: Actor) -> Path:
        await self._state.change(actor, self._begin)
        return await self._run(actor)

    def _is_due(self, view: View) -> bool:
        status, now = self._status(view), time.time()
        if _is_under_way(status) or time.monotonic() < self._retry_at:
            return False
        is_recent = now - DAY_SECONDS < status.made_at < now + CLOCK_SLACK_SECONDS
        has_none = self._began_with_none and status.files == self._listed_at_start
        return bool(status.error) or has_none or not is_recent

    def _begin_if_due(self, draft: Draft) -> bool:
        if is_due := self._is_due(draft):
            self._begin(draft)
        return is_due

    def _begin(self, draft: Draft) -> None:
        Authority.of(draft).require_platform("make a backup")
        status, now = self._status(draft), time.time()
        if _is_under_way(status):
            raise Taken("A backup is being made just now. Try again in a minute.")
        draft.put(replace(status, holder=self._holder, lease_until=now + LEASE_SECONDS, started_at=now))

    def _lease(self, draft: Draft, seconds: float) -> None:
        if (status := self._status(draft)).holder == self._holder:
            draft.put(replace(status, lease_until=seconds and time.time() + seconds))

    async def _keep_lease(self) -> None:
        while True:
            await asyncio.sleep(LEASE_SECONDS / 3)
            with suppress(Unavailable):
                await self._state.change(SYSTEM, self._lease, LEASE_SECONDS)

    async def _run(self, actor: Actor) -> Path:
        self._retry_at = time.monotonic() + RETRY_SECONDS
        renewal = asyncio.create_task(self._keep_lease())
        try:
            path = await self._make(actor)
        finally:
            renewal.cancel()
            with suppress(Unavailable):
                await self._state.change(SYSTEM, self._lease, 0)
        self._retry_at = 0
        return path

    async def _make(self, actor: Actor) -> Path:
        status = self._status(self._state.view)
        path = self._folder / datetime.fromtimestamp(status.started_at, UTC).strftime(NAME)
        try:
            await asyncio.to_thread(self._prepare, status.size)
            contents = await backup.write_from_memory(self._state, path)
            size = await asyncio.to_thread(os.path.getsize, path)
            await self._state.change(actor, self._note_made, path, status.started_at, size, str(contents))
        except Unavailable:
            self._retry_at = 0
            raise
        except Exception as failure:  # admins must hear of any
            error = self._in_words(failure)
            log.error("The backup failed. %s", error)
            await self._state.change(actor, self._note_failed, error)
            raise Invalid(f"The backup failed. {error}", code="backup_failed") from failure
        log.info("Backed up %s to %s.", contents, path)
        await self._thin()
        return path

    def _in_words(self, failure: Exception) -> str:
        if isinstance(failure, OSError):
            return f"{failure.filename or self._folder}: {failure.strerror}."
        if isinstance(failure, Refusal | StoreError):
            return str(failure)
        log.error("Making a backup failed.", exc_info=failure)
        return "The gateway failed while it made one. Check its log."

    def _present(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if os.path.isfile(self._folder / name)]

    def _prepare(self, last_size: int) -> None:
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        for left in self._folder.glob(f"{backup.DRAFTS}*/gatekeeper-????-??-??-??????-??????.backup"):  # by a crash
            with suppress(OSError):
                if left.stat().st_mtime < time.time() - LONGEST_BACKUP_SECONDS:
                    left.unlink()
                    left.parent.rmdir()
        free, needed = shutil.disk_usage(self._folder).free, last_size + SPARE_BYTES
        if free < needed:
            raise Invalid(f"{self._folder} has {free // MB:,} MB free, and needs {needed // MB:,} MB.")

    def _note_made(self, draft: Draft, path: Path, made_at: float, size: int, contents: str) -> None:
        status = self._status(draft)
        draft.put(
            replace(status, made_at=made_at, size=size, error="", files=(*status.files, path.name)[-MOST_LISTED:])
        )
        draft.audit.append(entries.entry(draft.actor, "change", "backup.made", target=str(path), detail=contents))

    def _note_failed(self, draft: Draft, error: str) -> None:
        draft.put(replace(self._status(draft), error=error))
        draft.audit.append(entries.entry(draft.actor, "change", "backup.failed", detail=error))

    async def _thin(self) -> None:
        def unlist(draft: Draft, name: str) -> None:
            status, path = self._status(draft), str(self._folder / name)
            draft.put(replace(status, files=tuple(other for other in status.files if other != name)))
            draft.audit.append(entries.entry(SYSTEM, "change", "backup.deleted", target=path))

        present = await asyncio.to_thread(self._present, self._status(self._state.view).files)
        for name in sorted(outdated(present, time.time())):
            try:
                await asyncio.to_thread((self._folder / name).unlink)
            except OSError as error:
                log.warning("The old backup %s cannot be deleted: %s.", error.filename, error.strerror)
            else:
                await self._state.change(SYSTEM, unlist, name)


def _is_under_way(status: BackupStatus) -> bool:
    return time.time() < status.lease_until < time.time() + CLOCK_SLACK_SECONDS
