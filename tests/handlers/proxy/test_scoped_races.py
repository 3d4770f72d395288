"""Writes to FarmCalendar amid other changes, and when the client, the store or the calendar fails."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from gatekeeper.core.auth import credentials
from gatekeeper.core.directory import tenants, users
from gatekeeper.stores.interface import UnavailableError
from tests.handlers.proxy.test_access_cases import assert_refused, listed
from tests.handlers.proxy.test_scoped_writing import begin
from tests.support import meddling
from tests.support.http import eventually


async def test_a_forwarded_write_is_recorded_even_if_the_client_leaves(world):
    gate = meddling.hold(world, "POST", "Farm/")
    _, writer = await begin(world, "olives_admin", "POST", "Farm/", '{"name": "D"}')
    await gate.reached.wait()
    writer.transport.abort()
    for _ in range(3):  # whole requests, in which time the gateway notices
        await world.anonymous.get("/healthz")
    gate.open()
    [farm] = await eventually(lambda: [farm for farm in world.view.farms if farm.name == "D"])
    assert farm.tenant_id == world.tenant_id("olives")


async def test_a_write_whose_client_leaves_during_the_checks_is_not_forwarded(world):
    crop, gate = world.plant("FarmCrops", "a1"), meddling.hold(world, "GET", "FarmCrops/.+")
    _, writer = await begin(world, "editor", "DELETE", f"FarmCrops/{crop}/", "")
    await gate.reached.wait()
    writer.transport.abort()
    await eventually(lambda: " 499 " in world.log())
    gate.open()
    assert (await (await world.as_("editor")).patch(f"FarmCrops/{crop}/", {})).status == 200  # which waits its turn
    assert [request.method for request in world.writes] == ["PATCH"]


async def test_a_write_that_could_not_be_recorded_is_not_forwarded(world, monkeypatch):
    async def away(since):
        raise UnavailableError("away")

    olives, state = await world.as_("olives_admin"), world.gateway.state
    with monkeypatch.context() as patch:
        patch.setattr(state.store, "changes", away)
        await eventually(lambda: state.fault)
        for path in ("Farm/", "Observations/"):
            assert (await olives.post(path, {"name": "x", "title": "x"})).status == 503
    assert world.writes == []


async def test_a_grant_that_ends_while_a_write_is_being_checked_does_not_count(world):
    observation = world.plant("Observations", "a1")
    gate = meddling.hold(world, "GET", "Observations/.+")
    body = {"title": "x", "hasAgriParcel": world.ref("b1"), "relatedObservation": observation}
    writing = asyncio.create_task((await world.as_("mixed")).post("Alerts/", body))
    await gate.reached.wait()
    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
    gate.open()
    assert_refused(world, await writing)


async def test_a_session_that_runs_out_amid_a_write_is_not_let_through(world, monkeypatch):
    gate = meddling.hold(world, "GET", "Farm/.+")
    writing = asyncio.create_task((await world.as_("editor")).patch(f"Farm/{world.ids['A']}/", {"name": "x"}))
    await gate.reached.wait()
    monkeypatch.setattr(credentials, "time", SimpleNamespace(time=lambda: time.time() + 10**9))  # and nothing is stored
    await asyncio.sleep(0.11)  # for so long a request remembers its caller
    gate.open()
    assert ((await writing).status, world.writes) == (401, [])


async def test_a_platform_admin_who_is_demoted_amid_a_write_is_not_let_through(world):
    editor = world.user("editor").id
    await world.change(users.update, editor, {"platform_admin": True})
    gate = meddling.hold(world, "GET", "Farm/.+")
    writing = asyncio.create_task((await world.as_("editor")).patch(f"Farm/{world.ids['C']}/", {"name": "x"}))
    await gate.reached.wait()
    await world.change(users.update, editor, {"platform_admin": False})
    gate.open()
    assert_refused(world, await writing)


@pytest.mark.parametrize("spelling", ["{}", "urn:uuid:{}", "%7B{}%7D"])
async def test_a_write_waits_for_a_move_of_its_record_and_is_judged_after_it(world, spelling):
    crop = world.plant("FarmCrops", "a1")
    gate = meddling.hold(world, "PATCH", "FarmCrops/.+")
    admin, editor = await world.as_("admin"), await world.as_("editor")
    moving = asyncio.create_task(admin.patch(f"FarmCrops/{crop}/", {"hasAgriParcel": world.ref("c1")}))
    await gate.reached.wait()
    world.calendar.received.clear()
    undoing = asyncio.create_task(
        editor.patch(f"FarmCrops/{spelling.format(crop)}/", {"hasAgriParcel": world.ref("a1")})
    )
    await eventually(lambda: world.calendar.received)  # the early check of its URL, which it passes
    for _ in range(5):  # whole requests, in which time an unhindered write would be forwarded
        await editor.get("Pesticides/")
    gate.open()
    assert ((await moving).status, (await undoing).status) == (200, 403)
    assert len(world.writes) == 1


@pytest.mark.parametrize(("status", "body"), [(500, b""), (200, b"<html>")])
async def test_a_move_whose_outcome_is_unknown_is_looked_up(world, status, body):
    gate = meddling.hold(world, "GET", "FarmParcels/.+", after_acting=True)
    meddling.answer(world, "PATCH", "FarmParcels/.+", body, status)
    moving = asyncio.create_task((await world.as_("admin")).patch(f"FarmParcels/{world.ids['a1']}/", {}))
    await gate.reached.wait()
    world.records.save("FarmParcels", {"farm": world.ids["C"]}, world.ids["a1"])
    gate.open()
    await moving
    assert world.view.parcels[world.ids["a1"]].farm_id == world.ids["C"]


async def test_a_write_that_cannot_be_checked_is_not_forwarded(world):
    meddling.answer(world, "GET", "FarmCrops/.+", b"", 500)
    assert (await (await world.as_("editor")).delete(f"FarmCrops/{world.plant('FarmCrops', 'a1')}/")).status == 502
    assert world.writes == []


async def test_a_grant_on_what_is_gone_gives_nothing_until_it_returns(world):
    plot, a1 = await world.as_("plot"), world.ids["a1"]
    admin, editor = await world.as_("admin"), await world.as_("editor")
    for path, client in ((f"FarmParcels/{a1}/", plot), (f"Farm/{world.ids['A']}/", editor)):
        await admin.delete(path)
        world.calendar.received.clear()
        assert_refused(world, await client.post("Observations/", {"title": "x"}))
    world.records.add("FarmParcels", a1, farm=world.records.add("Farm", world.ids["A"]))
    assert await listed(plot, "FarmParcels/") == {a1}
    assert (await plot.post("Observations/", {"title": "x"})).status == 201
