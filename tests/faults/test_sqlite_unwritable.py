"""SQLite is locked, read-only or out of space: a clear error, and no damage."""

import asyncio
import os
import resource
import sqlite3
from contextlib import closing

import pytest

from tests.support import processes
from tests.support.gateways import PASSWORD
from tests.support.http import eventually
from tests.support.stores import contents
from tests.support.world import CALENDAR


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data" / "store.db"


@pytest.fixture
def stage(io_loop, stage_on, path):
    return io_loop.run_sync(lambda: stage_on(f"sqlite:///{path}"), timeout=60)


def add_a_user(stage, *before):
    """`before` is a program that runs the command under a limit."""
    return asyncio.to_thread(
        processes.run,
        stage.folder,
        *("user", "add", "late", "--email", "late@example.org"),
        command=(*before, *processes.GATEKEEPER),
        GATEKEEPER_STORE=stage.url,
        stdin=PASSWORD,
    )


def assert_says_in_one_line(done, words):
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    assert words in done.stderr


def assert_undamaged(path):
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


async def assert_only_reads_go_on(stage, gateway):
    assert (await gateway.read(), await gateway.validate(), await gateway.health()) == (200, 200, 503)
    founding = await gateway.admin.post(f"{CALENDAR}Farm/", {"name": "A farm whose owner could not be recorded"})
    assert (founding.status, stage.world.writes) == (503, [])


async def assert_it_recovers_undamaged(stage, gateway, path):
    await eventually(gateway.is_healthy)
    assert await gateway.write()
    assert await stage.tenant_codes() == {"olives", "bees", *gateway.acknowledged}
    assert_undamaged(path)


async def test_a_locked_store_refuses_writes_until_the_lock_is_gone(stage, path):
    gateway = await stage.serve()
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        stored, command = await asyncio.gather(gateway.write(), add_a_user(stage))
        assert not stored
        assert_says_in_one_line(command, "Another program holds its lock.")
        await assert_only_reads_go_on(stage, gateway)
    await assert_it_recovers_undamaged(stage, gateway, path)
    assert "Another program holds its lock." in gateway.log()


async def test_a_store_that_cannot_grow_refuses_writes_until_it_can(stage, path):
    gateway = await stage.serve()
    unlimited = resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (200_000, unlimited[1]))
    for _ in range(100):
        if not await gateway.write():  # the limit is met in the middle of a commit
            break
    assert 0 < len(gateway.acknowledged) < 100
    full = len(gateway.log()) + 20_000  # no room for the smallest commit, but for the log
    resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (full, unlimited[1]))
    assert not await gateway.write()
    await assert_only_reads_go_on(stage, gateway)
    assert_says_in_one_line(await add_a_user(stage, processes.program("prlimit"), "--fsize=40000"), "has space")
    await eventually(lambda: "has space" in gateway.log())
    resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, unlimited)
    await assert_it_recovers_undamaged(stage, gateway, path)


async def test_a_read_only_store_refuses_writes_until_it_is_writable(stage, path):
    # Root writes to anything, so its child gives up that power.
    bound = (processes.program("setpriv"), "--bounding-set=-dac_override") if os.geteuid() == 0 else ()
    before = await contents(stage.url)
    path.chmod(0o400)
    path.parent.chmod(0o500)
    assert_says_in_one_line(await add_a_user(stage, *bound), "must be able to write")
    path.parent.chmod(0o700)
    assert_says_in_one_line(await add_a_user(stage, *bound), "must be able to write")

    gateway = await stage.serve(command=(*bound, *processes.GATEKEEPER))
    assert not await gateway.write()
    await assert_only_reads_go_on(stage, gateway)
    assert await contents(stage.url) == before
    path.chmod(0o600)
    await assert_it_recovers_undamaged(stage, gateway, path)
