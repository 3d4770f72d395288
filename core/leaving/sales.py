"""Passing farms to another tenant, or to none, and who loses access by that."""

from collections.abc import Sequence

from msgspec import Struct

from gatekeeper.core.access.audience import audience_of
from gatekeeper.core.concurrency.pacing import yield_to_loop
from gatekeeper.core.directory import tenants
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.fields import as_uuid
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.stores.records import Farm, Parcel, User
from gatekeeper.stores.search import plain

FARMS_NAMED = 3


class Loss(Struct, frozen=True):
    """What one person could see, in whole or in part, through the tenant that gives it up."""

    user: User
    tenant_id: str
    farms: list[Farm]

    @property
    def farm_names(self) -> str:
        more = len(self.farms) - FARMS_NAMED
        return ", ".join(farm.name or farm.id for farm in self.farms[:FARMS_NAMED]) + f" and {more} more" * (more > 0)


async def losses(state: State, actor: Actor, farm_ids: Sequence[str], tenant_id: str | None) -> list[Loss]:
    """By username. It refuses what `sell` would."""
    await state.preview(actor, tenants.assign_farms, farm_ids, tenant_id)
    view, found = state.view, dict[tuple[str, str], Loss]()
    authority, granted = Authority(view, actor), {one.scope_id for table in (view.grants, view.shares) for one in table}
    for farm in map(view.farms.get, dict.fromkeys(as_uuid(one, "farm_ids") for one in farm_ids)):
        if farm is None or farm.tenant_id is None or farm.tenant_id == tenant_id:
            continue
        people = {}
        places: list[Farm | Parcel] = [farm, *(one for one in view.parcels_on(farm.id) if one.id in granted)]
        for place in places:
            for holder in await audience_of(authority, place):
                if holder.user.tenant_id == farm.tenant_id or holder.is_guest:
                    people[holder.user.id] = holder.user
            await yield_to_loop()
        for user in (one for one in people.values() if not one.platform_admin):
            found.setdefault((user.id, farm.tenant_id), Loss(user, farm.tenant_id, [])).farms.append(farm)
    is_scoped = view.services[FARM_CALENDAR].access == "scoped"  # or no access goes by farm
    return sorted(found.values(), key=lambda loss: plain(loss.user.username)) if is_scoped else []


async def sell(state: State, actor: Actor, farm_ids: Sequence[str], tenant_id: str | None) -> list[Loss]:
    """The seller's trail gets an entry for each of its people who loses access."""
    lost = await losses(state, actor, farm_ids, tenant_id)

    def assign(draft: Draft) -> None:
        tenants.assign_farms(draft, farm_ids, tenant_id)
        for loss in lost:
            user, is_known = draft.users.get(loss.user.id), not loss.user.may_register
            if user and all(draft.base.farms[farm.id].tenant_id == loss.tenant_id for farm in loss.farms):
                readers = loss.tenant_id if is_known else None
                entries.for_tenant(draft, "user.lost_access", readers, user.username, f"To {loss.farm_names}.")

    await state.change(actor, assign)
    return lost
