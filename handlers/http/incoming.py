"""A request from its first byte until a handler has it. Whatever ends it before then is answered and logged here."""

import re
import time
from collections.abc import Awaitable
from http import HTTPStatus
from typing import Any, cast

from tornado.http1connection import HTTP1Connection
from tornado.httputil import HTTPHeaders, HTTPInputError, HTTPMessageDelegate, HTTPServerRequest

from gatekeeper.core.errors import Invalid, Refusal, TooLarge
from gatekeeper.core.monitoring.logs import RequestLine
from gatekeeper.handlers import refusals
from gatekeeper.handlers.application import Application
from gatekeeper.handlers.base import new_request_id
from gatekeeper.handlers.everyday_routes import NO_SUCH_API, PROXY
from gatekeeper.handlers.http.streams import ClientStream

MAX_QUERY_FIELDS = 1000  # Tornado's

_SCHEME_AND_HOST = re.compile(r"^https?://[^/?]*/?", re.I)
_REQUEST_LINE = re.compile(r"\s*([\w-]{1,20}) ([^\s?]{500}|[^\s?]+(?=[\s?]))", re.ASCII)
_ORIGIN = re.compile(r"\r\norigin: *([!-~]+)\r\n", re.I)


class IncomingRequest(HTTPMessageDelegate):
    _start_line: Any = None
    _headers: HTTPHeaders | None = None
    _delegate: HTTPMessageDelegate  # Tornado's, which makes the handler. After an early end, one that does nothing.
    _proxied = False
    _size = 0
    _ended = False

    def __init__(self, application: Application, connection: HTTP1Connection) -> None:
        self._application = application
        self._connection = connection
        self._stream = cast(ClientStream, connection.stream)

    def headers_received(self, start_line: Any, headers: HTTPHeaders) -> Awaitable[None] | None:
        if self._ended:
            raise HTTPInputError("refused already")
        if not start_line.path.startswith("/"):  # RFC 9112, 3.2.2
            start_line = start_line._replace(path=_SCHEME_AND_HOST.sub("/", start_line.path))
        self._start_line, self._headers = start_line, headers
        path, _, query = start_line.path.partition("?")
        route, arguments, values = self._application.route_for(path, self._stream.local_address[1])
        self._proxied = route is PROXY
        if not self._proxied:
            self._require_small(query, headers)
        elif query:  # it is the upstream's to read, and Tornado would refuse one of many fields
            start_line = start_line._replace(path=path)
        try:
            request = HTTPServerRequest(connection=self._connection, start_line=start_line, headers=headers)
        except ValueError:  # a Host whose port has thousands of digits
            raise HTTPInputError("invalid Host") from None
        request.query = query
        self._delegate = self._application.get_handler_delegate(request, route.handler, arguments, values)
        prepared = self._delegate.headers_received(start_line, headers)
        # Not waiting for that spares the handler two turns of the loop. A write needs them, to see if its client left.
        has_body = "Content-Length" in headers or "Transfer-Encoding" in headers
        return None if start_line.method == "GET" and not has_body else prepared

    def data_received(self, chunk: bytes) -> Awaitable[None] | None:
        if not self._proxied:
            self._size += len(chunk)
            self._require_size(self._size)
        return self._delegate.data_received(chunk)

    def finish(self) -> None:
        self._delegate.finish()

    def on_connection_close(self) -> None:
        if self._stream.busy:
            self._delegate.on_connection_close()
        else:
            self.interrupt(refusals.client_left())

    # Limits of the gateway's own routes, whose bodies are held

    def _require_small(self, query: str, headers: HTTPHeaders) -> None:
        if query.count("&") >= MAX_QUERY_FIELDS:
            self._stop(Invalid(f"The query has more than {MAX_QUERY_FIELDS:,} fields.", code="parse_error"))
        length = headers.get("Content-Length", "").partition(",")[0]
        if length.isascii() and length.isdecimal():
            self._require_size(int(length[:20]))

    def _require_size(self, size: int) -> None:
        if size > self._application.body_limit:
            self._stop(TooLarge("The body", self._application.body_limit, "limits.body_bytes"))

    def _stop(self, refusal: Refusal) -> None:
        self._stream.refuse(refusal)
        raise HTTPInputError(refusal.code)

    # An early end

    def interrupt(self, refusal: Refusal) -> None:
        if self._ended:
            return
        self._ended = True
        self._delegate = HTTPMessageDelegate()  # frees the body now: in this turn of the loop, others may fill the room
        method, path, headers = self._known_so_far()
        if not method and refusal.status == 408 and not self._stream.unread.strip():
            return  # some clients send a blank line after a body: this one is only idle
        request_id, status = new_request_id(), refusal.status
        if not self._stream.closed():
            # A request that has not said its path may be meant for validate_token.
            status = refusals.status_for(refusal, path or refusals.VALIDATE_TOKEN)
            cors = self._application.cors.headers(headers.get("Origin", ""))
            self._answer(refusal, status, cors | {"X-Request-ID": request_id}, with_body=method != "HEAD")
        self._report(refusal, status, method or "-", path or "-", headers, request_id)

    def _known_so_far(self) -> tuple[str, str, HTTPHeaders]:
        """The method, the path and the headers that matter. Each may be empty."""
        if self._headers is not None:
            return self._start_line.method, self._start_line.path.partition("?")[0], self._headers
        text = self._stream.unread.decode("latin-1")
        line, origin = _REQUEST_LINE.match(text), _ORIGIN.search(text)
        method, target = line.groups() if line else ("", "")
        return method, _SCHEME_AND_HOST.sub("/", target), HTTPHeaders({"Origin": origin[1]} if origin else {})

    def _answer(self, refusal: Refusal, status: int, headers: dict[str, str], with_body: bool) -> None:
        body = refusals.body_for(refusal)
        headers |= refusals.headers_for(refusal, status) | {"Content-Length": str(len(body)), "Connection": "close"}
        lines = [f"HTTP/1.1 {status} {HTTPStatus(status).phrase}"]
        lines += [f"{name}: {value}" for name, value in headers.items()]
        self._stream.last = True
        self._stream.write("\r\n".join(lines).encode() + b"\r\n\r\n" + (body if with_body else b""))

    def _report(
        self, refusal: Refusal, status: int, method: str, path: str, headers: HTTPHeaders, request_id: str
    ) -> None:
        application, stream = self._application, self._stream
        seconds = time.monotonic() - (stream.begun_at or stream.active_at)
        address = application.proxies.client_address(stream.peer, headers)
        application.log.request(
            RequestLine(
                time.time(), status, method, path, seconds, request_id, address, "", refusal.code, refusal.message
            )
        )
        application.gateway.meter.count(NO_SUCH_API.path, "", status, seconds, "", refused=False)
