"""Whoever may view a record may read the material that it names, without its price.

FarmCalendar cannot list by material. So the caller's own lists are searched, and the record that was found is read
again each time that it is relied on.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

import msgspec
from msgspec import Raw

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.errors import BadGateway, Unavailable
from gatekeeper.core.farms import envelopes, farmcalendar, filters
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import Kind, Placement, UnreadableError
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.farms.materials.hints import Found
from gatekeeper.core.farms.writes import checks

MAX_READ_AGAIN = 10  # records: for more, another search costs less

Lister = Callable[[Judge, str], Awaitable[Sequence[Raw]]]  # at least those of a collection that are in sight


class ReferencedMaterials:
    """For one read of fertilizers or pesticides."""

    def __init__(self, judge: Judge, source: CalendarClient, collection: str, lister: Lister) -> None:
        self._judge = judge
        self._aside = judge.aside()
        self._source = source
        self._lister = lister
        self._link = farmcalendar.LINKS_TO[collection]
        self._key = judge.service.id, collection
        self._hints = judge.catalog.hints

    async def added_to(self, kept: filters.Kept, records: Sequence[Raw], is_list: bool) -> filters.Kept:
        """`kept` are those of the records that the caller may view whole."""
        whole = set(map(id, kept))
        others = {id(raw): _id_of(raw) async for some in in_slices(records) for raw in some if id(raw) not in whole}
        uses: dict[str, Placement] = {}
        with suppress(BadGateway, Unavailable, UnreadableError):  # the caller's own materials do not depend on it
            uses = await self._uses(set(others.values()), is_list)
        named = {one for one, place in uses.items() if self._judge.verdict_now("view", place).allowed}
        if not named:
            return kept
        shown = (raw for raw in records if id(raw) in whole or others[id(raw)] in named)
        return [raw if id(raw) in whole else _without_price(raw) for raw in shown]

    async def _uses(self, wanted: set[str], is_list: bool) -> dict[str, Placement]:
        """For each of these materials that a record in sight names, where that record is."""
        found = self._hints.get(self._judge.caller(), self._key)
        if found is not None and (is_list or wanted <= found.keys()):
            likely = wanted & found.keys()
            if len(likely) <= MAX_READ_AGAIN:
                uses = {one: place for one in likely if (place := await self._read_again(one, *found[one]))}
                if len(uses) == len(likely):
                    return uses
        return {one: place for one, place in (await self._search()).items() if one in wanted}

    async def _read_again(self, material_id: str, collection: str, record_id: str) -> Placement | None:
        use = await checks.fetch(self._source, Kind.LINKED, collection, record_id)
        if use is None or material_id not in farmcalendar.ids_held(use.fields, self._link.field):
            return None
        return use.place if (await self._aside.verdict("view", use.place)).allowed else None

    async def _search(self) -> dict[str, Placement]:
        judge, caller, age = self._aside, self._judge.caller(), self._hints.age
        uses: dict[str, Placement] = {}
        found: Found = {}
        for collection in self._link.collections:
            in_sight = await filters.visible(judge, Kind.LINKED, await self._lister(judge, collection), collection)
            async for some in in_slices(in_sight):
                for record in map(envelopes.parse, some):
                    for material_id in farmcalendar.ids_held(record, self._link.field) - uses.keys():
                        place = uses[material_id] = farmcalendar.placement_of(Kind.LINKED, record, collection)
                        found[material_id] = collection, place.id or farmcalendar.NO_ID
        self._hints.note(caller, self._key, found, age)
        return uses


def _id_of(material: Raw) -> str:
    try:
        return farmcalendar.id_in(envelopes.parse(material))
    except UnreadableError:
        return ""


def _without_price(material: Raw) -> bytes:
    return msgspec.json.encode(farmcalendar.without_price(envelopes.parse(material)))
