"""With farms kept apart, the grants on FarmCalendar hold in every service: for members, the office and guests."""

import asyncio

import pytest
from msgspec.structs import replace

from gatekeeper.core.directory import guests, services, tenants, users
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.policies import reading
from tests.owners.test_irrigation import location_ids, rows
from tests.owners.test_names import marked, rain_in
from tests.owners.test_pdm import make, names
from tests.owners.test_restores import add_location
from tests.support.http import multipart
from tests.support.mongod import on_both_stores
from tests.support.world import id_of

EVERYONE = ("viewer", "editor", "mixed", "plot", "reader", "nobody", "olives_admin", "bees_admin", "loner")


@pytest.fixture(autouse=True)
def apart(io_loop, world):
    io_loop.run_sync(world.keep_farms_apart)


def on(world, name):
    return {"headers": {"X-Gatekeeper-Place": f"{'farm' if name.isupper() else 'parcel'}:{world.ids[name]}"}}


async def who_lists(behind, path, among=EVERYONE):
    listed = [(await (await behind.as_(name)).get(path)).json for name in among]
    return [
        name for name, one in zip(among, listed, strict=True) if (one if isinstance(one, list) else one.popitem()[1])
    ]


async def invite(world, name, *scopes, role="Manager", **fields):
    """A guest of olives."""
    user = {"username": name, "guest_of": ["olives"], **fields}
    grants = [
        {"user": name, "tenant": "olives", "service": "FC", "role": role, "scope": f"farm:{world.ids[one]}"}
        for one in scopes
    ]
    await world.apply(users=[user], grants=grants)


@pytest.mark.parametrize(
    ("maker", "place", "seen_by", "deleted_by"),
    [
        ("editor", None, ["viewer", "editor", "mixed", "reader", "olives_admin"], ["editor", "olives_admin"]),
        ("mixed", None, ["mixed", "reader", "olives_admin"], ["mixed", "olives_admin"]),
        (
            "plot",
            None,
            ["viewer", "editor", "mixed", "plot", "reader", "olives_admin"],
            ["editor", "plot", "olives_admin"],
        ),
        ("nobody", None, ["reader", "nobody", "olives_admin"], ["nobody", "olives_admin"]),
        ("olives_admin", None, ["reader", "olives_admin"], ["olives_admin"]),
        ("olives_admin", "a2", ["viewer", "editor", "mixed", "reader", "olives_admin"], ["editor", "olives_admin"]),
    ],
)
async def test_a_farms_record_goes_by_its_place_or_else_its_maker(world, irrigation, maker, place, seen_by, deleted_by):
    client, options = await irrigation.as_(maker), on(world, place) if place else {}
    await client.post("dataset/", rows("soil"), **options)
    assert await who_lists(irrigation, "dataset/") == seen_by
    for name in EVERYONE:
        irrigation.service.received.clear()
        expected = 200 if name in deleted_by else 403 if name in (*seen_by, "reader") else 404
        assert (await (await irrigation.as_(name)).delete("dataset/soil/")).status == expected, name
        assert len(irrigation.service.writes) == (expected == 200)
        if expected == 200:
            await client.post("dataset/", rows("soil"), **options)


async def test_a_place_needs_add_there(world, irrigation):
    for name, options, status in [
        ("viewer", on(world, "A"), 403),
        ("plot", on(world, "A"), 404),
        ("editor", on(world, "B"), 404),
        ("editor", on(world, "C"), 404),
        ("editor", {"headers": {"X-Gatekeeper-Place": f"farm:{world.ids['a1']}"}}, 404),
        ("editor", {"headers": {"X-Gatekeeper-Place": "north"}}, 400),
    ]:
        assert (await (await irrigation.as_(name)).post("dataset/", rows("soil"), **options)).status == status, name
    assert irrigation.service.writes == []


async def test_a_parcel_that_the_request_names_is_the_place(world, irrigation):
    policy = reading.text_of("irrigation").replace(
        'creates.location = "one"', 'creates.location = "one"\nparcels = "query.on"'
    )
    await world.change(services.update, "IRM", {"policy": policy})
    path, point = f"location/parcel-wkt/?on={world.ids['a1']}", {"coordinates": "POINT (1 2)"}
    assert [(await (await irrigation.as_(name)).post(path, point)).status for name in ("viewer", "olives_admin")] == [
        403,
        200,
    ]
    assert await who_lists(irrigation, "location/", ("plot", "nobody")) == ["plot"]


