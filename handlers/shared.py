"""What all requests share. A handler knows the application as this, and so nothing of the other handlers."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

from tornado import web

from gatekeeper.core.access.request_limit import RequestLimit
from gatekeeper.core.auth.apps_cookie import Apps
from gatekeeper.core.errors import Refusal
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.monitoring.logs import Log
from gatekeeper.core.urls.addresses import Place
from gatekeeper.handlers.http.buffer_limits import SharedByteBudget
from gatekeeper.handlers.http.cors import Cors
from gatekeeper.handlers.http.trusted_proxies import TrustedProxies

if TYPE_CHECKING:
    from gatekeeper.core.auth.jwt.separate.masking import Mask
    from gatekeeper.core.owners.admin.unowned import UnownedCounts

MAX_HELD = 8  # scoped bodies of the largest size that may be in memory at once


class OpenRequest(Protocol):
    def recheck(self) -> None: ...
    def interrupt(self, refusal: Refusal) -> None: ...


class Shared(web.Application):
    def __init__(self, gateway: Gateway, log: Log, **settings: Any) -> None:
        super().__init__(**settings)
        self.gateway = gateway
        self.log = log
        self.cors = Cors(gateway.settings.server)
        self.apps = Apps(gateway.state, gateway.tokens, gateway.callers)
        self.new_mask: type[Mask] | None = None
        if gateway.tokens.separate:
            from gatekeeper.core.auth.jwt.separate import masking

            self.new_mask = masking.Mask
        self.proxies = TrustedProxies(gateway.settings.server.trusted_proxies)
        self.own_places: set[Place] = set()
        self.proxying: set[OpenRequest] = set()
        self.prefix = gateway.settings.server.prefix
        limits = gateway.settings.limits
        self.body_limit = limits.body_bytes
        per_minute = limits.requests_per_minute
        self.request_limit = RequestLimit(per_minute, limits.request_burst) if per_minute else None
        self.held = SharedByteBudget(MAX_HELD * max(limits.scoped_answer_bytes, limits.scoped_write_bytes))

    @cached_property
    def unowned(self) -> "UnownedCounts":
        """Only the console asks."""
        from gatekeeper.core.owners.admin.unowned import UnownedCounts

        return UnownedCounts(self.gateway)

    def local_path(self, path: str) -> str:
        """With one leading slash, and without the prefix of server.public_url if the proxy left it on."""
        if path.startswith("//"):
            path = "/" + path.lstrip("/")
        if self.prefix and f"{path}/".startswith(f"{self.prefix}/"):
            path = "/" + path[len(self.prefix) :].lstrip("/")
        return path
