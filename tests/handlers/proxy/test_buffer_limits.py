"""How tenants share the memory for held bodies and answers. There is room for eight of the largest."""

import asyncio
import gc
import json
import tracemalloc

import pytest

from gatekeeper.core.owners.ids import tags
from gatekeeper.handlers.proxy import relays
from tests.support.front import Front
from tests.support.http import eventually
from tests.support.wire import Upstream, answer, head

LARGEST = 1_000_000
IRRIGATION = "/api/proxy/irrigation/api/v1/"
JSON = "Content-Type: application/json"


class Service(Upstream):
    """Irrigation, which hangs on the dataset `hung`, and just before the end of a list that is asked to."""

    def __init__(self):
        super().__init__(self._answer)
        self.uploaded, self.mended, self.breaks, self.names = [], asyncio.Event(), False, b"[]"

    async def _answer(self, request, wire):
        await wire.whole(request)
        if request["User-Agent"] == "hangs":
            await wire.send(head("HTTP/1.1 200 OK", f"Content-Length: {LARGEST}"), b"[".ljust(LARGEST - 1))
            await self.mended.wait()
            return await wire.send(b"]")
        if request.method == "POST" and request.target.endswith("/dataset/"):
            self.uploaded.append(tags.bare(json.loads(request.body)[0]["dataset_id"]))
            request.body = b""
            if self.breaks:
                return wire.close()
            if self.uploaded[-1].startswith("hung"):
                await self.mended.wait()
        return await wire.send(answer(self.names))


@pytest.fixture
def fronts(io_loop, start, cleanup):
    async def build():
        limits = dict.fromkeys(("scoped_answer_bytes", "scoped_write_bytes", "judged_write_bytes"), LARGEST)
        running, service, names = await start(limits=limits), await Service().listen(cleanup), ("greedy", "modest")
        await running.apply(
            tenants=[{"code": name, "name": name} for name in names],
            users=[{"username": name, "email": f"{name}@example.org", "tenant": name} for name in names],
        )
        paths = ("dataset/", "location/", "location/parcel-wkt/")
        await running.register(service.url, "irrigation", [(f"api/v1/{path}", ["GET", "POST"]) for path in paths])
        return [Front(running.port, service, (await running.tokens(one)).access, cleanup, running) for one in names]

    return io_loop.run_sync(build, timeout=60)


def dataset(name):
    return json.dumps([{"dataset_id": name}]).encode().ljust(LARGEST)


def upload(front, name):
    return front.head("POST", f"{IRRIGATION}dataset/", JSON, f"Content-Length: {LARGEST}") + dataset(name)


def refused(front):
    """Who has been refused for lack of room."""
    lines = [line for line in front.running.log().splitlines() if "code=overloaded" in line]
    return [line.partition(" user=")[2].split()[0] for line in lines]


async def test_the_tenant_that_holds_most_is_refused_and_not_the_oldest_upload(fronts):
    greedy, modest = fronts
    slow = await modest.connect(upload(modest, "mine")[:-1])
    for number in range(10):
        await greedy.connect(upload(greedy, f"big{number}")[:-1])
    await eventually(lambda: len(refused(greedy)) == 3)
    await slow.send(b" ")
    assert (await slow.whole()).status == 200
    assert (set(refused(greedy)), greedy.upstream.uploaded) == ({"greedy"}, ["mine"])


@pytest.mark.parametrize("names", [["hung"] * 10, [f"hung{n}" for n in range(10)]], ids=["a turn", "the service"])
async def test_whole_bodies_that_wait_keep_within_the_allowance_and_make_way(fronts, names):
    greedy, modest = fronts
    service, clients = greedy.upstream, []
    for name in names:
        clients.append(await greedy.connect(upload(greedy, name)))
        await greedy.ask("GET", "/healthz")
    await eventually(lambda: len(refused(greedy)) >= 2 and service.uploaded)
    assert (await (await modest.connect(upload(modest, "mine"))).whole()).status == 200
    assert set(refused(greedy)) == {"greedy"}

    service.mended.set()
    statuses = [(await client.whole()).status for client in clients]
    assert set(statuses) == {200, 503} and statuses.count(200) <= 7
    assert sorted(service.uploaded) == sorted(["mine", *(n for n, s in zip(names, statuses, strict=True) if s == 200)])


