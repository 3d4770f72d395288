"""Owners stay true when the gateway or the service is restored, a policy is turned off, or a tenant is deleted."""

import itertools
import json

import pytest

from gatekeeper.core.directory import services, tenants
from gatekeeper.core.owners import ledger, reconciler
from gatekeeper.core.policies import reading
from gatekeeper.core.transfer import backup
from gatekeeper.stores.records import Owner
from tests.handlers.pages.visitor import signed_in
from tests.owners.test_irrigation import location_ids, rows
from tests.owners.test_names import marked, rain_in
from tests.owners.test_pdm import make, names, threats
from tests.support import gateways
from tests.support.http import eventually
from tests.support.mongod import on_both_stores
from tests.support.sister_services import Behind, Pdm, lax
from tests.support.stores import opened


def add_location(client, latitude):
    return client.post("location/parcel-wkt/", {"coordinates": f"POINT ({latitude} 21)"})


def start_numbers_again(service):
    service.locations.clear()
    service._numbers = itertools.count(1)


async def overview(world):
    return (await (await signed_in(world, "admin")).get("/admin/")).text


@on_both_stores
async def test_after_the_gateway_is_restored_a_name_is_still_its_makers(world, irrigation, cleanup, tmp_path):
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    await olives.post("dataset/", marked("field1", 1))
    await backup.write(world.gateway.state.store, tmp_path / "saved")
    await olives.delete("dataset/field1/")
    await bees.post("dataset/", marked("field1", 2))
    await add_location(bees, 5)

    async with opened(url := f"sqlite:///{tmp_path}/restored.db") as store:
        restored = await backup.restore(store, backup.read(tmp_path / "saved"), replace=False)
    assert any("/admin/services/IRM/policy/" in line for line in restored.to_review)
    again = await cleanup.enter_async_context(gateways.running(url))
    irrigation.service.gateway = again.gateway
    olives, bees = await irrigation.as_("viewer", "bees_admin", at=again)
    assert [await rain_in(client, "field1") for client in (bees, olives)] == [[2], 404]
    assert (await olives.delete("dataset/field1/")).status == 400  # the service's word for its own missing one
    assert [(await client.get("dataset/")).json for client in (olives, bees)] == [[], ["field1"]]
    assert "Irrigation Management has 1 record with no owner" in await overview(again)


async def test_after_the_service_is_restored_a_name_is_still_its_makers(irrigation):
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    await olives.post("dataset/", marked("field1", 1))
    saved = dict(irrigation.service.datasets)
    await olives.delete("dataset/field1/")
    await bees.post("dataset/", marked("field1", 2))
    irrigation.service.datasets = saved
    assert [(await client.get("dataset/")).json for client in (olives, bees)] == [["field1"], []]
    assert [await rain_in(client, "field1") for client in (olives, bees)] == [[1], 404]


@on_both_stores
@pytest.mark.parametrize("from_before", [False, True])
async def test_a_name_that_changes_hands_while_the_policy_is_off_is_not_its_old_owners(world, irrigation, from_before):
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    if from_before:
        irrigation.service.datasets |= {name: marked(name, 1) for name in ("field1", "kept")}
        await world.change(ledger.assign, "IRM", "dataset", ["field1", "kept"], world.tenant_id("olives"))
    else:
        await olives.post("dataset/", marked("field1", 1) + marked("kept", 1))
    await world.change(services.update, "IRM", {"policy": ""})
    assert (await bees.get("dataset/")).json == ["field1", "kept"]
    assert (await olives.delete("dataset/field1/")).status == 200
    assert (await bees.post("dataset/", marked("field1", 2))).status == 200
    await world.change(services.update, "IRM", {"policy": "irrigation"})
    assert ((await olives.get("dataset/")).json, await rain_in(olives, "field1")) == (["kept"], 404)


