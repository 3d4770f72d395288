"""The provider's routes, with the keys that they share."""

from gatekeeper.core.auth.oidc_server import clients
from gatekeeper.core.auth.oidc_server.id_tokens import IdTokens
from gatekeeper.core.memory.state import State
from gatekeeper.handlers.everyday_routes import Route
from gatekeeper.handlers.oidc import endpoints, pages

TABLE = (
    Route(clients.DISCOVERY, endpoints.DiscoveryHandler),
    Route(clients.KEYS, endpoints.KeysHandler),
    Route(clients.AUTHORIZE, pages.AuthorizePage),
    Route(clients.TOKEN, endpoints.TokenHandler),
    Route(clients.USERINFO, endpoints.UserinfoHandler),
    Route(clients.LOGOUT, pages.EndSessionPage),
)


def by_path(state: State) -> dict[str, tuple[Route, dict[str, object]]]:
    """Each with the arguments of its handler."""
    id_tokens = IdTokens(state)
    return {route.path.rstrip("/"): (route, {"route": route.path, "id_tokens": id_tokens}) for route in TABLE}
