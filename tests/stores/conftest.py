import pytest

from tests.stores.backends import backend_of
from tests.support.stores import opened


@pytest.fixture
def connect(cleanup, store_url):
    """`await connect()` is one more store object on the test's database, as another process would have."""
    return lambda **options: cleanup.enter_async_context(opened(store_url, **options))


@pytest.fixture
def store(io_loop, connect):
    return io_loop.run_sync(connect, timeout=60)


@pytest.fixture
def backend(store_url):
    return backend_of(store_url)
