"""Creates in a collection whose new records are told by comparing its list before and after.

One that must compare lists waits in line, over all gateways, but only briefly. One whose answer gives the id never
waits. Each has a stored ticket, by which the others know what it made, or that it may have made something.
"""

import asyncio
import time
import uuid
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

from msgspec.structs import replace

from gatekeeper.core.concurrency.locks import RecordLocks, Writer
from gatekeeper.core.errors import Unavailable
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Owner, Ticket

WAIT_SECONDS = 4  # in all, for other tenants' writes
OWN_WAIT_SECONDS = 60  # for the same tenant's

_locks = RecordLocks()


class CreateQueue:
    """For one write. `doubt_seconds` is how long a service may go on with a request that nobody waits for."""

    def __init__(self, state: State, keys: Sequence[str], owner: Owner, lists: bool, doubt_seconds: float) -> None:
        self.lost = False  # no answer came, so it may yet take effect
        self.unaccounted = False  # it may have made a record that has no owner
        self._state = state
        self._keys = tuple(keys)
        self._party = owner.party
        self._owner = f"{owner.party} {owner.maker_id} {owner.place}"
        self._lists = lists
        self._doubt_seconds = doubt_seconds
        self._id = uuid.uuid4().hex
        self._wait_budget = float(WAIT_SECONDS)

    @asynccontextmanager
    async def joined(self) -> AsyncIterator[None]:
        if not self._keys:
            yield
            return
        async with self._own_turn():
            try:
                if not await self._state.change(SYSTEM, self._join):
                    await self._wait(self._is_behind)
                    await self._state.change(SYSTEM, self._begin)
                yield
            finally:
                with suppress(Unavailable):  # the ticket then runs out, as after a crash
                    await self._state.change(SYSTEM, self._leave)

    @asynccontextmanager
    async def _own_turn(self) -> AsyncIterator[None]:
        if not self._lists:
            yield
            return
        # A tenant has one place in the line at a time, so tenants are served in rotation.
        lock = _locks.lock(f"{id(self._state)} {min(self._keys)} {self._party}", Writer(self._party))
        try:
            async with asyncio.timeout(OWN_WAIT_SECONDS):
                await lock.acquire()
        except TimeoutError:
            raise Unavailable("Your earlier writes are still under way. Try again shortly.", code="busy") from None
        timer = asyncio.get_running_loop().call_later(2 * WAIT_SECONDS, lock.release)  # a hung one lets the others by
        try:
            yield
        finally:
            timer.cancel()
            lock.release()

    async def _wait(self, must_wait: Callable[[View], bool]) -> None:
        deadline = time.monotonic() + self._wait_budget
        await self._state.wait_until(lambda view: not must_wait(view), self._wait_budget)
        self._wait_budget = deadline - time.monotonic()

    def _others(self, view: View) -> list[Ticket]:
        tickets = {one.id: one for key in self._keys for one in view.tickets.where(collections=key)}
        return [one for one in tickets.values() if one.id != self._id and one.expires_at > time.time()]

    def _at_work(self, view: View) -> list[Ticket]:
        return [one for one in self._others(view) if one.begun_at is not None]

    def _is_worth_waiting_for(self, ticket: Ticket) -> bool:
        """One that waits begins within a moment, unless its gateway has crashed."""
        since = ticket.begun_at or ticket.expires_at - self._lifetime + WAIT_SECONDS
        return not ticket.lost and time.time() < since + WAIT_SECONDS

    def _is_behind(self, view: View) -> bool:
        own = view.tickets.get(self._id)
        ahead = (one for one in self._others(view) if one.lists and own and one.number < own.number)
        return self._lists and any(map(self._is_worth_waiting_for, ahead))

    @property
    def _lifetime(self) -> float:
        return 2 * self._doubt_seconds + OWN_WAIT_SECONDS

    def _join(self, draft: Draft) -> bool:
        number = max((one.number for one in self._others(draft)), default=0) + 1
        ticket = Ticket(
            id=self._id,
            collections=self._keys,
            owner=self._owner,
            number=number,
            lists=self._lists,
            expires_at=time.time() + self._lifetime,
        )
        draft.put(ticket)
        return not self._is_behind(draft) and self._begin(draft)

    def _begin(self, draft: Draft) -> bool:
        if own := draft.tickets.get(self._id):
            spoiled = any(one.lost and one.owner != self._owner for one in self._others(draft))
            draft.put(replace(own, begun_at=time.time(), spoiled=spoiled))
        return True

    async def sort_out(self, keys: list[str], is_one: bool) -> list[str] | None:
        """Of the records that have appeared, by their owners' ids, those that are this write's. None: in doubt."""
        if is_one and len(keys) == 1:  # it has made one, so this is it
            return keys
        await self._state.catch_up_unless_away()
        beside = {one.id for one in self._at_work(self._state.view) if one.owner != self._owner}

        def open_ones(view: View) -> list[Ticket]:
            return [one for one in self._others(view) if one.id in beside]

        await self._wait(lambda view: any(map(self._is_worth_waiting_for, open_ones(view))))
        if (own := self._state.view.tickets.get(self._id)) is None:
            return None
        left = [key for key in keys if key not in own.others]
        if is_one and len(left) <= 1:
            return left
        alike = sum(one.owner == self._owner for one in self._at_work(self._state.view))
        is_sure = not (own.spoiled or open_ones(self._state.view)) and (not is_one or len(left) <= 1 + alike)
        return left if is_sure else None

    def tell(self, draft: Draft, keys: Sequence[str]) -> None:
        """In the change that stores the owners of what this write made."""
        for other in self._at_work(draft):
            if other.lists and not other.lost:
                draft.put(replace(other, others=(*other.others, *keys)))

    def _leave(self, draft: Draft) -> None:
        for other in self._at_work(draft) if self.lost or self.unaccounted else ():
            if other.owner != self._owner:
                draft.put(replace(other, spoiled=True))
        own = draft.tickets.get(self._id)
        if own and self.lost:
            draft.put(replace(own, lost=True, others=(), expires_at=time.time() + self._doubt_seconds))
        else:
            draft.delete(own)
