"""What a caller may view of the farms and parcels, as sets."""

from collections.abc import Iterable

from msgspec import Struct

from gatekeeper.stores.records import Service


class Home(Struct, frozen=True, gc=False, cache_hash=True):
    """Where a record is: on a farm, and mostly on one of its parcels."""

    tenant_id: str | None
    farm_id: str | None
    parcel_id: str | None = None


ANYWHERE = Home(None, "")  # of what was read without the gateway seeing whose it is


class Sight(Struct, frozen=True):
    """A scope stands for all that is in it, so a new parcel on a farm changes nobody's sight."""

    service: Service
    everything: bool
    tenants: set[str]
    farms: set[str]
    parcels: set[str]
    outlines: set[str]  # the farms of those parcels

    def covers(self, homes: Iterable[Home | None]) -> list[bool | None]:
        """What `decide` says of viewing a record at each home. None for None."""
        everything, tenants, farms, parcels = self.everything, self.tenants, self.farms, self.parcels
        return [
            None
            if home is None
            else home.farm_id in farms or home.parcel_id in parcels or home.tenant_id in tenants or everything
            for home in homes
        ]
