"""A list is fetched in the way that costs the calendar less, whole or in parts."""

import pytest

from gatekeeper.commands.demo import shapes
from gatekeeper.commands.demo.calendar import CalendarHandler
from gatekeeper.core.farms.lists import costs, planner, size_estimate
from gatekeeper.stores.records import Ownership
from tests.support import meddling
from tests.support.http import eventually
from tests.support.lists import ACTIVITIES, add, listed, on, took_whole


async def test_a_small_share_costs_the_calendar_what_is_shown(crowded):
    await crowded.apply(
        tenants=[{"code": "new", "name": "With no farm yet"}],
        users=[{"username": "founder", "email": "founder@example.org", "tenant": "new", "tenant_admin": True}],
    )
    for user, counts in {"viewer": (1, 2, 6), "plot": (1, 1, 3), "reader": (2, 3, 9), "founder": (0, 0, 0)}.items():
        client = await crowded.as_(user)
        for path, count in zip(("Farm/", "FarmParcels/", ACTIVITIES), counts, strict=True):
            for most in (2 * count + 10, count + 2):  # the first time, others' parcels may be counted too
                crowded.calendar.records_sent = 0
                assert len(await listed(client, path)) == count
                assert crowded.calendar.records_sent <= most


async def test_the_whole_list_is_taken_where_parts_would_cost_more(crowded):
    viewer, owner = await crowded.as_("viewer"), await crowded.as_("bees_admin")
    await listed(viewer, "Alerts/")  # which tells that there are hardly any
    for client, path in [
        (owner, "Farm/"),
        (owner, "FarmParcels/"),
        (owner, ACTIVITIES),
        (viewer, "Alerts/"),
        (viewer, f"{ACTIVITIES}?parcel={crowded.ids['a1']}"),
        (viewer, f"{ACTIVITIES}?title=Pruning"),
        (viewer, f"{ACTIVITIES}?ordering=title"),
        (viewer, f"CompostOperations/{add(crowded, 'CompostOperations', crowded.ids['a1'])}/Observations/"),
    ]:
        crowded.calendar.received.clear()
        assert (await client.get(path)).status == 200
        assert [one.uri for one in crowded.calendar.received] == [f"/api/v1/{path}"]


async def test_parts_that_cost_more_than_was_thought_are_not_asked_for_again(crowded):
    olives, viewer = crowded.tenant_id("olives"), await crowded.as_("viewer")
    for _ in range(30):
        record_id = add(crowded, "FarmCrops", None)
        ownership = Ownership(id=record_id, tenant_id=olives, collection="FarmCrops", farm_id=crowded.ids["A"])
        await crowded.change(lambda draft, ownership=ownership: draft.put(ownership))
    for parcel_id in crowded.records.ids("FarmParcels"):
        add(crowded, "FarmCrops", parcel_id)
    for requests in (4, 1):
        crowded.calendar.received.clear()
        assert len(await listed(viewer, "FarmCrops/")) == 32
        assert len(meddling.asked(crowded, ".*")) == requests


@pytest.mark.parametrize("obstacle", ["too large", "too slow"])
async def test_a_list_that_was_thought_short_is_given_up_for_its_parts(crowded, monkeypatch, obstacle):
    for record_id in crowded.records.ids(shapes.ACTIVITIES):
        crowded.records.delete(record_id)
    viewer = await crowded.as_("viewer")
    assert await listed(viewer) == []
    record_id, serve = add(crowded, shapes.ACTIVITIES, crowded.ids["a2"]), CalendarHandler.serve_at_cost

    async def obstructed(handler):
        if handler.request.uri != f"/api/v1/{ACTIVITIES}":
            await serve(handler)
        elif obstacle == "too large":
            handler.set_header("Content-Length", 10**9)
            await handler.flush()
            handler.detach().close()
        else:
            await eventually(handler.request.connection.stream.closed)
        asked.append(handler.request.uri)

    asked = []
    monkeypatch.setattr(CalendarHandler, "get", obstructed)
    if obstacle == "too slow":
        monkeypatch.setattr(planner, "PATIENCE_SECONDS", 0)
    for _ in range(2):
        assert await listed(viewer) == [record_id]
    await eventually(lambda: asked.count(f"/api/v1/{ACTIVITIES}") == 1)


def empty(world, *parcels):
    for record_id in on(world, *parcels):
        world.records.delete(record_id)