async def test_two_members_and_two_farms_each_have_their_own_of_a_name(world, irrigation):
    north, south, office, viewer = await irrigation.as_("editor", "mixed", "olives_admin", "viewer")
    for client, rain, options in (
        (north, 1, {}),
        (south, 2, {}),
        (office, 3, on(world, "A")),
        (office, 4, on(world, "a2")),
    ):
        assert (await client.post("dataset/", marked("example", rain), **options)).status == 200
    assert [await rain_in(client, "example") for client in (north, south, office)] == [[1, 3], [2], [4]]
    listed = (await viewer.get("dataset/")).json
    assert listed == ["example (editor)", "example (olives_admin)"]
    assert [await rain_in(viewer, name) for name in (*listed, "example (mixed)")] == [[1, 3], [4], 404]


async def test_an_upload_for_a_place_is_not_added_to_a_namesake_that_has_none(world, irrigation):
    office, viewer = await irrigation.as_("olives_admin", "viewer")
    for rain, options in ((1, {}), (2, on(world, "A"))):
        await office.post("dataset/", marked("example", rain), **options)
    assert await rain_in(viewer, "example") == [2]


async def test_an_upload_with_no_place_is_not_added_to_a_namesake_on_a_farm(world, irrigation):
    office, viewer = await irrigation.as_("olives_admin", "viewer")
    for rain, options in ((1, on(world, "A")), (2, {}), (3, {})):
        await office.post("dataset/", marked("example", rain), **options)
    await office.post("dataset/", marked("example (olives_admin - A)", 4))
    assert await rain_in(viewer, "example") == [1, 4]
    assert await rain_in(office, "example (olives_admin - olives)") == [2, 3]


async def test_a_label_names_no_farm_or_maker_that_has_left_the_tenant(world, irrigation):
    office, bees = await irrigation.as_("olives_admin"), world.tenant_id("bees")
    for name, place in (("olives_admin", "A"), ("olives_admin", "B"), ("plot", "a1")):
        await (await irrigation.as_(name)).post("dataset/", rows("soil"), **on(world, place))
    await world.change(tenants.assign_farms, [world.ids["A"]], bees)
    await world.change(users.update, world.user("plot").id, {"tenant_id": bees})
    labels = ["olives_admin - olives", "olives_admin - B", "olives"]
    assert (await office.get("dataset/")).json == [f"soil ({one})" for one in labels]


async def test_reference_data_is_the_tenants_to_see_and_its_makers_or_the_offices_to_change(world, pdm):
    await invite(world, "adviser", "B", role="Viewer")
    await invite(world, "idle")
    disease = await make(await pdm.as_("plot"), "disease/", name="moth")
    among = (*EVERYONE, "adviser", "idle")
    assert await who_lists(pdm, "disease/", among) == [*EVERYONE[:-2], "adviser"]
    pdm.service.received.clear()
    statuses = [(await (await pdm.as_(name)).patch(f"disease/{disease}/", {"name": name})).status for name in among]
    assert statuses == [403, 403, 403, 200, 403, 403, 200, 404, 404, 403, 404]
    assert len(pdm.service.writes) == 2
    run = await (await pdm.as_("adviser")).get(f"model/{disease}/gdd/?parcel_id={world.ids['b1']}")
    assert run.status == 200


async def test_records_from_before_and_of_no_kind_are_the_whole_tenants(world, irrigation):
    await invite(world, "adviser", "A")
    await world.change(tenants.update, world.tenant_id("olives"), {"farms_apart": False})
    await (await irrigation.as_("editor")).post("dataset/", rows("old"))
    await world.keep_farms_apart()
    policy = reading.text_of("irrigation").replace('"integer", kind = "farm"', '"integer"')
    await world.change(services.update, "IRM", {"policy": policy})
    await add_location(await irrigation.as_("editor"), 1)
    for path, doomed in (("dataset/", "old"), ("location/", "1")):
        assert await who_lists(irrigation, path, (*EVERYONE, "adviser")) == list(EVERYONE[:-2])
        assert (await (await irrigation.as_("nobody")).delete(f"{path}{doomed}/")).status == 200


