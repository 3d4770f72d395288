"""Bodies, in both directions, when all goes well."""

import asyncio
import gzip
import random

import pytest

from gatekeeper.core.directory import services, users
from tests.support.gateways import PASSWORD
from tests.support.http import eventually, multipart
from tests.support.wire import CHUNKED, LAST_CHUNK, Upstream, answer, chunk, head, replying, stalling

NOISE = random.Random(1).randbytes(3_000_000)


@pytest.mark.parametrize("media_type", ["text/event-stream", "application/json"])
async def test_each_piece_of_an_answer_goes_on_as_it_arrives(make_front, media_type):
    front = await make_front(
        stalling(head("HTTP/1.1 200 OK", "Transfer-Encoding: chunked", f"Content-Type: {media_type}"))
    )
    client = await front.begin("GET", "x")
    assert (await client.head())["Content-Type"] == media_type
    (upstream,) = front.upstream.open
    for piece in (b"a", b"HTTP/1.1 400 Bad Request\r\n\r\n", b""):
        await upstream.send(chunk(piece))
        assert await client.chunk() == piece


async def test_both_bodies_flow_at_once(make_front):
    async def echo(request, wire):
        await wire.send(CHUNKED)
        async for piece in wire.pieces(request):
            await wire.send(chunk(piece))
        await wire.send(LAST_CHUNK)

    client = await (await make_front(echo)).begin("POST", "x", "Transfer-Encoding: chunked")
    assert (await client.head())["Connection"] == "close"
    for piece in (b"a", b"bc", b""):
        await client.send(chunk(piece))
        assert await client.chunk() == piece
    assert await client.reader.read() == b""


async def test_a_transfer_may_take_longer_than_any_time_out_while_it_is_not_silent(make_front):
    async def drip(wire):
        for _ in range(30):
            await wire.send(b"x")
            await asyncio.sleep(0.05)

    async def script(request, wire):
        await wire.send(head("HTTP/1.1 200 OK", f"Content-Length: {len((await wire.whole(request)).body)}"))
        await drip(wire)

    front = await make_front(script, proxy={"silence_seconds": 1, "connect_seconds": 1}, limits={"header_seconds": 1})
    client = await front.begin("PUT", "x", "Content-Length: 30")
    await drip(client)
    assert (await client.whole()).body == b"x" * 30


async def test_compressed_bodies_pass_untouched_and_keep_their_length(make_front):
    packed = gzip.compress(NOISE)
    front = await make_front(replying(answer(packed, "Content-Encoding: gzip")))
    got = await front.ask("POST", "x", "Content-Encoding: gzip", "Accept-Encoding: br, gzip", body=packed)
    for message in (got, front.upstream.requests[0]):
        assert message.body == packed
        assert (message["Content-Encoding"], message["Content-Length"]) == ("gzip", str(len(packed)))
        assert message["Transfer-Encoding"] is None
    assert front.upstream.requests[0]["Accept-Encoding"] == "br, gzip"


async def test_a_chunked_upload_arrives_whole_and_the_connection_is_kept(front):
    pieces = (NOISE[:1], NOISE[1:70_000], NOISE[70_000:], b"")
    client = await front.connect(front.head("POST", "x", "Transfer-Encoding: chunked"), *map(chunk, pieces))
    await client.send(front.head("GET", "x"))
    assert [(await client.whole()).status for _ in range(2)] == [200, 200]
    assert front.upstream.requests[0].body == NOISE


@pytest.mark.parametrize("spelling", ["100-continue", "100-Continue"])
async def test_a_client_that_expects_100_continue_gets_it(front, spelling):
    client = await front.begin("PUT", "x", "Content-Length: 4", f"Expect: {spelling}")
    assert (await client.head()).status == 100
    await client.send("data")
    assert (await client.whole()).status == 200
    assert (front.upstream.requests[0].body, front.upstream.requests[0]["Expect"]) == (b"data", None)


async def test_unusual_bodies_pass(front):
    form = multipart([(f"field{number}", "value") for number in range(200)])
    for method, content_type, body in [
        ("POST", "application/json", b""),
        ("PUT", "application/json", b""),
        ("PATCH", "application/json", b""),
        ("DELETE", "application/json", b'{"ids": [1]}'),
        ("GET", "application/json", b'{"query": 1}'),
        ("POST", "application/json", b"null"),
        ("POST", "application/json", b"[" * 1000),
        ("POST", form["headers"]["Content-Type"], form["body"].encode()),
        ("POST", "multipart/form-data", b"\xff not multipart at all"),
    ]:
        assert (await front.ask(method, "x", f"Content-Type: {content_type}", body=body)).status == 200
        request = front.upstream.requests[-1]
        assert (request.method, request["Content-Type"], request.body) == (method, content_type, body)
        assert request["Content-Length"] == str(len(body))


