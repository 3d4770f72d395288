"""What a write does to records other than its own, and whose a record is afterwards."""

import asyncio
import uuid

import pytest

from gatekeeper.commands.demo import shapes
from gatekeeper.commands.demo.shapes import TYPES
from gatekeeper.core.directory import services, tenants
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.proxy.explain import explain
from tests.handlers.proxy.test_access_cases import assert_refused, listed
from tests.handlers.proxy.test_scoped_writing import give
from tests.support import meddling
from tests.support.http import multipart
from tests.support.world import CALENDAR, id_of

USES = [
    (TYPES, "Alerts", "activityType"),
    ("Fertilizers", "FertilizationOperations", "usesFertilizer"),
    ("Pesticides", "CropProtectionOperations", "usesPesticide"),
    ("Pesticides", "SprayingRecommendation", "usesPesticide"),
]


async def made_by(world, user, collection, **fields):
    answer = await (await world.as_(user)).post(f"{collection}/", shapes.SHAPES[collection].example | fields)
    assert answer.status == 201, answer.text
    world.calendar.received.clear()
    return id_of(answer.records[0])


async def seen_by(world, record, collection="FarmAnimals"):
    users = ("plot", "editor", "mixed", "reader", "bees_admin")
    return {user for user in users if record in await listed(await world.as_(user), f"{collection}/")}


# Cascades


@pytest.mark.parametrize("collection", ["CropGrowthStageObservations", "CropStressIndicatorObservations"])
async def test_a_crop_is_not_deleted_with_an_observation_that_the_caller_may_not_delete(world, collection):
    crop = world.plant("FarmCrops", "a1")
    world.plant(collection, "a1", hasAgriCrop=crop)
    world.plant(collection, "c1", hasAgriCrop=world.plant("FarmCrops", "c1"))
    other = world.plant(collection, "b1", hasAgriCrop=crop, title="a secret")
    answer = await (await world.as_("plot")).delete(f"FarmCrops/{crop}/")
    assert_refused(world, answer)
    assert answer.json["code"] == "cascade_out_of_scope"
    assert not any(word in answer.text for word in (other, world.ids["b1"], world.ids["B"], "secret", collection))
    assert (await (await world.as_("olives_admin")).delete(f"FarmCrops/{crop}/")).status == 204
    assert len(world.records.ids(collection)) == 1


async def test_explain_shows_an_admin_what_is_in_the_way_within_their_tenant(world):
    for parcel, is_named in (("b1", True), ("c1", False)):
        crop = world.plant("FarmCrops", "a1")
        world.plant("CropGrowthStageObservations", parcel, hasAgriCrop=crop)
        asker = Actor("olives_admin", world.user("olives_admin").id)
        told = await explain(world.gateway, asker, world.user("plot").id, "DELETE", f"{CALENDAR}FarmCrops/{crop}/")
        assert (told.allowed, world.ids[parcel] in str(told.facts)) == (False, is_named)
    assert world.writes == []


async def test_a_type_is_not_deleted_with_its_own_tenants_activities_out_of_scope(world):
    kind, plot = await made_by(world, "plot", TYPES), await world.as_("plot")
    world.plant("IrrigationOperations", "a1", activityType=kind)
    other = world.plant("IrrigationOperations", "a2", activityType=kind)
    assert_refused(world, await plot.delete(f"{TYPES}/{kind}/"))
    assert (await plot.patch(f"{TYPES}/{kind}/", {"description": "ours"})).status == 200
    world.records.delete(other)
    assert (await plot.delete(f"{TYPES}/{kind}/")).status == 204


async def test_a_delete_that_only_clears_links_needs_nothing_more(world):
    machine, parent = world.plant("AgriculturalMachines", "a1"), world.plant("CompostOperations", "a1")
    other = world.plant("IrrigationOperations", "b1", usesAgriculturalMachinery=[machine], isPartOfActivity=parent)
    for path in (f"AgriculturalMachines/{machine}/", f"CompostOperations/{parent}/"):
        assert (await (await world.as_("plot")).delete(path)).status == 204
    assert world.records.has("IrrigationOperations", other)


