"""Sends mail in the background, so that a slow or dead mail server holds up no request.

The queue is in memory, because the letters hold secrets. A mail that the server puts off is tried again for an hour.
One that fails is reported.
"""

import asyncio
import heapq
import itertools
import logging
import time
from collections import defaultdict
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from gatekeeper.core.errors import Invalid, Unavailable
from gatekeeper.core.languages import Text
from gatekeeper.core.mail import unsent
from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.settings.schema import Settings
from gatekeeper.stores.records import User

if TYPE_CHECKING:
    from gatekeeper.core.mail.smtp import Courier

MAX_WAITING = 20_000
FIRST_RETRY_SECONDS = 15  # then each pause is as long as the mail has waited
LONGEST_RETRY_SECONDS = 300
LAST_MAILS_SECONDS = 1  # how long a gateway that is stopping goes on sending
LAST_REPORT_SECONDS = 2  # and then waits for its store

log = logging.getLogger("gatekeeper.mail")


class Queued(Struct, order=True):
    batch_size: int  # first in the order: one person's link does not wait behind a whole import
    number: int
    letter: Letter
    since: float
    outcome: asyncio.Future[str]  # why it failed, or empty. Only a command should wait for it
    delayed_by: str = ""  # why its last try was put off

    @property
    def last_try(self) -> float:
        return self.since + unsent.WAIT_SECONDS - FIRST_RETRY_SECONDS


