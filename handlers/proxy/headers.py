"""Which headers cross the proxy, in each direction."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

from tornado.httputil import HTTPHeaders

from gatekeeper.core.directory import public_urls
from gatekeeper.core.errors import Invalid
from gatekeeper.handlers import identity_headers
from gatekeeper.handlers.proxy import relocation
from gatekeeper.handlers.proxy.relocation import relocated as relocated
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.connection import Origin

OWN_COOKIES = "gatekeeper_"  # how the names of the gateway's cookies begin
APPS_COOKIE = f"{OWN_COOKIES}apps"

METHOD_OVERRIDES = ("x-http-method-override", "x-http-method", "x-method-override")
_HOP_BY_HOP = (
    "connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection", "te", "trailer",
    "transfer-encoding", "upgrade",
)  # fmt: skip
_NEVER_UPSTREAM = frozenset({
    *_HOP_BY_HOP, *METHOD_OVERRIDES,
    "authorization", "content-length", "expect", "host", "x-forwarded-for", "x-forwarded-proto", "x-request-id",  # ours
    "http2-settings", "proxy", "x-original-url", "x-rewrite-url",
})  # fmt: skip
# The last two would speak for the gateway's whole origin: one wipes its cookies, the other moves it.
_NEVER_DOWNSTREAM = frozenset({*_HOP_BY_HOP, "x-request-id", "clear-site-data", "alt-svc"})
# Browsers send a nameless cookie's value as its name, and Tornado trims even a no-break space from a name.
_is_own = re.compile(rf"[=\s]*{OWN_COOKIES}").match


@lru_cache(1024)
def _goes_upstream(name: str, via_trusted_proxy: bool) -> bool:
    plain = identity_headers.plain(name)
    is_usual = plain == name.lower()  # in its spelling
    if plain in _NEVER_UPSTREAM or identity_headers.names_someone(plain):
        return False
    if plain in ("forwarded", "x-real-ip") or plain.startswith("x-forwarded-"):
        return via_trusted_proxy and is_usual
    return is_usual or not plain.startswith(("content-", "accept", "if-", "range", "sec-websocket-"))


def _named_by(values: Iterable[str]) -> set[str]:
    return {name.strip().lower() for value in values for name in value.split(",")}


def for_upstream(headers: HTTPHeaders, via_trusted_proxy: bool) -> Headers:
    """The client's own. The caller adds Authorization and the forwarding headers."""
    passed = [header for header in headers.get_all() if _goes_upstream(header[0], via_trusted_proxy)]
    if "Connection" in headers:
        named = _named_by(headers.get_list("Connection"))
        passed = [header for header in passed if header[0].lower() not in named]
    if "Cookie" in headers:
        passed = [(name, without_own_cookies(value) if name == "Cookie" else value) for name, value in passed]
        passed = [header for header in passed if header != ("Cookie", "")]
    return passed


def with_origin_mapped(headers: Headers, public_url: str, service: Origin) -> Headers:
    """Services compare Origin with Host, which becomes their own. So does the gateway's origin then, and no other."""
    scheme, _, host = public_urls.origin_of(public_url).lower().partition("://")
    if [value.lower() for name, value in headers if name == "Origin"] != [public_urls.joined(scheme, host, "")]:
        return headers
    return [(name, f"{service.scheme}://{service.authority}" if name == "Origin" else value) for name, value in headers]


def via(version: str) -> tuple[str, str]:
    """RFC 9110, 7.6.3: a gateway adds itself to each request, with the version that its client spoke."""
    return "Via", f"{version.removeprefix('HTTP/')} gatekeeper"


def asks_for_websocket(headers: HTTPHeaders) -> bool:
    """Any other upgrade, such as h2c or TLS/1.2, is an offer that its client can do without."""
    return any(offer.startswith("websocket") for offer in _named_by(headers.get_list("Upgrade")))


def without_own_cookies(cookies: str) -> str:
    return ";".join(cookie for cookie in cookies.split(";") if not _is_own(cookie)).strip(" \t")


def for_client(headers: Headers, relocate: Callable[[str], str], upstream_host: str = "") -> Headers:
    passed, connection = [], []
    for name, value in headers:
        plain = name.lower()
        if plain in _NEVER_DOWNSTREAM:
            if plain == "connection" and value not in ("keep-alive", "close"):
                connection.append(value)
        elif plain == "set-cookie":
            if not _is_own(value):
                passed.append((name, relocation.in_cookie(value, relocate, upstream_host)))
        elif not plain.startswith("access-control-"):
            passed.append((name, relocation.in_header(plain, value, relocate)))
    if connection:
        named = _named_by(connection) - {"content-length"}
        return [header for header in passed if header[0].lower() not in named]
    return passed


def body_length(headers: HTTPHeaders) -> int | None:
    """None for a chunked body. Tornado checks the framing too, but only after we would have forwarded it."""
    if "Transfer-Encoding" in headers:
        if headers["Transfer-Encoding"].lower() == "chunked" and "Content-Length" not in headers:
            return None
    elif "Content-Length" not in headers:
        return 0
    elif (length := headers["Content-Length"]).isascii() and length.isdecimal() and len(length) < 20:
        return int(length)
    raise Invalid("The body's length is unclear.", code="malformed_request")
