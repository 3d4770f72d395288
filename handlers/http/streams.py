"""A client's socket. Where Tornado would hang up without a word, this has the request refused in so many words."""

import socket
import struct
import sys
import time
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any, Protocol

from tornado.concurrent import Future
from tornado.httputil import HTTPInputError
from tornado.iostream import UnsatisfiableReadError

from gatekeeper.core.errors import Invalid, Refusal, TooLarge
from gatekeeper.handlers.http.slow_clients import ByteBudget, Lingering
from gatekeeper.handlers.http.tornado_private import BAD_REQUEST, BLANK_LINE, ExposedStream, QuietSSLStream

SMALL_BYTES = 8 * 1024  # a request that comes in one read of this size is not worth counting

_AT_ONCE_BYTES = 64 * 1024  # of more, a socket would leave much to be copied
_BLANK_LINE_QUICKLY = b"\n\r?\n"
_LINGER_OPTION = "HH" if sys.platform == "win32" else "ii"


class Owner(Protocol):
    def interrupt(self, refusal: Refusal) -> None:
        """End the request with this refusal, and log it. Does nothing if it has ended."""


def _malformed() -> Refusal:
    return Invalid("The request is not valid HTTP.", code="malformed_request")


class ClientStream(ExposedStream):
    _is_secure = False

    def __init__(self, sock: socket.socket, peer: str, arriving: ByteBudget, lingering: Lingering) -> None:
        self.peer = peer
        self.local_address: tuple[str, int] = sock.getsockname()[:2]
        self.last = False  # close after this answer, and gently: the client may still be sending
        self._resets = False
        self._looks_empty = False
        self._arriving = arriving
        self._lingering = lingering
        self.await_request(None)
        super().__init__(sock)
        self.all_sent: Future[None] = Future()  # stands for that of `write`, where nothing is left for it
        self.all_sent.set_result(None)
        with suppress(OSError):
            super().set_nodelay(True)

    # A request's course

    def await_request(self, owner: Owner | None) -> None:
        self.owner = owner
        self.active_at = time.monotonic()  # when a byte last moved
        self.begun_at: float | None = None  # when this request's first byte came
        self.busy = False  # a handler has the request
        self.is_proxied = False  # an admitted, proxied request, which may be silent for longer
        self._counted = False

    def hand_to(self, handler: Owner) -> None:
        self.owner, self.busy = handler, True
        if self._counted:
            self._arriving.release(self)

    @property
    def waits_for_client(self) -> bool:
        return not self.busy or super().reading() or self.writing()

    def refuse(self, refusal: Refusal) -> None:
        """End the request, with this answer if it has none yet, and close."""
        if self.owner is not None:
            self.owner.interrupt(refusal)
        self.hang_up()

    def hang_up(self) -> None:
        """Close, and serve nothing that is still unread."""
        self.drop_unread()
        super().close()

    def reset_on_close(self, resets: bool) -> None:
        """For as long as a plain close, even that of a killed process, would make a cut answer look whole."""
        if not self.closed():
            self._resets = resets
            with suppress(OSError):
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack(_LINGER_OPTION, resets, 0))

    def send_at_once(self, data: bytes) -> bytes:
        """As much as the socket takes now. Returns the rest, which is for `write`."""
        if self._is_secure or len(data) > _AT_ONCE_BYTES or self.writing() or self.closed():
            return data
        try:
            return data[self.write_to_fd(memoryview(data)) :]
        except OSError:  # which `write` will meet again, and deal with
            return data

    # Where we differ from Tornado

    def set_nodelay(self, value: bool) -> None:
        """Always on. Tornado would switch it on and off, two system calls, for every request."""

    def read_until_regex(self, regex: bytes, max_bytes: int | None = None) -> Awaitable[bytes]:
        """The two patterns end at the same byte, but one with a fixed start is found 25 times as fast."""
        return super().read_until_regex(_BLANK_LINE_QUICKLY if regex == BLANK_LINE else regex, max_bytes)

    def reading(self) -> bool:
        """Also while little is unread. Tornado would stop watching the socket, and start again, for most requests."""
        return super().reading() or 0 < self.unread_size < SMALL_BYTES

    def read_from_fd(self, buf: bytearray | memoryview) -> int | None:
        """Not straight after a short read or an answer, as Tornado would. If more has come, the loop will say so."""
        looks_empty, self._looks_empty = self._looks_empty, False
        if looks_empty and not self._is_secure:
            return None
        count = super().read_from_fd(buf)
        if count:
            self._looks_empty = count < len(buf)
            self.active_at = time.monotonic()
            if not self.busy and (self.begun_at is not None or count > SMALL_BYTES):
                self._counted = True
                self._arriving.take(self, count)
            if self.begun_at is None:
                self.begun_at = self.active_at
        return count

    def write_to_fd(self, data: memoryview) -> int:
        count = super().write_to_fd(data)
        self._looks_empty = True
        if count:
            self.active_at = time.monotonic()
        return count

    def write(self, data: bytes | memoryview) -> "Future[None]":
        # Tornado has no hook for a malformed request. It writes this, even into an answer that has begun.
        if data == BAD_REQUEST and isinstance(sys.exception(), HTTPInputError) and self.owner is not None:
            self.owner.interrupt(_malformed())
            data = b""
        return super().write(data)

    def close(self, exc_info: Any = False) -> None:
        if not isinstance(exc_info, UnsatisfiableReadError):
            super().close(exc_info)
        elif (limit := self.header_limit) is not None:
            self.refuse(TooLarge("The request's header", limit, "limits.header_bytes", status=431))
        else:  # a chunk's size that never ends
            self.refuse(_malformed())

    def close_fd(self) -> None:
        self._arriving.release(self)
        if self.last and not self._resets:
            self._lingering.add(socket.socket(fileno=self.socket.detach()))
        super().close_fd()


class SecureClientStream(ClientStream, QuietSSLStream):
    """The same over TLS."""

    _is_secure = True  # so it may hold bytes that the loop does not know of
