"""The default store: one SQLite file in WAL mode."""

import asyncio
import os
import sqlite3
import time
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import aiosqlite

from gatekeeper.stores import codec, search, sqlite_file
from gatekeeper.stores.interface import (
    PURGED_AT_ONCE,
    AuditQuery,
    Batch,
    Changes,
    MissingError,
    NewerFormatError,
    OlderFormatError,
    OutdatedError,
    Store,
    UnavailableError,
    announce_upgrade,
)
from gatekeeper.stores.records import AuditEntry
from gatekeeper.stores.snapshot import Snapshot
from gatekeeper.stores.sqlite_file import Lane, LockedError, ReadOnlyError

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
    ],
    [
        # Records are as they were. The new number keeps out releases that would ignore the new limits on access.
        """UPDATE audit SET text = renewed_text(body, text)
           WHERE length(text) != length(CAST(text AS BLOB)) OR instr(body, '"from_outside":true')""",
        # These hold all that a search asks about, so that only the entries that fit are fetched.
        "CREATE INDEX audit_search ON audit (id, category, at, text)",
        "CREATE INDEX audit_search_by_tenant ON audit (tenant_id, id, category, at, text)",
        "DROP INDEX audit_by_tenant",
    ],
    [],  # only the number changes, which keeps out releases that would ignore strict policies
]

UPGRADE_SECONDS = 600  # how long a process waits for another that is migrating the store

_READ = "BEGIN"
_WRITE = "BEGIN IMMEDIATE"  # waits for the lock; a transaction that began by reading would fail at once
_CHECKPOINT_SECONDS = 30
_ROWS_AT_ONCE = 1000  # decoded between two turns of the event loop


