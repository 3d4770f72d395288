"""Counts requests: for /metrics, for the overview's chart, and to tell how each service is doing."""

import time
from bisect import bisect_left

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Unavailable
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.stores.records import Traffic

BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0)  # seconds


class Timings(Struct):
    buckets: list[int]  # not cumulative; the last is for all that are slower
    seconds: float = 0


class Contact(Struct, frozen=True, gc=False):
    """The proxy's latest exchange with a service."""

    at: float
    problem: str = ""


class Hour(Struct):
    starts_at: float
    requests: int = 0
    refusals: int = 0


class Meter:
    def __init__(self, state: State) -> None:
        self._state = state
        # By route, service code and status. All three come from short lists, never from the request's text.
        self.timings: dict[tuple[str, str, int], Timings] = {}
        self.contacts: dict[str, Contact] = {}  # by service id
        self.checks: dict[str, Contact] = {}  # likewise: the last health check, and since when it has ended so
        self._unsaved: dict[tuple[int, str], list[int]] = {}  # by hour and tenant id: requests, refusals

    def count(self, route: str, service: str, status: int, seconds: float, tenant_id: str, refused: bool) -> None:
        timings = self.timings.get((route, service, status))
        if timings is None:
            timings = self.timings[route, service, status] = Timings([0] * (len(BUCKETS) + 1))
        timings.buckets[bisect_left(BUCKETS, seconds)] += 1
        timings.seconds += seconds
        counts = self._unsaved.setdefault((int(time.time() // 3600), tenant_id), [0, 0])
        counts[0] += 1
        counts[1] += refused

    async def save(self) -> None:
        """Add to the stored hourly counts, which all gateways on one store share."""
        unsaved, self._unsaved = self._unsaved, {}
        try:
            if unsaved:
                await self._state.change(SYSTEM, _add, unsaved)
        except Unavailable:
            for key, (requests, refusals) in unsaved.items():
                counts = self._unsaved.setdefault(key, [0, 0])
                counts[:] = counts[0] + requests, counts[1] + refusals
            raise

    def last_day(self, authority: Authority) -> list[Hour]:
        now = int(time.time() // 3600)
        hours = {hour: Hour(hour * 3600) for hour in range(now - 23, now + 1)}
        counts = [((t.hour, t.tenant_id), [t.requests, t.refusals]) for t in self._state.view.traffic]
        for (hour, tenant_id), (requests, refusals) in (*counts, *self._unsaved.items()):
            if hour in hours and (authority.platform or tenant_id == authority.tenant_id):
                hours[hour].requests += requests
                hours[hour].refusals += refusals
        return list(hours.values())


def _add(draft: Draft, unsaved: dict[tuple[int, str], list[int]]) -> None:
    for (hour, tenant_id), (requests, refusals) in unsaved.items():
        blank = Traffic(id=f"{hour} {tenant_id}", hour=hour, tenant_id=tenant_id, expires_at=(hour + 25) * 3600)
        before = draft.traffic.get(blank.id) or blank
        draft.put(replace(before, requests=before.requests + requests, refusals=before.refusals + refusals))
