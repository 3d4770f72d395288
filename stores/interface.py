"""What every store promises. tests/stores/test_conformance.py holds each backend to it.

A store is a set of records with one counter, the revision, which every commit raises by one. It answers
no questions about single records: each process keeps them all in memory and follows `changes`.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import msgspec

from gatekeeper.stores.records import AuditEntry, Category, Record

Key = tuple[str, str]  # a record's kind and id

FORMAT = 3  # of stores and of backups
PURGED_AT_ONCE = 5000  # removing more in one step would hold up other writers, or meet a time-out


class StoreError(Exception):
    """No driver's own exception leaves a store. Messages are fit to show, and hold no password."""


class ConflictError(StoreError):
    """The commit would give one unique name to two records."""

    def __init__(self) -> None:
        super().__init__("That name is already taken.")


class OutdatedError(StoreError):
    """Something that the commit depends on has changed. Catch up, decide again, and retry."""


class UnavailableError(StoreError):
    """The store is unreachable, locked, read-only, full or damaged."""


class NewerFormatError(UnavailableError):
    """A later release wrote this store. It has not been touched."""

    def __init__(self, store: object, found: int, known: int) -> None:
        super().__init__(
            f"{store} has format {found}, from a newer release; this one reads up to {known}. Upgrade GateKeeper."
        )


class OlderFormatError(UnavailableError):
    """The store was opened without `upgrade`, and has a format that this release does not write."""

    def __init__(self) -> None:
        super().__init__(
            "This command would have to write to the store, which is still in an older release's format. Nothing was "
            "changed. Take a backup, then upgrade the store by starting 'gatekeeper serve'."
        )


class MissingError(UnavailableError):
    """There is no store in that place, and none was made."""

    def __init__(self, place: object) -> None:
        super().__init__(f"There is no GateKeeper store in {place}. Check GATEKEEPER_STORE and GATEKEEPER_DATA_DIR.")


class UnstorableError(StoreError):
    """A value could not be stored and read back, so nothing was stored."""


class Batch(msgspec.Struct, frozen=True):
    """Writes that belong together. No key appears twice."""

    puts: Sequence[Record] = ()
    deletes: Sequence[Key] = ()
    audit: Sequence[AuditEntry] = ()  # an entry whose id the store has already is left as it is


class Changes(msgspec.Struct, frozen=True):
    revision: int
    puts: Sequence[Record] = ()
    deletes: Sequence[Key] = ()
    whole: bool = False  # `puts` is the entire store: forget whatever it does not list


class AuditQuery(msgspec.Struct, frozen=True, kw_only=True):
    """Conditions that must all hold. None sets no condition."""

    tenant_id: str | None = None
    category: Category | None = None
    text: str | None = None  # a literal part of AuditEntry.search_text(), whatever its case and accents
    hide_outsiders: bool = False  # `text` is not looked for in the actor of an entry that is `from_outside`
    since: float | None = None  # inclusive
    until: float | None = None  # exclusive
    before_id: str | None = None  # the last id of the previous page
    up_to_revision: int | None = None
    limit: int = 100  # at least 1

    @property
    def is_search(self) -> bool:
        """Whether the whole trail may have to be gone through for one page."""
        return bool(self.text) or any(value is not None for value in (self.category, self.since, self.until))


def announce_upgrade(found: int, known: int) -> None:
    if 0 < found < known:
        message = "Upgrading the store from format %d to %d, which older releases cannot use. This may take a while."
        logging.getLogger("gatekeeper").warning(message, found, known)


class Store(ABC):
    """Any method may raise UnavailableError, and works again, unprompted, once the store is back."""

    @abstractmethod
    async def open(self, *, create: bool = True, upgrade: bool = True) -> None:
        """Connect, and create or migrate the schema. Safe while other processes do the same.

        Without `create`, raises MissingError where there is no store yet. Without `upgrade`, a store of
        an older format is read as it is, and `commit` and `purge` raise OlderFormatError.
        """

    async def format(self) -> int:
        """The one that the store has now."""
        return FORMAT

    async def warnings(self) -> list[str]:
        """What its operator should hear at start about the way in which it is set up."""
        return []

    @abstractmethod
    async def close(self) -> None:
        """Release connections and threads, for good. Safe after a failed `open`."""

    @abstractmethod
    async def changes(self, since: int) -> Changes:
        """The latest state of each record that changed after revision `since`, each key once.

        The answer holds whole commits only, and every commit acknowledged before the call. Its cost
        follows what changed. It is `whole` if `since` is 0, is ahead of the store, or is older than the
        deletions that the store still remembers.
        """

    @abstractmethod
    async def commit(self, batch: Batch, after: int, depends_on: Collection[str]) -> int:
        """Store all of the batch or none, durably, and return the new revision.

        Raises OutdatedError if a record of a kind in `depends_on` was put or deleted after revision
        `after`, or if the store can no longer tell. Raises ConflictError if two records of a kind would
        share a unique name once the batch is applied. After UnavailableError or a cancellation the batch
        may or may not have been stored, but never in part. After any other error, none of it has.
        """

    async def finish_commits(self) -> None:
        """Do any work that stored commits have left, which the next writer or search would otherwise wait for."""
        return

    @abstractmethod
    async def audit(self, query: AuditQuery) -> list[AuditEntry]:
        """One page of matching entries, by id, newest first."""

    @abstractmethod
    async def purge(self, deleted_before: float, audit_before: float) -> None:
        """Forget deletions, and remove audit entries, from before the given times. It may be cut short."""

    async def rewrite_audit(self, entries: Sequence[AuditEntry]) -> None:
        """Put these in place of the stored entries with their ids. It may be cut short. Call `compact` afterwards."""
        raise NotImplementedError

    async def compact(self, *, vacuum: bool = False) -> None:
        """Destroy what is left of deleted records, and of what rewritten audit entries said. It may take long.

        With `vacuum`, a store that is one file writes it anew, and every other write waits.
        """
        raise NotImplementedError
