"""The two ways in which an admitted request travels: streamed as it comes, or held to be judged."""

import asyncio
import time
import zlib
from collections.abc import Awaitable, Callable
from io import BytesIO
from typing import Protocol

from gatekeeper.core.concurrency.pacing import SLICE_BYTES
from gatekeeper.core.errors import Refusal, TooLarge
from gatekeeper.core.wall.interface import Judged
from gatekeeper.core.wall.replies import Reply
from gatekeeper.core.wall.sending import refusal_for
from gatekeeper.handlers import refusals
from gatekeeper.handlers.http import compression
from gatekeeper.handlers.http.buffer_limits import short_of_room
from gatekeeper.handlers.proxy.answering import AnsweringHandler
from gatekeeper.upstream.errors import UpstreamError
from gatekeeper.upstream.exchange import HIGH_WATER, Exchange, on_holding

_STALLED_SECONDS = 5
_SHORT_BODY_BYTES = 64 * 1024
_LATE_SECONDS = 0.5  # for such a body


class Relay(Protocol):
    """With a body: `require_size` if its length is known, `start`, `receive` for each chunk. Then `complete`."""

    @property
    def forwarded(self) -> bool: ...
    @property
    def must_finish(self) -> bool:
        """Whether it goes on even without its client, or its client's rights."""

    def require_size(self, size: int) -> None: ...
    async def start(self) -> None: ...
    def receive(self, chunk: bytes) -> Awaitable[None] | None: ...
    async def complete(self) -> None: ...
    def close(self) -> None: ...


class Streamed:
    forwarded = False
    must_finish = False
    _answering: asyncio.Task[None] | None = None

    def __init__(self, client: AnsweringHandler, exchange: Exchange) -> None:
        self._client = client
        self._exchange = exchange

    def require_size(self, size: int) -> None:
        limit = self._client.gateway.settings.limits.upload_bytes
        if size > limit:
            raise TooLarge("The body", limit, "limits.upload_bytes")

    async def start(self) -> None:
        try:
            await self._exchange.start()
        except UpstreamError as error:
            raise refusal_for(error) from error
        self.forwarded = True
        self._answering = asyncio.create_task(self._answer_during_upload())

    def receive(self, chunk: bytes) -> Awaitable[None] | None:
        return self._exchange.write(chunk)

    async def complete(self) -> None:
        if self._answering is None:
            await self._answer()
        else:
            self._exchange.end()
            await self._answering

    def close(self) -> None:
        self._exchange.close()

    async def _answer_during_upload(self) -> None:
        try:
            await self._answer()
        except Exception as error:
            self._client.fail(error)

    async def _answer(self) -> None:
        client, exchange = self._client, self._exchange
        try:
            if not self.forwarded:
                await exchange.start()
                self.forwarded = True
            answer = await exchange.head()
            client.begin_answer(answer.status, answer.headers, answer.reason)
            piece, rewrite = answer.take(), client.rewrite or _as_it_is
            if answer.complete:
                if client.request.method == "HEAD" or answer.status in (204, 304):
                    client.flush()  # so that Tornado leaves the headers as they are
                client.finish(rewrite(piece, True))
                return
            while not answer.complete or answer.chunks:
                await client.send(rewrite(piece, False))
                piece = await exchange.read()
        except UpstreamError as error:
            raise refusal_for(error) from error
        # With its end, or a client that leaves as soon as it has all the bytes would seem to have left early.
        await client.send_last(rewrite(piece, True))


def _as_it_is(piece: bytes, is_last: bool) -> bytes:
    return piece


class _Answers:
    """Counts the large answers that an engine fetches for one request.

    Connections and timers keep their context, and so this, long after the request. By then it refers to nothing.
    """

    size = 0
    refused = False

    def __init__(self) -> None:
        self.take_room: Callable[[int], None] | None = None
        self._exchanges: set[Exchange] = set()

    def hold(self, exchange: Exchange, size: int) -> None:
        if self.take_room is not None and not self.refused:
            self._exchanges.add(exchange)
            self.size += size
            try:
                self.take_room(size)
            except Refusal:
                self.refused = True
        if self.refused:
            raise UpstreamError("the gateway has no room for its answer")

    def give_up(self) -> None:
        self.refused = True
        for exchange in self._exchanges:
            exchange.close()

    def end(self) -> None:
        self.take_room = None
        self._exchanges.clear()


