"""The default store: one SQLite file in WAL mode."""

import asyncio
import os
import sqlite3
import time
from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import aiosqlite
import msgspec

from gatekeeper.stores import records
from gatekeeper.stores.interface import (
    AuditQuery,
    Batch,
    Changes,
    ConflictError,
    NewerFormatError,
    OutdatedError,
    Store,
    UnavailableError,
)
from gatekeeper.stores.records import AuditEntry

# MIGRATIONS[n] takes format n to n + 1. A released step is never edited: add the next.
MIGRATIONS: list[list[str]] = [
    [
        # horizon: the newest revision whose deletions have been forgotten
        "CREATE TABLE head (revision INTEGER NOT NULL, horizon INTEGER NOT NULL)",
        "INSERT INTO head VALUES (0, 0)",
        # A deleted record stays for a while, with no body, so that other processes hear of it.
        """CREATE TABLE records (kind TEXT NOT NULL, id TEXT NOT NULL, revision INTEGER NOT NULL,
           body TEXT, deleted_at REAL, PRIMARY KEY (kind, id))""",
        "CREATE INDEX records_by_revision ON records (revision)",
        "CREATE INDEX records_by_deletion ON records (deleted_at) WHERE deleted_at IS NOT NULL",
        """CREATE TABLE names (kind TEXT NOT NULL, name TEXT NOT NULL, id TEXT NOT NULL,
           PRIMARY KEY (kind, name)) WITHOUT ROWID""",
        "CREATE INDEX names_by_record ON names (kind, id)",
        """CREATE TABLE audit (id TEXT PRIMARY KEY, revision INTEGER NOT NULL, at REAL NOT NULL,
           tenant_id TEXT, category TEXT NOT NULL, text TEXT NOT NULL, body TEXT NOT NULL)""",
        "CREATE INDEX audit_by_tenant ON audit (tenant_id, id)",
        "CREATE INDEX audit_by_time ON audit (at)",
    ]
]

_ROWS_AT_ONCE = 1000  # decoded between two turns of the event loop


class _Lane:
    """A connection that runs one transaction at a time, and reconnects after a fault."""

    def __init__(self, path: Path, busy_seconds: float, begin: str) -> None:
        self._path = path
        self._busy_seconds = busy_seconds
        self._begin = begin
        self._turn = asyncio.Lock()
        self._connection: aiosqlite.Connection | None = None

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[aiosqlite.Connection]:
        async with self._turn:
            try:
                if self._connection is None:
                    # mode=rw: a file that has vanished is a fault, not a reason to start empty.
                    self._connection = await aiosqlite.connect(
                        f"{self._path.as_uri()}?mode=rw", uri=True, timeout=self._busy_seconds, isolation_level=None
                    )
                    await self._connection.execute("PRAGMA synchronous = FULL")
                yield self._connection
            except sqlite3.IntegrityError as error:
                raise ConflictError("That name is already taken.") from error
            except (sqlite3.Error, msgspec.DecodeError) as error:
                await self._disconnect()
                raise UnavailableError(f"The SQLite store {self._path} cannot be used: {error}.") from error

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[aiosqlite.Connection]:
        async with self.connected() as db:
            try:
                await db.execute(self._begin)
                yield db
                await db.commit()
            except BaseException:
                await db.rollback()
                raise

    async def close(self) -> None:
        async with self._turn:
            await self._disconnect()

    async def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(sqlite3.Error):
                await connection.close()