@on_both_stores
async def test_what_a_guest_adds_for_a_host_is_the_hosts_and_stays(world, irrigation):
    await invite(world, "adviser", "A", tenant="bees")
    await world.apply(services=[{"code": "IRM", "tenants": ["olives"]}])  # and not their employer
    adviser = await irrigation.as_("adviser")
    await (await irrigation.as_("editor")).post("dataset/", marked("theirs", 1))
    await (await irrigation.as_("mixed")).post("dataset/", marked("south", 2))
    assert (await adviser.post("dataset/", marked("advice", 3))).status == 200
    assert ((await adviser.get("dataset/")).json, await rain_in(adviser, "theirs")) == (["theirs", "advice"], [1])

    await world.apply(services=[{"code": "IRM", "tenants": ["*"]}])
    assert (await (await irrigation.as_("bees_admin")).get("dataset/")).json == []
    await world.gateway.trail.flush()
    assert "advice" not in (await (await world.client("bees_admin")).get("/api/admin/audit/")).text
    await world.change(guests.delete, world.view.guests.where(user_id=world.user("adviser").id)[0].id)
    assert ((await adviser.get("dataset/")).json, await rain_in(await irrigation.as_("viewer"), "advice")) == ([], [3])


async def test_a_guest_with_no_grant_has_nothing_that_they_made_for_the_host(world, irrigation, pdm):
    await invite(world, "adviser", "A", "B")
    adviser = await pdm.as_("adviser")
    path = f"disease/{await make(adviser, 'disease/', name='moth')}/"
    await (await irrigation.as_("adviser")).post("dataset/", rows("soil"))
    await world.change(lambda draft: draft.delete(*draft.grants.where(user_id=world.user("adviser").id)))
    pdm.service.received.clear()
    assert ((await adviser.delete(path)).status, pdm.service.writes) == (404, [])
    assert await who_lists(irrigation, "dataset/", ["adviser"]) == []
    await invite(world, "adviser", "B")
    assert ((await adviser.delete(path)).status, await who_lists(irrigation, "dataset/", ["adviser"])) == (
        200,
        ["adviser"],
    )


async def test_what_has_no_place_is_its_makers_alone_if_they_may_add_in_several_tenants(world, irrigation, pdm):
    await invite(world, "adviser", "A", tenant="bees", tenant_admin=True)
    adviser, among = await irrigation.as_("adviser"), ("adviser", "olives_admin", "bees_admin")
    await add_location(adviser, 1)
    assert await who_lists(irrigation, "location/", among) == ["adviser"]
    for place in "AC":
        await adviser.post("dataset/", marked("soil", place), **on(world, place))
    assert [await rain_in(await irrigation.as_(name), "soil") for name in among[1:]] == [["A"], ["C"]]
    assert sorted([await rain_in(adviser, name) for name in (await adviser.get("dataset/")).json]) == [["A"], ["C"]]

    adviser = await pdm.as_("adviser")
    crop = await make(await pdm.as_("editor"), "crop/", name="Grape")
    model = await make(adviser, "threat-model/", common_name="On the host's crop", crop_id=crop)
    assert "On the host's crop" in await names(await pdm.as_("viewer"), "threat-model/", field="common_name")
    own, pdm.service.received[:] = await make(await pdm.as_("bees_admin"), "crop/", name="Heather"), []
    for answer in (
        await adviser.patch(f"threat-model/{model}/", {"crop_id": own}),
        await adviser.post("threat-model/", {"common_name": "x", "crop_id": crop}, **on(world, "C")),
    ):
        assert (answer.status, answer.json["code"], pdm.service.writes) == (403, "across_tenants", [])


