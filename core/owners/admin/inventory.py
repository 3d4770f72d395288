"""For admins: the records that a service holds, and their owners."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from msgspec import Raw, Struct

from gatekeeper.core.access.open_routes import OpenRoute as OpenRoute
from gatekeeper.core.access.open_routes import undescribed as undescribed
from gatekeeper.core.auth.short_session import short_session
from gatekeeper.core.concurrency.pacing import in_slices, yield_to_loop
from gatekeeper.core.directory import listing
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import BadGateway
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.memory.owners import Holdings
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.admin import makers
from gatekeeper.core.owners.client import Records, ServiceClient
from gatekeeper.core.owners.ids import fingerprints, tags
from gatekeeper.core.owners.reads import answers
from gatekeeper.core.owners.reconciler import Reconciler
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.rules import Collection
from gatekeeper.stores.records import Service, User, tag_of

COMMON, NO_OWNER = "common", "none"  # in place of a tenant's id
_NAMING_FIELDS = ("name", "title", "common_name", "label")
_PLACING_FIELDS = ("latitude", "longitude", "lat", "lon")
_SEARCHED_AT_ONCE = 5000

Found = tuple[Collection, list[str]]  # some of a collection's records


class OwnedRecord(Struct, gc=False, omit_defaults=True):
    collection: str
    id: str
    name: str
    tenant_id: str | None
    user_id: str | None
    common: bool
    maker_id: str | None = None
    place: str = ""
    seeded: bool = False  # it has no owner, and seems to be one that the service starts with
    suggested_user_ids: tuple[str, ...] = ()  # it has no owner, and by the audit trail one of these made it


class Inventory(Struct, omit_defaults=True):
    records: list[OwnedRecord]
    problems: list[str]  # collections that the service did not list
    count: int | None = None  # of all that were found, if a page was asked for
    next: str | None = None


class Stock:
    """What one service lists now, and whatever else has an owner."""

    def __init__(self, gateway: Gateway, service: Service) -> None:
        self.problems: list[str] = []
        self._gateway = gateway
        self._view = gateway.state.view
        self._service = service
        self._policy = reading.offered_for(service)
        self._listed: dict[Collection, Records] = {one: {} for one in self._policy.collections.values()}
        self._unowned: dict[Collection, dict[str, None]] = {one: {} for one in self._listed}
        self._seeded: set[tuple[Collection, str]] = set()
        self._makers: dict[tuple[Collection, str], tuple[str, ...]] = {}

    def _holdings(self, collection: Collection) -> Holdings:
        return self._view.holdings.of(ledger.key_of(self._service, collection))

    async def take(self, user: User) -> "Stock":
        """Asks the service, in this user's name."""
        async with short_session(self._gateway, user) as authorization:
            lists = ServiceClient(self._gateway, self._service, self._policy, authorization)
            for collection in sorted(self._listed, key=lambda collection: bool(collection.parent)):
                try:
                    await self._list(lists, collection)
                except BadGateway as error:
                    self.problems.append(f"{collection.name}: {error.cause or error.message}")
        return self

    async def _list(self, lists: ServiceClient, collection: Collection) -> None:
        await lists.find_seeds([collection] if self._service.policy else [])
        listed = await lists.completed(collection, lambda one: {**self._holdings(one).by_record, **self._listed[one]})
        self._listed[collection], rows = listed, list(listed.items())
        await Reconciler(self._gateway.state, self._service, lists).go_through(collection, rows)
        to_record = answers.to_record(self._policy, collection)
        async for some in in_slices(rows):
            for record_id, row in some:
                holding = self._holdings(collection).by_record.get(record_id)
                is_owned = holding is not None and holding.owner.party != ledger.NOBODY
                if holding and is_owned and collection.fingerprint:
                    noted = holding.fingerprint(record_id)
                    is_owned = is_the_record(self._view, self._service, collection, noted, to_record(row))
                if not is_owned:
                    self._unowned[collection][record_id] = None

    @property
    def unowned(self) -> int:
        return sum(map(len, self._unowned.values()))

    async def suggest(self) -> None:
        """Marks what has no owner as seeded, or with its likely makers."""
        trail = await makers.Trail.read(self._gateway, self._service) if self.unowned else None
        for collection, unowned in self._unowned.items():
            if trail and unowned:
                seeds = set(await self._seeds(collection))
                self._seeded |= {(collection, one) for one in seeds if one in unowned}
                made = [one for one in self._listed[collection] if one not in seeds]
                found = trail.makers(collection, made, sum(one in unowned for one in made))
                self._makers |= {(collection, one): found[one] for one in made if one in unowned}

    async def _seeds(self, collection: Collection) -> list[str]:
        """The first of each of the policy's names. Failing those, the first of the list."""
        listed, left, named = self._listed[collection], Counter(collection.seeded_names), []
        async for some in in_slices(list(listed) if left else []):
            for record_id in some:
                if left[name := title_in(listed[record_id])] > 0:
                    left[name] -= 1
                    named.append(record_id)
        return named or list(islice(listed, collection.seeded))

    async def find(self, owner: str = "", search: str = "") -> list[Found]:
        """`owner` is a tenant's or a user's id, COMMON or NO_OWNER. Those with no owner come first."""
        found = [(one, list(ids)) for one, ids in self._unowned.items() if owner in ("", NO_OWNER)]
        for collection in self._listed if owner != NO_OWNER else ():
            by_party, unowned = self._holdings(collection).by_party, self._unowned[collection]
            for party in [ledger.COMMON if owner == COMMON else owner] if owner else list(by_party):
                for holding in by_party.get(party, {}).values():
                    is_whole = holding.records.keys().isdisjoint(unowned)
                    ids = list(holding.records) if is_whole else [one for one in holding.records if one not in unowned]
                    found.append((collection, ids))
        words = listing.words_in(search)
        return [(one, await self._fitting(one, ids, words)) for one, ids in found] if words else found

    async def _fitting(self, collection: Collection, record_ids: list[str], words: list[str]) -> list[str]:
        listed, fitting = self._listed[collection], []
        for start in range(0, len(record_ids), _SEARCHED_AT_ONCE):
            await yield_to_loop()
            for one in record_ids[start : start + _SEARCHED_AT_ONCE]:
                name = title_in(listed[one]) if one in listed else ""
                fitting += [one] if listing.fits(f"{collection.name} {name} {one}", words) else []
        return fitting

    def records(self, found: list[Found], offset: int = 0, limit: int | None = None) -> Iterator[OwnedRecord]:
        for collection, record_ids in found:
            some = record_ids[offset:] if limit is None else record_ids[offset : offset + limit]
            offset, limit = max(offset - len(record_ids), 0), None if limit is None else limit - len(some)
            yield from (self._record(collection, one) for one in some)

    def _record(self, collection: Collection, record_id: str) -> OwnedRecord:
        raw, key = self._listed[collection].get(record_id), (collection, record_id)
        name = (title_in(raw) if raw else "") or (tags.bare(record_id) if tag_of(record_id) else "")
        name = tags.bare(name)
        holding = self._holdings(collection).by_record.get(record_id)
        if holding and record_id not in self._unowned[collection]:
            like = holding.owner
            return OwnedRecord(
                collection.name, record_id, name, like.tenant_id, like.user_id, like.common, like.maker_id, like.place
            )
        if holding is None and ledger.namesakes(self._view, self._service, collection, record_id):
            record_id += ledger.UNOWNED
        suggested = self._makers.get(key, ())
        return OwnedRecord(
            collection.name, record_id, name, None, None, False, None, "", key in self._seeded, suggested
        )


