"""A write asks FarmCalendar for no more than its check needs."""

import asyncio

import pytest

from gatekeeper.handlers.proxy import relays
from tests.support import meddling
from tests.support.front import Front
from tests.support.world import CALENDAR, id_of

JSON = "Content-Type: application/json"


@pytest.fixture
def never_late(monkeypatch):
    monkeypatch.setattr(relays, "_LATE_SECONDS", 600)


@pytest.fixture
def editor(io_loop, world, cleanup):
    return Front(world.port, None, io_loop.run_sync(lambda: world.tokens("editor")).access, cleanup, world)


async def test_an_edit_reads_its_record_once_and_only_when_its_body_has_come(world, editor, never_late):
    crop = world.plant("FarmCrops", "a1")
    path, body = f"{CALENDAR}FarmCrops/{crop}/", b'{"name": "x"}'
    for count in (1, 2):
        assert (await editor.ask("PATCH", path, JSON, body=body)).status == 200
        assert len(meddling.asked(world, ".*")) == count
    client = await editor.begin("PATCH", path, JSON, f"Content-Length: {len(body)}")
    moved = await (await world.as_("admin")).patch(f"FarmCrops/{crop}/", {"hasAgriParcel": world.ref("c1")})
    await client.send(body)
    assert (moved.status, (await client.whole()).status, len(world.writes)) == (200, 403, 3)


async def test_a_body_that_is_late_or_long_is_not_waited_for(world, editor, monkeypatch):
    path = f"{CALENDAR}FarmCrops/{world.plant('FarmCrops', 'c1')}/"
    for seconds, length in ((0.01, 9), (600, 100_000)):
        monkeypatch.setattr(relays, "_LATE_SECONDS", seconds)
        client = await editor.begin("PATCH", path, JSON, f"Content-Length: {length}")
        assert (await client.whole()).status == 403


async def test_a_stranger_is_refused_without_waiting_for_the_records_turn(world, never_late):
    path, gate = f"FarmCrops/{world.plant('FarmCrops', 'c1')}/", meddling.hold(world, "PATCH", "FarmCrops/.+")
    hung = asyncio.create_task((await world.as_("bees_admin")).patch(path, {"name": "x"}))
    await gate.reached.wait()
    stranger = await world.as_("editor")
    assert ((await stranger.patch(path, {"name": "y"})).status, (await stranger.delete(path)).status) == (403, 403)
    gate.open()
    assert (await hung).status == 200


async def kept_by(world, user):
    return set(map(id_of, (await (await world.as_(user)).get("FarmCrops/")).records))


@pytest.mark.parametrize(("collection", "doomed"), [("FarmParcels", "a1"), ("Farm", "A")])
async def test_a_delete_reads_only_the_assets_that_it_leaves_behind(crowded, collection, doomed):
    world, admin = crowded, await crowded.as_("olives_admin")
    crop = world.plant("FarmCrops", "a1")
    for _ in range(20):
        world.plant("FarmCrops", "c1")
    assert (await admin.delete(f"{collection}/{world.ids[doomed]}/")).status == 204
    assert world.calendar.records_sent <= 3
    assert await kept_by(world, "olives_admin") == {crop}


async def test_where_a_filter_is_refused_the_whole_lists_are_read(crowded):
    world, crop = crowded, crowded.plant("FarmCrops", "a1")
    assert (await (await world.as_("admin")).delete(f"FarmParcels/{world.ids['a2']}/")).status == 204
    assert (await (await world.as_("olives_admin")).delete(f"Farm/{world.ids['A']}/")).status == 204
    assert await kept_by(world, "olives_admin") == {crop}
