"""One write at a time to a name that has no tag, over all gateways, and a memory of writes that are in doubt."""

import asyncio
import time
import uuid
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from msgspec.structs import replace

from gatekeeper.core.errors import Unavailable
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Turn

LEASE_SECONDS = 15  # renewed while the write lasts, so a crashed gateway holds up the others only this long
PATIENCE_SECONDS = 60


class Lease:
    """For one write. `doubt_seconds` is how long a service may go on with a request that nobody waits for."""

    def __init__(self, state: State, keys: Sequence[str], party: str, doubt_seconds: float) -> None:
        self.doubt_seconds = doubt_seconds
        self.leave_doubt = 0.0  # seconds for which other parties must still reckon with this write
        self._state = state
        self._keys = keys
        self._party = party
        self._holder = uuid.uuid4().hex

    @asynccontextmanager
    async def taken(self) -> AsyncIterator[None]:
        if not self._keys:
            yield
            return
        deadline = time.monotonic() + PATIENCE_SECONDS
        while await self._state.wait_until(self._are_free, deadline - time.monotonic()):
            if await self._state.change(SYSTEM, self._take):
                break
        else:
            raise Unavailable("Another write to these records is still under way. Try again shortly.", code="busy")
        renewal = asyncio.create_task(self._keep())
        try:
            yield
        finally:
            renewal.cancel()
            with suppress(Unavailable):  # the lease then runs out, as after a crash
                await self._state.change(SYSTEM, self._release)

    def are_held(self, view: View) -> bool:
        return len(self._held(view)) == len(self._keys)

    def others_doubt(self, key: str) -> float:
        """For how many more seconds another party's earlier write may take effect."""
        turn = self._state.view.turns.get(key)
        ends = [until for party, until in (turn.doubts if turn else ()) if party != self._party]
        return max(0, max(ends, default=0) - time.time())

    def _held(self, view: View) -> list[Turn]:
        return [turn for turn in map(view.turns.get, self._keys) if turn and turn.holder == self._holder]

    def _are_free(self, view: View) -> bool:
        return not any(turn and turn.held_until > time.time() for turn in map(view.turns.get, self._keys))

    def _take(self, draft: Draft) -> bool:
        if not self._are_free(draft):
            return False
        for key in self._keys:
            turn = draft.turns.get(key) or Turn(id=key, expires_at=0)
            if turn.holder:  # who never gave it back
                turn = _doubted(turn, turn.held_until + self.doubt_seconds)
            self._lease(draft, replace(turn, holder=self._holder, party=self._party))
        return True

    def _lease(self, draft: Draft, turn: Turn) -> None:
        held_until = time.time() + LEASE_SECONDS
        expires_at = max(turn.expires_at, held_until + self.doubt_seconds)
        draft.put(replace(turn, held_until=held_until, expires_at=expires_at))

    async def _keep(self) -> None:
        def renew(draft: Draft) -> None:
            for turn in self._held(draft):
                self._lease(draft, turn)

        while True:
            await asyncio.sleep(LEASE_SECONDS / 3)
            with suppress(Unavailable):
                await self._state.change(SYSTEM, renew)

    def _release(self, draft: Draft) -> None:
        for held in self._held(draft):
            turn = _doubted(held, time.time() + self.leave_doubt)
            if turn.doubts:
                last = max(until for _, until in turn.doubts)
                draft.put(replace(turn, holder="", party="", held_until=0, expires_at=last))
            else:
                draft.delete(turn)


def _doubted(turn: Turn, until: float) -> Turn:
    """With its holder's write in doubt until then, and without the doubts that are over."""
    doubts = dict(turn.doubts)
    doubts[turn.party] = max(until, doubts.get(turn.party, 0))
    return replace(turn, doubts=tuple(doubt for doubt in doubts.items() if doubt[1] > time.time()))
