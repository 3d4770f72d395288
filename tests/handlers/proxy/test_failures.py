"""What happens when the upstream, the client or the session goes away."""

import asyncio
import socket

import pytest

from tests.support.http import eventually
from tests.support.wire import CHUNKED, LAST_CHUNK, answer, chunk, head, replying, stalling

OF_TEN = head("HTTP/1.1 200 OK", "Content-Length: 10")
CUT = (asyncio.IncompleteReadError, ConnectionError)


async def assert_blames_upstream(front, got, status):
    """With its address in the log, and nowhere else."""
    address = f"127.0.0.1:{front.upstream.port}"
    assert got.status == status
    assert address not in f"{got.json} {got.headers}"
    (line,) = [line for line in front.running.log().splitlines() if got["X-Request-ID"] in line]
    assert address in line


async def test_an_unreachable_upstream_is_502(front):
    front.upstream.stop()
    with socket.socket() as placeholder:  # so that nobody else takes the port
        placeholder.bind(("127.0.0.1", front.upstream.port))
        await assert_blames_upstream(front, await front.ask(), 502)
        await assert_blames_upstream(front, await front.ask("POST", "x", body=b"x" * 5_000_000), 502)


async def test_a_broken_answer_is_502(front):
    for broken in [
        b"",
        b"SSH-2.0\r\n",
        b"HTTP/1.1 200 OK\r\nContent-",
        head("HTTP/1.1 100 Continue"),
        head("HTTP/1.1 101 Switching Protocols", "Connection: upgrade", "Upgrade: websocket"),
        answer(status="999 What"),
        answer(b"ok", "Content-Length: 3"),
        answer(b"ok", "Transfer-Encoding: chunked"),
        head("HTTP/1.1 200 OK", "Transfer-Encoding: gzip"),
        head("HTTP/1.1 200 OK", "Content-Length: -1"),
        answer(b"ok", "X-Name: a\0b"),
        answer(b"ok", "X-Name: a\rSet-Cookie: gatekeeper_session=x"),
        answer(b"ok", "X Name: a"),
        answer(b"ok", "X-Long: " + "x" * 200_000),
    ]:
        front.upstream.script = replying(broken, close=True)
        await assert_blames_upstream(front, await front.ask(), 502)


async def test_a_silent_upstream_is_504_and_is_let_go(make_front):
    front = await make_front(stalling(), proxy={"silence_seconds": 0.2})
    await assert_blames_upstream(front, await front.ask(), 504)
    await eventually(lambda: not front.upstream.open)


async def test_an_upstream_that_takes_no_more_of_an_upload_is_504(make_front):
    front = await make_front(lambda request, wire: asyncio.Event().wait(), proxy={"silence_seconds": 1})
    await assert_blames_upstream(front, await front.ask("PUT", "x", body=bytes(40_000_000)), 504)


async def test_a_client_that_falls_silent_in_its_upload_is_408_and_the_upstream_is_not_blamed(make_front):
    front = await make_front(proxy={"silence_seconds": 0.3}, limits={"header_seconds": 1})
    got = await (await front.connect(front.head("PUT", "x", "Content-Length: 10") + b"half")).whole()
    assert got.status == 408
    assert "proxy.silence_seconds" in got.json["detail"]
    assert front.running.gateway.meter.contacts == {}
    await eventually(lambda: not front.upstream.open)


@pytest.mark.parametrize("version", ["1.1", "1.0"])
async def test_an_answer_that_breaks_off_never_looks_whole(front, version):
    async def garble(wire):
        await wire.send(b"not a chunk\r\n")

    async def close(wire):
        wire.close()

    async def reset(wire):
        await wire.send(b"with the reset")
        wire.reset()

    for beginning, ending in [
        (OF_TEN + b"half", close),
        (CHUNKED + chunk(b"half"), close),
        (CHUNKED + chunk(b"half"), garble),
        (head("HTTP/1.0 200 OK") + b"half", reset),
    ]:
        front.upstream.script = stalling(beginning)
        client = await front.begin("GET", "x", version=version)
        got = await client.head()
        await ending(*front.upstream.open)
        with pytest.raises(CUT):
            await client.whole(got)
        await eventually(lambda: not front.upstream.open)
    assert front.running.log().count("code=bad_gateway") == 4


async def test_silence_in_mid_answer_aborts_the_transfer(make_front):
    front = await make_front(stalling(CHUNKED + chunk(b"half")), proxy={"silence_seconds": 0.5})
    with pytest.raises(CUT):
        await front.ask()
    assert "code=gateway_timeout" in await front.logged()


@pytest.mark.parametrize("hangs_up", [False, True])
async def test_an_answer_that_comes_before_the_upload_ends_is_relayed(front, hangs_up):
    async def refuse(request, wire):
        await wire.reader.readexactly(300_000)
        await wire.send(answer(b"too much", status="413 Content Too Large"))
        await (asyncio.Event().wait() if not hangs_up else asyncio.sleep(0))
        wire.close()

    front.upstream.script = refuse
    for _ in range(3):
        got = await front.ask("PUT", "x", body=bytes(20_000_000))
        assert (got.status, got.body, got["Connection"]) == (413, b"too much", "close")
    assert front.upstream.connections == 3


