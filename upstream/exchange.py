"""One request and its answer, streamed both ways with back-pressure."""

import asyncio
from collections.abc import Callable
from contextvars import ContextVar
from io import BytesIO

from gatekeeper.upstream.answer import Answer, Headers
from gatekeeper.upstream.connection import Connection, Origin
from gatekeeper.upstream.errors import AnswerTooLargeError, UpstreamError, UpstreamTimeoutError
from gatekeeper.upstream.pool import Pool

HIGH_WATER = 256 * 1024  # unread bytes at which the upstream is made to wait

# Whoever sets this is told how many more bytes `read_all` will hold of a large answer, in their task and those that
# it starts. They may close the exchange, or raise UpstreamError.
on_holding: ContextVar[Callable[["Exchange", int], None] | None] = ContextVar("on_holding", default=None)

_REPEATABLE = frozenset({"GET", "HEAD", "OPTIONS"})
_BODY_EXPECTED = frozenset({"POST", "PUT", "PATCH"})


class Exchange:
    """Call `start`; for a streamed body, `write` and `end`; `head`; then `read` or `read_all`; and `close`.

    It shares a connection only with exchanges that have the same Authorization header.

    An upstream may close a pooled connection just as a request goes out, and nobody can then tell whether
    it arrived. A request that is safe to repeat is then sent again. Any other is sent once, and so takes
    only a connection that was in use a moment ago, or else a new one.
    """

    def __init__(
        self,
        pool: Pool,
        origin: Origin,
        method: str,
        target: str,
        headers: Headers,
        body: bytes | None = b"",
        length: int | None = None,
    ) -> None:
        """`headers` hold no Host and no framing. A `body` of None is streamed: `length` bytes, or in chunks."""
        lines = [f"{method} {target} HTTP/1.1\r\nHost: {origin.authority}"]
        lines += [f"{name}: {value}" for name, value in headers]
        if body is None and length is None:
            lines.append("Transfer-Encoding: chunked")
        elif body is None or body or method in _BODY_EXPECTED:
            lines.append(f"Content-Length: {length if body is None else len(body)}")
        head = "\r\n".join(lines)
        if head.count("\n") != len(lines) or head.count("\r") != len(lines):
            raise ValueError("a line break in a request's target or headers")

        self.origin = origin
        self.answer = Answer(to_head_request=method == "HEAD")
        self._pool = pool
        self._caller = "\n".join([value for name, value in headers if name.lower() == "authorization"])
        self._request = head.encode("latin-1") + b"\r\n\r\n"
        self._large_body = b""  # kept apart, which spares it a copy
        if body and len(body) > HIGH_WATER:
            self._large_body = body
        elif body:
            self._request += body
        self._sent = body is not None
        self._unsent = length  # of a streamed body
        self._repeatable = body == b"" and method in _REPEATABLE
        self._may_resend = False
        self._connection: Connection | None = None
        self._error: UpstreamError | None = None
        self._paused = False
        self._reader: asyncio.Future[None] | None = None
        self._writer: asyncio.Future[None] | None = None
        self._progress_at = 0.0

    def send_once(self) -> None:
        """Before `start`, for a GET that changes something."""
        self._repeatable = False

    async def start(self) -> None:
        await asyncio.sleep(0)  # so the requests of one turn go out together, which wakes their upstream less often
        if self._error is not None:  # closed meanwhile
            raise self._error
        take = self._pool.take if self._repeatable else self._pool.take_recent
        connection = take(self.origin, self._caller)
        self._may_resend = self._repeatable and connection is not None
        await self._send_on(connection)

    async def _send_on(self, connection: Connection | None) -> None:
        if connection is None:
            connection = await self._pool.connect(self.origin)
            connection.caller = self._caller
        if self._error is not None:  # closed while connecting
            connection.close()
            raise self._error
        if connection.transport.is_closing():
            raise UpstreamError(f"{self.origin.authority} closed the connection at once")
        self._connection = connection
        connection.listener = self
        connection.write(self._request)
        if self._large_body:
            connection.write(self._large_body)
        self._progress_at = self._pool.loop.time()
        self._pool.watch(self._check_silence)

    def write(self, chunk: bytes) -> asyncio.Future[None] | None:
        """Send more of the body. Returns a future to wait for, if the upstream is behind.

        Once the exchange is over this does nothing: `head` and `read` say why.
        """
        connection = self._connection
        if connection is None or not chunk:
            return None
        if self._unsent is None:
            chunk = b"%x\r\n%b\r\n" % (len(chunk), chunk)
        elif len(chunk) <= self._unsent:
            self._unsent -= len(chunk)
        else:
            raise ValueError("a body longer than its Content-Length")
        connection.write(chunk)
        self._progress_at = self._pool.loop.time()
        if not connection.congested:
            return None
        if self._writer is None or self._writer.done():
            self._writer = self._pool.loop.create_future()
        return self._writer

    def end(self) -> None:
        if self._connection is None:
            return
        if self._unsent is None:
            self._connection.write(b"0\r\n\r\n")
        elif self._unsent:
            raise ValueError("a body shorter than its Content-Length")
        self._sent = True
        self._progress_at = self._pool.loop.time()

    async def head(self) -> Answer:
        """Wait for the final status and headers."""
        while not self.answer.status and self._error is None:
            await self._more()
        # Some servers say 408 as they close an idle connection. That is no answer to this request.
        if self._may_resend and self.answer.status in (0, 408):
            self._finish(None)
            self._may_resend = self._paused = False
            self.answer = Answer(to_head_request=self._request.startswith(b"HEAD "))
            await self._send_on(None)
            return await self.head()
        if self._error is not None and not self.answer.status:
            raise self._error
        return self.answer

    async def read(self) -> bytes:
        """The body's bytes that have arrived, waiting for some. Empty at its end; raises if it was cut."""
        while not self.answer.chunks and not self.answer.complete:
            if self._error is not None:
                raise self._error
            await self._more()
        return self.answer.take()

    async def read_all(self, limit: int) -> bytes:
        answer = self.answer
        if answer.complete and answer.buffered <= min(limit, HIGH_WATER):
            return answer.take()
        body = BytesIO()  # and no list, which an answer in tiny chunks would make many times its size
        tell, told = None if self._request.startswith(b"HEAD ") else on_holding.get(), 0
        with body:  # or an error's traceback would keep it
            while (size := max(body.tell(), answer.length or 0)) <= limit:
                if tell is not None and size > max(told, HIGH_WATER):  # so much, any stream may hold
                    tell(self, size - told)
                    told = size
                if not body.write(await self.read()):
                    return body.getvalue()
        raise AnswerTooLargeError(f"{self.origin.authority} sent more than {limit} bytes")

    def close(self) -> None:
        """Give up whatever is unfinished. Harmless after a whole exchange."""
        self._may_resend = False
        if not self.answer.complete:
            self._finish(self._error or UpstreamError("the exchange was abandoned"))

    def _more(self) -> asyncio.Future[None]:
        if self._paused and self._connection is not None:
            self._paused = False
            self._progress_at = self._pool.loop.time()
            self._connection.transport.resume_reading()
        self._reader = self._pool.loop.create_future()
        return self._reader

    # What the connection tells us.

    def received(self, data: bytes) -> None:
        answer = self.answer
        try:
            answer.feed(data)
        except UpstreamError as error:
            self._finish(UpstreamError(f"{self.origin.authority} sent a {error}"))
            return
        if answer.complete:
            self._finish(None)
            return
        self._progress_at = self._pool.loop.time()
        if answer.buffered > HIGH_WATER and not self._paused and self._connection is not None:
            self._paused = True
            if not self._connection.transport.is_closing():
                self._connection.transport.pause_reading()
        _wake(self._reader)

    def writable(self) -> None:
        self._progress_at = self._pool.loop.time()
        _wake(self._writer)

    def disconnected(self, cleanly: bool) -> None:
        if self._connection is not None and not self.answer.status:
            self._pool.note_lost(self._connection)
        if cleanly:
            self.answer.end_of_input()
        problem = f"{self.origin.authority} closed the connection before its answer was whole"
        self._finish(None if self.answer.complete else UpstreamError(problem))

    def _check_silence(self) -> None:
        limit = self._pool.silence_seconds
        # The silence is our caller's while it takes no more of the answer, or owes us more of the body.
        ours = self._paused or (not self._sent and self._connection is not None and not self._connection.congested)
        if ours:
            self._progress_at = self._pool.loop.time()
        elif self._pool.loop.time() - self._progress_at >= limit:
            self._may_resend = False
            self._finish(UpstreamTimeoutError(f"{self.origin.authority} was silent for {limit:g} s"))

    def _finish(self, error: UpstreamError | None) -> None:
        self._error = error
        self.answer.release()
        self._pool.unwatch(self._check_silence)
        connection, self._connection = self._connection, None
        if connection is not None:
            clean = error is None and self._sent and self.answer.reusable
            if clean and not connection.transport.get_write_buffer_size():
                if self._paused:  # by an earlier TLS record of the same read
                    connection.transport.resume_reading()
                self._pool.give_back(connection, after_error=self.answer.status >= 500)
            else:
                connection.close()
        _wake(self._reader)
        _wake(self._writer)


def _wake(waiter: asyncio.Future[None] | None) -> None:
    if waiter is not None and not waiter.done():
        waiter.set_result(None)
