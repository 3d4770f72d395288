"""What keeps a record of FarmCalendar's with its tenant, when a write takes its parcel away."""

import pytest

from gatekeeper.core.directory import tenants, users
from tests.handlers.proxy.test_access_cases import listed
from tests.support import meddling
from tests.support.http import multipart
from tests.support.world import id_of


@pytest.mark.parametrize("user", ["olives_admin", "admin"])
@pytest.mark.parametrize("doomed", ["Farm", "FarmParcels"])
async def test_assets_that_outlive_their_parcel_stay_with_its_tenant(make_world, user, doomed):
    world = await make_world(catalog={"default_tenant": "bees"})
    parcel = world.ids["unseen"] = world.records.add("FarmParcels", farm=world.ids["A"])
    kinds = ("FarmCrops", "FarmAnimals", "AgriculturalMachines", "GenericFarmAssets")
    assets = {kind: world.plant(kind, "unseen") for kind in kinds}
    path = f"{doomed}/{world.ids['A'] if doomed == 'Farm' else parcel}/"
    assert (await (await world.as_(user)).delete(path)).status == 204
    for kind, asset in assets.items():
        assert await listed(await world.as_("reader"), f"{kind}/") == {asset}
        assert await listed(await world.as_("bees_admin"), f"{kind}/") == set()


async def test_an_asset_whose_parcel_is_deleted_inside_the_calendar_stays_with_its_creator(world):
    created = await (await world.as_("editor")).post("FarmCrops/", {"name": "x", "hasAgriParcel": world.ref("a1")})
    world.records.delete(world.ids["a1"])
    assert await listed(await world.as_("reader"), "FarmCrops/") == {id_of(created.records[0])}


@pytest.mark.parametrize("user", ["editor", "admin"])
async def test_a_record_whose_parcel_is_cleared_stays_with_the_tenant_that_had_it(make_world, user):
    world = await make_world(catalog={"default_tenant": "bees"})
    client, cleared = await world.as_(user), set()
    ways = [{"json": {"operatedOn": None}}, {"form": {"operatedOn": ""}}, multipart([("operatedOn", "")])]
    if user == "admin":  # whose body is passed on even if the gateway cannot read it
        ways.append({"form": [("operatedOn", world.ids["a1"]), ("operatedOn", "")]})
    for options in ways:
        cleared.add(record := world.plant("IrrigationOperations", "a1"))
        answer = await client.patch(f"IrrigationOperations/{record}/", **options)
        assert answer.records[0]["operatedOn"] is None
    assert await listed(await world.as_("reader"), "IrrigationOperations/") == cleared
    assert await listed(await world.as_("bees_admin"), "IrrigationOperations/") == set()


async def test_a_put_that_leaves_the_parcel_out_may_clear_it_and_one_that_keeps_it_stores_nothing(world):
    editor, record = await world.as_("editor"), world.plant("Observations", "a1")
    await editor.put(f"Observations/{record}/", {"title": "x", "hasAgriParcel": world.ref("a2")})
    assert len(world.view.ownerships) == 0
    await editor.put(f"Observations/{record}/", {"title": "x"})
    assert world.view.ownerships[record].tenant_id == world.tenant_id("olives")


async def test_a_record_cleared_on_a_farm_with_no_owner_is_not_its_creators_again(world):
    olives = await world.as_("olives_admin")
    [crop] = (await olives.post("FarmCrops/", {"name": "x", "hasAgriParcel": world.ref("a1")})).records
    await world.change(tenants.assign_farms, [world.ids["A"]], None)
    await (await world.as_("admin")).patch(f"FarmCrops/{id_of(crop)}/", {"hasAgriParcel": None})
    assert await listed(olives, "FarmCrops/") == set()


async def test_a_platform_admins_edit_does_not_bring_a_farm_into_their_tenant(world):
    await world.change(users.update, world.user("admin").id, {"tenant_id": world.tenant_id("olives")})
    meddling.answer(world, "GET", "Farm/.+", {}, 404)
    assert (await (await world.as_("admin")).patch(f"Farm/{world.ids['C']}/", {"name": "x"})).status == 200
    assert world.view.farms[world.ids["C"]].tenant_id == world.tenant_id("bees")
