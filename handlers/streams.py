"""A client's socket. Where Tornado would hang up without a word, this says why, and waits to be heard."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from tornado.concurrent import Future
from tornado.iostream import IOStream, SSLIOStream, UnsatisfiableReadError

from gatekeeper.core.errors import Invalid, Refusal, TooLarge

LINGER_SECONDS = 10
MAX_LINGERING = 256

_TORNADOS_400 = b"HTTP/1.1 400 Bad Request\r\n\r\n"
_CONTINUE = b"HTTP/1.1 100 (Continue)\r\n\r\n"

# Makes a whole answer, and logs it, from a refusal, the peer's address and what has come of the request.
Refuser = Callable[[Refusal, str, bytes], bytes]


class ClientStream(IOStream):
    lingering: set[asyncio.Task[None]] = set()  # noqa: RUF012 (shared on purpose)

    def __init__(self, sock: socket.socket, peer: str, header_limit: int, refuser: Refuser) -> None:
        self.peer = peer
        self.local_address: tuple[str, int] = sock.getsockname()[:2]
        self.linger = False  # the client may still be sending
        self._header_limit = header_limit
        self._refuser = refuser
        self.await_request()
        super().__init__(sock)
        with suppress(OSError):
            super().set_nodelay(True)

    def await_request(self) -> None:
        self.active_at = time.monotonic()  # when a byte last moved
        self.begun_at: float | None = None  # when this request's first byte came
        self.busy = False  # a handler has the request
        self.patient = False  # an admitted, proxied request, which may be silent for longer
        self.answered = False

    def set_nodelay(self, value: bool) -> None:
        """Always on. Tornado would switch it on and off, two system calls, for every request."""

    def read_from_fd(self, buf: bytearray | memoryview) -> int | None:
        count = super().read_from_fd(buf)
        if count:
            self.active_at = time.monotonic()
            if self.begun_at is None:
                self.begun_at = self.active_at
        return count

    def write_to_fd(self, data: memoryview) -> int:
        count = super().write_to_fd(data)
        if count:
            self.active_at = time.monotonic()
        return count

    def write(self, data: bytes | memoryview) -> "Future[None]":
        if not self.answered and data != _CONTINUE:
            self.answered = True
            if data == _TORNADOS_400:
                self.linger = True
                data = self._refuser(
                    Invalid("The request is not valid HTTP.", code="malformed_request"), self.peer, b""
                )
        return super().write(data)

    def refuse(self, refusal: Refusal, head: bytes | None = None) -> None:
        """Answer a request that no handler will see, and close."""
        if not self.closed() and not self.answered:
            self.linger = True
            self.write(self._refuser(refusal, self.peer, head or bytes(self._read_buffer[: self._header_limit])))
        super().close()

    def close(self, exc_info: Any = False) -> None:
        if isinstance(exc_info, UnsatisfiableReadError) and not self.busy and not self.answered and self._read_regex:
            self.refuse(TooLarge("The request's header", self._header_limit, "limits.header_bytes", status=431))
        else:
            super().close(exc_info)

    def close_fd(self) -> None:
        if self.linger and len(self.lingering) < MAX_LINGERING:
            task = asyncio.ensure_future(_drain(socket.socket(fileno=self.socket.detach())))
            self.lingering.add(task)
            task.add_done_callback(self.lingering.discard)
        super().close_fd()


class SecureClientStream(ClientStream, SSLIOStream):
    pass


async def _drain(sock: socket.socket) -> None:
    """Closing a socket with unread input resets it, and the client may then never see our answer."""
    with sock, suppress(OSError):
        sock.setblocking(False)
        sock.shutdown(socket.SHUT_WR)
        async with asyncio.timeout(LINGER_SECONDS):
            while await asyncio.get_running_loop().sock_recv(sock, 256 * 1024):  # noqa: ASYNC110
                await asyncio.sleep(0)
