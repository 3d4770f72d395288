"""For each caller, a record in their sight that named each material. It is only ever a hint of where to look."""

from collections.abc import Hashable

from gatekeeper.core.access.callers import Caller, has_moved
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.memory.state import Difference, State
from gatekeeper.stores.records import Farm, Ownership, Parcel, Record, SyncStatus

MAX_HINTS = 50_000  # over all callers

Found = dict[str, tuple[str, str]]  # by the material's id: the collection and the id of the record

_MAY_MATTER = {
    farmcalendar.ACTIVITIES,
    *farmcalendar.MATERIAL_COLLECTIONS,
    *(name for one in farmcalendar.MATERIAL_COLLECTIONS for name in farmcalendar.LINKS_TO[one].collections),
}


class Hints:
    """They are forgotten when another use may have come into sight. A sync stands for those made behind the gateway."""

    def __init__(self, state: State) -> None:
        self.age = 0  # how often they have been forgotten
        self._known: dict[Hashable, tuple[Caller, Found]] = {}
        self._count = 0
        state.follow((Farm, Parcel, Ownership, SyncStatus), self._follow)

    def get(self, caller: Caller, key: Hashable) -> Found | None:
        """None unless the caller's records have been searched, with the rights that they have now."""
        searcher, found = self._known.get((caller.user.id, key), (None, None))
        return found if searcher is caller else None

    def note(self, caller: Caller, key: Hashable, found: Found, age: int) -> None:
        """`age` is from before the search."""
        self._count += len(found) + 10  # the caller's rights take room too
        if self._count > MAX_HINTS:
            self._forget()
        if age == self.age:
            self._known[caller.user.id, key] = caller, found

    def _follow(self, differences: list[Difference]) -> None:
        if any(_matters(before, after) for before, after in differences):
            self._forget()

    def _forget(self) -> None:
        self.age, self._known, self._count = self.age + 1, {}, 0


def _matters(before: Record | None, after: Record | None) -> bool:
    if isinstance(record := after or before, Ownership):
        return record.collection in _MAY_MATTER
    return has_moved(before, after)
