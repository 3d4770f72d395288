"""Chooses how to fetch a list: whole, or only the parts that the caller could be shown.

Either way the answer is then judged record by record, so a wrong choice costs time and nothing else.

The whole list is taken if the parts would be more work for FarmCalendar, if no filter finds all that the caller may
view (`parts_of`), or if the request does not lend itself to it (`can_narrow`). It is also taken, for up to a day,
after FarmCalendar has ignored a filter or has sorted or paged differently.

A list that is only guessed to be short gets one try a day. That is given up after `PATIENCE_SECONDS`, or after about
four times what the parts take.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from msgspec import Struct

from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import BadGateway
from gatekeeper.core.farms import farmcalendar, filters
from gatekeeper.core.farms.farmcalendar import Kind, Resource
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.farms.lists import costs
from gatekeeper.core.farms.lists.fan_out import FanOut, NeedsWholeListError, PartFailedError, UnfitUpstreamError
from gatekeeper.core.farms.lists.parts import Parts, may_have_grown, parts_of
from gatekeeper.core.urls import paths
from gatekeeper.core.wall.replies import Reply
from gatekeeper.stores.records import Route

WORTH_SPARING = 10  # records: for fewer, a list is taken whole
USUAL_PER_PARCEL = 3  # records, in a list of which nothing is known yet
SAMPLE = 10  # of the caller's parcels, after which the size of such a list is guessed again
PATIENCE_SECONDS = 1.0  # at the least, for a whole list that is only guessed to be short
USUAL_BYTES = 1000  # of a record

log = logging.getLogger("gatekeeper.catalog")


def can_narrow(judge: Judge, resource: Resource, query: str) -> bool:
    """Any other parameter makes the list short already, or might change what is first in it."""
    return (
        judge.service.id == FARM_CALENDAR
        and judge.findings is None
        and resource.parent is None  # a nested list is one parent's
        and resource.collection in farmcalendar.KNOWN_COLLECTIONS
        and judge.catalog.kind_of(resource.collection) in costs.RECORD
        and "#" not in query  # which would cut off the gateway's filter, and make it seem to be ignored
        and _filters_in(query) <= farmcalendar.BROAD_FILTERS
    )


def _filters_in(query: str) -> frozenset[str]:
    """Of several values the last counts, and an empty one is no filter."""
    pairs = paths.last_values(query).split("&") if query else ()
    return frozenset(paths.query_key(pair) for pair in pairs if pair.partition("=")[2]) - {"format"}


class _Plan(Struct, frozen=True):
    user_id: str
    requests: int
    share: float  # of the whole list, going by the farms or parcels


class ListPlanner:
    """For one list, of which `can_narrow` is true. Call `fetch`, and then `note_length` with the answer's."""

    _plan: _Plan
    _planned_at: int  # in the view's updates

    def __init__(self, judge: Judge, route: Route, gathering: FanOut, whole: Callable[[], Awaitable[Reply]]) -> None:
        self._judge = judge
        self._view = judge.catalog.state.view
        self._fan_out = gathering
        self._whole = whole
        self._kind = gathering.kind
        self._filters = _filters_in(gathering.query)
        self._habits = judge.catalog.costs.habits_of(route.base_url, gathering.collection)
        self._size = judge.catalog.costs.size_of(route.base_url, gathering.collection, self._filters)
        self._record_cost = costs.RECORD[self._kind]
        self._narrowed = False

    async def fetch(self) -> Reply:
        if self._habits.filters is False:
            return await self._whole()
        if self._kind is Kind.FARM:
            await filters.settle_outlines(self._judge)
        if parts := parts_of(self._judge, self._kind, self._fan_out.collection):
            self._plan, self._planned_at = self._plan_for(parts), self._judge.catalog.state.updates
            if not self._pays(self._records) and (reply := await self._whole_unless_long()):
                return reply
            with suppress(NeedsWholeListError):
                return await self._narrow(await self._latest(parts))
        return await self._whole()

    async def _latest(self, parts: Parts) -> Parts:
        """With what the caller made a moment ago on another gateway. No answer for the older parts would name it."""
        state = self._judge.catalog.state
        if not may_have_grown(self._judge, self._kind):
            return parts
        await self._judge.catalog.doubts.catch_up()
        if state.updates == self._planned_at:
            return parts
        if latest := parts_of(self._judge, self._kind, self._fan_out.collection):
            return latest
        raise NeedsWholeListError("the caller's rights have changed")

    def note_length(self, records: int) -> None:
        if not self._narrowed:
            self._size.records, self._size.counted = records, not self._filters  # other values, another length
            self._size.estimate = None

    # What it costs

    @property
    def _records(self) -> float:
        """In the whole list."""
        return self._usual_records if (guess := self._size.best_guess) is None else guess

    @property
    def _usual_records(self) -> float:
        if self._kind is Kind.FARM:
            return len(self._view.farms)
        return len(self._view.parcels) * (USUAL_PER_PARCEL if self._kind is Kind.LINKED else 1)

    def _guess(self, records: float) -> None:
        if not self._size.counted:
            self._size.records = max(records, self._size.records or 0)

    async def _estimate(self, own_ids: list[str], per_parcel: float) -> None:
        size, survey = self._size, self._size.survey
        is_in_doubt = self._plan.requests > 1  # the whole list never costs less than one part
        if size.counted or not (is_in_doubt or per_parcel):
            return
        survey.note_callers(per_parcel)
        if is_in_doubt and survey.is_open:
            other_ids = {parcel.id for parcel in self._view.parcels if parcel.is_present}.difference(own_ids)
            await survey.widen(list(other_ids), self._fan_out.count_within)
        size.estimate = per_parcel * len(own_ids) + survey.per_parcel * (len(self._view.parcels) - len(own_ids))

    def _plan_for(self, parts: Parts) -> _Plan:
        user_id, requests = self._judge.caller().user.id, len(parts.farms)
        if self._kind is Kind.FARM:
            return _Plan(user_id, requests, requests / max(len(self._view.farms), 1))
        parcels = len(parts.parcels_in(self._view))
        requests += len(parts.parcels) if self._kind is Kind.PARCEL else parcels
        requests += sum(one.farm_id not in parts.farms for one in parts.loose)  # the others are mostly on a parcel
        return _Plan(user_id, requests, parcels / max(len(self._view.parcels), 1))

    def _pays(self, records: float) -> bool:
        """By the work that FarmCalendar does: it is one Python process, so asking side by side saves little."""
        own = records * self._plan.share
        narrowed = max(self._cost(self._plan.requests, own), self._size.spent.get(self._plan, 0))
        return records - own > WORTH_SPARING and narrowed <= self._cost(1, records)

    def _cost(self, requests: int, records: float) -> float:
        return requests * costs.REQUEST + records * self._record_cost

    async def _whole_unless_long(self) -> Reply | None:
        """None if it turns out so long that the parts pay after all."""
        bearable = 4 * self._cost(self._plan.requests, 0) + self._size.spent.get(self._plan, 0)
        wait_budget = max(PATIENCE_SECONDS, bearable * costs.ACTIVITY_SECONDS)
        too_many = wait_budget / costs.ACTIVITY_SECONDS / self._record_cost
        may_be_long = self._pays(self._usual_records) or (self._size.estimate is not None and self._pays(too_many))
        try:
            async with asyncio.timeout(wait_budget if may_be_long and not self._size.counted else None):
                return await self._whole()
        except TimeoutError:
            self._guess(too_many)
        except BadGateway as error:
            if error.code != "answer_too_large":
                raise
            self._size.counted = False
            self._guess(self._fan_out.limit / USUAL_BYTES)
            if not self._pays(self._records):
                raise
        return None

    async def _whole_in_place_of(self, requests: int) -> Reply | None:
        """None if these further requests cost less."""
        if self._cost(requests, 0) <= self._cost(1, self._records):
            return None
        if reply := await self._whole_unless_long():
            self._fan_out.requests += requests  # so that the next time this is known beforehand
        return reply

    # The parts

    async def _narrow(self, parts: Parts) -> Reply:
        fan_out = self._fan_out
        try:
            if self._kind is Kind.FARM:
                await fan_out.each(fan_out.by_id, parts.farms)
            elif self._kind is Kind.PARCEL:
                await self._gather_parcels(parts)
            elif whole := await self._gather_linked(parts):
                return whole
            reply = await fan_out.reply()
        except PartFailedError as error:
            reply = error.args[0]
        except UnfitUpstreamError as error:
            if self._habits.filters is not False:
                log.warning("FarmCalendar's %s is fetched whole for every caller: %s.", fan_out.collection, error)
            self._habits.filters = False
            raise
        finally:
            self._size.note_spent(self._plan, self._cost(fan_out.requests, len(fan_out.found)))
        self._narrowed = True
        return reply

    async def _gather_parcels(self, parts: Parts) -> None:
        fan_out, mirrored = self._fan_out, parts.parcels_in(self._view)
        await self._within(sorted(parts.farms))
        await fan_out.each(fan_out.by_id, parts.parcels - fan_out.found)
        if not self._filters:
            await fan_out.follow_missing(mirrored)

    async def _gather_linked(self, parts: Parts) -> Reply | None:
        """Returns the whole list, if half-way that proves to be cheaper."""
        fan_out = self._fan_out
        await fan_out.each(fan_out.meet_parcels, parts.farms)
        parcels = sorted(parts.parcels_in(self._view))
        sample, others = parcels[:SAMPLE], parcels[SAMPLE:]
        await self._within(sample)
        if sample:
            await self._estimate(parcels, len(fan_out.found) / len(sample))
        if whole := await self._whole_in_place_of(len(others)):
            return whole
        await self._within(others)
        loose = {one.id for one in parts.loose} - fan_out.found
        if whole := await self._whole_in_place_of(len(loose)):
            return whole
        await fan_out.each(fan_out.by_id, loose)
        return None

    async def _within(self, scope_ids: list[str]) -> None:
        fan_out = self._fan_out
        if scope_ids and self._habits.filters is None:  # one at first, for it may bring the whole list
            await fan_out.within(scope_ids[0])
            self._habits.filters, scope_ids = self._habits.filters is not False, scope_ids[1:]
        await fan_out.each(fan_out.within, scope_ids)
