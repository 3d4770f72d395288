"""The stored owners: how they are keyed, and each way in which they change."""

import time
from collections.abc import Iterable

from msgspec.structs import replace

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.policies import ids, reading
from gatekeeper.core.policies.rules import Collection
from gatekeeper.stores.records import Owner, Seeding, Service, User, tag_of

COMMON = "*"  # the party of a common record
UNOWNED = " (no owner)"  # after a name with no tag, where others have it with one
NOBODY = "-"  # and of a name whose tag must not count


def key_of(service: Service, collection: Collection, record_id: str | None = None) -> str:
    """Of an owner or, with no id, of what is stored about the collection as a whole."""
    return f"{service.id} {collection.name}" if record_id is None else f"{service.id} {collection.name} {record_id}"


def party_of(user: User) -> str:
    return user.tenant_id or user.id


def own(user: User) -> Owner:
    """Of what this user makes, where farms are not kept apart. The id is still empty."""
    return Owner(id="", tenant_id=user.tenant_id, user_id=None if user.tenant_id else user.id)


def made_by(user: User, key: str, collection: Collection) -> Owner:
    return like(own(user), key, collection)


def like(owner: Owner, key: str, collection: Collection, fingerprint: int | None = None) -> Owner:
    """For one new record. Only a farm's has a place."""
    return replace(
        owner,
        id=key,
        place=owner.place if collection.kind == "farm" else "",
        fingerprint=_yet_to_take(collection) if fingerprint is None else fingerprint,
        expires_at=time.time() + collection.keep_days * 86400 if collection.keep_days else None,
    )


def _yet_to_take(collection: Collection) -> int | None:
    """A number that has no fingerprint at all is from before there were any."""
    return 0 if collection.ids == "integer" else None


def seal_of(service: Service, collection: Collection) -> Seeding:
    """Says that the owners from before have had their fingerprints taken, ahead of the first new record."""
    return Seeding(id=key_of(service, collection, "fingerprints"))


def has_lapsed(view: View, service: Service, collection: Collection, fingerprint: int | None) -> bool:
    """Of an owner from before whose record was not there then: whatever has its number now is another."""
    return fingerprint is None and view.seedings.get(seal_of(service, collection).id) is not None


def is_like(one: Owner, other: Owner) -> bool:
    return (one.party, one.maker_id) == (other.party, other.maker_id)


def ids_of(view: View, service: Service, collection: Collection, parties: Iterable[str]) -> list[str]:
    prefix = key_of(service, collection, "")
    return [owner.id[len(prefix) :] for party in parties for owner in view.owners.where(party_key=prefix + party)]


def namesakes(view: View, service: Service, collection: Collection, name: str) -> list[str]:
    """The records that have this name behind a tag."""
    holdings = view.holdings.of(key_of(service, collection))
    return [*{tag + name for tags in holdings.tags.values() for tag in tags if tag + name in holdings.by_record}]


def meant_by(view: View, service: Service, collection: Collection, name: str) -> str:
    """An admin may leave out a name's tag, where that is clear."""
    if tag_of(name) or view.owners.get(key_of(service, collection, name)):
        return name
    if name.endswith(UNOWNED) and namesakes(view, service, collection, name.removesuffix(UNOWNED)):
        return name.removesuffix(UNOWNED)
    found = namesakes(view, service, collection, name)
    if len(found) > 1:
        raise Invalid.field("ids", f"Several records are called {name[:80]!r}. Give the id from the list of records.")
    return found[0] if found else name


def note_seeds(draft: Draft, service: Service, collection: Collection, record_ids: Iterable[str]) -> None:
    """Only the first to say so counts: no create is forwarded before that, and any may be after it."""
    if draft.seedings.get(key_of(service, collection)) is None:
        draft.put(Seeding(id=key_of(service, collection)))
        for key in (key_of(service, collection, record_id) for record_id in record_ids):
            if draft.owners.get(key) is None:
                draft.put(Owner(id=key, common=True, fingerprint=_yet_to_take(collection)))


def assign(
    draft: Draft, service_id: str, name: str, record_ids: Iterable[object], tenant_id: str | None, common: bool = False
) -> None:
    """Give records of one collection to a tenant, to everyone, or to nobody."""
    authority = Authority.of(draft)
    authority.require_platform("assign records to tenants")
    service = authority.find(draft.services, service_id)
    collection = reading.offered_for(service).collections.get(name)
    if collection is None:
        raise Invalid.field("collection", f"The service's policy has no collection {name[:80]!r}.")
    if tenant_id is not None:
        authority.find(draft.tenants, tenant_id, "tenant_id")
        if common:
            raise Invalid.field("common", "A record is either common or a tenant's.")
    for given in record_ids:
        record_id = ids.spelled(collection.ids, given)
        if record_id is None:
            raise Invalid.field("ids", f"{str(given)[:80]!r} is no id in {name}, whose ids are {collection.ids}.")
        record_id = meant_by(draft, service, collection, record_id)
        key = key_of(service, collection, record_id)
        if tenant_id or common or tag_of(record_id):
            new = Owner(id=key, tenant_id=tenant_id, common=common, fingerprint=_yet_to_take(collection))
            draft.put(_no_wider(new, draft.owners.get(key), collection))
        else:
            draft.delete(draft.owners.get(key))


def _no_wider(new: Owner, old: Owner | None, collection: Collection) -> Owner:
    """Giving a tenant what it has already opens that to no more of its members.

    A number may be another record's by now, so that one is left to those with a right on the whole tenant.
    """
    if not (old and new.tenant_id and old.tenant_id == new.tenant_id and (old.maker_id or old.place)):
        return new
    return (
        replace(new, maker_id=NOBODY)
        if collection.fingerprint
        else replace(new, maker_id=old.maker_id, place=old.place)
    )
