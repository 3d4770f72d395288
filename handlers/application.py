"""The Tornado application: finds each request's handler, and bounds the bodies that it must hold."""

import re
import time
from collections.abc import Awaitable, Sequence
from http import HTTPStatus
from typing import Any, Protocol, cast

from tornado import httputil, web
from tornado.http1connection import HTTP1Connection
from tornado.httputil import HTTPMessageDelegate, HTTPServerRequest

from gatekeeper.core.errors import Refusal, TooLarge
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.logs import Log, RequestLine
from gatekeeper.core.registry.addresses import Place
from gatekeeper.handlers import refusals, routes
from gatekeeper.handlers.base import Access, Handler, new_request_id
from gatekeeper.handlers.cors import Cors
from gatekeeper.handlers.forwarding import TrustedProxies
from gatekeeper.handlers.pages import assets
from gatekeeper.handlers.pages.base import XSRF_COOKIE
from gatekeeper.handlers.streams import ClientStream

_REQUEST_LINE = re.compile(r"\s*([A-Z]{1,10}) ([^\s?]{1,500})")
_ORIGIN = re.compile(r"\r\norigin: *([!-~]+)\r\n", re.I)


class OpenRequest(Protocol):
    def recheck(self) -> None: ...


class Application(web.Application):
    def __init__(self, gateway: Gateway, log: Log, table: Sequence[routes.Route] = routes.TABLE) -> None:
        super().__init__(template_loader=assets.templates(), xsrf_cookie_name=XSRF_COOKIE)
        self.gateway = gateway
        self.log = log
        self.table = table
        self.cors = Cors(gateway.settings.server)
        self.proxies = TrustedProxies(gateway.settings.server.trusted_proxies)
        self.own_places: set[Place] = set()
        self.proxying: set[OpenRequest] = set()
        self.prefix = gateway.settings.server.prefix
        self._body_limit = gateway.settings.limits.body_bytes
        for route in table:
            if not isinstance(getattr(route.handler, "access", None), Access):
                raise TypeError(f"{route.handler.__name__} ({route.path}) does not declare its access.")
        self._fixed = {route.path.rstrip("/"): route for route in table if "{" not in route.path}
        self._patterns = [(route.regex(), route) for route in table if "{" in route.path and route != routes.PROXY]

    def local_path(self, path: str) -> str:
        """With one leading slash, and without the prefix of server.public_url if the proxy left it on."""
        if path.startswith("//"):
            path = "/" + path.lstrip("/")
        if self.prefix and f"{path}/".startswith(f"{self.prefix}/"):
            path = "/" + path[len(self.prefix) :].lstrip("/")
        return path

    def find_handler(self, request: HTTPServerRequest, **kwargs: Any) -> Any:
        path = self.local_path(request.path)
        if path.startswith(routes.PROXY_PREFIX) or f"{path}/" == routes.PROXY_PREFIX:
            arguments = {"route": routes.PROXY.path, "spelled": path[len(routes.PROXY_PREFIX) :]}
            return self.get_handler_delegate(request, routes.PROXY.handler, arguments)
        route, values = self._match(path.removesuffix("/"))
        delegate = self.get_handler_delegate(request, route.handler, {"route": route.path}, values)
        return _BoundedBody(delegate, request, self._body_limit)

    def _match(self, path: str) -> tuple[routes.Route, list[bytes]]:
        if route := self._fixed.get(path):
            return route, []
        for regex, route in self._patterns:
            if found := regex.fullmatch(path):
                return route, [value.encode("latin-1") for value in found.groups()]
        return routes.NO_SUCH_API if f"{path}/".startswith("/api/") else routes.NO_SUCH_PAGE, []

    def log_request(self, handler: web.RequestHandler) -> None:
        cast(Handler, handler).report()

    def refuse_early(self, refusal: Refusal, peer: str, head: bytes) -> bytes:
        """The whole answer to a request that no handler will see. `head` is as much of it as there is."""
        text, request_id = head.decode("latin-1"), new_request_id()
        line, origin = _REQUEST_LINE.match(text), _ORIGIN.search(text)
        method, path = line.groups() if line else ("-", "-")
        status, body = refusals.status_for(refusal, path), refusals.body_for(refusal)
        self.log.request(
            RequestLine(time.time(), status, method, path, 0, request_id, peer, "", refusal.code, refusal.message)
        )
        headers = refusals.headers_for(refusal, status) | (self.cors.headers(origin[1]) if origin else {})
        headers |= {"X-Request-ID": request_id, "Content-Length": str(len(body)), "Connection": "close"}
        lines = [f"HTTP/1.1 {status} {HTTPStatus(status).phrase}", *(f"{n}: {v}" for n, v in headers.items())]
        return "\r\n".join(lines).encode() + b"\r\n\r\n" + (b"" if method == "HEAD" else body)


class _BoundedBody(HTTPMessageDelegate):
    """Refuses a body as soon as it is known to be too large: by its length, or while it arrives."""

    def __init__(self, inner: HTTPMessageDelegate, request: HTTPServerRequest, limit: int) -> None:
        self._inner = inner
        self._request = request
        self._limit = limit
        self._size = 0

    def headers_received(self, start_line: Any, headers: httputil.HTTPHeaders) -> Awaitable[None] | None:
        length = headers.get("Content-Length", "").partition(",")[0]
        if length.isascii() and length.isdecimal():
            self._check(int(length[:20]))
        return self._inner.headers_received(start_line, headers)

    def data_received(self, chunk: bytes) -> Awaitable[None] | None:
        self._size += len(chunk)
        self._check(self._size)
        return self._inner.data_received(chunk)

    def _check(self, size: int) -> None:
        if size > self._limit:
            request = self._request
            head = f"{request.method} {request.path}\r\nOrigin: {request.headers.get('Origin', '')}\r\n"
            stream = cast(ClientStream, cast(HTTP1Connection, request.connection).stream)
            stream.refuse(TooLarge("The body", self._limit, "limits.body_bytes"), head.encode("latin-1"))
            raise httputil.HTTPInputError("body too large")

    def finish(self) -> None:
        self._inner.finish()

    def on_connection_close(self) -> None:
        self._inner.on_connection_close()