@on_both_stores
async def test_a_number_that_is_given_again_is_not_its_old_owners(world, irrigation):
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    for latitude in (1, 2):
        await add_location(olives, latitude)
    start_numbers_again(irrigation.service)
    assert (await add_location(bees, 3)).status == 200
    late = irrigation.service.lose("POST")
    assert (await add_location(bees, 4)).status == 502
    late.open()
    assert [await location_ids(client) for client in (bees, bees, olives)][1:] == [[1], []]

    irrigation.service.received.clear()
    for method, path in [
        ("GET", "location/2/"),
        ("DELETE", "location/2/"),
        ("GET", "eto/fetch-and-store-eto/?location_id=2"),
    ]:
        answer = await olives.request(method, path)
        assert (answer.status, "latitude" in answer.text) == (404, False)
    assert {(one.method, one.path) for one in irrigation.service.received} == {("GET", "/api/v1/location/2/")}
    assert "has 1 record with no owner" in await overview(world)
    await world.change(ledger.assign, "IRM", "location", [2], world.tenant_id("bees"))
    assert await location_ids(bees) == [1, 2]


async def test_an_owner_from_before_gets_its_fingerprint_at_the_first_sight(world, irrigation):
    irrigation.service.locations[1] = {"id": 1, "latitude": 1.0, "longitude": 21.0}
    await world.change(ledger.assign, "IRM", "location", [1], world.tenant_id("olives"))
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    assert await location_ids(bees) == []
    irrigation.service.locations[1] = {"id": 1, "latitude": 1, "longitude": 21}  # only spelled otherwise
    assert await location_ids(olives) == [1]
    irrigation.service.locations[1]["latitude"] = 2
    assert await location_ids(olives) == []

    other_fields = reading.text_of("irrigation").replace('["latitude", "longitude"]', '["longitude"]')
    await world.change(services.update, "IRM", {"policy": other_fields})
    assert await location_ids(olives) == [1]


async def test_an_owner_from_before_does_not_get_the_next_record_of_its_number(world, irrigation):
    irrigation.service.locations[1] = {"id": 1, "latitude": 1.0, "longitude": 21.0}
    irrigation.service._numbers = itertools.count(2)
    older = [Owner(id=f"IRM location {number}", tenant_id=world.tenant_id("olives")) for number in (1, 2)]
    await world.change(lambda draft: list(map(draft.put, older)))
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    late = irrigation.service.lose("POST")
    assert (await add_location(bees, 2)).status == 502
    late.open()
    await eventually(lambda: 2 in irrigation.service.locations)
    assert (await location_ids(olives), (await olives.get("location/2/")).status) == ([1], 404)
    assert "has 1 record with no owner" in await overview(world)


async def test_an_edit_through_the_gateway_renews_the_fingerprint(world, pdm):
    policy = reading.text_of("pdm").replace(
        'disease = { ids = "uuid",', 'disease = { fingerprint = ["name"], ids = "uuid",'
    )
    await world.change(services.update, "PDM", {"policy": policy})
    user = await pdm.as_("viewer")
    disease = await make(user, "disease/", name="moth")
    await user.patch(f"disease/{disease}/", {"name": "rust"})
    assert await names(user, "disease/", "diseases") == ["rust"]
    pdm.service.diseases[disease]["name"] = "another"
    assert await names(user, "disease/", "diseases") == []


@pytest.mark.parametrize(
    ("policy", "is_same", "status", "seen"),
    [
        ("pdm", True, 409, [["Ours"], []]),
        ("pdm", False, 200, [[], ["Theirs"]]),
        (lax("pdm"), True, 409, [["Ours"], []]),
        (lax("pdm"), False, 500, [[], []]),
    ],
    ids=["existing", "reused", "existing, no fingerprint", "unclear, no fingerprint"],
)
async def test_a_create_that_answers_with_a_known_number(world, pdm, monkeypatch, policy, is_same, status, seen):
    await world.change(services.update, "PDM", {"policy": policy})
    clients = await pdm.as_("viewer", "bees_admin")
    pests = [await make(client, "pest-model/", name="Mite") for client in clients]
    number = await make(clients[0], "rule/", name="Ours", pest_model_id=pests[0])
    if not is_same:
        pdm.service.rules[number] = {"name": "Theirs", "id": number}
    monkeypatch.setattr(pdm.service, "add", lambda table, **fields: table[number])
    answer = await clients[1].post("rule/", {"name": "Theirs", "pest_model_id": pests[1]})
    assert (answer.status, "Ours" in answer.text) == (status, False)
    assert [await names(client, "rule/", "rules") for client in clients] == seen


