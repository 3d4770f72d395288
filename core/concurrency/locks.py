"""Orders this process's writes, so that none is judged by a state that another is about to change.

A write waits for its own tenant's writes for as long as they take, and for another tenant's only briefly.
"""

import asyncio
import time
from collections.abc import Collection
from contextlib import AbstractAsyncContextManager, nullcontext
from weakref import WeakValueDictionary

from gatekeeper.core.concurrency.fair_queue import FairQueue
from gatekeeper.core.errors import Unavailable

PATIENCE_SECONDS = 4.0  # over all of a write's turns
GLANCE_SECONDS = 0.5  # how soon a write that has run out of it notices that it now waits for another tenant


def _busy() -> Unavailable:
    return Unavailable("Another write to this record, or to one that it names, is under way. Try again.", code="busy")


class Writer:
    """One write, through all of its turns. `party` is its caller's tenant or, with none, its caller."""

    is_overtaken = False
    is_deleting = False

    def __init__(self, party: str = "") -> None:
        self.party = party
        self.wait_budget = PATIENCE_SECONDS

    def confirm(self, deletes: bool) -> None:
        """Just before it is forwarded. From then on a delete cannot be overtaken: it would take the other along."""
        if self.is_overtaken:
            raise _busy()
        self.is_deleting = deletes

    def must_stop_waiting_for(self, party: str) -> bool:
        return self.wait_budget <= 0 and party != self.party

    async def wait(self, event: asyncio.Future[None]) -> None:
        """For the event, or until it is time to see whom it waits for."""
        began = time.monotonic()
        await asyncio.wait([event], timeout=self.wait_budget if self.wait_budget > 0 else GLANCE_SECONDS)
        self.wait_budget -= time.monotonic() - began


class RecordLocks:
    """A write takes `on`, and then either `naming` or `unnamed`. One that is naming waits for nothing more."""

    def __init__(self) -> None:
        self._records: WeakValueDictionary[str, _Queue] = WeakValueDictionary()
        self._naming: set[_Turn] = set()
        self._unnamed: set[_Turn] = set()

    def on(self, record_id: str | None, writer: Writer | None = None) -> AbstractAsyncContextManager[None]:
        """One write to a record at a time."""
        return self.lock(record_id, writer or Writer()) if record_id else nullcontext()

    def lock(self, key: str, writer: Writer) -> "Lock":
        return Lock(self._records.setdefault(key, _Queue(1)), writer)

    def is_taken(self, record_id: str) -> bool:
        """Whether a write may have to wait for `on`."""
        return record_id in self._records

    def naming(self, record_ids: Collection[str], writer: Writer | None = None) -> AbstractAsyncContextManager[None]:
        """For a write that refers to these records. Any number of such writes run together."""
        return _Turn(record_ids, writer or Writer(), self._naming, self._unnamed, goes_first=False)

    def unnamed(self, record_id: str, writer: Writer | None = None) -> AbstractAsyncContextManager[None]:
        """While this lasts, no write comes to refer to the record, or else `writer.confirm` refuses."""
        return _Turn([record_id], writer or Writer(), self._unnamed, self._naming, goes_first=True)


class _Queue(FairQueue):
    holder = ""


class Lock:
    _is_held = False

    def __init__(self, queue: _Queue, writer: Writer) -> None:
        self._queue = queue
        self._writer = writer

    async def acquire(self) -> None:
        queue, writer = self._queue, self._writer
        if ticket := queue.join(writer.party):
            try:
                while not ticket.done():
                    if writer.must_stop_waiting_for(queue.holder):
                        raise _busy()
                    await writer.wait(ticket)
            except BaseException:
                queue.leave(ticket)
                raise
        queue.holder, self._is_held = writer.party, True

    def release(self) -> None:
        """It may be called early, and again."""
        if self._is_held:
            self._is_held = False
            self._queue.release()

    __aenter__ = acquire

    async def __aexit__(self, *_: object) -> None:
        self.release()


class _Turn:
    """Waits out the `others` that have one of its records.

    One that `goes_first` holds its own tenant's new ones off meanwhile. Another tenant's wait only once it has begun,
    and overtake it if it takes long.
    """

    _has_begun = False
    _ended: asyncio.Future[None] | None = None  # once another waits for it

    def __init__(
        self, record_ids: Collection[str], writer: Writer, alike: set["_Turn"], others: set["_Turn"], goes_first: bool
    ) -> None:
        self._record_ids = record_ids
        self._writer = writer
        self._alike = alike
        self._others = others
        self._goes_first = goes_first

    async def __aenter__(self) -> None:
        if self._goes_first:
            self._alike.add(self)
        try:
            while self._others and (clashing := list(filter(self._clashes, self._others))):
                await self._get_past(max(clashing, key=self._is_foreign))
        except BaseException:
            await self.__aexit__()
            raise
        self._has_begun = True
        self._alike.add(self)

    async def __aexit__(self, *_: object) -> None:
        self._alike.discard(self)
        if self._ended:
            self._ended.set_result(None)

    async def _get_past(self, other: "_Turn") -> None:
        if not self._writer.must_stop_waiting_for(other._writer.party):
            other._ended = other._ended or asyncio.get_running_loop().create_future()
            await self._writer.wait(other._ended)
        elif self._goes_first or other._writer.is_deleting:
            raise _busy()
        else:
            other._writer.is_overtaken = True

    def _is_foreign(self, other: "_Turn") -> bool:
        return other._writer.party != self._writer.party

    def _clashes(self, other: "_Turn") -> bool:
        is_in_the_way = not other._writer.is_overtaken and (other._has_begun or not self._is_foreign(other))
        return is_in_the_way and any(one in self._record_ids for one in other._record_ids)