@pytest.mark.parametrize(
    ("sent", "replied", "status"),
    [(("GET", "x"), b"", 499), (("GET", "x"), OF_TEN + b"half", 200), (("PUT", "x", "Content-Length: 9"), b"", 499)],
    ids=["waiting", "downloading", "uploading"],
)
async def test_when_the_client_leaves_the_upstream_is_let_go_and_one_line_is_logged(front, sent, replied, status):
    front.upstream.script = stalling(replied)
    client = await front.begin(*sent)
    await (client.head() if replied else eventually(lambda: front.upstream.requests))
    client.close()
    await eventually(lambda: not front.upstream.open)
    line = await front.logged()
    assert f" {status} {sent[0]} /api/proxy/files/x " in line
    assert "user=ada code=client_left" in line


async def test_a_client_that_leaves_as_soon_as_it_has_asked_holds_no_connection(make_front):
    front = await make_front(stalling())
    with socket.create_connection(("127.0.0.1", front.port)) as client:
        client.sendall(front.head("GET", "x"))
    assert "code=client_left" in await front.logged()
    await eventually(lambda: not front.upstream.open)


async def test_a_client_that_stops_reading_is_dropped(make_front):
    front = await make_front(replying(answer(bytes(40_000_000))), proxy={"silence_seconds": 0.5})
    await front.begin("GET", "x")
    assert "code=request_timeout" in await front.logged()
    await eventually(lambda: not front.upstream.open)


@pytest.mark.parametrize("garbage", [b"zz\r\n", b"1" * 100, b"1\r\nabc"])
async def test_an_upload_with_a_broken_chunk_is_400_and_never_ends_upstream(front, garbage):
    client = await front.connect(front.head("POST", "x", "Transfer-Encoding: chunked"), chunk(b"fine"))
    await eventually(lambda: front.upstream.requests)
    await client.send(garbage + LAST_CHUNK)
    got = await client.whole()
    assert (got.status, got.json["code"], await client.reader.read()) == (400, "malformed_request", b"")
    await eventually(lambda: not front.upstream.open)
    assert front.upstream.requests[0].body == b""
    assert " 400 POST " in await front.logged()


async def test_a_broken_chunk_puts_nothing_into_an_answer_that_has_begun(make_front):
    front = await make_front(stalling(head("HTTP/1.1 200 OK", "Content-Length: 28")))
    client = await front.begin("POST", "x", "Transfer-Encoding: chunked")
    await client.head()
    await client.send(b"zz\r\n")
    assert await client.rest() == b""


async def test_a_body_of_unclear_length_is_400_and_hides_no_second_request(front):
    for framing in [
        ("Content-Length: 5", "Transfer-Encoding: chunked"),
        ("Content-Length: 5", "Content-Length: 6"),
        ("Content-Length: +5",),
        ("Transfer-Encoding: gzip, chunked",),
    ]:
        client = await front.connect(front.head("POST", "x", *framing) + LAST_CHUNK + front.head("GET", "hidden"))
        assert ((await client.whole()).status, await client.reader.read()) == (400, b"")
    assert front.upstream.connections == 0
    assert front.running.log().count(" id=") == 4


async def test_a_stream_ends_with_its_session_and_another_sessions_goes_on(make_front):
    front = await make_front(stalling(CHUNKED))
    other = await front.begin("GET", "x")
    await other.head()
    (others_upstream,) = front.upstream.open
    front.token = (await front.running.tokens("ada")).access
    download, upload = await front.begin("GET", "x"), await front.begin("PUT", "x", "Content-Length: 10")
    begun = [await download.head(), await upload.head()]
    assert (await front.running.anonymous.post("/api/logout/", {"refresh": front.token})).status == 200
    async with asyncio.timeout(5):
        for client, got in zip((download, upload), begun, strict=True):
            with pytest.raises(CUT):
                await client.whole(got)
    await eventually(lambda: list(front.upstream.open) == [others_upstream])
    await others_upstream.send(chunk(b"more"))
    assert await other.chunk() == b"more"


async def test_a_waiting_request_is_403_once_its_right_is_taken_away(make_front):
    front = await make_front(stalling())
    client = await front.begin("GET", "x")
    await eventually(lambda: front.upstream.requests)
    await front.running.apply(services=[{"code": "FILES", "access": "roles"}])
    assert (await client.whole()).status == 403


async def test_a_delete_whose_client_has_left_already_is_not_forwarded(front):
    await front.ask()  # so that a connection to the upstream is ready
    with socket.create_connection(("127.0.0.1", front.port)) as client:
        await front.ask()  # by now the gateway waits for this one's request
        client.sendall(front.head("DELETE", "x"))
    await eventually(lambda: " 499 DELETE " in front.running.log())
    await front.ask()
    assert [request.method for request in front.upstream.requests] == ["GET"] * 3
