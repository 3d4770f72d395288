"""What FarmCalendar's lists cost, as far as this process has seen. The unit is the work of sending one activity."""

import time
from collections.abc import Hashable

from msgspec import Struct, field

from gatekeeper.core.concurrency.fair_queue import FairQueue
from gatekeeper.core.farms.farmcalendar import Kind
from gatekeeper.core.farms.lists.size_estimate import SizeEstimate

# Measured with FarmCalendar on PostgreSQL.
ACTIVITY_SECONDS = 0.001
REQUEST = 25.0
RECORD = {Kind.LINKED: 1.0, Kind.FARM: 1.0, Kind.PARCEL: 0.3}

MAX_UNDER_WAY = 16  # requests for parts of lists, over all callers
MEMORY_SECONDS = 24 * 3600  # then all is learnt anew: lists change, and services are upgraded
MAX_LISTS = 500
MAX_SPENDERS = 200  # for each list


class Habits(Struct):
    filters: bool | None = None  # whether the list can be had in parts; None until that has been tried


class Size(Struct):
    records: float | None = None  # for all tenants together, by the last time that it was asked for whole
    counted: bool = False  # and not guessed
    estimate: float | None = None  # by the parts since then
    survey: SizeEstimate = field(default_factory=SizeEstimate)
    spent: dict[Hashable, float] = {}  # by who asked for which parts: what those cost the last time

    @property
    def best_guess(self) -> float | None:
        if self.counted or self.estimate is None:
            return self.records
        return max(self.estimate, self.records or 0)

    def note_spent(self, spender: Hashable, cost: float) -> None:
        self.spent[spender] = cost
        if len(self.spent) > MAX_SPENDERS:
            del self.spent[min(self.spent, key=self.spent.__getitem__)]


class Costs:
    """Whoever asks for a list's habits or size fills them in."""

    def __init__(self) -> None:
        self.slots = FairQueue(MAX_UNDER_WAY)
        self._habits: dict[tuple[str, str], Habits] = {}
        self._sizes: dict[Hashable, Size] = {}
        self._expires_at = 0.0

    def habits_of(self, base_url: str, collection: str) -> Habits:
        if (now := time.monotonic()) >= self._expires_at:
            self._expires_at = now + MEMORY_SECONDS
            self._habits.clear()
            # A count stays for a day more, as a guess, so that a short list in daily use needs no new survey.
            self._sizes = {key: Size(size.records) for key, size in self._sizes.items() if size.counted}
        return self._habits.setdefault((base_url, collection), Habits())

    def size_of(self, base_url: str, collection: str, filters: frozenset[str]) -> Size:
        size = self._sizes.pop((base_url, collection, filters), None) or Size()
        self._sizes[base_url, collection, filters] = size  # the least recently used comes first
        if len(self._sizes) > MAX_LISTS:
            del self._sizes[next(iter(self._sizes))]
        return size
