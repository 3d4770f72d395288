"""The routes that clients, services and monitors call all day. Only these are loaded at the start."""

import re

from msgspec import Struct

from gatekeeper.handlers.api import forward_auth, identity, operations, registry, sessions
from gatekeeper.handlers.api.base import NoSuchApi
from gatekeeper.handlers.base import Handler
from gatekeeper.handlers.proxy.handler import ProxyHandler


class Route(Struct, frozen=True):
    path: str  # {name} covers one segment; a final slash is optional in requests
    handler: type[Handler]

    def regex(self) -> re.Pattern[str]:
        return re.compile(re.sub(r"\\{\w+\\}", "([^/]+)", re.escape(self.path.rstrip("/"))))


PROXY_PREFIX = "/api/proxy/"
PROXY = Route(PROXY_PREFIX + "{service}/{path}", ProxyHandler)
NO_SUCH_API = Route("(none)", NoSuchApi)

EVERYDAY = (
    Route("/api/login/", sessions.LoginHandler),
    Route("/api/token/refresh/", sessions.RefreshHandler),
    Route("/api/logout/", sessions.LogoutHandler),
    Route("/api/validate_token/", sessions.ValidateHandler),
    Route("/api/change-password/", sessions.ChangePasswordHandler),
    Route("/api/register/", sessions.SignUpHandler),
    Route("/api/me/", identity.MeHandler),
    Route("/api/whoami/", identity.WhoAmIHandler),
    Route("/api/farmcalendar-scopes/", identity.ScopesHandler),
    Route("/api/farmcalendar-catalog/", identity.CatalogHandler),
    Route("/api/register_service/", registry.RegisterHandler),
    Route("/api/service_directory/", registry.DirectoryHandler),
    Route("/api/delete_service/", registry.DeleteHandler),
    Route("/api/auth/check/", forward_auth.ForwardAuthHandler),
    Route("/healthz", operations.HealthHandler),
    Route("/metrics", operations.MetricsHandler),
    Route("/.well-known/jwks.json", operations.JwksHandler),
    PROXY,
)
