"""The moment before an owner is stored, lost answers, crashes, and two gateways."""

import asyncio

from gatekeeper.core.owners import ledger
from tests.owners.test_irrigation import POINT, location_ids, rows
from tests.owners.test_pdm import threats
from tests.support.http import eventually
from tests.support.mongod import on_both_stores


@on_both_stores
async def test_two_tenants_create_at_once_on_two_gateways(world, start, untagged, irrigation):
    second = await start()
    olives = [await irrigation.as_("viewer", at=gateway) for gateway in (world, second)]
    bees = [await irrigation.as_("bees_admin", at=gateway) for gateway in (world, second)]
    makers = [(client, 1.0) for client in olives] * 3 + [(client, 2.0) for client in bees] * 3
    posts = [client.post("location/parcel-wkt/", {"coordinates": f"POINT ({mark} 0)"}) for client, mark in makers]
    uploads = [client.post("dataset/", [row | {"rain": mark} for row in rows("ours")]) for client, mark in makers]
    answers = await asyncio.gather(*posts, *uploads)
    assert sorted(answer.status for answer in answers) == [200] * 18 + [409] * 6
    assert len({row["rain"] for row in irrigation.service.datasets["ours"]}) == 1
    await world.gateway.state.catch_up()
    for clients, mark in ((olives, 1.0), (bees, 2.0)):
        assert [one["latitude"] for one in (await clients[0].get("location/")).json["locations"]] == [mark] * 6
    assert len(world.view.turns) == 0


async def test_a_record_made_on_one_gateway_can_be_read_at_once_on_another(start, irrigation):
    here, there = await irrigation.as_("viewer"), await irrigation.as_("viewer", at=await start())
    for name in "abcde":
        await here.post("dataset/", rows(name))
        assert (await there.get(f"dataset/{name}/")).status == 200


async def test_a_record_is_hidden_before_its_owner_is_stored(pdm):
    maker, other = await pdm.as_("viewer", "bees_admin")
    gate = pdm.service.hold("POST", after_acting=True)
    making = asyncio.ensure_future(maker.post("threat-model/", {"common_name": "New", "crop_id": pdm.service.olive}))
    await gate.reached.wait()
    assert await threats(other) == ["Olive fly"]
    assert (await other.delete(f"threat-model/{list(pdm.service.threats)[-1]}/")).status == 404
    gate.open()
    assert (await making).status == 200
    assert [await threats(client) for client in (maker, other)] == [["Olive fly", "New"], ["Olive fly"]]


async def test_a_record_gets_its_owner_although_the_client_has_left(irrigation):
    maker = await irrigation.as_("viewer")
    gate = irrigation.service.hold("POST")
    leaving = asyncio.ensure_future(maker.post("location/parcel-wkt/", POINT, request_timeout=2))
    await gate.reached.wait()
    assert isinstance((await asyncio.gather(leaving, return_exceptions=True))[0], Exception)
    gate.open()
    assert await eventually(lambda: location_ids(maker)) == [1]


@on_both_stores
async def test_a_write_that_lands_late_is_not_given_to_the_next_maker(world, irrigation):
    first, second = await irrigation.as_("viewer", "bees_admin")
    late = irrigation.service.lose("POST")
    assert (await first.post("location/parcel-wkt/", POINT)).status == 502
    gate = irrigation.service.hold("POST")
    making = asyncio.ensure_future(second.post("location/parcel-wkt/", POINT))
    await gate.reached.wait()
    late.open()
    await eventually(lambda: irrigation.service.locations)
    gate.open()
    assert (await making).status == 200
    assert [await location_ids(client) for client in (first, second)] == [[], []]

    await world.change(ledger.assign, "IRM", "location", [1], world.tenant_id("olives"))
    await second.post("location/parcel-wkt/", POINT)
    assert [await location_ids(client) for client in (first, second)] == [[1], [3]]


async def test_a_name_stays_taken_while_an_upload_to_it_is_in_doubt(untagged, irrigation):
    first, second = await irrigation.as_("viewer", "bees_admin")
    late = irrigation.service.lose("POST")
    assert (await first.post("dataset/", rows("north"))).status == 502
    assert (await second.post("dataset/", rows("north"))).status == 409
    assert (await first.delete("dataset/north/")).status == 400
    assert (await second.post("dataset/", rows("north"))).status == 409
    assert (await first.post("dataset/", rows("north"))).status == 200
    late.open()


async def test_an_answer_is_withheld_if_the_record_changed_hands_meanwhile(world, irrigation):
    user = await irrigation.as_("viewer")
    await user.post("dataset/", rows("north"))
    gate = irrigation.service.hold("GET")
    reading = asyncio.ensure_future(user.get("dataset/north/"))
    await gate.reached.wait()
    await world.change(ledger.assign, "IRM", "dataset", ["north"], world.tenant_id("bees"))
    gate.open()
    assert (await reading).status == 404
