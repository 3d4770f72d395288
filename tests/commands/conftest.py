import asyncio

import pytest

from tests.support.gateways import SIGNING_KEY
from tests.support.processes import run


@pytest.fixture
def command(tmp_path, store_url):
    """`await command("user", "list")` is a process on the test's store, while the test's own gateway goes on."""

    def run_beside(*arguments, **options):
        shared = {"GATEKEEPER_STORE": store_url, "JWT_SIGNING_KEY": SIGNING_KEY}
        return asyncio.to_thread(run, tmp_path, *arguments, **shared | options)

    return run_beside
