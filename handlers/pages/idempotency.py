"""A double click or a reload sends a form twice. It has one effect, and both requests get the same answer.

A form needs nothing for this but `xsrf()` in its template, and `self.actor` as the author of its changes.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
from msgspec.structs import replace
from tornado.escape import to_unicode

from gatekeeper.core.auth.receipts import AlreadySent, Submission
from gatekeeper.core.errors import Refusal
from gatekeeper.core.memory.draft import Actor
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.cookies import WithCookies
from gatekeeper.stores.records import Session

# The XSRF token makes a form unguessable, and its random mask tells one drawing of a page from the next. A script may
# use one token for many requests that are alike, so only a form with this hidden field counts as sent twice.
ONCE = "_once"
ONCE_HTML = f'<input type="hidden" name="{ONCE}" value="yes">'

SHOWN_SECONDS = 600  # a later repeat is only told that it is one
ANONYMOUS_SECONDS = 60  # how long a repeat is recognised, of a form that needs no session

_OF_ONE_REQUEST = ("date", "x-request-id")


class Answer(msgspec.Struct, frozen=True):
    status: int
    headers: list[tuple[str, str]]
    cookies: list[tuple[str, str, dict[str, Any]]]
    body: bytes
    session_id: str  # if not empty, no other may see it
    given_at: float


class Idempotent(WithCookies):
    session: Session | None = None
    submission: Submission | None = None  # of the form that was sent, if it has ONCE
    _held_cookies: list[tuple[str, str, dict[str, Any]]] | None = None  # a list while the answer is held back

    @property
    def actor(self) -> Actor:
        return replace(super().actor, before_commit=self.submission.claim_if_changed if self.submission else None)

    @property
    def tied_to(self) -> str:
        """A secret beside the form, without which a request is no repeat of it."""
        return ""

    async def claim_form(self) -> None:
        """Ahead of an effect that is no change by `self.actor`, such as a request to another server."""
        if self.submission:
            await self.gateway.state.change(self.actor, self.submission.claim)

    def recognise_form(self) -> Submission | None:
        request, state = self.request, self.gateway.state
        if not request.body_arguments.keys() >= {ONCE, "_xsrf"}:
            return None
        files = {name: [upload.body for upload in uploads] for name, uploads in request.files.items()}
        content = msgspec.msgpack.encode((request.path, request.query, request.body_arguments, files, self.tied_to))
        if self.session is None or self.access is Access.ANYONE:
            return Submission(state, content, "", ANONYMOUS_SECONDS)
        return Submission(
            state, content, self.session.user_id, self.gateway.settings.login.browser_session_hours * 3600
        )

    def guard_post(self, submission: Submission) -> None:
        """From `prepare`. Tornado looks the method up afterwards, so no page has to remember this."""
        post = self.post

        async def post_once(*path: str) -> None:
            del self.post  # which would be a cycle
            answer = await self._held_answer(post, path)
            if answer is None:
                self.finish()
            elif submission.is_repeat:
                await self.repeat_answer(submission)
            else:
                if submission.had_effect:
                    await submission.keep(msgspec.msgpack.encode(answer))
                self._give(answer)

        self.submission = submission
        self.post = post_once

    async def repeat_answer(self, submission: Submission) -> None:
        answer = msgspec.msgpack.decode(await submission.first_answer(), type=Answer)
        is_theirs = answer.session_id in ("", self.session and self.session.id)
        if not is_theirs or time.time() > answer.given_at + SHOWN_SECONDS:
            raise AlreadySent
        self.refusal = None
        self._give(answer)

    async def _held_answer(self, post: Callable[..., Awaitable[None] | None], path: tuple[str, ...]) -> Answer | None:
        """Run the method, and send nothing. None if it has streamed its answer, which then cannot be kept."""
        cookies = self._held_cookies = []
        try:
            if (running := post(*path)) is not None:
                await running
        except Refusal as refusal:
            self.refuse(refusal)
        finally:
            self._held_cookies = None
        if self.headers_sent:
            return None
        headers = [
            (name, value) for name, value in self.answer_headers.get_all() if name.lower() not in _OF_ONE_REQUEST
        ]
        body = self.unsent_body
        # A page may show a secret, and must not come back after signing out. A redirect may be that of signing out.
        session_id = self.session.id if self.session and body else ""
        return Answer(self.get_status(), headers, cookies, body, session_id, time.time())

    def _give(self, answer: Answer) -> None:
        self.clear()
        self.set_status(answer.status)
        for name, value in answer.headers:
            self.set_header(name, value)
        for name, value, options in answer.cookies:
            self.set_cookie(name, value, **options)
        self.finish(answer.body or None)

    # While the answer is held back

    def set_cookie(self, name: str, value: str | bytes, *args: Any, **options: Any) -> None:
        if self._held_cookies is None:
            super().set_cookie(name, value, *args, **options)
        else:
            self._held_cookies.append((name, to_unicode(value), options))

    def finish(self, chunk: str | bytes | dict[Any, Any] | None = None) -> "asyncio.Future[None]":
        if self._held_cookies is None:
            return super().finish(chunk)
        if chunk is not None:
            self.write(chunk)
        held: asyncio.Future[None] = asyncio.Future()
        held.set_result(None)
        return held
