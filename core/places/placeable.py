"""The records whose place the gateway keeps: those under a policy, and FarmCalendar's that have no parcel."""

from collections.abc import Callable, Collection, Iterator
from itertools import islice

from msgspec import Struct

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Sort, Target, decide
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import NotFound
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.farms.farmcalendar import Kind, Placement
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import ledger, targets
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.policies import ids, reading
from gatekeeper.core.wall.placing import place_in
from gatekeeper.stores.records import Farm, Owner, Ownership, Parcel, Service


class Item(Struct, frozen=True, gc=False):
    service: Service
    collection: str
    id: str  # as the service knows it
    sort: Sort
    owner: Owner | Ownership

    @property
    def key(self) -> str:
        return f"{self.service.id} {self.collection} {self.id}"

    @property
    def name(self) -> str:
        return tags.bare(self.id)

    @property
    def is_from_before(self) -> bool:
        """A farm's record that all of its tenant's members see, since it is older than `farms_apart`."""
        return self.sort == "farm" and not (self.owner.maker_id or self.owner.place or self.owner.user_id)


class Batch(Struct, frozen=True, gc=False):
    """Records whose owners are alike. `sample` is one of them."""

    sample: Item
    ids: Collection[str]


def no_such_record() -> NotFound:
    return NotFound(Text("There is no such record."))


def find(gateway: Gateway, view: View, key: str) -> Item | None:
    """`key` is "SERVICE_ID COLLECTION RECORD_ID". None if no owner is stored for it."""
    service_id, name, given = [*key.split(" ", 2), "", ""][:3]
    service = view.services.get(service_id)
    if service is None:
        return None
    if is_calendar(service):
        ownership = view.ownerships.get(ids.spelled("uuid", given))
        is_meant = ownership and farmcalendar.may_list(name, ownership.collection)
        return _in_calendar(gateway, service, ownership) if ownership and is_meant else None
    collection = reading.offered_for(service).collections.get(name)
    record_id = ids.spelled(collection.ids, given) if collection else None
    owner = view.owners.get(ledger.key_of(service, collection, record_id)) if collection and record_id else None
    return Item(service, name, record_id, collection.kind, owner) if collection and record_id and owner else None


def is_calendar(service: Service) -> bool:
    return service.id == FARM_CALENDAR and service.access == "scoped"


def _in_calendar(gateway: Gateway, service: Service, ownership: Ownership) -> Item | None:
    """One that has a parcel, or has had one, goes by that parcel's farm."""
    if ownership.gone or ownership.farm_id or ownership.names_nobody or ownership.collection == farmcalendar.FARMS:
        return None
    sort: Sort = "farm" if gateway.catalog.kind_of(ownership.collection) is Kind.LINKED else "reference"
    return Item(service, ownership.collection, ownership.id, sort, ownership)


def is_managed(authority: Authority, item: Item) -> bool:
    return authority.platform or (item.owner.tenant_id == authority.tenant_id and authority.covers(item.service))


def managed(gateway: Gateway, authority: Authority, key: str) -> Item:
    """To a tenant admin, any record that is not their tenant's does not exist."""
    item = find(gateway, authority.view, key)
    if item is None or not is_managed(authority, item):
        raise no_such_record()
    return item


def target_of(gateway: Gateway, item: Item) -> Target:
    """As the proxy would ask about it."""
    if isinstance(item.owner, Owner):
        return targets.target_of(gateway.state.view, item.service, item.owner)
    judge = Judge(gateway.catalog, gateway.callers, item.service, _no_caller)
    return judge.targets(Placement(judge.kind_of(item.collection), item.id, collection=item.collection))[0]


def _no_caller() -> Caller:
    raise NotImplementedError  # a record's target is the same for everyone


def place_of(view: View, item: Item) -> Farm | Parcel | None:
    """One that has left the record's tenant no longer counts, and its name is someone else's."""
    return place_in(view, item.owner.tenant_id or "", item.owner.place)


async def of_maker(gateway: Gateway, caller: Caller) -> list[Batch]:
    """What the caller has made and may move."""
    user_id = caller.user.id

    def is_movable(item: Item) -> bool:
        is_theirs = item.owner.user_id == user_id or (item.owner.maker_id == user_id and item.sort == "farm")
        return is_theirs and bool(item.sort) and decide(caller, "edit", target_of(gateway, item)).allowed

    services = [one for one in gateway.state.view.services if one.policy or is_calendar(one)]
    return await batches_of(gateway, services, [user_id, *caller.apart], is_movable)


async def batches_of(
    gateway: Gateway, services: list[Service], parties: list[str], wanted: Callable[[Item], bool] = bool
) -> list[Batch]:
    """`parties` are the ids of tenants and users. `wanted` is asked once for all records that are alike."""
    found = []
    for service in sorted(services, key=lambda service: service.name):
        batches = (_calendar_batches if is_calendar(service) else _policy_batches)(gateway, service, parties)
        async for some in in_slices(await batches):
            found += [batch for batch in some if wanted(batch.sample)]
    return found


async def _policy_batches(gateway: Gateway, service: Service, parties: list[str]) -> list[Batch]:
    found = []
    for collection in reading.offered_for(service).collections.values():
        by_party = gateway.state.view.holdings.of(ledger.key_of(service, collection)).by_party
        async for some in in_slices([holding for party in parties for holding in by_party.get(party, {}).values()]):
            for holding in some:
                for first in islice(holding.records, 1):
                    sample = Item(service, collection.name, first, collection.kind, holding.owner_of(first))
                    found.append(Batch(sample, holding.records))
    return found


async def _calendar_batches(gateway: Gateway, service: Service, parties: list[str]) -> list[Batch]:
    table, alike = gateway.state.view.ownerships, dict[tuple[str | None, ...], tuple[Item, list[str]]]()
    for party in parties:
        async for some in in_slices(table.where(tenant_id=party) + table.where(user_id=party)):
            for one in some:
                if item := _in_calendar(gateway, service, one):
                    alike.setdefault((one.collection, *_whose(item)), (item, []))[1].append(one.id)
    return [Batch(*pair) for pair in sorted(alike.values(), key=lambda pair: pair[0].collection)]


def count_of(batches: list[Batch]) -> int:
    return sum(len(batch.ids) for batch in batches)


def items_on(gateway: Gateway, batches: list[Batch], offset: int, limit: int) -> list[Item]:
    """Only these are ever built."""

    def keys() -> Iterator[tuple[str, Item]]:
        skipped = offset
        for batch in batches:
            if skipped < len(batch.ids):
                prefix = f"{batch.sample.service.id} {batch.sample.collection} "
                yield from ((prefix + one, batch.sample) for one in islice(batch.ids, skipped, None))
            skipped = max(skipped - len(batch.ids), 0)

    found = ((find(gateway, gateway.state.view, key), sample) for key, sample in islice(keys(), limit))
    return [item for item, sample in found if item and _whose(item) == _whose(sample)]  # it may have changed hands


def _whose(item: Item) -> tuple[str | None, ...]:
    return item.owner.tenant_id, item.owner.user_id, item.owner.maker_id, item.owner.place
