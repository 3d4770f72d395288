"""Look-ups of farms and parcels that the catalog has not seen."""

import asyncio
import uuid

from gatekeeper.core.errors import Unavailable
from gatekeeper.core.farms import catalog
from gatekeeper.core.farms.catalog import mirror
from gatekeeper.core.farms.judge import parcel_place
from tests.handlers.proxy.test_access_cases import listed
from tests.support import meddling


def unseen(world, count=1, farm="A"):
    return [world.records.add("FarmParcels", farm=world.ids[farm]) for _ in range(count)]


def settling(world, parcel_ids):
    return asyncio.create_task(world.gateway.catalog.settle(map(parcel_place, parcel_ids)))


async def test_concurrent_requests_share_one_look_up_which_outlives_the_first_of_them(world):
    [parcel], gate = unseen(world), meddling.hold(world, "GET", "FarmParcels/.+")
    first, *others = (settling(world, [parcel]) for _ in range(10))
    await gate.reached.wait()
    first.cancel()
    gate.open()
    await asyncio.gather(*others)
    assert world.view.parcels[parcel].farm_id == world.ids["A"]
    assert len(world.calendar.received) == 1


async def test_look_ups_are_bounded_in_flight_and_in_waiting(world, monkeypatch):
    monkeypatch.setattr(catalog, "MAX_WAITING_LOOKUPS", 12)
    gate = meddling.hold(world, "GET", "FarmParcels/.+", after_acting=True)
    tasks = [settling(world, [parcel]) for parcel in unseen(world, 13)]
    viewer = await world.as_("viewer")
    while len(meddling.asked(world, "FarmParcels/.+")) < catalog.LOOKUPS_AT_ONCE:
        await viewer.get("Farm/")
    assert (await viewer.get("Farm/")).status == 200
    assert len(meddling.asked(world, "FarmParcels/.+")) == catalog.LOOKUPS_AT_ONCE
    gate.open()
    outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    assert [type(outcome) for outcome in outcomes] == [type(None)] * 12 + [Unavailable]


async def test_a_miss_is_remembered_briefly(world, monkeypatch):
    editor = await world.as_("editor")
    for seconds, look_ups in ((600, 1), (-1, 3)):
        monkeypatch.setattr(catalog, "MISS_SECONDS", seconds)
        missing = str(uuid.uuid4())
        for _ in range(3):
            assert (await editor.post("FarmCrops/", {"name": "x", "hasAgriParcel": missing})).status == 403
        assert len(meddling.asked(world, f"FarmParcels/{missing}/")) == look_ups
    assert world.writes == []


async def test_a_parcel_that_was_missed_is_shown_once_it_is_found(world, monkeypatch):
    monkeypatch.setattr(catalog, "MISS_SECONDS", -1)
    [world.ids["new"]], viewer = unseen(world), await world.as_("viewer")
    crop = world.plant("FarmCrops", "new")
    meddling.answer(world, "GET", "FarmParcels/.+", {}, 404)
    assert await listed(viewer, "FarmCrops/") == set()
    world.meddling.clear()
    assert await listed(viewer, "FarmCrops/") == {crop}


async def test_many_unknown_parcels_cost_one_sync(world):
    crops = {world.records.add("FarmCrops", hasAgriParcel=one) for one in unseen(world, catalog.SYNC_INSTEAD + 1)}
    assert await listed(await world.as_("viewer"), "FarmCrops/") == crops
    assert len(world.calendar.received) == 3


async def test_a_sync_that_began_before_parcels_were_made_does_not_make_them_misses(world):
    gate = meddling.hold(world, "GET", "FarmParcels/", after_acting=True)
    early = settling(world, unseen(world, catalog.SYNC_INSTEAD + 1))
    await gate.reached.wait()
    parcels = unseen(world, catalog.SYNC_INSTEAD + 1)
    late = settling(world, parcels)
    await asyncio.sleep(0)
    gate.open()
    await asyncio.gather(early, late)
    assert all(map(world.view.parcels.get, parcels))


async def test_a_slow_look_up_does_not_undo_a_move(world):
    [parcel], gate = unseen(world), meddling.hold(world, "GET", "FarmParcels/.+", after_acting=True)
    slow = settling(world, [parcel])
    await gate.reached.wait()
    world.records.save("FarmParcels", {"farm": world.ids["C"]}, parcel)
    await world.gateway.catalog.sync.run()
    gate.open()
    await slow
    assert world.view.parcels[parcel].farm_id == world.ids["C"]


async def test_a_parcel_moved_inside_the_calendar_is_noticed_when_it_is_read(world):
    viewer, crop = await world.as_("viewer"), world.plant("FarmCrops", "a1")
    assert await listed(viewer, "FarmCrops/") == {crop}
    world.records.save("FarmParcels", {"farm": world.ids["C"]}, world.ids["a1"])
    assert (await viewer.get(f"FarmParcels/{world.ids['a1']}/")).status == 404
    assert await listed(viewer, "FarmCrops/") == set()


async def test_a_grant_on_an_unseen_parcel_shows_its_farm(world):
    [parcel] = unseen(world, farm="B")
    await world.apply(grants=[{"user": "nobody", "service": "FC", "role": "Viewer", "scope": f"parcel:{parcel}"}])
    assert await listed(await world.as_("nobody"), "Farm/") == {world.ids["B"]}


async def test_a_farm_made_inside_the_calendar_goes_to_the_default_tenant(make_world):
    world = await make_world(catalog={"default_tenant": "BEES"})
    farm = world.records.add("Farm")
    assert farm not in await listed(await world.as_("olives_admin"), "Farm/")
    assert await listed(await world.as_("bees_admin"), "Farm/") == {world.ids["C"], farm}


async def test_what_is_marked_gone_and_not_found_again_belongs_to_nobody(world):
    """An answer that was read before a deletion may still name what was deleted."""
    olives = await world.as_("olives_admin")
    meddling.answer(world, "GET", "FarmCrops/", [world.records.show("FarmCrops", world.plant("FarmCrops", "a1"))])
    meddling.answer(world, "GET", "Farm/", [world.records.show("Farm", world.ids["B"])])
    await olives.delete(f"FarmParcels/{world.ids['a1']}/")
    await olives.delete(f"Farm/{world.ids['B']}/")
    assert await listed(olives, "FarmCrops/") == await listed(olives, "Farm/") == set()


async def test_of_an_outsized_parcel_only_the_place_is_kept(world):
    a1, huge = world.ids["a1"], "x" * mirror.MAX_PAYLOAD_BYTES
    for farm in ("B", "C"):
        world.records.save("FarmParcels", {"identifier": huge, "farm": world.ids[farm]}, a1)
        await world.gateway.catalog.sync.run()
        parcel = world.view.parcels[a1]
        assert (parcel.farm_id, parcel.payload, len(parcel.name)) == (world.ids[farm], "{}", mirror.MAX_NAME_LENGTH)


async def test_a_failed_look_up_is_502_and_no_miss(world):
    [parcel], editor = unseen(world), await world.as_("editor")
    meddling.answer(world, "GET", "FarmParcels/.+", b"", 500)
    assert (await editor.post("FarmCrops/", {"name": "x", "hasAgriParcel": parcel})).status == 502
    world.meddling.clear()
    assert (await editor.post("FarmCrops/", {"name": "x", "hasAgriParcel": parcel})).status == 201
