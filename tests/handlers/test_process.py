"""The limits, memory and SIGTERM, on a real `gatekeeper serve`. STREAM_MEGABYTES=1024 streams the full size."""

import asyncio
import os
import re
import socket
from pathlib import Path

import pytest

from gatekeeper.commands.demo import shapes
from tests.support.front import Front
from tests.support.gateways import SIGNING_KEY
from tests.support.http import eventually
from tests.support.processes import Served
from tests.support.wire import CHUNKED, LAST_CHUNK, answer, chunk, head, stalling
from tests.support.world import CALENDAR

MB = 2**20
MEGABYTE = bytes(MB)
STREAM_MEGABYTES = int(os.environ.get("STREAM_MEGABYTES", 200))
LOGIN = "/api/login/"
VALIDATE = "/api/validate_token/"
JSON = "Content-Type: application/json"


class Process(Front):
    """Memory is counted from the last call of `mark`."""

    def mark(self):
        folder = Path("/proc", str(self.served.process.pid))
        if not folder.exists():
            pytest.skip("A process's peak memory can be read on Linux only.")
        self._status = folder / "status"
        self._before = self._megabytes("VmRSS")

    def _megabytes(self, name):
        return int(re.search(rf"{name}:\s*(\d+)", self._status.read_text())[1]) / 1024

    @property
    def added_megabytes(self):
        """At the peak."""
        return self._megabytes("VmHWM") - self._before


@pytest.fixture
def serve(cleanup, store_url, tmp_path):
    """Another gateway on the store of this one, with the default limits."""

    async def begin(front, **variables):
        variables.setdefault("GATEKEEPER_SERVER_SHUTDOWN_SECONDS", "0.2")
        served = Served(tmp_path, GATEKEEPER_STORE=store_url, JWT_SIGNING_KEY=SIGNING_KEY, **variables)
        await asyncio.to_thread(cleanup.enter_context, served)
        process = Process(served.port, front.upstream, front.token, cleanup)
        process.served = served
        assert (await process.ask("GET", "/api/me/")).status == 200
        return process

    return begin


async def sent_regardless(front, target, megabytes, chunked):
    """As most libraries do it: the answer is read only when all has been sent, and a reset would lose it."""
    framing = "Transfer-Encoding: chunked" if chunked else f"Content-Length: {megabytes * MB}"
    pieces = [chunk(MEGABYTE)] * megabytes + [LAST_CHUNK] if chunked else [MEGABYTE] * megabytes
    client = await front.connect(front.head("POST", target, JSON, framing, "Origin: http://localhost"), *pieces)
    return await client.whole()


def assert_names(got, status, limit):
    assert got.status == status
    assert limit in got.json["detail"]


async def test_past_each_limit_of_its_own_routes_the_refusal_names_it(front, serve):
    gateway = await serve(front)
    gateway.mark()
    for target, too_large, too_long in ((LOGIN, 413, 431), (VALIDATE, 400, 400), ("/login/", 413, 431)):
        for chunked in (False, True):
            got = await sent_regardless(gateway, target, 50, chunked)
            assert_names(got, too_large, "1,048,576 bytes (limits.body_bytes)")
            assert got["Access-Control-Allow-Origin"] == "http://localhost"
        for size in (65_536, 20 * MB):
            for where in ((target, "X-Long: " + "x" * size), (f"{target}?{'x' * size}",)):
                assert_names(await gateway.ask("POST", *where), too_long, "65,536 bytes (limits.header_bytes)")
        assert_names(await gateway.ask("POST", f"{target}?{'a&' * 1000}"), 400, "1,000 fields")
    for target in (LOGIN, VALIDATE):
        for deep in (b'{"a":' + b"[" * 64 + b"]" * 64 + b"}", b"[" * MB):
            assert_names(await gateway.ask("POST", target, JSON, body=deep), 400, "64 deep (limits.json_depth)")
        form = "Content-Type: application/x-www-form-urlencoded"
        assert_names(await gateway.ask("POST", target, form, body=b"a&" * 1000), 400, "1,000 fields")
    just_within = f'{{"token": "{gateway.token}", "a": {"[" * 63}{"]" * 63}}}'.encode().ljust(MB)
    assert (await gateway.ask("POST", VALIDATE, JSON, "X-Long: " + "x" * 64_000, body=just_within)).status == 200
    assert gateway.added_megabytes < 30

    unfinished = gateway.head("POST", LOGIN, f"Content-Length: {MB}") + MEGABYTE[1:]
    clients = [await gateway.connect(unfinished) for _ in range(300)]
    assert (await gateway.ask("GET", "/healthz")).status == 200
    assert gateway.added_megabytes < 200  # of the 300 that were sent
    assert (await clients[0].whole()).json["code"] == "overloaded"
    assert "Traceback" not in gateway.served.output()


