"""Orders this process's writes, so that none is judged by a state that another is about to change."""

import asyncio
from collections.abc import Collection
from contextlib import AbstractAsyncContextManager, nullcontext
from weakref import WeakValueDictionary


class Turns:
    """A write takes `on`, and then either `naming` or `unnamed`. One that is naming waits for nothing more."""

    def __init__(self) -> None:
        self._records: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._naming: set[_Turn] = set()
        self._unnamed: set[_Turn] = set()

    def on(self, record_id: str | None) -> AbstractAsyncContextManager[None]:
        """One write to a record at a time."""
        return self._records.setdefault(record_id, asyncio.Lock()) if record_id else nullcontext()

    def naming(self, record_ids: Collection[str]) -> AbstractAsyncContextManager[None]:
        """For a write that refers to these records. Any number of such writes run together."""
        return _Turn(record_ids, self._naming, self._unnamed, goes_first=False)

    def unnamed(self, record_id: str) -> AbstractAsyncContextManager[None]:
        """While this lasts, no write comes to refer to the record."""
        return _Turn([record_id], self._unnamed, self._naming, goes_first=True)


class _Turn:
    """Waits out the `others` that have one of its records. One that `goes_first` holds new ones off meanwhile."""

    _ended: asyncio.Event | None = None  # once another waits for it

    def __init__(
        self, record_ids: Collection[str], alike: set["_Turn"], others: set["_Turn"], goes_first: bool
    ) -> None:
        self._record_ids = record_ids
        self._alike = alike
        self._others = others
        self._goes_first = goes_first

    async def __aenter__(self) -> None:
        if self._goes_first:
            self._alike.add(self)
        try:
            while self._others and (other := next(filter(self._clashes, self._others), None)):
                other._ended = other._ended or asyncio.Event()
                await other._ended.wait()
        except BaseException:
            await self.__aexit__()
            raise
        self._alike.add(self)

    async def __aexit__(self, *_: object) -> None:
        self._alike.discard(self)
        if self._ended:
            self._ended.set()

    def _clashes(self, other: "_Turn") -> bool:
        return any(one in self._record_ids for one in other._record_ids)
