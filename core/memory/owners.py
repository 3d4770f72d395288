"""The table of owners. There may be millions, so it keeps little more than each record's id."""

from collections import Counter
from collections.abc import Iterator

from gatekeeper.core.memory.tables import Table
from gatekeeper.stores.records import Owner, tag_of

_Extra = int | tuple[int | None, float] | None  # a fingerprint, with an end if the owner has one


class Holding:
    """The records of one collection whose owners are alike. `owner` has the collection's key for an id."""

    __slots__ = ("owner", "records")

    def __init__(self, owner: Owner) -> None:
        self.owner = owner
        self.records: dict[str, _Extra] = {}

    def fingerprint(self, record_id: str) -> int | None:
        extra = self.records[record_id]
        return extra[0] if isinstance(extra, tuple) else extra

    def owner_of(self, record_id: str) -> Owner:
        return _owner(self.owner, record_id, self.records[record_id])


class Holdings:
    """Of one collection."""

    def __init__(self) -> None:
        self.by_record: dict[str, Holding] = {}
        self.by_party: dict[str, dict[Owner, Holding]] = {}
        self.tags: dict[str, Counter[str]] = {}  # by party: those that its records' names carry
        self.expiring = 0


NONE = Holdings()


def _with(like: Owner, key: str, fingerprint: int | None = None, expires_at: float | None = None) -> Owner:
    return Owner(
        id=key,
        tenant_id=like.tenant_id,
        user_id=like.user_id,
        common=like.common,
        maker_id=like.maker_id,
        place=like.place,
        fingerprint=fingerprint,
        expires_at=expires_at,
    )


def _owner(like: Owner, record_id: str, extra: _Extra) -> Owner:
    fingerprint, expires_at = extra if isinstance(extra, tuple) else (extra, None)
    return _with(like, f"{like.id} {record_id}", fingerprint, expires_at)


def _split(key: str) -> tuple[str, str]:
    """Into the collection's key and the record's id."""
    end = key.find(" ", key.find(" ") + 1)
    return key[:end], key[end + 1 :]


class OwnerTable(Table[Owner]):
    def __init__(self) -> None:
        super().__init__(Owner, ("party_key",))
        self.collections: dict[str, Holdings] = {}  # by "SERVICE_ID COLLECTION"
        self._tenants: dict[str, Counter[str]] = {}  # by service: how many holdings each tenant has
        self.personal: Counter[str] = Counter()  # by service: how many holdings are a user's own

    def of(self, collection_key: str) -> Holdings:
        return self.collections.get(collection_key, NONE)

    def tenant_ids(self, service_id: str) -> list[str]:
        """Of all that own something in the service, deleted ones too. "-" stands for those that only a tag tells of."""
        return list(self._tenants.get(service_id, ()))

    def has_service(self, service_id: str) -> bool:
        return any(key.startswith(f"{service_id} ") for key in self.collections)

    def holdings(self, party: str) -> Iterator[Holding]:
        """In all services."""
        for collection in list(self.collections.values()):
            yield from list(collection.by_party.get(party, {}).values())

    def get(self, record_id: str | None) -> Owner | None:
        key, record = _split(record_id or "")
        holding = self.of(key).by_record.get(record)
        return holding.owner_of(record) if holding else None

    def __iter__(self) -> Iterator[Owner]:
        return self._each(list(self.collections.values()))

    def snapshot(self) -> Iterator[Owner]:
        parties = (party for collection in self.collections.values() for party in collection.by_party.values())
        held = [(like, [*one.records], [*one.records.values()]) for party in parties for like, one in party.items()]
        return (_owner(like, *record) for like, ids, extras in held for record in zip(ids, extras, strict=True))

    def expiring(self) -> Iterator[Owner]:
        return self._each([collection for collection in self.collections.values() if collection.expiring])

    def _each(self, collections: list[Holdings]) -> Iterator[Owner]:
        for collection in collections:
            for record_id in list(collection.by_record):
                if holding := collection.by_record.get(record_id):
                    yield holding.owner_of(record_id)

    def __len__(self) -> int:
        return sum(len(collection.by_record) for collection in self.collections.values())

    def where(self, **condition: str) -> list[Owner]:
        key, party = _split(*condition.values())
        holdings = self.of(key).by_party.get(party, {}).values()
        return [holding.owner_of(record_id) for holding in holdings for record_id in holding.records]

    def put(self, record: Owner) -> None:
        key, record_id = _split(record.id)
        if record_id in self.of(key).by_record:
            self.remove(record.id)
        collection = self.collections.get(key) or self.collections.setdefault(key, Holdings())
        like, party = _with(record, key), record.party
        holdings = collection.by_party.get(party) or collection.by_party.setdefault(party, {})
        if (holding := holdings.get(like)) is None:
            holding = holdings[like] = Holding(like)
            self._count_holding(like, 1)
        ends = record.expires_at
        holding.records[record_id] = record.fingerprint if ends is None else (record.fingerprint, ends)
        collection.by_record[record_id] = holding
        collection.expiring += ends is not None
        if tag := tag_of(record_id):
            _count(collection.tags, party, tag, 1)

    def remove(self, record_id: str) -> None:
        key, record = _split(record_id)
        collection = self.of(key)
        if (holding := collection.by_record.pop(record, None)) is None:
            return
        party = holding.owner.party
        collection.expiring -= isinstance(holding.records.pop(record), tuple)
        if tag := tag_of(record):
            _count(collection.tags, party, tag, -1)
        if not holding.records:
            self._count_holding(holding.owner, -1)
            del collection.by_party[party][holding.owner]
            if not collection.by_party[party]:
                del collection.by_party[party]
        if not collection.by_record:
            del self.collections[key]

    def _count_holding(self, like: Owner, step: int) -> None:
        if like.tenant_id or not (like.common or like.user_id):
            _count(self._tenants, like.id.partition(" ")[0], like.party, step)
        elif like.user_id:
            self.personal[like.id.partition(" ")[0]] += step


def _count(counters: dict[str, Counter[str]], outer: str, inner: str, step: int) -> None:
    counter = counters.get(outer) or counters.setdefault(outer, Counter())
    counter[inner] += step
    if not counter[inner]:
        del counter[inner]
        if not counter:
            del counters[outer]
