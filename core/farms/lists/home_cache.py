"""The home of each record that a list has shown, by the fields that place it. It is the same for every caller."""

from collections.abc import Hashable

from gatekeeper.core.access.callers import has_moved
from gatekeeper.core.access.sight import Home
from gatekeeper.core.memory.state import Difference, State
from gatekeeper.stores.records import Farm, Parcel

MAX_HOMES = 100_000  # a parcel takes up to three: for itself, and for each field that can name it


class Homes:
    def __init__(self, state: State) -> None:
        self._known: dict[Hashable, Home] = {}
        self.get = self._known.get
        state.follow((Farm, Parcel), self._forget_moved)

    def __len__(self) -> int:
        return len(self._known)

    def note(self, anchor: Hashable, home: Home) -> None:
        """Only for a farm and parcel that the mirror knows."""
        if len(self._known) >= MAX_HOMES:
            self._known.clear()
        self._known[anchor] = home

    def _forget_moved(self, differences: list[Difference]) -> None:
        if moved := {before.id for before, after in differences if before and has_moved(before, after)}:
            for anchor in [a for a, home in self._known.items() if home.farm_id in moved or home.parcel_id in moved]:
                del self._known[anchor]
