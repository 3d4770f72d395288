"""Keeps the catalog in step with the writes that pass through the gateway."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product

from msgspec import Raw
from msgspec.structs import replace

from gatekeeper.core.access.decision import Target
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.directory.tenants import assign_records
from gatekeeper.core.errors import BadGateway, Refusal, Unavailable
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.farms.catalog import mirror
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import Kind, Placement
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.farms.lists import costs
from gatekeeper.core.farms.writes import doubts
from gatekeeper.core.farms.writes.checks import Fields, Stored
from gatekeeper.core.memory.draft import SYSTEM, Actor, Draft
from gatekeeper.core.memory.retries import PATIENCE_SECONDS as PATIENCE_SECONDS
from gatekeeper.core.memory.retries import change_with_retries
from gatekeeper.stores.records import Doubt, Farm, Owner, Ownership


class Recorder:
    """For one write. `stored` is the record that its URL names, and `owner` says whose a new one is."""

    _doubt: Doubt | None = None  # from before a create whose answer gives a record its owner

    def __init__(
        self,
        judge: Judge,
        actor: Actor,
        method: str,
        collection: str,
        stored: Stored | None,
        owner: Owner | Target | None = None,
    ) -> None:
        self._judge = judge
        self._catalog = judge.catalog
        self._actor = actor
        self._method = method
        self._collection = collection
        self._kind = judge.kind_of(collection)
        self._stored = stored
        self._stored_id = stored.place.id if stored else None
        self._creates = method == "POST" and stored is None
        self._tenant_id = (owner or judge.caller().user).tenant_id  # now: the caller may be gone when the answer comes
        self._user_id = owner.user_id if owner else None
        self._maker_id, self._place = (owner.maker_id, owner.place) if isinstance(owner, Owner) else (None, "")
        self._mirrored = self._kind in mirror.COLLECTION_OF and judge.service.id == FARM_CALENDAR

    async def before(self, source: CalendarClient, fields: Fields | None) -> None:
        """Note the farm of each record that is about to lose its parcel. `fields` is None if unreadable."""
        stored = self._stored
        if self._mirrored or self._creates:
            self._catalog.state.require_store()
        if stored is None:
            if self._makes_an_owner(fields):
                self._doubt = await self._catalog.doubts.open(source, self._collection, self._would_pass_on())
            return
        await self._judge.settle([stored.place])
        orphans: dict[str, str] = {}
        if self._method == "DELETE":
            orphans = await self._assets_on(source, stored) if self._mirrored else {}
        elif self._kind is Kind.LINKED and self._stored_id and self._may_clear_parcel(stored, fields):
            orphans = {self._stored_id: self._collection}
        if orphans:
            records = [self._with_farm_of(stored.place, *orphan) for orphan in orphans.items()]
            await self._catalog.state.change(self._actor, lambda draft: [draft.put(record) for record in records])

    def _makes_an_owner(self, fields: Fields | None) -> bool:
        if not (self._creates and self._collection and (self._tenant_id or self._user_id)) or self._kind is Kind.PARCEL:
            return False
        return not any(farmcalendar.ids_held(fields or {}, name) for name in farmcalendar.placing_fields(self._kind))

    def _would_pass_on(self) -> bool:
        """Whether the new record would be someone else's too, if its owner were not stored."""
        return self._kind is Kind.MATERIAL or self._is_kept_from_default(self._ownership(""))

    def _is_kept_from_default(self, owner: Ownership) -> bool:
        """Whether there is a default tenant, to the whole of which this record does not belong."""
        default = mirror.default_tenant_id(self._catalog.state.view, self._catalog.settings.default_tenant)
        return default is not None and bool(
            owner.tenant_id != default or owner.maker_id or owner.place or owner.farm_id
        )

    def _ownership(self, record_id: str) -> Ownership:
        return Ownership(
            id=record_id,
            tenant_id=self._tenant_id or "",
            collection=self._collection,
            user_id=self._user_id,
            maker_id=self._maker_id,
            place=self._place if self._kind is Kind.LINKED else "",
        )

    def _may_clear_parcel(self, stored: Stored, fields: Fields | None) -> bool:
        for name in farmcalendar.PARCEL_FIELDS:
            if farmcalendar.ids_held(stored.fields, name):
                if fields is None:
                    return True
                # A PUT may clear what it leaves out.
                if (name in fields or self._method == "PUT") and not farmcalendar.ids_held(fields, name):
                    return True
        return False

    def _with_farm_of(self, place: Placement, record_id: str, collection: str) -> Ownership:
        target = self._judge.targets(place)[0]
        return Ownership(id=record_id, tenant_id=target.tenant_id or "", collection=collection, farm_id=target.farm_id)

    async def _assets_on(self, source: CalendarClient, doomed: Stored) -> dict[str, str]:
        """The ids, with their collections, of all that will outlive this farm or parcel."""
        parcel_ids = set(doomed.place.parcel_ids)
        if self._kind is Kind.FARM:  # which may have parcels that the mirror has yet to see
            mirrored = self._catalog.state.view.parcels.where(farm_id=doomed.place.id or "")
            parcel_ids = farmcalendar.parcels_of(doomed.fields) | {parcel.id for parcel in mirrored}
        # The whole lists are taken to have one asset for each parcel.
        cost = (len(parcel_ids) - 1) * len(farmcalendar.ASSET_COLLECTIONS) * costs.REQUEST
        if cost <= len(self._catalog.state.view.parcels) * costs.RECORD[Kind.LINKED]:
            name = farmcalendar.NARROWING_FILTER[Kind.LINKED]
            try:
                return await _assets_among(source, parcel_ids, [{name: one} for one in sorted(parcel_ids)])
            except BadGateway as error:  # FarmCalendar refuses to filter by a parcel that it no longer has
                if error.status == 504:
                    raise
        return await _assets_among(source, parcel_ids, [{}])

    async def deleted(self) -> None:
        record_id = self._stored_id
        if record_id and self._mirrored:
            await self._change_with_retries(lambda draft: mirror.mark_gone(draft, self._kind, record_id))
        elif self._catalog.state.view.ownerships.get(record_id):
            with suppress(Unavailable):  # a leftover owner of nothing does no harm
                await self._catalog.state.change(self._actor, self._disown)

    def _disown(self, draft: Draft) -> None:
        """The owner stays where the record would be someone else's, should a restore of FarmCalendar bring it back."""
        owner = draft.ownerships.get(self._stored_id)
        is_material = self._collection in farmcalendar.MATERIAL_COLLECTIONS
        if owner and (is_material or self._is_kept_from_default(owner)):
            draft.put(replace(owner, gone=True))
        else:
            draft.delete(owner)

    async def saved(self, raw: Raw, place: Placement) -> None:
        """`raw` is the record in FarmCalendar's answer."""
        if self._mirrored:
            copy = mirror.copy_of(self._kind, raw)

            def store(draft: Draft) -> None:
                record = self._founded(draft, copy) if isinstance(copy, Farm) and self._creates else copy
                mirror.store(draft, record, self._catalog.settings.default_tenant)

            await self._change_with_retries(store)
        elif place.id and self._collection and self._kind not in mirror.COLLECTION_OF:
            if place.parcel_ids:
                await self._note_farm(place.id, place)
            elif self._creates and (self._tenant_id or self._user_id):
                await self._change_with_retries(partial(self._claim, record_id=place.id))
            elif self._creates and doubts.is_in_doubt(self._catalog.state.view, place):  # yet no tenant made it
                with suppress(Refusal):
                    await self._catalog.state.change(self._actor, assign_records, self._collection, [place.id], None)
        await self.void()

    def _founded(self, draft: Draft, farm: Farm) -> Farm:
        if draft.tenants.get(self._tenant_id):
            draft.delete(draft.ownerships.get(farm.id))  # with which another create's doubt may have hidden it
            return replace(farm, tenant_id=self._tenant_id)
        if self._tenant_id:  # which has been deleted meanwhile
            self._claim(draft, farm.id)
        return farm

    def _claim(self, draft: Draft, record_id: str) -> None:
        noted = draft.ownerships.get(record_id)
        if noted is None or noted.names_nobody:
            draft.put(self._ownership(record_id))

    async def note_lendings(self, record: Fields, place: Placement) -> None:
        """Tell every gateway if the written record names someone else's material, which its viewers may now read."""
        for collection in farmcalendar.MATERIAL_COLLECTIONS:
            for material_id in farmcalendar.ids_held(record, farmcalendar.LINKS_TO[collection].field):
                owner = self._catalog.state.view.ownerships.get(material_id)
                if owner and (owner.tenant_id or owner.user_id) != self._judge.targets(place)[0].owner:
                    with suppress(Unavailable):  # lists then have it after the next sync
                        await self._catalog.state.change(SYSTEM, _lend, material_id)

    async def void(self) -> None:
        """The write has made nothing that lacks its owner."""
        if doubt := self._doubt:
            self._doubt = None
            with suppress(Unavailable):  # it then runs out
                await self._catalog.state.change(SYSTEM, lambda draft: draft.delete(doubt))

    async def _note_farm(self, record_id: str, place: Placement) -> None:
        """In case the record loses its parcel in FarmCalendar's own pages, where `before` does not see it coming."""
        noted = self._catalog.state.view.ownerships.get(record_id)
        # An activity is not noted for that alone: there are very many, and none outlives its parcel.
        if noted is None and self._collection in farmcalendar.ACTIVITY_COLLECTIONS:
            return
        record = self._with_farm_of(place, record_id, noted.collection if noted else self._collection)
        if self._creates:
            await self._change_with_retries(lambda draft: draft.put(record))
        elif record != noted:
            with suppress(Unavailable):  # an edit needs no store, and the next one makes up for this
                await self._catalog.state.change(self._actor, lambda draft: draft.put(record))

    async def unsure(self, is_over: bool = False) -> None:
        """After a write whose outcome we did not learn. Unless it `is_over`, it may yet take effect."""
        doubt, self._doubt = self._doubt, None
        if doubt and is_over:
            with suppress(Refusal, TimeoutError):  # it then runs out
                await asyncio.wait_for(self._catalog.doubts.close(doubt), 5)
        if self._mirrored:
            self._catalog.sync.soon()
            if self._stored_id:
                with suppress(Refusal, TimeoutError):
                    await asyncio.wait_for(self._catalog.look_up(self._kind, self._stored_id, self._tenant_id or ""), 5)

    async def _change_with_retries(self, edit: Callable[[Draft], object]) -> None:
        doubt, self._doubt = self._doubt, None

        def record(draft: Draft) -> None:
            edit(draft)
            draft.delete(doubt)

        try:
            await change_with_retries(self._catalog.state, self._actor, record, PATIENCE_SECONDS)
        except Refusal:
            self._catalog.sync.soon()
            raise


def _lend(draft: Draft, material_id: str) -> None:
    if owner := draft.ownerships.get(material_id):
        draft.put(replace(owner, lendings=owner.lendings + 1))


async def _assets_among(source: CalendarClient, parcel_ids: set[str], queries: list[dict[str, str]]) -> dict[str, str]:
    """Each record's own parcel counts, so a filter that is ignored costs only time."""
    found = {}
    for collection, filters in product(farmcalendar.ASSET_COLLECTIONS, queries):
        async for _, place in source.placed(collection, Kind.LINKED, **filters):
            if place.id and parcel_ids.intersection(place.parcel_ids):
                found[place.id] = collection
    return found