@pytest.mark.parametrize(("body", "status"), [(b"", 500), ([{"hasAgriCrop": 7}], 200), (["text"], 200)])
async def test_a_delete_whose_reach_cannot_be_learnt_is_not_forwarded(world, body, status):
    meddling.answer(world, "GET", "CropStressIndicatorObservations/", body, status)
    assert (await (await world.as_("plot")).delete(f"FarmCrops/{world.plant('FarmCrops', 'a1')}/")).status == 502
    assert world.writes == []


async def test_a_delete_waits_for_a_write_that_names_its_record(world):
    kind, gate = await made_by(world, "editor", TYPES), meddling.hold(world, "POST", "Alerts/")
    editor, bees = await world.as_("editor"), await world.as_("bees_admin")
    using = asyncio.create_task(bees.post("Alerts/", {"title": "x", "activityType": kind}))
    await gate.reached.wait()
    deleting = asyncio.create_task(editor.delete(f"{TYPES}/{kind}/"))
    for _ in range(8):  # whole requests, in which time an unhindered delete would be forwarded
        await editor.get("Pesticides/")
    gate.open()
    assert ((await using).status, (await deleting).status) == (201, 403)


async def test_a_write_that_names_a_record_waits_for_its_delete(world):
    kind = await made_by(world, "editor", TYPES)
    gate = meddling.hold(world, "GET", "FarmCalendarActivities/", after_acting=True)
    editor, bees = await world.as_("editor"), await world.as_("bees_admin")
    deleting = asyncio.create_task(editor.delete(f"{TYPES}/{kind}/"))
    await gate.reached.wait()
    using = asyncio.create_task(bees.post("Alerts/", form=[("title", "x"), ("activityType", kind)]))
    assert (await bees.post("Alerts/", {"title": "of no such type"})).status == 201
    for _ in range(3):
        await editor.get("Pesticides/")
    gate.open()
    assert ((await deleting).status, (await using).status) == (204, 400)


# Records that lose their parcel


async def test_an_animal_stays_with_its_farm_and_then_with_the_whole_tenant(world):
    animal, olives = world.plant("FarmAnimals", "b1"), await world.as_("olives_admin")
    assert (await olives.delete(f"FarmParcels/{world.ids['b1']}/")).status == 204
    assert await seen_by(world, animal) == {"mixed", "reader"}
    assert (await (await world.as_("mixed")).patch(f"FarmAnimals/{animal}/", {"name": "x"})).status == 200
    world.calendar.received.clear()
    assert_refused(world, await (await world.as_("editor")).delete(f"FarmAnimals/{animal}/"))

    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
    assert await seen_by(world, animal) == {"bees_admin"}
    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("olives"))
    assert (await olives.delete(f"Farm/{world.ids['B']}/")).status == 204
    assert await seen_by(world, animal) == {"reader"}
    assert (await olives.delete(f"FarmAnimals/{animal}/")).status == 204


async def test_a_record_whose_parcel_is_cleared_stays_with_its_farm(world):
    record = world.plant("Observations", "b1")
    assert (await (await world.as_("mixed")).patch(f"Observations/{record}/", {"hasAgriParcel": None})).status == 200
    assert await seen_by(world, record, "Observations") == {"mixed", "reader"}


@pytest.mark.parametrize(("collection", "first"), [("FarmAnimals", "a1"), ("Observations", None)])
async def test_a_parcel_lost_inside_the_calendar_leaves_a_record_with_its_last_farm(world, collection, first):
    record = await made_by(world, "olives_admin", collection, hasAgriParcel=world.ids.get(first))
    await (await world.as_("olives_admin")).patch(f"{collection}/{record}/", {"hasAgriParcel": world.ref("b1")})
    world.records.save(collection, {"hasAgriParcel": None}, record)
    assert await seen_by(world, record, collection) == {"mixed", "reader"}


# Materials and activity types


