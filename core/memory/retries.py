"""Records what a service has already done, although the store may fail just then."""

import asyncio
import time
from collections.abc import Callable

from gatekeeper.core.errors import Refusal, Unavailable
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.state import State

PATIENCE_SECONDS = 30


def not_recorded(cause: str) -> Refusal:
    return Refusal(
        "The service took this write, but the gateway could not record it. Do not send it again: "
        "ask a platform admin to check its owner.",
        status=500,
        code="write_not_recorded",
        cause=cause,
    )


async def change_with_retries(
    state: State, actor: Actor, edit: Callable[[Draft], object], seconds: float = PATIENCE_SECONDS
) -> None:
    deadline = time.monotonic() + seconds
    while True:
        try:
            await state.change(actor, edit)
            return
        except Unavailable as error:
            if time.monotonic() > deadline:
                raise not_recorded(error.cause) from error
            await asyncio.sleep(0.5)