def count_of(found: list[Found]) -> int:
    return sum(len(record_ids) for _, record_ids in found)


async def stock_of(gateway: Gateway, actor: Actor, service_id: str) -> Stock:
    """The actor must be a user."""
    view = gateway.state.view
    authority = Authority(view, actor)
    authority.require_platform("list the owners of records")
    stock = await Stock(gateway, authority.find(view.services, service_id)).take(view.users[actor.user_id or ""])
    await stock.suggest()
    return stock


async def inventory(
    gateway: Gateway,
    actor: Actor,
    service_id: str,
    owner: str = "",
    search: str = "",
    offset: int = 0,
    limit: int | None = None,
) -> Inventory:
    """A tenant admin gets the records of their own tenant alone."""
    view = gateway.state.view
    authority = Authority(view, actor)
    if authority.platform:
        stock = await stock_of(gateway, actor, service_id)
    else:
        service, owner = authority.find(view.services, service_id), authority.tenant_for(owner).id
        stock = await Stock(gateway, service).take(view.users[actor.user_id or ""])
        # Why a list failed may name the service's address, or tell of what others hold.
        stock.problems = [f"{problem.partition(':')[0]}: The service did not list it." for problem in stock.problems]
    found = await stock.find(owner, search)
    whole = Inventory([], stock.problems, None if limit is None else count_of(found))
    records = stock.records(found, offset, limit)
    while some := list(islice(records, _SEARCHED_AT_ONCE)):
        whole.records += some
        await yield_to_loop()
    return whole


def is_the_record(view: View, service: Service, collection: Collection, noted: int | None, record: Raw) -> bool:
    """Whether it is the one whose owner has this fingerprint. Its number may have passed to someone else's."""
    if collection.fingerprint and fingerprints.is_current(collection, noted):
        return noted == fingerprints.of(collection, record)
    return not ledger.has_lapsed(view, service, collection, noted)


def title_in(record: Raw) -> str:
    """A guess, so that an admin can tell whose it is."""
    for field in _NAMING_FIELDS:
        if isinstance(name := answers.field_of(record, field), str) and name:
            return name[:200].encode(errors="replace").decode()
    places = (answers.field_of(record, field) for field in _PLACING_FIELDS)
    return ", ".join(f"{value:.4f}" for value in places if isinstance(value, int | float) and abs(value) <= 360)
