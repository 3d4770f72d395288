"""The wall between tenants, case by case. tests/support/world.py says who has what."""

import pytest

from gatekeeper.commands.demo.shapes import SHAPES, reference
from gatekeeper.core.directory import services
from tests.support.http import multipart
from tests.support.mongod import on_both_stores
from tests.support.world import id_of

LINKED = [name for name, shape in SHAPES.items() if shape.parcel_field]
SHARED = ["FarmCalendarActivityTypes", "Fertilizers", "Pesticides"]
ACTIVITIES = "FarmCalendarActivities"


async def listed(client, path):
    answer = await client.get(path)
    assert answer.status == 200, answer.text
    return {id_of(record) for record in answer.records}


def assert_refused(world, answer):
    assert answer.status == 403, answer.text
    assert world.writes == []


async def test_each_caller_lists_only_their_own_in_all_24_collections(world):
    ids = world.ids
    planted = {(name, parcel): world.plant(name, parcel) for name in LINKED for parcel in ("a1", "a2", "b1", "c1")}
    shared = {name: world.records.add(name) for name in SHARED}
    assert len({"Farm", "FarmParcels", *LINKED, *SHARED}) == 24
    for user, farms, parcels in [
        ("viewer", "A", "a1 a2"),
        ("crewman", "A", "a1 a2"),
        ("plot", "A", "a1"),
        ("reader", "A B", "a1 a2 b1"),
        ("olives_admin", "A B", "a1 a2 b1"),
        ("bees_admin", "C", "c1"),
        ("admin", "A B C", "a1 a2 b1 c1"),
    ]:
        client = await world.as_(user)
        for query in ("", "?format=json"):
            assert await listed(client, f"Farm/{query}") == {ids[name] for name in farms.split()}
            assert await listed(client, f"FarmParcels/{query}") == {ids[name] for name in parcels.split()}
        for name in LINKED:
            kinds = [other for other in LINKED if SHAPES[other].is_activity] if name == ACTIVITIES else [name]
            assert await listed(client, f"{name}/") == {planted[kind, p] for kind in kinds for p in parcels.split()}
        for name in SHARED:
            assert await listed(client, f"{name}/") == {shared[name]}


async def test_no_write_into_another_tenant_reaches_the_calendar_in_any_collection(world):
    editor, c1 = await world.as_("editor"), world.ref("c1")
    for name in LINKED:
        shape = SHAPES[name]
        ours, theirs = world.plant(name, "a1"), world.plant(name, "c1")
        assert_refused(world, await editor.post(f"{name}/", shape.example | {shape.parcel_field: c1}))
        assert_refused(world, await editor.patch(f"{name}/{ours}/", {shape.parcel_field: c1}))
        assert_refused(world, await editor.put(f"{name}/{ours}/", shape.example | {shape.parcel_field: c1}))
        assert_refused(world, await editor.patch(f"{name}/{theirs}/", {shape.parcel_field: world.ref("a1")}))
        assert_refused(world, await editor.patch(f"{name}/{theirs}/", {"description": "x"}))
        assert_refused(world, await editor.delete(f"{name}/{theirs}/"))
    for path in (
        f"Farm/{world.ids['C']}/",
        f"FarmParcels/{world.ids['c1']}/",
        *(f"{n}/{world.records.add(n)}/" for n in SHARED),
    ):
        assert_refused(world, await editor.patch(path, {"description": "x"}))
        assert_refused(world, await editor.delete(path))
    assert_refused(world, await editor.post("FarmParcels/", {"identifier": "x", "farm": world.ref("C")}))
    assert_refused(world, await editor.patch(f"FarmParcels/{world.ids['a1']}/", {"farm": world.ref("C")}))


async def test_an_editor_adds_changes_and_deletes_in_every_collection_of_their_farm(world):
    editor = await world.as_("editor")
    assert (await editor.patch(f"Farm/{world.ids['A']}/", {"description": "ours"})).status == 200
    for name, parcel in zip(LINKED, ["a1", "a2"] * len(LINKED), strict=False):
        shape = SHAPES[name]
        created = await editor.post(f"{name}/", {"@id": "", **shape.example, shape.parcel_field: world.ref(parcel)})
        assert created.status == 201, created.text
        [record] = created.records
        assert (await editor.patch(f"{name}/{id_of(record)}/", record)).status == 200
        assert (await editor.delete(f"{name}/{id_of(record)}/")).status == 204
        assert not world.records.has(name, id_of(record))


