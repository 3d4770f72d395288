"""What its uses mean for a fertilizer or pesticide: who may change it, and who may read it."""

import asyncio

import pytest

from gatekeeper.commands.demo import shapes
from gatekeeper.core.directory import services
from tests.handlers.proxy.test_access_cases import assert_refused, listed
from tests.handlers.proxy.test_members import grant, made
from tests.handlers.proxy.test_scoped_writing import give
from tests.handlers.proxy.test_side_effects import USES
from tests.support import lists, meddling
from tests.support.mongod import on_both_stores
from tests.support.world import CALENDAR

SPRAYS = "CropProtectionOperations"
PRICE = {"hasCost": "77.70", "isPricePer": "barrel"}


@pytest.mark.parametrize(("collection", "used_in", "field"), USES[1:])
async def test_a_material_is_changed_only_by_whoever_may_change_all_its_uses(world, collection, used_in, field):
    material, mixed = await made(world, "mixed", collection), await world.as_("mixed")
    path = f"{collection}/{material}/"
    world.plant(used_in, "b1", **{field: material})
    only_viewed = world.plant(used_in, "a1", **{field: material})
    for answer in (await mixed.patch(path, PRICE), await mixed.put(path, {"status": 2}), await mixed.delete(path)):
        assert_refused(world, answer)
        assert answer.json["code"] == "material_in_use"
    world.records.delete(only_viewed)
    assert (await mixed.patch(path, PRICE)).status == 200


async def test_marking_a_material_as_deleted_needs_delete_on_its_uses(world):
    pesticide, plot = await made(world, "plot", "Pesticides"), await give(world, "plot", ["edit"], "tenant")
    world.plant(SPRAYS, "b1", usesPesticide=pesticide)
    assert_refused(world, await plot.patch(f"Pesticides/{pesticide}/", {"status": 2}))
    assert (await plot.patch(f"Pesticides/{pesticide}/", PRICE)).status == 200


async def test_a_field_from_the_settings_is_a_use_too(make_world):
    world = await make_world(catalog={"references": {"basedOn": "Pesticides"}})
    await world.register(world.calendar_url, "farmcalendar", [("api/v1/Plans/", ["GET"])])
    pesticide = await made(world, "plot", "Pesticides")
    plan = {"@id": world.ids["A"], "hasAgriParcel": world.ref("b1"), "basedOn": [{"@id": pesticide}]}
    meddling.answer(world, "GET", "Plans/", [plan])
    assert_refused(world, await (await world.as_("plot")).delete(f"Pesticides/{pesticide}/"))


async def test_an_edit_waits_for_a_write_that_comes_to_name_its_material(world):
    pesticide, gate = await made(world, "plot", "Pesticides"), meddling.hold(world, "POST", f"{SPRAYS}/")
    plot, spray = await world.as_("plot"), {"title": "x", "operatedOn": world.ref("b1"), "usesPesticide": pesticide}
    using = asyncio.create_task((await world.as_("mixed")).post(f"{SPRAYS}/", spray))
    await gate.reached.wait()
    editing = asyncio.create_task(plot.patch(f"Pesticides/{pesticide}/", {"status": 2}))
    for _ in range(8):  # whole requests, in which time an unhindered edit would be forwarded
        await plot.get("Pesticides/")
    gate.open()
    assert ((await using).status, (await editing).status) == (201, 403)
    assert [request.method for request in world.writes] == ["POST"]


@pytest.mark.parametrize(("collection", "used_in", "field"), USES[1:])
async def test_an_old_records_material_is_read_without_its_price_while_in_sight(world, collection, used_in, field):
    await world.change(services.update, "FC", {"private_materials": False})
    material = await made(world, "bees_admin", collection, **PRICE)
    await made(world, "bees_admin", collection)
    use, path = await made(world, "plot", used_in, **{field: material}), f"{collection}/{material}/"
    place = shapes.SHAPES[used_in].parcel_field
    world.records.save(used_in, {place: world.ids["a1"]}, use)
    await world.change(services.update, "FC", {"private_materials": True})

    viewer, priceless = await world.as_("viewer"), world.records.show(collection, material) | dict.fromkeys(PRICE, "")
    assert (await viewer.get(path)).records == (await viewer.get(f"{collection}/")).records == [priceless]
    editor = await world.as_("editor")
    assert_refused(world, await editor.post(f"{used_in}/", {"title": "x", place: world.ref("a2"), field: material}))
    assert_refused(world, await editor.patch(path, PRICE))
    for change in ({place: world.ids["b1"]}, {place: world.ids["a1"], field: None}):
        world.records.save(used_in, change, use)
        assert await listed(viewer, f"{collection}/") == set()
        assert (await viewer.get(path)).status == 404
        world.records.save(used_in, {place: world.ids["a1"], field: material}, use)
        assert (await viewer.get(path)).status == 200


@on_both_stores
async def test_an_advisers_pesticide_is_used_at_a_host_and_read_there_on_any_gateway(world, start):
    pesticide = await made(world, "plot", "Pesticides", **PRICE)
    await grant(world, "plot", "c1")
    other = await start()
    bees = await other.client("bees_admin", CALENDAR)
    assert await listed(bees, "Pesticides/") == set()
    await made(world, "plot", SPRAYS, operatedOn=world.ref("c1"), usesPesticide=pesticide)
    await other.gateway.state.catch_up()
    [shown] = (await bees.get("Pesticides/")).records
    assert (shown["hasCommercialName"], shown["hasCost"]) == ("x", "")
    assert_refused(world, await (await world.as_("olives_admin")).patch(f"Pesticides/{pesticide}/", PRICE))


async def test_a_guest_lends_no_material_that_they_cannot_view(world):
    pesticide = await made(world, "editor", "Pesticides")
    await grant(world, "nobody", "c1")
    adder = await give(world, "nobody", ["add"], "tenant")
    spray = {"title": "x", "operatedOn": world.ref("c1"), "usesPesticide": pesticide}
    assert_refused(world, await adder.post(f"{SPRAYS}/", spray))
    assert (await adder.post(f"{SPRAYS}/", spray | {"operatedOn": world.ref("a1")})).status == 201
    assert (await adder.get(f"Pesticides/{pesticide}/")).status == 404


async def test_the_callers_own_records_are_searched_once_and_may_fail(crowded):
    pesticide, plot = await made(crowded, "bees_admin", "Pesticides"), await crowded.as_("plot")
    use = crowded.plant(SPRAYS, "a1", usesPesticide=pesticide)
    assert await listed(plot, "Pesticides/") == {pesticide}
    assert not lists.took_whole(crowded, f"{SPRAYS}/")
    crowded.calendar.received.clear()
    assert await listed(plot, "Pesticides/") == {pesticide}
    assert [one.uri.split("/")[3:-1] for one in crowded.calendar.received] == [["Pesticides"], [SPRAYS, use]]
    meddling.answer(crowded, "GET", f"{SPRAYS}/.*", b"", 500)
    assert await listed(plot, "Pesticides/") == set()
