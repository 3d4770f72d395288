"""A change in the making."""

from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from gatekeeper.core.memory.tables import Overlay, R, Table
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import AuditEntry, Owner, Record


class Actor(msgspec.Struct, frozen=True):
    """Who makes a change. What they may do is read from their user record when it is made."""

    name: str
    user_id: str | None = None
    address: str = ""
    request_id: str = ""
    trusted: bool = False  # holds the store itself, so has a platform admin's powers
    before_commit: Callable[["Draft"], None] | None = None  # may add to each of their changes, or refuse it


COMMAND_LINE = Actor("command line", trusted=True)
SYSTEM = Actor("gateway", trusted=True)

# What is deleted along with a record of each kind, whoever deletes that: a kind, and the field that names it.
_GOES_WITH = {
    "grant": (("share", "grant_id"),),
    "role": (("share", "role_id"),),
    "user": (("share", "user_id"), ("share", "sharer_id")),
    "tenant": (("reading", "tenant_id"),),
}


class Draft(View):
    """A view that shows its own writes. Nobody else sees them until `State.change` has stored them all."""

    def __init__(self, base: View, actor: Actor) -> None:
        self.base = base
        self.actor = actor
        self.used: set[str] = set()  # the kinds that were read or written
        self.audit: list[AuditEntry] = []  # beyond the entries that the writes themselves produce
        self._overlays: list[Overlay[Any]] = []
        super().__init__()

    def _table(self, record_type: type[R], *indexed: str) -> Table[R]:
        table: Overlay[R] = Overlay(self.base.tables[record_type.kind], self.used)
        self.tables[record_type.kind] = table
        self._overlays.append(table)
        return table

    def _owners(self) -> Table[Owner]:
        self.holdings = self.base.holdings
        return self._table(Owner)

    def put(self, record: R) -> R:
        self.tables[record.kind].put(record)
        return record

    def delete(self, *doomed: Record | None) -> None:
        for record in doomed:
            if record is not None:
                self.tables[record.kind].remove(record.id)
                for kind, field in _GOES_WITH.get(record.kind, ()):
                    self.delete(*self.tables[kind].where(**{field: record.id}))

    def differences(self) -> Iterator[tuple[Record | None, Record | None]]:
        """Each record that would change, before and after. None stands for absent."""
        for table in self._overlays:
            for record_id, after in table.written.items():
                before = table.base.get(record_id)
                if before != after:
                    yield before, after
