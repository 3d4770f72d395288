"""The pages' cookies, among those that a browser still holds from earlier settings."""

from typing import Any

from tornado.httputil import parse_cookie

from gatekeeper.handlers.base import Handler
from gatekeeper.handlers.proxy.headers import OWN_COOKIES

XSRF_COOKIE = f"{OWN_COOKIES}xsrf"

# A page that came over plain http may not replace a Secure cookie, nor read it. So that one left from an earlier
# https address blocks nothing, such a page sets each cookie under a second name too.
PLAIN = "_http"
MAX_OF_A_NAME = 6


class WithCookies(Handler):
    @property
    def is_secure(self) -> bool:
        return self.request.protocol == "https" or self.public_url.lower().startswith("https:")

    def names_for(self, name: str) -> tuple[str, ...]:
        return (name,) if self.is_secure else (name, name + PLAIN)

    def cookie_values(self, name: str) -> list[str]:
        """There is one for each path that the gateway has had. Browsers send that of the longest path first."""
        names, pairs = self.names_for(name), ";".join(self.request.headers.get_list("Cookie")).split(";")
        cookies = (cookie for pair in pairs if name in pair for cookie in parse_cookie(pair).items())
        return list(dict.fromkeys(value for key, value in cookies if key in names and value))[:MAX_OF_A_NAME]

    def get_cookie(self, name: str, default: Any = None) -> Any:
        return next(iter(self.cookie_values(name)), default)

    def set_cookie(self, name: str, value: str | bytes, *args: Any, **options: Any) -> None:
        options |= {
            "path": options.get("path", f"{self.application.prefix}/"),
            "httponly": True,
            "samesite": "Lax",
            "secure": self.is_secure,
        }
        for each in self.names_for(name):
            super().set_cookie(each, value, *args, **options)
