"""Tornado's HTTP server, with bounds on how many clients there are and how slow they may be."""

import asyncio
import socket
import ssl
import time
from typing import Any, cast

from tornado.http1connection import HTTP1Connection, HTTP1ServerConnection
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPConnection, HTTPMessageDelegate
from tornado.ioloop import PeriodicCallback
from tornado.iostream import IOStream

from gatekeeper.core.errors import Refusal
from gatekeeper.core.registry import addresses
from gatekeeper.handlers.application import Application
from gatekeeper.handlers.streams import ClientStream, SecureClientStream


class Server(HTTPServer):
    def initialize(  # type: ignore[override]
        self, application: Application, max_connections: int, tls: ssl.SSLContext | None = None
    ) -> None:
        self._limits = application.gateway.settings.limits
        # Sizes of bodies are checked above, where a refusal can be worded; and time by `_sweep`, which
        # spares each request a timer.
        super().initialize(application, max_header_size=self._limits.header_bytes, max_body_size=2**63)
        self.conn_params.header_timeout = None
        self._application = application
        self._max_connections = max_connections
        self._tls = tls
        self._streams: dict[ClientStream, None] = {}  # oldest first
        self._closing = False
        self._sweeper = PeriodicCallback(self._sweep, min(1000, self._limits.header_seconds * 250))
        self._sweeper.start()

    def add_sockets(self, sockets: Any) -> None:
        names = {socket.gethostname(), *self._application.gateway.settings.server.allowed_hosts}
        for listener in sockets:
            host, port = listener.getsockname()[:2]
            self._application.own_places |= {(addresses.canonical(name), port) for name in (host, *names)}
        super().add_sockets(sockets)

    def handle_stream(self, stream: IOStream, address: tuple[Any, ...]) -> None:
        if len(self._streams) >= self._max_connections and not self._make_room():
            stream.close()  # with no answer: to some callers of validate_token, a 503 would mean "valid"
            return
        sock, kind = stream.socket, ClientStream
        if self._tls is not None:
            try:
                sock, kind = (
                    self._tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False),
                    SecureClientStream,
                )
            except OSError:
                sock.close()
                return
        ours = kind(sock, address[0], self._limits.header_bytes, self._application.refuse_early)
        self._streams[ours] = None
        super().handle_stream(ours, address)

    def _make_room(self) -> bool:
        """Drop the oldest client that is idle, or slow to send or to read, and holds no proxied request."""
        for stream in self._streams:
            if not stream.patient and (not stream.busy or stream.writing()):
                del self._streams[stream]
                stream.close()
                return True
        return False

    def start_request(self, server_conn: object, request_conn: HTTPConnection) -> HTTPMessageDelegate:
        stream = cast(ClientStream, cast(HTTP1Connection, request_conn).stream)
        if self._closing and stream.answered:
            stream.close()
        stream.await_request()
        return self._application.start_request(server_conn, request_conn)

    def on_close(self, server_conn: object) -> None:
        self._streams.pop(cast(ClientStream, cast(HTTP1ServerConnection, server_conn).stream), None)
        super().on_close(server_conn)

    def _sweep(self) -> None:
        now, short = time.monotonic(), self._limits.header_seconds
        long = self._application.gateway.settings.proxy.silence_seconds
        for stream in list(self._streams):
            if stream.busy:
                waits_for_client = stream.reading() or stream.writing()
                if waits_for_client and now - stream.active_at > (long if stream.patient else short):
                    stream.close()
            elif stream.begun_at is not None and now - stream.begun_at > short:
                message = f"The request did not arrive within {short:g} seconds (limits.header_seconds)."
                stream.refuse(Refusal(message, status=408, code="request_timeout"))
            elif now - stream.active_at > short:
                stream.close()
        for handler in list(self._application.proxying):
            handler.recheck()

    async def shut_down(self, seconds: float) -> None:
        """Take no new request, and give the open ones this long to finish."""
        self.stop()
        self._closing = True
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for stream in list(self._streams):
                if not stream.busy and stream.begun_at is None:
                    stream.close()
            if not self._streams and not self._application.proxying:
                break
            await asyncio.sleep(0.01)
        self._sweeper.stop()
        await self.close_all_connections()
        for task in list(ClientStream.lingering):
            task.cancel()
