"""A WebSocket: judged at its handshake, then relayed byte for byte at the pace of the slower side."""

import asyncio
import base64
import hashlib
from contextlib import suppress

from tornado.httputil import HTTPServerRequest
from tornado.iostream import StreamClosedError

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.errors import BadGateway, Forbidden, NotFound, Refusal
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners.targets import sees_everything
from gatekeeper.core.policies import reading
from gatekeeper.core.registry.router import Match
from gatekeeper.core.wall.interface import Judged
from gatekeeper.core.wall.sending import refusal_for
from gatekeeper.handlers.proxy.answering import AnsweringHandler
from gatekeeper.handlers.proxy.frames import Frames
from gatekeeper.handlers.proxy.relays import Streamed
from gatekeeper.upstream.answer import Answer, Headers
from gatekeeper.upstream.errors import UpstreamError
from gatekeeper.upstream.tunnel import Tunnel

PIECE_BYTES = 64 * 1024
BEARER = "bearer"  # a browser cannot set Authorization, so it offers this subprotocol, and its token as the next

_PROTOCOL = "Sec-WebSocket-Protocol"
_ACCEPT_SALT = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"  # RFC 6455, 1.3
_GOING_AWAY, _POLICY_VIOLATION = 1001, 1008
_SWITCH = [("Connection", "Upgrade"), ("Upgrade", "websocket")]


class Handshake:
    def __init__(self, request: HTTPServerRequest, length: int | None) -> None:
        """Moves a token from the subprotocols to where all other requests have it."""
        headers = request.headers
        self._key = headers.get("Sec-WebSocket-Key", "")
        self._is_whole = bool(self._key) and (request.method, request.version, length) == ("GET", "HTTP/1.1", 0)
        offers = [offer.strip() for offer in headers.get(_PROTOCOL, "").split(",")]
        self.offered_bearer = BEARER in offers[:-1] and "Authorization" not in headers
        if self.offered_bearer:
            start = offers.index(BEARER)
            headers["Authorization"] = f"Bearer {offers[start + 1]}"
            del headers[_PROTOCOL], offers[start : start + 2]
            if offers:
                headers[_PROTOCOL] = ", ".join(offers)

    def require_passable(self, view: View, caller: Caller, match: Match, judged: Judged | None) -> None:
        """Its messages are not read, so nothing in them may need judging."""
        if not self._is_whole:
            message = "A WebSocket begins with a GET over HTTP/1.1 that has a Sec-WebSocket-Key and no body."
            raise Refusal(message, status=501, code="no_upgrade")
        service = match.service
        passes = service.access != "scoped" and (judged is None or judged.streams)
        if passes and service.policy and not sees_everything(view, caller, service):
            policy = reading.read(service.policy)
            rule = policy.described("GET", match.segments, match.route.shape)
            passes = rule is not None and (rule.file or not policy.strict)
        if not passes:
            raise Forbidden(f"{service.name}'s records must be judged, which a WebSocket prevents.", code="unjudgeable")

    def relay(self, client: AnsweringHandler, match: Match, target: str, headers: Headers) -> "WebSocket":
        tunnel = Tunnel(client.gateway.client.pool, match.upstream.origin, target, headers + _SWITCH)
        return WebSocket(client, tunnel, self, match)

    def is_accepted_by(self, answer: Answer) -> bool:
        """Or the client would have a raw line to a server that still speaks HTTP."""
        proof = hashlib.sha1(self._key.encode("latin-1") + _ACCEPT_SALT, usedforsecurity=False).digest()
        given = {name.lower(): value for name, value in answer.headers}
        is_websocket = given.get("upgrade", "").lower() == "websocket"
        return is_websocket and given.get("sec-websocket-accept") == base64.b64encode(proof).decode()


class WebSocket(Streamed):
    """An answer other than 101 is relayed like any other."""

    _frames: Frames | None = None  # from the 101 on
    _sending: asyncio.Task[None] | None = None

    def __init__(self, client: AnsweringHandler, tunnel: Tunnel, handshake: Handshake, match: Match) -> None:
        super().__init__(client, tunnel)
        self._handshake = handshake
        self._match = match

    async def complete(self) -> None:
        try:
            await self._exchange.start()
            self.forwarded = True
            answer = await self._exchange.head()
            await (self._relay(answer) if answer.status == 101 else self._answer())
        except UpstreamError as error:
            raise refusal_for(error) from error

    async def _relay(self, answer: Answer) -> None:
        client = self._client
        if not self._handshake.is_accepted_by(answer):
            raise BadGateway("The service did not accept the WebSocket properly.")
        client.begin_answer(101, [header for header in answer.headers if header[0].lower() != "content-length"])
        for name, value in _SWITCH:
            client.set_header(name, value)
        if self._handshake.offered_bearer and all(name.lower() != _PROTOCOL.lower() for name, _ in answer.headers):
            client.set_header(_PROTOCOL, BEARER)  # browsers give up unless one of their offers is taken
        client.stream.last = True  # whatever else comes on this connection is no request
        await client.send(b"")
        self._frames = Frames()
        self._sending = asyncio.create_task(self._send_upstream())
        mask = client.application.new_mask() if client.application.new_mask else None  # a token may span frames
        while piece := await self._exchange.read():
            parts = self._frames.follow(piece)
            await client.send(piece if mask is None else mask.over_messages(piece, parts))
        await client.send_last(b"")

    async def _send_upstream(self) -> None:
        with suppress(StreamClosedError):  # the handler hears of that too
            while True:
                piece = await self._client.stream.read_bytes(PIECE_BYTES, partial=True)
                await (self._exchange.write(piece) or asyncio.sleep(0))

    def confirm(self, view: View) -> None:
        """It may last for days, so it ends with its route."""
        route = view.routes.get(self._match.route.id)
        if route is None or "GET" not in route.methods:
            raise NotFound("The route has been removed.", code="no_route")

    def announce_end(self, refusal: Refusal) -> None:
        """Tell the client why the gateway is about to hang up."""
        if self._frames is not None:
            code = _POLICY_VIOLATION if refusal.status in (401, 403, 404) else _GOING_AWAY
            with suppress(StreamClosedError):
                self._client.stream.write(self._frames.closing(code, refusal.code))
            self._frames = None

    def close(self) -> None:
        super().close()
        if self._sending is not None:
            self._sending.cancel()