async def test_an_answer_without_a_body_leaves_both_connections_clean(front):
    client, stray = await front.connect(), answer(b"stray")
    for method, reply, length in [
        ("HEAD", head("HTTP/1.1 200 OK", "Content-Length: 1000"), "1000"),
        ("HEAD", CHUNKED, None),
        ("HEAD", answer(stray), str(len(stray))),
        ("GET", head("HTTP/1.1 204 No Content"), None),
        ("DELETE", answer(b"", status="204 No Content"), None),
        ("GET", answer(stray, status="204 No Content"), None),
        ("GET", head("HTTP/1.1 304 Not Modified", 'ETag: "1"'), None),
        ("GET", head("HTTP/1.1 304 Not Modified", "Content-Length: 1000"), "1000"),
        ("GET", head("HTTP/1.1 304 Not Modified", "Transfer-Encoding: chunked") + LAST_CHUNK, None),
    ]:
        front.upstream.script = replying(reply)
        await client.send(front.head(method, "x"))
        got = await client.head()
        assert (got.status, got["Content-Length"], got["Transfer-Encoding"]) == (int(reply[9:12]), length, None), reply
        front.upstream.script = replying(answer(b"next"))
        await client.send(front.head("GET", "x"))
        following = await client.whole()
        assert (following.line, following.body) == ("HTTP/1.1 200 OK", b"next"), reply


async def test_interim_answers_are_skipped(make_front):
    interim = head("HTTP/1.1 100 Continue"), head("HTTP/1.1 103 Early Hints", "Link: </a>"), head("HTTP/1.1 199 Other")
    front = await make_front(replying(*interim, answer(status="201 Made It")))
    got = await front.ask("POST", "x", body=b"data")
    assert (got.line, got["Link"], got.body) == ("HTTP/1.1 201 Made It", None, b"ok")


async def test_an_answer_may_end_by_closing_the_connection(make_front):
    front = await make_front(replying(head("HTTP/1.0 200 OK"), NOISE, close=True))
    client = await front.connect(front.head("GET", "x") * 2)
    assert [(await client.whole()).body == NOISE for _ in range(2)] == [True, True]


async def test_an_http_10_client_gets_an_answer_of_unknown_length_and_a_clean_close(make_front):
    front = await make_front(replying(CHUNKED, chunk(NOISE), LAST_CHUNK))
    got = await (await front.begin("GET", "x", "Connection: keep-alive", version="1.0")).whole()
    assert (got["Connection"], got["Transfer-Encoding"], got.body == NOISE) == ("close", None, True)


async def test_a_client_that_leaves_with_its_last_byte_is_not_logged_as_gone(make_front):
    front = await make_front(replying(answer(NOISE)))
    assert (await front.ask()).body == NOISE
    assert "code=" not in await front.logged()


async def test_a_slow_service_delays_neither_itself_nor_another_nor_a_login(make_front, cleanup):
    front = await make_front(stalling())
    for _ in range(200):
        await front.begin("GET", "slow")
    await eventually(lambda: len(front.upstream.requests) == 200)
    front.upstream.script = replying(answer())
    other = await Upstream().listen(cleanup)
    await front.running.apply(services=[{"code": "OTHER", "name": "Other", "proxy_name": "other", "access": "open"}])
    await front.running.register(other.url, "other", [("x", ["GET"])])
    assert [(await front.ask("GET", target)).status for target in ("fast", "/api/proxy/other/x")] == [200, 200]
    login = await front.running.anonymous.post("/api/login/", {"username": "ada", "password": PASSWORD})
    assert login.status == 200


async def test_a_stream_ends_once_its_caller_or_its_service_would_be_judged_otherwise(make_front):
    front = await make_front(stalling(CHUNKED, chunk(b"event")))
    running, ada = front.running, front.running.user("ada").id
    await running.apply(tenants=[{"code": "bees"}], users=[{"username": "admin", "platform_admin": True}])
    files, bees = running.view.services.named("code", "FILES").id, running.view.tenants.named("bees").id
    await running.change(users.update, ada, {"platform_admin": True})
    policy = 'strict = true\nroutes."GET a/b/c/" = { file = true }'
    for change in (
        (users.update, ada, {"platform_admin": False}),
        (users.update, ada, {"tenant_id": bees}),
        (services.update, files, {"policy": policy, "allowed_routes": ("GET {a}",)}),
        (services.update, files, {"allowed_routes": ()}),
    ):
        client = await front.begin("GET", "x")
        assert (await client.head()).status == 200
        await running.change(*change)
        await eventually(lambda: not front.upstream.open)
        assert not (await client.rest()).endswith(LAST_CHUNK)
