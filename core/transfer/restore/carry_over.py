"""What a restore carries over from the store that it replaces, and what it puts in doubt.

A restore turns the gateway back, but not the services. So who owns their records is best known to the later store.

An owner that the backup lacks, or has differently, stays. One that was deleted since leaves its record with no owner
under a policy, and with the backup's in FarmCalendar. Those of a service that the backup lacks are gone.

Farmers do not hear of a restore. So a share that has ended or changed since is gone, and who has read since stays.
"""

import time
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.farms import farmcalendar
from gatekeeper.stores.records import (
    Alert,
    Authorization,
    Certificate,
    ClientSecret,
    Doubt,
    Erasure,
    Farm,
    IdTokenKey,
    Owner,
    Ownership,
    Parcel,
    PendingErasure,
    Reading,
    Record,
    Route,
    Seeding,
    Service,
    Session,
    Share,
    Tenant,
    User,
)

Records = dict[str, dict[str, Record]]  # by kind and id


def _by_key(records: Sequence[Record]) -> Records:
    found: Records = {}
    for record in records:
        found.setdefault(record.kind, {})[record.id] = record
    return found


class CarryOver:
    """`records` is what the store holds afterwards.

    `goes_on` says that the replaced store's audit trail does not end before the backup's. If it also shares a tenant
    or a user with the backup, it is the later one. Any other store only fills the backup's gaps.
    """

    def __init__(self, saved: Sequence[Record], replaced: Sequence[Record], goes_on: bool) -> None:
        self._held, self._replaced = _by_key(saved), replaced
        self._old = _by_key(replaced)
        self._held[Alert.kind] = self._old.get(Alert.kind, {})  # an old one would silence the same trouble today
        self.is_later = goes_on and any(
            self.has(type(one), one.id) for one in replaced if isinstance(one, Tenant | User)
        )
        self.kept: list[Record] = []  # the replaced store's owners
        self.dropped = 0  # the backup's owners that it has deleted since
        self.overruled = 0  # its owners that the backup's outrank
        self.serviceless: Counter[str] = Counter()  # its owners, by the id of a service that the backup lacks
        self.doubted: list[str] = []  # collections
        self.erased: list[str] = []  # by username: those whom the replaced store had erased, and the backup has
        self._held.pop(Authorization.kind, None)  # its codes and refresh tokens may have been spent since
        if self.is_later and IdTokenKey.kind in self._old:  # the backup's may have been revoked
            self._held[IdTokenKey.kind] = self._old[IdTokenKey.kind]
        for record in replaced:
            self._consider(record)
        if self.is_later:
            self._drop_deleted_owners()
            shares, since = self._held.get(Share.kind, {}), self._old.get(Share.kind, {})
            self._held[Share.kind] = {key: share for key, share in shares.items() if since.get(key) == share}

    @property
    def records(self) -> list[Record]:
        return [record for of_a_kind in self._held.values() for record in of_a_kind.values()]

    def has(self, record_type: type[Record], record_id: str | None) -> bool:
        return record_id in self._held.get(record_type.kind, ())

    def may_be_outdated(self, record_type: type[Record]) -> list[str]:
        """The ids of those that the store holds afterwards, and that no later store vouches for."""
        later = self._old.get(record_type.kind, {}) if self.is_later else {}
        return [key for key, record in self._held.get(record_type.kind, {}).items() if later.get(key) != record]

    def clients(self) -> list[Service]:
        """Of OpenID Connect."""
        services = self._held.get(Service.kind, {}).values()
        return [one for one in services if isinstance(one, Service) and one.redirect_uris]

    def saved_services(self) -> list[Service]:
        """Those that were in use."""
        used = {getattr(route, "service_id", None) for route in self._held.get(Route.kind, {}).values()}
        return [one for one in self._held.get(Service.kind, {}).values() if isinstance(one, Service) and one.id in used]

    def services(self) -> list[tuple[Service, Service | None]]:
        """Each of the replaced store's, with the backup's."""
        saved = {one.id: one for one in self._held.get(Service.kind, {}).values() if isinstance(one, Service)}
        return [(one, saved.get(one.id)) for one in self._replaced if isinstance(one, Service)]

    def tenants(self) -> list[tuple[Tenant, Tenant | None]]:
        """Likewise."""
        saved = {one.id: one for one in self._held.get(Tenant.kind, {}).values() if isinstance(one, Tenant)}
        return [(one, saved.get(one.id)) for one in self._replaced if isinstance(one, Tenant)]

    def _consider(self, record: Record) -> None:
        match record:
            case Owner() | Seeding() if not self.has(Service, service_id := _service_of(record)):
                self.serviceless[service_id] += isinstance(record, Owner)
            case Owner(common=True) if not self.is_later:
                pass  # a store that began empty takes all that a service has for its seeds
            case Ownership(collection=farmcalendar.FARMS):
                self._keep_farm(record.id, record.tenant_id)
            case Farm(tenant_id=str(tenant_id)):
                self._keep_farm(record.id, tenant_id)
            case Owner() | Ownership() | Seeding() | Doubt() | Reading():
                self._keep(record)
            case Parcel() if self.is_later:  # which may have moved to another tenant's farm
                self._keep(record)
            case Authorization() if self.is_later and record.session_id in self._old.get(Session.kind, ()):
                if self.has(Session, record.session_id):
                    self._keep(record)
            case ClientSecret() if any(client.id == record.id for client in self.clients()):  # which has the newer one
                self._keep(record)
            case Erasure() if self.has(User, record.id):  # kept, so that the next restore tells of them too
                self._held.setdefault(record.kind, {})[record.id] = replace(record, finished=True)
                self._held.get(PendingErasure.kind, {}).pop(record.id, None)
                self.erased.append(getattr(self._held[User.kind][record.id], "username", record.id))
            case Erasure() | PendingErasure() if self.is_later and not self.has(User, record.id):
                self._held.setdefault(record.kind, {}).setdefault(record.id, record)
            case Certificate():  # the authority is not turned back either, and limits how many it issues
                held = self._held.setdefault(record.kind, {})
                if record.not_after >= getattr(held.get(record.id), "not_after", 0):
                    held[record.id] = record

    def _keep(self, record: Record) -> None:
        held = self._held.setdefault(record.kind, {})
        saved, is_owner = held.get(record.id), isinstance(record, Owner | Ownership)
        if saved is None or (self.is_later and saved != record):
            held[record.id] = record
            self.kept += [record] * is_owner
        elif saved != record:
            self.overruled += is_owner

    def _keep_farm(self, farm_id: str, tenant_id: str) -> None:
        """A farm's tenant is in its Ownership while that tenant does not exist, and otherwise in the farm."""
        farms, ownerships = (self._held.setdefault(one.kind, {}) for one in (Farm, Ownership))
        saved = farms.get(farm_id)
        saved_tenant_id = getattr(saved, "tenant_id", None) or getattr(ownerships.get(farm_id), "tenant_id", None)
        if saved_tenant_id == tenant_id:
            return
        if saved_tenant_id and not self.is_later:
            self.overruled += 1
            return
        farm = saved or self._old.get(Farm.kind, {}).get(farm_id) or Farm(id=farm_id)
        owner = Ownership(id=farm_id, tenant_id=tenant_id, collection=farmcalendar.FARMS)
        self.kept.append(owner)
        if self.has(Tenant, tenant_id):
            farms[farm_id] = replace(farm, tenant_id=tenant_id)
            ownerships.pop(farm_id, None)
        else:
            farms[farm_id], ownerships[farm_id] = replace(farm, tenant_id=None), owner

    def _drop_deleted_owners(self) -> None:
        """A name or a number may have passed to someone else since. FarmCalendar's ids never do, so its owners stay.

        So do those of a service that was deleted as a whole, which says nothing of its records.
        """
        owners, old_owners = self._held.get(Owner.kind, {}), self._old.get(Owner.kind, {})
        for key in owners.keys() - old_owners.keys():
            if _service_of(owners[key]) in self._old.get(Service.kind, ()):
                del owners[key]
                self.dropped += 1

    def doubt_since(self, taken_at: float, has_default_tenant: bool) -> None:
        """What FarmCalendar has gained since then may be a tenant's, so it is neither common nor the default's."""
        calendars = (side.get(Service.kind, {}).get(FARM_CALENDAR) for side in (self._held, self._old))
        if any(isinstance(one, Service) and one.private_materials for one in calendars):
            self.doubted += farmcalendar.MATERIAL_COLLECTIONS
        tenants = [one for side in (self._held, self._old) for one in side.get(Tenant.kind, {}).values()]
        is_divided = any(isinstance(one, Tenant) and one.farms_apart for one in tenants)
        if has_default_tenant and (is_divided or len({one.id for one in tenants}) > 1):
            self.doubted += [farmcalendar.FARMS, *farmcalendar.ASSET_COLLECTIONS]
        for name in self.doubted:
            doubt = Doubt(
                id=f"{name} {taken_at}", collection=name, since=taken_at, until=time.time(), cleared=frozenset()
            )
            self._held.setdefault(Doubt.kind, {})[doubt.id] = doubt


def _service_of(record: Record) -> str:
    return record.id.partition(" ")[0]
