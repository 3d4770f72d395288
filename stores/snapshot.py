"""All of a store's records, as it hands them over."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec

from gatekeeper.stores import codec
from gatekeeper.stores.interface import Key
from gatekeeper.stores.records import Owner, Record

_PACKED_AT_ONCE = 5000

_decode_owners = msgspec.json.Decoder(list[Owner]).decode


class Snapshot(Sequence[Record]):
    """Owners stay compressed until they are gone through. As objects, a million would take memory that Python keeps."""

    def __init__(self) -> None:
        self._records: list[Record] = []
        self._packs: list[bytes] = []
        self._loose: list[str] = []
        self._outdated: set[Key] = set()
        self._newer: list[Record] = []

    def add(self, kind: str, body: str) -> None:
        record = codec.decode(kind, body)  # so that damage shows now
        if kind != Owner.kind:
            self._records.append(record)
            return
        self._loose.append(body)
        if len(self._loose) == _PACKED_AT_ONCE:
            self._packs.append(zlib.compress(_array(self._loose), 1))
            self._loose = []

    def update(self, puts: Sequence[Record], deletes: Iterable[Key]) -> None:
        """Once, with what has changed since the records were added."""
        self._outdated, self._newer = {*deletes, *((one.kind, one.id) for one in puts)}, list(puts)

    def _lists(self) -> Iterator[Sequence[Record]]:
        yield self._records
        yield from (_decode_owners(zlib.decompress(pack)) for pack in self._packs)
        yield _decode_owners(_array(self._loose))

    def __iter__(self) -> Iterator[Record]:
        outdated = self._outdated
        for records in self._lists():
            yield from (one for one in records if (one.kind, one.id) not in outdated) if outdated else records
        yield from self._newer

    def __len__(self) -> int:
        if self._outdated:
            return sum(1 for _ in self)
        return len(self._records) + len(self._packs) * _PACKED_AT_ONCE + len(self._loose)

    def __getitem__(self, index: Any) -> Any:
        return [*self][index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and [*self] == [*other]

    __hash__ = None  # type: ignore[assignment]


def _array(bodies: list[str]) -> bytes:
    return f"[{','.join(bodies)}]".encode()
