import asyncio
import functools
import gc
import inspect
import os
import tempfile
import time
import uuid
from contextlib import AsyncExitStack

import pytest

from gatekeeper.core.auth import passwords
from tests.support import gateways, mongod
from tests.support.world import World

try:  # the event loop that `gatekeeper serve` runs on
    import uvloop

    asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())
except ImportError:
    pass

MEMORY = "/dev/shm"


def pytest_configure():
    keep_files_in_memory()
    # The same password is checked against the same hash thousands of times, and argon2 is slow on purpose.
    passwords._matches = functools.cache(passwords._matches)


def keep_files_in_memory():
    """Where there is room. Tests kill processes but cut no power, so waiting for the disk would prove nothing."""
    if "TMPDIR" not in os.environ and os.access(MEMORY, os.W_OK):
        space = os.statvfs(MEMORY)
        if space.f_bavail * space.f_frsize > 6 * 2**30 and not space.f_flag & os.ST_NOEXEC:
            os.environ["TMPDIR"] = tempfile.tempdir = MEMORY


def pytest_collection_modifyitems(items):
    for item in items:
        if inspect.iscoroutinefunction(getattr(item, "obj", None)) and not item.get_closest_marker("gen_test"):
            item.add_marker(pytest.mark.gen_test)
    slow_files = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow_files)


def pytest_collection_finish():
    """As `gatekeeper serve` does: the collector need not go through all that was imported, again and again."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"A test may not be skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def mongo_url(tmp_path_factory):
    """A server's URL, with no database: MONGODB_URL, or a mongod that is started for these tests."""
    if url := os.environ.get("MONGODB_URL"):
        yield url
        return
    with mongod.Mongod(tmp_path_factory.mktemp("mongod")) as server:
        yield server.url


@pytest.fixture
def store_url(request, tmp_path):
    """An empty SQLite store or, under the mark `on_both_stores`, one of each kind in turn."""
    if getattr(request, "param", "sqlite") == "sqlite":
        yield f"sqlite:///{tmp_path}/store.db"
        return
    url = mongod.with_database(request.getfixturevalue("mongo_url"), f"test_{uuid.uuid4().hex}")
    yield url
    mongod.drop(url)


@pytest.fixture
def cleanup(io_loop):
    """An AsyncExitStack that is closed, on the test's loop, when the test is over."""
    stack = AsyncExitStack()
    yield stack
    io_loop.run_sync(stack.aclose, timeout=30)


@pytest.fixture
def skip_ahead(monkeypatch):
    """`skip_ahead(seconds)` puts `time.time` forward. The event loop's timers and `datetime.now` do not notice."""
    return lambda seconds: monkeypatch.setattr(time, "time", lambda before=time.time: before() + seconds)


@pytest.fixture
def start(cleanup, store_url):
    """`await start(section={"key": value})` serves a gateway on the test's store. It may be called again."""
    return lambda **sections: cleanup.enter_async_context(gateways.running(store_url, **sections))


@pytest.fixture
def make_world(cleanup, start):
    """`await make_world(section={...})` is the `world` below, with other settings."""

    async def make(**sections):
        return await World.build(await start(**sections), cleanup)

    return make


@pytest.fixture
def world(io_loop, make_world):
    return io_loop.run_sync(make_world, timeout=60)
