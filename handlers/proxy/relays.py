"""The two ways in which an admitted request travels: streamed as it comes, or held to be judged."""

import asyncio
from collections.abc import Awaitable
from io import BytesIO
from typing import Protocol

from gatekeeper.core.errors import TooLarge
from gatekeeper.core.pacing import SLICE_BYTES
from gatekeeper.core.wall.interface import Judged
from gatekeeper.core.wall.sending import refusal_for
from gatekeeper.handlers.proxy.answering import AnsweringHandler
from gatekeeper.upstream.errors import UpstreamError
from gatekeeper.upstream.exchange import Exchange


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
            piece = answer.take()
            if answer.complete:
                if client.request.method == "HEAD" or answer.status in (204, 304):
                    client.flush()  # so that Tornado leaves the headers as they are
                client.finish(piece)
                return
            while not answer.complete or answer.chunks:
                await client.send(piece)
                piece = await exchange.read()
        except UpstreamError as error:
            raise refusal_for(error) from error
        # With its end, or a client that leaves as soon as it has all the bytes would seem to have left early.
        await client.send_last(piece)


class Held:
    def __init__(self, client: AnsweringHandler, scoped: Judged) -> None:
        self._client = client
        self._judged = scoped
        self._body = BytesIO()  # which gives its bytes up without a copy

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

    async def start(self) -> None:
        if self._judged.is_write:
            await self._judged.check_url()

    def receive(self, chunk: bytes) -> Awaitable[None] | None:
        self._body.write(chunk)
        ends_slice = self._body.tell() % SLICE_BYTES < len(chunk)
        self._client.application.held.take(self._client.stream, len(chunk))
        return asyncio.sleep(0) if ends_slice else None  # or Tornado would read a fast upload to its end in one turn

    async def complete(self) -> None:
        client = self._client
        if self._judged.is_write:
            body, self._body = self._body.getvalue(), BytesIO()
            reply = await self._judged.write(client.actor, body)
        else:
            reply = await self._judged.read(client.relocate)
        await asyncio.sleep(0)  # so the answers of one turn go out together, as the requests did
        client.begin_answer(reply.status, [*reply.headers, ("Cache-Control", "no-store")])
        if reply.status in (204, 304):
            client.finish()  # Tornado refuses even an empty body
        elif len(reply.body) <= SLICE_BYTES:
            client.finish(reply.body)
        else:
            await self._send_in_slices(reply.body)

    async def _send_in_slices(self, body: bytes) -> None:
        client = self._client
        client.application.held.take(client.stream, len(body))
        client.set_header("Content-Length", len(body))
        *starts, last = range(0, len(body), SLICE_BYTES)
        for start in starts:
            await client.send(body[start : start + SLICE_BYTES])
        await client.send_last(body[last:])

    def close(self) -> None:
        self._judged.abandon()
        self._body = BytesIO()
        self._client.application.held.release(self._client.stream)
