"""Hashes and verifies passwords, on threads of its own."""

import asyncio
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from gatekeeper.core.errors import Invalid, Unavailable
from gatekeeper.core.settings.schema import LimitSettings
from gatekeeper.stores.records import fold

if TYPE_CHECKING:
    from passlib.context import CryptContext

T = TypeVar("T")

SHORTEST = 10


@cache
def _context() -> "CryptContext":
    from passlib.context import CryptContext  # on first use, and off the event loop: it is slow to import

    return CryptContext(
        schemes=["argon2", "django_pbkdf2_sha256", "django_pbkdf2_sha1", "django_argon2"],
        deprecated="auto",  # all but the first are verified, then replaced at that sign-in
        argon2__type="ID",
        argon2__memory_cost=19 * 1024,
        argon2__rounds=2,
        argon2__parallelism=1,
    )


def is_hash(text: str) -> bool:
    """Whether this is a well-formed hash of a scheme that can be verified."""
    try:
        _context().identify(text, resolve=True, required=True).from_string(text)
    except (ValueError, TypeError):
        return False
    return True


def _hash(password: str) -> str:
    return _context().hash(password)


def _verify(password: str, stored: str) -> tuple[bool, str | None]:
    try:
        if stored:
            return _context().verify_and_update(password, stored)
    except (ValueError, TypeError):
        pass
    _hash("as slow as a real check")
    return False, None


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
            raise Invalid.field(field, f"A password has at most {limit:,} characters (limits.password_length).")

    def require_strong(self, password: str, *names: str, field: str = "password") -> None:
        """The rules for a new password. `names` are the user's name and email."""
        self.require_within_limit(password, field)
        if len(password) < SHORTEST:
            raise Invalid.field(field, f"A password needs at least {SHORTEST} characters.")
        if fold(password.strip()) in {fold(name.strip()) for name in names}:
            raise Invalid.field(field, "A password may not be the user's name or email.")

    async def hash_new(self, password: str, *names: str, field: str = "password") -> str:
        self.require_strong(password, *names, field=field)
        return await self.hash(password, field)

    async def hash(self, password: str, field: str = "password") -> str:
        try:
            return await self._run(lambda: _hash(password))
        except ValueError:
            raise Invalid.field(field, "That password is too long, or is not valid text.") from None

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
                f"{limit} password checks are waiting (limits.waiting_password_checks). Try again shortly.", code="busy"
            )
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        finally:
            self._waiting -= 1
