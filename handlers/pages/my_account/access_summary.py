"""A user's rights, sessions and keys, as both their own page and their admin's show them."""

from itertools import groupby

from msgspec import Struct

from gatekeeper.core.access import places
from gatekeeper.core.access.callers import Caller, Right, caller_for
from gatekeeper.core.access.entitlements import effective_rights
from gatekeeper.core.access.places import Place, Powers
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.directory import shares
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.languages import Joined, Plural, Text
from gatekeeper.core.memory.tenancy import known_user
from gatekeeper.core.memory.view import View
from gatekeeper.core.sharing.own import name_of
from gatekeeper.handlers.pages.widgets import Page, page_of
from gatekeeper.stores.records import Action, ApiKey, Service, Session, User
from gatekeeper.stores.search import plain

SESSIONS_SHOWN = 20

_WITHOUT_A_GRANT = {
    "superuser": Text("Being a platform admin"),
    "tenant_admin": Text("Being a tenant admin"),
    "read_only": Text("Being a read-only user"),
    "service": Text("Open to every user"),
}


class Ground(Struct):
    text: str
    grant_id: str | None = None
    until: float | None = None


class Line(Struct):
    """What the user can do in one service, or on one farm or parcel, and through what."""

    name: str
    actions: list[Action]
    grounds: list[Ground]
    note: str = ""
    indented: bool = False  # a parcel below its farm
    place_id: str = ""
    includes: str = ""  # a farm's parcels, in words


class Reach(Struct):
    places: list[Line]
    place_page: Page[tuple[Service, Place]]
    services: list[Line]  # those that are not judged farm by farm


class AccessSummary(Struct):
    user: User
    places: list[Line]  # these three are the user's `Reach`
    place_page: Page[tuple[Service, Place]]
    services: list[Line]
    sessions: list[Session]
    more_sessions: int
    keys: list[tuple[ApiKey, str]]  # each with its services, in words
    has_second_factor: bool
    ended_at: float | None = None  # of their last grant at home, if that has left them with no farm


def reach_of(view: View, user: User, page_number: str, within: str | None, merged: bool = False) -> Reach:
    """`within` is the id of the tenant whose admin is looking.

    `merged` gives one line to neighbouring parcels with the same rights, for a page that links to no grant.
    """
    caller = caller_for(view, user, within=within)
    user = caller.user
    services: list[Line] = []
    located: list[tuple[Service, Place]] = []
    for service in sorted(view.services, key=lambda service: plain(service.name)):
        if not any(effective_rights(view, caller, service)):
            continue
        found = (
            places.places_of(view, caller, service) if service.access == "scoped" and not user.platform_admin else []
        )
        # What a parcel has from its farm is said once, at the farm.
        granted = {right.scope_id for right in caller.rights_on(service.id).all}
        located += [(service, (farm, parcel)) for farm, parcel in found if parcel is None or parcel.id in granted]
        if not found:
            powers = places.powers_on(caller, service)
            services.append(Line(service.name, powers.actions, _grounds(view, user, powers)))
    page = page_of(located, page_number)
    lines = _place_lines(
        view, caller, page, name_service=len({service.id for service, _ in located}) > 1, merged=merged
    )
    return Reach(lines, page, services)


def summary_of(
    view: View, user: User, page_number: str, within: str | None = None, merged: bool = False
) -> AccessSummary:
    reach = reach_of(view, user, page_number, within, merged)
    has_calendar = places.powers_on(caller_for(view, user, within=within), view.services[FARM_CALENDAR]).actions
    sessions = sorted(view.sessions.where(user_id=user.id), key=lambda session: -session.created_at)
    keys = sorted(view.api_keys.where(user_id=user.id), key=lambda key: plain(key.name))
    return AccessSummary(
        user=user,
        places=reach.places,
        place_page=reach.place_page,
        services=reach.services,
        sessions=sessions[:SESSIONS_SHOWN],
        more_sessions=len(sessions[SESSIONS_SHOWN:]),
        keys=[(key, _services_of(view, key, within)) for key in keys],
        has_second_factor=second_factor.factor_of(view, user.id) is not None,
        ended_at=None if has_calendar else places.last_end(view, user, user.tenant_id),
    )


def _place_lines(
    view: View, caller: Caller, page: Page[tuple[Service, Place]], name_service: bool, merged: bool
) -> list[Line]:
    def likeness(item: tuple[Service, Place]) -> tuple[object, ...]:
        service, (farm, parcel) = item
        powers = places.powers_on(caller, service, (farm, parcel))
        grounds = [(ground.text, ground.until) for ground in _grounds(view, caller.user, powers)]
        return service.id, farm.id, parcel and (merged or parcel.id), powers.actions, grounds

    lines, farms_shown = [], set()
    for _, run in groupby(page.items, likeness):
        (service, (farm, parcel)), *alike = run
        powers, record = places.powers_on(caller, service, (farm, parcel)), parcel or farm
        name = ", ".join(one.name or one.id for one in (record, *(other for _, (_, other) in alike)) if one)
        line = Line(name, powers.actions, _grounds(view, caller.user, powers), place_id=record.id)
        if not powers.actions:
            continue
        if (service.id, farm.id) in farms_shown:
            line.indented = True
        elif alike:
            line.note = Text("Parcels of {farm}", farm=farm.name or farm.id)
        elif parcel:
            line.note = Text("Parcel of {farm}", farm=farm.name or farm.id)
        else:
            farms_shown.add((service.id, farm.id))
            if count := len(view.parcels_on(farm.id)):
                line.includes = Plural("With its {count} parcel", "With all its {count} parcels", count)
        if name_service and not line.indented:
            line.note = Text("{place}, in {service}", place=line.note or Text("Farm"), service=service.name)
        if farm.tenant_id in caller.hosts and not line.indented:
            host = view.tenants[farm.tenant_id or ""].name
            line.note = Text("{place}, as a guest of {tenant}", place=line.note or Text("Farm"), tenant=host)
        lines.append(line)
    return lines


def _grounds(view: View, user: User, powers: Powers) -> list[Ground]:
    if powers.rights:
        return [ground_of(view, right) for right in powers.rights]
    return [Ground(_WITHOUT_A_GRANT["superuser" if user.platform_admin else "service"])]


def ground_of(view: View, right: Right) -> Ground:
    if share := view.shares.get(right.share_id):
        sharer = known_user(view, share.tenant_id, share.sharer_id)
        text = Text("{role}, shared by {name}", role=right.role, name=name_of(sharer) if sharer else Text("Someone"))
        return Ground(text, until=shares.end_of(view, share))
    grant = view.grants.get(right.grant_id)
    if grant is None:
        return Ground(_WITHOUT_A_GRANT[right.source])
    text = {
        "tenant": Text("{role} on the whole tenant", role=right.role),
        "farm": Text("{role} on the farm", role=right.role),
        "parcel": Text("{role} on the parcel", role=right.role),
    }[grant.scope_type]
    if group := view.groups.get(grant.group_id):
        text = Text("{grant}, via {group}", grant=text, group=group.name)
    return Ground(text, grant.id, grant.expires_at)


def _services_of(view: View, key: ApiKey, within: str | None) -> str:
    if key.service_ids is None:
        return Text("any service")
    services = map(view.services.get, key.service_ids)
    return Joined(", ", (_name_of(service, within) for service in services))


def _name_of(service: Service | None, within: str | None) -> str:
    if service is None:
        return Text("a deleted service")
    return service.name if within is None or is_offered(service, within) else Text("another service")