async def test_a_host_that_has_the_switch_off_or_lacks_the_service_gives_a_guest_nothing(world, irrigation):
    await invite(world, "adviser", "A", tenant="bees")
    await (await irrigation.as_("editor")).post("dataset/", rows("soil"))
    adviser = await irrigation.as_("adviser")
    for closed, opened in (
        ({"services": [{"code": "IRM", "tenants": ["bees"]}]}, {"services": [{"code": "IRM", "tenants": ["*"]}]}),
        ({"tenants": [{"code": "olives", "farms_apart": False}]}, {}),
    ):
        await world.apply(**closed)
        irrigation.service.received.clear()
        assert (await adviser.post("dataset/", rows("x"), **on(world, "A"))).status in (403, 404)
        assert ((await adviser.get("dataset/")).json, irrigation.service.writes) == ([], [])
        await world.apply(**opened)


async def test_a_service_with_roles_needs_one_from_the_records_tenant(world, irrigation):
    await invite(world, "adviser", "A", tenant="bees")
    await (await irrigation.as_("editor")).post("dataset/", rows("soil"))
    roles = [
        {"tenant": code, "service": "IRM", "name": "User", "actions": ["view", "add"]} for code in ("bees", "olives")
    ]
    await world.apply(services=[{"code": "IRM", "access": "roles"}], roles=roles)
    adviser = await irrigation.as_("adviser")
    for code, listed, status in (("bees", [], 403), ("olives", ["soil"], 200)):
        await world.apply(
            grants=[{"user": "adviser", "tenant": code, "service": "IRM", "role": "User", "scope": "tenant"}]
        )
        assert ((await adviser.get("dataset/")).json, (await adviser.post("dataset/", rows("x"))).status) == (
            listed,
            status,
        )


async def test_a_record_does_not_follow_a_farm_that_is_sold(world, irrigation):
    await (await irrigation.as_("editor")).post("dataset/", rows("soil"))
    await world.change(tenants.assign_farms, [world.ids["A"]], world.tenant_id("bees"))
    assert await who_lists(irrigation, "dataset/") == ["reader", "olives_admin"]


async def test_a_record_whose_place_is_deleted_never_returns_to_a_maker_who_lost_that(world, irrigation):
    await (await irrigation.as_("plot")).post("dataset/", rows("soil"))
    await (await world.as_("plot")).post("FarmAnimals/", {"name": "goat"})
    on_a2 = {"user": "plot", "service": "FC", "role": "Manager", "scope": f"parcel:{world.ids['a2']}"}
    await world.change(lambda draft: draft.delete(*draft.grants.where(user_id=world.user("plot").id)))
    await world.apply(grants=[on_a2, on_a2 | {"scope": f"farm:{world.ids['B']}"}])
    people, office = ("editor", "plot", "olives_admin"), await world.as_("olives_admin")
    for doomed, seen_by in ((f"FarmParcels/{world.ids['a1']}/", people[::2]), (f"Farm/{world.ids['A']}/", people[2:])):
        assert (await office.delete(doomed)).status == 204
        assert await who_lists(irrigation, "dataset/", people) == list(seen_by)
        assert [one for one in people if "goat" in (await (await world.as_(one)).get("FarmAnimals/")).text] == [
            *seen_by
        ]


async def test_a_farms_dataset_that_a_restore_brings_back_returns_only_to_a_maker_who_has_the_farm(world, irrigation):
    makers = ["plot", "nobody", "editor"]  # the second one gets no place
    for maker in makers:
        await (await irrigation.as_(maker)).post("dataset/", rows(maker))
    saved, office = dict(irrigation.service.datasets), await irrigation.as_("olives_admin")
    assert [(await office.delete(f"dataset/{name}/")).status for name in makers] == [200] * 3
    await world.change(lambda draft: draft.delete(*draft.grants.where(user_id=world.user("plot").id)))
    irrigation.service.datasets = saved
    assert await who_lists(irrigation, "dataset/") == ["editor", "reader", "nobody", "olives_admin"]
    assert (await office.get("dataset/")).json == makers


