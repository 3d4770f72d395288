"""Gives records another place, or takes theirs away: for their maker, and for admins."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from gatekeeper.core.access import audience
from gatekeeper.core.access.callers import Caller, caller_for
from gatekeeper.core.access.decision import Target, Verdict, decide
from gatekeeper.core.directory import scopes
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.errors import Forbidden, Invalid
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.languages import Text
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import ledger, targets
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.places import placeable
from gatekeeper.core.places.placeable import Item
from gatekeeper.core.policies import ids, reading
from gatekeeper.core.wall.placing import tenant_of
from gatekeeper.stores.records import Farm, Owner, Parcel, Service

MOST_AT_ONCE = 1000


def move(draft: Draft, gateway: Gateway, keys: Sequence[str], scope: str, as_maker: bool = False) -> None:
    """All of them, or none. `scope` is "farm:UUID" or "parcel:UUID". An admin may leave it empty, for no place."""
    if not 0 < len(keys) <= MOST_AT_ONCE:
        raise Invalid.field("ids", Text("Choose between 1 and {most} records.", most=MOST_AT_ONCE))
    mover = _Maker(draft, gateway) if as_maker else _Admin(draft, gateway)
    items = [mover.item(key) for key in dict.fromkeys(keys)]
    place = mover.place(scope)
    for item in items:
        if not (item.sort == "farm" or (item.sort and place and item.owner.user_id)):
            raise Invalid.field("ids", Text("Records of this kind belong to a whole tenant, and have no place."))
        mover.require(item, place)
        _put(draft, item, place)


def _put(draft: Draft, item: Item, place: Farm | Parcel | None) -> None:
    before = item.owner
    if place is None:
        draft.put(replace(before, place=""))
        return
    tenant_id = tenant_of(draft, place)
    maker_id = before.maker_id if before.tenant_id == tenant_id else before.user_id
    scope = scopes.scope_of(place) if item.sort == "farm" else ""
    after = replace(before, tenant_id=tenant_id, user_id=None, maker_id=maker_id, place=scope)
    draft.put(replace(after, common=False) if isinstance(after, Owner) else after)
    if before.user_id and before.user_id == draft.actor.user_id:  # the change's own entry is for platform admins
        entry_there = entries.entry(
            draft.actor,
            "change",
            f"{after.kind}.received",
            tenant_id=tenant_id,
            by_guest=guest_in(draft, tenant_id, maker_id) is not None,
            target=entries.describe(draft, after),
            detail=f"On {place.kind} {scopes.full_name(draft, place)}" if scope else "",
        )
        draft.audit.append(entry_there)


def may_take(view: View, caller: Caller, place: Farm | Parcel) -> bool:
    """A host takes a guest's records only if it keeps its farms apart."""
    tenant_id = tenant_of(view, place)
    return tenant_id is not None and tenant_id in (caller.user.tenant_id, *caller.apart)


def _target_at(view: View, service: Service, place: Farm | Parcel) -> Target:
    return audience.target_of(view, place) if placeable.is_calendar(service) else targets.at_place(view, service, place)


class _Maker:
    def __init__(self, draft: Draft, gateway: Gateway) -> None:
        user = draft.users.get(draft.actor.user_id)
        if user is None or not can_sign_in(draft, user):
            raise placeable.no_such_record()
        self._draft, self._gateway, self._caller = draft, gateway, caller_for(draft, user)

    def item(self, key: str) -> Item:
        item = placeable.find(self._gateway, self._draft, key)
        if item is None or self._caller.user.id not in (item.owner.maker_id, item.owner.user_id):
            raise placeable.no_such_record()
        if not decide(self._caller, "view", placeable.target_of(self._gateway, item)).allowed:
            raise placeable.no_such_record()
        return item

    def place(self, scope: str) -> Farm | Parcel:
        place = scopes.place_at(self._draft, scope)
        if place is None or not may_take(self._draft, self._caller, place):
            raise self._not_there()
        return place

    def require(self, item: Item, place: Farm | Parcel | None) -> None:
        assert place is not None
        now, target = placeable.target_of(self._gateway, item), _target_at(self._draft, item.service, place)
        if not decide(self._caller, "edit", replace(now, moves_to=target)).allowed:
            raise Forbidden(Text("You may not edit that record, so you cannot move it."), code="scope_missing")
        if not decide(self._caller, "add", target).allowed:
            raise self._not_there()
        if not item.owner.user_id and item.owner.tenant_id != target.tenant_id:
            raise Forbidden(Text("A record cannot be moved out of its tenant."), code="across_tenants")

    def _not_there(self) -> Forbidden:
        return Forbidden(Text("Choose a farm or parcel where you may add such records."), code="scope_missing")


