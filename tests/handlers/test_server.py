"""Slow, idle and malformed clients, the log, TLS, and stopping."""

import asyncio
import os
import ssl
from contextlib import suppress

import pytest

from gatekeeper.handlers.http import slow_clients
from tests.support.certificates import Certificates
from tests.support.http import eventually
from tests.support.wire import CHUNKED, Upstream, answer, chunk, head, replying, stalling

LOGIN = "/api/login/"
VALIDATE = "/api/validate_token/"
HEALTH = head("GET /healthz HTTP/1.1", "Host: a")


async def test_a_request_that_drips_in_is_refused_in_time(make_front):
    front = await make_front(limits={"header_seconds": 0.5})

    async def drip(beginning):
        client = await front.connect(beginning)
        answering = asyncio.ensure_future(client.whole())
        while not answering.done():
            await client.send("x")
            await asyncio.sleep(0.02)
        assert "0.5 seconds (limits.header_seconds)" in answering.result().json["detail"]
        return answering.result().status

    statuses = {
        f"POST {LOGIN} HTTP/1.1\r\nX-Slow: ": 408,
        "GET /api/proxy/files/x HTTP/1.1\r\nX-Slow: ": 408,
        front.head("POST", LOGIN, "Content-Length: 10000"): 408,
        f"POST {VALIDATE}?a=1 HTTP/1.1\r\nX-Slow: ": 400,
        front.head("POST", VALIDATE, "Content-Length: 10000"): 400,
        "POST /api/valid": 400,
    }
    assert await asyncio.gather(*map(drip, statuses)) == list(statuses.values())
    assert front.running.log().count("code=request_timeout") == len(statuses)


async def test_an_idle_client_is_closed_without_an_answer_or_a_log_line(make_front):
    front = await make_front(limits={"header_seconds": 0.5})
    silent, kept = await front.connect(), await front.connect(HEALTH)
    await kept.whole()
    await kept.send("\r\n")
    assert [await client.reader.read() for client in (silent, kept)] == [b"", b""]
    assert " 200 GET /healthz " in await front.logged()


async def test_idle_and_slow_clients_make_way_and_an_open_stream_does_not(make_front):
    front = await make_front(stalling(CHUNKED), server={"max_connections": 10})
    download = await front.begin("GET", "x")
    await download.head()
    slow = await front.connect(front.head("POST", LOGIN, "Content-Length: 10", "Expect: 100-continue"))
    await slow.head()
    idle = [await front.connect() for _ in range(30)]
    assert (await front.ask("GET", "/healthz")).status == 200
    assert (await slow.whole()).json["code"] == "overloaded"
    assert [await client.rest() for client in idle[:20]] == [b""] * 20
    await next(iter(front.upstream.open)).send(chunk(b"more"))
    assert await download.chunk() == b"more"


async def test_a_server_that_is_full_of_working_requests_turns_the_next_away(make_front):
    front = await make_front(stalling(), server={"max_connections": 2})
    for _ in range(2):
        await front.begin("GET", "x")
    await eventually(lambda: len(front.upstream.open) == 2)
    assert await (await front.connect()).rest() == b""
    assert len(front.upstream.open) == 2


async def test_a_stalled_upload_makes_way_when_the_server_is_full(make_front):
    front = await make_front(server={"max_connections": 1}, limits={"header_seconds": 0.5})
    stalled = await front.begin("PUT", "x", "Content-Length: 10")
    await eventually(lambda: front.upstream.requests)
    await asyncio.sleep(0.6)
    assert (await front.ask("GET", "/healthz")).status == 200
    assert (await stalled.whole()).status == 503


async def test_refused_clients_that_stay_cannot_cost_a_later_one_its_answer(front, monkeypatch):
    monkeypatch.setattr(slow_clients, "MAX_LINGERING", 3)
    for _ in range(5):
        await (await front.begin("POST", LOGIN, "Content-Length: 99999999")).whole()
    assert (await front.ask("POST", LOGIN, body=bytes(20_000_000))).status == 413