@pytest.mark.parametrize(("collection", "used_in", "field"), USES[1:])
async def test_a_tenants_materials_are_its_own_and_the_others_are_common(world, collection, used_in, field):
    ours, common = await made_by(world, "plot", collection), world.records.add(collection)
    editor, bees = await world.as_("editor"), await world.as_("bees_admin")
    assert await listed(editor, f"{collection}/") == {ours, common}
    assert await listed(bees, f"{collection}/") == {common}
    assert (await bees.get(f"{collection}/{ours}/")).status == 404
    choices = [{"value": one} for one in (ours, common, "odd")]
    meddling.answer(world, "OPTIONS", f"{used_in}/", {"actions": {"POST": {field: {"choices": choices}}}})
    assert (await bees.options(f"{used_in}/")).json["actions"]["POST"][field]["choices"] == [{"value": common}]

    hidden, absent = [await bees.post(f"{used_in}/", {"title": "x", field: one}) for one in (ours, str(uuid.uuid4()))]
    assert (hidden.status, hidden.json) == (absent.status, absent.json)
    assert_refused(world, hidden)
    assert_refused(world, await bees.delete(f"{collection}/{ours}/"))
    assert_refused(world, await editor.patch(f"{collection}/{common}/", {"hasCost": "0"}))
    for client, material in ((bees, common), (editor, common), (editor, ours)):
        assert (await client.post(f"{used_in}/", {"title": "x", field: material})).status == 201
    assert (await editor.delete(f"{collection}/{ours}/")).status == 204


@pytest.mark.parametrize(("collection", "used_in", "field"), USES)
async def test_a_shared_record_is_changed_only_while_no_other_tenant_uses_it(world, collection, used_in, field):
    await world.change(services.update, "FC", {"private_materials": False})
    record, olives = await made_by(world, "editor", collection), await world.as_("olives_admin")
    path = f"{collection}/{record}/"
    world.plant(used_in, "b1", **{field: record})
    for parcel in (world.ids["c1"], None):
        use = await made_by(
            world, "bees_admin", used_in, **{field: record, shapes.SHAPES[used_in].parcel_field: parcel}
        )
        for answer in (await olives.patch(path, {"description": "x"}), await olives.delete(path)):
            assert_refused(world, answer)
            assert answer.json["code"] == "shared_record"
        world.records.delete(use)
    assert (await olives.patch(path, {"description": "x"})).status == 200
    assert (await olives.delete(path)).status == 204


async def test_the_default_tenant_edits_an_unassigned_material_only_while_no_other_uses_it(make_world):
    world = await make_world(catalog={"default_tenant": "olives"})
    pesticide, olives = world.records.add("Pesticides"), await world.as_("olives_admin")
    use = world.plant("CropProtectionOperations", "c1", usesPesticide=pesticide)
    answer = await olives.patch(f"Pesticides/{pesticide}/", {"hasCost": "9"})
    assert_refused(world, answer)
    assert answer.json["code"] == "shared_record"
    world.records.delete(use)
    assert (await olives.patch(f"Pesticides/{pesticide}/", {"hasCost": "9"})).status == 200


async def test_a_material_that_others_used_while_it_was_shared_is_not_deleted_from_their_records(world):
    pesticide, olives = await made_by(world, "editor", "Pesticides"), await world.as_("olives_admin")
    path = f"CropProtectionOperations/{world.plant('CropProtectionOperations', 'c1', usesPesticide=pesticide)}/"
    assert_refused(world, await olives.delete(f"Pesticides/{pesticide}/"))
    assert_refused(world, await olives.patch(f"Pesticides/{pesticide}/", {"hasCost": "9"}))
    bees = await world.as_("bees_admin")
    assert (await bees.patch(path, (await bees.get(path)).records[0])).status == 200


async def test_a_shared_collection_whose_uses_are_unknown_is_deleted_from_by_platform_admins(make_world):
    world = await make_world(catalog={"shared_collections": ["GenericFarmAssets"]})
    path = f"GenericFarmAssets/{await made_by(world, 'editor', 'GenericFarmAssets')}/"
    assert_refused(world, await (await world.as_("editor")).delete(path))
    assert (await (await world.as_("editor")).patch(path, {"name": "x"})).status == 200


# Status, and read-only fields


