"""The real gateway, on a socket, in the test's own process."""

import io
from contextlib import asynccontextmanager
from functools import cache

import msgspec
from argon2 import PasswordHasher

from gatekeeper.commands.serve import serving
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.monitoring.logs import Log
from gatekeeper.core.registry import routes
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer.apply import apply
from tests.support.http import Client

PASSWORD = "a password for tests"
SIGNING_KEY = "a signing key for tests, long enough for HS256"


@cache
def password_hash():
    return PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1).hash(PASSWORD)


def settings_for(store_url, **sections):
    base = {
        "server": {"port": 0, "shutdown_seconds": 0.2},
        "store": {"url": store_url},
        "proxy": {"check_seconds": 0},  # tests register addresses that nothing may connect to
        "tokens": {"signing_key": SIGNING_KEY},
    }
    return msgspec.convert({name: base.get(name, {}) | sections.get(name, {}) for name in base | sections}, Settings)


class Running:
    def __init__(self, gateway, port, log, log_text):
        self.gateway = gateway
        self.view = gateway.state.view
        self.port = port
        self.url = f"http://127.0.0.1:{port}"
        self.anonymous = Client(self.url)
        self._log, self._log_text = log, log_text

    def log(self):
        self._log.drain()
        return self._log_text.getvalue()

    def change(self, edit, *arguments):
        """Run a function of `core` as the command line would."""
        return self.gateway.state.change(COMMAND_LINE, edit, *arguments)

    def apply(self, **document):
        """As an apply file. Users get PASSWORD."""
        users = [{"password_hash": password_hash()} | user for user in document.get("users", [])]
        return apply(self.gateway, document | {"users": users}, {})

    def register(self, base_url, service_name, endpoints):
        """`endpoints` are pairs of an endpoint and its methods."""
        listed = [
            routes.Registration(base_url, service_name, endpoint, tuple(methods)) for endpoint, methods in endpoints
        ]
        return self.change(lambda draft: [routes.save(draft, one) for one in listed])

    def user(self, name):
        return self.view.users.named(name)

    async def tokens(self, name):
        """Of a new session, begun without the cost of checking a password."""
        return self.gateway.sessions.tokens_for(await self.change(self.gateway.sessions.begin, self.user(name)))

    async def client(self, name, below=""):
        return Client(self.url + below, (await self.tokens(name)).access)


@asynccontextmanager
async def running(store_url, **sections):
    """On leaving, fails if anything was logged with a traceback."""
    settings, text = settings_for(store_url, **sections), io.StringIO()
    with Log(settings.log, text) as log:
        async with open_gateway(settings) as gateway, serving(gateway, log) as port:
            yield Running(gateway, port, log, text)
    assert "Traceback" not in text.getvalue(), text.getvalue()
