"""Sends requests whose answers are held whole, a client's or the gateway's own, and words their failure."""

import asyncio
from collections.abc import Iterable

from gatekeeper.core.concurrency.pacing import SLICE_BYTES
from gatekeeper.core.errors import BadGateway, Refusal
from gatekeeper.core.text import bodies
from gatekeeper.core.wall.replies import Reply, asking_for
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.client import PooledClient
from gatekeeper.upstream.connection import Origin
from gatekeeper.upstream.errors import AnswerTooLargeError, UpstreamError, UpstreamTimeoutError
from gatekeeper.upstream.exchange import Exchange


def unfilterable(cause: str) -> BadGateway:
    return BadGateway("The service's answer could not be checked.", code="unfilterable_answer", cause=cause)


def refusal_for(error: Exception, limit: int = 0) -> Refusal:
    """What the caller is told. The upstream's address goes only into the cause, for the log."""
    cause = str(error)
    if isinstance(error, UpstreamTimeoutError):
        return BadGateway("The service did not answer in time.", status=504, code="gateway_timeout", cause=cause)
    if isinstance(error, AnswerTooLargeError):
        message = f"The service's answer is over the limit of {limit:,} bytes (limits.scoped_answer_bytes)."
        return BadGateway(message, code="answer_too_large", cause=cause)
    if isinstance(error, UpstreamError):
        return BadGateway("The service is unreachable, or its answer is broken.", cause=cause)
    return unfilterable(cause)


class Sender:
    """What one client's request sends to its service. All of it stops when the client leaves, unless it has written."""

    def __init__(self, client: PooledClient, origin: Origin, limit: int) -> None:
        self.written = False  # a write has been forwarded: from then on it is seen through, whatever happens
        self._client = client
        self._origin = origin
        self._limit = limit
        self._exchanges: list[Exchange] = []  # under way
        self._abandoned = False

    def abandon(self) -> None:
        self._abandoned = True
        if not self.written:
            for exchange in self._exchanges:
                exchange.close()

    def require_client(self) -> None:
        if self._abandoned and not self.written:
            raise Refusal("The request ended before it was forwarded.")

    async def send(
        self, method: str, target: str, headers: Headers, body: Iterable[bytes], length: int, once: bool = False
    ) -> Reply:
        """`once` is for a request that must not be repeated on a new connection, whatever its method."""
        self.require_client()
        is_large = length > SLICE_BYTES
        whole, declared = (None, length) if is_large else (b"".join(body), None)
        exchange = self._client.exchange(self._origin, method, target, headers, whole, declared)
        if once:
            exchange.send_once()
        self._exchanges.append(exchange)
        try:
            return await reply_to(exchange, self._limit, body if is_large else None)
        finally:
            self._exchanges.remove(exchange)


async def ask(
    client: PooledClient,
    origin: Origin,
    method: str,
    target: str,
    authorization: str,
    accept: str,
    limit: int,
    body: bytes = b"",
    body_type: str = "",
) -> Reply:
    """A request of the gateway's own, which carries nothing of a client's but its token."""
    headers = asking_for(accept, [("Authorization", authorization)])
    if body:
        headers.append(("Content-Type", body_type or bodies.JSON))
    return await reply_to(client.exchange(origin, method, target, headers, body), limit)


async def reply_to(exchange: Exchange, limit: int, upload: Iterable[bytes] | None = None) -> Reply:
    """With all of its headers. `upload` is the body of an exchange that was opened without one."""
    uploading = None
    try:
        await exchange.start()
        uploading = None if upload is None else asyncio.create_task(_upload(exchange, upload))
        answer = await exchange.head()
        return Reply(answer.status, answer.headers, await exchange.read_all(limit))
    except UpstreamError as error:
        raise refusal_for(error, limit) from error
    finally:
        exchange.close()
        if uploading is not None:
            uploading.cancel()


async def _upload(exchange: Exchange, pieces: Iterable[bytes]) -> None:
    for piece in pieces:
        await (exchange.write(piece) or asyncio.sleep(0))
    exchange.end()
