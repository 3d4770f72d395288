"""Guesses how long a list is for all tenants together, from what a few parcels hold.

A caller's own parcels cannot tell: a new farmer has nothing in a long list, and the one who keeps animals has all of
a short one.

FarmCalendar has no count, and a whole list may cost it minutes. So after a caller's parts, other parcels are asked
about with HEAD, which brings a length and no record. That caller waits for it. For a short list that is 0.3 s in place
of 0.02 s, once after a start and about once a day for each set of filters.
"""

import asyncio
import random
from collections.abc import Awaitable, Callable, Sequence

from gatekeeper.core.errors import BadGateway

ENOUGH = 5  # records found on others' parcels
PARCELS_EACH_TIME = 10
MAX_PARCELS = 100
WAIT_SECONDS = 1.0  # for one parcel's count


class SizeEstimate:
    """For one list."""

    def __init__(self) -> None:
        self._callers_most = 0.0
        self._asked = 0
        self._found = 0
        self._is_possible = True

    @property
    def per_parcel(self) -> float:
        """The callers' own count as one parcel: the more they hold, the more empty ones it takes to outweigh them."""
        return (self._found + self._callers_most) / (self._asked + 1)

    @property
    def is_open(self) -> bool:
        return self._is_possible and self._found < ENOUGH and self._asked < MAX_PARCELS

    def note_callers(self, per_parcel: float) -> None:
        self._callers_most = max(self._callers_most, per_parcel)

    async def widen(self, parcel_ids: Sequence[str], count: Callable[[str], Awaitable[int | None]]) -> None:
        """By some of these parcels, one at a time: in a long list the first is mostly enough."""
        for parcel_id in random.sample(parcel_ids, min(len(parcel_ids), PARCELS_EACH_TIME)):
            if not self.is_open:
                return
            try:
                async with asyncio.timeout(WAIT_SECONDS):
                    records = await count(parcel_id)
            except (BadGateway, TimeoutError):  # nobody's list depends on it
                records = None
            if records is None:
                self._is_possible = False
            else:
                self._asked += 1
                self._found += records
