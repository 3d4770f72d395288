"""The memory for bodies and answers that are held to be judged, and how tenants share it.

It is 8 times the larger scoped limit, or twice the largest body if that is more. Answers of up to 256 KB are not
counted, nor is what a parser makes of a body or an answer.
"""

import asyncio

from gatekeeper.core.errors import Refusal, Unavailable
from gatekeeper.handlers.http.slow_clients import ByteBudget, Client


def short_of_room() -> Refusal:
    message = "The gateway is short of room, and your tenant's requests take much of it. Try again shortly."
    return Unavailable(message, code="overloaded")


class _Share:
    """What one tenant holds."""

    def __init__(self, tenant: str) -> None:
        self.tenant = tenant
        self.requests = 0
        self.total = 0
        self.pinned = 0
        self.loose: dict[Client, None] = {}  # those that are not pinned, oldest first
        self.waiting: dict[Client, asyncio.Event] = {}  # to be pinned


class SharedByteBudget(ByteBudget):
    """When it runs out, a request of the tenant that holds most is refused.

    That cannot be a write that is being judged or forwarded: it is *pinned*, for as long as its service likes. So a
    tenant may pin only a part of what the others have left unpinned, and its further writes wait, and can be refused.
    """

    def __init__(self, limit: int) -> None:
        super().__init__(limit)
        self._pinned = 0
        self._shares: dict[str, _Share] = {}
        self._share_of: dict[Client, _Share] = {}

    def stretch_for(self, body_bytes: int) -> None:
        """A body that the settings allow must fit, and leave room for others."""
        self._limit = max(self._limit, 2 * body_bytes)

    def take(self, client: Client, size: int, tenant: str = "") -> None:
        """It may refuse this client too. For a pinned one, it raises the refusal."""
        share = self._share_of.get(client) or self._admit(client, tenant)
        held = self._held[client] + size
        if client not in share.loose:
            if not self._may_pin(share, held, beside=share.pinned - self._held[client]):
                raise short_of_room()
            self._count_pinned(share, size)
        self._held[client] = held
        share.total += size
        self._total += size
        while self._total > self._limit:
            largest = max((one for one in self._shares.values() if one.loose), key=lambda one: one.total)
            refused = _least_missed(largest, client)
            self.release(refused)
            refused.refuse(short_of_room())

    async def pin(self, client: Client, tenant: str) -> None:
        """Waits only for the tenant's own writes."""
        share = self._share_of.get(client) or self._admit(client, tenant)
        size = self._held[client]
        while size and not self._may_pin(share, size, beside=share.pinned):
            if not share.pinned:
                raise short_of_room()
            await share.waiting.setdefault(client, asyncio.Event()).wait()
            if client not in self._held:
                raise short_of_room()
        del share.loose[client]
        self._count_pinned(share, size)

    def unpin(self, client: Client) -> None:
        share = self._share_of.get(client)
        if share is not None and client not in share.loose:
            share.loose[client] = None
            self._count_pinned(share, -self._held[client])
            waiting, share.waiting = share.waiting, {}
            for waiter in waiting.values():
                waiter.set()

    def release(self, client: Client) -> None:
        self.unpin(client)
        share = self._share_of.pop(client, None)
        if share is None:
            return
        share.total -= self._held[client]
        del share.loose[client]
        if waiter := share.waiting.pop(client, None):
            waiter.set()
        share.requests -= 1
        if not share.requests:
            del self._shares[share.tenant]
        super().release(client)

    def _admit(self, client: Client, tenant: str) -> _Share:
        share = self._share_of[client] = self._shares.get(tenant) or self._shares.setdefault(tenant, _Share(tenant))
        share.requests += 1
        share.loose[client] = None
        self._held[client] = 0
        return share

    def _may_pin(self, share: _Share, size: int, beside: int) -> bool:
        """A third of what other tenants have left, or more for one write alone. Something is always left."""
        left = self._limit - self._pinned + share.pinned
        return size + beside <= (left // 3 if beside else left * 7 // 8)

    def _count_pinned(self, share: _Share, size: int) -> None:
        share.pinned += size
        self._pinned += size


def _least_missed(share: _Share, asking: Client) -> Client:
    """The one that has kept us waiting longest; or else the one that asks for more; or else the newest."""
    slowest = next((other for other in share.loose if other is not asking and other.waits_for_client), None)
    return slowest or (asking if asking in share.loose else next(reversed(share.loose)))
