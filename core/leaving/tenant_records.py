"""What one service holds of a departing tenant, whichever engine knows whose its records are."""

import hashlib
from collections import Counter
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from gatekeeper.core.errors import BadGateway
from gatekeeper.stores.records import Service

CHECKSUM_BYTES = 6
IN_USE = "Records that stay depend on it."
CHANGED_HANDS = "It is no longer this tenant's."

Key = tuple[str, str]  # a collection, and a record's id in it


class Piece(NamedTuple):
    """Of a download. Those of one file come one after another."""

    file: str
    data: bytes


def checksum(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=CHECKSUM_BYTES).digest()


def refusal_in(status: int, request: str) -> str:
    """Why one record cannot be had or deleted. Raises for a status that is about the whole service."""
    if status in (401, 403, 408, 429) or status > 501:
        raise BadGateway("The service does not take the gateway's requests.", cause=f"{request} answered {status}")
    return f"The service answered {status}."


class TenantRecords:
    """Only ids are kept. The records themselves pass through, one list at a time."""

    def __init__(self, service: Service, tenant_id: str) -> None:
        self.service = service
        self.tenant_id = tenant_id
        self.own: dict[str, dict[str, None]] = {}  # ids by collection, in the order in which to delete
        self.unfetched: dict[Key, str] = {}  # with the reason. They are never deleted
        self.kept: dict[Key, str] = {}  # these can be downloaded, but not deleted
        self.checksums: dict[Key, bytes] = {}  # of what `contents` has given of each
        self.deleted: Counter[str] = Counter()
        self.uses: dict[Key, list[Key]] = {}  # what each of its own names
        self.used_by_others: set[Key] = set()

    async def find(self) -> None:
        """Find the tenant's records. This and the next two raise BadGateway if the service is down."""
        raise NotImplementedError

    def contents(self) -> AsyncIterator[Piece]:
        """It notes each record's content, and may add to `unfetched`."""
        raise NotImplementedError

    async def delete(self, confirm: Callable[[], object]) -> None:
        """All but those that stay, to which it may add. `confirm` is called just before each."""
        raise NotImplementedError

    def note_content(self, key: Key, data: bytes) -> None:
        """It adds to what has been noted of that record."""
        self.checksums[key] = checksum(self.checksums.get(key, b"") + data)

    def keys(self) -> list[Key]:
        return [(collection, one) for collection, ids in self.own.items() for one in ids]

    def why_it_stays(self, key: Key) -> str:
        return self.unfetched.get(key) or self.kept.get(key, "")

    def keep_what_is_used(self) -> None:
        """Deleting a record may delete or alter those that name it."""
        staying = (*self.kept, *self.unfetched)
        self._keep_all([*self.used_by_others, *(one for key in staying for one in self.uses.get(key, ()))])

    def keep(self, key: Key, reason: str) -> None:
        self.kept[key] = reason
        self._keep_all(list(self.uses.get(key, ())))

    def _keep_all(self, pending: list[Key]) -> None:
        while pending:
            collection, record_id = key = pending.pop()
            if record_id in self.own.get(collection, ()) and key not in self.kept:
                self.kept[key] = IN_USE
                pending += self.uses.get(key, ())


async def as_array(file: str, records: AsyncIterator[bytes]) -> AsyncIterator[Piece]:
    """No records make no file."""
    before = b"[\n"
    async for record in records:
        yield Piece(file, before + record)
        before = b",\n"
    if before == b",\n":
        yield Piece(file, b"\n]\n")
