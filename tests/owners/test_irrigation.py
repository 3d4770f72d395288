"""Names that clients choose, creates that return no id, a GET that writes, and one setting for everyone."""

import json
from urllib.parse import quote

import pytest

from gatekeeper.core.directory import services, tenants
from tests.support.mongod import on_both_stores
from tests.support.sister_services import lax

POINT = {"coordinates": "POINT (38.4 21)"}


def rows(*names):
    return [{"dataset_id": name, "date": "2026-11-01"} for name in names]


async def location_ids(client):
    return [location["id"] for location in (await client.get("location/")).json["locations"]]


async def test_a_dataset_is_its_tenants_and_to_others_does_not_exist(irrigation):
    maker, colleague, other, loner, admin = await irrigation.as_("viewer", "nobody", "bees_admin", "loner", "admin")
    names = ["north", "North", "ελιά 100% #1?;", "weights "]
    assert (await maker.post("dataset/", rows(*names))).status == 200
    assert (await loner.post("dataset/", rows("alone"))).status == 200
    listed = [(await client.get("dataset/")).json for client in (colleague, other, loner, admin)]
    assert listed == [names, [], ["alone"], [*names, "alone"]]

    irrigation.service.received.clear()
    missing = await other.get("dataset/never/")
    for path in (f"dataset/{quote(name, safe='')}/" for name in (*names, "alone")):
        for answer in (await other.get(path), await other.get(f"{path}analysis/"), await other.delete(path)):
            assert (answer.status, answer.body) == (404, missing.body)
    assert irrigation.service.received == []
    for name in names:
        assert (await colleague.get(f"dataset/{quote(name, safe='')}/")).json == rows(name)


@on_both_stores
async def test_a_taken_name_is_409_the_owner_appends_and_a_delete_frees_it(untagged, irrigation):
    owner, other = await irrigation.as_("viewer", "bees_admin")
    service = irrigation.service
    await owner.post("dataset/", rows("north"))
    service.datasets["from before"] = rows("from before")
    for taken in ("north", "from before"):
        assert (await other.post("dataset/", rows("hill", taken))).status == 409
    assert len(service.writes) == 1
    assert (await owner.post("dataset/", rows("north", "hill"))).status == 200  # the refused upload claimed nothing
    assert len(service.datasets["north"]) == 2

    assert (await owner.delete("dataset/north/")).status == 200
    assert (await other.post("dataset/", rows("north"))).status == 200
    assert [(await client.get("dataset/north/")).status for client in (owner, other)] == [404, 200]


async def test_a_name_that_holds_nothing_is_not_kept(untagged, irrigation):
    first, second = await irrigation.as_("viewer", "bees_admin")
    assert (await first.post("dataset/", [{"dataset_id": "rejected"}])).status == 422
    await first.post("dataset/", rows("vanished"))
    del irrigation.service.datasets["vanished"]
    assert (await first.delete("dataset/vanished/")).status == 400
    assert (await second.post("dataset/", rows("rejected", "vanished"))).status == 200


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        ('[{"dataset_id": "mine", "dataset_id": "north"}]', {}, 400),
        ('[{"dataset_id": "mine", "DATASET_ID": "north"}]', {}, 400),
        ('[{"dataset_id": "mine"}, {"dataset_\\u0069d": "north"}]', {}, 409),
        ('[{"dataset_id": "mine"}][{"dataset_id": "north"}]', {}, 400),
        ('[{"dataset_id": 5}]', {}, 400),
        ('[{"date": "2026-11-01"}]', {}, 400),
        ('{"dataset_id": "north"}', {}, 400),
        ('[{"dataset_id": "north"}]'.encode("utf-16"), {}, 400),
        ('[{"dataset_id": "mine"}]', {"Content-Encoding": "gzip"}, 400),
        ("dataset_id=north", {"Content-Type": "application/x-www-form-urlencoded"}, 415),
        (json.dumps(rows(*map(str, range(1001)))), {}, 400),
    ],
    ids=lambda value: str(value)[:60],
)
async def test_an_upload_that_cannot_be_judged_is_not_sent(untagged, irrigation, body, headers, status):
    owner, other = await irrigation.as_("viewer", "bees_admin")
    await owner.post("dataset/", rows("north"))
    answer = await other.post("dataset/", body=body, headers={"Content-Type": "application/json"} | headers)
    assert (answer.status, len(irrigation.service.writes)) == (status, 1)


async def test_a_large_upload_is_judged_to_its_last_row_and_arrives_whole(untagged, irrigation):
    owner, other = await irrigation.as_("viewer", "bees_admin")
    await owner.post("dataset/", rows("north"))
    large = rows("λόφος") * 50_000
    assert (await other.post("dataset/", large + rows("north"))).status == 409
    assert (await other.post("dataset/", large)).status == 200
    assert [request.body for request in irrigation.service.writes[1:]] == [json.dumps(large).encode()]


