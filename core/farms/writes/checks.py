"""The checks that a write must pass before FarmCalendar receives it."""

import asyncio
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access.decision import Target, Verdict, decide, out_of_scope
from gatekeeper.core.directory import scopes
from gatekeeper.core.errors import Forbidden, Hidden
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import PARENT_FIELD, Kind, Placement, Resource, UnreadableError
from gatekeeper.core.farms.judge import Judge, farm_place, parcel_place, place_of
from gatekeeper.core.wall import placing
from gatekeeper.stores.records import Action, Farm, Owner, Parcel

MAX_REFERENCES = 200  # new ones in one write: each costs a request to FarmCalendar

Fields = dict[str, Any]


class Stored(Struct, frozen=True):
    """A record as it is now."""

    fields: Fields
    place: Placement


async def fetch(source: CalendarClient, kind: Kind, *segments: str) -> Stored | None:
    """None if there is no such record, or if it cannot be placed."""
    raw = await source.record(*segments)
    found = None if raw is None else envelopes.placed(kind, raw, segments[-2])
    return Stored(*found) if found else None


async def fetch_named(source: CalendarClient, kind: Kind, resource: Resource) -> Stored | None:
    """The record that a URL names."""
    if resource.id is None or farmcalendar.is_word(resource.id):
        return None
    return await fetch(source, kind, *resource.segments)


def references_of(judge: Judge, collection: str) -> dict[str, str]:
    """The fields with which a write to this collection can refer to records, and those records' collections."""
    references, read_only = judge.catalog.references, farmcalendar.READ_ONLY_FIELDS.get(collection)
    return {name: target for name, target in references.items() if name not in read_only} if read_only else references


