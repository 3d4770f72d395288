"""Backups: one file for either store. docs/stores.md describes the format."""

import asyncio
import hashlib
import itertools
import os
import random
import shutil
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from pathlib import Path

import msgspec
from msgspec import Raw, Struct

from gatekeeper.core.concurrency.pacing import RECORDS_AT_ONCE
from gatekeeper.core.errors import Invalid, Unavailable
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.memory.state import State
from gatekeeper.core.transfer.restore import checks
from gatekeeper.core.transfer.restore.carry_over import CarryOver
from gatekeeper.stores import records
from gatekeeper.stores.interface import FORMAT, AuditQuery, Batch, Changes, OutdatedError, Store, UnavailableError
from gatekeeper.stores.records import AuditEntry, Record

MAGIC = b'{"format":"gatekeeper-backup",'
VERSION = FORMAT
ENTRIES_AT_ONCE = 1000  # restored in one commit, for which running gateways' own writes wait
RESTORE_ATTEMPTS = 20  # a gateway that writes meanwhile makes one fail
AUDIT = "audit"  # the kind of a line that holds an audit entry
DRAFTS = ".backup-"  # begins the name of the folder in which a file is written, beside its place

_DAMAGE = (msgspec.DecodeError, ValueError, KeyError, RecursionError)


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


async def _lines(store: Store, stored: Iterator[Record], revision: int, taken_at: float) -> AsyncIterator[list[bytes]]:
    """Some at a time."""
    # In the store's own format, so that the release that wrote a store can restore its backup.
    yield [_line(_Header("gatekeeper-backup", await store.format(), taken_at))]
    while some := list(itertools.islice(stored, RECORDS_AT_ONCE)):
        yield [_line({"kind": record.kind, "data": record}) for record in some]
    last = None
    while page := await store.audit(AuditQuery(up_to_revision=revision, before_id=last, limit=RECORDS_AT_ONCE)):
        last = page[-1].id
        yield [_line({"kind": AUDIT, "data": entry}) for entry in page]


async def write(store: Store, path: Path) -> Contents:
    """The store as it was at one moment. The file appears whole or not at all, and only its owner can read it."""
    taken_at = time.time()  # before the snapshot, so that all that it lacks is newer
    snapshot = await store.changes(0)
    if not snapshot.puts:
        raise Invalid("The store is empty, so no backup was written. Check GATEKEEPER_STORE and GATEKEEPER_DATA_DIR.")
    lines = _lines(store, iter(snapshot.puts), snapshot.revision, taken_at)
    return await _write(lines, path, _users_in(snapshot.puts))


async def write_from_memory(state: State, path: Path) -> Contents:
    """The same for a running gateway, which holds the records already and must go on answering."""
    taken_at = time.time()
    await state.catch_up()
    lines = _lines(state.store, state.view.snapshot(), state.revision, taken_at)
    return await _write(lines, path, len(state.view.users))


async def _write(lines: AsyncIterator[list[bytes]], path: Path, users: int) -> Contents:
    digest = hashlib.sha256()
    try:
        target = await asyncio.to_thread(_replaceable, path, users)
        folder = await asyncio.to_thread(tempfile.mkdtemp, dir=target.parent, prefix=DRAFTS)
        try:
            draft = Path(folder, target.name)
            async for some in lines:
                digest.update(chunk := b"".join(some))
                await asyncio.to_thread(_append, draft, chunk)
            await asyncio.to_thread(_append, draft, _line(_Trailer(digest.hexdigest())), is_last=True)
            contents = await _read_back(draft)
            await asyncio.to_thread(os.replace, draft, target)
        finally:
            await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)
        await asyncio.to_thread(_sync_folder, target.parent)
    except OSError as error:
        raise Invalid(f"{path} cannot be written: {error.strerror}.") from error
    except _DAMAGE as error:
        raise Invalid(f"{path} did not read back as it was written, and was not kept. Check the disk.") from error
    return contents


def _append(path: Path, chunk: bytes, is_last: bool = False) -> None:
    with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(chunk)
        if is_last:
            file.flush()
            os.fsync(file.fileno())
            if hasattr(os, "posix_fadvise"):  # so that it is read back from the disk, and not from the cache
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


