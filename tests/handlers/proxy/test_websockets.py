"""WebSockets: with Tornado's own client and server, and byte by byte."""

import asyncio
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.web import Application
from tornado.websocket import WebSocketHandler, websocket_connect

from gatekeeper.core.directory import services, users
from gatekeeper.handlers.proxy.frames import Frames
from tests.support import http
from tests.support.certificates import Certificates
from tests.support.http import eventually
from tests.support.properties import examples
from tests.support.wire import answer, head, replying, stalling

# The example of RFC 6455, 1.3.
HANDSHAKE = ("Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==")
SWITCHING = ("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: websocket")
ACCEPTED = head(*SWITCHING, "Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=")
POLICY = """
[collections]
note = { ids = "text" }
[routes]
"GET live/" = {}
"GET control/".action = "edit"
"GET notes/".shows.note = "answer[*].id"
"GET notes/{id}/".uses.note = "path.id"
"""


class Echo(WebSocketHandler):
    def prepare(self):
        self.settings["seen"].append(self.request)

    def get_compression_options(self):
        return {}

    def select_subprotocol(self, offered):
        return "chat" if "chat" in offered else None

    def on_message(self, message):
        if message == "bye":
            self.close(4000, "as asked")
        else:
            self.write_message(message, binary=isinstance(message, bytes))


async def serve_echo(running, cleanup, service=None, **options):
    seen = []
    await running.apply(services=[{"code": "LIVE", "access": "open"} | (service or {})])
    url = http.serve(Application([(".*", Echo)], seen=seen), cleanup, **options)
    await running.register(url, "live", [("{a}", ["GET"]), ("{a}/{b}", ["GET"])])
    return seen


async def connect(running, user, path="live/live/", origin=None, **options):
    """The socket, or the status that refused it."""
    headers = {"Authorization": f"Bearer {(await running.tokens(user)).access}"} if user else {}
    headers |= {"Origin": origin} if origin else {}
    try:
        return await websocket_connect(
            HTTPRequest(f"ws://127.0.0.1:{running.port}/api/proxy/{path}", headers=headers), **options
        )
    except HTTPClientError as error:
        return error.code


@pytest.mark.parametrize("public_url", ["", "https://Gate.example.org:443/auth"])
async def test_only_the_gateways_own_origin_passes_for_the_services(public_url, make_world, cleanup):
    world = await make_world(server={"public_url": public_url})
    seen, own = await serve_echo(world, cleanup), "https://gate.example.org" if public_url else world.url
    (await connect(world, "viewer", origin=own)).close()
    await (await world.client("viewer")).get("/api/proxy/live/live/", headers={"Origin": own})
    assert [request.headers["Origin"] for request in seen] == [f"http://{seen[0].host}"] * 2
    for foreign in ("null", "https://evil.test", f"{own}.evil.test", "http://gate.example.org", "http://127.0.0.1:1"):
        assert await connect(world, "viewer", origin=foreign) == 403
        assert seen[-1].headers["Origin"] == foreign


@pytest.mark.parametrize("secure", [False, True])
async def test_messages_and_the_closing_pass_both_ways(make_world, cleanup, tmp_path, secure):
    certificates = Certificates(tmp_path)
    world = await make_world(proxy={"ca_file": certificates.authority})
    seen = await serve_echo(world, cleanup, **({"ssl_options": certificates.for_server()} if secure else {}))
    socket = await connect(world, "reader", "live/live/?a=b", compression_options={})
    for message in ("Ωmega", random.Random(1).randbytes(2_000_000), ""):
        await socket.write_message(message, binary=isinstance(message, bytes))
        assert await socket.read_message() == message
    await socket.write_message("bye")
    assert (await socket.read_message(), socket.close_code, socket.close_reason) == (None, 4000, "as asked")
    assert (seen[0].uri, "permessage-deflate" in socket.headers["Sec-WebSocket-Extensions"]) == ("/live/?a=b", True)
    await eventually(lambda: " 101 GET /api/proxy/live/" in world.log())


async def test_a_browser_offers_its_token_as_a_subprotocol(world, cleanup):
    seen, token = await serve_echo(world, cleanup), (await world.tokens("viewer")).access
    for others, taken in (([], "bearer"), (["chat"], "chat")):
        socket = await connect(world, None, subprotocols=["bearer", token, *others])
        assert (socket.selected_subprotocol, seen[-1].headers.get_list("Sec-WebSocket-Protocol")) == (taken, others)
        assert seen[-1].headers["Authorization"] == f"Bearer {token}"
        socket.close()
    assert [await connect(world, None, subprotocols=offer) for offer in (["bearer", "x"], ["bearer"], None)] == [
        401
    ] * 3
    assert (len(seen), token in world.log()) == (2, False)


async def test_it_is_refused_without_the_right_and_wherever_records_are_judged(world, cleanup):
    seen = await serve_echo(world, cleanup, {"access": "roles"})
    assert await connect(world, "nobody") == 403
    assert [await connect(world, user, "farmcalendar/api/v1/Farm/") for user in ("viewer", "admin")] == [403, 403]
    await world.change(
        services.update, world.view.services.named("code", "LIVE").id, {"access": "open", "policy": POLICY}
    )
    for user, path, status in [
        ("viewer", "notes/", 403),
        ("viewer", "notes/theirs/", 404),
        ("viewer", "undescribed/", 403),
        ("reader", "control/", 403),
    ]:
        assert await connect(world, user, f"live/{path}") == status, path
    assert (seen, list(world.calendar.received)) == ([], [])
    for user, path in (("viewer", "live/"), ("viewer", "control/"), ("admin", "undescribed/")):
        (await connect(world, user, f"live/{path}")).close()

    for path, status in (("/live/", 200), ("/undescribed/", 403)):
        asked = {"X-Original-URI": path, "Sec-WebSocket-Key": "a"}
        assert (
            await (await world.client("viewer")).get("/api/auth/check/?service=live", headers=asked)
        ).status == status