async def test_a_location_has_its_maker_under_every_spelling(irrigation):
    owner, other = await irrigation.as_("viewer", "bees_admin")
    for client in (owner, other):
        assert (await client.post("location/parcel-wkt/", POINT)).status == 200
    assert [await location_ids(client) for client in (owner, other)] == [[1], [2]]
    for spelled in ("1", "01", "1.0", "+1", "%201", "1."):
        assert (await owner.get(f"location/{spelled}/")).json["id"] == 1
        assert (await other.get(f"location/{spelled}/")).status == 404
        assert (await other.delete(f"location/{spelled}/")).status == 404
    assert list(irrigation.service.locations) == [1, 2]


@pytest.mark.parametrize(("policy", "unclear"), [("irrigation", 400), (lax("irrigation"), 403)], ids=["strict", "lax"])
async def test_a_get_that_writes_is_a_write(world, irrigation, policy, unclear):
    await world.change(services.update, "IRM", {"policy": policy})
    owner, reader, other = await irrigation.as_("viewer", "reader", "bees_admin")
    for client in (owner, other):
        await client.post("location/parcel-wkt/", POINT)
    store = "eto/fetch-and-store-eto/?"
    for client, query, status in [
        (reader, "location_id=1", 403),
        (other, "location_id=1", 404),
        (other, "location_id=2&location_id=1", 404),
        (other, "location_id=2&location%5Fid=1", 404),
        (other, "location_id=2&x=y;location_id=1", unclear),
        (other, "location_id=2&Location_ID=1", unclear),
        (other, "location_id=2&location_id[]=1", unclear),
        (other, "", 400),
    ]:
        assert (await client.get(store + query)).status == status, query
    assert irrigation.service.calculations == {}
    assert (await owner.get(store + "location_id=1")).status == 200
    await world.gateway.trail.flush()
    trail = (await (await world.client("olives_admin")).get("/api/admin/audit/?category=write")).json["results"]
    assert trail[0]["target"].endswith("fetch-and-store-eto/")


async def test_the_weights_are_a_platform_admins(irrigation):
    user, admin = await irrigation.as_("olives_admin", "admin")
    refused = await user.post("dataset/weights/", {"10": 1})
    assert (refused.status, "platform admin" in refused.json["detail"], irrigation.service.writes) == (403, True, [])
    assert (await admin.post("dataset/weights/", {"10": 1})).status == 200
    assert (await user.get("dataset/weights/")).json == {"10": 1}
    # For a DELETE, the same path names a dataset.
    await user.post("dataset/", rows("weights"))
    assert (await (await irrigation.as_("bees_admin")).delete("dataset/weights/")).status == 404
    assert (await user.delete("dataset/weights/")).status == 200


async def test_a_parcel_needs_view_and_the_gateway_refuses_it_itself(world, irrigation):
    for user, parcel, status in [
        ("viewer", world.ids["b1"], 404),
        ("viewer", world.ids["c1"].upper(), 404),
        ("viewer", f"{world.ids['a1']}&parcel_id={world.ids['c1']}", 404),
        ("viewer", "../Farm", 404),
        ("viewer", f"{world.ids['c1']}/%3Fx=:{world.ids['a1']}", 404),
        ("nobody", world.ids["a1"], 403),
    ]:
        assert (await (await irrigation.as_(user)).get(f"eto/calculate-gk/?parcel_id={parcel}")).status == status
    assert irrigation.service.received == []
    assert (await (await irrigation.as_("plot")).get(f"eto/calculate-gk/?parcel_id={world.ids['a1']}")).status == 200


async def test_a_policy_adds_to_the_access_mode(world, irrigation):
    await (await irrigation.as_("viewer")).post("dataset/", rows("north"))
    await (await irrigation.as_("bees_admin")).post("dataset/", rows("hill"))
    await world.apply(
        services=[{"code": "IRM", "access": "roles"}],
        roles=[{"tenant": "olives", "service": "IRM", "name": "Reader", "actions": ["view"]}],
        grants=[{"user": "viewer", "service": "IRM", "role": "Reader", "scope": "tenant"}],
    )
    viewer, nobody = await irrigation.as_("viewer", "nobody")
    assert (await viewer.get("dataset/")).json == ["north"]
    assert [(await viewer.delete("dataset/north/")).status, (await nobody.get("dataset/north/")).status] == [403, 403]
    assert len(irrigation.service.datasets) == 2


async def test_with_one_tenant_all_is_open_and_owners_are_kept_for_the_second(world, irrigation):
    await world.change(tenants.delete, world.tenant_id("bees"))
    user, loner = await irrigation.as_("viewer", "loner")
    irrigation.service.datasets["from before"] = rows("from before")
    marked = json.dumps(rows("north", "from before")).encode("utf-8-sig")
    await user.post("dataset/", body=marked, headers={"Content-Type": "application/json"})
    await user.post("location/parcel-wkt/", POINT)
    assert (await loner.post("dataset/", rows("north", "alone"))).status == 200
    assert (await loner.post("dataset/weights/", {"10": 1})).status == 200
    assert (await loner.get("dataset/")).json == ["from before", "north", "alone"]

    await world.apply(tenants=[{"code": "figs"}])
    assert [(await client.get("dataset/")).json for client in (user, loner)] == [["north"], ["alone"]]
    assert [await location_ids(client) for client in (user, loner)] == [[1], []]
