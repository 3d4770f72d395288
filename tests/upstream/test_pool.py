"""When a connection is made, reused and closed."""

import asyncio
import socket
import sys
import threading
from pathlib import Path

import pytest

from gatekeeper.upstream import pool
from gatekeeper.upstream.connection import Origin
from gatekeeper.upstream.errors import UpstreamError
from tests.support.http import eventually
from tests.support.wire import CHUNKED, LAST_CHUNK, Upstream, answer, chunk, head, replying

NEXT = answer(b"another's")


@pytest.mark.parametrize(
    ("reply", "connections"),
    [
        (answer(), 1),
        (CHUNKED + chunk(b"ok") + LAST_CHUNK, 1),
        (head("HTTP/1.1 204 No Content"), 1),
        (head("HTTP/1.1 304 Not Modified"), 1),
        (answer(b"ok", "Connection: close"), 3),
        (answer().replace(b"1.1", b"1.0"), 3),
        (answer() + b"x", 3),
        (answer() + NEXT, 3),
        (head("HTTP/1.1 304 Not Modified", "Content-Length: 5"), 3),
    ],
)
async def test_a_connection_is_reused_only_after_a_clean_exchange(client, upstream, reply, connections):
    upstream.script = replying(reply)
    for _ in range(3):
        assert (await client.fetch(upstream.url, raise_error=False)).body in (b"ok", b"")
    assert upstream.connections == connections


@pytest.fixture
def long_moment(monkeypatch):
    """However busy the machine is, a connection that a test has used was in use a moment ago."""
    monkeypatch.setattr(pool, "RECENT_SECONDS", 60)


def post(client, upstream):
    return client.fetch(upstream.url, method="POST", body=b"x", raise_error=False)


@pytest.mark.parametrize(("recent_seconds", "connections"), [(60, 1), (0, 5)])
async def test_a_run_of_writes_leaves_one_connection_open(client, upstream, monkeypatch, recent_seconds, connections):
    monkeypatch.setattr(pool, "RECENT_SECONDS", recent_seconds)
    for _ in range(5):
        await post(client, upstream)
    assert (upstream.connections, len(upstream.requests)) == (connections, 5)
    await eventually(lambda: len(upstream.open) == 1)


async def test_a_write_does_not_follow_a_server_error_on_its_connection(client, upstream, long_moment):
    upstream.script = replying(answer(status="500 Internal Server Error"))
    await post(client, upstream)
    upstream.script = replying(answer())
    for _ in range(3):
        await post(client, upstream)
    assert upstream.connections == 2


async def test_a_write_notices_a_close_that_the_event_loop_has_not_reported(client, upstream, long_moment):
    await client.fetch(upstream.url)
    exchange = client.exchange(Origin("http", "127.0.0.1", upstream.port), "POST", "/", [], b"x")
    with next(iter(upstream.open)).writer.get_extra_info("socket").dup() as sock:
        asyncio.get_running_loop().call_soon(sock.shutdown, socket.SHUT_RDWR)  # in the turn in which the write goes out
        await exchange.start()
    assert (await exchange.head()).status == 200
    assert [request.method for request in upstream.requests] == ["GET", "POST"]


@pytest.mark.parametrize("under_a_write", [False, True])
async def test_an_upstream_that_closes_at_once_gets_new_connections(client, upstream, long_moment, under_a_write):
    await client.fetch(upstream.url)
    if under_a_write:
        upstream.script = replying(close=True)
        with pytest.raises(UpstreamError):
            await post(client, upstream)
        upstream.script = replying(answer())
    else:
        next(iter(upstream.open)).writer.write_eof()
    await eventually(lambda: not upstream.open)
    for _ in range(3):
        assert (await post(client, upstream)).code == 200
    assert (upstream.connections, len(upstream.requests)) == (4, 4 + under_a_write)


async def test_bytes_on_an_idle_connection_close_it(client, upstream):
    await client.fetch(upstream.url)
    await next(iter(upstream.open)).send(NEXT)
    await eventually(lambda: not upstream.open)
    assert (await client.fetch(upstream.url)).body == b"ok"


@pytest.mark.parametrize("last_words", [b"", None, answer(status="408 Request Timeout"), b"garbage"])
async def test_a_pooled_connection_that_closes_under_a_get_costs_nothing(client, upstream, last_words):
    await client.fetch(upstream.url)
    (pooled,) = upstream.open

    async def script(request, wire):
        if wire is not pooled:
            await wire.send(answer(b"fresh"))
        elif last_words is None:
            wire.reset()
        else:
            await wire.send(last_words)
            wire.close()

    upstream.script = script
    assert (await client.fetch(upstream.url)).body == b"fresh"


@pytest.mark.parametrize(("method", "deliveries"), [("GET", 2), ("POST", 1), ("PATCH", 1), ("PUT", 1), ("DELETE", 1)])
async def test_only_a_read_is_ever_sent_again_and_only_once(client, upstream, long_moment, method, deliveries):
    await asyncio.gather(*(client.fetch(upstream.url) for _ in range(3)))
    upstream.requests.clear()
    upstream.script = replying(close=True)
    with pytest.raises(UpstreamError):
        await client.fetch(upstream.url, method=method)
    assert len(upstream.requests) == deliveries


@pytest.mark.parametrize(("method", "body"), [("POST", b""), ("GET", b"query")])
async def test_what_cannot_be_repeated_never_risks_an_older_connection(client, upstream, monkeypatch, method, body):
    monkeypatch.setattr(pool, "RECENT_SECONDS", 0)
    await client.fetch(upstream.url)
    await client.fetch(upstream.url, method=method, body=body)
    assert upstream.connections == 2


