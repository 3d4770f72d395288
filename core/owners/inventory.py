"""For admins: the records that a service holds, and their owners."""

from msgspec import Raw, Struct

from gatekeeper.core.access.open_routes import OpenRoute as OpenRoute
from gatekeeper.core.access.open_routes import undescribed as undescribed
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import BadGateway
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import answers, ledger
from gatekeeper.core.owners.lists import Lists, Records
from gatekeeper.core.pacing import in_slices
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.rules import Collection
from gatekeeper.core.short_session import short_session
from gatekeeper.stores.records import Service

_NAMING_FIELDS = ("name", "title", "common_name", "label")
_PLACING_FIELDS = ("latitude", "longitude", "lat", "lon")


class OwnedRecord(Struct, gc=False):
    collection: str
    id: str
    name: str
    tenant_id: str | None
    user_id: str | None
    common: bool


class Inventory(Struct):
    records: list[OwnedRecord]
    problems: list[str]  # collections that the service did not list


async def inventory(gateway: Gateway, actor: Actor, service_id: str) -> Inventory:
    """What the service lists now, and whatever else has an owner. The actor must be a user."""
    view = gateway.state.view
    authority = Authority(view, actor)
    authority.require_platform("list the owners of records")
    service = authority.find(view.services, service_id)
    policy, found = reading.offered_for(service), Inventory([], [])
    owned: dict[str, dict[str, None]] = {name: {} for name in policy.collections}
    async for some in in_slices(list(view.owners)):
        for owner_service, name, record_id in (owner.id.split(" ", 2) for owner in some):
            if owner_service == service.id and name in owned:
                owned[name][record_id] = None

    listed: dict[str, Records] = {}
    async with short_session(gateway, view.users[actor.user_id or ""]) as authorization:
        lists = Lists(gateway, service, policy, authorization)
        for collection in sorted(policy.collections.values(), key=lambda collection: bool(collection.parent)):
            try:
                await lists.find_seeds([collection] if service.policy else [])
                records = await lists.completed(collection, lambda one: owned[one.name] | listed.get(one.name, {}))
            except BadGateway as error:
                found.problems.append(f"{collection.name}: {error.cause or error.message}")
                records = {}
            listed[collection.name] = records
    for name, collection in policy.collections.items():
        async for ids in in_slices(list(owned[name] | listed[name])):
            found.records += [_record(view, service, collection, one, listed[name].get(one)) for one in ids]
    return found


def _record(view: View, service: Service, collection: Collection, record_id: str, raw: Raw | None) -> OwnedRecord:
    owner = view.owners.get(ledger.key_of(service, collection, record_id))
    name = _name_of(raw) if raw else ""
    if owner is None:
        return OwnedRecord(collection.name, record_id, name, None, None, False)
    return OwnedRecord(collection.name, record_id, name, owner.tenant_id, owner.user_id, owner.common)


def _name_of(record: Raw) -> str:
    """A guess, so that an admin can tell whose it is."""
    for field in _NAMING_FIELDS:
        if isinstance(name := answers.field_of(record, field), str) and name:
            return name[:200]
    places = (answers.field_of(record, field) for field in _PLACING_FIELDS)
    return ", ".join(f"{value:.4f}" for value in places if isinstance(value, int | float) and abs(value) <= 360)
