"""The Tornado application: the route for each request."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

from tornado import web

from gatekeeper.core.auth.oidc_server import clients
from gatekeeper.core.errors import Invalid
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.monitoring.logs import Log
from gatekeeper.handlers import optional_routes, refusals
from gatekeeper.handlers.base import Access, Handler
from gatekeeper.handlers.everyday_routes import EVERYDAY, NO_SUCH_API, PROXY, PROXY_PREFIX, Route
from gatekeeper.handlers.pages import assets
from gatekeeper.handlers.pages.cookies import XSRF_COOKIE
from gatekeeper.handlers.shared import MAX_HELD as MAX_HELD
from gatekeeper.handlers.shared import OpenRequest as OpenRequest
from gatekeeper.handlers.shared import Shared


class Application(Shared):
    def __init__(self, gateway: Gateway, log: Log, table: Sequence[Route] | None = None) -> None:
        """`table` takes the place of `routes.TABLE`."""
        super().__init__(gateway, log, template_loader=assets.templates(), xsrf_cookie_name=XSRF_COOKIE)
        self._given = table
        self._optional = tuple(optional_routes.set_up_by(gateway.settings))
        self._by_port = optional_routes.by_port(gateway.settings)
        self._at_hand = _by_path([*(EVERYDAY if table is None else table), *self._optional])
        if self.prefix:
            _require_distinct(self.prefix, self.table)

    @cached_property
    def table(self) -> Sequence[Route]:
        from gatekeeper.handlers.routes import TABLE

        return (*(TABLE if self._given is None else self._given), *self._optional)

    @cached_property
    def _fixed(self) -> dict[str, Route]:
        return _by_path(self.table)

    @cached_property
    def _patterns(self) -> list[tuple[re.Pattern[str], Route]]:
        return [(route.regex(), route) for route in self.table if "{" in route.path and route != PROXY]

    @cached_property
    def _provider_routes(self) -> dict[str, tuple[Route, dict[str, object]]]:
        """Loaded at the first request for one while some service is an OpenID Connect client."""
        from gatekeeper.handlers.oidc.routes import by_path

        return by_path(self.gateway.state)

    def route_for(self, path: str, port: int = 0) -> tuple[Route, dict[str, Any], list[bytes]]:
        """With the arguments of its handler, and those of the handler's method. `port` is where the request came in."""
        if port in self._by_port:
            return self._by_port[port], {"route": self._by_port[port].path}, []
        path = self.local_path(path)
        if path.startswith(PROXY_PREFIX) or f"{path}/" == PROXY_PREFIX:
            return PROXY, {"route": PROXY.path, "spelled": path[len(PROXY_PREFIX) :]}, []
        path = path.removesuffix("/")
        if path in clients.PATHS and clients.any_in(self.gateway.state.view):
            return *self._provider_routes[path], []
        route, values = self._match(path)
        return route, {"route": route.path}, values

    def _match(self, path: str) -> tuple[Route, list[bytes]]:
        if route := self._at_hand.get(path) or self._fixed.get(path):
            return route, []
        for regex, route in self._patterns:
            if found := regex.fullmatch(path):
                return route, [value.encode("latin-1") for value in found.groups()]
        from gatekeeper.handlers.routes import NO_SUCH_PAGE

        # A service with a wrong prefix in its settings would take a 404 from validate_token for "valid".
        is_api = f"{path}/".startswith("/api/") or path.endswith(refusals.VALIDATE_TOKEN)
        return NO_SUCH_API if is_api else NO_SUCH_PAGE, []

    def log_request(self, handler: web.RequestHandler) -> None:
        cast(Handler, handler).report()


def _by_path(table: Sequence[Route]) -> dict[str, Route]:
    """Those with no placeholder."""
    for route in table:
        if not isinstance(getattr(route.handler, "access", None), Access):
            raise TypeError(f"{route.handler.__name__} ({route.path}) does not declare its access.")
    return {route.path.rstrip("/"): route for route in table if "{" not in route.path}


def _require_distinct(prefix: str, table: Sequence[Route]) -> None:
    """Requests come with the prefix and without it, so no path of the gateway's own may begin as the prefix does."""
    segments = prefix.split("/")
    for route in table:
        own = route.path.rstrip("/").split("/")
        reaches = len(own) >= len(segments) or route == PROXY
        if reaches and all(theirs == ours or "{" in ours for theirs, ours in zip(segments, own, strict=False)):
            raise Invalid(
                f"server.public_url cannot have the path {prefix}: the gateway could not tell it from its own "
                f"{route.path}. Choose another, such as /auth."
            )
