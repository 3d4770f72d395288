"""Tornado's client interface."""

import asyncio

import pytest
from tornado.httpclient import AsyncHTTPClient, HTTPClientError

from gatekeeper.upstream.connection import Origin
from gatekeeper.upstream.errors import AnswerTooLargeError, UpstreamError
from tests.support.http import eventually
from tests.support.wire import CHUNKED, LAST_CHUNK, answer, chunk, head, replying, stalling

MEGABYTE = bytes(2**20)


async def test_fetch_gives_tornados_response_and_errors(client, upstream):
    upstream.script = replying(answer(b"gone", "Set-Cookie: a=1", "Set-Cookie: b=2", status="410 Long Gone"))
    options = {"method": "PUT", "body": "é", "headers": {"Host": "other", "X-Own": "1"}}
    got = await client.fetch(f"{upstream.url}?a=%20#b", raise_error=False, **options)
    assert isinstance(client, AsyncHTTPClient)
    assert (got.code, got.reason, got.body) == (410, "Long Gone", b"gone")
    assert got.headers.get_list("Set-Cookie") == ["a=1", "b=2"]
    request = upstream.requests[0]
    assert (request.line, request.body) == ("PUT /?a=%20 HTTP/1.1", "é".encode())
    assert request.headers == [("Host", f"127.0.0.1:{upstream.port}"), ("X-Own", "1"), ("Content-Length", "2")]
    with pytest.raises(HTTPClientError, match="410"):
        await client.fetch(upstream.url)


async def test_the_callbacks_get_the_final_head_line_by_line_and_then_the_body(client, upstream):
    upstream.script = replying(head("HTTP/1.1 100 Continue"), CHUNKED, chunk(b"body"), LAST_CHUNK)
    seen = []
    got = await client.fetch(upstream.url, header_callback=seen.append, streaming_callback=seen.append)
    assert seen == ["HTTP/1.1 200 OK\r\n", "Transfer-Encoding: chunked\r\n", "\r\n", b"body"]
    assert got.body == b""


async def test_an_awaited_streaming_callback_holds_the_upstream_back_and_that_is_not_silence(make_client, upstream):
    sent, received, go_on = [], [], asyncio.Event()

    async def script(request, wire):
        await wire.send(head("HTTP/1.1 200 OK", f"Content-Length: {100 * len(MEGABYTE)}"))
        for number in range(100):
            await wire.send(MEGABYTE)
            sent.append(number)

    async def slowly(piece):
        received.append(len(piece))
        await go_on.wait()

    upstream.script = script
    fetching = make_client(silence_seconds=1).fetch(upstream.url, streaming_callback=slowly)
    await asyncio.sleep(1.2)
    assert len(sent) < 50
    assert len(received) == 1
    go_on.set()
    await fetching
    assert sum(received) == 100 * len(MEGABYTE)


@pytest.mark.parametrize("headers", [{}, {"Content-Length": str(100 * len(MEGABYTE))}], ids=["chunked", "length"])
async def test_a_body_producer_is_held_back_by_the_upstream(client, upstream, headers):
    written, go_on = [], asyncio.Event()

    async def script(request, wire):
        await go_on.wait()
        await wire.send(answer(b"%d" % sum([len(piece) async for piece in wire.pieces(request)])))

    async def produce(write):
        for number in range(100):
            await write(MEGABYTE)
            written.append(number)

    upstream.script = script
    fetching = client.fetch(upstream.url, method="POST", body_producer=produce, headers=headers)
    await eventually(lambda: upstream.requests)
    await asyncio.sleep(0.2)
    assert len(written) < 50
    go_on.set()
    assert int((await fetching).body) == 100 * len(MEGABYTE)
    assert upstream.requests[0]["Content-Length"] == headers.get("Content-Length")


async def test_a_producer_need_not_await_its_writes(client, upstream):
    def produce(write):
        for piece in (b"a", b"", MEGABYTE * 8, b"z"):
            write(piece)

    await client.fetch(upstream.url, method="POST", body_producer=produce)
    assert upstream.requests[0].body == b"a" + MEGABYTE * 8 + b"z"


async def test_an_early_answer_stops_an_endless_producer(client, upstream):
    async def produce(write):
        while True:
            await write(b"x")

    upstream.script = stalling(answer(status="401 Unauthorized"))
    assert (await client.fetch(upstream.url, method="PUT", body_producer=produce, raise_error=False)).code == 401


@pytest.mark.parametrize(("length", "problem"), [("3", "longer"), ("5", "shorter"), (None, "its own")])
async def test_a_producers_fault_is_raised_and_its_request_never_ends(client, upstream, length, problem):
    async def produce(write):
        await write(b"four")
        if length is None:
            raise ValueError("its own")

    headers = {"Content-Length": length} if length else {}
    with pytest.raises(ValueError, match=problem):
        await client.fetch(upstream.url, method="POST", body_producer=produce, headers=headers)
    await eventually(lambda: upstream.requests and not upstream.open)
    assert upstream.requests[0].body == b""


async def test_a_callbacks_fault_is_raised_and_closes_the_connection(client, upstream):
    upstream.script = stalling(CHUNKED, chunk(b"x"))
    with pytest.raises(ValueError, match="invalid literal"):
        await client.fetch(upstream.url, streaming_callback=int)
    await eventually(lambda: not upstream.open)


async def test_a_held_answer_has_a_limit_which_a_head_does_not_meet(make_client, upstream):
    client, upstream.script = make_client(max_body_size=4), replying(answer(b"large"))
    with pytest.raises(AnswerTooLargeError):
        await client.fetch(upstream.url)
    assert (await client.fetch(upstream.url, method="HEAD")).headers["Content-Length"] == "5"


async def test_closing_the_client_ends_its_fetches(client, upstream):
    upstream.script = stalling()
    fetching = client.fetch(upstream.url)
    await eventually(lambda: upstream.requests)
    client.close()
    with pytest.raises(UpstreamError, match="closed"):
        await fetching
    await eventually(lambda: not upstream.open)


@pytest.mark.parametrize(("target", "value"), [("/\r\nX: 1", "1"), ("/", "1\r\nX: 1"), ("/", "1\n"), ("/", "1\r")])
def test_a_line_break_cannot_add_a_header(client, target, value):
    with pytest.raises(ValueError, match="line break"):
        client.exchange(Origin("http", "127.0.0.1", 1), "GET", target, [("X-Own", value)])
