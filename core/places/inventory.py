"""For the admin API: a service's records with their makers and places. Of FarmCalendar's, those with no parcel."""

from gatekeeper.core.concurrency.pacing import RECORDS_AT_ONCE, yield_to_loop
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.owners.admin.inventory import Inventory, OwnedRecord, inventory
from gatekeeper.core.places import placeable
from gatekeeper.core.places.titles import MOST_TITLES, searched, titles_of


async def records_of(
    gateway: Gateway, actor: Actor, service_id: str, owner: str, search: str, offset: int, limit: int | None
) -> Inventory:
    view = gateway.state.view
    authority = Authority(view, actor)
    service, user = authority.find(view.services, service_id), view.users[actor.user_id or ""]
    if not placeable.is_calendar(service):
        return await inventory(gateway, actor, service_id, owner, search, offset, limit)
    tenants = [authority.tenant_for(owner)] if owner else authority.visible(view.tenants)
    batches = await placeable.batches_of(gateway, [service], [tenant.id for tenant in tenants])
    batches, titles = await searched(gateway, user, batches, search)
    count = placeable.count_of(batches)
    end, whole = count if limit is None else min(offset + limit, count), Inventory([], [], limit and count)
    titles = titles or await titles_of(
        gateway, user, placeable.items_on(gateway, batches, offset, min(limit or count, MOST_TITLES))
    )
    for start in range(offset, end, RECORDS_AT_ONCE):
        for item in placeable.items_on(gateway, batches, start, min(end - start, RECORDS_AT_ONCE)):
            like, title = item.owner, titles.get(item.key, "")
            record = OwnedRecord(
                item.collection, item.id, title, like.tenant_id, None, False, like.maker_id, like.place
            )
            whole.records.append(record)
        await yield_to_loop()
    return whole
