"""What the proxy and `explain` need of either engine."""

from collections.abc import Callable
from typing import Protocol

from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.wall.replies import Reply
from gatekeeper.upstream.answer import Headers

Rewrite = Callable[[bytes, bool], bytes]  # of each piece of an answer, and whether it is the last


class Judged(Protocol):
    """One admitted request. If it `streams`, call `check_url` and forward it; if not, call `read` or `write`."""

    is_write: bool

    @property
    def written(self) -> bool:
        """Whether it has been forwarded, and is seen through whatever happens."""

    @property
    def streams(self) -> bool:
        """Whether there is nothing to judge or to record in its body or its answer."""

    @property
    def is_list(self) -> bool: ...

    @property
    def body_setting(self) -> str:
        """The name of the limit on its body."""

    @property
    def reads_for_url(self) -> bool:
        """Whether `check_url` asks the service for what `write` must ask again."""

    async def check_url(self) -> None:
        """Refuse what can be refused before the body has been read."""

    async def check(self, body: bytes) -> object:
        """Every check of a write, with nothing sent."""

    def confirm(self) -> None:
        """Refuse a stream that `check_url` would no longer allow."""

    def forwarded(self) -> tuple[str, Headers]:
        """The target and the headers with which to stream it."""

    def require_passable(self, status: int, headers: Headers) -> None:
        """Refuse to stream an answer that begins like this."""

    def rewriting(self, status: int, headers: Headers) -> tuple[Headers, Rewrite | None]:
        """The headers with which to stream that answer, and what to do to its body."""

    async def read(self, relocate: Callable[[str], str]) -> Reply: ...

    async def write(self, actor: Actor, body: bytes) -> Reply: ...

    def abandon(self) -> None:
        """Nobody waits for the answer any more."""