@pytest.mark.parametrize(("path", "key"), [("disease/", "diseases"), ("rule/", "rules")])
async def test_a_create_that_answers_with_a_record_of_nobodys_takes_nothing_over(pdm, monkeypatch, path, key):
    user = await pdm.as_("viewer")
    stray, fields = pdm.service.add(getattr(pdm.service, key), name="Secret"), {"name": "x"}
    if key == "rules":
        fields["pest_model_id"] = await make(user, "pest-model/", name="Mite")
    monkeypatch.setattr(pdm.service, "add", lambda table, **fields: stray)
    answer = await user.post(path, fields)
    assert (answer.status, "Secret" in answer.text, await names(user, path, key)) == (409, False, [])


async def test_a_text_that_the_service_gives_again_is_not_its_old_owners(world, pdm, monkeypatch):
    await world.change(
        services.update, "PDM", {"policy": lax("pdm").replace('disease = { ids = "uuid"', 'disease = { ids = "text"')}
    )
    olives, bees = await pdm.as_("viewer", "bees_admin")
    slug = await make(olives, "disease/", name="Ours")
    pdm.service.diseases[slug] = {"name": "Theirs", "id": slug}
    monkeypatch.setattr(pdm.service, "add", lambda table, **fields: table[slug])
    await bees.post("disease/", {"name": "Theirs"})
    assert await names(olives, "disease/", "diseases") == []


@on_both_stores
async def test_a_deleted_tenants_records_stay_hidden_from_the_last_one_and_the_next(world, irrigation):
    bees = await irrigation.as_("bees_admin")
    await bees.post("dataset/", rows("hives"))
    await add_location(bees, 1)
    irrigation.service.datasets["in doubt"] = []
    await world.change(tenants.delete, world.tenant_id("bees"))
    for name in ("olives_admin", "newcomer"):
        user = await irrigation.as_(name)
        assert ((await user.get("dataset/")).json, await location_ids(user)) == ([], [])
        assert (await user.delete("location/1/")).status == 404 and irrigation.service.locations
        await world.change(tenants.delete, world.user(name).tenant_id)
        await world.apply(
            tenants=[{"code": "figs"}], users=[{"username": "newcomer", "tenant": "figs", "tenant_admin": True}]
        )


async def test_a_users_own_record_does_not_open_to_the_last_tenant(world, irrigation):
    loner, member = await irrigation.as_("loner", "nobody")
    await loner.post("dataset/", rows("soil"))
    irrigation.service.datasets["older"] = rows("older")
    await world.change(tenants.delete, world.tenant_id("bees"))
    assert ((await member.get("dataset/")).json, (await loner.get("dataset/")).json) == ([], ["soil"])
    await loner.delete("dataset/soil/")
    assert (await member.get("dataset/")).json == ["older"]


@on_both_stores
@pytest.mark.parametrize(("strays", "crops"), [(0, ["Almond", "Olive", "Ours"]), (1, ["Ours"])])
async def test_a_service_that_is_made_anew_has_common_seeds_again(pdm, strays, crops):
    user = await pdm.as_("viewer")
    assert await threats(user) == ["Olive fly"]
    fresh = Pdm()
    pdm.service.crops, pdm.service.threats = fresh.crops, fresh.threats
    for _ in range(strays):
        pdm.service.add(pdm.service.crops, name="Someone's")
    await make(user, "crop/", name="Ours")
    assert (await names(user, "crop/"), await threats(user)) == (crops, ["Olive fly"])


async def test_the_page_marks_seeds_and_suggests_makers(world, cleanup):
    await world.change(services.update, "PDM", {"policy": ""})
    pdm = await Behind.start(world, "pdm", cleanup)
    olives, bees = await pdm.as_("viewer", "bees_admin")
    for client, name in ((olives, "Olive"), (bees, "Heather")):
        await make(client, "crop/", name=name)
    await make(bees, "disease/", name="Foulbrood")
    pdm.service.add(pdm.service.diseases, name="Older than the trail")
    await world.gateway.trail.flush()

    admin, url = await signed_in(world, "admin"), "/admin/services/PDM/policy/"
    text = (await admin.get(url)).text
    assert text.count("seeded by the service") == 4 and "Make the 4 seeded common" in text
    assert (text.count("perhaps by viewer (olives)"), text.count("perhaps by bees_admin (bees)")) == (1, 1)
    for step in ("assign_seeded", "assign_suggested"):
        await admin.post(url, step=step)
    await admin.confirm(url, question := await admin.post(url, step="on"))
    assert "disease: 2 records with no owner" in question.text and "crop" not in question.text
    assert [await names(client, "crop/") for client in (olives, bees)] == [
        ["Almond", "Olive", "Olive"],
        ["Almond", "Olive", "Heather"],
    ]


