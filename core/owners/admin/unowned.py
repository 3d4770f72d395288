"""How many records each service hides for want of an owner. The overview asks, and must not wait for a service."""

import asyncio
import time
from contextlib import suppress

from gatekeeper.core.errors import Refusal
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.owners.admin.inventory import Stock
from gatekeeper.core.policies import reading
from gatekeeper.stores.records import Service, User

WAIT_SECONDS = 2
_QUICK_SECONDS = 0.5  # a count that takes longer is kept for a while


class UnownedCounts:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._known: dict[str, tuple[int, float]] = {}  # by service, with the time until which it serves
        self._counting: dict[str, asyncio.Task[None]] = {}

    async def of_all(self, admin: User) -> list[tuple[Service, int]]:
        """A service that is slow gets its last count."""
        view = self._gateway.state.view
        services = [one for one in view.services if one.active and one.policy and view.routes.where(service_id=one.id)]
        for service in services:
            policy, is_due = reading.read(service.policy), self._known.get(service.id, (0, 0))[1] < time.monotonic()
            if is_due and service.id not in self._counting and any(map(policy.list_of, policy.collections.values())):
                self._counting[service.id] = asyncio.create_task(self._count(service, admin))
        if self._counting:
            await asyncio.wait(self._counting.values(), timeout=WAIT_SECONDS)
        return [(one, count) for one in services if (count := self._known.get(one.id, (0, 0))[0])]

    async def _count(self, service: Service, admin: User) -> None:
        began = time.monotonic()
        try:
            with suppress(Refusal):
                stock = await Stock(self._gateway, service).take(admin)
                took = time.monotonic() - began
                self._known[service.id] = stock.unowned, began + min(30 * took, 600) * (took > _QUICK_SECONDS)
        finally:
            del self._counting[service.id]
