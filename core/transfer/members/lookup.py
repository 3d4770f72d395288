"""Finds one tenant's farms, roles and groups by what a list calls them. It knows nothing of any other tenant."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import TypeVar

from gatekeeper.core.directory.fields import as_uuid
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Invalid
from gatekeeper.core.files.tables import did_you_mean
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.names import tidy
from gatekeeper.core.transfer.names import MAX_COMPARED
from gatekeeper.stores.records import Farm, Group, Role
from gatekeeper.stores.search import plain

N = TypeVar("N", Farm, Role, Group)

MOST_NAMED = 5


class Lookup:
    """Case and accents make no difference, for Greek capitals have none. A name that fits several fits none."""

    def __init__(self, view: View, tenant_id: str) -> None:
        self._view, self._tenant_id = view, tenant_id
        self._farms = {farm.id: farm for farm in view.farms.where(tenant_id=tenant_id) if not farm.gone}
        self._farms_by_name = _by_name(self._farms.values())
        self._roles = _by_name(one for one in view.roles.where(tenant_id=tenant_id) if one.service_id == FARM_CALENDAR)
        self._groups = _by_name(view.groups.where(tenant_id=tenant_id))
        self._hints: dict[str, str] = {}

    def farm(self, name: str) -> Farm:
        with suppress(Invalid):
            if farm := self._farms.get(as_uuid(name, "farm")):
                return farm
        found = self._farms_by_name.get(_key(name), [])
        if len(found) > 1:
            choices = "; ".join(map(self._told_apart, sorted(found, key=lambda farm: farm.id)[:MOST_NAMED]))
            raise Invalid(f"{len(found)} farms are named {name[:80]!r}. Write the id of one: {choices}.")
        if not found:
            raise Invalid(f"This tenant has no farm {name[:80]!r}.{self._hint(name)}")
        return found[0]

    def role(self, name: str) -> Role:
        found = self._roles.get(_key(name), [])
        if role := found[0] if len(found) == 1 else self._view.roles.named(self._tenant_id, FARM_CALENDAR, name):
            return role
        known = sorted(role.name for roles in self._roles.values() for role in roles)
        raise Invalid(f"This tenant has no role {name[:80]!r} for farms. It has {', '.join(known[:20]) or 'none'}.")

    def group(self, name: str) -> Group | None:
        """None if the name is new."""
        found = self._groups.get(_key(name), [])
        if len(found) < 2:
            return found[0] if found else None
        if group := self._view.groups.named(self._tenant_id, name):
            return group
        raise Invalid(f"Several groups fit {name[:80]!r}. Write it as one of them is spelt.")

    def add(self, group: Group) -> None:
        self._groups[_key(group.name)] = [group]

    def _told_apart(self, farm: Farm) -> str:
        parcels = sorted(parcel.name for parcel in self._view.parcels_on(farm.id))
        return f"{farm.id} ({', '.join(parcels[:3]) or 'no parcels'})"

    def _hint(self, name: str) -> str:
        """Each compares the name with every farm's, so only the first few get one."""
        if name not in self._hints and len(self._hints) * len(self._farms) < MAX_COMPARED:
            self._hints[name] = did_you_mean(name, islice((farm.name for farm in self._farms.values()), MAX_COMPARED))
        return self._hints.get(name, "")


def _key(name: str) -> str:
    return " ".join(plain(tidy(name)).split())


def _by_name(records: Iterable[N]) -> dict[str, list[N]]:
    named: dict[str, list[N]] = {}
    for record in records:
        named.setdefault(_key(record.name), []).append(record)
    return named
