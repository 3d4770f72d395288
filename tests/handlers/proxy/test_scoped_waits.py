"""No tenant's slow or many requests to FarmCalendar hold another tenant up."""

import asyncio

import pytest

from gatekeeper.core.concurrency import locks
from gatekeeper.core.farms import catalog
from gatekeeper.core.farms.judge import parcel_place
from tests.handlers.proxy.test_doubts import make
from tests.support import meddling
from tests.support.http import eventually

TYPES = "FarmCalendarActivityTypes"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 0.05)


async def held(gate, request):
    task = asyncio.create_task(request)
    await gate.reached.wait()
    return task


async def test_an_edit_that_waits_for_its_own_tenants_hung_create_holds_up_no_other(world, monkeypatch):
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 600)
    olives, bees = await world.as_("editor"), await world.as_("bees_admin")
    kind, gate = await make(olives, TYPES), meddling.hold(world, "POST", "Alerts/")
    hung = await held(gate, olives.post("Alerts/", {"title": "x", "activityType": kind}))
    editing = asyncio.create_task(olives.patch(f"{TYPES}/{kind}/", {"name": "y"}))
    await eventually(lambda: len(meddling.asked(world, f"{TYPES}/.+")) == 1)
    for _ in range(3):
        await make(bees, "Observations", activityType=kind, hasAgriParcel=world.ids["c1"])
    gate.open()
    assert ((await hung).status, (await editing).status) == (201, 403)


async def test_a_slow_check_is_overtaken_and_its_write_is_not_sent(world, impatient):
    olives, bees = await world.as_("editor"), await world.as_("bees_admin")
    kind, gate = await make(olives, TYPES), meddling.hold(world, "GET", "FarmCalendarActivities/", after_acting=True)
    deleting = await held(gate, olives.delete(f"{TYPES}/{kind}/"))
    await make(bees, "Alerts", activityType=kind, hasAgriParcel=world.ids["c1"])
    world.calendar.received.clear()
    gate.open()
    assert ((await deleting).status, world.writes) == (503, [])


@pytest.mark.parametrize(("method", "status"), [("PATCH", 201), ("DELETE", 503)])
async def test_a_hung_edit_is_overtaken_but_not_a_delete_that_would_take_the_record_along(
    world, impatient, method, status
):
    olives, bees = await world.as_("editor"), await world.as_("bees_admin")
    kind, gate = await make(olives, TYPES), meddling.hold(world, method, f"{TYPES}/.+")
    hung = await held(gate, olives.request(method, f"{TYPES}/{kind}/", {}))
    world.calendar.received.clear()
    assert (await bees.post("Alerts/", {"title": "x", "activityType": kind})).status == status
    assert len(world.writes) == (status == 201)
    gate.open()
    assert (await hung).status < 300


async def test_a_write_that_another_tenants_hung_one_is_in_the_way_of_is_refused(world, impatient):
    olives, bees = await world.as_("editor"), await world.as_("bees_admin")
    kind, crop = await make(olives, TYPES), world.plant("FarmCrops", "a1")
    gates = meddling.hold(world, "POST", "Alerts/"), meddling.hold(world, "PATCH", "FarmCrops/.+")
    using = await held(gates[0], bees.post("Alerts/", {"title": "x", "activityType": kind}))
    editing = await held(gates[1], (await world.as_("admin")).patch(f"FarmCrops/{crop}/", {}))
    world.calendar.received.clear()
    for path in (f"{TYPES}/{kind}/", f"FarmCrops/{crop}/"):
        assert ((await olives.delete(path)).json["code"], world.writes) == ("busy", [])
    for gate in gates:
        gate.open()
    await asyncio.gather(using, editing)
    assert (await olives.delete(f"FarmCrops/{crop}/")).status == 204


async def test_a_tenant_that_fills_its_queue_of_look_ups_is_served_in_rotation_with_others(world, monkeypatch):
    monkeypatch.setattr(catalog, "MAX_WAITING_LOOKUPS", many := 3 * catalog.LOOKUPS_AT_ONCE)
    known, gate = world.gateway.catalog, meddling.hold(world, "GET", "FarmParcels/.+")
    *theirs, ours = [world.records.add("FarmParcels", farm=world.ids["C"]) for _ in range(many + 1)]
    looking = [asyncio.create_task(known.settle([parcel_place(one)], "greedy")) for one in theirs]
    await gate.reached.wait()
    looking.append(asyncio.create_task(known.settle([parcel_place(ours)], "modest")))
    await world.anonymous.get("/healthz")
    gate.open()
    await asyncio.gather(*looking)
    place = [ours in one.uri for one in meddling.asked(world, "FarmParcels/.+")].index(True)
    assert place < many - 2
