"""Finds out whether the services are up, before a user does."""

import asyncio
import time

from gatekeeper.core.gateway import Gateway
from gatekeeper.core.monitoring.metrics import Contact
from gatekeeper.core.urls import addresses
from gatekeeper.core.urls.addresses import Upstream
from gatekeeper.stores.records import Service
from gatekeeper.upstream.errors import UpstreamError

AT_ONCE = 16  # services
MOST_ADDRESSES = 4  # of one service
USER_AGENT = "gatekeeper-health"  # by which a service can keep the checks out of its log


class HealthChecks:
    """A check is a new connection and a HEAD with no token: one that hangs still takes connections."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    async def run(self) -> None:
        view, meter, turns = self._gateway.state.view, self._gateway.meter, asyncio.Semaphore(AT_ONCE)

        async def check(service: Service) -> None:
            async with turns:
                problem = await self._problem_of(service)
            before = meter.checks.get(service.id)
            since = before.at if before and bool(before.problem) == bool(problem) else time.time()
            meter.checks[service.id] = Contact(since, problem)

        watched = {one.id: one for one in view.services if one.active and view.routes.where(service_id=one.id)}
        meter.checks = {service_id: last for service_id, last in meter.checks.items() if service_id in watched}
        await asyncio.gather(*map(check, watched.values()))

    async def _problem_of(self, service: Service) -> str:
        routes = sorted(self._gateway.state.view.routes.where(service_id=service.id), key=lambda route: route.number)
        upstreams = {upstream.origin: upstream for upstream in (addresses.parse(route.base_url) for route in routes)}
        try:
            for upstream in list(upstreams.values())[:MOST_ADDRESSES]:
                (await self._gateway.client.pool.connect(upstream.origin)).close()
                await self._ask(upstream)
        except UpstreamError as error:
            return str(error)
        return ""

    async def _ask(self, upstream: Upstream) -> None:
        exchange = self._gateway.client.exchange(
            upstream.origin, "HEAD", f"{upstream.path}/", [("User-Agent", USER_AGENT)]
        )
        try:
            async with asyncio.timeout(self._gateway.settings.proxy.connect_seconds):
                await exchange.start()
                status = (await exchange.head()).status
        except TimeoutError:
            raise UpstreamError(f"{upstream.origin.authority} takes connections, but does not answer") from None
        finally:
            exchange.close()
        if status in (502, 503, 504):
            raise UpstreamError(f"{upstream.origin.authority} answers {status}")
