"""Sends a request whose answer is held whole, and words its failure."""

import asyncio
from collections.abc import Iterable

from gatekeeper.core.errors import BadGateway, Refusal
from gatekeeper.core.wall.replies import Reply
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
