"""The parts of one gateway, put together over one store."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gatekeeper.core.access.callers import Callers
from gatekeeper.core.audit.trail import Trail
from gatekeeper.core.auth.credentials import Credentials
from gatekeeper.core.auth.jwt import keys
from gatekeeper.core.auth.jwt.tokens import Tokens
from gatekeeper.core.auth.passwords import Passwords
from gatekeeper.core.auth.sessions import Sessions
from gatekeeper.core.auth.sign_in import SignIn
from gatekeeper.core.directory import services, users
from gatekeeper.core.directory.authority import has_platform_admin
from gatekeeper.core.errors import Invalid
from gatekeeper.core.farms.catalog import Catalog
from gatekeeper.core.mail.mailer import Mailer
from gatekeeper.core.mail.password_links import PasswordLinks
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.monitoring.metrics import Meter
from gatekeeper.core.registry.router import Router
from gatekeeper.core.registry.routes import Registry
from gatekeeper.core.registry.upgrades import upgrade_records
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.sharing.read_log import ReadLog
from gatekeeper.stores.backends import store_for
from gatekeeper.stores.interface import FORMAT, Store
from gatekeeper.upstream.client import PooledClient

log = logging.getLogger("gatekeeper")


class Gateway:
    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings = settings
        self.state = State(store, settings.store.stale_seconds)
        self.client = PooledClient(
            force_instance=True,
            connect_seconds=settings.proxy.connect_seconds,
            silence_seconds=settings.proxy.silence_seconds,
            ca_file=settings.proxy.ca_file,
            max_body_size=settings.limits.scoped_answer_bytes,
        )
        self.callers = Callers(self.state)
        self.passwords = Passwords(settings.limits)
        self.keys = keys.KeyRing(self.state, settings.tokens)
        self.tokens = Tokens(self.keys, keys.KeyRing(self.state, settings.tokens, own=True), settings.tokens.separate)
        self.credentials = Credentials(self.state, self.tokens, self.callers, settings.tokens)
        self.sign_in = SignIn(self.state, self.passwords, settings.login)
        self.sessions = Sessions(settings, self.state, self.sign_in, self.tokens, self.credentials, self.callers)
        self.router = Router(self.state, settings.catalog.source)
        self.registry = Registry(settings, self.state, self.client.pool)
        self.catalog = Catalog(settings, self.state, self.client, self.tokens)
        self.trail = Trail(self.state)
        self.meter = Meter(self.state)
        self.read_log = ReadLog(self.state, settings.audit.reader_days)
        self.mailer = Mailer(settings, self.state)
        self.password_links = PasswordLinks(settings.login, self.state, self.mailer)

    async def ensure_signing_key(self) -> None:
        settings = self.settings.tokens
        configured = keys.configured_secret(settings)
        if not configured and keys.current(self.state.view, settings.algorithm) is None:
            await self.state.change(SYSTEM, keys.add_first, await asyncio.to_thread(keys.generate, settings.algorithm))
        await asyncio.to_thread(self.keys.for_services)  # a key that cannot be loaded stops the start
        await self.ensure_own_key()
        if settings.signing_key and not configured:
            log.warning("JWT_SIGNING_KEY is ignored: %s needs a private key in PEM.", settings.algorithm)
        elif configured and len(configured.encode()) < 32:
            log.warning("JWT_SIGNING_KEY is short enough to be guessed from a token. Use 32 characters or more.")

    async def ensure_own_key(self) -> None:
        """Also while the gateway runs: a restore may bring a store that has none."""
        if self.tokens.separate and keys.current(self.state.view, keys.OWN_ALGORITHM, own=True) is None:
            await self.state.change(SYSTEM, keys.add_first, keys.generate_own())
            if len(self.state.view.users):
                log.warning("Tokens are separate from now on. Change the shared key to end earlier ones at services.")

    async def ensure_configured_admin(self) -> None:
        """Made if absent, and never updated: a password changed in the console must survive a restart."""
        admin = self.settings.admin

        def exists(view: View) -> bool:
            """By its email too, for it may have been renamed."""
            by_email = view.users.named(admin.email.strip())
            return bool(view.users.named(admin.username.strip()) or (by_email and by_email.platform_admin))

        if not admin.username or exists(self.state.view):
            return
        try:
            self.passwords.require_strong(admin.password, admin.username, admin.email)
        except Invalid as weakness:
            log.warning("SUPERUSER_PASSWORD is weak. %s", weakness.message)
        if has_platform_admin(self.state.view):
            log.warning("Adding the admin of SUPERUSER_USERNAME beside the others. Unset it if that is not meant.")
        password_hash = await self.passwords.hash(admin.password)

        def create(draft: Draft) -> None:
            if not exists(draft):
                fields: users.UserFields = {"username": admin.username, "email": admin.email, "platform_admin": True}
                users.create(draft, fields, password_hash)

        try:
            await self.state.change(SYSTEM, create)
        except Invalid as error:
            raise Invalid(f"The admin of SUPERUSER_USERNAME cannot be made. {error.message}") from error


@asynccontextmanager
async def open_store(settings: Settings, *, upgrade: bool = True) -> AsyncIterator[Store]:
    store = store_for(settings.store.location)
    try:
        await store.open(upgrade=upgrade)
        yield store
    finally:
        await store.close()


@asynccontextmanager
async def open_gateway(settings: Settings, *, upgrade: bool = True) -> AsyncIterator[Gateway]:
    """A gateway with its store loaded. It does nothing unprompted: `background.running` adds that.

    A command that only reads passes `upgrade=False`, so that an older release's gateways can go on beside it.
    """
    async with open_store(settings, upgrade=upgrade) as store:
        gateway = Gateway(settings, store)
        try:
            await gateway.state.change(SYSTEM, services.add_built_in)
            if upgrade or await store.format() == FORMAT:
                await gateway.state.change(SYSTEM, upgrade_records)
            yield gateway
        finally:
            await gateway.mailer.close()
            gateway.client.close()
            gateway.passwords.close()