async def test_what_is_not_http_is_400_in_json_with_one_log_line(front):
    malformed = [
        b"\x16\x03\x01 hello\r\n\r\n",
        head("GET /healthz HTTP/2.0", "Host: a"),
        head("GET /healthz HTTP/1.1"),
        head("GET /healthz HTTP/1.1", "Host: a", "Host: b"),
        head("GET /healthz HTTP/1.1", "Host: a:" + "1" * 5000),
        head("GET /healthz HTTP/1.1", "Host: a", "Authorization: Bearer secret\0"),
        head("GET /healthz HTTP/1.1", "Host: a", " folded"),
        front.head("POST", LOGIN, "Content-Length: many"),
        front.head("POST", LOGIN, "Transfer-Encoding: chunked") + b"zz\r\n",
        front.head("POST", LOGIN, "Transfer-Encoding: chunked") + b"1" * 100,
    ]
    for request in malformed:
        client = await front.connect(request + HEALTH)
        got = await client.whole()
        assert (got.status, got.json["code"], await client.reader.read()) == (400, "malformed_request", b""), request
        assert got["X-Request-ID"] in front.running.log()
    assert front.running.log().count(" id=") == len(malformed)
    assert "secret" not in front.running.log()


async def test_nothing_is_served_after_a_request_that_asked_to_close(front):
    client = await front.connect(front.head("GET", "x", "Connection: close") + HEALTH)
    assert ((await client.whole()).body, await client.rest()) == (b"ok", b"")
    await front.ask("GET", "/robots.txt")
    assert "/healthz" not in front.running.log()


@pytest.mark.parametrize("log_format", ["text", "json"])
async def test_each_request_has_one_log_line_with_no_token_and_no_query(make_front, log_format):
    front = await make_front(log={"format": log_format, "level": "debug"})
    ids = []
    for script, target, *headers in [
        (replying(answer()), "x"),
        (replying(close=True), "x"),
        (None, "a/b/c"),
        (None, "/api/me/"),
        (None, "/login/"),
        (None, LOGIN, "Content-Length: 99999999"),
        (None, "x", "X-Long: " + "x" * 70_000),
    ]:
        front.upstream.script = script
        ids.append((await front.ask("GET", f"{target}?access_token=hush", *headers))["X-Request-ID"])
    for target in (LOGIN, "x"):
        front.upstream.script = stalling()
        client = await front.begin("POST", f"{target}?hush", "Content-Length: 10", "Expect: 100-continue")
        await client.head()
        client.close()
    await eventually(lambda: front.running.log().count("client_left") == 2)
    log = front.running.log()
    assert [log.count(request_id) for request_id in ids] == [1] * len(ids)
    assert len([line for line in log.splitlines() if "GET" in line or "POST" in line]) == len(ids) + 2
    assert "hush" not in log
    assert front.token.rpartition(".")[2] not in log


async def test_with_a_certificate_all_is_served_over_tls_refusals_too(make_front, cleanup, tmp_path):
    certificates = Certificates(tmp_path)
    front = await make_front(
        upstream=await Upstream(replying(answer(bytes(5_000_000)))).listen(cleanup, ssl=certificates.for_server()),
        server={"tls_certificate": certificates.certificate, "tls_key": certificates.key},
        proxy={"ca_file": certificates.authority},
    )
    for request, status in [
        (front.head("PUT", "x", "Content-Length: 5000000") + bytes(5_000_000), 200),
        (front.head("POST", LOGIN, "Content-Length: 5000000") + bytes(500_000), 413),
        (front.head("GET", "x", "X-Long: " + "x" * 100_000), 431),
    ]:
        assert (await (await front.connect(request, ssl=certificates.for_client())).whole()).status == status
    assert front.upstream.requests[0]["X-Forwarded-Proto"] == "https"

    assert b"HTTP" not in await (await front.connect(HEALTH)).rest()
    with pytest.raises(ssl.SSLCertVerificationError):
        await front.connect(ssl=ssl.create_default_context())
    garbling = await front.connect(HEALTH, ssl=certificates.for_client())
    os.write(garbling.writer.get_extra_info("socket").fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))
    with suppress(ssl.SSLError):
        await garbling.rest()
    assert "Traceback" not in front.running.log()


async def test_an_https_upstream_that_is_not_trusted_is_502(make_front, cleanup, tmp_path):
    front = await make_front(upstream=await Upstream().listen(cleanup, ssl=Certificates(tmp_path).for_server()))
    assert ((await front.ask()).status, front.upstream.requests) == (502, [])
    assert "certificate verify failed" in await front.logged()
