"""One answer, as httptools parses it."""

import httptools

from gatekeeper.upstream.errors import UpstreamError

MAX_HEAD_BYTES = 128 * 1024  # interim answers and trailers count too

Headers = list[tuple[str, str]]  # in Latin-1, so that every byte survives


class Answer:
    """Collects the head and the body's chunks. The `on_` methods are the parser's callbacks."""

    def __init__(self, to_head_request: bool) -> None:
        self.status = 0  # until the final head is whole
        self.reason = ""
        self.headers: Headers = []
        self.length: int | None = None
        self.chunks: list[bytes] = []
        self.buffered = 0
        self.complete = False
        self.reusable = False  # it ended cleanly, and nothing else can follow on its connection
        self._to_head_request = to_head_request
        self._chunked = False
        self._head_bytes = 0
        self._unparsed = 0  # bytes since the last piece of body: httptools holds a header until it ends
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)

    def feed(self, data: bytes) -> None:
        assert self._parser is not None
        self._unparsed += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.reusable = False
            if not self.complete:
                raise UpstreamError(f"malformed answer: {error.__context__ or error}") from None
        if self._unparsed > MAX_HEAD_BYTES and not self.complete:
            raise UpstreamError("malformed answer: its headers are too long")

    def end_of_input(self) -> None:
        """A clean close ends an answer that has neither a length nor chunks."""
        if self.status and self.length is None and not self._chunked:
            self.complete = True

    def release(self) -> None:
        """Break the cycle with the parser, so that the answer is freed without the collector."""
        self._parser = None

    def take(self) -> bytes:
        chunks, self.chunks, self.buffered = self.chunks, [], 0
        return b"".join(chunks)

    def on_message_begin(self) -> None:
        if self.complete:
            raise ValueError("a second answer")

    def on_status(self, reason: bytes) -> None:
        self.reason += reason.decode("latin-1")

    def on_header(self, name: bytes, value: bytes) -> None:
        self._head_bytes += len(name) + len(value)
        if self._head_bytes > MAX_HEAD_BYTES:
            raise ValueError("its headers are too long")
        if self.status:  # a trailer
            return
        value = value.strip(b" \t")
        lowered = name.lower()
        if lowered == b"content-length":
            self.length = int(value)
        elif lowered == b"transfer-encoding":
            if value.lower() != b"chunked" or self._chunked:
                raise ValueError("a transfer coding other than chunked")
            self._chunked = True
        self.headers.append((name.decode("latin-1"), value.decode("latin-1")))

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        status = self._parser.get_status_code()
        if status == 101 or not 100 <= status <= 599:
            raise ValueError(f"status {status}")
        if status < 200:
            self.reason, self.headers, self.length, self._chunked = "", [], None, False
            return
        self.status = status
        # Some servers send the body that they announce here. It must never be read as the next answer.
        if self._to_head_request or (status in (204, 304) and (self.length or self._chunked)):
            self.complete = True

    def on_body(self, chunk: bytes) -> None:
        if self.status and not self.complete:
            self.chunks.append(chunk)
            self.buffered += len(chunk)
            self._unparsed = 0

    def on_message_complete(self) -> None:
        assert self._parser is not None
        if self.status and not self.complete:
            self.complete = True
            self.reusable = self._parser.should_keep_alive()