class SqliteStore(Store):
    def __init__(self, path: Path, busy_seconds: float = 5) -> None:
        self._path = path.absolute()
        self._busy_seconds = busy_seconds
        # Apart, so that neither a writer waiting for a lock nor a long search holds up `changes`.
        self._reader = _Lane(self._path, busy_seconds, "BEGIN")
        self._searcher = _Lane(self._path, busy_seconds, "BEGIN")
        self._writer = _Lane(self._path, busy_seconds, "BEGIN IMMEDIATE")

    async def open(self) -> None:
        await asyncio.to_thread(self._create_private_file)
        async with self._writer.connected() as db:
            version = await self._format(db)
            await self._use_wal(db)
        if version < len(MIGRATIONS):
            async with self._writer.transaction() as db:
                for step in MIGRATIONS[await self._format(db) :]:
                    for statement in step:
                        await db.execute(statement)
                await db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")

    def _create_private_file(self) -> None:
        try:
            if not self._path.exists():
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                os.close(os.open(self._path, os.O_CREAT | os.O_WRONLY, 0o600))
        except OSError as error:
            raise UnavailableError(f"The SQLite store {self._path} cannot be created: {error.strerror}.") from error

    async def _format(self, db: aiosqlite.Connection) -> int:
        version, tables = await _one_row(
            db, "SELECT user_version, (SELECT count(*) FROM sqlite_master) FROM pragma_user_version"
        )
        if version > len(MIGRATIONS):
            raise NewerFormatError(
                f"{self._path} has format {version}, from a newer release; this one reads up to "
                f"{len(MIGRATIONS)}. Upgrade GateKeeper."
            )
        if version == 0 and tables:
            raise UnavailableError(f"{self._path} is another program's database. Choose another file.")
        return int(version)

    async def _use_wal(self, db: aiosqlite.Connection) -> None:
        # SQLite does not wait for the lock that this takes, so processes that start together must retry.
        deadline = time.monotonic() + self._busy_seconds
        while True:
            try:
                await db.execute_fetchall("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                await asyncio.sleep(0.02)

    async def close(self) -> None:
        for lane in (self._reader, self._searcher, self._writer):
            await lane.close()

    async def changes(self, since: int) -> Changes:
        async with self._reader.connected() as db:
            if since and (await _one_row(db, "SELECT revision FROM head"))[0] == since:
                return Changes(since)
        async with self._reader.transaction() as db:
            revision, horizon = await _one_row(db, "SELECT revision, horizon FROM head")
            whole = since == 0 or not horizon <= since <= revision
            puts, deletes = [], []
            query = "SELECT kind, id, body FROM records WHERE revision > ?"
            async with db.execute(query, (0 if whole else since,)) as cursor:
                while rows := await cursor.fetchmany(_ROWS_AT_ONCE):
                    for kind, record_id, body in rows:
                        if body is not None:
                            puts.append(records.decode(kind, body))
                        elif not whole:
                            deletes.append((kind, record_id))
            return Changes(revision, puts, deletes, whole)

    async def commit(self, batch: Batch, after: int, depends_on: Collection[str]) -> int:
        async with self._writer.transaction() as db:
            head, horizon = await _one_row(db, "SELECT revision, horizon FROM head")
            if depends_on and after != head:
                rows = await db.execute_fetchall("SELECT DISTINCT +kind FROM records WHERE revision > ?", (after,))
                if not horizon <= after < head or any(kind in depends_on for (kind,) in rows):
                    raise OutdatedError
            revision = int(head) + 1
            # The generators below run, and so encode, on the connection's thread.
            if batch.puts or batch.deletes:
                await _write_records(db, batch, revision)
            if batch.audit:
                await db.executemany(
                    "INSERT OR REPLACE INTO audit VALUES (?, ?, ?, ?, ?, ?, ?)",
                    (
                        (e.id, revision, e.at, e.tenant_id, e.category, e.search_text(), records.encode(e))
                        for e in batch.audit
                    ),
                )
            await db.execute("UPDATE head SET revision = ?", (revision,))
        return revision

    async def audit(self, query: AuditQuery) -> list[AuditEntry]:
        conditions = {
            "tenant_id = ?": query.tenant_id,
            "category = ?": query.category,
            "instr(text, ?)": records.fold(query.text) if query.text else None,
            "at >= ?": query.since,
            "at < ?": query.until,
            "id < ?": query.before_id,
            "revision <= ?": query.up_to_revision,
        }
        given = {condition: value for condition, value in conditions.items() if value is not None}
        async with self._searcher.connected() as db:
            rows = await db.execute_fetchall(
                f"SELECT body FROM audit WHERE {' AND '.join(given) or 1} ORDER BY id DESC LIMIT ?",
                (*given.values(), query.limit),
            )
            return [msgspec.json.decode(body, type=AuditEntry) for (body,) in rows]

    async def purge(self, deleted_before: float, audit_before: float) -> None:
        async with self._writer.transaction() as db:
            await db.execute(
                """UPDATE head SET horizon = max(horizon,
                   (SELECT coalesce(max(+revision), 0) FROM records WHERE deleted_at < ?))""",
                (deleted_before,),
            )
            await db.execute("DELETE FROM records WHERE deleted_at < ?", (deleted_before,))
            await db.execute("DELETE FROM audit WHERE at < ?", (audit_before,))


async def _write_records(db: aiosqlite.Connection, batch: Batch, revision: int) -> None:
    def keys() -> Iterable[tuple[str, str]]:
        yield from batch.deletes
        yield from ((record.kind, record.id) for record in batch.puts)

    def rows() -> Iterable[tuple[Any, ...]]:
        now = time.time()
        yield from ((*key, revision, None, now) for key in batch.deletes)
        yield from ((r.kind, r.id, revision, records.encode(r), None) for r in batch.puts)

    await db.executemany("DELETE FROM names WHERE kind = ? AND id = ?", keys())
    await db.executemany("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?)", rows())
    await db.executemany(
        "INSERT INTO names VALUES (?, ?, ?)",
        ((record.kind, name, record.id) for record in batch.puts for name in record.unique_names()),
    )


async def _one_row(db: aiosqlite.Connection, query: str) -> sqlite3.Row:
    [row] = await db.execute_fetchall(query)
    return row
