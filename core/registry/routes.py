"""Registers, lists and removes routes."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.directory import services
from gatekeeper.core.directory.authority import Authority, is_registrar
from gatekeeper.core.directory.fields import Checks, new_id
from gatekeeper.core.errors import Forbidden, Invalid, NotFound
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.registry.router import METHODS, is_side_door, scoped_places
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.urls import addresses, paths
from gatekeeper.core.urls.addresses import Place, Upstream
from gatekeeper.stores.records import ACTIONS, Route, Service, User
from gatekeeper.upstream.pool import Pool

LONGEST_NOTE = 10_000


class Registration(Struct, frozen=True):
    base_url: str
    service_name: str
    endpoint: str
    methods: tuple[str, ...] = ("GET", "POST")
    params: str | None = None  # None leaves what a known route has
    comments: str | None = None


class Listing(Struct):
    base_url: str
    service_name: str
    endpoint: str
    methods: tuple[str, ...]
    params: str
    comments: str


def may_register(user: User, service_name: str) -> bool:
    return user.platform_admin or (not user.read_only and service_name.strip().lower() in user.may_register)


def require_registrar(user: User) -> None:
    if not is_registrar(user):
        raise Forbidden("Only platform admins, and accounts with may_register, may change the registry.")


def _registrar(draft: Draft, service_name: str) -> User | None:
    """The acting user, who may register this service, or None for the command line."""
    user = draft.users.get(draft.actor.user_id)
    if not draft.actor.trusted and not (user and may_register(user, service_name)):
        raise Forbidden("This account may not register or delete routes of that service.")
    return user


@contextmanager
def _about_base_url() -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise Invalid(f"base_url {error.message}", fields=error.fields) from None


class Registry:
    def __init__(self, settings: Settings, state: State, pool: Pool) -> None:
        self._settings = settings
        self._state = state
        self._pool = pool

    def guard(self, base_url: str, own: Iterable[Place]) -> Upstream:
        """Refuses an address that no route may have. `own` are the addresses at which the gateway listens."""
        server = self._settings.server
        own = [*own, *([addresses.parse(server.public_url).place] if server.public_url and not server.prefix else [])]
        with _about_base_url():
            return addresses.guard(base_url.strip(), own, self._settings.proxy.allowed_upstreams)

    async def register(self, actor: Actor, registration: Registration, own: Iterable[Place]) -> tuple[Route, bool]:
        """The route, and whether it is new."""
        upstream = self.guard(registration.base_url, own)
        user = self._state.view.users.get(actor.user_id)
        if user is not None and not user.platform_admin and may_register(user, registration.service_name):
            await self._refuse_scoped_address(upstream, registration.service_name)
        return await self._state.change(actor, save, registration)

    async def _refuse_scoped_address(self, upstream: Upstream, service_name: str) -> None:
        view = self._state.view
        service = view.services.named("proxy", service_name.strip())
        host, port = upstream.place
        for (scoped_host, scoped_port), judging in scoped_places(view, self._settings.catalog.source).items():
            may_be_near = scoped_port == port and is_side_door(view, service, judging or {services.FARM_CALENDAR})
            if may_be_near and (scoped_host == host or await self._same_machine(host, scoped_host)):
                raise Forbidden(
                    "Only a platform admin may point a service at the address of one that is scoped or has a policy.",
                    code="scoped_address",
                )

    async def _same_machine(self, *hosts: str) -> bool:
        """By name resolution alone: the upstream may not be listening yet."""
        with suppress(OSError, UnicodeError):
            async with asyncio.timeout(2):
                first, second = [set(map(addresses.canonical, await self._pool.resolve(host))) for host in hosts]
                return bool(first & second)
        return False


def save(draft: Draft, registration: Registration) -> tuple[Route, bool]:
    """Add a route, or merge into the one of the same shape. The address must have passed the guard."""
    registrar = _registrar(draft, registration.service_name)
    checks = Checks()
    name = checks.code("service_name", registration.service_name)
    methods = [method.strip().upper() for method in registration.methods]
    if not methods or not set(methods) <= set(METHODS):
        checks.add("methods", f"Use one or more of {', '.join(METHODS)}.")
    notes = {"params": registration.params, "comments": registration.comments}
    for field, note in notes.items():
        if note and len(note) > LONGEST_NOTE:
            checks.add(field, f"Use at most {LONGEST_NOTE:,} characters.")
    checks.done()
    endpoint, shape = paths.normal_endpoint(registration.endpoint)

    service = draft.services.named("proxy", name) or services.add_for_registration(draft, name)
    known = draft.routes.holder_of(f"{service.id} {shape}")
    route = known or Route(
        id=new_id(),
        number=max((other.number for other in draft.routes), default=0) + 1,
        service_id=service.id,
        endpoint=endpoint,
        shape=shape,
        methods=(),
        base_url="",
    )
    route = replace(
        route,
        endpoint=endpoint,
        methods=tuple(dict.fromkeys((*route.methods, *methods))),
        base_url=registration.base_url.strip(),
        vetted=registrar is None or registrar.platform_admin,
        **{field: note for field, note in notes.items() if note is not None},
    )
    return draft.put(route), known is None


def remove(draft: Draft, service_name: str, endpoint: str, base_url: str, method: str | None) -> str:
    """Remove a route, or one of its methods. Returns what was done, in words."""
    _registrar(draft, service_name)
    service = draft.services.named("proxy", service_name.strip())
    route = draft.routes.holder_of(f"{service.id} {paths.normal_endpoint(endpoint)[1]}") if service else None
    with _about_base_url():
        upstream = addresses.parse(base_url.strip())
    if method is not None and method.strip().upper() not in METHODS:
        raise Invalid.field("method", f"method must be one of {', '.join(METHODS)}.")
    if route is None or addresses.parse(route.base_url) != upstream:
        raise NotFound("No such route is registered.", code="no_route")
    if method is not None:
        method = method.strip().upper()
        if method not in route.methods:
            raise Invalid.field("method", f"The route does not have the method {method}.")
        if remaining := tuple(other for other in route.methods if other != method):
            draft.put(replace(route, methods=remaining))
            return f"Method {method} removed from the service."
    draft.delete(route)
    return "Service deleted successfully."


def delete(draft: Draft, route_id: str) -> None:
    draft.delete(Authority.of(draft).find(draft.routes, route_id))


def directory(view: View, caller: Caller, gateway_url: str) -> list[Listing]:
    """The routes that the caller may know of. Only those who register a service see where it really is."""
    listed = []
    for service in view.services:
        registrar = may_register(caller.user, service.proxy_name) and not (caller.key and caller.key.service_ids)
        if registrar or _may_call(caller, service):
            public = f"{gateway_url}/api/proxy/{service.proxy_name}/"
            for route in view.routes.where(service_id=service.id):
                url = route.base_url if registrar else public
                listing = Listing(url, service.proxy_name, route.endpoint, route.methods, route.params, route.comments)
                listed.append((route.number, listing))
    return [listing for _, listing in sorted(listed, key=lambda pair: pair[0])]


def _may_call(caller: Caller, service: Service) -> bool:
    return any(decide(caller, action, Target(service)).allowed for action in ACTIONS)
