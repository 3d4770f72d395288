"""The catalog: which tenant owns each farm and each shared record."""

import heapq

from gatekeeper.core.access.places import by_name
from gatekeeper.core.directory import listing, services, tenants
from gatekeeper.core.errors import BadGateway, Invalid, Refusal
from gatekeeper.core.farms.catalog.listing import SharedRecord, hidden_records, shared_records
from gatekeeper.core.farms.catalog.sync import status_of
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.section import chosen_tenant_id, places_searched, tenant_options
from gatekeeper.handlers.pages.forms import FormPage, Question, confirmed
from gatekeeper.handlers.pages.widgets import Cell, Row, counted, page_of
from gatekeeper.stores.records import Farm
from gatekeeper.stores.search import plain

NOBODY = "none"  # in place of a tenant's id
PARCELS_NAMED = 4
PEOPLE_NAMED = 500
HEADINGS = ("Farm", "Parcels", "Tenant", "State")
SHARED_PAGE = "/admin/catalog/shared/"
MATERIALS_QUESTIONS = {
    "private": Question(
        "Make each tenant's fertilizers and pesticides its own?",
        "Make private",
        SHARED_PAGE,
        [
            "Other tenants stop seeing them, and cannot choose them for new records. Their old records keep the link.",
            "Those with no tenant stay common. To keep one common, assign it to no tenant first.",
        ],
    ),
    "shared": Question(
        "Share all fertilizers and pesticides?",
        "Share",
        SHARED_PAGE,
        ["Every tenant will see the others' materials, with their prices."],
    ),
}


class CatalogPage(PageHandler):
    access = Access.ADMIN

    def farms(self) -> list[Farm]:
        unowned = self.asked("tenant") == NOBODY
        tenant_id = None if unowned else chosen_tenant_id(self)
        found = listing.search(self.authority, self.view.farms, self.asked("q"), tenant_id)
        if unowned:
            found = [farm for farm in found if farm.tenant_id is None]
        return [farm for farm in found if farm.tenant_id or not farm.gone]

    def cells(self, farm: Farm) -> list[Cell]:
        parcels = self.view.parcels_on(farm.id)
        names = [parcel.name for parcel in heapq.nsmallest(PARCELS_NAMED, parcels, key=by_name)]
        state = Cell("In FarmCalendar", tone="good") if farm.synced_at else Cell("Not seen yet", tone="plain")
        return [
            Cell(farm.name or "(no name yet)", f"/admin/catalog/{farm.id}/", farm.id),
            Cell(str(len(parcels)), note=", ".join(names) + ("…" if len(parcels) > len(names) else "")),
            self.owner_cell(farm.tenant_id),
            Cell("Gone", tone="plain") if farm.gone else state,
        ]

    def owner_cell(self, tenant_id: str | None) -> Cell:
        tenant = self.view.tenants.get(tenant_id)
        return Cell(tenant.code) if tenant else Cell("No tenant", tone="warn")

    def show_rows(self, tab: str, headings: tuple[str, ...], rows: list[Row], page: object) -> None:
        self.render(
            "console/catalog.html",
            tab=tab,
            headings=headings,
            rows=rows,
            page=page,
            places=places_searched(self) if tab == "farms" else [],
            status=status_of(self.view),
            private_materials=self.view.services[services.FARM_CALENDAR].private_materials,
            can_sync=self.gateway.catalog.source() is not None,
            tenants=tenant_options(self) if self.authority.platform else [],
        )

    def assignment(self) -> tuple[list[str], str | None]:
        """The ticked ids, and the tenant to give them to."""
        self.authority.require_platform("assign farms and records to tenants")
        if not self.sent_all("ids"):
            raise Invalid("Tick one or more rows first.")
        if not self.sent("tenant_id"):
            raise Invalid("Choose the tenant to assign them to.")
        return self.sent_all("ids"), None if self.sent("tenant_id") == NOBODY else self.sent("tenant_id")


