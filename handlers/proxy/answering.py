"""The client's side of a proxied request: an answer that goes out piece by piece, and may be cut short."""

import asyncio

from gatekeeper.core.errors import Refusal
from gatekeeper.core.wall.interface import Rewrite
from gatekeeper.handlers import refusals
from gatekeeper.handlers.api.base import BearerHandler
from gatekeeper.upstream.answer import Headers


class AnsweringHandler(BearerHandler):
    """Call `begin`, and then `finish` for an answer in one piece, or `send` for each piece and `send_last`."""

    body_read = False  # the request's, to its end
    rewrite: Rewrite | None = None  # for a streamed answer's body, once it has begun
    _flushing: asyncio.Future[None] | None = None

    def begin_answer(self, status: int, upstream_headers: Headers, reason: str = "") -> None:
        """For a relay: `begin`, with the upstream's headers as the client may have them."""
        raise NotImplementedError

    def relocate(self, location: str) -> str:
        """An address of the upstream's, as the client reaches it."""
        raise NotImplementedError

    def begin(self, status: int, headers: Headers, reason: str = "") -> None:
        if self.is_finished:
            raise refusals.client_left()
        if status != 200:
            self.set_status(status, reason.strip() if reason.isascii() and reason.strip() else None)
        own = self.answer_headers
        for name, value in headers:
            if name in own and name.lower() != "date":
                own.add(name, value)
            else:
                own[name] = value  # httptools has checked the characters already
        if status == 204:
            self.clear_header("Content-Length")
        if not self.body_read:
            self.close_afterwards()

    async def send(self, piece: bytes) -> None:
        """Write, and wait until the client has taken it."""
        if not self.headers_sent and self._ends_by_closing:
            self.close_afterwards()
            self.stream.reset_on_close(True)
        self._require_client()
        self.write(piece)
        self._flushing = self.flush()
        await asyncio.wait([self._flushing])
        self._require_client()

    async def send_last(self, piece: bytes) -> None:
        if self._ends_by_closing:
            await self.send(piece)
            self.stream.reset_on_close(False)
            piece = b""
        self._require_client()
        self.finish(piece)

    @property
    def _ends_by_closing(self) -> bool:
        """An HTTP/1.0 client knows no chunks."""
        return self.request.version != "HTTP/1.1" and "Content-Length" not in self.answer_headers

    def _require_client(self) -> None:
        if self.is_finished or self.stream.closed():
            raise refusals.client_left()

    def close_afterwards(self) -> None:
        self.set_header("Connection", "close")
        self.stream.last = True
        # Or Tornado would promise to keep the connection, and could put a "100 Continue" into the answer.
        self.request.headers.pop("Connection", None)
        self.request.headers.pop("Expect", None)

    def interrupt(self, refusal: Refusal) -> None:
        self.refuse(refusal)
        self.stop_awaiting_prepare()

    def refuse(self, refusal: Refusal) -> None:
        if self.is_finished:
            return
        if self.stream.closed():
            self.abort(refusal)
        else:
            super().refuse(refusal)

    def write_refusal(self, refusal: Refusal) -> None:
        if not self.body_read:
            self.close_afterwards()
        super().write_refusal(refusal)

    def abort(self, refusal: Refusal) -> None:
        super().abort(refusal)
        self.mark_finished()
        if self._flushing is not None:
            self._flushing.cancel()  # Tornado may never resolve it
