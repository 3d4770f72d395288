"""What the granting page offers: one tenant's people, and its tree of farms and parcels.

Each list is cut short, and searched for the rest. What is ticked is always in it, so that a search loses no tick.
"""

import heapq
from collections.abc import Callable, Iterable
from typing import TypeVar

from msgspec import Struct

from gatekeeper.core.access.places import by_name
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.listing import fits, names_of, words_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.handlers.pages.widgets import counted
from gatekeeper.stores.records import Farm, Group, Guest, Parcel, Record, User
from gatekeeper.stores.search import plain

R = TypeVar("R", bound=Record)

SHOWN = 30  # of users, of farms, and of one farm's parcels
GROUPS_SHOWN = 5


class Choice(Struct):
    value: str  # such as user:ID or farm:ID
    label: str
    ticked: bool
    note: str = ""


class Branch(Struct):
    farm: Choice
    parcel_count: int
    parcels: list[Choice]
    more: int  # parcels that fit the search but are not shown
    is_open: bool


def people(authority: Authority, tenant_id: str, search: str, ticked: set[str]) -> tuple[list[Choice], int]:
    """Groups and then users, guests among them, and how many more fit the search."""
    view, words = authority.view, words_in(search)
    groups, more_groups = _first(
        view.groups.where(tenant_id=tenant_id),
        lambda group: fits(group.name, words),
        lambda group: plain(group.name),
        _ids_in(ticked, "group"),
        SHOWN if words else GROUPS_SHOWN,
    )
    guests = {guest.user_id: guest for guest in view.guests.where(tenant_id=tenant_id)}
    own = filter(authority.covers, view.users.where(tenant_id=tenant_id))
    users, more_users = _first_users([*own, *(view.users[user_id] for user_id in guests)], words, ticked)
    choices = [_choice(group, group.name, ticked, _about_group(authority, group)) for group in groups]
    choices += [_choice(user, user.username, ticked, _about_user(user, guests.get(user.id))) for user in users]
    return choices, more_groups + more_users


def non_members(authority: Authority, group: Group, search: str, ticked: set[str]) -> tuple[list[Choice], int]:
    """The users who could join the group, and how many more fit the search."""
    own = filter(authority.covers, authority.view.users.where(tenant_id=group.tenant_id))
    users, more = _first_users((user for user in own if group.id not in user.group_ids), words_in(search), ticked)
    return [_choice(user, user.username, ticked, _about_user(user)) for user in users], more


def _first_users(users: Iterable[User], words: list[str], ticked: set[str]) -> tuple[list[User], int]:
    return _first(
        users,
        lambda user: not words or fits(names_of(user), words),
        lambda user: plain(user.username),
        _ids_in(ticked, "user"),
    )


def _about_group(authority: Authority, group: Group) -> str:
    members = sum(map(authority.covers, authority.view.users.where(group_ids=group.id)))
    return f"Group of {counted(members, 'user')}"


def _about_user(user: User, guest: Guest | None = None) -> str:
    """Says so where a grant would not do what it seems to."""
    name = user.full_name or user.email
    if guest is not None:
        note = "ended" if has_ended(guest) else "not yet confirmed" if guest.waiting_since else name
        return f"Guest, {note}" if note else "Guest"
    if not user.active or has_ended(user):
        return "Ended" if user.active else "Disabled"
    if user.tenant_admin or user.platform_admin:
        return "Admin, has every farm already"
    if user.read_only:
        return "Read-only, whatever the role. Sees every farm already"
    return name


def tree(view: View, tenant_id: str, search: str, ticked: set[str]) -> tuple[list[Branch], int]:
    """The farms, and how many more fit the search. A farm fits by its own name, or by one of its parcels."""
    words, ticked_parcels = words_in(search), _ids_in(ticked, "parcel")
    holding = {parcel.farm_id or "" for parcel in map(view.parcels.get, ticked_parcels) if parcel}

    def parcel_fits(farm: Farm, parcel: Parcel) -> bool:
        return fits(f"{farm.name} {parcel.name}", words)

    def farm_fits(farm: Farm) -> bool:
        return fits(farm.name, words) or any(parcel_fits(farm, parcel) for parcel in view.parcels_on(farm.id))

    def branch(farm: Farm) -> Branch:
        parcels = view.parcels_on(farm.id)
        shown, more = _first(parcels, lambda parcel: parcel_fits(farm, parcel), by_name, ticked_parcels)
        choices = [_choice(parcel, parcel.name, ticked) for parcel in shown]
        is_open = farm.id in holding or not fits(farm.name, words)
        return Branch(_choice(farm, farm.name, ticked), len(parcels), choices, more, is_open)

    present = (farm for farm in view.farms.where(tenant_id=tenant_id) if not farm.gone)
    farms, more = _first(present, farm_fits, by_name, _ids_in(ticked, "farm") | holding)
    return list(map(branch, farms)), more


def _first(
    records: Iterable[R], fit: Callable[[R], bool], key: Callable[[R], str], kept_ids: set[str], most: int = SHOWN
) -> tuple[list[R], int]:
    """Those with the `kept_ids` and the first that fit, in order, and how many more fit."""
    kept, fitting = [], []
    for record in records:
        if record.id in kept_ids:
            kept.append(record)
        elif fit(record):
            fitting.append(record)
    first = heapq.nsmallest(most, fitting, key=key)
    return sorted(kept + first, key=key), len(fitting) - len(first)


def _ids_in(ticked: set[str], kind: str) -> set[str]:
    return {value.partition(":")[2] for value in ticked if value.startswith(f"{kind}:")}


def _choice(record: Record, label: str, ticked: set[str], note: str = "") -> Choice:
    value = f"{record.kind}:{record.id}"
    return Choice(value, label or record.id, value in ticked, note)
