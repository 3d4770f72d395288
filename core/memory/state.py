"""Keeps the view level with the store, and is the only way to write to it."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

from gatekeeper.core.errors import Invalid, Taken, Unavailable
from gatekeeper.core.languages import Text
from gatekeeper.core.memory import entries, shares
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.view import View
from gatekeeper.stores.interface import (
    Batch,
    ConflictError,
    Key,
    OutdatedError,
    Store,
    UnavailableError,
    UnstorableError,
)
from gatekeeper.stores.records import Record

P = ParamSpec("P")
T = TypeVar("T")
Difference = tuple[Record | None, Record | None]  # a record before and after a change; None stands for absent
Follower = Callable[[list[Difference]], None]

POLL_SECONDS = 0.25  # other processes' writes must show within a second
PATIENCE_SECONDS = 15  # how long a change waits for its turn among other writers


def store_away(cause: object) -> Unavailable:
    return Unavailable(Text("The gateway cannot reach its store. Try again shortly."), cause=str(cause))


class State:
    def __init__(self, store: Store, stale_seconds: float) -> None:
        self.store = store
        self.view = View()
        self.revision = 0  # the view holds every commit up to this one
        self.updates = 0  # how often the view has changed
        self.fault = ""  # why the last read failed; empty while the store answers
        self.write_fault = ""  # why the last write failed: a store that is full or locked still answers
        self._stale_seconds = stale_seconds
        self._fresh_until = 0.0
        self._own_revision = 0  # of our latest commit, which the view may hold ahead of `revision`
        self._reads_begun = 0
        self._reading = asyncio.Lock()
        self._last_read = 0  # the number of the last read that came to an end
        self._writing = asyncio.Lock()
        self._under_way: set[asyncio.Task[Any]] = set()
        self._listeners: list[tuple[set[str], Callable[[], None]]] = []
        self._followers: list[tuple[set[str], Follower]] = []

    def on_change(self, record_types: Iterable[type[Record]], listener: Callable[[], None]) -> None:
        """Call `listener` in the same step in which a record of those types changes in the view."""
        self._listeners.append(({record_type.kind for record_type in record_types}, listener))

    def follow(self, record_types: Iterable[type[Record]], follower: Follower) -> None:
        """As `on_change`, for one that needs to know which records changed, and how."""
        self._followers.append(({record_type.kind for record_type in record_types}, follower))

    def require_fresh(self) -> None:
        """Refuse to judge by a view that may have missed a revocation for too long."""
        if time.monotonic() > self._fresh_until:
            raise store_away(self.fault or "no answer within store.stale_seconds")

    def require_store(self) -> None:
        """Refuse early, before a step that cannot be undone and has to be recorded."""
        self.require_fresh()
        if fault := self.fault or self.write_fault:
            raise store_away(fault)

    async def catch_up(self) -> None:
        """Return once the view holds all that was committed before the call. Callers share reads."""
        begun_before = self._reads_begun
        async with self._reading:
            if self._last_read <= begun_before:
                self._reads_begun += 1
                await self._read()
                self._last_read = self._reads_begun
        if self.fault:
            raise store_away(self.fault)

    async def catch_up_unless_away(self) -> None:
        """For requests that go on from memory while the store is known to be away."""
        if not self.fault:
            await self.catch_up()

    async def wait_until(self, holds: Callable[[View], object], seconds: float) -> bool:
        """For what another request does, on any gateway, or for the time to pass. False if it never held."""
        deadline = time.monotonic() + seconds
        while not holds(self.view):
            if time.monotonic() >= deadline:
                return False
            await asyncio.sleep(0.02)
        return True

    async def _read(self) -> None:
        while True:
            since, own_revision, started = self.revision, self._own_revision, time.monotonic()
            try:
                changes = await self.store.changes(since)
            except UnavailableError as error:
                self.fault = str(error)
                return
            # An answer from before a commit that we made meanwhile would undo that commit in the view.
            if own_revision == self._own_revision or changes.revision >= self._own_revision:
                break
        self._apply(changes.puts, self.view.keys_beyond(changes.puts) if changes.whole else changes.deletes)
        self.revision = changes.revision
        self._fresh_until = started + self._stale_seconds + POLL_SECONDS
        self.fault = ""

    def _apply(self, puts: Sequence[Record], deletes: Sequence[Key]) -> None:
        tables, followed = self.view.tables, {kind for watched, _ in self._followers for kind in watched}
        of_note = [record for record in puts if record.kind in followed] if followed else []
        news: list[tuple[Follower, list[Difference]]] = [
            (
                follower,
                [(tables[kind].get(record_id), None) for kind, record_id in deletes if kind in watched]
                + [(tables[record.kind].get(record.id), record) for record in of_note if record.kind in watched],
            )
            for watched, follower in self._followers
        ]
        kinds = self.view.apply(puts, deletes)
        self.updates += bool(kinds)
        for follower, differences in news:
            if differences:
                follower(differences)
        for watched, listener in self._listeners:
            if not watched.isdisjoint(kinds):
                listener()

    async def change(
        self, actor: Actor, edit: Callable[Concatenate[Draft, P], T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `edit` on a draft, and store its writes with their audit entries: all or nothing.

        Changes are serializable across processes. If another process alters a kind of record that `edit`
        looked at, it runs again on the new data, so it must have no effect outside its draft.
        """

        async def at_once(draft: Draft) -> T:
            return edit(draft, *args, **kwargs)

        return await self.long_change(actor, at_once)

    async def long_change(self, actor: Actor, edit: Callable[[Draft], Awaitable[T]]) -> T:
        """As `change`, for an edit that pauses to let requests be served. Other changes wait for it.

        During a pause the view may take in another process's commit. If that matters, the edit runs again.
        """
        # A task of its own, which outlives a caller that is cancelled: a commit that was abandoned half-way
        # would be stored but missing from the view.
        task = asyncio.create_task(self._change(actor, edit))
        self._under_way.add(task)
        task.add_done_callback(self._forget)
        await asyncio.wait([task])
        return task.result()

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._under_way.remove(task)
        if not task.cancelled():
            task.exception()  # it is for the caller; if that has left, asyncio need not log it

    async def finish_changes(self) -> None:
        """Wait for the changes under way, which closing the store would lose."""
        if self._under_way:
            await asyncio.wait(self._under_way)

    async def _change(self, actor: Actor, edit: Callable[[Draft], Awaitable[T]]) -> T:
        await self.catch_up()  # ahead of the queue, so that writers share one read, and one wait if it fails
        deadline = time.monotonic() + PATIENCE_SECONDS  # after it: the first read is of the whole store
        async with self._writing:
            while time.monotonic() < deadline and not self.fault:
                draft, begun_at = Draft(self.view, actor), self.revision
                result = await edit(draft)
                shares.delete_lapsed(draft)
                if actor.before_commit:
                    actor.before_commit(draft)
                try:
                    await self._commit(draft, begun_at)
                    return result
                except OutdatedError:
                    await asyncio.sleep(random.uniform(0, 0.02))
                    await self.catch_up()
        raise store_away(self.fault or self.write_fault or "other writers kept it busy")

    async def _commit(self, draft: Draft, begun_at: int) -> None:
        differences = list(draft.differences())
        if not differences and not draft.audit:
            return
        batch = Batch(
            puts=[after for _, after in differences if after],
            deletes=[(before.kind, before.id) for before, after in differences if before and not after],
            audit=[entries.unless_erased(draft, e) for e in (*entries.for_changes(draft, differences), *draft.audit)],
        )
        revision = await self._store(batch, begun_at, draft.used)
        if self.revision < revision:
            self._apply(batch.puts, batch.deletes)
            self._own_revision = revision
            if self.revision == revision - 1:
                self.revision = revision

    async def _store(self, batch: Batch, after: int, depends_on: set[str]) -> int:
        try:
            revision = await self.store.commit(batch, after, depends_on)
        except ConflictError as error:
            raise Taken(str(error)) from error
        except UnstorableError as error:
            raise Invalid(str(error)) from error
        except UnavailableError as error:
            self.write_fault = str(error)
            raise store_away(error) from error
        self.write_fault = ""
        return revision

    async def probe_writes(self) -> None:
        """After a failed write, find out with an empty one whether the store takes them again."""
        if self.write_fault and not self.fault and not self._writing.locked():
            await self._store(Batch(), self.revision, set())

    async def preview(
        self, actor: Actor, edit: Callable[Concatenate[Draft, P], T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `edit` with all of its checks, and store nothing."""
        await self.catch_up()
        return edit(Draft(self.view, actor), *args, **kwargs)