class SqliteStore(Store):
    def __init__(self, path: Path, busy_seconds: float = 5) -> None:
        self._path = path.absolute()
        self._busy_seconds = busy_seconds
        # Apart, so that neither a writer waiting for a lock nor a long search holds up `changes`.
        self._reader = Lane(self._path, busy_seconds)
        self._searcher = Lane(self._path, busy_seconds)
        self._writer = Lane(self._path, busy_seconds)
        self._is_older = False  # it was opened without being upgraded

    async def open(self, *, create: bool = True, upgrade: bool = True) -> None:
        if create:
            await asyncio.to_thread(sqlite_file.create, self._path)
        elif await asyncio.to_thread(_is_absent, self._path):
            raise MissingError(self._path)
        async with self._writer.connected() as db:
            version = await self._format(db)
            if version == 0 and not create:
                raise MissingError(self._path)
            await asyncio.to_thread(sqlite_file.make_private, self._path)
            await self._use_wal(db)
        self._is_older = not upgrade and 0 < version < len(MIGRATIONS)
        if version < len(MIGRATIONS) and not self._is_older:
            announce_upgrade(version, len(MIGRATIONS))
            await self._migrate_in_turn(time.monotonic() + (UPGRADE_SECONDS if version else 0))

    async def _migrate_in_turn(self, deadline: float) -> None:
        while True:
            try:
                return await self._migrate()
            except LockedError:
                if time.monotonic() > deadline:
                    raise

    async def _migrate(self) -> None:
        async with self._writer.transaction(_WRITE) as db:
            version = await self._format(db)  # again: another process may have been first
            for step in MIGRATIONS[version:]:
                for statement in step:
                    await db.execute(statement)
            await db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")

    async def format(self) -> int:
        async with self._reader.connected() as db:
            return await self._format(db)

    async def _format(self, db: aiosqlite.Connection) -> int:
        version, tables, heads = await _one_row(
            db,
            """SELECT (SELECT user_version FROM pragma_user_version), count(*), total(name = 'head')
               FROM sqlite_master""",
        )
        self._require_known(version)
        if tables and not (version > 0 and heads):
            raise UnavailableError(f"{self._path} is another program's database. Choose another file.")
        return int(version)

    def _require_known(self, version: int) -> None:
        if version > len(MIGRATIONS):
            raise NewerFormatError(self._path, version, len(MIGRATIONS))

    def _require_upgraded(self) -> None:
        if self._is_older:
            raise OlderFormatError

    async def _head(self, db: aiosqlite.Connection) -> tuple[int, int]:
        """The revision and the horizon. A newer release may have migrated the store since it was opened."""
        revision, horizon, version = await _one_row(
            db, "SELECT revision, horizon, user_version FROM head, pragma_user_version"
        )
        self._require_known(version)
        return revision, horizon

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
            revision, _ = await self._head(db)
        if since and since == revision:
            return Changes(since)
        async with self._reader.transaction(_READ) as db:
            revision, horizon = await self._head(db)
            whole = since == 0 or not horizon <= since <= revision
            snapshot, puts, deletes = Snapshot(), [], []
            query = "SELECT kind, id, body FROM records WHERE revision > ?"
            async with db.execute(query, (0 if whole else since,)) as cursor:
                while rows := await cursor.fetchmany(_ROWS_AT_ONCE):
                    for kind, record_id, body in rows:
                        if body is not None and whole:
                            snapshot.add(kind, body)
                        elif body is not None:
                            puts.append(codec.decode(kind, body))
                        elif not whole:
                            deletes.append((kind, record_id))
            return Changes(revision, snapshot if whole else puts, deletes, whole)

    async def commit(self, batch: Batch, after: int, depends_on: Collection[str]) -> int:
        self._require_upgraded()
        try:
            return await self._commit(batch, after, depends_on)
        except ReadOnlyError:
            await self._reader.hang_up()
            await self._searcher.hang_up()
            raise

    async def _commit(self, batch: Batch, after: int, depends_on: Collection[str]) -> int:
        async with self._writer.transaction(_WRITE) as db:
            head, horizon = await self._head(db)
            if depends_on and after != head:
                # The + keeps SQLite on the index of revisions.
                rows = await db.execute_fetchall("SELECT DISTINCT +kind FROM records WHERE revision > ?", (after,))
                if not horizon <= after < head or any(kind in depends_on for (kind,) in rows):
                    raise OutdatedError
            revision = head + 1
            # The generators below run, and so encode, on the connection's thread.
            if batch.puts or batch.deletes:
                await _write_records(db, batch, revision)
            if batch.audit:
                await db.executemany(
                    "INSERT OR IGNORE INTO audit VALUES (?, ?, ?, ?, ?, ?, ?)",
                    (
                        (e.id, revision, e.at, e.tenant_id, e.category, search.stored_text(e), codec.encode(e))
                        for e in batch.audit
                    ),
                )
            await db.execute("UPDATE head SET revision = ?", (revision,))
        return revision

    async def audit(self, query: AuditQuery) -> list[AuditEntry]:
        text = search.plain(query.text) if query.text else None
        conditions = {
            "tenant_id = ?": query.tenant_id,
            "category = ?": query.category,
            "instr(text, ?)": text,
            f"instr(substr(text, instr(text, '{search.INSIDE}') + 1), ?)": text if query.hide_outsiders else None,
            "at >= ?": query.since,
            "at < ?": query.until,
            "id < ?": query.before_id,
            "revision <= ?": query.up_to_revision,
        }
        given = {condition: value for condition, value in conditions.items() if value is not None}
        table = "audit"
        if query.is_search and not self._is_older:
            table += " INDEXED BY audit_search" if query.tenant_id is None else " INDEXED BY audit_search_by_tenant"
        async with self._searcher.connected() as db:
            rows = await db.execute_fetchall(
                f"SELECT body FROM {table} WHERE {' AND '.join(given) or 1} ORDER BY id DESC LIMIT ?",
                (*given.values(), query.limit),
            )
            return [codec.decode_entry(body) for (body,) in rows]

    async def purge(self, deleted_before: float, audit_before: float) -> None:
        self._require_upgraded()
        async with self._writer.transaction(_WRITE) as db:
            await self._head(db)
            await db.execute(
                """UPDATE head SET horizon = max(horizon,
                   (SELECT coalesce(max(+revision), 0) FROM records WHERE deleted_at < ?))""",
                (deleted_before,),
            )
            await db.execute("DELETE FROM records WHERE deleted_at < ?", (deleted_before,))
        while await self._purge_some_entries(audit_before) == PURGED_AT_ONCE:  # noqa: ASYNC110 (a pause)
            await asyncio.sleep(0.1)  # SQLite keeps no queue: other processes try for the lock this often

    async def _purge_some_entries(self, before: float) -> int:
        async with self._writer.transaction(_WRITE) as db:
            await self._head(db)
            statement = "DELETE FROM audit WHERE rowid IN (SELECT rowid FROM audit WHERE at < ? LIMIT ?)"
            async with db.execute(statement, (before, PURGED_AT_ONCE)) as cursor:
                return cursor.rowcount

    async def rewrite_audit(self, entries: Sequence[AuditEntry]) -> None:
        self._require_upgraded()
        async with self._writer.transaction(_WRITE) as db:
            await self._head(db)
            rows = ((search.stored_text(entry), codec.encode(entry), entry.id) for entry in entries)
            await db.executemany("UPDATE audit SET text = ?, body = ? WHERE id = ?", rows)

    async def compact(self, *, vacuum: bool = False) -> None:
        """What is deleted is overwritten at once, but its old pages stay in the log.

        Now and then SQLite also leaves a copy of a row in a page that it has rearranged. Only VACUUM removes those.
        """
        self._require_upgraded()
        if vacuum:
            async with self._writer.connected() as db:
                await self._head(db)
                await db.execute("VACUUM")
        deadline = time.monotonic() + _CHECKPOINT_SECONDS
        impatient = Lane(self._path, busy_seconds=0)  # a checkpoint that waits for readers keeps writers waiting too
        try:
            while time.monotonic() < deadline:
                with suppress(LockedError):
                    async with impatient.connected() as db:
                        is_blocked, *_ = await _one_row(db, "PRAGMA wal_checkpoint(TRUNCATE)")
                    if not is_blocked:
                        return
                await asyncio.sleep(0.1)
        finally:
            await impatient.close()
        raise LockedError(f"The log of the SQLite store {self._path} cannot be emptied while a program reads it.")


async def _write_records(db: aiosqlite.Connection, batch: Batch, revision: int) -> None:
    def keys() -> Iterable[tuple[str, str]]:
        yield from batch.deletes
        yield from ((record.kind, record.id) for record in batch.puts)

    def rows() -> Iterable[tuple[Any, ...]]:
        now = time.time()
        yield from ((*key, revision, None, now) for key in batch.deletes)
        yield from ((r.kind, r.id, revision, codec.encode(r), None) for r in batch.puts)

    await db.executemany("DELETE FROM names WHERE kind = ? AND id = ?", keys())
    await db.executemany("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?)", rows())
    await db.executemany(
        "INSERT INTO names VALUES (?, ?, ?)",
        ((record.kind, name, record.id) for record in batch.puts for name in record.unique_names()),
    )


async def _one_row(db: aiosqlite.Connection, query: str) -> sqlite3.Row:
    [row] = await db.execute_fetchall(query)
    return row


def _is_absent(path: Path) -> bool:
    try:
        os.stat(path)
    except OSError as error:  # any other fault is for the connection to report
        return isinstance(error, FileNotFoundError)
    return False
