"""Asks FarmCalendar for the parts of a list, and puts them together as it would have.

Farms are asked for by id. Parcels are asked for by `?farm=`, and single ones by id. Activities and assets take each
farm, to learn of new parcels, then `?parcel=` for each, and by id each record that has no parcel. The client's own
filters go with every part, and if one part fails, the list does.

FarmCalendar has no order for activities that start at the same instant. In parts they come in a steady one.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from datetime import datetime
from operator import itemgetter
from typing import Any
from urllib.parse import quote

from msgspec import Raw

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.catalog import SYNC_INSTEAD, Catalog, mirror
from gatekeeper.core.farms.client import open_large
from gatekeeper.core.farms.envelopes import Envelope
from gatekeeper.core.farms.farmcalendar import Kind, Placement, UnreadableError
from gatekeeper.core.farms.judge import parcel_place
from gatekeeper.core.wall.replies import Reply
from gatekeeper.core.wall.sending import refusal_for
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.errors import AnswerTooLargeError

AT_ONCE = 4  # requests for one list: FarmCalendar serves no more at a time
ACTIVITY_BYTES = 600

Get = Callable[[str, str], Awaitable[Reply]]  # of a path below the API's root, with a query


class PartFailedError(Exception):
    """Its argument is the reply, which answers for the whole list."""


class NeedsWholeListError(Exception):
    """The parts do not make up the list this time."""


class UnfitUpstreamError(NeedsWholeListError):
    """The upstream does not filter, sort or answer as FarmCalendar does, so they never will."""


class FanOut:
    """For one list. `query` is the client's, and `limit` the most bytes that all parts may have together."""

    def __init__(
        self, catalog: Catalog, get: Get, collection: str, query: str, limit: int, head: Get, party: str = ""
    ) -> None:
        self._party = party
        self._catalog = catalog
        self._get = get
        self._head = head
        self.collection = collection
        self.kind = catalog.kind_of(collection)
        self.query = query
        self.limit = limit
        self._bytes = 0
        self._parts: dict[str, list[tuple[float | None, Raw]]] = {}  # by the id asked for; each record with its time
        self._frame: tuple[Headers, Envelope] | None = None
        self.found: set[str] = set()  # the records' ids
        self.requests = 0

    async def each(self, step: Callable[[str], Awaitable[None]], ids: Iterable[str]) -> None:
        """Take one of the steps below for each id. The first failure ends them all."""
        waiting = sorted(ids, reverse=True)

        async def work() -> None:
            while waiting:
                await step(waiting.pop())

        if len(waiting) < 2:
            return await work()
        workers = [asyncio.create_task(work()) for _ in waiting[:AT_ONCE]]
        try:
            await asyncio.gather(*workers)
        finally:
            waiting.clear()
            for worker in workers:
                worker.cancel()

    async def meet_parcels(self, farm_id: str) -> None:
        """Have the mirror learn of any parcel that was put on this farm behind the gateway's back."""
        reply, envelope = await self._ask(f"{farmcalendar.FARMS}/{farm_id}", "", absent=404)
        if reply.status == 200:
            farm = _only_record(envelope)
            if not isinstance(farm.get(farmcalendar.PARCEL_FIELD), list):
                raise UnfitUpstreamError("a farm does not list its parcels")
            await self._catalog.settle(map(parcel_place, farmcalendar.parcels_of(farm)), self._party)

    async def by_id(self, record_id: str) -> None:
        reply, envelope = await self._ask(f"{self.collection}/{record_id}", self.query, absent=404)
        if self._frame is None:
            listed = [(n, farmcalendar.LIST_METHODS if n.lower() == "allow" else value) for n, value in reply.headers]
            self._frame = listed, envelope
        if reply.status == 200:
            await self._add(record_id, envelope.records, lambda place: place.id == record_id)

    async def within(self, scope_id: str) -> None:
        """The parcels of one farm, or what is on one parcel."""
        reply, envelope = await self._ask(self.collection, self._query_within(scope_id), absent=400)
        if reply.status == 400:
            if list(_only_record(envelope)) != [farmcalendar.NARROWING_FILTER[self.kind]]:
                raise NeedsWholeListError("the client's own filters are refused")
            await self._confirm_gone(Kind.FARM if self.kind is Kind.PARCEL else Kind.PARCEL, scope_id)
            return
        if envelope.shape == "record":
            raise refusal_for(UnreadableError("not a list"))
        if self.kind is Kind.PARCEL:
            await self._add(scope_id, envelope.records, lambda place: place.farm_id == scope_id)
        else:
            await self._add(scope_id, envelope.records, lambda place: place.parcel_ids == (scope_id,))
        self._frame = reply.headers, envelope

    async def count_within(self, scope_id: str) -> int | None:
        """About how many records `within` would find, by their length alone. None if the upstream does not tell it."""
        async with self._catalog.costs.slots.of(self._party):
            reply = await self._head(self.collection, self._query_within(scope_id))
        if reply.status == 400:  # it is gone
            return 0
        length = next((int(value) for name, value in reply.headers if name.lower() == "content-length"), 0) - len("[]")
        if reply.status != 200 or length < 0:
            return None
        each = next((len(raw) for part in self._parts.values() for _, raw in part), ACTIVITY_BYTES)
        return max(1, round(length / each)) if length else 0

    def _query_within(self, scope_id: str) -> str:
        return f"{self.query}{self.query and '&'}{farmcalendar.NARROWING_FILTER[self.kind]}={quote(scope_id)}"

    async def follow_missing(self, parcel_ids: set[str]) -> None:
        """The whole list would have shown the mirror where these have moved to."""
        missing = [one for one in parcel_ids - self.found if self._is_mirrored(Kind.PARCEL, one)]
        if len(missing) > SYNC_INSTEAD:
            self._catalog.sync.soon()
        else:
            await self.each(lambda parcel_id: self._catalog.look_up(Kind.PARCEL, parcel_id, self._party), missing)

    async def reply(self) -> Reply:
        """Latest first. FarmCalendar has no rule for records of one instant, so those come part by part."""
        if self._frame is None:  # this brings the envelope, and has the client's filters checked
            await self.by_id(farmcalendar.NO_ID)
        assert self._frame is not None
        headers, envelope = self._frame
        parts = [part for _, part in sorted(self._parts.items()) if part]
        records = [record for part in parts for record in part]
        if len(parts) > 1:
            if any(moment is None for moment, _ in records):
                raise UnfitUpstreamError("a record does not say its time")
            records.sort(key=itemgetter(0), reverse=True)
        if envelope.shape == "record":
            envelope.shape = "array"
        return Reply(200, headers, envelope.around([raw for _, raw in records]))

    async def _ask(self, path: str, query: str, absent: int) -> tuple[Reply, Envelope]:
        """`absent` is the status with which FarmCalendar says that there is no such id."""
        self.requests += 1
        async with self._catalog.costs.slots.of(self._party):
            reply = await self._get(path, query)
        if reply.status not in (200, absent):
            if reply.status < 401 or reply.status == 404:  # the whole list's answer is as quick, and names no part
                raise NeedsWholeListError(f"{path} answered {reply.status}")
            raise PartFailedError(reply)
        self._bytes += len(reply.body)
        if self._bytes > self.limit:
            raise refusal_for(AnswerTooLargeError(f"the parts of {self.collection} are too large"), self.limit)
        try:
            envelope = await open_large(reply.body)
        except UnreadableError as error:
            if reply.status == 400:  # which a client can bring about, so it says nothing of the upstream
                raise NeedsWholeListError("the request is refused as a whole") from error
            if reply.status == 404:
                raise UnfitUpstreamError("it does not serve single records") from error
            raise refusal_for(error) from error
        if envelope.shape == "results":
            raise UnfitUpstreamError("its lists come in pages")
        return reply, envelope

    async def _add(self, asked_for: str, records: list[Raw], fits: Callable[[Placement], bool]) -> None:
        part, names = self._parts.setdefault(asked_for, []), farmcalendar.order_fields(self.collection)
        async for some in in_slices(records):
            for raw in some:
                if (placed := envelopes.placed(self.kind, raw)) is None:  # the whole list would lose it too
                    continue
                record, place = placed
                if place.id is None or not fits(place):
                    raise UnfitUpstreamError("it ignores the filter")
                if place.id in self.found:
                    raise NeedsWholeListError("a record has moved between two requests")
                moment = _moment(record, names)
                if part and moment is not None and moment > (part[-1][0] or moment):
                    raise UnfitUpstreamError("its lists do not come latest first")
                self.found.add(place.id)
                part.append((moment, raw))

    async def _confirm_gone(self, kind: Kind, record_id: str) -> None:
        """Or an upstream that refuses every id would seem to have no records."""
        if self._is_mirrored(kind, record_id):
            await self._catalog.look_up(kind, record_id, self._party)
            if self._is_mirrored(kind, record_id):
                raise UnfitUpstreamError("it refuses the filter")

    def _is_mirrored(self, kind: Kind, record_id: str) -> bool:
        known = mirror.known(self._catalog.state.view, kind, record_id)
        return known is not None and known.is_present


def _only_record(envelope: Envelope) -> dict[str, Any]:
    try:
        return envelopes.parse(envelopes.only_record(envelope))
    except UnreadableError as error:
        raise UnfitUpstreamError(f"an answer is {error}") from error


def _moment(record: dict[str, Any], names: tuple[str, ...]) -> float | None:
    try:
        return datetime.fromisoformat(next(filter(None, map(record.get, names)), "")).timestamp()
    except (ValueError, TypeError, OverflowError):
        return None
