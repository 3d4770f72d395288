"""The Django GateKeeper's services and routes. Any of its users could register a route, so none is trusted."""

import msgspec
from msgspec.structs import replace

from gatekeeper.core.directory import services
from gatekeeper.core.errors import Invalid
from gatekeeper.core.registry import routes
from gatekeeper.core.registry.router import scoped_places
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer.django import django_dump
from gatekeeper.core.transfer.django.django_dump import ACTIVE, Key, seconds
from gatekeeper.core.transfer.django.django_move import Move, one_line, require_active, require_present
from gatekeeper.core.urls import addresses, paths
from gatekeeper.stores.records import Route, Service


def bring_over(move: Move, settings: Settings) -> None:
    for key, master in move.dump.services.items():
        with move.trying(f"service {master.service_code}"):
            _service(move, key, master)
    for row in sorted(move.dump.routes.values(), key=lambda row: seconds(row.updated_at)):  # the newest address wins
        with move.trying(f"route {row.service_name} {row.endpoint}"):
            _route(move, row, settings)

    draft = move.draft
    # Every mode is set before any address is judged, since the scoped services say which are guarded.
    for service in draft.services:
        if move.is_new(service) and draft.routes.where(service_id=service.id):
            services.update(draft, service.id, {"access": "scoped" if _is_calendar(service) else "open"})
    guarded = scoped_places(draft, settings.catalog.source)
    for route in filter(move.is_new, draft.routes):
        if draft.services[route.service_id].access != "scoped" and addresses.parse(route.base_url).place in guarded:
            _drop(move, route)
    for service in filter(move.is_new, draft.services):
        _review(move, service)


def _service(move: Move, key: Key, row: django_dump.Service) -> None:
    draft, code = move.draft, row.service_code
    known = draft.services.named("code", code)
    if known and row.status != ACTIVE and not draft.base.routes.where(service_id=known.id):
        services.update(draft, known.id, {"active": False})  # also if it was deleted: a built-in one cannot stay out
    require_present(row)
    fields: services.ServiceFields = {
        "code": code,
        "name": one_line(row.service_name) or code,
        "proxy_name": code.lower(),
        "active": row.status == ACTIVE,
    }
    move.services[key] = (known or services.create(draft, fields)).id


def _route(move: Move, row: django_dump.Route, settings: Settings) -> None:
    require_active(row)
    draft = move.draft
    try:
        addresses.guard(row.base_url.strip(), (), settings.proxy.allowed_upstreams)
    except Invalid as error:
        raise Invalid(f"Its base_url {error.message}") from None
    known = draft.base.services.named("proxy", row.service_name.strip())
    _, shape = paths.normal_endpoint(row.endpoint)
    if known and draft.base.routes.holder_of(f"{known.id} {shape}"):
        return
    params = row.params if isinstance(row.params, str | None) else msgspec.json.encode(row.params).decode()
    route, _ = routes.save(
        draft,
        routes.Registration(row.base_url, row.service_name, row.endpoint, tuple(row.methods), params, row.comments),
    )
    draft.put(replace(route, vetted=False))


def _is_calendar(service: Service) -> bool:
    return "".join(filter(str.isalpha, service.proxy_name.lower())) in ("farmcalendar", "fc")


def _drop(move: Move, route: Route) -> None:
    move.draft.delete(route)
    name = move.draft.services[route.service_id].proxy_name
    move.leave_out(f"route {name} {route.endpoint}", "It points at FarmCalendar, and would serve it unfiltered.")


def _review(move: Move, service: Service) -> None:
    """A service that is not one of the five built in."""
    urls = sorted({route.base_url for route in move.draft.routes.where(service_id=service.id)})
    what = f"service {service.proxy_name}"
    if not urls and service.id in move.services.values():
        services.update(move.draft, service.id, {"access": "roles"})
    elif not urls:
        services.delete(move.draft, service.id)
    elif service.access == "open":
        move.note(what, f"It is open to every user, as it was, at {', '.join(urls)}.")
    else:
        move.note(what, "It looks like FarmCalendar, so it is scoped. Grants on FC do not count on it.")