class WriteCheck:
    """For one try at a write: `url`, then `body`, then `confirm`."""

    made: Owner | None = None  # of a new record that turns out to have no parcel, once `body` has placed it

    def __init__(
        self, judge: Judge, source: CalendarClient, resource: Resource, action: Action, place: str = ""
    ) -> None:
        self._place = place
        self._judge = judge
        self._source = source
        self._resource = resource
        self._action = action
        self._kind = judge.kind_of(resource.collection)
        self._relied_on: list[tuple[Action, Placement | Target]] = []
        self._lent: list[Placement] = []  # a guest's own materials, which do not say whose the write is
        self._caller, self._updates = judge.caller(), judge.catalog.state.updates

    async def url(self) -> Stored | None:
        """All that can be checked without the body. Returns the stored record, if the URL names one."""
        resource, stored = self._resource, None
        if any(map(farmcalendar.is_word, resource.segments[1::2])):
            raise Forbidden("The gateway cannot tell whose records this path names.", code="unjudgeable")
        if resource.id is not None:
            stored = await fetch_named(self._source, self._kind, resource)
            # A record that does not exist is refused in the same words as someone else's.
            verdict = await self._ask(self._action, stored.place) if stored else out_of_scope(self._action, "tenant")
            verdict.enforce()
        elif self._action != "add":
            raise Forbidden("A change must name one record in its URL.", code="unjudgeable")
        elif self._kind is Kind.FARM:
            self._require_add(Target(self._judge.service, "new_farm", self._judge.caller().user.tenant_id))
        if resource.parent is not None:
            await self._parent(*resource.parent, stored)
        return stored

    async def _parent(self, collection: str, parent_id: str, stored: Stored | None) -> None:
        if stored and farmcalendar.id_in_url(parent_id) in farmcalendar.ids_held(stored.fields, PARENT_FIELD):
            return
        # Below a farm or a parcel, the URL may be what puts the record there.
        is_place = self._judge.kind_of(collection) in (Kind.FARM, Kind.PARCEL)
        await self._require_referred(
            self._action if is_place else "view", "The parent in the URL", collection, parent_id
        )

    async def body(self, fields: Fields, stored: Stored | None) -> None:
        """Only what differs from the stored record counts: the dashboard sends whole records back."""
        before, judge = stored.fields if stored else {}, self._judge
        changed = {name: value for name, value in fields.items() if name not in before or before[name] != value}
        if stored and marks_as_deleted(fields, stored):
            verdict = await self._ask("delete", stored.place)
            if not verdict.allowed:
                raise Forbidden(f"Status 2 marks a record as deleted. {verdict.reason}", code=verdict.code)
        destinations = await self._destinations(changed, before)
        if stored and destinations:
            self._require_taking(stored.place, destinations)
        if self._resource.collection not in farmcalendar.KNOWN_COLLECTIONS:
            await asyncio.to_thread(self._refuse_unmapped, changed)  # it looks at every value
        references = [
            (name, collection, record_id)
            for name, collection in references_of(judge, self._resource.collection).items()
            if name in changed and judge.kind_of(collection) is not Kind.SHARED
            for record_id in _new_ids(name, changed, before)
        ]
        _require_few(len(references))
        for name, collection, record_id in references:
            await self._require_referred("view", f"The record in {name}", collection, record_id)
        if self._resource.id is None and self._kind not in (Kind.FARM, Kind.PARCEL):
            await self.place_new(destinations)

    async def _destinations(self, changed: Fields, before: Fields) -> list[str]:
        kind, is_new = self._kind, self._resource.id is None
        names = [name for name in farmcalendar.placing_fields(kind) if name in changed]
        destinations = [(name, found) for name in names for found in _new_ids(name, changed, before)]
        for name, record_id in destinations:
            place = farm_place(record_id) if kind is Kind.PARCEL else parcel_place(record_id)
            verdict = await self._ask(self._action, place)
            if not verdict.allowed:
                raise Forbidden(f"{name}: {verdict.reason}", code=verdict.code)
        if kind is Kind.PARCEL and (is_new or names) and not farmcalendar.ids_held(changed, farmcalendar.FARM_FIELD):
            raise Forbidden(f"A parcel needs a farm where you have '{self._action}'.", code="scope_missing")
        return [record_id for _, record_id in destinations]

    def _require_taking(self, place: Placement, destinations: list[str]) -> None:
        """A share ends, so it moves nothing out of what was shared."""
        judge, to_place = self._judge, farm_place if self._kind is Kind.PARCEL else parcel_place
        goals = [goal for one in destinations for goal in judge.targets(to_place(one))]
        for move in (replace(now, moves_to=goal) for now in judge.targets(place) if now.farm_id for goal in goals):
            self._relied_on.append((self._action, move))
            if not judge.decide(self._action, move).allowed:
                raise Forbidden("Moving this there needs a grant. A share is not enough.", code="scope_missing")

    async def place_new(self, parcel_ids: list[str]) -> None:
        """`parcel_ids` are those that the body names. FarmCalendar ignores one in a field that the collection lacks."""
        judge, caller = self._judge, self._judge.caller()
        if parcel_ids:
            tenant_id = judge.parcel_target(judge.service, parcel_ids[0]).tenant_id
            if tenant_id in caller.apart:
                self.made = Owner(id="", tenant_id=tenant_id, maker_id=caller.user.id, place=f"parcel:{parcel_ids[0]}")
            return
        owner = await self._among_members() if caller.apart or caller.user.platform_admin else None
        owner = owner or Owner(id="", tenant_id=caller.user.tenant_id)
        target = Target(judge.service, "tenant", owner.tenant_id, user_id=owner.user_id)
        if caller.hosts and not owner.place and not decide(caller, "add", target).allowed:
            owner = Owner(id="", user_id=caller.user.id)  # a host's grant adds nothing to home
            target = Target(judge.service, "tenant", user_id=owner.user_id)
        self._require_add(target)
        self.made = owner

    async def _among_members(self) -> Owner | None:
        judge = self._judge
        if self._place:
            try:
                return placing.on(judge, [await placing.asked_for(judge, self._place)], self._require_place)
            except Hidden:
                verdict = out_of_scope("add", "parcel")  # in the same words for a place that does not exist
                raise Forbidden(f"{placing.HEADER}: {verdict.reason}", code=verdict.code) from None
        named = self._owners().values()
        if own := next((target.user_id for target in named if target.user_id), None):
            return Owner(id="", user_id=own)
        owner = placing.by_grants(judge, {target.tenant_id for target in named if target.tenant_id})
        if owner and (place := scopes.place_at(judge.catalog.state.view, owner.place)):
            (await self._ask("add", place_of(place))).enforce()
        return owner

    def _require_place(self, place: Farm | Parcel) -> None:
        self._relied_on.append(("add", place_of(place)))
        if not self._judge.verdict_now("add", place_of(place)).allowed:
            raise Hidden

    def _refuse_unmapped(self, changed: Fields) -> None:
        mapped = {
            *farmcalendar.IDENTITY_FIELDS,
            *farmcalendar.placing_fields(self._kind),
            *self._judge.catalog.references,
        }
        for name, value in changed.items():
            if name not in mapped and farmcalendar.has_reference(value):
                raise Forbidden(
                    f"The field {name[:80]!r} refers to a record that the gateway cannot check. "
                    "Name its collection in the setting catalog.references.",
                    code="unmapped_reference",
                )

    async def _require_referred(self, action: Action, what: str, collection: str, record_id: str) -> None:
        kind = self._judge.kind_of(collection)
        found = await fetch(self._source, kind, collection, record_id)
        if found is None and collection in farmcalendar.ACTIVITY_COLLECTIONS - {farmcalendar.ACTIVITIES}:
            found = await fetch(self._source, kind, farmcalendar.ACTIVITIES, record_id)  # it may be of a subtype
        if found and kind is Kind.MATERIAL:
            await self._judge.settle([found.place])
            if self._may_use(found.place):
                return
        if found is None or not (await self._ask(action, found.place)).allowed:
            raise Forbidden(f"{what} is not one where you have the '{action}' action.", code="reference_out_of_scope")

    def _may_use(self, material: Placement) -> bool:
        """Any write may use a common material, or one of its own tenant, even without `view`."""
        [target] = self._judge.targets(material)
        if target.kind == "shared":
            return True
        if self._may_lend(material):
            self._lent.append(material)
            return True
        use = replace(target, sort="")  # whoever made it
        if allowed := self._judge.decide(self._action, use).allowed:
            self._relied_on.append((self._action, use))
        return allowed

    def _may_lend(self, material: Placement) -> bool:
        """Not a host's, which is not theirs to show. Nor one that they cannot view: the record would let them."""
        caller, [target] = self._judge.caller(), self._judge.targets(material)
        is_theirs = target.owner is not None and target.owner in (caller.user.id, caller.user.tenant_id)
        return caller.user.was_guest and is_theirs and decide(caller, "view", target).allowed

    def _require_add(self, target: Target) -> None:
        self._relied_on.append(("add", target))
        self._judge.decide("add", target).enforce()

    async def _ask(self, action: Action, place: Placement) -> Verdict:
        self._relied_on.append((action, place))
        return await self._judge.verdict(action, place)

    def confirm(self) -> None:
        """Ask it all again, with no wait: the checks took time, in which a grant may have ended or a parcel moved."""
        judge = self._judge
        is_as_asked = judge.catalog.state.updates == self._updates and judge.caller() is self._caller
        for action, asked in () if is_as_asked else self._relied_on:
            verdict = judge.decide(action, asked) if isinstance(asked, Target) else judge.verdict_now(action, asked)
            verdict.enforce()
        if not all(map(self._may_lend, self._lent)):
            out_of_scope("view", "tenant").enforce()
        self.owner()

    def owner(self) -> Target | None:
        """Stands for whose a guest's write is. They may write for several tenants, but for one at a time."""
        if not self._judge.caller().user.was_guest:
            return None
        owners = self._owners()
        if len(owners) > 1:
            raise Forbidden(
                "This would move or link a record between tenants. Give it a parcel, and name only records of that "
                "parcel's tenant.",
                code="across_tenants",
            )
        return next(iter(owners.values()), None)

    def _owners(self) -> dict[str | None, Target]:
        asked = ([one] if isinstance(one, Target) else self._judge.targets(one) for _, one in self._relied_on)
        return {target.owner: target for targets in asked for target in targets if target.kind != "shared"}


def marks_as_deleted(fields: Fields, stored: Stored) -> bool:
    """Activities and their types have no status, so FarmCalendar ignores one that is sent."""
    is_marked = farmcalendar.is_marked_deleted
    return farmcalendar.STATUS_FIELD in stored.fields and is_marked(fields) and not is_marked(stored.fields)


def _new_ids(name: str, fields: Fields, before: Fields) -> list[str]:
    value, held = fields[name], farmcalendar.ids_held(before, name) if before else set()
    if isinstance(value, list):
        _require_few(len(value) - len(held))
    try:
        ids = farmcalendar.ids_in(value)
    except UnreadableError:
        raise Forbidden(
            f"{name} must be an object with @id, a URN or an id, so that it can be checked.",
            code="unreadable_reference",
        ) from None
    return [found for found in dict.fromkeys(ids) if found not in held]


def _require_few(references: int) -> None:
    if references > MAX_REFERENCES:
        raise Forbidden(f"One write may refer to at most {MAX_REFERENCES} other records.", code="unjudgeable")