async def test_a_record_out_of_scope_looks_like_one_that_does_not_exist(world):
    viewer = await world.as_("viewer")
    missing = "11111111-1111-4111-8111-111111111111"
    for name, theirs in [
        ("Farm", world.ids["C"]),
        ("FarmParcels", world.ids["b1"]),
        ("Alerts", world.plant("Alerts", "c1")),
    ]:
        for ending in ("/", "", "/?format=json", "/?format=api", ".json", ".api"):
            for method in ("GET", "HEAD", "OPTIONS"):
                hidden, absent = [await viewer.request(method, f"{name}/{one}{ending}") for one in (theirs, missing)]
                for answer in (hidden, absent):
                    del answer.headers["X-Request-ID"], answer.headers["Date"]
                assert hidden.status == 404
                assert hidden == absent


async def test_a_viewer_cannot_edit(world):
    assert_refused(world, await (await world.as_("viewer")).patch(f"Farm/{world.ids['A']}/", {"description": "x"}))
    assert list(world.calendar.received) == []


@on_both_stores
async def test_a_parcel_made_inside_the_calendar_works_at_once(world):
    viewer, editor = await world.as_("viewer"), await world.as_("editor")
    read, referred, written = (world.records.add("FarmParcels", farm=world.ids["A"]) for _ in range(3))
    crop = world.records.add("FarmCrops", hasAgriParcel=referred)
    assert (await viewer.get(f"FarmParcels/{read}/")).status == 200
    assert await listed(viewer, "FarmCrops/") == {crop}
    assert (await editor.post("FarmCrops/", {"name": "x", "hasAgriParcel": written})).status == 201


@pytest.mark.parametrize(
    ("query", "headers"),
    [("?format=api", {}), ("?f%6Frmat=api", {}), ("?format=json&format=api", {}), ("", {"Accept": "text/html"})],
)
async def test_the_html_view_never_reaches_a_scoped_caller(world, query, headers):
    editor = await world.as_("editor")
    listing = await editor.get(f"FarmParcels/{query}", headers=headers)
    invalid = await editor.post(f"Observations/{query}", {"hasAgriParcel": world.ref("a1")}, headers=headers)
    assert {id_of(record) for record in listing.records} == {world.ids["a1"], world.ids["a2"]}
    assert (invalid.status, invalid.records) == (400, [{"title": ["This field is required."]}])
    assert not any(world.ids[name] in answer.text for name in ("B", "b1", "C", "c1") for answer in (listing, invalid))


async def test_a_reference_is_understood_in_every_spelling_and_encoding(world):
    editor = await world.as_("editor")
    for parcel, status in (("c1", 403), ("a1", 201)):
        plain = world.ids[parcel]
        for text in (
            plain,
            f"urn:farmcalendar:Parcel:{plain}",
            plain.upper().replace("-", ""),
            f"{world.ids['a2']}:{{{plain}}}",
        ):
            fields = {"title": "x", "operatedOn": text}
            for options in (
                {"json": fields},
                {"json": fields | {"operatedOn": {"@id": text}}},
                {"form": fields},
                multipart(fields.items()),
            ):
                assert (await editor.post("IrrigationOperations/", **options)).status == status
        assert len(world.writes) == (16 if status == 201 else 0)


@pytest.mark.parametrize(
    ("collection", "field", "target"),
    [
        ("Alerts", "relatedObservation", "Observations"),
        ("Observations", "isPartOfActivity", "CompostOperations"),
        ("CropGrowthStageObservations", "hasAgriCrop", "FarmCrops"),
        (ACTIVITIES, "usesAgriculturalMachinery", "AgriculturalMachines"),
    ],
)
async def test_a_write_refers_only_to_what_the_caller_may_view(world, collection, field, target):
    mixed = await world.as_("mixed")

    def post(*parcels):
        references = [reference(target, world.plant(target, parcel)) for parcel in parcels]
        value = references if field.startswith("uses") else references[-1]
        return mixed.post(f"{collection}/", {"title": "x", "hasAgriParcel": world.ref("b1"), field: value})

    assert_refused(world, await post("a1", "c1"))
    assert (await post("a1")).status == 201


async def test_a_nested_url_needs_view_on_its_parent(world):
    editor, body = await world.as_("editor"), {"title": "x", "hasAgriParcel": world.ref("a1")}
    ours, theirs = world.plant("CompostOperations", "a2"), world.plant("CompostOperations", "c1")
    world.plant("Observations", "c1", isPartOfActivity=theirs)
    assert_refused(world, await editor.post(f"CompostOperations/{theirs}/Observations/", body))
    assert await listed(editor, f"CompostOperations/{theirs}/Observations/") == set()
    created = await editor.post(f"CompostOperations/{ours}/Observations/", body)
    assert await listed(editor, f"CompostOperations/{ours}/Observations/") == {id_of(created.records[0])}


