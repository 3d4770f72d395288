"""Which other sites' scripts may call the API. Never with credentials: only the Bearer header counts here."""

import re

from gatekeeper.core.registry.router import METHODS
from gatekeeper.core.settings.schema import ServerSettings

_EXPOSED = "Allow, Content-Disposition, Location, Retry-After, WWW-Authenticate, X-Request-ID"


class Cors:
    def __init__(self, settings: ServerSettings) -> None:
        domains = [host.lower().lstrip(".") for host in settings.allowed_hosts if host.strip(".*")]
        self._named = {origin.lower().rstrip("/") for origin in settings.cors_origins}
        patterns = [
            r"https?://(localhost|127\.0\.0\.1)(:\d{1,5})?",
            *(rf"https://([a-z0-9-]+\.)*{re.escape(domain)}(:\d{{1,5}})?" for domain in domains),
            *map(re.escape, self._named),
        ]
        self._allowed = re.compile("|".join(patterns), re.ASCII)

    def is_named(self, origin: str) -> bool:
        """In server.cors_origins, as opposed to those that are allowed without being asked for."""
        return origin.lower() in self._named

    def headers(self, origin: str) -> dict[str, str]:
        if not self._allowed.fullmatch(origin.lower()):
            return {}
        return {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": _EXPOSED}

    def preflight_headers(self, origin: str, requested_headers: str) -> dict[str, str]:
        if not self.headers(origin):
            return {}
        return {
            "Access-Control-Allow-Methods": ", ".join(METHODS),
            "Access-Control-Allow-Headers": requested_headers or "Authorization, Content-Type",
            "Access-Control-Max-Age": "600",
        }
