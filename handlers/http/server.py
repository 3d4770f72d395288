"""Tornado's HTTP server, with bounds on how many clients there are and how slow they may be."""

import asyncio
import socket
import ssl
import time
from typing import Any, cast

from tornado.http1connection import HTTP1ServerConnection
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPConnection, HTTPMessageDelegate
from tornado.ioloop import PeriodicCallback
from tornado.iostream import IOStream

from gatekeeper.core.errors import Refusal, Unavailable
from gatekeeper.core.urls import addresses
from gatekeeper.handlers.application import Application
from gatekeeper.handlers.http.connection import ClientConnection
from gatekeeper.handlers.http.incoming import IncomingRequest
from gatekeeper.handlers.http.slow_clients import LINGERING_FILES, ByteBudget, Lingering, crowded_out
from gatekeeper.handlers.http.streams import ClientStream, SecureClientStream
from gatekeeper.handlers.http.tornado_private import drop_header_timer

MAX_ARRIVING = 64  # requests of the largest size that may be in memory at once, before any handler has them


class Server(HTTPServer):
    def initialize(  # type: ignore[override]
        self,
        application: Application,
        max_connections: int,
        tls: ssl.SSLContext | None = None,
        lingering_files: int = LINGERING_FILES,
    ) -> None:
        self._limits = application.gateway.settings.limits
        # Sizes of bodies are checked above, where a refusal can be worded; and time by `_sweep`, which
        # spares each request a timer.
        super().initialize(application, max_header_size=self._limits.header_bytes, max_body_size=2**63)
        drop_header_timer(self)
        self._application = application
        self._max_connections = max_connections
        self.tls = tls  # for new connections; it may be replaced
        self._plain_ports: set[int] = set()
        self._streams: dict[ClientStream, None] = {}  # oldest first
        self._arriving = ByteBudget(MAX_ARRIVING * (self._limits.header_bytes + self._limits.body_bytes))
        self._lingering = Lingering(lingering_files)
        self._closing = False
        self._sweeper = PeriodicCallback(self._sweep, min(500, self._limits.header_seconds * 250))
        self._sweeper.start()

    def add_plain_sockets(self, sockets: list[socket.socket]) -> None:
        """Their clients get no TLS, and count towards the same limits. No other socket may have their port."""
        self._plain_ports |= {listener.getsockname()[1] for listener in sockets}
        self.add_sockets(sockets)

    def add_sockets(self, sockets: Any) -> None:
        settings = self._application.gateway.settings
        names = {socket.gethostname(), *settings.server.allowed_hosts, *filter(None, [settings.https.domain])}
        for listener in sockets:
            host, port = listener.getsockname()[:2]
            self._application.own_places |= {(addresses.canonical(name), port) for name in (host, *names)}
        super().add_sockets(sockets)

    def handle_stream(self, stream: IOStream, address: tuple[Any, ...]) -> None:
        if len(self._streams) >= self._max_connections and not self._make_room():
            stream.close()  # with no answer: to some callers of validate_token, a 503 would mean "valid"
            return
        try:
            ours = self._wrap(stream.socket, address[0])
        except OSError:  # it has left already
            stream.socket.close()
            return
        self._streams[ours] = None
        super().handle_stream(ours, address)

    def _wrap(self, sock: socket.socket, peer: str) -> ClientStream:
        if self.tls is None or sock.getsockname()[1] in self._plain_ports:
            return ClientStream(sock, peer, self._arriving, self._lingering)
        secure = self.tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        return SecureClientStream(secure, peer, self._arriving, self._lingering)

    def _make_room(self) -> bool:
        """Drop the oldest client that is idle or slow. A proxied request has to have stalled for a while."""
        stalled_since = time.monotonic() - self._limits.header_seconds
        for stream in self._streams:
            if stream.waits_for_client and (not stream.is_proxied or stream.active_at < stalled_since):
                del self._streams[stream]
                _end(stream, crowded_out())
                return True
        return False

    def start_request(self, server_conn: object, request_conn: HTTPConnection) -> HTTPMessageDelegate:
        request_conn.__class__ = ClientConnection  # Tornado has just made it, and has no setting for its class
        connection = cast(ClientConnection, request_conn)
        stream = connection.stream
        if stream.last or stream.closed() or (self._closing and stream.busy):
            stream.hang_up()
        incoming = IncomingRequest(self._application, connection)
        stream.await_request(incoming)
        return incoming

    def on_close(self, server_conn: object) -> None:
        stream = cast(ClientStream, cast(HTTP1ServerConnection, server_conn).stream)
        stream.owner = None  # each refers to the other
        self._streams.pop(stream, None)
        super().on_close(server_conn)

    def _sweep(self) -> None:
        now, short = time.monotonic(), self._limits.header_seconds
        long = self._application.gateway.settings.proxy.silence_seconds
        for stream in list(self._streams):
            if stream.busy:
                limit, setting = (
                    (long, "proxy.silence_seconds") if stream.is_proxied else (short, "limits.header_seconds")
                )
                if stream.waits_for_client and now - stream.active_at > limit:
                    stream.refuse(_too_slow(f"The client was silent for {limit:g} seconds ({setting})."))
            elif now - (stream.begun_at or stream.active_at) > short:
                _end(stream, _too_slow(f"The request did not arrive within {short:g} seconds (limits.header_seconds)."))
        for handler in list(self._application.proxying):
            handler.recheck()

    async def shut_down(self, seconds: float) -> None:
        """Take no new request, and give the open ones this long to finish."""
        self.stop()
        self._closing = True
        deadline = time.monotonic() + seconds
        while (self._streams or self._application.proxying) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
            for stream in list(self._streams):
                if _is_idle(stream):
                    stream.hang_up()
        self._sweeper.stop()
        stopping = Unavailable("The gateway is stopping (server.shutdown_seconds).", code="stopping")
        for handler in list(self._application.proxying):
            handler.interrupt(stopping)
        for stream in list(self._streams):
            _end(stream, stopping)
        await self.close_all_connections()
        await self._lingering.close()


def _is_idle(stream: ClientStream) -> bool:
    return not stream.busy and stream.begun_at is None


def _end(stream: ClientStream, refusal: Refusal) -> None:
    """An idle client gets no answer, as it would take that for the answer to its next request."""
    if _is_idle(stream):
        stream.hang_up()
    else:
        stream.refuse(refusal)


def _too_slow(message: str) -> Refusal:
    return Refusal(message, status=408, code="request_timeout")
