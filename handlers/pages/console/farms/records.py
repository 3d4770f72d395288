"""A tenant's records in all services: where each is, who can see it, and the switch that makes places count."""

from urllib.parse import urlencode

from gatekeeper.core.access.audience import audience_for
from gatekeeper.core.access.places import Place, by_name
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory import scopes, tenants
from gatekeeper.core.errors import Invalid
from gatekeeper.core.places import placeable, titles
from gatekeeper.core.places.placeable import Item
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.console.access.place import audience_table
from gatekeeper.handlers.pages.console.section import chosen_tenant_id, tenant_options
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.my_account.records import MovingPage, ShowsRecords
from gatekeeper.handlers.pages.widgets import Cell, Options, Row
from gatekeeper.stores.records import Farm, Parcel

NO_PLACE, REFERENCE = "none", "reference"  # in place of a scope


class _AboutRecords(ShowsRecords):
    access = Access.ADMIN

    def maker_cell(self, item: Item) -> Cell:
        maker_id = item.owner.maker_id or item.owner.user_id
        maker = self.view.users.get(maker_id)
        if maker and self.authority.knows(maker):
            return Cell(maker.username)
        return Cell("Someone outside" if maker_id else "Not known", tone="plain")

    def place_cell(self, item: Item) -> Cell:
        if place := placeable.place_of(self.view, item):
            return Cell(scopes.full_name(self.view, place), f"/admin/catalog/{place.id}/")
        if item.sort != "farm":
            return Cell("Reference data" if item.sort else "The whole tenant's", tone="plain")
        return Cell("No place", note="the whole tenant's" if item.is_from_before else "", tone="warn")


class RecordsPage(_AboutRecords, MovingPage):
    async def show(self, *path: str) -> None:
        view, options = self.view, tenant_options(self)
        tenant = view.tenants.get(chosen_tenant_id(self) or (options[0][0] if options else None))
        where = self.asked("where")
        # A place of the tenant that was chosen before is no filter.
        place = scopes.find(self.authority, where, "where") if where not in ("", NO_PLACE, REFERENCE) else None
        farm = scopes.farm_of(view, place) if place else None
        if place and (farm is None or tenant is None or farm.tenant_id != tenant.id):
            where, place = "", None
        services = [one for one in self.authority.visible(view.services) if one.active]
        parties = [tenant.id] if tenant else []
        page = await self.page_from(
            await placeable.batches_of(self.gateway, services, parties, lambda item: self._is_at(item, where, place))
        )
        self.render(
            "console/records.html",
            tenant=tenant,
            tenants=options,
            page=page,
            rows=[self._row(item, title) for item, title in page.items],
            where=where,
            places=await self._places(tenant.id) if tenant else [],
        )

    def _is_at(self, item: Item, where: str, wanted: Farm | Parcel | None) -> bool:
        if where == REFERENCE or item.sort != "farm":
            return where == REFERENCE and item.sort != "farm"
        place = placeable.place_of(self.view, item)
        if wanted is None:
            return place is None or where != NO_PLACE
        return place is not None and wanted.id in (place.id, getattr(place, "farm_id", None))

    def _row(self, item: Item, title: str) -> Row:
        link = f"/admin/records/who/?{urlencode({'record': item.key})}"
        return Row(item.key, [self.name_cell(item, title, link), self.maker_cell(item), self.place_cell(item)])

    async def _places(self, tenant_id: str) -> Options:
        places: list[Place] = []
        async for some in in_slices(sorted(self.view.farms.where(tenant_id=tenant_id), key=by_name)):
            for farm in (farm for farm in some if not farm.gone):
                places += [(farm, parcel) for parcel in (None, *sorted(self.view.parcels_on(farm.id), key=by_name))]
        return self.place_options(places)

    async def submit(self, *path: str) -> None:
        if not (where := self.sent("where")):
            raise Invalid("Choose where to move them.")
        await self.move("" if where == NO_PLACE else where, as_maker=False)


class RecordPage(_AboutRecords):
    async def get(self) -> None:
        item = placeable.managed(self.gateway, self.authority, self.asked("record"))
        title = (await titles.titles_of(self.gateway, self.caller.user, [item])).get(item.key, "")
        target, place = placeable.target_of(self.gateway, item), placeable.place_of(self.view, item)
        holders = await audience_for(self.authority, target)
        member = "Being in the tenant" if target.kind != "common" else "Open to every user"
        self.render(
            "console/record.html",
            item=item,
            name=self.name_cell(item, title),
            tenant=self.view.tenants.get(item.owner.tenant_id),
            facts=[("Made by", self.maker_cell(item)), ("Place", self.place_cell(item))],
            audience=audience_table(self, holders, target.tenant_id, place.id if place else "", member),
        )


class KeepApartPage(FormPage):
    access = Access.ADMIN

    async def show(self, *path: str) -> None:
        self.render("console/apart.html", tenant=self.authority.find(self.view.tenants, path[0]))

    async def submit(self, *path: str) -> None:
        tenant = await self.gateway.state.change(self.actor, tenants.update, path[0], {"farms_apart": True})
        notice = f"The farms of {tenant.name} are kept apart. Give the records from before a place."
        self.go(f"/admin/records/?tenant={tenant.id}&where={NO_PLACE}", notice)