async def test_the_records_come_in_pages_for_those_who_ask(world, irrigation):
    await (await irrigation.as_("viewer")).post("dataset/", rows(*"abcde"))
    irrigation.service.datasets["stray"] = []
    admin, url, found = await world.client("admin"), "/api/admin/services/IRM/records/", []
    following = f"{url}?limit=4"
    while following:
        page = (await admin.get(following.removeprefix(world.url))).json
        following, found = page.get("next"), [*found, page["records"]]
        assert page["count"] == 6
    assert ([len(page) for page in found], found[0] + found[1]) == ([4, 2], (await admin.get(url)).json["records"])
    for query, expected in (("tenant_id=none", [""]), (f"tenant_id={world.tenant_id('olives')}&search=-d", ["d"])):
        assert [record["name"] for record in (await admin.get(f"{url}?{query}")).json["records"]] == expected


@on_both_stores
async def test_a_new_record_is_in_its_makers_next_list_on_any_gateway(start, pdm):
    here, there = await pdm.as_("viewer"), await pdm.as_("viewer", at=await start())
    for number in range(8):
        await make(here, "disease/", name=str(number))
        assert len(await names(there, "disease/", "diseases")) == number + 1


async def test_a_record_that_has_long_had_no_owner_costs_a_list_no_read_of_the_store(world, pdm, monkeypatch):
    user, reads = await pdm.as_("viewer"), []
    pdm.service.add(pdm.service.diseases, name="stray")
    monkeypatch.setattr(reconciler, "SETTLED_SECONDS", 1e-6)
    await user.get("disease/")
    monkeypatch.setattr(world.gateway.state, "catch_up_unless_away", lambda: reads.append(1))
    assert ((await user.get("disease/")).json, reads) == ({"diseases": []}, [])


@pytest.mark.parametrize(
    "odd", ["\ud83d", float("nan"), json.loads("[" * 900 + "]" * 900)], ids=["emoji", "nan", "deep"]
)
async def test_a_record_that_is_hard_to_read_costs_nobody_a_list(world, pdm, odd):
    olives, bees = await pdm.as_("viewer", "bees_admin")
    for client in (olives, bees):
        await make(client, "disease/", name="plain")
    pdm.service.diseases[await make(olives, "disease/", name="odd")]["description"] = odd
    await make(olives, "unit/", name="cut \ud83d")
    assert [await names(client, "disease/", "diseases") for client in (bees, olives)] == [["plain"], ["plain", "odd"]]
    assert [len(await names(client, "unit/", "units")) for client in (bees, olives)] == [1, 2]
    assert (await (await world.client("admin")).get("/api/admin/services/PDM/records/")).status == 200


async def test_every_answer_varies_by_its_caller(world, pdm):
    user = await world.client("viewer")
    for path in (
        "/api/me/",
        *(f"/api/proxy/{one}" for one in ("pdm/api/v1/crop/", "pdm/x", "farmcalendar/api/v1/Farm/")),
    ):
        assert "Authorization" in (await user.get(path)).headers["Vary"]


async def test_a_tag_of_a_tenant_that_the_store_does_not_know_is_kept_from_the_only_one(world, irrigation):
    await world.apply(tenants=[{"code": "figs"}], users=[{"username": "grower", "tenant": "figs"}])
    olives, figs = await irrigation.as_("viewer", "grower")
    for client, name in ((olives, "ours"), (figs, "hush")):
        await client.post("dataset/", rows(name))
    for code in ("bees", "figs"):  # as in a backup from before those two
        await world.change(tenants.delete, world.tenant_id(code))
    await world.change(lambda draft: draft.delete(*list(world.view.owners)))
    answers = [await olives.get("dataset/") for _ in range(2)]
    assert ("hush" in answers[0].text, answers[1].json) == (False, ["ours"])
    assert "has 1 record with no owner" in await overview(world)
