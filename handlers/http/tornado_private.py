"""Every private name of Tornado that we use, each with its reason. No other file uses one.

Any release may change these, so pyproject.toml allows only the minor versions that
tests/handlers/test_tornado_private.py has passed with.
"""

import ssl
from collections.abc import Iterable
from operator import attrgetter
from typing import Any

from tornado.http1connection import HTTP1Connection
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders, _normalize_header
from tornado.iostream import IOStream, SSLIOStream
from tornado.web import RequestHandler

# What Tornado writes for a malformed request. It has no hook for one, so our stream watches for these bytes.
BAD_REQUEST = b"HTTP/1.1 400 Bad Request\r\n\r\n"
# What it looks for at the end of a header. Our stream puts a quicker pattern in its place.
BLANK_LINE = b"\r?\n\r?\n"


def _alias(name: str) -> Any:
    """Read on every request, so without the cost of a Python call."""
    return property(attrgetter(name))


class CheckedHeaders(HTTPHeaders):
    """From lines that are known to be valid. Nothing public takes a header in without checking it again."""

    def __init__(self, lines: Iterable[str] = ()) -> None:
        self._combined_cache = {}
        self._as_list = {}
        for line in lines:
            name, _, value = line.partition(": ")
            self._as_list.setdefault(_normalize_header(name), []).append(value)

    def get(self, name: str, default: Any = None) -> Any:
        """Without raising and catching a KeyError for each header that is absent."""
        values = self._as_list.get(_normalize_header(name))
        return ",".join(values) if values else default


def header_lines(headers: HTTPHeaders) -> list[str]:
    """What `get_all` gives, without a generator's step for each."""
    return [f"{name}: {value}" for name, values in headers._as_list.items() for value in values]


class ExposedConnection(HTTP1Connection):
    def read_head(self, data: bytes) -> tuple[str, HTTPHeaders] | None:
        """A request's first line and its headers. None leaves them to Tornado."""

    def _parse_headers(self, data: bytes) -> tuple[str, HTTPHeaders]:
        return self.read_head(data) or super()._parse_headers(data)

    @property
    def takes_answer_as_it_is(self) -> bool:
        """Otherwise Tornado has a Connection header to add, or a body to refuse."""
        line = self._request_start_line
        if line is None or self._disconnect_on_finish:
            return False
        return line.version == "HTTP/1.1" and line.method != "HEAD"

    def owe(self, size: int) -> None:
        """As `write_headers` does: more or less than this is then an error, and never part of the next answer."""
        self._expected_content_remaining = size


class ExposedHandler(RequestHandler):
    # `set_header` checks each value again, and nothing public reads a header back.
    answer_headers: HTTPHeaders = _alias("_headers")
    # From then on a refusal cannot be answered, and has to be a hang-up.
    headers_sent: bool = _alias("_headers_written")
    # A request may be ended from outside, while its method awaits something.
    is_finished: bool = _alias("_finished")

    def start_answer(self, headers: HTTPHeaders) -> None:
        """An empty 200. Tornado's `clear` makes three headers for each request, which we would have to replace."""
        self._headers = headers
        self._write_buffer = []
        self._status_code, self._reason = 200, "OK"

    @property
    def unsent_body(self) -> bytes:
        """A form's answer is kept for a repeat of the form, before it is sent."""
        return b"".join(self._write_buffer)

    def mark_finished(self) -> None:
        """After a hang-up. Or Tornado would call `finish`, and give a cut answer its proper end."""
        self._finished = True

    def stop_awaiting_prepare(self) -> None:
        """Tornado lets go of a streamed request's connection only after `prepare`, which may be waiting for long."""
        prepared, self._prepared_future = self._prepared_future, None
        if prepared is not None and not prepared.done():
            prepared.set_result(None)

    def fail(self, error: Exception) -> None:
        """As if the method had raised it: for a task of the request's own, inside its `except`."""
        self._handle_request_exception(error)


class ExposedStream(IOStream):
    # While little is unread, our stream goes on watching its socket.
    unread_size: int = _alias("_read_buffer_size")

    @property
    def unread(self) -> bytes:
        """A request that is refused before its header is whole is still answered and logged by its path."""
        return bytes(self._read_buffer)

    def drop_unread(self) -> None:
        """Tornado goes on serving what a closed stream has read."""
        self._read_buffer.clear()
        self._read_buffer_size = 0

    @property
    def header_limit(self) -> int | None:
        """None unless a header is being read. One too long raises the same error as a chunk's size that never ends."""
        return None if self._read_regex is None else self._read_max_bytes


class QuietSSLStream(SSLIOStream):
    def _is_connreset(self, error: BaseException) -> bool:
        """A broken record is the client's fault too. Tornado would log a traceback."""
        return isinstance(error, ssl.SSLError) or super()._is_connreset(error)


def drop_header_timer(server: HTTPServer) -> None:
    """No argument turns it off, and it costs each request a timer. `conn_params` is not documented."""
    server.conn_params.header_timeout = None
