"""One farm or parcel: who can see it."""

from typing import Any

from gatekeeper.core.access.audience import MAKER, Holder, Way, audience_of, services_by_place, target_of
from gatekeeper.core.access.places import by_name
from gatekeeper.core.directory import scopes
from gatekeeper.core.errors import NotFound
from gatekeeper.core.memory.tenancy import guest_id
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.my_account.access_summary import ground_of
from gatekeeper.handlers.pages.widgets import Cell, page_of


class PlacePage(PageHandler):
    access = Access.ADMIN

    async def get(self, place_id: str) -> None:
        view, authority = self.view, self.authority
        place = view.farms.get(place_id) or view.parcels.get(place_id)
        if place is None or not authority.covers(place):
            raise NotFound("No such farm or parcel.")
        holders, farm = await audience_of(authority, place), scopes.farm_of(view, place)
        tenant_id = farm.tenant_id if farm else None
        self.render(
            "console/place.html",
            place=place,
            farm=farm,
            tenant=view.tenants.get(tenant_id),
            is_scoped=target_of(view, place).kind != "service",
            covered=[service.name for service in services_by_place(view, tenant_id)],
            audience=audience_table(self, holders, tenant_id, place.id),
            parcels=sorted(view.parcels_on(place.id), key=by_name),
        )


def audience_table(
    page: PageHandler, holders: list[Holder], tenant_id: str | None, back_to: str, member: str = ""
) -> dict[str, Any]:
    """What parts/audience.html takes. `member` names the way of those who need no grant."""

    def way_in_words(way: Way) -> str:
        if member and way.right.source == "service":
            return "Having made it" if way.right.role == MAKER else member
        return ground_of(page.view, way.right).text

    some = page_of(holders, page.asked("page"))
    rows = [(_who(holder, tenant_id), holder.ways) for holder in some.items]
    return {"page": some, "rows": rows, "back_to": back_to, "way_in_words": way_in_words}


def _who(holder: Holder, tenant_id: str | None) -> Cell:
    user = holder.user
    name = user.full_name
    if holder.is_guest:
        link = f"/admin/guests/{guest_id(tenant_id, user.id)}/"
        return Cell(user.username, link, f"Guest, {name}" if name else "Guest")
    return Cell(user.username, f"/admin/users/{user.id}/", name)