async def test_giving_a_tenant_its_own_record_again_opens_it_to_no_other_member(world, irrigation):
    editor, calendar, olives = await irrigation.as_("editor"), await world.as_("editor"), world.tenant_id("olives")
    await editor.post("dataset/", rows("soil"))
    await add_location(editor, 1)
    goat = id_of((await calendar.post("FarmAnimals/", {"name": "goat"})).records[0])
    await world.change(tenants.assign_records, "FarmAnimals", [goat], olives)
    assert [(await (await world.as_(one)).get(f"FarmAnimals/{goat}/")).status for one in ("editor", "plot")] == [
        200,
        404,
    ]
    people = ["plot", "editor", "olives_admin"]
    for collection, record_id, seen_by in (("dataset", "soil", people[1:]), ("location", 1, people[2:])):
        await world.change(ledger.assign, "IRM", collection, [record_id], olives)
        assert await who_lists(irrigation, f"{collection}/", people) == seen_by


async def test_a_read_only_user_has_a_report_of_their_own(world, reporting):
    await world.change(lambda draft: draft.put(replace(world.user("editor"), read_only=True)))
    made = await (await reporting.as_("editor")).post("standalone-observation-report/", **multipart([("data", "[]")]))
    path = f"standalone-observation-report/{made.json['uuid']}/"
    assert [(await (await reporting.as_(name)).get(path)).status for name in ("editor", "viewer")] == [200, 404]


async def test_with_one_tenant_members_are_still_apart_and_the_rest_is_the_offices(world, irrigation):
    await world.change(tenants.delete, world.tenant_id("bees"))
    await add_location(await irrigation.as_("mixed"), 1)
    irrigation.service.locations[9] = {"id": 9, "latitude": 9, "longitude": 9}
    member, office = await irrigation.as_("editor", "olives_admin")
    assert [await location_ids(client) for client in (member, office, await irrigation.as_("loner"))] == [
        [],
        [1, 9],
        [],
    ]
    assert [(await client.post("dataset/weights/", {"10": 1})).status for client in (member, office)] == [403, 200]


async def test_only_a_new_stores_tenants_start_with_the_switch_on(world):
    await world.apply(tenants=[{"code": "figs"}])
    await world.change(services.share_as_before)
    await world.apply(tenants=[{"code": "vines"}])
    assert [world.view.tenants.named(code).farms_apart for code in ("figs", "vines")] == [True, False]


@pytest.mark.parametrize("has_one_tag", [False, True])
async def test_uploads_of_one_name_to_two_farms_at_once_stay_apart(world, irrigation, monkeypatch, has_one_tag):
    office, viewer = await irrigation.as_("olives_admin", "viewer")
    await office.post("dataset/", rows("first"))
    if has_one_tag:
        monkeypatch.setattr(tags, "_hash", lambda text, hashed=tags._hash: "0" if ":" in text else hashed(text))

    async def upload(place):
        while (await office.post("dataset/", marked("soil", place), **on(world, place))).status == 503:
            pass

    await asyncio.gather(*map(upload, "AB"))
    assert (await rain_in(viewer, "soil"), len(irrigation.service.datasets)) == (["A"], 3)


async def test_a_guest_cannot_join_two_tenants_records_in_a_url_either(world, pdm):
    route = '[routes."POST threat-model/{id}/move/"]\nchanges.threat-model = "path.id"\nuses.crop = "query.to"'
    await world.change(services.update, "PDM", {"policy": reading.text_of("pdm") + route})
    await world.register(pdm.url, "pdm", [("api/v1/threat-model/{id}/move/", ["POST"])])
    await invite(world, "adviser", "A", tenant="bees")
    adviser, crop = await pdm.as_("adviser"), await make(await pdm.as_("bees_admin"), "crop/", name="Heather")
    model = await make(adviser, "threat-model/", common_name="The host's", crop_id=pdm.service.olive)
    pdm.service.received.clear()
    answer = await adviser.post(f"threat-model/{model}/move/?to={crop}")
    assert (answer.status, pdm.service.received) == (403, [])


@pytest.mark.parametrize("is_alone", [False, True])
async def test_while_the_policy_is_off_nobody_is_kept_apart(world, irrigation, is_alone):
    if is_alone:
        await world.change(tenants.delete, world.tenant_id("bees"))
    north, other = await irrigation.as_("editor", "nobody")
    await north.post("dataset/", marked("soil", 1))
    await world.change(services.update, "IRM", {"policy": ""})
    assert (await other.post("dataset/", marked("new", 2))).status == 200
    assert ((await other.get("dataset/")).json, await rain_in(other, "soil")) == (["soil", "new"], [1])
