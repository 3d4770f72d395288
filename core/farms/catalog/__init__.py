"""The catalog: where FarmCalendar is, and look-ups for the ids that the mirror does not know yet."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from contextvars import Context

from gatekeeper.core.auth.jwt.tokens import Tokens
from gatekeeper.core.concurrency.fair_queue import FairQueue
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import BadGateway, Unavailable
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.farms.catalog import mirror
from gatekeeper.core.farms.catalog.sync import Sync
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import Kind, Placement, UnreadableError
from gatekeeper.core.farms.lists.costs import Costs
from gatekeeper.core.farms.lists.home_cache import Homes
from gatekeeper.core.farms.materials.hints import Hints
from gatekeeper.core.farms.writes.doubts import Doubts
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.urls import addresses
from gatekeeper.stores.records import Route
from gatekeeper.upstream.client import PooledClient

LOOKUPS_AT_ONCE = 8
MAX_WAITING_LOOKUPS = 500  # for each tenant
SYNC_INSTEAD = 20  # with more unknown ids than this, two lists cost less than a request for each
MISS_SECONDS = 3
MAX_MISSES = 50_000

Wanted = tuple[Kind, str]


class Catalog:
    def __init__(self, settings: Settings, state: State, client: PooledClient, tokens: Tokens) -> None:
        self.settings = settings.catalog
        self.references = farmcalendar.REFERENCE_FIELDS | settings.catalog.references
        self.state = state
        self.homes = Homes(state)
        self.hints = Hints(state)
        self.costs = Costs()
        self.sync = Sync(settings.catalog, state, self.source)
        self.doubts = Doubts(state, self.source, self.kind_of, settings.proxy.silence_seconds)
        self._view = state.view
        self._client = client
        self._tokens = tokens
        self._limit = settings.limits.scoped_answer_bytes
        self._slots = FairQueue(LOOKUPS_AT_ONCE)
        self._pending: dict[Wanted | None, asyncio.Task[object]] = {}  # None: a sync in place of look-ups
        self._waiting: Counter[str] = Counter()  # how many of those each party has asked for
        self._misses: dict[Wanted, float] = {}

    def kind_of(self, collection: str) -> Kind:
        return farmcalendar.kind_of(collection, self.settings.shared_collections)

    def source(self) -> CalendarClient | None:
        """FarmCalendar, as the gateway itself reads it. None until it is configured or has registered."""
        root = self._root()
        return self.source_at(root, f"Bearer {self._tokens.for_gateway()}") if root else None

    def source_at(self, root: str, authorization: str) -> CalendarClient:
        return CalendarClient(self._client, root, authorization, self._limit)

    def _root(self) -> str | None:
        if self.settings.source:
            return farmcalendar.api_root(self.settings.source)
        routes = self._view.routes.where(service_id=FARM_CALENDAR)
        # The list of farms says it best, but any collection's route tells where the others are.
        for route in sorted(routes, key=lambda route: not route.shape.endswith(farmcalendar.FARMS)):
            if root := _root_of(route):
                return root
        return None

    def is_settled(self, place: Placement) -> bool:
        """Whether the mirror knows every farm and parcel that the record names, and agrees with it."""
        return not self._unknown(place)

    def _unknown(self, place: Placement) -> list[Wanted]:
        unknown = []
        farm_ids = [place.farm_id]
        for parcel_id in place.parcel_ids:
            parcel = self._view.parcels.get(parcel_id)
            if parcel is None or parcel.gone or (place.kind is Kind.PARCEL and parcel.farm_id != place.farm_id):
                unknown.append((Kind.PARCEL, parcel_id))
            else:
                farm_ids.append(parcel.farm_id)
        for farm_id in filter(None, farm_ids):
            farm = self._view.farms.get(farm_id)
            if farm is None or farm.gone:
                unknown.append((Kind.FARM, farm_id))
        return unknown

    async def settle(self, places: Iterable[Placement], party: str = "") -> None:
        """Find out what it takes to place these records. Raises if FarmCalendar cannot say. `party` asks."""
        places = list(places)
        if any(map(self._unknown, places)):
            await self._look_up_all(places, party)
        if unheard := self.doubts.unheard_of(places):
            await self.doubts.hear_of(unheard)

    async def _look_up_all(self, places: list[Placement], party: str) -> None:
        tried: set[Wanted] = set()
        if None in self._pending and len(self._wanted(places)) > SYNC_INSTEAD:
            await self._shared(None, party)  # it began before these were named, so what it does not find is no miss
        for _ in ("parcels", "their farms"):
            wanted = self._wanted(places) - tried
            if not wanted or self._root() is None:
                return
            tried |= wanted
            if len(wanted) > SYNC_INSTEAD:
                await self._shared(None, party)
                self._note_misses(one for place in places for one in self._unknown(place))
            else:
                await asyncio.gather(*(self._shared(one, party) for one in wanted))

    async def settle_parcel(self, parcel_id: str, party: str = "") -> None:
        await self.settle([Placement(Kind.LINKED, None, None, (parcel_id,))], party)

    def _wanted(self, places: list[Placement]) -> set[Wanted]:
        now = time.monotonic()
        return {one for place in places for one in self._unknown(place) if self._misses.get(one, 0) < now}

    async def _shared(self, wanted: Wanted | None, party: str) -> None:
        def forget(_: object) -> None:
            del self._pending[wanted]
            self._waiting -= Counter([party])

        task = self._pending.get(wanted)
        if task is None:
            if self._waiting[party] >= MAX_WAITING_LOOKUPS:
                raise Unavailable("Too many farms and parcels are being looked up. Try again shortly.", code="busy")
            work = self.look_up(*wanted, party) if wanted else self._sync()
            task = self._pending[wanted] = asyncio.create_task(work, context=Context())  # on no request's account
            self._waiting[party] += 1
            task.add_done_callback(forget)
        await asyncio.shield(task)

    async def _sync(self) -> None:
        try:
            await self.sync.run()
        except BadGateway as error:  # whose message is for admins: it names FarmCalendar's address
            raise BadGateway("The catalog of farms could not be brought up to date.", cause=error.message) from error

    async def look_up(self, kind: Kind, record_id: str, party: str = "") -> None:
        """Bring one farm or parcel level with FarmCalendar."""
        async with self._slots.of(party):
            source = self.source()
            before = mirror.known(self._view, kind, record_id)
            raw = await source.record(mirror.COLLECTION_OF[kind], record_id) if source else None
        try:
            copy = mirror.copy_of(kind, raw) if raw is not None else None
        except UnreadableError:  # it counts as gone, which hides what is on it
            copy = None
        if copy is None or copy.id != record_id:
            self._note_misses([(kind, record_id)])
            copy = None
            if before is None or not before.is_present:
                return

        def record(draft: Draft) -> None:
            if mirror.was_written(before, mirror.known(draft, kind, record_id)):
                return
            if copy is None:
                mirror.mark_gone(draft, kind, record_id)
            else:
                mirror.store(draft, copy, self.settings.default_tenant)

        await self.state.change(SYSTEM, record)

    def _note_misses(self, missing: Iterable[Wanted]) -> None:
        if len(self._misses) > MAX_MISSES:
            self._misses.clear()
        self._misses.update(dict.fromkeys(missing, time.monotonic() + MISS_SECONDS))


def _root_of(route: Route) -> str | None:
    try:
        resource = farmcalendar.resource_at(route.shape.split("/"))
    except UnreadableError:
        return None
    return root_url(addresses.parse(route.base_url), resource)


def root_url(upstream: addresses.Upstream, resource: farmcalendar.Resource) -> str:
    return "/".join((upstream.url, *resource.root, ""))
