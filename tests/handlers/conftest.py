import pytest

from tests.support.front import Front
from tests.support.wire import Upstream


@pytest.fixture
def make_front(start, cleanup):
    """`await make_front(script, section={...})` is the `front` below, with another upstream or other settings."""

    async def make(script=None, base_path="", upstream=None, **sections):
        upstream = upstream or await Upstream(script).listen(cleanup)
        return await Front.build(await start(**sections), upstream, cleanup, base_path)

    return make


@pytest.fixture
def front(io_loop, make_front):
    return io_loop.run_sync(make_front, timeout=60)
