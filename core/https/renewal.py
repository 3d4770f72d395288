"""Keeps a server's certificate that of the store, and orders the next when it is due."""

import asyncio
import logging
import math
import os
import ssl
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeVar

from gatekeeper.core.errors import Unavailable
from gatekeeper.core.https import certificates
from gatekeeper.core.https.certificates import Issued, OrderFailed
from gatekeeper.core.languages import durations
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.memory.retries import change_with_retries
from gatekeeper.core.memory.state import POLL_SECONDS, State
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import Certificate

if TYPE_CHECKING:
    from gatekeeper.core.https.order import Order

T = TypeVar("T")

log = logging.getLogger("gatekeeper")


class Listener(Protocol):
    tls: ssl.SSLContext | None  # for new connections


class Renewal:
    def __init__(self, settings: Settings, state: State, listener: Listener) -> None:
        self._settings, self._https, self._state, self._listener = settings, settings.https, state, listener
        self._loaded = ""  # the chain that was last taken from the store

    async def start(self) -> None:
        """Until there is a certificate, every handshake fails."""
        self._listener.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        await self._load()
        self._tell_of_wait()

    async def run(self, asked: asyncio.Event) -> None:
        """Setting `asked` ends the wait after a failure."""
        while True:
            try:
                if asked.is_set():
                    await self._state.change(SYSTEM, certificates.end_wait, self._https)
                    asked.clear()
                    self._tell_of_wait()
                await self._load()
                is_due = self._seconds_left() <= 0
                if is_due and (begun := await self._state.change(SYSTEM, certificates.begin_try, self._https)):
                    await self._try(begun)
            except Unavailable:
                pass  # the certificate in memory goes on serving
            except Exception:
                log.exception("Renewing the certificate failed.")
                await asyncio.sleep(certificates.LEASE_SECONDS)
            await asyncio.sleep(POLL_SECONDS)

    def _seconds_left(self) -> float:
        return certificates.due_at(certificates.record_for(self._state.view, self._https)) - time.time()

    def _tell_of_wait(self) -> None:
        record, seconds = certificates.record_for(self._state.view, self._https), self._seconds_left()
        name, wait = record.domain, durations.wait(seconds)
        if seconds > 0 and record.error:
            log.warning("No new certificate for %s. %s The next try is in %s.", name, record.error, wait)
        elif seconds > 0 and record.tries:
            log.info("An order for %s has begun. Unless another gateway ends it, the next try is in %s.", name, wait)

    async def _load(self) -> None:
        record = certificates.in_use(self._state.view, self._https)
        if record and record.chain != self._loaded:
            self._listener.tls = await asyncio.to_thread(_context, record.chain, record.key)
            self._loaded = record.chain
            end = expiry.written(record.not_after)
            log.info("Serving %s, with a certificate that ends at %s.", self._settings.server.url, end)

    async def _try(self, begun: Certificate) -> None:
        log.info("Ordering a certificate for %s from %s, under its terms.", begun.domain, self._https.directory)
        try:
            async with asyncio.timeout(certificates.ORDER_SECONDS):
                issued = await self._order(begun)
            self._listener.tls = await asyncio.to_thread(_context, issued.chain, issued.key)
        except OrderFailed as failure:
            await self._fail(begun, failure)
        except TimeoutError:
            await self._fail(begun, OrderFailed("The order took too long. Check port 80, and https.directory."))
        except (asyncio.CancelledError, Unavailable):  # give the lease back, if that can be done at once
            with suppress(Unavailable, TimeoutError):
                async with asyncio.timeout(1):
                    await self._state.change(SYSTEM, certificates.note, begun, challenge="", held_until=0)
            raise
        except Exception:  # admins must hear of it too, before the old certificate ends
            log.exception("Ordering a certificate failed.")
            await self._fail(begun, OrderFailed("The gateway failed while it ordered one. Check its log."))
        else:  # the authority gives only a few a week, so this one must not be lost
            await change_with_retries(
                self._state, SYSTEM, lambda draft: certificates.succeed(draft, self._https, issued), math.inf
            )

    async def _order(self, begun: Certificate) -> Issued:
        order = await _in_thread(partial(_new_order, self._settings, begun.account_key))
        await self._note(begun, account_key=order.account_key)
        await self._note(begun, challenge=await _in_thread(order.place))
        return await _in_thread(order.collect)

    async def _note(self, begun: Certificate, **fields: str) -> None:
        if not await self._state.change(SYSTEM, certificates.note, begun, **fields):
            raise OrderFailed("Another gateway has taken over.")

    async def _fail(self, begun: Certificate, failure: OrderFailed) -> None:
        await self._state.change(SYSTEM, certificates.fail, begun, failure)
        self._tell_of_wait()


def _new_order(settings: Settings, account_key: str) -> "Order":
    from gatekeeper.core.https.order import Order

    return Order(settings, account_key)


async def _in_thread(work: Callable[[], T]) -> T:
    """As asyncio.to_thread, but a gateway that is stopping does not wait for a slow authority."""
    outcome: Future[T] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

    threading.Thread(target=run, name="acme", daemon=True).start()
    return await asyncio.wrap_future(outcome)


def _context(chain: str, key: str) -> ssl.SSLContext:
    """`ssl` reads keys only from files. On Linux that file is in memory."""
    context, pem = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), f"{key}\n{chain}".encode()
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("certificate"), "wb", buffering=0) as file:
            file.write(pem)
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    else:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "certificate").write_bytes(pem)
            context.load_cert_chain(Path(folder, "certificate"))
    return context
