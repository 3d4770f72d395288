"""A user's rights, sessions and keys, as both their own page and their admin's show them."""

from typing import Any

from gatekeeper.core.access import places
from gatekeeper.core.access.callers import Right, caller_for
from gatekeeper.core.access.entitlements import effective_rights
from gatekeeper.core.auth import second_factor
from gatekeeper.core.memory.view import View
from gatekeeper.handlers.pages.widgets import Cell, Row, in_order, page_of
from gatekeeper.stores.records import User

SESSIONS_SHOWN = 20


def standing_of(view: View, user: User, page_number: str, linked: bool) -> dict[str, Any]:
    """The values that parts/standing.html needs. `linked` turns each grant into a link to the console."""
    caller = caller_for(view, user)

    def through(rights: list[Right]) -> Cell:
        if not rights:
            return Cell("Being a platform admin" if user.platform_admin else "Open to every user")
        link = f"/admin/grants/{rights[0].grant_id}/" if linked and rights[0].grant_id else ""
        return Cell("; ".join(_ground(view, right) for right in rights), link)

    services, located = [], []
    for service in sorted(view.services, key=lambda service: service.name.casefold()):
        if any(effective_rights(view, caller, service)):
            powers = places.powers_on(caller, service)
            scoped = service.access == "scoped" and not user.platform_admin
            where = Cell("On the farms and parcels below") if scoped else through(powers.rights)
            services.append(Row(service.id, [Cell(service.name), Cell(in_order(powers.actions)), where]))
            located += [(service, place) for place in places.places_of(view, caller, service)] if scoped else []

    page, rows = page_of(located, page_number), []
    several = len({service.id for service, _ in located}) > 1
    for service, (farm, parcel) in page.items:
        powers, farm_name = places.powers_on(caller, service, (farm, parcel)), farm.name or farm.id
        note = (f"Parcel of {farm_name}" if parcel else "Farm") + (f", in {service.name}" if several else "")
        name = Cell(parcel.name or parcel.id if parcel else farm_name, note=note)
        if powers.actions:
            rows.append(Row("", [name, Cell(in_order(powers.actions)), through(powers.rights)]))
    sessions = sorted(view.sessions.where(user_id=user.id), key=lambda session: -session.created_at)
    return {
        "user": user,
        "service_rows": services,
        "place_rows": rows,
        "place_page": page,
        "sessions": sessions[:SESSIONS_SHOWN],
        "more_sessions": max(0, len(sessions) - SESSIONS_SHOWN),
        "keys": sorted(view.api_keys.where(user_id=user.id), key=lambda key: key.name.casefold()),
        "codes": {service.id: service.code for service in view.services},
        "factor": second_factor.factor_of(view, user.id),
    }


def _ground(view: View, right: Right) -> str:
    grant = view.grants.get(right.grant_id)
    if grant is None:
        return "Being a tenant admin" if right.source == "tenant_admin" else "Being a read-only user"
    scope = "the whole tenant" if grant.scope_type == "tenant" else f"the {grant.scope_type}"
    group = view.groups.get(grant.group_id)
    return f"{right.role} on {scope}" + (f", as one of {group.name}" if group else "")
