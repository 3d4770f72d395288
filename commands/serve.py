"""gatekeeper serve: wires settings, store and application together, and listens until told to stop."""

import argparse
import asyncio
import ctypes
import gc
import logging
import signal
import ssl
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from msgspec.structs import replace
from tornado.netutil import bind_sockets

from gatekeeper.core import chores
from gatekeeper.core.auth import links, tokens
from gatekeeper.core.errors import Invalid
from gatekeeper.core.gateway import Gateway, open_gateway
from gatekeeper.core.logs import Log
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.settings.schema import MB, ServerSettings, Settings
from gatekeeper.handlers.application import Application
from gatekeeper.handlers.server import Server
from gatekeeper.upstream.connection import Origin

log = logging.getLogger("gatekeeper")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", help="the address to listen on (default: 127.0.0.1)")
    parser.add_argument("--port", help="the port to listen on (default: 8001)")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    stop = stop_signal()
    _return_large_blocks()
    with Log(settings.log, sys.stderr) as request_log:
        async with open_gateway(settings) as gateway, serving(gateway, request_log) as port:
            scheme = "https" if settings.server.tls_certificate else "http"
            log.info("Listening on %s://%s", scheme, Origin(scheme, settings.server.host, port).authority)
            if secret := await gateway.state.change(SYSTEM, links.for_first_admin):
                # On stdout and not in the log, which must hold no secret.
                base = replace(settings.server, port=port).url
                print(f"There is no admin yet. Create one within an hour at:\n  {base}/setup/?token={secret}")
            await asyncio.to_thread(tokens.preload)
            # What was loaded so far stays, and requests leave no cycles: the collector has little to find.
            gc.freeze()
            gc.set_threshold(10_000)
            await stop.wait()
            log.info("Stopping.")


def _return_large_blocks() -> None:
    """glibc would learn to keep blocks of argon2's size: 19 MB for each thread that has ever hashed."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(mmap_threshold, 8 * MB)
        mallopt(trim_threshold, 16 * MB)  # smaller ones are kept, or each filtered list would fault its pages in


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        with suppress(NotImplementedError):  # on Windows, where Ctrl+C cancels the command instead
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@asynccontextmanager
async def serving(gateway: Gateway, request_log: Log) -> AsyncIterator[int]:
    """Listen, and yield the port. On leaving, open requests get server.shutdown_seconds to finish."""
    settings = gateway.settings.server
    tls = _tls_context(settings)
    try:
        sockets = bind_sockets(settings.port, settings.host, backlog=4096)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "not a host name"
        raise Invalid(
            f"Cannot listen on {settings.host}:{settings.port}: {reason}. See APP_HOST and APP_PORT."
        ) from error
    await gateway.ensure_signing_key()
    await gateway.ensure_configured_admin()
    server = Server(Application(gateway, request_log), _room_for(settings.max_connections), tls)
    async with chores.running(gateway):
        server.add_sockets(sockets)
        try:
            yield sockets[0].getsockname()[1]
        finally:
            await server.shut_down(settings.shutdown_seconds)


def _tls_context(settings: ServerSettings) -> ssl.SSLContext | None:
    if not settings.tls_certificate:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_certificate, settings.tls_key, password="")
    except OSError as error:
        raise Invalid(
            "server.tls_certificate and server.tls_key must be a certificate and its unencrypted key, in PEM."
        ) from error
    return context


def _room_for(connections: int) -> int:
    """How many of them the limit on open files allows, once raised. A proxied request takes two files."""
    if sys.platform == "win32":
        return connections
    import resource

    spare = 500
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = connections * 2 + spare
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
        return max(16, (resource.getrlimit(resource.RLIMIT_NOFILE)[0] - spare) // 2)
    return connections