async def test_large_uploads_take_their_whole_room_early_and_the_first_finish(fronts, monkeypatch):
    monkeypatch.setattr(relays, "SLICE_BYTES", 1000)
    monkeypatch.setattr(relays, "_STALLED_SECONDS", 60)  # however busy the machine is
    greedy, _ = fronts
    clients = []
    for number in range(8):
        clients.append(await greedy.connect(upload(greedy, f"big{number}")[: 2000 - LARGEST]))
        await greedy.ask("GET", "/healthz")
    assert (await clients[-1].whole()).status == 503
    await clients[0].send(b" " * (LARGEST - 2000))
    assert ((await clients[0].whole()).status, greedy.upstream.uploaded) == (200, ["big0"])


async def test_a_body_counts_after_its_client_has_left(fronts):
    greedy, _ = fronts
    for number in range(2):
        client = await greedy.connect(upload(greedy, f"hung{number}"))
        await eventually(lambda number=number: len(greedy.upstream.uploaded) > number)
        client.close()
    for number in range(7):
        await greedy.connect(upload(greedy, f"big{number}")[:-1])
    await eventually(lambda: refused(greedy) == ["greedy"])
    greedy.upstream.mended.set()


async def test_answers_that_are_still_coming_count_and_make_way(fronts):
    greedy, modest = fronts
    service = greedy.upstream
    mine = await modest.begin("GET", f"{IRRIGATION}dataset/", "User-Agent: hangs")
    clients = [await greedy.begin("GET", f"{IRRIGATION}dataset/", "User-Agent: hangs") for _ in range(10)]
    await eventually(lambda: len(refused(greedy)) >= 3 and len(service.requests) == 11)
    assert (await (await modest.connect(upload(modest, "mine"))).whole()).status == 200
    service.mended.set()
    assert (await mine.whole()).body == b"[]"
    assert {(await client.whole()).status for client in clients} == {200, 503}
    assert set(refused(greedy)) == {"greedy"}


async def test_a_write_is_refused_unsent_if_the_list_before_it_is_over_its_tenants_part(fronts):
    greedy, modest = fronts
    service = greedy.upstream
    await greedy.connect(upload(greedy, "hung"))
    await eventually(lambda: service.uploaded)
    service.names, before = b'{"locations": []}'.ljust(LARGEST), len(service.requests)
    create = greedy.head("POST", f"{IRRIGATION}location/parcel-wkt/", JSON, f"Content-Length: {LARGEST}")
    got = await (await greedy.connect(create + b'{"coordinates": "POINT (1 2)"}'.ljust(LARGEST))).whole()
    assert (got.status, got.json["code"]) == (503, "overloaded")
    assert [request.method for request in service.requests[before:]] == ["GET"]
    service.names = b"[]"
    assert (await (await modest.connect(upload(modest, "mine"))).whole()).status == 200
    service.mended.set()


@pytest.mark.parametrize("status", [200, 502])
async def test_a_body_is_freed_with_its_request_and_not_by_the_collector(fronts, cleanup, status):
    greedy, _ = fronts
    greedy.upstream.breaks = status == 502
    gc.disable()
    cleanup.callback(gc.enable)
    tracemalloc.start()
    cleanup.callback(tracemalloc.stop)
    assert (await (await greedy.connect(upload(greedy, "big"))).whole()).status == status
    await greedy.ask("GET", "/healthz")
    traces = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/relays.py")]).traces
    assert sum(trace.size for trace in traces) < LARGEST / 2
