"""gatekeeper serve: wires settings, store and application together, and listens until told to stop."""

import argparse
import asyncio
import ctypes
import gc
import logging
import os
import signal
import socket
import ssl
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from msgspec.structs import replace
from tornado.netutil import bind_sockets

from gatekeeper.commands import open_files
from gatekeeper.core.auth.jwt import tokens
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.errors import Invalid
from gatekeeper.core.gateway import Gateway, open_gateway
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.monitoring.logs import Log
from gatekeeper.core.operations import background
from gatekeeper.core.settings.https import internal_place
from gatekeeper.core.settings.schema import MB, ServerSettings, Settings
from gatekeeper.handlers.application import Application
from gatekeeper.handlers.http.server import Server
from gatekeeper.upstream.connection import Origin

log = logging.getLogger("gatekeeper")

_PORT_SETTING = "--port, or APP_HOST and APP_PORT"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--domain",
        metavar="NAME",
        help="serve https under this public name, with a certificate from Let's Encrypt (or https.directory). "
        "This accepts the authority's terms",
    )
    parser.add_argument("--host", help="the address to listen on (default: 127.0.0.1; with --domain, every address)")
    parser.add_argument("--port", help="the port to listen on (default: 8001; with --domain, 443)")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    reload = asyncio.Event()
    stop = stop_signal(reload)
    _return_large_blocks()
    _require_free_port(settings.server)
    with Log(settings.log, sys.stderr) as request_log:
        async with open_gateway(settings) as gateway, serving(gateway, request_log, reload) as port:
            scheme = "https" if settings.server.tls_certificate or settings.https.domain else "http"
            log.info("Listening on %s://%s", scheme, Origin(scheme, settings.server.host or "0.0.0.0", port).authority)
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


def stop_signal(reload: asyncio.Event | None = None) -> asyncio.Event:
    """SIGHUP sets `reload` instead, unless it means that our terminal was closed."""
    stop, had_terminal = asyncio.Event(), os.isatty(2)

    def on_hang_up() -> None:
        (stop if reload is None or (had_terminal and not os.isatty(2)) else reload).set()

    if sys.platform != "win32":  # where Ctrl+C cancels the command instead
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, stop.set)
        loop.add_signal_handler(signal.SIGINT, stop.set)
        if reload or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
            loop.add_signal_handler(signal.SIGHUP, on_hang_up)
    return stop


@asynccontextmanager
async def serving(gateway: Gateway, request_log: Log, reload: asyncio.Event | None = None) -> AsyncIterator[int]:
    """Listen, and yield the port. On leaving, open requests get server.shutdown_seconds to finish."""
    settings = gateway.settings.server
    tls = _tls_context(settings)
    sockets = _listen(settings.host, settings.port, _PORT_SETTING)
    plain_sockets = _listen_without_tls(gateway.settings)
    for warning in await gateway.state.store.warnings():
        log.warning("%s", warning)
    await gateway.ensure_signing_key()
    await gateway.ensure_configured_admin()
    room = open_files.room_for(settings.max_connections)
    if room.connections < settings.max_connections * 0.9:  # a few less are not worth a warning
        message = "Only %d clients can be connected at once, not the %d of server.max_connections. %s"
        log.warning(message, room.connections, settings.max_connections, room.bound)
    server = Server(Application(gateway, request_log), room.connections, tls, room.lingering_files)
    async with background.running(gateway), _certificate_kept(gateway, server, reload or asyncio.Event()):
        server.add_sockets(sockets)
        server.add_plain_sockets(plain_sockets)
        try:
            yield sockets[0].getsockname()[1]
        finally:
            await server.shut_down(settings.shutdown_seconds)


def _require_free_port(settings: ServerSettings) -> None:
    """Before the store is upgraded: an older release that still has the port could then serve nobody.

    It binds without listening, so that no client takes this for the start.
    """
    try:
        places = socket.getaddrinfo(settings.host or None, settings.port, 0, socket.SOCK_STREAM, 0, socket.AI_PASSIVE)
        for family, kind, _, _, address in places:
            with socket.socket(family, kind) as trial:
                trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                trial.bind(address)
    except (OSError, UnicodeError):  # it may be one that listening passes over, as where IPv6 is off
        for one in _listen(settings.host, settings.port, _PORT_SETTING):
            one.close()


def _listen(host: str, port: int, setting: str) -> list[socket.socket]:
    try:
        return bind_sockets(port, host, backlog=4096)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "not a host name"
        if isinstance(error, PermissionError) and port < 1024:
            reason += ". A port below 1024 needs CAP_NET_BIND_SERVICE, as deploy/gatekeeper.service gives it"
        raise Invalid(f"Cannot listen on {host or '*'}:{port}: {reason}. See {setting}.") from error


def _listen_without_tls(settings: Settings) -> list[socket.socket]:
    if not settings.https.domain:
        return []
    sockets = _listen(settings.server.host, settings.https.http_port, "https.http_port")
    if place := internal_place(settings.https):
        sockets += _listen(*place, "https.internal_address")
    return sockets


@asynccontextmanager
async def _certificate_kept(gateway: Gateway, server: Server, reload: asyncio.Event) -> AsyncIterator[None]:
    if gateway.settings.https.domain:
        from gatekeeper.core.https.renewal import Renewal

        renewal = Renewal(gateway.settings, gateway.state, server)
        await renewal.start()
        task = asyncio.create_task(renewal.run(reload))
    else:
        task = asyncio.create_task(_reload_certificate(reload, server, gateway.settings.server))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def _reload_certificate(asked: asyncio.Event, server: Server, settings: ServerSettings) -> None:
    """Each time that it is asked for. Open connections go on as they are."""
    while await asked.wait():
        asked.clear()
        try:
            server.tls = await asyncio.to_thread(_tls_context, settings)
        except Invalid as error:
            log.error("The old TLS certificate stays in use. %s", error.message)
        else:
            log.info("Reloaded the TLS certificate." if server.tls else "There is no TLS certificate to reload.")


def _tls_context(settings: ServerSettings) -> ssl.SSLContext | None:
    if not settings.tls_certificate:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_certificate, settings.tls_key, password="")
    except OSError as error:
        problem = f"cannot be read: {error.strerror}"
        if isinstance(error, ssl.SSLError):
            problem = "must be a certificate and its unencrypted key, in PEM"
        raise Invalid(f"server.tls_certificate and server.tls_key {problem}.") from error
    return context
