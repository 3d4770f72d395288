"""What admins are told of an erasure, and of a departing tenant's records."""

from msgspec import Struct

WHAT_STAYS = (
    "Backups and logs from before still hold their names and addresses: delete those, or let them run out. After "
    "restoring such a backup, erase the user again. What they wrote in the services stays there."
)


class CollectionCount(Struct, frozen=True):
    service: str
    collection: str
    records: int  # before any were deleted
    staying: int
    deleted: int


class StayingRecord(Struct, frozen=True, gc=False):
    service: str
    collection: str
    id: str
    reason: str
    downloadable: bool


class DepartureReport(Struct, frozen=True):
    collections: list[CollectionCount]
    staying: list[StayingRecord]
    without_policy: list[str]  # services in which the gateway cannot tell whose a record is
