"""Places a record in the catalog, and asks `decide` about it."""

from collections.abc import Callable, Iterable

from msgspec import Raw

from gatekeeper.core.access.callers import Caller, Callers
from gatekeeper.core.access.decision import Sort, Target, Verdict
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.catalog import Catalog, mirror
from gatekeeper.core.farms.farmcalendar import Kind, Placement
from gatekeeper.core.memory.tenancy import has_sole_tenant
from gatekeeper.core.wall import judge, placing
from gatekeeper.core.wall.judge import Finding as Finding
from gatekeeper.stores.records import Action, Farm, Ownership, Parcel, Service


def farm_place(farm_id: str) -> Placement:
    return Placement(Kind.FARM, farm_id, farm_id)


def parcel_place(parcel_id: str) -> Placement:
    """The place of anything that is on this parcel."""
    return Placement(Kind.LINKED, None, None, (parcel_id,))


def place_of(place: Farm | Parcel) -> Placement:
    return farm_place(place.id) if isinstance(place, Farm) else parcel_place(place.id)


class Judge(judge.Judge):
    catalog: Catalog

    def __init__(self, catalog: Catalog, callers: Callers, service: Service, caller: Callable[[], Caller]) -> None:
        super().__init__(catalog, service, caller)
        self.callers = callers

    def aside(self) -> "Judge":
        """For verdicts on records that the request is not about. Neither `explain` nor the audit trail hears them."""
        return Judge(self.catalog, self.callers, self.service, self.caller)

    @property
    def has_one_tenant(self) -> bool:
        return has_sole_tenant(self._view)

    @property
    def party(self) -> str:
        """Whose place the caller takes in a queue."""
        user = self.caller().user
        return user.tenant_id or user.id

    async def settle(self, places: Iterable[Placement]) -> None:
        await self.catalog.settle(places, self.party)

    def kind_of(self, collection: str) -> Kind:
        shared = self.catalog.settings.shared_collections
        return farmcalendar.kind_of(collection, shared, self.service.private_materials)

    def note_hidden(self, kind: Kind, record: Raw) -> None:
        """For the trace: a record that was left out by its home alone has had no verdict."""
        if self.findings is None and (found := envelopes.placed(kind, record)):
            self.verdict_now("view", found[1])

    async def verdict(self, action: Action, place: Placement) -> Verdict:
        await self.settle([place])
        return self.verdict_now(action, place)

    def verdict_now(self, action: Action, place: Placement) -> Verdict:
        """From the mirror as it is. A record on several parcels needs the action on them all."""
        return self._verdict_on(action, self.targets(place))

    def shows(self, place: Placement) -> bool:
        """Whether the caller may view a record that the answer would then hold."""
        targets = self.targets(place)
        if allowed := self._verdict_on("view", targets).allowed:
            for target in targets:
                self.note_shown_at(target)
        return allowed

    def _verdict_on(self, action: Action, targets: list[Target]) -> Verdict:
        for target in targets:
            verdict = self.decide(action, target)
            if not verdict.allowed:
                break
        return verdict

    def targets(self, place: Placement) -> list[Target]:
        """At least one."""
        if place.kind is Kind.FARM:
            return [Target(self.service, "farm", self.owner_of_farm(place.farm_id), place.farm_id)]
        if place.kind is Kind.PARCEL:  # its own word for its farm is newer than the mirror's
            return [Target(self.service, "parcel", self.owner_of_farm(place.farm_id), place.farm_id, place.id)]
        if place.parcel_ids:
            return [self.parcel_target(self.service, parcel_id) for parcel_id in place.parcel_ids]
        ownership = self.catalog.doubts.ownership_of(place)
        default = mirror.default_tenant_id(self._view, self.catalog.settings.default_tenant)
        owner = (ownership.tenant_id or None) if ownership else default
        user_id = ownership.user_id if ownership else None
        sort, maker_id = self._among_members(place.kind, ownership)
        if place.kind is Kind.SHARED or (place.kind is Kind.MATERIAL and ownership is None):
            return [Target(self.service, "shared", owner, user_id=user_id, sort=sort, maker_id=maker_id)]
        if ownership and sort == "farm" and (at := placing.place_in(self._view, ownership.tenant_id, ownership.place)):
            return self.targets(place_of(at))
        if ownership and ownership.farm_id:  # it has lost its parcel, and stays with that parcel's farm
            farm = self._view.farms.get(ownership.farm_id)
            farm_id = farm.id if farm and not farm.gone else None
            return [Target(self.service, "farm", farm.tenant_id if farm else owner, farm_id)]
        return [Target(self.service, "tenant", owner, user_id=user_id, sort=sort, maker_id=maker_id)]

    def _among_members(self, kind: Kind, ownership: Ownership | None) -> tuple[Sort, str | None]:
        """A record's sort and maker. One from before its tenant kept its farms apart has neither."""
        if ownership and (ownership.maker_id or ownership.place):
            tenant = self._view.tenants.get(ownership.tenant_id)
            if tenant and tenant.farms_apart:
                sort: Sort = "farm" if kind is Kind.LINKED else "reference"
                return sort, placing.maker_of(ownership, sort)
        return "", None
