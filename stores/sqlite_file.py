"""A SQLite store's file: keeping it private, and connections to it that outlast faults."""

import asyncio
import os
import sqlite3
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiosqlite

from gatekeeper.stores import codec, search
from gatekeeper.stores.interface import ConflictError, UnavailableError

_PRAGMAS = (
    "synchronous = FULL",  # in WAL mode, anything less may lose acknowledged commits to a power cut
    "fullfsync = ON",  # without which macOS leaves them in the drive's cache
    "journal_size_limit = 16777216",  # or the log would keep the size of the largest commit
    "secure_delete = ON",  # overwrites what is deleted, such as an erased user's names
)

_ADVICE = {
    sqlite3.SQLITE_BUSY: "Another program holds its lock.",
    sqlite3.SQLITE_READONLY: "This user must be able to write the file and its folder.",
    sqlite3.SQLITE_CANTOPEN: "This user must be able to write the file and its folder.",
    sqlite3.SQLITE_FULL: "Free some space.",
    sqlite3.SQLITE_IOERR: "Check that its disk has space and works.",
    sqlite3.SQLITE_CORRUPT: "Restore a backup into a new store.",
}


class ReadOnlyError(UnavailableError):
    """A process's connections share their access to the log, so it writes again only once all have reconnected."""


class LockedError(UnavailableError):
    """Another connection has kept the lock for longer than this one waits."""


def create(path: Path) -> None:
    """An empty file, unless there is one. SQLite itself would make it readable by all."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not path.exists():
            with suppress(FileExistsError):
                path.touch(mode=0o600, exist_ok=False)
    except OSError as error:
        raise UnavailableError(f"The SQLite store {path} cannot be created: {error.strerror}.") from error


def make_private(path: Path) -> None:
    """Close the store's files to other users, and its folder too unless that serves anything else."""
    files = {path, *_beside(path)}
    for file in files:
        _close_to_others(file)
    with suppress(OSError):
        if files.issuperset(path.parent.iterdir()):
            _close_to_others(path.parent)


def _beside(path: Path) -> list[Path]:
    return [path.with_name(path.name + suffix) for suffix in ("-wal", "-shm", "-journal")]


def _make_log_writable(path: Path) -> None:
    """SQLite gives these files the database's mode, so they would stay read-only after that is writable again."""
    for file in _beside(path):
        with suppress(OSError):
            mode = stat.S_IMODE(file.stat().st_mode)
            if not mode & stat.S_IWUSR and path.stat().st_mode & stat.S_IWUSR:
                file.chmod(mode | stat.S_IWUSR)


def _close_to_others(path: Path) -> None:
    with suppress(OSError):  # it is absent, or another user's to decide about
        mode = stat.S_IMODE(path.stat().st_mode)
        if mode & 0o077 and not mode & stat.S_ISVTX:  # a sticky folder, like /tmp, is meant for all
            path.chmod(mode & ~0o077)


class Lane:
    """A connection that does one thing at a time, and reconnects after a fault."""

    def __init__(self, path: Path, busy_seconds: float) -> None:
        self._path = path
        self._busy_seconds = busy_seconds
        self._turn = asyncio.Lock()
        self._connection: aiosqlite.Connection | None = None
        self._file: os.stat_result | None = None  # the one that the connection has open
        self._closed = False

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[aiosqlite.Connection]:
        async with self._turn:
            if self._closed:  # a new connection's thread would keep the process from ending
                raise UnavailableError("The store has been closed.")
            try:
                yield await self._current()
            except sqlite3.IntegrityError as error:
                raise ConflictError from error
            except UnicodeEncodeError:
                raise codec.not_unicode() from None
            except (sqlite3.Error, OSError) as error:
                await self._disconnect()
                raise _unavailable(self._path, error) from error

    @asynccontextmanager
    async def transaction(self, begin: str) -> AsyncIterator[aiosqlite.Connection]:
        async with self.connected() as db:
            try:
                await db.execute(begin)
                yield db
                await db.commit()
            except BaseException:
                await db.rollback()  # after a cancellation too: the thread goes on with what it was given
                raise

    async def close(self) -> None:
        self._closed = True
        await self.hang_up()

    async def hang_up(self) -> None:
        """The next use connects anew."""
        async with self._turn:
            await self._disconnect()

    async def _current(self) -> aiosqlite.Connection:
        # SQLite would go on writing to a file that has been deleted or replaced, and all of that would be lost.
        file = os.stat(self._path)
        if self._file is not None and not os.path.samestat(file, self._file):
            await self._disconnect()
        if self._connection is None:
            # Not aiosqlite.connect: when that fails, its thread may outlive the event loop and print a traceback.
            opened = await asyncio.to_thread(self._connect)
            self._connection = await aiosqlite.Connection(lambda: opened, iter_chunk_size=64)
            self._file = file
        return self._connection

    def _connect(self) -> sqlite3.Connection:
        _make_log_writable(self._path)
        connection = sqlite3.connect(
            f"{self._path.as_uri()}?mode=rw",  # never create
            uri=True,
            timeout=self._busy_seconds,
            isolation_level=None,
            check_same_thread=False,
        )
        try:
            connection.create_function("renewed_text", 2, search.renewed_text)
            for pragma in _PRAGMAS:
                connection.execute(f"PRAGMA {pragma}").close()
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    async def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(sqlite3.Error):
                await connection.close()


def _unavailable(path: Path, error: sqlite3.Error | OSError) -> UnavailableError:
    reason = error.strerror if isinstance(error, OSError) else error
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # the primary code, without its detail
    message = f"The SQLite store {path} cannot be used: {reason}. {_ADVICE.get(code, '')}".rstrip()
    kinds = {sqlite3.SQLITE_READONLY: ReadOnlyError, sqlite3.SQLITE_BUSY: LockedError}
    return kinds.get(code, UnavailableError)(message)
