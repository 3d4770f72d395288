import pytest

from gatekeeper.core.mail import mailer, password_links, unsent
from gatekeeper.stores.interface import AuditQuery
from tests.commands.conftest import command  # noqa: F401
from tests.handlers.pages.conftest import open_tab  # noqa: F401
from tests.support.mail_server import MailServer


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(password_links, "LONGEST_DELAY_SECONDS", 0)
    monkeypatch.setattr(mailer, "FIRST_RETRY_SECONDS", unsent.WAIT_SECONDS)  # so the first try is the last


@pytest.fixture
def server(io_loop, tmp_path, cleanup):
    return io_loop.run_sync(lambda: MailServer(tmp_path).listen(cleanup))


@pytest.fixture
def world(io_loop, make_world, server):
    """The usual one, with mail, and believing X-Forwarded-For."""
    sections = server.settings()
    sections["server"]["trusted_proxies"] = ["127.0.0.1"]
    return io_loop.run_sync(lambda: make_world(**sections), timeout=60)


async def trail(running, text):
    """The entries that have this text, oldest first, once all mail is dealt with."""
    await running.gateway.mailer.finish()
    return (await running.gateway.state.store.audit(AuditQuery(text=text)))[::-1]
