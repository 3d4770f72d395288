"""Bounds on what all slow clients together can make the server hold."""

import asyncio
import socket
from contextlib import suppress
from typing import Protocol

from gatekeeper.core.errors import Refusal, Unavailable

LINGER_SECONDS = 30
LINGER_SILENCE_SECONDS = 5
MAX_LINGERING = 256
LINGERING_FILES = 384  # more, because a socket that makes way is closed only a few turns of the loop later


class Client(Protocol):
    @property
    def waits_for_client(self) -> bool: ...
    def refuse(self, refusal: Refusal) -> None: ...


def crowded_out() -> Refusal:
    return Unavailable("The gateway is short of room, and this request was among the slowest.", code="overloaded")


class ByteBudget:
    """Memory that clients share. When it runs out, those who have kept us waiting the longest are refused."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._total = 0
        self._held: dict[Client, int] = {}  # oldest first

    def take(self, client: Client, size: int) -> None:
        self._held[client] = self._held.get(client, 0) + size
        self._total += size
        while self._total > self._limit:
            slowest = next((other for other in self._held if other is not client and other.waits_for_client), None)
            if slowest is None:
                return
            self.release(slowest)
            slowest.refuse(crowded_out())

    def release(self, client: Client) -> None:
        self._total -= self._held.pop(client, 0)


class Lingering:
    """Sockets that we are done with. To close one with unread input resets it, and our answer may be lost."""

    def __init__(self, files: int = LINGERING_FILES) -> None:
        self._free_files = files
        self._limit = files * 2 // 3
        self._drains: dict[asyncio.Task[None], None] = {}  # oldest first

    def add(self, sock: socket.socket) -> None:
        def done(drain: asyncio.Task[None]) -> None:
            self._drains.pop(drain, None)
            self._free_files += 1
            sock.close()

        if not self._free_files:
            sock.close()
            return
        self._free_files -= 1
        if len(self._drains) >= min(self._limit, MAX_LINGERING):
            oldest = next(iter(self._drains))
            del self._drains[oldest]
            oldest.cancel()
        drain = asyncio.create_task(_drain(sock))
        self._drains[drain] = None
        drain.add_done_callback(done)

    async def close(self) -> None:
        for drain in self._drains:
            drain.cancel()
        await asyncio.gather(*self._drains, return_exceptions=True)


async def _drain(sock: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    deadline = loop.time() + LINGER_SECONDS
    with suppress(OSError):  # which a time-out is too
        sock.setblocking(False)
        sock.shutdown(socket.SHUT_WR)
        async with asyncio.timeout(LINGER_SILENCE_SECONDS) as timeout:
            while await loop.sock_recv(sock, 256 * 1024) and loop.time() < deadline:
                timeout.reschedule(loop.time() + LINGER_SILENCE_SECONDS)
                await asyncio.sleep(0)  # the stock loop would not yield to others while there is input