class _Admin:
    def __init__(self, draft: Draft, gateway: Gateway) -> None:
        self._draft, self._gateway, self._authority = draft, gateway, Authority.of(draft)
        self._caller = None if draft.actor.trusted else caller_for(draft, draft.users[draft.actor.user_id or ""])

    def item(self, key: str) -> Item:
        return placeable.managed(self._gateway, self._authority, key)

    def place(self, scope: str) -> Farm | Parcel | None:
        place = scopes.find(self._authority, scope, "place") if scope else None
        if place is not None and tenant_of(self._draft, place) is None:
            raise Invalid.field("place", f"That {place.kind} has no tenant, or is gone.")
        return place

    def require(self, item: Item, place: Farm | Parcel | None) -> None:
        if self._caller is not None:
            _enforce(decide(self._caller, "edit", placeable.target_of(self._gateway, item)))
            if place is not None:
                _enforce(decide(self._caller, "add", _target_at(self._draft, item.service, place)))


def _enforce(verdict: Verdict) -> None:
    """An admin, who gives the roles on a service, need not hold one."""
    if verdict.code != "action_missing":
        verdict.enforce()


def keys_for(gateway: Gateway, authority: Authority, service: Service, name: str, given: Iterable[object]) -> list[str]:
    """An admin may leave out a name's tag, where that is clear among the records that they manage."""
    view, prefix, keys = authority.view, f"{service.id} {name} ", []
    collection = reading.offered_for(service).collections.get(name)
    if collection is None and not placeable.is_calendar(service):
        raise Invalid.field("collection", f"The service's policy has no collection {name[:80]!r}.")
    for one in given:
        record_id = ids.spelled(collection.ids if collection else "uuid", one)
        if record_id is None:
            raise placeable.no_such_record()
        tagged = ledger.namesakes(view, service, collection, record_id) if collection else []
        items = (placeable.find(gateway, view, prefix + each) for each in (record_id, *tagged))
        found = [item.id for item in items if item and placeable.is_managed(authority, item)]
        if len(found) > 1 and record_id not in found:
            message = f"Several records are called {tags.bare(record_id)[:80]!r}. Give the id from the list of records."
            raise Invalid.field("ids", message)
        keys.append(prefix + (found[0] if found else record_id))
    return keys


def move_named(
    draft: Draft,
    gateway: Gateway,
    service_id: str,
    name: str,
    given: Sequence[object],
    scope: str,
    tenant_id: str | None,
) -> None:
    """For the admin API. A platform admin may also name records that have no owner yet, or are another tenant's."""
    authority = Authority.of(draft)
    service = authority.find(draft.services, service_id)
    if len(given) > MOST_AT_ONCE:
        raise Invalid.field("ids", f"Move at most {MOST_AT_ONCE:,} records at once.")
    tenant = authority.find(draft.tenants, tenant_id, "tenant_id") if tenant_id else None
    wanted = tenant_of(draft, scopes.find(authority, scope, "place")) if scope else tenant_id
    if tenant and tenant.id != wanted:
        raise Invalid.field("place", "That place is not this tenant's.")
    keys = keys_for(gateway, authority, service, name, given)
    for key in keys if wanted and authority.platform and not placeable.is_calendar(service) else ():
        item = placeable.find(gateway, draft, key)
        if item is None or (not scope and item.owner.tenant_id != wanted):
            ledger.assign(draft, service.id, name, [key.split(" ", 2)[2]], wanted)
    move(draft, gateway, keys, scope)
