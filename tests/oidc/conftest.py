import pytest

from tests.commands.conftest import command  # noqa: F401
from tests.handlers.pages.conftest import open_tab  # noqa: F401
from tests.oidc.client import set_up


@pytest.fixture
def wiki(io_loop, start):
    async def make():
        return await set_up(await start())

    return io_loop.run_sync(make, timeout=60)
