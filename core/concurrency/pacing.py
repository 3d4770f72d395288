"""Long work on the event loop, cut up so that other requests get their turn."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Concatenate, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

RECORDS_AT_ONCE = 1000
SLICE_BYTES = 1024 * 1024  # of a held body, read or written between two turns of the event loop
_PARSED_IN_A_THREAD = 64 * 1024


async def yield_to_loop() -> None:
    """Between two long steps, let other requests run to their end: that takes several turns of the loop."""
    await asyncio.sleep(0.002)


async def in_slices(records: Sequence[T]) -> AsyncIterator[Sequence[T]]:
    for start in range(0, len(records), RECORDS_AT_ONCE):
        if start:
            await yield_to_loop()
        yield records[start : start + RECORDS_AT_ONCE]


async def parsed(parse: Callable[Concatenate[bytes, P], T], body: bytes, /, *args: P.args, **kwargs: P.kwargs) -> T:
    """On a thread, if the body is large."""
    if len(body) > _PARSED_IN_A_THREAD:
        return await asyncio.to_thread(parse, body, *args, **kwargs)
    return parse(body, *args, **kwargs)