class FarmsPage(CatalogPage, FormPage):
    async def show(self, *path: str) -> None:
        page = page_of(self.farms(), self.asked("page"))
        self.show_rows("farms", HEADINGS, [Row(farm.id, self.cells(farm)) for farm in page.items], page)

    async def submit(self, *path: str) -> None:
        farm_ids, tenant_id = self.assignment()
        farms = [self.authority.find(self.view.farms, farm_id) for farm_id in farm_ids]
        if taken := sum(farm.tenant_id not in (None, tenant_id) for farm in farms):
            await self._sell(farm_ids, tenant_id, counted(taken, "farm"))
        else:
            await self.gateway.state.change(self.actor, tenants.assign_farms, farm_ids, tenant_id)
            self.go("/admin/catalog/", f"Assigned {counted(len(farms), 'farm')}.")

    async def _sell(self, farm_ids: list[str], tenant_id: str | None, taken: str) -> None:
        from gatekeeper.core.leaving import sales

        done = bool(self.sent("confirmed"))
        losses = await (sales.sell if done else sales.losses)(self.gateway.state, self.actor, farm_ids, tenant_id)
        rows = []
        for loss in losses[:PEOPLE_NAMED]:
            who = Cell(loss.user.username, f"/admin/users/{loss.user.id}/", loss.user.full_name)
            rows.append(Row(loss.user.id, [who, self.owner_cell(loss.tenant_id), Cell(loss.farm_names)]))
        title = f"Assigned {counted(len(farm_ids), 'farm')}" if done else f"Take {taken} from a tenant?"
        self.render("console/sold.html", title=title, done=done, rows=rows, more=len(losses) - len(rows))


class FarmsExport(CatalogPage):
    async def get(self) -> None:
        self.begin_csv("farms", ["id", *map(str.lower, HEADINGS)])
        await self.write_rows(self.farms(), lambda farm: [farm.id, *(cell.text for cell in self.cells(farm))])


class SharedPage(CatalogPage, FormPage):
    access = Access.PLATFORM_ADMIN
    tab = "shared"
    records = staticmethod(shared_records)

    async def show(self, *path: str) -> None:
        records: list[SharedRecord] = []
        try:
            records = await self.records(self.gateway.catalog, self.actor)
        except BadGateway as error:
            cause = error.cause or error.message
            self.rejection = Refusal(f"These are read from FarmCalendar, which did not answer: {cause}")
        wanted, words = self.asked("tenant"), listing.words_in(self.asked("q"))
        records = [record for record in records if wanted in ("", record.tenant_id or NOBODY)]
        records = [record for record in records if listing.fits(f"{record.name} {record.collection}", words)]
        records.sort(key=lambda record: (record.collection, plain(record.name), record.id))
        page = page_of(records, self.asked("page"))
        self.show_rows(self.tab, ("Record", "Collection", "Tenant"), list(map(self._row, page.items)), page)

    def _row(self, record: SharedRecord) -> Row:
        name = Cell(record.name or "(no name)", note=record.id)
        owner = Cell("Hidden", tone="warn") if record.is_hidden else self.owner_cell(record.tenant_id)
        return Row(f"{record.collection}/{record.id}", [name, Cell(record.collection), owner])

    async def submit(self, *path: str) -> None:
        await (self._switch_materials() if self.sent("materials") else self._assign())

    async def _switch_materials(self) -> None:
        choice = self.sent("materials")
        if choice not in MATERIALS_QUESTIONS:
            raise Invalid("Materials are either private or shared.")
        fields = {"private_materials": choice == "private"}
        if await confirmed(self, MATERIALS_QUESTIONS[choice], services.update, services.FARM_CALENDAR, fields):
            self.go(SHARED_PAGE, f"Fertilizers and pesticides are now {choice}.")

    async def _assign(self) -> None:
        ticked, tenant_id = self.assignment()

        def assign(draft: Draft) -> None:
            for collection, _, record_id in (value.partition("/") for value in ticked):
                tenants.assign_records(draft, collection, [record_id], tenant_id)

        await self.gateway.state.change(self.actor, assign)
        self.go(f"/admin/catalog/{self.tab}/", f"Assigned {counted(len(ticked), 'record')}.")


class HiddenPage(SharedPage):
    tab = "hidden"
    records = staticmethod(hidden_records)


class SyncNow(PageHandler):
    access = Access.ADMIN

    async def post(self) -> None:
        await self.claim_form()
        try:
            status = await self.gateway.catalog.sync.run()
        except BadGateway:
            self.go("/admin/catalog/")  # which shows the failure
            return
        totals = f": {counted(status.farms, 'farm')}, {counted(status.parcels, 'parcel')}, {status.changed:,} changed"
        self.go("/admin/catalog/", f"Synced{totals if self.authority.platform else ''}.")
