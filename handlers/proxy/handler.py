"""One proxied request, from its admission to the last byte of its answer."""

import asyncio
import socket
import struct
import time
from contextlib import suppress
from typing import Any

from tornado.web import stream_request_body

from gatekeeper.core.access import admission
from gatekeeper.core.access.callers import Caller
from gatekeeper.core.errors import BadGateway, Refusal, TooLarge
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.farms.policy import ScopedRequest
from gatekeeper.core.farms.source import refusal_for
from gatekeeper.core.registry import paths
from gatekeeper.core.registry.router import Match
from gatekeeper.core.traffic import Contact
from gatekeeper.handlers.api.base import BearerHandler
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.proxy import headers
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.errors import UpstreamError
from gatekeeper.upstream.exchange import Exchange

SLICE_BYTES = 1024 * 1024  # of a held answer, written between two turns of the event loop


def _client_left() -> Refusal:
    return Refusal("The client closed the connection.", status=499, code="client_left")


@stream_request_body
class ProxyHandler(BearerHandler):
    """Tornado calls `prepare`, then `data_received` for each chunk of the body, then the method."""

    access = Access.USER

    _match: Match
    _length: int | None = None  # of the request's body; None if chunked
    _received = 0
    _body_read = False
    _forwarded = False
    _scoped: ScopedRequest | None = None
    _exchange: Exchange | None = None
    _answering: asyncio.Task[None] | None = None  # relays the answer while the upload is still going
    _flushing: asyncio.Future[None] | None = None

    def initialize(self, spelled: str) -> None:
        self._spelled = spelled
        self._method = str(self.request.method)
        self._held: list[bytes] = []

    async def prepare(self) -> None:
        self._length = headers.body_length(self.request.headers)
        # Tornado closes the connection after an answer from here, so a request with no body is judged later.
        if self._length != 0:
            await self._admit()
            if self._exchange is not None:
                self._answering = asyncio.create_task(self._answer_during_upload())
            elif self._scoped is not None and self._scoped.is_write:
                await self._scoped.check_url()

    async def data_received(self, chunk: bytes) -> None:
        self._received += len(chunk)
        try:
            self._require_size(self._received)
        except TooLarge as refusal:
            self.refuse(refusal)
        if self._exchange is not None:
            await self._exchange.write(chunk)
        elif not self._finished:
            self._held.append(chunk)

    async def _complete(self, *path: str) -> None:
        self._body_read = True
        if self._length == 0:
            await self._admit()
        if self._answering is not None and self._exchange is not None:
            self._exchange.end()
            await self._answering
        elif self._exchange is not None:
            await self._relay(self._exchange)
        elif self._scoped is not None:
            await self._answer_scoped(self._scoped)

    get = head = options = post = put = patch = delete = _complete

    # Admission

    async def _admit(self) -> None:
        if self.is_preflight:
            self.answer_preflight()
            return
        gateway, request = self.gateway, self.request
        caller = await self.authenticate()
        match = self._match = gateway.router.match(self._method, self._spelled)
        self.service_code = match.service.code
        self._require_admission()
        if "Upgrade" in request.headers and request.headers["Upgrade"].lower() != "h2c":  # only an offer
            raise Refusal("The gateway does not proxy WebSockets or other upgrades.", status=501, code="no_upgrade")

        query = paths.last_values(request.query) if match.service.last_query_value else request.query
        outgoing = self._headers_for_upstream(caller)
        if admission.needs_scope_policy(caller, match.service, self._method):
            judge = Judge(gateway.catalog, gateway.callers, match.service, self.caller)
            self._scoped = ScopedRequest(
                gateway.client, gateway.settings.limits, judge, match, self._method, query, outgoing
            )
        if self._length:
            self._require_size(self._length)
        if self._finished:  # the client left while we looked up its session
            return
        self.stream.patient = True
        self.application.proxying.add(self)
        if self._scoped is None:
            await self._forward(f"{match.upstream.path}/{match.path}{query and '?'}{query}", outgoing)

    def _require_admission(self) -> None:
        caller, match = self.caller(), self._match
        service = self.gateway.state.view.services.get(match.service.id) or match.service
        admission.admit(caller, service, self._method, match.segments).enforce()

    def _require_size(self, size: int) -> None:
        limits = self.gateway.settings.limits
        if self._scoped is not None and size > limits.scoped_write_bytes:
            raise TooLarge("The body", limits.scoped_write_bytes, "limits.scoped_write_bytes")
        if size > limits.upload_bytes:
            raise TooLarge("The body", limits.upload_bytes, "limits.upload_bytes")

    def _headers_for_upstream(self, caller: Caller) -> Headers:
        request = self.request
        authorization = request.headers["Authorization"]
        if self.claims.token_type == "api_key":
            authorization = f"Bearer {self.gateway.credentials.token_for_key(caller)}"
        hops = request.headers.get_list("X-Forwarded-For") if self.via_trusted_proxy else []
        return [
            *headers.for_upstream(request.headers, self.via_trusted_proxy),
            ("Authorization", authorization),
            ("X-Forwarded-For", ", ".join((*hops, self.stream.peer))),
            ("X-Forwarded-Proto", request.protocol),
            ("X-Request-ID", self.request_id),
        ]

    @property
    def _must_finish(self) -> bool:
        """A scoped write that was forwarded is seen through, so that the catalog hears of it."""
        return self._scoped is not None and self._scoped.written

    def recheck(self) -> None:
        """Called each second: a stream ends once its session or its right does."""
        if not self._must_finish:
            try:
                self._require_admission()
            except Refusal as refusal:
                self.refuse(refusal)

    # Forwarding

    async def _forward(self, target: str, outgoing: Headers) -> None:
        body = b"" if self._length == 0 else None
        origin = self._match.upstream.origin
        self._exchange = self.gateway.client.exchange(origin, self._method, target, outgoing, body, self._length)
        try:
            await self._exchange.start()
        except UpstreamError as error:
            raise refusal_for(error) from error
        self._forwarded = True

    async def _answer_during_upload(self) -> None:
        assert self._exchange is not None
        try:
            await self._relay(self._exchange)
        except Exception as error:
            self._handle_request_exception(error)

    async def _relay(self, exchange: Exchange) -> None:
        try:
            answer = await exchange.head()
            if self._finished:
                return
            self._begin(answer.status, answer.headers, answer.reason)
            chunk = answer.take()
            if self._method == "HEAD" or answer.status in (204, 304):
                self.flush()  # so that Tornado leaves the headers as they are
            while not (answer.complete and not answer.chunks):
                await self._send(chunk)
                chunk = await exchange.read()
        except UpstreamError as error:
            raise refusal_for(error) from error
        self.finish(chunk)

    async def _answer_scoped(self, scoped: ScopedRequest) -> None:
        if scoped.is_write:
            body, self._held = b"".join(self._held), []
            reply = await scoped.write(self.actor, body)
        else:
            reply = await scoped.read(self._relocate)
        if self._finished:
            return
        self._begin(reply.status, [*reply.headers, ("Cache-Control", "no-store")])
        body = b"" if reply.status in (204, 304) else reply.body
        if len(body) <= SLICE_BYTES:
            self.finish(body)
            return
        self.set_header("Content-Length", len(body))
        for start in range(0, len(body), SLICE_BYTES):
            await self._send(body[start : start + SLICE_BYTES])
        self.finish()

    def _relocate(self, location: str) -> str:
        gateway_path = f"{self.application.prefix}/api/proxy/{self._match.service.proxy_name}"
        return headers.relocated(location, self._match.upstream, gateway_path)

    def _begin(self, status: int, answer_headers: Headers, reason: str = "") -> None:
        self.gateway.meter.contacts[self._match.service.id] = Contact(
            time.time(), "It answers with errors." if status >= 500 else ""
        )
        if status != 200:
            self.set_status(status, reason.strip() if reason.isascii() and reason.strip() else None)
        own = self._headers
        for name, value in headers.for_client(answer_headers, self._relocate):
            if name in own and name.lower() != "date":
                own.add(name, value)
            else:
                own[name] = value  # httptools has checked the characters already
        if status == 204:
            self.clear_header("Content-Length")
        if not self._body_read:
            self._close_afterwards()

    async def _send(self, chunk: bytes) -> None:
        """Write, and wait until the client has taken it."""
        if self._finished or self.stream.closed():
            raise _client_left()
        self.write(chunk)
        self._flushing = self.flush()
        await asyncio.wait([self._flushing])

    # Endings

    def _close_afterwards(self) -> None:
        self.set_header("Connection", "close")
        self.stream.linger = True

    def write_refusal(self, refusal: Refusal) -> None:
        if not self._body_read:
            self._close_afterwards()
        super().write_refusal(refusal)

    def refuse(self, refusal: Refusal) -> None:
        if self._finished:
            return
        if isinstance(refusal, BadGateway) and self.service_code:
            self.gateway.meter.contacts[self._match.service.id] = Contact(time.time(), refusal.message)
        super().refuse(refusal)

    def finish(self, chunk: Any = None) -> "asyncio.Future[None]":
        # To an HTTP/1.0 client, only the connection's end can tell where an answer of no length ends.
        unbounded = (
            self.request.version == "HTTP/1.0" and self._headers_written and "Content-Length" not in self._headers
        )
        written = super().finish(chunk or None)  # Tornado refuses even an empty body after a 204
        if unbounded:
            written.add_done_callback(lambda _: self.stream.close())
        return written

    def abort(self) -> None:
        if self.request.version == "HTTP/1.0" and not self.stream.closed():  # a plain close would look whole
            self.stream.linger = False
            with suppress(OSError):
                self.stream.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        super().abort()

    def on_connection_close(self) -> None:
        super().on_connection_close()
        if not self._finished and not self._must_finish:
            self.refusal = _client_left()
            if not self._headers_written:
                self.set_status(499, "Client Closed Request")
            self.abort()

    def report(self) -> None:
        """Every ending comes through here, so this is where the upstream is let go."""
        if self._reported:
            return
        super().report()
        self.application.proxying.discard(self)
        if self._exchange is not None:
            self._exchange.close()
        if self._scoped is not None:
            self._scoped.abandon()
        if self._flushing is not None:
            self._flushing.cancel()
        if self.user and self._has_written():
            self.gateway.trail.note_write(
                self.actor, self.user, f"{self._method} {self.request.path}", self.get_status()
            )

    def _has_written(self) -> bool:
        if self._forwarded:
            return admission.action_of(self._match.service, self._method, self._match.segments) != "view"
        return self._must_finish
