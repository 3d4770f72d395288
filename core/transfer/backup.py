"""Backups: one file for either store. docs/stores.md describes the format."""

import asyncio
import hashlib
import itertools
import os
import random
import tempfile
import time
import zlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from pathlib import Path

import msgspec
from msgspec import Raw, Struct

from gatekeeper.core.errors import Invalid, Unavailable
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.transfer import review
from gatekeeper.core.transfer.succession import Succession
from gatekeeper.stores import records
from gatekeeper.stores.interface import FORMAT, AuditQuery, Batch, Changes, OutdatedError, Store, UnavailableError
from gatekeeper.stores.records import AuditEntry, Record

MAGIC = b'{"format":"gatekeeper-backup",'
VERSION = FORMAT
ENTRIES_AT_ONCE = 1000  # restored in one commit, for which running gateways' own writes wait
RESTORE_ATTEMPTS = 20  # a gateway that writes meanwhile makes one fail
AUDIT = "audit"  # the kind of a line that holds an audit entry


class _Header(Struct):
    format: str
    version: int
    created_at: float = 0


class _Line(Struct):
    kind: str
    data: Raw


class _Trailer(Struct):
    sha256: str  # of every line above it


class PackedEntries:
    """Audit entries that have been checked, kept compressed: a long trail would not fit in memory otherwise."""

    def __init__(self) -> None:
        self._packs: list[bytes] = []
        self._loose: list[AuditEntry] = []
        self._count = 0

    def append(self, entry: AuditEntry) -> None:
        self._loose.append(entry)
        self._count += 1
        if len(self._loose) == ENTRIES_AT_ONCE:
            self._packs.append(zlib.compress(msgspec.json.encode(self._loose), 1))
            self._loose = []

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[AuditEntry]:
        for pack in self._packs:
            yield from msgspec.json.decode(zlib.decompress(pack), type=list[AuditEntry])
        yield from self._loose


class Backup(Struct):
    records: list[Record] = []
    audit: list[AuditEntry] | PackedEntries = []
    created_at: float = 0  # 0: not known


class Contents(Struct, frozen=True):
    records: int
    users: int
    audit_entries: int
    to_review: tuple[str, ...] = ()  # after a restore: what needs a look, a line for each

    @classmethod
    def of(cls, stored: Sequence[Record], audit_entries: int) -> "Contents":
        return cls(len(stored), _users_in(stored), audit_entries)

    def __str__(self) -> str:
        return f"{self.records} records ({self.users} of them users) and {self.audit_entries} audit entries"


def _users_in(stored: Sequence[Record]) -> int:
    return sum(isinstance(record, records.User) for record in stored)


def _line(value: object) -> bytes:
    return msgspec.json.encode(value) + b"\n"


async def _lines(store: Store, snapshot: Changes, taken_at: float) -> AsyncIterator[bytes]:
    # In the store's own format, so that the release that wrote a store can restore its backup.
    yield _line(_Header("gatekeeper-backup", await store.format(), taken_at))
    for record in snapshot.puts:
        yield _line({"kind": record.kind, "data": record})
    last = None
    while page := await store.audit(AuditQuery(up_to_revision=snapshot.revision, before_id=last, limit=1000)):
        last = page[-1].id
        for entry in page:
            yield _line({"kind": AUDIT, "data": entry})


