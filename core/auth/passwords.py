"""Hashes and verifies passwords, on threads of its own."""

import asyncio
import os
import unicodedata
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from gatekeeper.core.errors import Invalid, Unavailable
from gatekeeper.core.languages import Text
from gatekeeper.core.settings.schema import LimitSettings
from gatekeeper.core.text.names import tidy
from gatekeeper.stores.records import fold

if TYPE_CHECKING:
    from passlib.context import CryptContext

T = TypeVar("T")

SHORTEST = 10


@cache
def _context() -> "CryptContext":
    from passlib.context import CryptContext  # on first use, and off the event loop: it is slow to import

    return CryptContext(
        schemes=["argon2", "django_pbkdf2_sha256", "django_pbkdf2_sha1"],
        deprecated="auto",  # all but the first are verified, then replaced at that sign-in
        argon2__type="ID",
        argon2__memory_cost=19 * 1024,
        argon2__rounds=2,
        argon2__parallelism=1,
    )


def is_hash(text: str) -> bool:
    """Whether this is a well-formed hash of a scheme that can be verified."""
    try:
        text = _unwrapped(text)
        return bool(_context().identify(text, resolve=True, required=True).from_string(text).checksum)
    except (ValueError, TypeError):
        return False


def _unwrapped(stored: str) -> str:
    """Django puts its scheme's name before an ordinary argon2 hash. passlib knows that only of argon2i."""
    return stored.removeprefix("argon2") if stored.startswith("argon2$") else stored


def _composed(password: str) -> str:
    """One system types é as one character and another as two. Passwords are hashed with one (RFC 8265, 4.2.2)."""
    return unicodedata.normalize("NFC", password)


def _hash(password: str) -> str:
    return _context().hash(_composed(password))


def _verify(password: str, stored: str) -> tuple[bool, str | None]:
    """A hash from elsewhere, or from an earlier release, is of the password as it was typed then."""
    composed, plain = _composed(password), _unwrapped(stored)
    for spelling in dict.fromkeys((composed, password, unicodedata.normalize("NFD", password))):
        if _matches(spelling, plain):
            outdated = spelling != composed or plain != stored or _context().needs_update(plain)
            return True, _hash(password) if outdated else None
    return False, None


def _matches(password: str, stored: str) -> bool:
    try:
        if stored:
            return _context().verify(password, stored)
    except (ValueError, TypeError):
        pass
    _hash("as slow as a real check")
    return False


class Passwords:
    def __init__(self, limits: LimitSettings) -> None:
        self._limits = limits
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self._workers = min(cores, 4)
        self._threads = ThreadPoolExecutor(self._workers, thread_name_prefix="passwords")
        self._waiting = 0

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def require_within_limit(self, password: str, field: str = "password") -> None:
        if len(password) > (limit := self._limits.password_length):
            raise Invalid.field(
                field, Text("A password has at most {limit:,} characters (limits.password_length).", limit=limit)
            )

    def require_strong(self, password: str, *names: str, field: str = "password") -> None:
        """The rules for a new password. `names` are the user's name and email."""
        self.require_within_limit(password, field)
        if len(_composed(password)) < SHORTEST:
            raise Invalid.field(field, Text("A password needs at least {least} characters.", least=SHORTEST))
        if fold(tidy(password)) in {fold(tidy(name)) for name in names}:
            raise Invalid.field(field, Text("A password may not be the user's name or email."))

    async def hash_new(self, password: str, *names: str, field: str = "password") -> str:
        self.require_strong(password, *names, field=field)
        return await self.hash(password, field)

    async def hash(self, password: str, field: str = "password") -> str:
        try:
            return await self._run(lambda: _hash(password))
        except ValueError:
            raise Invalid.field(field, Text("That password is too long, or is not valid text.")) from None

    async def hash_all(self, passwords: Sequence[str], progress: Callable[[int, int], None]) -> list[str]:
        """A few at a time, so that sign-ins get their turn in between."""
        hashes: list[str] = []
        for start in range(0, len(passwords), self._workers):
            hashes += await asyncio.gather(*map(self.hash, passwords[start : start + self._workers]))
            progress(len(hashes), len(passwords))
        return hashes

    async def verify(self, password: str, stored: str) -> tuple[bool, str | None]:
        """Whether it matches, and a hash to replace an outdated one. Takes as long with no hash at all."""
        self.require_within_limit(password)
        return await self._run(lambda: _verify(password, stored))

    async def _run(self, work: Callable[[], T]) -> T:
        if self._waiting >= (limit := self._limits.waiting_password_checks):
            raise Unavailable(
                Text(
                    "{limit} password checks are waiting (limits.waiting_password_checks). Try again shortly.",
                    limit=limit,
                ),
                code="busy",
            )
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        finally:
            self._waiting -= 1
