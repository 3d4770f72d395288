"""The catalog: which tenant owns each farm and each shared record."""

from gatekeeper.core.directory import listing, tenants
from gatekeeper.core.errors import BadGateway, Invalid, Refusal
from gatekeeper.core.farms.listing import SharedRecord, shared_records
from gatekeeper.core.farms.sync import status_of
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import FormPage, PageHandler
from gatekeeper.handlers.pages.console.section import chosen_tenant_id, tenant_options
from gatekeeper.handlers.pages.widgets import Cell, Row, counted, page_of
from gatekeeper.stores.records import Farm, fold

NOBODY = "none"  # in place of a tenant's id
HEADINGS = ("Farm", "Parcels", "Tenant", "State")


class CatalogPage(PageHandler):
    access = Access.ADMIN

    def farms(self) -> list[Farm]:
        unowned = self.asked("tenant") == NOBODY
        found = listing.search(
            self.authority, self.view.farms, self.asked("q"), None if unowned else chosen_tenant_id(self)
        )
        return [farm for farm in found if (farm.tenant_id or not farm.gone) and not (unowned and farm.tenant_id)]

    def cells(self, farm: Farm) -> list[Cell]:
        names = sorted(parcel.name for parcel in self.view.parcels.where(farm_id=farm.id) if not parcel.gone)
        state = Cell("In FarmCalendar", tone="good") if farm.synced_at else Cell("Not seen yet", tone="plain")
        return [
            Cell(farm.name or "(no name yet)", note=farm.id),
            Cell(str(len(names)), note=", ".join(names[:4]) + ("…" if len(names) > 4 else "")),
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
            status=status_of(self.view),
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

        def assign(draft: Draft) -> None:
            tenants.assign_farms(draft, farm_ids, tenant_id)

        if taken := sum(farm.tenant_id not in (None, tenant_id) for farm in farms):
            notes = ["That tenant loses them, with their parcels and records. Its grants on them go dormant."]
            if not await self.confirmed(
                assign, f"Take {counted(taken, 'farm')} from another tenant?", "Assign", "/admin/catalog/", notes=notes
            ):
                return
        else:
            await self.gateway.state.change(self.actor, assign)
        self.go("/admin/catalog/", f"Assigned {counted(len(farms), 'farm')}.")


class FarmsExport(CatalogPage):
    async def get(self) -> None:
        self.begin_csv("farms", ["id", *map(str.lower, HEADINGS)])
        await self.write_rows(self.farms(), lambda farm: [farm.id, *(cell.text for cell in self.cells(farm))])


class SharedPage(CatalogPage, FormPage):
    access = Access.PLATFORM_ADMIN

    async def show(self, *path: str) -> None:
        records: list[SharedRecord] = []
        try:
            records = await shared_records(self.gateway.catalog, self.actor)
        except BadGateway as error:
            self.rejection = Refusal(f"These are read from FarmCalendar, which did not answer: {error.cause}")
        wanted, text = self.asked("tenant"), fold(self.asked("q"))
        records = [
            r for r in records if text in fold(f"{r.name} {r.collection}") and wanted in ("", r.tenant_id or NOBODY)
        ]
        page = page_of(sorted(records, key=lambda r: (r.collection, r.name.casefold(), r.id)), self.asked("page"))
        rows = [
            Row(
                f"{r.collection}/{r.id}",
                [Cell(r.name or "(no name)", note=r.id), Cell(r.collection), self.owner_cell(r.tenant_id)],
            )
            for r in page.items
        ]
        self.show_rows("shared", ("Record", "Collection", "Tenant"), rows, page)

    async def submit(self, *path: str) -> None:
        ticked, tenant_id = self.assignment()

        def assign(draft: Draft) -> None:
            for collection, _, record_id in (value.partition("/") for value in ticked):
                tenants.assign_records(draft, collection, [record_id], tenant_id)

        await self.gateway.state.change(self.actor, assign)
        self.go("/admin/catalog/shared/", f"Assigned {counted(len(ticked), 'record')}.")


class SyncNow(PageHandler):
    access = Access.ADMIN

    async def post(self) -> None:
        try:
            status = await self.gateway.catalog.sync.run()
        except BadGateway:
            self.go("/admin/catalog/")  # which shows the failure
            return
        totals = f": {counted(status.farms, 'farm')}, {counted(status.parcels, 'parcel')}, {status.changed:,} changed"
        self.go("/admin/catalog/", f"Synced{totals if self.authority.platform else ''}.")
