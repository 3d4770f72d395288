"""Shortcuts through Tornado's HTTP/1 for the usual request and the usual answer. All others take its own way."""

import re

from tornado.concurrent import Future
from tornado.httputil import HTTPHeaders, RequestStartLine, ResponseStartLine

from gatekeeper.handlers.http.streams import ClientStream
from gatekeeper.handlers.http.tornado_private import CheckedHeaders, ExposedConnection, header_lines

# Less than Tornado accepts: only ASCII, lines that end in CRLF, and one space after each colon.
_USUAL_HEAD = re.compile(rb"[ -~]++\r\n(?:[-0-9A-Za-z]++: [!-~][ -~]*+(?<! )\r\n)++\r\n")


class ClientConnection(ExposedConnection):
    """For one request. Tornado checks the first line, the framing and the host in either case."""

    stream: ClientStream

    def read_head(self, data: bytes) -> tuple[str, HTTPHeaders] | None:
        if not _USUAL_HEAD.fullmatch(data):
            return None
        request_line, *lines = data[:-4].decode().split("\r\n")
        return request_line, CheckedHeaders(lines)

    def write_headers(
        self, start_line: RequestStartLine | ResponseStartLine, headers: HTTPHeaders, chunk: bytes | None = None
    ) -> "Future[None]":
        """An answer that comes whole goes straight to the socket, with none of the buffers and futures between."""
        _, status, reason = start_line
        is_usual = status != 304 and self.takes_answer_as_it_is
        if is_usual and chunk and headers.get("Content-Length") == str(len(chunk)):
            lines = [f"HTTP/1.1 {status} {reason}", *header_lines(headers), "\r\n"]
            head = "\r\n".join(lines)
            if head.isascii() and head.count("\r") == head.count("\n") == len(lines):
                rest = self.stream.send_at_once(head.encode() + chunk)
                self.owe(len(rest))
                return self.write(rest) if rest else self.stream.all_sent
        return super().write_headers(start_line, headers, chunk)
