"""What a write does to the records that name its record: some are deleted along with it, and some show it."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cached_property

from msgspec import Raw
from msgspec.structs import replace

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.errors import Forbidden
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import Kind, Link, Placement, UnreadableError
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.wall.sending import refusal_for
from gatekeeper.stores.records import Action


def registered_lists(judge: Judge) -> Iterator[str]:
    """The collections, of records that may be on parcels, that the service has registered a list of."""
    for route in judge.catalog.state.view.routes.where(service_id=judge.service.id):
        with suppress(UnreadableError):
            resource = farmcalendar.resource_at(route.shape.split("/"))
            is_list = len(resource.segments) == 1 and resource.collection != farmcalendar.SCHEMA
            if is_list and "GET" in route.methods and judge.kind_of(resource.collection) is Kind.LINKED:
                yield resource.collection


class DependentsCheck:
    """For one edit or delete that the caller may make as far as the record itself goes: `run`, then `confirm`."""

    def __init__(self, judge: Judge, collection: str, action: Action, place: Placement, retires: bool = False) -> None:
        """`retires`: the edit marks the record as deleted."""
        self._collection = collection
        self._judge = judge
        self._action = action
        self._place = place
        self._link = farmcalendar.LINKS_TO.get(collection)
        self._takes_along = action == "delete" and self._link is not None and self._link.cascades
        is_shared = any(target.kind == "shared" for target in judge.targets(place))  # as is an unassigned material
        # A tenant's own material may have been used by others while it was shared, and a delete would blank that.
        self._may_be_used = is_shared or (place.kind is Kind.MATERIAL and action == "delete")
        self._is_material = collection in farmcalendar.MATERIAL_COLLECTIONS
        self._needed: tuple[Action, ...] = (action, "delete") if retires else (action,)  # wherever a material is used
        self._dependents: dict[Hashable, Placement] = {}  # one for each place that any is in

    @property
    def is_needed(self) -> bool:
        return self._takes_along or self._may_be_used or self._is_material

    @cached_property
    def _has_one_tenant(self) -> bool:
        return self._judge.has_one_tenant

    async def run(self, source: CalendarClient) -> None:
        is_about_tenants = not (self._takes_along or self._is_material)
        is_alone = is_about_tenants and self._has_one_tenant and not self._judge.caller().user.was_guest
        for link in () if is_alone else self._links():
            filters = {link.filter: self._place.id or ""} if link.filter else {}
            for collection in link.collections:
                async for some in in_slices(await source.records(collection, **filters) or []):
                    try:
                        for raw in some:
                            self._note(raw, link, collection)
                    except UnreadableError as error:
                        raise refusal_for(error) from error
        await self._judge.settle(self._dependents.values())
        self.confirm()

    def _links(self) -> Iterator[Link]:
        """The settings do not say which collections have a field that they add, so any may."""
        if self._link:
            yield self._link
        for name, collection in self._judge.catalog.references.items() if self._is_material else ():
            if collection == self._collection and name not in farmcalendar.REFERENCE_FIELDS:
                yield Link(name, tuple(sorted(set(registered_lists(self._judge)))))

    def _note(self, raw: Raw, link: Link, collection: str) -> None:
        record_id, record = self._place.id or "", envelopes.parse(raw)
        try:
            if record_id in farmcalendar.ids_in(record.get(link.field)):
                place = farmcalendar.placement_of(Kind.LINKED, record, collection)
                self._dependents[place.parcel_ids or place.id] = place
        except UnreadableError:
            farmcalendar.id_in(record)  # with no id, this is no list of FarmCalendar's
            if link.filter or record_id.encode() in bytes(raw).lower():  # no other can be a dependent
                raise

    def confirm(self) -> None:
        """The reasons name no dependent: the caller may not be allowed to know of it."""
        judge, places = self._judge, self._dependents.values()
        if self._may_be_used:
            [target] = judge.targets(self._place)
            used = any(user.owner != target.owner for place in places for user in judge.targets(place))
            unknown = self._link is None and self._action == "delete"
            alone = self._has_one_tenant and target.user_id is None  # to a guest's own, that one tenant is another
            judge.decide(self._action, replace(target, used_by_others=used or unknown, only_tenant=alone)).enforce()
        if self._takes_along and not all(judge.verdict_now("delete", place).allowed for place in places):
            raise Forbidden(
                "Deleting this would also delete records where you do not have the 'delete' action.",
                code="cascade_out_of_scope",
            )
        if self._is_material:
            self._require_every_use()

    def _require_every_use(self) -> None:
        judge = self._judge.aside()  # a use may be a host's, of which the material's tenant is to learn nothing
        judge.findings = self._judge.findings
        for action in self._needed:
            if not all(judge.verdict_now(action, place).allowed for place in self._dependents.values()):
                raise Forbidden(
                    f"Records where you do not have the '{action}' action use this. Add a new one in its place.",
                    code="material_in_use",
                )
