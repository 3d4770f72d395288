"""Who has read a farm's or a parcel's records, in which service, on which day, and what that leaves out."""

from datetime import date, timedelta

from msgspec import Struct

from gatekeeper.core.access.audience import services_by_place
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.memory.view import View
from gatekeeper.core.sharing.own import Own
from gatekeeper.core.sharing.read_log import ANY_READ, ReadLog, today
from gatekeeper.stores.records import Parcel, Reader, Reading, Service, User


class Looks(Struct, frozen=True):
    """Those of one reader in one service."""

    reader: Reader
    user: User | None  # named only if they read as the tenant's member or guest, and still have an account
    by_key: bool
    service: Service | None  # None: it has been deleted
    certain: bool  # if not, the gateway did not see whose records were read
    days: list[date]  # in UTC, the latest first


class Readers(Struct, frozen=True):
    looks: list[Looks]  # the latest first
    since: date | None  # nothing is known of the days before. None: reads are not noted
    partly_noted: list[Service]  # their records have no farm, so only a request that names a parcel is noted


async def readers_of(view: View, log: ReadLog, own: Own) -> Readers:
    await log.save_unless_away()
    first_day, found = today() - log.days_kept + 1, dict[tuple[Reader, str, bool, str, bool], set[int]]()
    readings = view.readings.where(farm_id=own.farm.id) + view.readings.where(farm_id="")
    async for some in in_slices(readings):
        for one in (one for one in some if one.tenant_id in ("", own.tenant_id)):
            certain = bool(one.farm_id)
            user_id = one.user_id if certain and one.reader == "user" else ""
            if days := days_of(one, own.place.id if certain and isinstance(own.place, Parcel) else None, first_day):
                found.setdefault((one.reader, user_id, one.by_key, one.service_id, certain), set()).update(days)
    looks = [
        Looks(reader, view.users.get(user_id), by_key, view.services.get(service_id), certain, as_dates(days))
        for (reader, user_id, by_key, service_id, certain), days in sorted(found.items())
        if certain or _may_hold(view.services.get(service_id), own.tenant_id)
    ]
    looks.sort(key=lambda one: (one.days[0], one.certain), reverse=True)
    noted = days_of(any_read, None, first_day) if (any_read := view.readings.get(ANY_READ)) else set()
    since = as_dates({today(), *noted})[-1] if log.is_on else None
    return Readers(looks, since, _partly_noted(view, own.tenant_id))


def days_of(reading: Reading, parcel_id: str | None = None, first_day: int = 0) -> set[int]:
    """On which that parcel was read, or anything on the farm. They count from 1970."""
    bits = 0
    for place, days in reading.days:
        bits |= days if parcel_id in (None, place) else 0
    read_on = (reading.last_day - age for age in range(bits.bit_length()) if bits >> age & 1)
    return {day for day in read_on if day >= first_day}


def as_dates(days: set[int]) -> list[date]:
    """The latest first."""
    return [date(1970, 1, 1) + timedelta(day) for day in sorted(days, reverse=True)]


def _may_hold(service: Service | None, tenant_id: str) -> bool:
    return service is not None and is_offered(service, tenant_id)


def _partly_noted(view: View, tenant_id: str) -> list[Service]:
    tenant = view.tenants.get(tenant_id)
    noted = services_by_place(view, tenant_id) if tenant and tenant.farms_apart else []
    in_use = (one for one in view.services if one.active and (one.browser or view.routes.where(service_id=one.id)))
    others = (one for one in in_use if is_offered(one, tenant_id) and one.access != "scoped" and one not in noted)
    return sorted(others, key=lambda service: service.name)
