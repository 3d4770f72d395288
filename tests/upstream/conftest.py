import pytest

from gatekeeper.upstream import pool
from gatekeeper.upstream.client import PooledClient
from tests.support.wire import Upstream


@pytest.fixture
def make_client(cleanup, monkeypatch):
    monkeypatch.setattr(pool, "IDLE_SECONDS", 60)  # however busy the machine is

    def make(**options):
        client = PooledClient(force_instance=True, **options)
        cleanup.callback(client.close)
        return client

    return make


@pytest.fixture
def client(io_loop, make_client):
    async def make():
        return make_client()

    return io_loop.run_sync(make)


@pytest.fixture
def upstream(io_loop, cleanup):
    return io_loop.run_sync(lambda: Upstream().listen(cleanup))
