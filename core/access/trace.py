"""Where a proxied request was aimed, and so whose admins may read of it."""

from gatekeeper.core.access.decision import Target, Verdict
from gatekeeper.core.access.sight import Home
from gatekeeper.core.audit.trail import Concern
from gatekeeper.core.directory import scopes
from gatekeeper.core.memory.tenancy import guest_in, managing_tenant
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Action, Farm, Parcel, Service, User

_PLACES_NAMED = 3  # for one write


class Trace:
    """For one request. It is told of each verdict."""

    def __init__(self, notes_reads: bool = False) -> None:
        self.shown: set[Home] | None = set() if notes_reads else None  # where the records in its answer are
        self._tenant_ids: set[str | None] = set()
        self._refused: tuple[Action, Target] | None = None
        self._written: dict[str, None] = {}  # the ids of parcels and farms, in order

    def note(self, action: Action, target: Target, verdict: Verdict) -> None:
        self._tenant_ids.add(target.tenant_id)
        if verdict.right and target.service.access != "scoped" and not target.service.policy:
            self._tenant_ids.add(verdict.right.tenant_id)  # nothing else says for whom the service was used
        if not verdict.allowed:
            self._refused = action, target
        elif action != "view" and (place_id := target.parcel_id or target.farm_id):
            self._written[place_id] = None

    def places_written(self, view: View, url: str, tenant_id: str | None) -> str:
        """In words, for the admins of this tenant. They keep the name that they knew, whatever becomes of the place."""
        places = scopes.places_in(view, " ".join(self._written) or url)
        known = [place for place in places if tenant_id in (None, _owner_of(view, place))]
        return ", ".join(f"{place.kind} {scopes.full_name(view, place)}" for place in known[:_PLACES_NAMED])

    def concern(self, view: View, user: User, service: Service, url: str) -> Concern:
        if self._refused is None and not user.was_guest:
            return Concern(managing_tenant(user))
        places = scopes.places_in(view, url)
        tenant_id = self._readers(view, user, service, places, url)
        by_guest = guest_in(view, tenant_id, user.id) is not None
        if self._refused is None:
            return Concern(tenant_id, by_guest)
        action, target = self._refused
        place = view.parcels.get(target.parcel_id) or view.farms.get(target.farm_id)
        if target.kind == "service" and service.access == "scoped" and places:  # refused before any record was read
            place = places[0]
        if place is None:
            return Concern(tenant_id, by_guest)
        named = f"{place.kind} {place.name or place.id}" if tenant_id in (None, _owner_of(view, place)) else ""
        return Concern(tenant_id, by_guest, scopes.scope_of(place), action, named)

    def _readers(self, view: View, user: User, service: Service, places: list[Farm | Parcel], url: str) -> str | None:
        """A guest's request may tell one of their tenants of another. Where it could, it is for platform admins."""
        home = managing_tenant(user)
        if not user.was_guest:
            return home
        owners = (self._tenant_ids | {_owner_of(view, place) for place in places}) - {None}
        if not owners:
            if self._refused and scopes.ids_in(url):  # it may be a host's, also one that the guest has left
                return None
            is_judged = service.access == "scoped" or service.policy
            return None if is_judged and view.guests.where(user_id=user.id) else home
        if owners == {user.tenant_id}:
            return home
        host = owners.pop()
        return host if not owners and guest_in(view, host, user.id) else None


def home_of(view: View, place: Farm | Parcel) -> Home:
    farm_id, parcel_id = (place.id, None) if isinstance(place, Farm) else (place.farm_id, place.id)
    return Home(_owner_of(view, place), farm_id, parcel_id)


def _owner_of(view: View, place: Farm | Parcel) -> str | None:
    farm = scopes.farm_of(view, place)
    return farm.tenant_id if farm else None
