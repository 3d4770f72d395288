"""Where services register their routes, and where clients look them up."""

import re

from msgspec import Struct

from gatekeeper.core.access.decision import require_key_to_manage
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.registry import routes
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.api.sessions import Done
from gatekeeper.handlers.base import Access
from gatekeeper.stores.records import Action


class RegistrarHandler(ApiHandler):
    access = Access.USER

    def require_registrar(self, action: Action) -> None:
        """Before the body is looked at. Which service the account may change is checked with the change."""
        caller = self.caller()
        routes.require_registrar(caller.user)
        require_key_to_manage(caller, action)


class RegisterRequest(Struct):
    base_url: str
    service_name: str
    endpoint: str
    methods: list[str] | str | None = None
    params: str | None = None
    comments: str | None = None


class Registered(Done):
    service_id: int


class RegisterHandler(RegistrarHandler):
    @operation(body=RegisterRequest, answer=Registered, statuses=(200, 201))
    async def post(self) -> None:
        """Add a route, or merge it into the known one of the same shape."""
        self.require_registrar("add")
        request = self.parse(RegisterRequest)
        registration = routes.Registration(
            request.base_url,
            request.service_name,
            request.endpoint,
            _methods(request),
            request.params,
            request.comments,
        )
        route, is_new = await self.gateway.registry.register(self.actor, registration, self.own_places)
        if route.service_id == FARM_CALENDAR:
            self.gateway.catalog.sync.soon()
        message = "Service registered successfully" if is_new else "Service updated successfully."
        self.reply(Registered(True, message, route.number), 201 if is_new else 200)


def _methods(request: RegisterRequest) -> tuple[str, ...]:
    """A list, or what a form can carry: "GET, POST", or a list written out as text."""
    if request.methods is None:
        return ("GET", "POST")
    listed = [request.methods] if isinstance(request.methods, str) else request.methods
    return tuple(word for item in listed for word in re.split(r"""[\s,"'\[\]]+""", item) if word)


class DeleteRequest(Struct):
    base_url: str
    service_name: str
    endpoint: str
    method: str | None = None


class DeleteHandler(RegistrarHandler):
    @operation(body=DeleteRequest, answer=Done)
    async def post(self) -> None:
        """Remove a route, or one of its methods."""
        self.require_registrar("delete")
        await self._remove(self.parse(DeleteRequest))

    @operation(query=DeleteRequest, answer=Done)
    async def delete(self) -> None:
        """Remove a route, or one of its methods."""
        self.require_registrar("delete")
        await self._remove(self.parse_query(DeleteRequest))

    async def _remove(self, request: DeleteRequest) -> None:
        route = (request.service_name, request.endpoint, request.base_url, request.method or None)
        self.reply(Done(True, await self.gateway.state.change(self.actor, routes.remove, *route)))


class DirectoryQuery(Struct):
    service_name: str = ""
    endpoint: str = ""
    method: str = ""


class DirectoryHandler(ApiHandler):
    access = Access.USER

    @operation(query=DirectoryQuery, answer=list[routes.Listing])
    def get(self) -> None:
        """The routes that the caller may call or register. Each filter is a substring, in any case."""
        query = self.parse_query(DirectoryQuery)
        self.reply(
            [
                route
                for route in routes.directory(self.gateway.state.view, self.caller(), self.public_url)
                if query.service_name.lower() in route.service_name.lower()
                and query.endpoint.lower().lstrip("/") in route.endpoint.lower()
                and any(query.method.upper() in method for method in route.methods)
            ]
        )
