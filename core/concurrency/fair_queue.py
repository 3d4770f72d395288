"""A queue that serves its parties in rotation, so that one with many requests holds up no other."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class FairQueue:
    """So many slots. `async with rotation.of(party)` holds one."""

    def __init__(self, slots: int) -> None:
        self._free = slots
        self._waiting: dict[str, deque[asyncio.Future[None]]] = {}  # the party to be served next comes first

    @asynccontextmanager
    async def of(self, party: str) -> AsyncIterator[None]:
        await self.acquire(party)
        try:
            yield
        finally:
            self.release()

    async def __aenter__(self) -> None:
        await self.acquire()

    async def __aexit__(self, *_: object) -> None:
        self.release()

    async def acquire(self, party: str = "") -> None:
        if ticket := self.join(party):
            try:
                await ticket
            except asyncio.CancelledError:
                self.leave(ticket)
                raise

    def join(self, party: str) -> asyncio.Future[None] | None:
        """None if a slot was free, and is now taken. Otherwise a ticket, which is done once it has one."""
        if self._free:
            self._free -= 1
            return None
        ticket = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(party, deque()).append(ticket)
        return ticket

    def leave(self, ticket: asyncio.Future[None]) -> None:
        """Give up a ticket, and the slot that it may just have got."""
        if not ticket.cancel() and not ticket.cancelled():
            self.release()

    def release(self) -> None:
        while self._waiting:
            party = next(iter(self._waiting))
            tickets = self._waiting.pop(party)
            while tickets and tickets[0].cancelled():
                tickets.popleft()
            if tickets:
                tickets.popleft().set_result(None)
                if tickets:
                    self._waiting[party] = tickets
                return
        self._free += 1
