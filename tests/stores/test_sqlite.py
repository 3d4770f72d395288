"""What only the SQLite store has to get right: its file, and its threads."""

import os
import sqlite3
import stat
import threading
from contextlib import closing

import pytest

from gatekeeper.stores import sqlite
from gatekeeper.stores.interface import UnavailableError
from tests.support.http import eventually
from tests.support.stores import held, opened, put, tenant


def modes_in(folder):
    return {path.name: stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())}


@pytest.fixture
def careless_umask():
    before = os.umask(0)
    yield
    os.umask(before)


async def test_a_new_store_and_its_folder_are_private(tmp_path, careless_umask):
    async with opened(f"sqlite:///{tmp_path}/data/a ?#%.db") as store:
        await put(store, tenant("a"))
        files = {f"a ?#%.db{suffix}": 0o600 for suffix in ("", "-wal", "-shm")}
        assert modes_in(tmp_path / "data") == {"data": 0o700, **files}


@pytest.mark.parametrize(
    ("mode", "neighbours", "expected"),
    [(0o755, [], 0o700), (0o755, ["notes.txt"], 0o755), (0o1777, [], 0o1777)],
    ids=["its own folder", "a folder with other files", "a folder for all"],
)
async def test_an_existing_file_is_made_private_and_its_folder_if_that_is_its_own(tmp_path, mode, neighbours, expected):
    tmp_path.chmod(mode)
    for name in ("store.db", *neighbours):
        (tmp_path / name).touch(0o644)
    async with opened(f"sqlite:///{tmp_path}/store.db"):
        modes = modes_in(tmp_path)
    assert (modes[tmp_path.name], modes["store.db"], modes["store.db-wal"]) == (expected, 0o600, 0o600)


async def test_a_file_that_is_not_a_store_is_refused_untouched(tmp_path):
    (tmp_path / "text").write_text("These are notes, and no database. " * 10)
    for name, version in (("theirs", 0), ("versioned", 1)):
        with closing(sqlite3.connect(tmp_path / name)) as db:
            db.executescript(f"CREATE TABLE invoices (id); PRAGMA user_version = {version}")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}, modes_in(tmp_path)
    for name, said in [
        ("text", "not a database"),
        ("theirs", "another program's"),
        ("versioned", "another program's"),
        ("text/below.db", "cannot be created"),
        ("", "unable to open"),
    ]:
        with pytest.raises(UnavailableError, match=said):
            await opened(f"sqlite:///{tmp_path}/{name}").__aenter__()
    assert ({path: path.read_bytes() for path in tmp_path.iterdir()}, modes_in(tmp_path)) == before


async def test_a_migration_that_fails_leaves_the_older_format_whole(store, connect, backend, monkeypatch):
    await put(store, tenant("a"))
    monkeypatch.setattr(sqlite, "MIGRATIONS", [*sqlite.MIGRATIONS, ["DELETE FROM records", "nonsense"]])
    with pytest.raises(UnavailableError):
        await connect()
    monkeypatch.undo()
    assert await held(await connect()) == {tenant("a")}


async def test_no_write_is_acknowledged_into_a_file_that_has_been_deleted(store, backend):
    await put(store, tenant("a"))
    backend.path.unlink()
    with pytest.raises(UnavailableError, match="No such file"):
        await put(store, tenant("b"))
    assert not backend.path.exists()


async def test_commits_are_synced_and_readers_do_not_wait_for_a_writer(store, backend):
    await put(store, tenant("a"))
    async with store._writer.connected() as db:
        assert await db.execute_fetchall("PRAGMA synchronous") == [(2,)]  # FULL
    with closing(sqlite3.connect(backend.path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert await held(store) == {tenant("a")}


async def test_no_thread_outlives_a_store_that_is_used_after_closing(store_url):
    def connection_threads():
        return [thread for thread in threading.enumerate() if "_connection_worker" in thread.name]

    async with opened(store_url) as store:
        assert connection_threads()
    with pytest.raises(UnavailableError, match="closed"):
        await put(store, tenant("a"))
    await eventually(lambda: not connection_threads())
