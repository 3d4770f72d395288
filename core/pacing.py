"""Long work on the event loop, cut up so that other requests get their turn."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

T = TypeVar("T")

RECORDS_AT_ONCE = 1000


async def breathe() -> None:
    """Between two long steps, let other requests run to their end: that takes several turns of the loop."""
    await asyncio.sleep(0.002)


async def in_slices(records: Sequence[T]) -> AsyncIterator[Sequence[T]]:
    for start in range(0, len(records), RECORDS_AT_ONCE):
        if start:
            await breathe()
        yield records[start : start + RECORDS_AT_ONCE]