async def requests_for(world, client, path):
    world.calendar.received.clear()
    assert (await client.get(path)).status == 200
    return len(world.calendar.received)


@pytest.mark.parametrize(("user", "most_counted"), [("viewer", 3), ("plot", 0)])
async def test_a_farmer_with_nothing_yet_does_not_take_a_long_list_for_short(crowded, user, most_counted):
    empty(crowded, "a1", "a2")
    client = await crowded.as_(user)
    for _ in range(3):
        assert await listed(client) == []
    assert not took_whole(crowded, ACTIVITIES)
    assert sum(one.method == "HEAD" for one in crowded.calendar.received) <= most_counted


async def test_the_one_who_has_all_of_a_short_list_comes_to_take_it_whole(crowded):
    for parcel in ("a1", "a2") * 5:
        add(crowded, "FarmAnimals", crowded.ids[parcel])
    viewer = await crowded.as_("viewer")
    counts = [await requests_for(crowded, viewer, "FarmAnimals/") for _ in range(4)]
    assert counts == [3 + size_estimate.PARCELS_EACH_TIME] * 2 + [1, 1]


async def test_a_few_empty_parcels_do_not_outweigh_a_callers_full_ones(crowded, monkeypatch):
    monkeypatch.setattr(size_estimate, "MAX_PARCELS", 15)
    for parcel in ("a1", "a2") * 40:
        add(crowded, "Alerts", crowded.ids[parcel])
    viewer = await crowded.as_("viewer")
    assert [await requests_for(crowded, viewer, "Alerts/") for _ in range(3)] == [13, 8, 3]
    assert not took_whole(crowded, "Alerts/")


async def test_a_caller_with_many_records_gives_up_a_list_that_only_seemed_short(crowded, monkeypatch):
    monkeypatch.setattr(planner, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(planner, "USUAL_PER_PARCEL", 0.35)  # which is less than these parts will cost
    for parcel in ("a1", "a2") * 15:
        add(crowded, "Alerts", crowded.ids[parcel])
    serve = CalendarHandler.serve_at_cost

    async def endless(handler):
        if handler.request.uri != "/api/v1/Alerts/":
            await serve(handler)
        else:
            tries.append(handler)
            await eventually(handler.request.connection.stream.closed)

    tries, viewer = [], await crowded.as_("viewer")
    monkeypatch.setattr(CalendarHandler, "get", endless)
    for _ in range(8):
        assert len(await listed(viewer, "Alerts/")) == 30
    assert len(tries) == 1


async def test_others_parcels_are_counted_under_the_clients_filters(crowded):
    viewer, path = await crowded.as_("viewer"), f"{ACTIVITIES}?fromDate=2040-01-01T00:00:00Z"
    assert [await requests_for(crowded, viewer, path) for _ in range(2)] == [3 + size_estimate.PARCELS_EACH_TIME, 1]


@pytest.mark.parametrize("fault", ["not allowed", "no length", "hangs up", "stalls"])
async def test_a_list_does_not_depend_on_the_count_of_others_parcels(crowded, monkeypatch, fault):
    async def head(handler):
        asked.append(handler.request.uri)
        if fault == "not allowed":
            handler.send_error(405)
        elif fault == "no length":
            await handler.flush()
        elif fault == "hangs up":
            handler.detach().close()
        else:
            await eventually(handler.request.connection.stream.closed)

    asked, viewer = [], await crowded.as_("viewer")
    if fault == "stalls":
        monkeypatch.setattr(size_estimate, "WAIT_SECONDS", 0.5)
    monkeypatch.setattr(CalendarHandler, "head", head)
    for _ in range(2):
        assert await listed(viewer) == on(crowded, "a1", "a2")
    assert not took_whole(crowded, ACTIVITIES)
    assert len(asked) == 1 + (fault == "hangs up")  # on a pooled connection that means a second try


async def test_a_length_is_learnt_anew_unless_the_list_is_in_use(crowded, monkeypatch):
    monkeypatch.setattr(costs, "MEMORY_SECONDS", 0)  # each request comes on another day
    viewer = await crowded.as_("viewer")
    await listed(await crowded.as_("bees_admin"), "Alerts/")
    assert [await requests_for(crowded, viewer, "Alerts/") for _ in range(3)] == [1, 1, 1]
    await listed(viewer, "Farm/")
    assert await requests_for(crowded, viewer, "Alerts/") > 1