async def test_past_each_limit_of_the_proxy_the_refusal_names_it(make_world, make_front, serve):
    async def endless(request, wire):
        await wire.send(CHUNKED)
        while True:
            await wire.send(chunk(MEGABYTE))

    world, front = await make_world(), await make_front()
    gateway = await serve(front, GATEKEEPER_LIMITS_UPLOAD_BYTES=str(20 * MB))
    gateway.mark()
    for chunked in (False, True):
        assert_names(await sent_regardless(gateway, "x", 60, chunked), 413, "20,971,520 bytes (limits.upload_bytes)")
    assert [request.body for request in front.upstream.requests] == [b""]  # the chunked one began, and never ended

    gateway.token = (await world.tokens("editor")).access
    for chunked in (False, True):
        got = await sent_regardless(gateway, f"{CALENDAR}FarmParcels/", 60, chunked)
        assert_names(got, 413, "16,777,216 bytes (limits.scoped_write_bytes)")
    assert world.writes == []
    assert gateway.added_megabytes < 16 + 30

    front.upstream.script = endless
    await world.register(front.upstream.url, "farmcalendar", shapes.routes())
    await eventually(lambda: ask_for_farms(gateway))
    assert gateway.added_megabytes < 64 + 30


async def ask_for_farms(gateway):
    """True once the gateway has heard where the calendar is now."""
    got = await gateway.ask("GET", f"{CALENDAR}Farm/")
    if got.status != 200:
        assert_names(got, 502, "67,108,864 bytes (limits.scoped_answer_bytes)")
    return got.status != 200


async def test_streams_to_a_slow_reader_add_little_memory_in_either_direction(front, serve):
    async def count_slowly(wire, message):
        await asyncio.sleep(0.5)  # in which a gateway with no back-pressure would take it all
        return sum([len(piece) async for piece in wire.pieces(message)])

    async def script(request, wire):
        megabytes = await count_slowly(wire, request) // MB
        await wire.send(head("HTTP/1.1 200 OK", f"Content-Length: {megabytes * MB}"), *[MEGABYTE] * megabytes)

    front.upstream.script = script
    gateway = await serve(front)
    assert_names(await gateway.ask("PUT", "x", f"Content-Length: {4096 * MB + 1}"), 413, "4,294,967,296 bytes")
    gateway.mark()
    for framing, piece, ending in [
        (f"Content-Length: {STREAM_MEGABYTES * MB}", MEGABYTE, b""),
        ("Transfer-Encoding: chunked", chunk(MEGABYTE), LAST_CHUNK),
    ]:
        client = await gateway.connect(gateway.head("PUT", "x", framing), *[piece] * STREAM_MEGABYTES, ending)
        assert await count_slowly(client, await client.head()) == STREAM_MEGABYTES * MB
    assert gateway.added_megabytes < 30


async def test_sigterm_lets_open_requests_finish_and_takes_no_more(front, serve):
    front.upstream.script = stalling()
    gateway = await serve(front, GATEKEEPER_SERVER_SHUTDOWN_SECONDS="600")
    body = f'{{"token": "{gateway.token}"}}'
    idle = await gateway.connect()
    arriving = await gateway.begin("POST", VALIDATE, JSON, f"Content-Length: {len(body)}", "Expect: 100-continue")
    await arriving.head()
    waiting = await gateway.begin("GET", "x")
    await eventually(lambda: front.upstream.requests)
    gateway.served.process.terminate()
    assert await idle.rest() == b""

    await arriving.send(body)
    await next(iter(front.upstream.open)).send(answer())
    for client in (arriving, waiting):
        assert ((await client.whole()).status, await client.rest()) == (200, b"")
    assert await asyncio.to_thread(gateway.served.process.wait, 30) == 0
    assert " 200 GET /api/proxy/files/x " in gateway.served.output()


async def test_sigterm_ends_what_is_still_open_when_its_time_is_up(front, serve, cleanup):
    deaf = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    await front.running.register(f"https://127.0.0.1:{deaf.getsockname()[1]}", "files", [("deaf", ["PUT"])])
    front.upstream.script = stalling(CHUNKED)
    gateway = await serve(front, GATEKEEPER_SERVER_SHUTDOWN_SECONDS="0.3", GATEKEEPER_PROXY_CONNECT_SECONDS="600")
    connecting = await gateway.begin("PUT", "deaf", "Content-Length: 1")
    downloads = [await gateway.begin("GET", "x", version=version) for version in ("1.1", "1.0")]
    begun = [await client.head() for client in downloads]
    front.upstream.script = stalling()
    waiting = await gateway.begin("GET", "x")
    await eventually(lambda: len(front.upstream.requests) == 3)
    gateway.served.process.terminate()

    for client in (waiting, connecting):
        assert_names(await client.whole(), 503, "server.shutdown_seconds")
    for client, got in zip(downloads, begun, strict=True):
        with pytest.raises((asyncio.IncompleteReadError, ConnectionError)):
            await client.whole(got)
    assert await asyncio.to_thread(gateway.served.process.wait, 30) == 0
    assert gateway.served.output().count("code=stopping") == 4
    assert "Traceback" not in gateway.served.output()
