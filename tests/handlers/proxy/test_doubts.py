"""A FarmCalendar record whose owner is not stored, not yet, or no more, is no other tenant's."""

import asyncio
import copy

import pytest
from msgspec.structs import replace

from gatekeeper.core.access.hand_over import has_whole_calendar
from gatekeeper.core.directory import tenants
from gatekeeper.core.farms.writes.recording import Recorder
from gatekeeper.stores.interface import UnavailableError
from tests.handlers.pages.visitor import signed_in
from tests.handlers.proxy.test_access_cases import assert_refused, listed
from tests.support import meddling
from tests.support.http import eventually
from tests.support.mongod import on_both_stores
from tests.support.world import CALENDAR, id_of

BODY = {"hasCommercialName": "Secret mix", "name": "x", "title": "x"}
HIDDEN = "/admin/catalog/hidden/"


async def make(client, collection, **fields):
    return id_of((await client.post(f"{collection}/", BODY | fields)).records[0])


async def run_out(world):
    await world.change(lambda draft: [draft.put(replace(doubt, until=0)) for doubt in draft.doubts])
    await world.gateway.catalog.doubts.close_overdue()
    assert not len(world.view.doubts)


@pytest.mark.parametrize("status", [500, 504, None, 201])
async def test_a_material_whose_answer_is_lost_is_hidden_and_others_stay_common(world, status):
    common, olives, bees = {world.records.add("Fertilizers")}, await world.as_("editor"), await world.as_("bees_admin")
    meddling.spoil_once(world, "POST", "Fertilizers/", status)
    assert (await olives.post("Fertilizers/", BODY)).status >= 500
    [lost] = set(world.records.ids("Fertilizers")) - common
    assert len(world.view.doubts) == (status in (504, None)), "only these may yet take effect"
    pesticide = world.records.add("Pesticides")
    common.add(await make(await world.as_("admin"), "Fertilizers"))
    for _ in ("in doubt", "for good"):
        assert (await listed(bees, "Fertilizers/"), await listed(bees, "Pesticides/")) == (common, {pesticide})
        assert (await bees.get(f"Fertilizers/{lost}/")).status == 404
        world.calendar.received.clear()
        assert_refused(world, await bees.post("FertilizationOperations/", {"title": "x", "usesFertilizer": lost}))
        await run_out(world)
    common.add(world.records.add("Fertilizers"))
    assert await listed(bees, "Fertilizers/") == common


async def test_a_create_that_takes_effect_after_its_time_out_is_hidden(make_world):
    world = await make_world(proxy={"silence_seconds": 0.2})
    gate = meddling.hold(world, "POST", "Pesticides/")
    assert (await (await world.as_("editor")).post("Pesticides/", BODY)).status == 504
    gate.open()
    await eventually(lambda: world.records.ids("Pesticides"))
    assert await listed(await world.as_("bees_admin"), "Pesticides/") == set()


@on_both_stores
@pytest.mark.parametrize("dies", [False, True])
async def test_a_second_gateway_hides_a_material_until_its_owner_is_stored(world, unpolled, monkeypatch, dies):
    common, gate = {world.records.add("Pesticides")}, meddling.hold(world, "POST", "Pesticides/", after_acting=True)
    bees, editor = [await unpolled.client(name, CALENDAR) for name in ("bees_admin", "editor")]
    making = asyncio.create_task(make(await world.as_("editor"), "Pesticides"))
    await gate.reached.wait()
    for client in (bees, await world.as_("bees_admin")):
        assert await listed(client, "Pesticides/") == common
    if dies:
        monkeypatch.setattr(Recorder, "saved", lambda *_: asyncio.sleep(0))
    gate.open()
    made = await making
    if dies:
        await run_out(unpolled)
    assert await listed(editor, "Pesticides/") == common | (set() if dies else {made})
    assert await listed(bees, "Pesticides/") == common


async def test_a_failed_create_takes_nothing_from_one_that_is_under_way(world):
    bees, gate = await world.as_("bees_admin"), meddling.hold(world, "POST", "Pesticides/", after_acting=True)
    failing = meddling.hold(world, "POST", "Pesticides/", status=500, once=True)
    lost = asyncio.create_task((await world.as_("editor")).post("Pesticides/", BODY))
    await failing.reached.wait()
    making = asyncio.create_task(make(bees, "Pesticides"))
    await gate.reached.wait()
    failing.open()
    assert (await lost).status == 500
    gate.open()
    assert {await making} == await listed(bees, "Pesticides/")


async def test_a_refused_create_leaves_no_doubt_and_none_is_sent_without_one(world):
    editor = await world.as_("editor")
    assert ((await editor.post("Pesticides/", {})).status, len(world.view.doubts)) == (400, 0)
    meddling.answer(world, "GET", "Pesticides/", b"", 500)
    world.calendar.received.clear()
    assert ((await editor.post("Pesticides/", BODY)).status, world.writes) == (502, [])