@on_both_stores
async def test_a_record_with_no_parcel_belongs_to_the_tenant_that_made_it(world):
    unrecorded = world.records.add("Observations")
    created = await (await world.as_("editor")).post("Observations/", {"title": "x"})
    assert created.status == 201
    made = id_of(created.records[0])
    for path in ("Observations/", f"{ACTIVITIES}/"):
        assert await listed(await world.as_("plot"), path) == {made}
        assert await listed(await world.as_("bees_admin"), path) == set()
        assert await listed(await world.as_("admin"), path) == {made, unrecorded}


@on_both_stores
async def test_a_shared_record_is_seen_by_all_and_changed_by_its_tenant(world):
    await world.change(services.update, "FC", {"private_materials": False})
    editor, bees = await world.as_("editor"), await world.as_("bees_admin")
    for name in SHARED:
        path = f"{name}/{id_of((await editor.post(f'{name}/', SHAPES[name].example)).records[0])}/"
        assert (await editor.patch(path, {"description": "ours"})).status == 200
        assert (await bees.get(path)).status == 200
        world.calendar.received.clear()
        assert_refused(world, await bees.patch(path, {"description": "theirs"}))
        assert_refused(world, await bees.delete(path))
        assert (await editor.delete(path)).status == 204


@pytest.mark.parametrize(("user", "parcel"), [("mixed", "a1"), ("plot", "a2"), ("reader", "a1")])
async def test_an_action_counts_only_on_the_scope_that_it_was_granted_on(world, user, parcel):
    assert_refused(world, await (await world.as_(user)).delete(f"{ACTIVITIES}/{world.plant(ACTIVITIES, parcel)}/"))


async def test_a_whole_record_may_be_sent_back_with_what_has_not_changed(world):
    plot, path = await world.as_("plot"), f"FarmParcels/{world.ids['a1']}/"
    [record] = (await plot.get(path)).records
    assert_refused(world, await plot.patch(path, record | {"farm": world.ref("B")}))
    assert_refused(world, await plot.patch(path, record | {"farm": None}))
    assert (await plot.patch(path, record | {"description": "new"})).status == 200
    assert (await plot.patch(path, record | {"farm": world.ids["A"]})).status == 200


@on_both_stores
async def test_a_parcel_moved_to_another_tenant_is_gone_for_its_old_holder(world):
    plot, path, crop = await world.as_("plot"), f"FarmParcels/{world.ids['a1']}/", world.plant("FarmCrops", "a1")
    assert await listed(plot, "FarmCrops/") == {crop}
    assert (await (await world.as_("admin")).patch(path, {"farm": world.ref("C")})).status == 200
    assert await listed(plot, "FarmCrops/") == set()
    assert await listed(plot, "Farm/") == set()
    assert (await plot.get(path)).status == 404
    assert await listed(await world.as_("bees_admin"), "FarmCrops/") == {crop}


async def test_a_parcel_grant_shows_its_farm_in_outline_only(world):
    plot = await world.as_("plot")
    outline = {"@id": world.ref("A")["@id"], "@type": "Farm", "name": "A", "hasAgriParcel": [world.ref("a1")]}
    outline |= dict.fromkeys(["description", "administrator", "telephone", "vatID", "status", "created_at"], "")
    outline |= {"address": {"municipality": ""}, "contactPerson": {"@type": "Person", "firstname": "", "lastname": ""}}
    for path in ("Farm/", "Farm/", f"Farm/{world.ids['A']}/", f"Farm/{world.ids['A']}/?format=json"):
        assert (await plot.get(path)).records == [outline]
    assert_refused(world, await plot.patch(f"Farm/{world.ids['A']}/", {"name": "x"}))
    assert_refused(world, await plot.post("FarmParcels/", {"identifier": "x", "farm": world.ref("A")}))


@on_both_stores
async def test_a_new_farm_needs_the_whole_tenant_and_joins_it(world):
    assert_refused(world, await (await world.as_("editor")).post("Farm/", {"name": "D"}))
    olives = await world.as_("olives_admin")
    created = await olives.post(
        "Farm/", {"name": "D", "@id": world.ref("C")["@id"], "hasAgriParcel": [world.ref("c1")]}
    )
    farm = id_of(created.records[0])
    assert await listed(olives, "Farm/") == {world.ids["A"], world.ids["B"], farm}
    assert await listed(await world.as_("bees_admin"), "Farm/") == {world.ids["C"]}
    assert (await olives.post("FarmParcels/", {"identifier": "d1", "farm": farm})).status == 201


async def test_a_tenant_admin_cannot_touch_another_tenant(world):
    olives = await world.as_("olives_admin")
    assert_refused(world, await olives.patch(f"FarmParcels/{world.ids['c1']}/", {"description": "x"}))


@pytest.mark.parametrize("user", ["nobody", "loner"])
async def test_a_user_with_no_grant_is_refused(world, user):
    client = await world.as_(user)
    for path in ("Farm/", "Fertilizers/", "schema/"):
        assert (await client.get(path)).status == 403
    assert list(world.calendar.received) == []