async def test_an_exchange_that_is_closed_before_its_turn_takes_no_connection(client, upstream):
    await client.fetch(upstream.url)
    exchange = client.exchange(Origin("http", "127.0.0.1", upstream.port), "GET", "/given-up", [])
    asyncio.get_running_loop().call_soon(exchange.close)
    with pytest.raises(UpstreamError):
        await exchange.start()
    await client.fetch(upstream.url)
    assert ([request.target for request in upstream.requests], upstream.connections) == (["/", "/"], 1)


async def test_a_get_that_writes_is_sent_once(client, upstream, long_moment):
    await client.fetch(upstream.url)
    upstream.script = replying(close=True)
    exchange = client.exchange(Origin("http", "127.0.0.1", upstream.port), "GET", "/store", [])
    exchange.send_once()
    await exchange.start()
    with pytest.raises(UpstreamError):
        await exchange.head()
    assert [request.target for request in upstream.requests] == ["/", "/store"]


async def test_idle_connections_are_few_and_do_not_stay(client, upstream, monkeypatch):
    monkeypatch.setattr(pool, "MAX_IDLE", 2)
    await asyncio.gather(*(client.fetch(upstream.url) for _ in range(5)))
    await eventually(lambda: len(upstream.open) == 2)
    client.close()
    await eventually(lambda: not upstream.open)


async def test_each_caller_reuses_only_their_own_connections(client, upstream, long_moment):
    callers = {}

    async def script(request, wire):
        callers.setdefault(wire, set()).add(request["Authorization"])
        await replying(answer())(request, wire)

    upstream.script = script
    for method in ("GET", "DELETE", "GET"):
        for headers in ({"Authorization": "a"}, {"authorization": "b"}, {}):
            await client.fetch(upstream.url, method=method, headers=headers)
    assert list(callers.values()) == [{"a"}, {"b"}, {None}]


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
async def test_more_writers_than_connections_are_kept_leave_no_port_waiting(client, upstream, long_moment, monkeypatch):
    def waiting():
        lines = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
        return {line[1] for line in lines if line[2].endswith(f":{upstream.port:04X}") and line[3] == "06"}

    monkeypatch.setattr(pool, "MAX_IDLE", 2)
    before = waiting()
    for caller in "abcdefabcdef":
        await client.fetch(upstream.url, method="DELETE", headers={"Authorization": caller})
    await eventually(lambda: len(upstream.open) == 2)
    assert (upstream.connections, waiting() - before) == (12, set())


async def test_an_idle_connection_is_closed_in_time(client, upstream, monkeypatch):
    monkeypatch.setattr(pool, "IDLE_SECONDS", 0.05)
    await client.fetch(upstream.url)
    await eventually(lambda: not upstream.open)


@pytest.fixture
def names(monkeypatch):
    """A name server: each name has a function that returns its addresses."""
    known = {}

    def getaddrinfo(host, *_, **__):
        assert threading.current_thread() is not threading.main_thread()
        if host not in known:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (address, 0)) for address in known[host]()]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return known


async def test_a_name_is_resolved_again_for_each_new_connection(client, upstream, cleanup, names):
    moved = await Upstream(replying(answer(b"moved"))).listen(cleanup, "127.0.0.2", upstream.port)
    url = f"http://files.test:{upstream.port}/"
    with pytest.raises(UpstreamError, match="no such name"):
        await client.fetch(url)
    names["files.test"] = lambda: ["127.0.0.1"]
    assert (await client.fetch(url)).body == b"ok"
    upstream.stop()
    names["files.test"] = lambda: ["127.0.0.2"]
    assert (await client.fetch(url)).body == b"moved"
    assert moved.requests[0]["Host"] == f"files.test:{upstream.port}"


async def test_each_address_of_a_name_is_tried(client, upstream, names):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.2", upstream.port))
        names["files.test"] = lambda: ["127.0.0.2", "127.0.0.1"]
        assert (await client.fetch(f"http://files.test:{upstream.port}/")).body == b"ok"


async def test_names_that_hang_hold_up_nothing_else(client, upstream, names):
    released = threading.Event()
    names |= {f"slow{number}.test": lambda: released.wait(30) and ["127.0.0.1"] for number in range(40)}
    hanging = [client.fetch(f"http://{name}:{upstream.port}/") for name in names for _ in range(3)]
    names["quick.test"] = lambda: ["127.0.0.1"]
    assert (await client.fetch(f"http://quick.test:{upstream.port}/")).code == 200
    await asyncio.to_thread(released.set)
    assert {got.code for got in await asyncio.gather(*hanging)} == {200}


async def test_connecting_has_a_time_out(make_client):
    with socket.create_server(("127.0.0.1", 0)) as deaf, pytest.raises(UpstreamError, match="timed out"):
        await make_client(connect_seconds=0.2).fetch(f"https://127.0.0.1:{deaf.getsockname()[1]}/")


@pytest.mark.parametrize("address", ["169.254.0.7", "::ffff:169.254.0.7", "fe80::1", "fe80::1%lo", "fd00:ec2::254"])
def test_link_local_addresses_are_known(address):
    assert pool.is_link_local(address)


@pytest.mark.parametrize("address", ["127.0.0.1", "10.0.0.1", "169.255.0.1", "::1", "fd00::1"])
def test_other_addresses_are_not_link_local(address):
    assert not pool.is_link_local(address)