class Held:
    """Its body and its answers count against its tenant's share, for as long as they are in memory."""

    _clients_turn = True  # to send the body, or to read the answer
    _in_engine = False  # which has the body or the answers, and may keep them after the client has left
    _reading: asyncio.Task[object] | None = None
    _late: asyncio.TimerHandle | None = None  # while a short body is awaited: its URL is then checked without it
    _checking: asyncio.Task[None] | None = None
    _closed = False
    _length = 0  # of its body, as far as that is known
    _size = 0  # for which it has taken room

    def __init__(self, client: AnsweringHandler, scoped: Judged) -> None:
        self._client = client
        self._judged = scoped
        self._body = BytesIO()  # which gives its bytes up without a copy
        self._allowance = client.application.held
        self._tenant = (client.user.tenant_id or client.user.id) if client.user else ""
        self._answers = _Answers()

    @property
    def forwarded(self) -> bool:
        return self._judged.written

    @property
    def must_finish(self) -> bool:
        """A write that was forwarded is seen through, so that what it made or deleted is recorded."""
        return self._judged.written

    def require_size(self, size: int) -> None:
        setting = self._judged.body_setting
        if size > (limit := getattr(self._client.gateway.settings.limits, setting)):
            raise TooLarge("The body", limit, f"limits.{setting}")
        self._length = max(self._length, size)

    async def start(self) -> None:
        """A short body is as good as here, so its URL is checked with it. That saves the service a read."""
        if not self._judged.is_write:
            return
        is_near = 0 < self._length <= _SHORT_BODY_BYTES and "Expect" not in self._client.request.headers
        if is_near and self._judged.reads_for_url:
            self._late = asyncio.get_running_loop().call_later(_LATE_SECONDS, self._begin_checking)
        else:
            await self._judged.check_url()

    def _begin_checking(self) -> None:
        self._checking = asyncio.create_task(self._check_url())

    async def _check_url(self) -> None:
        try:
            await self._judged.check_url()
        except Exception as error:
            if self._late is not None:  # or the write has begun, and checks for itself
                self._client.fail(error)

    def _stop_timer(self) -> None:
        late, self._late = self._late, None
        if late is not None:
            late.cancel()

    def receive(self, chunk: bytes) -> Awaitable[None] | None:
        self._body.write(chunk)
        size = self._body.tell()
        # Room for all of a large body, so that a few arrive whole and not many in part.
        needed = max(size, self._length) if size > SLICE_BYTES else size
        self._allowance.stretch_for(needed)
        self._take_room(needed - self._size)
        ends_slice = size % SLICE_BYTES < len(chunk)
        return asyncio.sleep(0) if ends_slice else None  # or Tornado would read a fast upload to its end in one turn

    async def complete(self) -> None:
        client = self._client
        self._stop_timer()
        reply = await self._reply()
        await asyncio.sleep(0)  # so the answers of one turn go out together, as the requests did
        if len(reply.body) > HIGH_WATER:
            self._allowance.unpin(self)
            self._take_room_for_answer(max(0, len(reply.body) - self._answers.size))
        # What a create or an edit answers may be a secret that is shown once, under any name.
        varies = (self._judged.is_list or not self._judged.is_write) and compression.suits(reply)
        is_wanted = varies and compression.wish_in(client.request.headers).is_worth_it(len(reply.body))
        if packed := is_wanted and await self._compressed(reply.body):
            reply = Reply(reply.status, [one for one in reply.headers if one[0].lower() != "content-length"], packed)
        client.begin_answer(reply.status, [*reply.headers, ("Cache-Control", "no-store")])
        if varies:
            client.answer_headers["Vary"] += ", Accept-Encoding"
        if packed:
            client.answer_headers["Content-Encoding"] = "gzip"
        if reply.status in (204, 304):
            client.finish()  # Tornado refuses even an empty body
        elif len(reply.body) <= HIGH_WATER:
            client.finish(reply.body)
        else:
            await self._send_in_slices(reply.body)

    async def _reply(self) -> Reply:
        client, judged, answers = self._client, self._judged, self._answers
        self._clients_turn = False
        if judged.is_write:
            await self._allowance.pin(self, self._tenant)
        else:
            self._reading = asyncio.current_task()
        self._in_engine, answers.take_room = True, self._take_room
        on_holding.set(answers.hold)  # the task is this request's own
        try:
            if judged.is_write:
                return await judged.write(client.actor, self._whole_body())
            return await judged.read(client.relocate)
        except (Refusal, asyncio.CancelledError) as error:
            _drop_tracebacks(error)
            if judged.written or not answers.refused:
                raise
            raise short_of_room() from None
        finally:
            answers.end()
            self._in_engine, self._reading = False, None
            if self._closed:
                self._allowance.release(self)

    def _whole_body(self) -> bytes:
        body, self._body = self._body.getvalue(), BytesIO()
        return body

    def _take_room(self, size: int) -> None:
        """A large buffer takes more than it holds: it grows in steps, and the allocator keeps those that it outgrew."""
        self._size += size
        self._allowance.take(self, size * 9 // 8 if self._size > SLICE_BYTES else size, self._tenant)

    def _take_room_for_answer(self, size: int) -> None:
        """Nothing would give it back once the request has ended, as it may for this very room."""
        if not self._closed:
            self._take_room(size)
        if self._closed:
            raise refusals.client_left()

    async def _compressed(self, body: bytes) -> bytes:
        """Empty if it may hold a secret."""
        is_counted = len(body) > HIGH_WATER
        packer, packed = zlib.compressobj(1, wbits=compression.GZIP), BytesIO()
        grown = compression.WORKING_BYTES
        for start in range(0, len(body), compression.STEP_BYTES):
            if start:
                await asyncio.sleep(0)
            if is_counted:
                self._take_room_for_answer(grown)
            if compression.may_hold_secret(body, start):
                return b""
            grown = packed.write(packer.compress(body[start : start + compression.STEP_BYTES]))
        packed.write(packer.flush())
        return packed.getvalue()

    async def _send_in_slices(self, body: bytes) -> None:
        client = self._client
        self._clients_turn = True
        client.set_header("Content-Length", len(body))
        *starts, last = range(0, len(body), HIGH_WATER)
        for start in starts:
            await client.send(body[start : start + HIGH_WATER])
        await client.send_last(body[last:])

    @property
    def waits_for_client(self) -> bool:
        """A large one must have stalled: if each newcomer took its room, none would ever finish."""
        is_moving = self._size > SLICE_BYTES and time.monotonic() - self._client.stream.active_at < _STALLED_SECONDS
        return self._clients_turn and not is_moving

    def refuse(self, refusal: Refusal) -> None:
        """For the allowance, which has given this request's room to others."""
        self._answers.give_up()
        if self.forwarded:  # so it must not be told to try again
            self._client.abort(refusal)
        else:
            self._client.interrupt(refusal)
        asyncio.get_running_loop().call_soon(self._stop_reading)  # not now: this may be the reading task

    def _stop_reading(self) -> None:
        if self._reading is not None:
            self._reading.cancel()

    def close(self) -> None:
        self._closed = True
        self._stop_timer()
        self._judged.abandon()
        self._body = BytesIO()
        if not self._in_engine:
            self._allowance.release(self)


def _drop_tracebacks(error: BaseException | None) -> None:
    """Their frames refer to the body and to the error itself, and so would keep the body until the collector comes."""
    while error is not None:
        error = error.with_traceback(None).__context__
