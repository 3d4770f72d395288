"""The shortcuts through Tornado's HTTP/1 must change nothing that a client or a handler can see."""

import asyncio
import socket
from types import SimpleNamespace

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from tornado.http1connection import HTTP1Connection
from tornado.httputil import HTTPHeaders, HTTPMessageDelegate, HTTPOutputError, ResponseStartLine

from gatekeeper.handlers.http.connection import ClientConnection
from gatekeeper.handlers.http.slow_clients import ByteBudget, Lingering
from gatekeeper.handlers.http.streams import ClientStream
from tests.support.properties import examples
from tests.support.wire import head

BROWSERS = head(
    "GET /api/proxy/farmcalendar/api/v1/Farm/?format=json HTTP/1.1",
    "Host: localhost:8001",
    'sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24"',
    "Accept: application/json, text/plain, */*",
    "Authorization: Bearer a.b-c_d.e",
    "Referer: http://localhost:3000/",
    "Cookie: a=1",
    "cookie: b=2",
)
IDLE_STREAM = SimpleNamespace(max_buffer_size=1, set_close_callback=lambda callback: None)
ODD = [b"", b" ", b"\t", b"\r", b"\n", b"\r\n", b"\r\n ", b":", b": ", b"\0", b"\x0b", b"\x7f", b"\x85", b"\xa0", b"_"]


@st.composite
def spoiled_heads(draw):
    data = BROWSERS
    for _ in range(draw(st.integers(1, 3))):
        seams = [at + step for at, byte in enumerate(data) if byte in b":\r\n" for step in (0, 1)]
        at = draw(st.sampled_from([0, *seams]))
        data = data[:at] + draw(st.sampled_from(ODD) | st.binary(max_size=2)) + data[at + draw(st.integers(0, 2)) :]
    return data


def read_by(connection_type, data):
    try:
        line, headers = connection_type(IDLE_STREAM, False)._parse_headers(data)
    except Exception as error:
        return repr(error)
    names = ("COOKIE", "host", "Absent")
    return line, list(headers.get_all()), dict(headers), [(name in headers, headers.get(name, 0)) for name in names]


def test_a_head_is_read_or_refused_as_by_tornado(io_loop):
    @examples(500)
    @given(spoiled_heads())
    @example(BROWSERS)
    def compare(data):
        assert read_by(ClientConnection, data) == read_by(HTTP1Connection, data)

    compare()
    for at in range(len(BROWSERS)):
        for odd in ODD:
            for data in (BROWSERS[:at] + odd + BROWSERS[at:], BROWSERS[:at] + odd + BROWSERS[at + 1 :]):
                assert read_by(ClientConnection, data) == read_by(HTTP1Connection, data), data


def test_a_browsers_head_takes_the_shortcut(io_loop):
    _, headers = ClientConnection(IDLE_STREAM, False).read_head(BROWSERS)
    assert headers.get_list("Cookie") == ["a=1", "b=2"]


@pytest.fixture
def asked(cleanup):
    """A connection that has read this request, and the client's end of it."""

    async def asked(connection_type, request):
        ours, theirs = socket.socketpair()
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        reader, writer = await asyncio.open_connection(sock=theirs)
        stream = ClientStream(ours, "", ByteBudget(10**6), Lingering())
        cleanup.callback(writer.close)
        cleanup.callback(stream.close)
        connection, delegate, whole = connection_type(stream, False), HTTPMessageDelegate(), asyncio.Event()
        delegate.finish = whole.set
        reading = asyncio.ensure_future(connection.read_response(delegate))
        cleanup.callback(reading.cancel)
        writer.write(request)
        await whole.wait()
        return connection, reader

    return asked


async def outcome(connection, reader, status, fields, first, *later):
    """All that the client gets, and the error that the handler does."""
    headers, error = HTTPHeaders(), None
    for name, value in fields:
        headers[name] = value
    headers.add("Set-Cookie", "a=1")
    headers.add("Set-Cookie", "b=2")
    received = asyncio.ensure_future(reader.read())
    try:
        await connection.write_headers(ResponseStartLine("", status, "Why"), headers, first)
        for piece in later:
            await connection.write(piece)
        connection.finish()
    except (ValueError, HTTPOutputError) as raised:
        error = repr(raised)
    connection.close()
    return await received, error


LENGTH = ("Content-Length", "2")
ANSWERS = [
    (200, [LENGTH], b"ok"),
    (201, [LENGTH, ("Location", "/caf\xe9")], b"ok"),
    (200, [LENGTH, ("Location", "/a\r\nX-Added: 1")], b"ok"),
    (200, [LENGTH, ("Location", "/a\nb")], b"ok"),
    (200, [LENGTH, ("Location", "/a\rb")], b"ok"),
    (200, [LENGTH], b"ok", b"more"),
    (200, [LENGTH], b"o", b"k"),
    (200, [LENGTH], b"o"),
    (200, [LENGTH], b"long"),
    (200, [], b"in", b"chunks"),
    (204, [], b""),
    (304, [LENGTH], b"ok"),
    *((200, [("Content-Length", str(size))], (bytes(range(251)) * 1000)[:size]) for size in (60_000, 200_000)),
]


@pytest.mark.parametrize(
    "lines",
    [
        ("GET / HTTP/1.1",),
        ("GET / HTTP/1.1", "Connection: close"),
        ("HEAD / HTTP/1.1",),
        ("GET / HTTP/1.0",),
        ("GET / HTTP/1.0", "Connection: keep-alive"),
    ],
)
async def test_an_answer_is_sent_or_refused_as_by_tornado(asked, lines):
    for answer in ANSWERS:
        ours, tornados = [
            await outcome(*await asked(one, head(*lines)), *answer) for one in (ClientConnection, HTTP1Connection)
        ]
        assert ours == tornados, answer[:2]


async def test_an_answer_waits_for_what_is_still_unsent(asked):
    connection, reader = await asked(ClientConnection, head("GET / HTTP/1.1"))
    earlier = b"x" * 500_000
    connection.stream.write(earlier)
    received = await reader.read(10**6)  # so that the socket would take more
    rest, _ = await outcome(connection, reader, *ANSWERS[0])
    assert (received + rest).startswith(earlier + b"HTTP/1.1 200 Why\r\n")
