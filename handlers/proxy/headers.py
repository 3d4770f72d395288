"""Which headers cross the proxy, in each direction."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

from tornado.httputil import HTTPHeaders

from gatekeeper.core.errors import Invalid
from gatekeeper.core.registry.addresses import Upstream
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.connection import Origin, default_port

OWN_COOKIES = "gatekeeper_"  # how the names of the gateway's cookies begin

METHOD_OVERRIDES = ("x-http-method-override", "x-http-method", "x-method-override")
_HOP_BY_HOP = (
    "connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection", "te", "trailer",
    "transfer-encoding", "upgrade",
)  # fmt: skip
_NEVER_UPSTREAM = frozenset({
    *_HOP_BY_HOP, *METHOD_OVERRIDES,
    "authorization", "content-length", "expect", "host", "x-forwarded-for", "x-forwarded-proto", "x-request-id",  # ours
    "http2-settings", "proxy", "remote-user", "x-original-url", "x-rewrite-url",
})  # fmt: skip
# The last two would speak for the gateway's whole origin: one wipes its cookies, the other moves it.
_NEVER_DOWNSTREAM = frozenset({*_HOP_BY_HOP, "x-request-id", "clear-site-data", "alt-svc"})
# Browsers send a nameless cookie's value as its name, and Tornado trims even a no-break space from a name.
_is_own = re.compile(rf"[=\s]*{OWN_COOKIES}").match
_URL = re.compile(r"(?:(https?):)?//([^/?#]*)(.*)", re.I)


@lru_cache(1024)
def _goes_upstream(name: str, via_trusted_proxy: bool) -> bool:
    plain = name.lower().replace("_", "-")  # WSGI servers read the two spellings as one
    if plain in _NEVER_UPSTREAM or plain.startswith("x-gatekeeper-"):
        return False
    if plain in ("forwarded", "x-real-ip") or plain.startswith("x-forwarded-"):
        return via_trusted_proxy and "_" not in name
    return "_" not in name or not plain.startswith(("content-", "accept", "if-", "range"))


def _named_by(connection: Iterable[str]) -> set[str]:
    return {name.strip().lower() for value in connection for name in value.split(",")}


def for_upstream(headers: HTTPHeaders, via_trusted_proxy: bool) -> Headers:
    """The client's own. The caller adds Authorization and the forwarding headers."""
    passed = [header for header in headers.get_all() if _goes_upstream(header[0], via_trusted_proxy)]
    if "Connection" in headers:
        named = _named_by(headers.get_list("Connection"))
        passed = [header for header in passed if header[0].lower() not in named]
    if "Cookie" in headers:
        passed = [(name, _without_own(value) if name == "Cookie" else value) for name, value in passed]
        passed = [header for header in passed if header != ("Cookie", "")]
    return passed


def _without_own(cookies: str) -> str:
    return ";".join(cookie for cookie in cookies.split(";") if not _is_own(cookie)).strip(" \t")


def for_client(headers: Headers, relocate: Callable[[str], str]) -> Headers:
    passed, connection = [], []
    for name, value in headers:
        plain = name.lower()
        if plain in _NEVER_DOWNSTREAM:
            if plain == "connection" and value not in ("keep-alive", "close"):
                connection.append(value)
        elif plain in ("location", "content-location"):
            passed.append((name, relocate(value)))
        elif not plain.startswith("access-control-") and not (plain == "set-cookie" and _is_own(value)):
            passed.append((name, value))
    if connection:
        named = _named_by(connection) - {"content-length"}
        return [header for header in passed if header[0].lower() not in named]
    return passed


def relocated(location: str, upstream: Upstream, gateway_path: str) -> str:
    """A URL that points into the upstream, as a path on the gateway. Any other stays as it is."""
    target = location
    if url := _URL.fullmatch(location):
        scheme, authority, rest = url.groups()
        if not _names(upstream.origin, scheme or upstream.origin.scheme, authority):
            return location
        target = rest if rest.startswith("/") else f"/{rest}"
    if _is_below(target, gateway_path):  # the upstream knows where it is mounted
        return target
    if target.startswith("/") and _is_below(target, upstream.path):
        return gateway_path + target.removeprefix(upstream.path)
    return location


def _names(origin: Origin, scheme: str, authority: str) -> bool:
    """Under either scheme: told that the client came by https, a framework puts that before its own Host."""
    host = Origin("http", origin.host, 80).authority
    spellings = (origin.authority, f"{host}:{origin.port}")
    return authority.lower() in spellings or (authority.lower() == host and origin.port == default_port(scheme.lower()))


def _is_below(target: str, path: str) -> bool:
    return target.startswith(path) and target[len(path) :][:1] in ("", "/", "?", "#")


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