async def test_marking_a_record_as_deleted_needs_delete(world):
    client = await give(world, "nobody", ["view", "add", "edit"], "tenant")
    crop = f"FarmCrops/{world.plant('FarmCrops', 'a1')}/"
    material = f"Fertilizers/{await made_by(world, 'editor', 'Fertilizers')}/"
    as_file = multipart([("status", "")])
    as_file["body"] = as_file["body"].replace('"status"', '"status"; filename="2"')
    for path in (crop, material, f"Farm/{world.ids['A']}/", f"FarmParcels/{world.ids['a1']}/"):
        for options in (
            {"json": {"status": 2}},
            {"json": {"status": "2"}},
            {"form": {"status": "2"}},
            {"form": [("status", "1"), ("status", "2")]},
            multipart([(" status", "2")]),
            as_file,
        ):
            assert_refused(world, await client.patch(path, **options))
    assert_refused(world, await client.put(crop, {"name": "x", "status": 2}))
    assert (await client.patch(crop, {"status": 0})).status == 200
    assert (await client.patch(f"Alerts/{world.plant('Alerts', 'a1')}/", {"status": 2})).status == 200
    assert (await (await world.as_("plot")).patch(crop, {"status": 2})).records[0]["status"] == 2
    assert (await client.patch(crop, form={"name": "y", "status": "2"})).status == 200


async def test_an_old_copy_may_be_sent_back_whatever_its_read_only_fields_list(world):
    await world.register(world.calendar_url, "farmcalendar", shapes.routes(later=True))
    plot, compost = await world.as_("plot"), world.plant("CompostOperations", "a1")
    milking = world.plant("AnimalLactatingActivities", "a1")
    listed_ones = [
        world.plant("FarmCrops", "a1"),
        world.plant("IrrigationOperations", "a1", isPartOfActivity=compost),
        *(world.plant("Observations", "a1", isPartOfActivity=parent) for parent in (compost, milking)),
    ]
    paths = [
        f"FarmParcels/{world.ids['a1']}/",
        f"CompostOperations/{compost}/",
        f"AnimalLactatingActivities/{milking}/",
    ]
    copies = [(await plot.get(path)).records[0] for path in paths]
    for record in listed_ones:
        assert record in str(copies)
        world.records.delete(record)
    for path, copy in zip(paths, copies, strict=True):
        assert (await plot.put(path, copy)).status == 200


# Paths and collections of later versions


async def test_a_path_that_cannot_be_placed_is_for_platform_admins(world):
    export = ("api/v1/FarmAnimals/export/", ["POST"])
    await world.register(world.calendar_url, "farmcalendar", [*shapes.routes(later=True), export])
    world.plant("FarmAnimals", "c1", nationalID="GR 1")
    meddling.answer(world, "GET", "FarmAnimals/export/", {}, 405)
    meddling.answer(world, "POST", "FarmAnimals/export/", [])
    statuses = {"bulk/animal-lactating-activities/": 201, "FarmAnimals/export/": 200}
    for path in statuses:
        answer = await (await world.as_("olives_admin")).post(path, [{"nationalID": "GR 1"}])
        assert (answer.status, answer.json["code"]) == (403, "unjudgeable")
    assert list(world.calendar.received) == []
    for path, status in statuses.items():
        assert (await (await world.as_("admin")).post(path, [{"nationalID": "GR 1"}])).status == status
    assert len(await listed(await world.as_("bees_admin"), "AnimalLactatingActivities/")) == 1
    assert len(world.view.ownerships) == 0


@pytest.mark.parametrize("collection", shapes.LATER_SHAPES)
async def test_the_animal_collections_are_known(world, collection):
    await world.register(world.calendar_url, "farmcalendar", shapes.routes(later=True))
    editor = await world.as_("editor")
    body = {"title": "x", "hasAgriParcel": world.ref("a1"), "hasMilkYield": {"@id": f"urn:x:{uuid.uuid4()}"}}
    assert_refused(world, await editor.post(f"{collection}/", body | {"hasAnimal": world.plant("FarmAnimals", "c1")}))
    assert (await editor.post(f"{collection}/", body | {"hasAnimal": world.plant("FarmAnimals", "a1")})).status == 201
