"""The request that another proxy asks about, as the headers of its question describe it."""

from tornado.httputil import HTTPHeaders

from gatekeeper.core.access.forwarded import unknown_action
from gatekeeper.core.directory import public_urls
from gatekeeper.core.errors import Forbidden, Invalid
from gatekeeper.core.urls import paths
from gatekeeper.handlers import identity_headers
from gatekeeper.handlers.http import trusted_proxies
from gatekeeper.handlers.proxy.headers import METHOD_OVERRIDES
from gatekeeper.stores.records import Service


def is_from_browser(headers: HTTPHeaders) -> bool:
    return "Sec-Fetch-Site" in headers or "Origin" in headers


def wants_page(headers: HTTPHeaders) -> bool:
    return "text/html" in headers.get("Accept", "") and headers.get("Sec-Fetch-Mode", "navigate") == "navigate"


class Original:
    def __init__(self, headers: HTTPHeaders, service: Service) -> None:
        self._headers = headers
        self._service = service
        self.method = self._one("X-Original-Method", "X-Forwarded-Method") or "GET"
        for name in headers:
            plain = identity_headers.plain(name)
            if plain in METHOD_OVERRIDES:
                raise unknown_action()
            if plain != name.lower() and identity_headers.names_someone(plain):  # which the proxy would not replace
                raise Forbidden("A client may not send an identity header.", code="unjudgeable")
        self._target = self._one("X-Original-URI", "X-Forwarded-Uri")
        self.path = self._target.partition("?")[0]
        try:
            self.segments = paths.segments_of(self.path.removeprefix("/"), service.allow_encoded_slashes)
        except Invalid as error:  # nginx takes any other status for a fault of ours
            raise Forbidden(error.message, code=error.code) from None

    def _one(self, *names: str) -> str:
        """Each proxy sets one of these and passes on the other as the client sent it, so they must agree."""
        values = {value for name in names for value in self._headers.get_list(name)}
        if len(values) > 1:
            raise Forbidden(f"The values of {' and '.join(names)} disagree.", code="unjudgeable")
        return values.pop() if values else ""

    def public_url(self) -> str:
        """Refused unless it is below one of the service's public addresses."""
        scheme, url = trusted_proxies.scheme_in(self._headers) or "", ""
        for host in trusted_proxies.hosts_in(self._headers):
            url = public_urls.joined(scheme, host, self._target)
            if self._target.startswith("/") and "/" not in host and public_urls.covers(self._service, url):
                return url
        raise Forbidden(
            f"This is not a public address of {self._service.name}.",
            code="unknown_address",
            cause=f"By X-Forwarded-Proto and X-Forwarded-Host, it is on {public_urls.origin_of(url)[:200]}.",
        )

    @property
    def is_preflight(self) -> bool:
        return self.method == "OPTIONS" and "Access-Control-Request-Method" in self._headers

    @property
    def is_navigation(self) -> bool:
        """Whether a person will see the answer. A script would take the sign-in page for a success."""
        return wants_page(self._headers) and self.method in ("GET", "HEAD", "POST")

    @property
    def is_websocket(self) -> bool:
        return "Sec-WebSocket-Key" in self._headers or "Sec-WebSocket-Version" in self._headers  # nginx drops Upgrade

    @property
    def is_from_own_page(self) -> bool:
        """SameSite does not tell this: to it, every host under the parent domain is the same site."""
        if self._headers.get("Sec-Fetch-Site") in ("same-origin", "none"):
            return True
        return self._headers.get("Origin") in [public_urls.origin_of(url) for url in self._service.public_urls]