class Mailer:
    def __init__(self, settings: Settings, state: State) -> None:
        self.is_set_up = bool(settings.mail.url)
        self._settings = settings
        self._state = state
        self._queue: list[Queued] = []
        self._numbers = itertools.count()
        self._in_hand: list[Queued] = []  # out of the queue, and not yet reported
        self._put_off: dict[int, Queued] = {}  # by number, until their next try
        self._is_sending = False
        self._tasks: set[asyncio.Task[None]] = set()
        self._closing = asyncio.Event()

    def require_set_up(self) -> None:
        if not self.is_set_up:
            raise Invalid(Text("This gateway sends no mail: mail.url is not set."), code="no_mail")

    def language_for(self, user: User) -> str:
        return user.language or self._settings.mail.language

    def link(self, path: str) -> str:
        """For a letter. Never from a request, whose Host header anyone can choose."""
        return self._settings.server.public_url.rstrip("/") + path

    async def send(self, *letters: Letter) -> list[Queued]:
        """Queue the letters. What becomes of each goes to the audit trail, and a failure to the console too."""
        self.require_set_up()
        # One that was put off would arrive after the newer, and perhaps with a link that the newer has voided.
        matters = set(map(_matter, letters))
        outdated = [number for number, waiting in self._put_off.items() if _matter(waiting.letter) in matters]
        await self._report([self._put_off.pop(number) for number in outdated], "A newer mail took its place.")
        await self._state.change(SYSTEM, unsent.note_waiting, letters)
        loop, now = asyncio.get_running_loop(), time.time()
        batch = [Queued(len(letters), next(self._numbers), letter, now, loop.create_future()) for letter in letters]
        held = len(self._queue) + len(self._put_off)
        if held and held + len(batch) > MAX_WAITING:
            await self._report(batch, "Too many mails were waiting already.")
        else:
            self._enqueue(batch)
        return batch

    def _enqueue(self, batch: Sequence[Queued]) -> None:
        for waiting in batch:
            heapq.heappush(self._queue, waiting)
        if not self._is_sending:
            self._is_sending = True
            self.in_background(self._send_all())

    def in_background(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.remove)

    async def pause(self, seconds: float) -> None:
        """For work in the background. It ends early if the gateway is stopping."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._closing.wait(), seconds)

    async def finish(self) -> None:
        """Wait until there is nothing left to send."""
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def close(self) -> None:
        self._closing.set()
        with suppress(TimeoutError):
            await asyncio.wait_for(self.finish(), LAST_MAILS_SECONDS)
        for task in self._tasks:
            task.cancel()
        await self.finish()
        self._take_all()
        self._in_hand += self._put_off.values()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._report(self._in_hand, unsent.STOPPED), LAST_REPORT_SECONDS)

    async def _send_all(self) -> None:
        courier = None
        try:
            while self._queue:
                self._in_hand = [heapq.heappop(self._queue)]
                courier, error, is_temporary = await self._deliver(courier, self._in_hand[0])
                if is_temporary and not self._closing.is_set():
                    await self._try_later(error)
                done, self._in_hand = self._in_hand, []
                await self._report(done, error)
                if courier and not self._queue:
                    await courier.hang_up()
        finally:
            self._is_sending = False
            if courier:
                courier.drop()

    async def _deliver(self, courier: "Courier | None", waiting: Queued) -> tuple["Courier | None", str, bool]:
        """The courier for the next letter, why this one failed, and whether that may pass."""
        if time.time() > waiting.since + unsent.WAIT_SECONDS:
            too_slow = "The mail server was too slow to take this mail within an hour."
            return courier, waiting.delayed_by or too_slow, False
        if unsent.is_withdrawn(self._state.view, waiting.letter, waiting.since):
            return courier, "Its recipient has been erased.", False
        await asyncio.to_thread(_preload)
        from gatekeeper.core.mail import smtp

        try:
            courier = courier or await asyncio.to_thread(smtp.Courier, self._settings)
            await courier.deliver(waiting.letter)
        except smtp.NotSent as failure:
            if isinstance(failure, smtp.ServerUnusable):
                self._take_all()  # or each would wait for the same silence in turn
            return courier, str(failure), failure.is_temporary
        except Exception as fault:  # its text may quote the letter
            if courier:
                courier.drop()
            return courier, f"The gateway could not send this mail ({type(fault).__name__}).", False
        return courier, "", False

    async def _try_later(self, reason: str) -> None:
        """Puts off those in hand that have time left."""
        now, batches = time.time(), defaultdict(list)
        later = [waiting for waiting in self._in_hand if now < waiting.last_try]
        self._in_hand = [waiting for waiting in self._in_hand if now >= waiting.last_try]
        news = [waiting.letter for waiting in later if waiting.delayed_by != reason]
        for waiting in later:
            waiting.number, waiting.delayed_by = next(self._numbers), reason  # behind those that had no try yet
            self._put_off[waiting.number] = waiting
            pause = min(max(now - waiting.since, FIRST_RETRY_SECONDS), LONGEST_RETRY_SECONDS, waiting.last_try - now)
            batches[pause].append(waiting.number)
        for pause, numbers in batches.items():
            self.in_background(self._retry(pause, numbers))
        if news:
            log.warning("Mails put off: %d. They are tried again for up to an hour. %s", len(news), reason)
            with suppress(Unavailable):  # the log tells of the store's fault
                await self._state.change(SYSTEM, unsent.note_delay, news, reason)

    async def _retry(self, seconds: float, numbers: Sequence[int]) -> None:
        await self.pause(seconds)
        self._enqueue([self._put_off.pop(number) for number in numbers if number in self._put_off])

    def _take_all(self) -> None:
        self._in_hand, self._queue = self._in_hand + sorted(self._queue), []

    async def _report(self, batch: Sequence[Queued], error: str) -> None:
        def note(draft: Draft) -> None:
            for waiting in batch:
                if not unsent.is_withdrawn(draft, waiting.letter, waiting.since):
                    unsent.note_outcome(draft, waiting.letter, error)

        if not batch:
            return
        if error:
            log.error("Mails not sent: %d. %s", len(batch), error)
        try:
            await self._state.change(SYSTEM, note)
        except Unavailable:
            log.error("The store is away, so the audit trail misses what became of %d mails.", len(batch))
        for waiting in batch:
            if not waiting.outcome.done():
                waiting.outcome.set_result(error)


def _matter(letter: Letter) -> tuple[str | None, ...]:
    return letter.tenant_id, letter.user_id, letter.recipient, letter.subject


def _preload() -> None:
    """Off the event loop: it is slow to import."""
    import gatekeeper.core.mail.smtp  # noqa: F401
