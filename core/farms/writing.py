"""The checks that a write must pass before FarmCalendar receives it."""

from typing import Any

from gatekeeper.core.access.decision import Target, out_of_scope
from gatekeeper.core.errors import Forbidden
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.farmcalendar import Kind, Placement, Resource, UnreadableError
from gatekeeper.core.farms.judge import Judge, farm_place, parcel_place
from gatekeeper.core.farms.source import Source
from gatekeeper.stores.records import Action

MAX_REFERENCES = 200  # new ones in one write: each costs a request to FarmCalendar

Fields = dict[str, Any]


async def fetch(source: Source, kind: Kind, *segments: str) -> tuple[Fields, Placement] | None:
    """A record as it is now, with its place. None if there is none, or if it cannot be placed."""
    raw = await source.record(*segments)
    try:
        record = envelopes.parse(raw) if raw is not None else None
        return (record, farmcalendar.placement_of(kind, record)) if record is not None else None
    except UnreadableError:
        return None


async def fetch_named(source: Source, kind: Kind, resource: Resource) -> tuple[Fields, Placement] | None:
    """The record that a URL names."""
    if resource.id is None:
        return None
    return await fetch(source, kind, *(resource.parent or ()), resource.collection, resource.id)


class WriteCheck:
    def __init__(self, judge: Judge, source: Source, resource: Resource, action: Action) -> None:
        self._judge = judge
        self._source = source
        self._resource = resource
        self._action = action
        self._kind = judge.catalog.kind_of(resource.collection)

    async def url(self) -> tuple[Fields, Placement] | None:
        """All that can be checked without the body. Returns the stored record, if the URL names one."""
        resource, judge = self._resource, self._judge
        if resource.parent is not None:
            await self._require_view("The parent in the URL", *resource.parent)
        if resource.id is None:
            if self._action != "add":
                raise Forbidden("A change must name one record in its URL.", code="unjudgeable")
            if self._kind is Kind.FARM:
                judge.decide("add", Target(judge.service, "new_farm", judge.caller().user.tenant_id)).enforce()
            return None
        stored = await fetch_named(self._source, self._kind, resource)
        # A record that does not exist is refused in the same words as someone else's.
        verdict = await judge.verdict(self._action, stored[1]) if stored else out_of_scope(self._action, "tenant")
        verdict.enforce()
        return stored

    async def body(self, fields: Fields, stored: Fields | None) -> None:
        """Only what differs from the stored record counts: the dashboard sends whole records back."""
        changed = {name: value for name, value in fields.items() if stored is None or stored.get(name) != value}
        await self._destinations(changed, stored)
        if self._resource.collection not in farmcalendar.KNOWN_COLLECTIONS:
            self._refuse_unmapped(changed)
        references = [
            (name, collection, record_id)
            for name, collection in self._judge.catalog.references.items()
            if name in changed and self._judge.catalog.kind_of(collection) is not Kind.SHARED
            for record_id in _new_ids(name, changed, stored)
        ]
        _require_few(references)
        for name, collection, record_id in references:
            await self._require_view(f"The record in {name}", collection, record_id)

    async def _destinations(self, changed: Fields, stored: Fields | None) -> None:
        judge, kind = self._judge, self._kind
        names = [name for name in farmcalendar.placing_fields(kind) if name in changed]
        destinations = [(name, found) for name in names for found in _new_ids(name, changed, stored)]
        _require_few(destinations)
        for name, record_id in destinations:
            place = farm_place(record_id) if kind is Kind.PARCEL else parcel_place(record_id)
            verdict = await judge.verdict(self._action, place)
            if not verdict.allowed:
                raise Forbidden(f"{name}: {verdict.reason}", code=verdict.code)
        if kind is Kind.PARCEL:
            if (stored is None or names) and not _new_ids(farmcalendar.FARM_FIELD, changed, None):
                raise Forbidden(f"A parcel needs a farm where you have '{self._action}'.", code="scope_missing")
        elif stored is None and kind is not Kind.FARM and not destinations:  # it will be the tenant's
            judge.decide("add", Target(judge.service, "tenant", judge.caller().user.tenant_id)).enforce()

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

    async def _require_view(self, what: str, collection: str, record_id: str) -> None:
        kind = self._judge.catalog.kind_of(collection)
        found = await fetch(self._source, kind, collection, record_id)
        if found is None and collection in farmcalendar.ACTIVITY_COLLECTIONS - {farmcalendar.ACTIVITIES}:
            found = await fetch(self._source, kind, farmcalendar.ACTIVITIES, record_id)  # it may be of a subtype
        if found is None or not (await self._judge.verdict("view", found[1])).allowed:
            raise Forbidden(f"{what} is not one that you may view.", code="reference_out_of_scope")


def _new_ids(name: str, fields: Fields, stored: Fields | None) -> list[str]:
    try:
        ids = farmcalendar.ids_in(fields.get(name))
    except UnreadableError:
        raise Forbidden(
            f"{name} must be an object with @id, a URN or an id, so that it can be checked.",
            code="unreadable_reference",
        ) from None
    try:
        before = set(farmcalendar.ids_in(stored.get(name))) if stored else set()
    except UnreadableError:
        before = set()
    return [found for found in dict.fromkeys(ids) if found not in before]


def _require_few(references: list[Any]) -> None:
    if len(references) > MAX_REFERENCES:
        raise Forbidden(f"One write may refer to at most {MAX_REFERENCES} other records.", code="unjudgeable")