async def test_while_the_store_is_away_only_materials_known_to_be_common_are_shown(world, monkeypatch):
    async def away(since):
        raise UnavailableError("away")

    bees, common = await world.as_("bees_admin"), {world.records.add("Pesticides")}
    assert await listed(bees, "Pesticides/") == common
    new = world.records.add("Pesticides")
    with monkeypatch.context() as patch:
        patch.setattr(world.gateway.state.store, "changes", away)
        assert await listed(bees, "Pesticides/") == common
    await world.gateway.state.catch_up()
    assert await listed(bees, "Pesticides/") == {*common, new}


@pytest.mark.parametrize("collection", ["Farm", "FarmAnimals", "Observations"])
async def test_the_default_tenant_does_not_get_what_another_tenant_lost(make_world, collection):
    world = await make_world(catalog={"default_tenant": "bees"})
    world.records.add(collection)
    bees, lists = await world.as_("bees_admin"), (f"{collection}/", "FarmCalendarActivities/")
    before = [await listed(bees, path) for path in lists]
    meddling.spoil_once(world, "POST", f"{collection}/", 504)
    assert (await (await world.as_("olives_admin")).post(f"{collection}/", BODY)).status == 504
    for _ in ("in doubt", "for good"):
        await world.gateway.catalog.sync.run()
        assert [await listed(bees, path) for path in lists] == before
        await run_out(world)


async def test_an_admin_is_told_of_hidden_records_and_assigns_them(world):
    admin, editor, bees = await signed_in(world, "admin"), await world.as_("editor"), await world.as_("bees_admin")
    common = world.records.add("Pesticides")
    await make(editor, "FarmAnimals")
    for collection, status in (("Fertilizers", 500), ("Pesticides", 504), ("Observations", 500)):
        meddling.spoil_once(world, "POST", f"{collection}/", status)
        await editor.post(f"{collection}/", BODY)
    assert "ended in doubt: 1." in (await admin.get("/admin/")).text
    activity, fertilizer, pesticide = sorted((await admin.get(HIDDEN)).offered("ids"))
    await admin.post(HIDDEN, ids=[activity, fertilizer], tenant_id=world.tenant_id("olives"))
    await admin.post(HIDDEN, ids=pesticide, tenant_id="none")
    assert "No record is hidden" in (await admin.get(HIDDEN)).text
    assert [len(await listed(client, "Fertilizers/")) for client in (editor, bees)] == [1, 0]
    assert len(await listed(editor, "Observations/")) == 1
    await run_out(world)
    assert await listed(bees, "Pesticides/") == {common, pesticide.partition("/")[2]}


async def test_a_deleted_material_that_a_restore_of_the_calendar_brings_back_is_still_its_tenants(world):
    editor = await world.as_("editor")
    made = await make(editor, "Pesticides")
    rows = copy.deepcopy(world.records.rows)
    assert (await editor.delete(f"Pesticides/{made}/")).status == 204
    world.records.rows = rows
    assert [await listed(client, "Pesticides/") for client in (editor, await world.as_("bees_admin"))] == [
        {made},
        set(),
    ]


@on_both_stores
async def test_the_last_tenant_gets_nothing_of_a_deleted_one_even_as_the_default(make_world):
    world = await make_world(catalog={"default_tenant": "olives"})
    olives, bees = await world.as_("olives_admin"), await world.as_("bees_admin")
    kind = await make(olives, "FarmCalendarActivityTypes")
    theirs = {name: await make(bees, name) for name in ("Pesticides", "FarmAnimals")}
    theirs |= {"Farm": world.ids["C"], "Alerts": world.plant("Alerts", "c1", activityType=kind)}
    gate = meddling.hold(world, "POST", "Farm/")
    founding = asyncio.create_task(make(bees, "Farm"))
    await gate.reached.wait()
    await world.change(tenants.delete, world.tenant_id("bees"))
    gate.open()
    await asyncio.wait([founding])
    founding.exception()
    world.records.save("Farm", {"name": "Renamed"}, world.ids["C"])
    await world.gateway.catalog.sync.run()
    world.calendar.received.clear()
    assert await listed(olives, "Farm/") == {world.ids["A"], world.ids["B"]}
    for collection, record_id in theirs.items():
        assert record_id not in await listed(olives, f"{collection}/")
        assert_refused(world, await olives.delete(f"{collection}/{record_id}/"))
    assert (await olives.patch(f"FarmCalendarActivityTypes/{kind}/", {"name": "y"})).status == 403
    assert world.writes == []
    assert not has_whole_calendar(world.view, world.gateway.callers.get(world.user("olives_admin").id))