async def write(store: Store, path: Path) -> Contents:
    """The store as it was at one moment. The file appears whole or not at all, and only its owner can read it."""
    taken_at = time.time()  # before the snapshot, so that all that it lacks is newer
    snapshot = await store.changes(0)
    if not snapshot.puts:
        raise Invalid("The store is empty, so no backup was written. Check GATEKEEPER_STORE and GATEKEEPER_DATA_DIR.")
    digest, count = hashlib.sha256(), 0
    try:
        target = _replaceable(path, snapshot.puts)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".backup-") as folder:
            draft = Path(folder, target.name)
            with open(os.open(draft, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as file:  # noqa: ASYNC230 (a command)
                async for line in _lines(store, snapshot, taken_at):
                    digest.update(line)
                    file.write(line)
                    count += 1
                file.write(_line(_Trailer(digest.hexdigest())))
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise Invalid(f"{path} cannot be written: {error.strerror}.") from error
    return Contents.of(snapshot.puts, count - 1 - len(snapshot.puts))


def _replaceable(path: Path, stored: Sequence[Record]) -> Path:
    """The file to write, behind any links. Only an older backup is written over, and never by one with no users."""
    if path.exists():
        if not path.is_file():
            raise Invalid(f"{path} is not a file. Name the file to write.")
        with path.open("rb") as file:
            start = file.read(len(MAGIC))
        if start not in (MAGIC, b""):
            raise Invalid(f"{path} exists and is not a backup. Choose another name.")
        if start and not _users_in(stored):
            raise Invalid(f"The store has no users, so {path} was kept. Check that it is the store that you meant.")
    return Path(os.path.realpath(path))


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read(path: Path, *, packed: bool = False) -> Backup:
    """Checks the whole file."""
    try:
        with path.open("rb") as file:
            first = file.readline(1000)
            if not first.startswith(MAGIC):
                raise Invalid(f"{path} is not a GateKeeper backup.")
            header = msgspec.json.decode(first, type=_Header)
            if header.version > VERSION:
                raise Invalid(f"{path} has format {header.version}, from a newer release. Upgrade GateKeeper.")
            return _parse(first, file, Backup([], PackedEntries() if packed else [], header.created_at))
    except OSError as error:
        raise Invalid(f"{path} cannot be read: {error.strerror}.") from error
    except (msgspec.DecodeError, ValueError, KeyError, RecursionError) as error:
        raise Invalid(f"{path} is cut short or damaged. Nothing was changed.") from error


def _parse(first: bytes, rest: Iterable[bytes], backup: Backup) -> Backup:
    digest, last = hashlib.sha256(first), b""
    for following in rest:
        if last:
            digest.update(last)
            line = msgspec.json.decode(last, type=_Line)
            if line.kind == AUDIT:
                backup.audit.append(msgspec.json.decode(line.data, type=AuditEntry))
            else:
                backup.records.append(msgspec.json.decode(line.data, type=records.KINDS[line.kind]))
        last = following
    if last != _line(_Trailer(digest.hexdigest())):
        raise ValueError("the checksum differs")
    return backup


async def restore(store: Store, backup: Backup, replace: bool, has_default_tenant: bool = False) -> Contents:
    """The audit trail in parts, then all records in one commit: a restore that is cut off can be run again.

    Audit entries that the store has already are kept, and so are its newer owners.
    """

    def succeed(replaced: Sequence[Record]) -> Succession:
        succession = Succession(backup.records, replaced, goes_on)
        if backup.created_at:
            succession.doubt_since(backup.created_at, has_default_tenant)
        return succession

    contents = Contents.of(backup.records, len(backup.audit))
    await _discardable(store, replace)
    trail = iter(backup.audit)
    newest = list(itertools.islice(trail, 1))  # goes in last, so that only a store that has it all has this one
    try:
        goes_on = await _goes_on_from(store, newest)
        while len(part := list(itertools.islice(trail, ENTRIES_AT_ONCE))) == ENTRIES_AT_ONCE:
            await store.commit(Batch(audit=part), 0, ())
        part += [*newest, entries.entry(COMMAND_LINE, "change", "store.restored", detail=str(contents))]
        restored = await _replace_records(store, succeed, part, replace)
        await store.finish_commits()
    except UnavailableError as error:
        raise UnavailableError(f"{error} The restore is not finished. Run it again.") from error
    return msgspec.structs.replace(contents, to_review=tuple(review.lines(restored)))


async def _goes_on_from(store: Store, newest: list[AuditEntry]) -> bool:
    """Whether the store's trail has the backup's last entry, or has been purged up to it and beyond."""
    page = await store.audit(AuditQuery(before_id=f"{newest[0].id}0", limit=1)) if newest else []
    return not page or page[0].id == newest[0].id


async def _discardable(store: Store, replace: bool) -> Changes:
    present = await store.changes(0)
    if not replace and _users_in(present.puts):
        raise Invalid("This store already has users. To discard all that it holds, add --replace.")
    return present


async def _replace_records(
    store: Store, succeed: Callable[[Sequence[Record]], Succession], audit: list[AuditEntry], replace: bool
) -> Succession:
    for _ in range(RESTORE_ATTEMPTS):
        present = await _discardable(store, replace)
        restored = succeed(present.puts)
        deletes = [(record.kind, record.id) for record in present.puts if not restored.has(type(record), record.id)]
        try:
            await store.commit(Batch(restored.records, deletes, audit), present.revision, records.KINDS)
            return restored
        except OutdatedError:
            await asyncio.sleep(random.uniform(0, 0.2))
    raise Unavailable("The store keeps changing. Stop the gateways, and restore again.")
