"""A token with which the gateway asks a service in a user's name, outside any request of theirs."""

import time
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Protocol

from gatekeeper.core.auth.jwt.tokens import Tokens
from gatekeeper.core.errors import Unavailable
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.memory.state import State
from gatekeeper.stores.records import Session, User

SECONDS = 120


class _Gateway(Protocol):
    state: State
    tokens: Tokens


@asynccontextmanager
async def short_session(
    gateway: _Gateway, user: User, live: bool = True, seconds: float = SECONDS
) -> AsyncIterator[str]:
    """Yields an Authorization header. It must be `live` for a service that asks the gateway whether it is valid."""
    now, tokens = time.time(), gateway.tokens
    session = Session(
        id=uuid.uuid4().hex,
        user_id=user.id,
        created_at=now,
        expires_at=now + seconds,
        user_agent="GateKeeper",
        separate=tokens.has_own_key,
    )
    if session.separate:
        token = tokens.issue_sealed(user, session.expires_at, session.id, until=session.expires_at)
    else:
        token = tokens.issue(user, "access", session.expires_at, rjti=session.id)
    if live:
        await gateway.state.change(SYSTEM, lambda draft: draft.put(session))
    try:
        yield f"Bearer {token}"
    finally:
        if live:
            with suppress(Unavailable):
                await gateway.state.change(SYSTEM, lambda draft: draft.delete(session))