async def test_it_is_closed_when_its_session_its_right_its_rules_or_its_route_end(world, cleanup):
    await serve_echo(world, cleanup, {"access": "roles"})
    names = ("viewer", "editor", "plot", "mixed")
    await world.apply(
        roles=[{"tenant": "olives", "service": "LIVE", "name": "Viewer", "actions": ["view"]}],
        grants=[{"user": name, "role": "Viewer", "service": "LIVE", "scope": "tenant"} for name in names],
    )
    sockets, live = {name: await connect(world, name) for name in names}, world.view.services.named("code", "LIVE")

    async def closing_of(socket):
        return await socket.read_message(), socket.close_code, socket.close_reason

    def end(draft):
        draft.delete(*draft.sessions.where(user_id=world.user("viewer").id))
        draft.delete(*draft.grants.where(user_id=world.user("editor").id))
        users.update(draft, world.user("plot").id, {"active": False})

    await world.change(end)
    for name, reason in zip(names, ("token_not_valid", "action_missing", "token_not_valid"), strict=False):
        assert await closing_of(sockets[name]) == (None, 1008, reason)
    await sockets["mixed"].write_message("still here")
    assert await sockets["mixed"].read_message() == "still here"
    await world.change(services.update, live.id, {"policy": POLICY})
    assert await closing_of(sockets["mixed"]) == (None, 1008, "unjudgeable")
    socket = await connect(world, "mixed")
    await world.change(lambda draft: [draft.put(replace(route, methods=("POST",))) for route in list(draft.routes)])
    assert await closing_of(socket) == (None, 1008, "no_route")
    await serve_echo(world, cleanup)
    socket = await connect(world, "mixed")
    await world.change(lambda draft: draft.delete(*draft.routes))
    assert await closing_of(socket) == (None, 1008, "no_route")


async def test_each_side_waits_for_the_slower_and_no_byte_is_lost(make_front):
    opened = asyncio.Event()

    async def script(request, wire):
        await wire.send(ACCEPTED + b"\x81\x01a")
        await opened.wait()

    front = await make_front(script)
    client = await front.begin("GET", "x", *HANDSHAKE)
    assert ((await client.head()).status, await client.reader.readexactly(3)) == (101, b"\x81\x01a")
    (upstream,) = front.upstream.open
    frame = b"\x82\x7f" + (2**18).to_bytes(8) + bytes(2**18)
    for sender, receiver in ((client, upstream), (upstream, client)):
        for count in range(1, 1000):  # noqa: B007
            sender.writer.write(frame)
            try:
                await asyncio.wait_for(sender.writer.drain(), 0.3)
            except TimeoutError:
                break
        assert count < 400  # what the sockets' own buffers hold
        assert await receiver.reader.readexactly(count * len(frame)) == frame * count
    await client.send(b"last words")
    client.writer.close()
    assert await upstream.rest() == b"last words"


@pytest.mark.parametrize(
    ("reply", "status"),
    [
        (answer(b"no", status="404 Not Found"), 404),
        (head(*SWITCHING, "Sec-WebSocket-Accept: wrong"), 502),
        (ACCEPTED.replace(b"websocket", b"h2c"), 502),
        (ACCEPTED.replace(b"Connection: Upgrade\r\n", b"") + answer(), 502),
    ],
)
async def test_unless_the_service_accepts_the_clients_next_bytes_are_judged_as_a_request(make_front, reply, status):
    front = await make_front(replying(reply))
    client = await front.connect(
        front.head("GET", "x", *HANDSHAKE) + head("GET /api/proxy/files/x HTTP/1.1", "Host: a")
    )
    assert [(await client.whole()).status for _ in range(2)] == [status, 401]
    assert len(front.upstream.requests) == 1


async def test_only_a_get_without_a_body_begins_one(front):
    for method, body in (("POST", b""), ("GET", b"data")):
        assert (await front.ask(method, "x", *HANDSHAKE, body=body)).status == 501
    assert front.upstream.requests == []


async def test_a_silent_one_is_closed_on_both_sides(make_front):
    front = await make_front(stalling(ACCEPTED), proxy={"silence_seconds": 1})
    client = await front.begin("GET", "x", *HANDSHAKE)
    assert (await client.head()).status == 101
    assert await client.rest() == b"\x88\x11" + (1001).to_bytes(2) + b"request_timeout"
    await eventually(lambda: not front.upstream.open)


@examples(100)
@given(st.lists(st.sampled_from([0, 1, 125, 126, 300, 65536]), max_size=4), st.data())
def test_a_closing_frame_goes_only_between_two_others(sizes, data):
    stream, ends = b"", {0}
    for size in sizes:
        length = (
            bytes([size]) if size < 126 else b"\x7e" + size.to_bytes(2) if size < 2**16 else b"\x7f" + size.to_bytes(8)
        )
        stream += b"\x82" + length + b"\x88" * size
        ends.add(len(stream))
    near = sorted({end + shift for end in ends for shift in range(-2, 12) if 0 <= end + shift <= len(stream)})
    frames, start = Frames(), 0
    for cut in sorted({*data.draw(st.lists(st.sampled_from(near))), len(stream)}):
        frames.follow(stream[start:cut])
        start = cut
        assert bool(frames.closing(1008, "")) == (cut in ends)
    frames.follow(b"\x88\x00")
    assert frames.closing(1008, "") == b""