async def _read_back(path: Path) -> Contents:
    """As a restore would read it, but keeping nothing."""
    counts: Counter[type] = Counter()
    with await asyncio.to_thread(path.open, "rb") as file:
        values = _parse(await asyncio.to_thread(file.readline), file)
        while some := await asyncio.to_thread(Counter, map(type, itertools.islice(values, RECORDS_AT_ONCE))):
            counts += some
    return Contents(counts.total() - counts[AuditEntry], counts[records.User], counts[AuditEntry])


def _replaceable(path: Path, users: int) -> Path:
    """The file to write, behind any links. Only an older backup is written over, and never by one with no users."""
    if path.exists():
        if not path.is_file():
            raise Invalid(f"{path} is not a file. Name the file to write.")
        with path.open("rb") as file:
            start = file.read(len(MAGIC))
        if start not in (MAGIC, b""):
            raise Invalid(f"{path} exists and is not a backup. Choose another name.")
        if start and not users:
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
            backup = Backup([], PackedEntries() if packed else [], header.created_at)
            for value in _parse(first, file):
                if isinstance(value, AuditEntry):
                    backup.audit.append(value)
                else:
                    backup.records.append(value)
            return backup
    except OSError as error:
        raise Invalid(f"{path} cannot be read: {error.strerror}.") from error
    except _DAMAGE as error:
        raise Invalid(f"{path} is cut short or damaged. Nothing was changed.") from error


def _parse(first: bytes, rest: Iterable[bytes]) -> Iterator[Record | AuditEntry]:
    """Nothing that it yields can be trusted before it has come to its end."""
    digest, last = hashlib.sha256(first), b""
    for following in rest:
        if last:
            digest.update(last)
            line = msgspec.json.decode(last, type=_Line)
            yield msgspec.json.decode(line.data, type=AuditEntry if line.kind == AUDIT else records.KINDS[line.kind])
        last = following
    if last != _line(_Trailer(digest.hexdigest())):
        raise ValueError("the checksum differs")


async def restore(store: Store, backup: Backup, replace: bool, has_default_tenant: bool = False) -> Contents:
    """The audit trail in parts, then all records in one commit: a restore that is cut off can be run again.

    Audit entries that the store has already are kept, and so are its newer owners.
    """

    def merge(replaced: Sequence[Record]) -> CarryOver:
        carry_over = CarryOver(backup.records, replaced, goes_on)
        if backup.created_at:
            carry_over.doubt_since(backup.created_at, has_default_tenant)
        return carry_over

    contents = Contents.of(backup.records, len(backup.audit))
    await discardable(store, replace)
    trail = iter(backup.audit)
    newest = list(itertools.islice(trail, 1))  # goes in last, so that only a store that has it all has this one
    try:
        goes_on = await _goes_on_from(store, newest)
        while len(part := list(itertools.islice(trail, ENTRIES_AT_ONCE))) == ENTRIES_AT_ONCE:
            await store.commit(Batch(audit=part), 0, ())
        part += [*newest, entries.entry(COMMAND_LINE, "change", "store.restored", detail=str(contents))]
        restored = await _replace_records(store, merge, part, replace)
        await store.finish_commits()
    except UnavailableError as error:
        raise UnavailableError(f"{error} The restore is not finished. Run it again.") from error
    return msgspec.structs.replace(contents, to_review=tuple(checks.lines(restored)))


async def _goes_on_from(store: Store, newest: list[AuditEntry]) -> bool:
    """Whether the store's trail has the backup's last entry, or has been purged up to it and beyond."""
    page = await store.audit(AuditQuery(before_id=f"{newest[0].id}0", limit=1)) if newest else []
    return not page or page[0].id == newest[0].id


async def discardable(store: Store, replace: bool) -> Changes:
    """What the store holds, if a restore may discard that."""
    present = await store.changes(0)
    if not replace and _users_in(present.puts):
        raise Invalid("This store already has users. To discard all that it holds, add --replace.")
    return present


async def _replace_records(
    store: Store, merge: Callable[[Sequence[Record]], CarryOver], audit: list[AuditEntry], replace: bool
) -> CarryOver:
    for _ in range(RESTORE_ATTEMPTS):
        present = await discardable(store, replace)
        restored = merge(present.puts)
        deletes = [(record.kind, record.id) for record in present.puts if not restored.has(type(record), record.id)]
        try:
            await store.commit(Batch(restored.records, deletes, audit), present.revision, records.KINDS)
            return restored
        except OutdatedError:
            await asyncio.sleep(random.uniform(0, 0.2))
    raise Unavailable("The store keeps changing. Stop the gateways, and restore again.")
