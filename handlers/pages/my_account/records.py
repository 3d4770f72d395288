"""A list of records to tick and move: a user's own here, and a tenant's in the console."""

from datetime import datetime

from gatekeeper.core.access.places import Place, places_of, powers_on
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory import scopes
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Invalid
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.languages import Plural, Text
from gatekeeper.core.places import moving, placeable, titles
from gatekeeper.core.places.placeable import Batch, Item
from gatekeeper.core.policies import reading
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import Cell, Options, Page, Row, page_of
from gatekeeper.stores.records import Owner

MOST_PLACES = 1000  # in a menu. Of more, it has the farms alone

# The collections of OpenAgri's services, as farmers know them. Any other goes by its own name.
_KINDS = {
    "dataset": Text("Dataset"),
    "location": Text("Location"),
    "standalone-report": Text("Report"),
    "disease": Text("Disease"),
    **dict.fromkeys(("crop", "FarmCrops"), Text("Crop")),
    **dict.fromkeys(("threat-model", "pest-model"), Text("Model")),
    "rule": Text("Rule"),
    "unit": Text("Unit"),
    "FarmAnimals": Text("Animal"),
    "AgriculturalMachines": Text("Machine"),
    "Fertilizers": Text("Fertilizer"),
    "Pesticides": Text("Pesticide"),
    **dict.fromkeys(farmcalendar.ACTIVITY_COLLECTIONS, Text("Activity")),
}


class ShowsRecords(PageHandler):
    def name_cell(self, item: Item, title: str, link: str = "") -> Cell:
        """Of a record that is kept for a time, the day on which it was made may be all that is known."""
        owner, made = item.owner, ""
        if isinstance(owner, Owner) and owner.expires_at:
            days = reading.offered_for(item.service).collections[item.collection].keep_days
            made = f" · {datetime.fromtimestamp(owner.expires_at - days * 86400, self.zone):%Y-%m-%d %H:%M}"
        kind = item.collection if self.in_console else self.say(_KINDS.get(item.collection, item.collection))
        return Cell(title or item.name, link, f"{item.service.name} · {kind}{made}")


class MovingPage(ShowsRecords, FormPage):
    async def page_from(self, batches: list[Batch]) -> Page[tuple[Item, str]]:
        """Each record with its title."""
        gateway, user = self.gateway, self.caller.user
        batches, known = await titles.searched(gateway, user, batches, self.asked("q"))
        page = page_of(range(placeable.count_of(batches)), self.asked("page"))
        items = placeable.items_on(gateway, batches, page.first - 1, len(page.items))
        known = known or await titles.titles_of(gateway, user, items)
        return Page([(item, known.get(item.key, "")) for item in items], page.number, page.total)

    def place_options(self, places: list[Place]) -> Options:
        if len(places) > MOST_PLACES:
            whole = {farm.id for farm, parcel in places if parcel is None}
            places = [(farm, parcel) for farm, parcel in places if parcel is None or farm.id not in whole]
        chosen = [parcel or farm for farm, parcel in places]
        return [(scopes.scope_of(place), scopes.full_name(self.view, place)) for place in chosen]

    async def move(self, scope: str, as_maker: bool) -> None:
        keys, back = self.sent_all("ids"), self.with_query()
        if not keys:
            raise Invalid(Text("Tick one or more records first."))
        await self.gateway.state.change(self.actor, moving.move, self.gateway, keys, scope, as_maker)
        self.go(back, Plural("Moved {count} record.", "Moved {count} records.", len(set(keys))))


class OwnRecordsPage(MovingPage):
    access = Access.USER

    async def show(self, *path: str) -> None:
        page = await self.page_from(await placeable.of_maker(self.gateway, self.caller))
        rows = [Row(item.key, [self.name_cell(item, title), self._place_cell(item)]) for item, title in page.items]
        self.render("records.html", page=page, rows=rows, places=await self._places() if rows else [])

    def _place_cell(self, item: Item) -> Cell:
        tenant, place = self.view.tenants.get(item.owner.tenant_id), placeable.place_of(self.view, item)
        if tenant is None:
            return Cell(self.say(Text("Yours alone")), tone="plain")
        note = tenant.name if self.caller.hosts else ""
        if place is None:
            return Cell(self.say(Text("No farm yet")), note=note, tone="warn")
        return Cell(scopes.full_name(self.view, place), note=note)

    async def _places(self) -> list[tuple[str, Options]]:
        """Those where the user may add, under their tenants' names."""
        view, caller, by_tenant = self.view, self.caller, dict[str, list[Place]]()
        calendar = view.services[FARM_CALENDAR]
        async for some in in_slices(places_of(view, caller, calendar)):
            for farm, parcel in some:
                if moving.may_take(view, caller, farm) and "add" in powers_on(caller, calendar, (farm, parcel)).actions:
                    by_tenant.setdefault(farm.tenant_id or "", []).append((farm, parcel))
        tenants = filter(None, map(view.tenants.get, by_tenant))
        return [(tenant.name, self.place_options(by_tenant[tenant.id])) for tenant in tenants]

    async def submit(self, *path: str) -> None:
        await self.move(self.sent("where"), as_maker=True)
