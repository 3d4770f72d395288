"""The records of one kind, indexed."""

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

from gatekeeper.core.text.names import other_spellings
from gatekeeper.stores.records import Record, unique_name

R = TypeVar("R", bound=Record)


class Table(Generic[R]):
    def __init__(self, record_type: type[R], indexed: tuple[str, ...] = ()) -> None:
        self.record_type = record_type
        self._rows: dict[str, R] = {}
        self._names: dict[str, R] = {}
        self._indexes: dict[str, dict[str, dict[str, R]]] = {field: {} for field in indexed}
        if type(self).get is Table.get:  # the dict's own is much faster, and a request looks up dozens of records
            self.get = self._rows.get  # type: ignore[assignment, method-assign]

    def get(self, record_id: str | None) -> R | None:
        return self._rows.get(record_id)  # type: ignore[arg-type]

    def __getitem__(self, record_id: str) -> R:
        record = self.get(record_id)
        if record is None:
            raise KeyError(record_id)
        return record

    def __iter__(self) -> Iterator[R]:
        """Iterates over a copy, so the loop's body may await or change the table."""
        return iter(list(self._rows.values()))

    def snapshot(self) -> Iterator[R]:
        """The records as they are at this call."""
        return iter(self)

    def __len__(self) -> int:
        return len(self._rows)

    def named(self, *parts: str) -> R | None:
        """The record with this unique name, in any case or spelling. See each record's `unique_names`."""
        if found := self.holder_of(unique_name(*parts)):
            return found
        others = (self.holder_of(unique_name(*parts[:-1], name)) for name in other_spellings(parts[-1]))
        return next(filter(None, others), None)

    def holder_of(self, name: str) -> R | None:
        return self._names.get(name)

    def where(self, **condition: str) -> list[R]:
        """The records whose one indexed field equals, or for a tuple contains, the value."""
        [(field, value)] = condition.items()
        return list(self._indexes[field].get(value, {}).values())

    def stored_values(self, field: str) -> list[str]:
        """Those that an indexed field has. Not for a draft."""
        return list(self._indexes[field])

    def put(self, record: R) -> None:
        if record.id in self._rows:
            self.remove(record.id)
        self._rows[record.id] = record
        for name in record.unique_names():
            self._names[name] = record
        for field, index in self._indexes.items():
            for value in _values(record, field):
                index.setdefault(value, {})[record.id] = record

    def remove(self, record_id: str) -> None:
        record = self._rows.pop(record_id, None)
        if record is None:
            return
        for name in record.unique_names():
            if self._names.get(name) is record:  # within one batch, a name may have changed hands
                del self._names[name]
        for field, index in self._indexes.items():
            for value in _values(record, field):
                del index[value][record_id]
                if not index[value]:
                    del index[value]


class Overlay(Table[R]):
    """A table as it will be after a draft's writes. Notes its kind in `used` when it is consulted."""

    def __init__(self, base: Table[R], used: set[str]) -> None:
        super().__init__(base.record_type, tuple(base._indexes))
        self.base = base
        self.written: dict[str, R | None] = {}  # None: deleted
        self._used = used

    def _below(self) -> Table[R]:
        self._used.add(self.record_type.kind)
        return self.base

    def _unwritten(self, records: Iterable[R]) -> list[R]:
        return [record for record in records if record.id not in self.written]

    def get(self, record_id: str | None) -> R | None:
        return self.written[record_id] if record_id in self.written else self._below().get(record_id)

    def __iter__(self) -> Iterator[R]:
        return iter([*self._unwritten(self._below()), *self._rows.values()])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def holder_of(self, name: str) -> R | None:
        below = self._below().holder_of(name)
        return super().holder_of(name) or (below if below and below.id not in self.written else None)

    def where(self, **condition: str) -> list[R]:
        return self._unwritten(self._below().where(**condition)) + super().where(**condition)

    def put(self, record: R) -> None:
        self._below()
        super().put(record)
        self.written[record.id] = record

    def remove(self, record_id: str) -> None:
        self._below()
        super().remove(record_id)
        self.written[record_id] = None


def _values(record: Record, field: str) -> Iterable[str]:
    value = getattr(record, field)
    if isinstance(value, tuple):
        return set(value)
    return () if value is None else (value,)
