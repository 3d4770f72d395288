"""A user's new record is in their next list, on a gateway that has not heard of it."""

import pytest

from tests.handlers.proxy.test_access_cases import listed
from tests.handlers.proxy.test_doubts import make
from tests.support.mongod import on_both_stores
from tests.support.world import CALENDAR


async def make_and_list_each_kind(world, other):
    here, there = await world.as_("olives_admin"), await other.client("olives_admin", CALENDAR)

    async def is_listed(collection, record_id):
        assert record_id in await listed(there, f"{collection}/"), collection

    for collection in ("Farm", "Pesticides", "FarmAnimals", "FarmCalendarActivities"):
        await is_listed(collection, await make(here, collection))
    await is_listed("FarmParcels", await make(here, "FarmParcels", identifier="n", farm=await make(here, "Farm")))
    parcel = await make(here, "FarmParcels", identifier="m", farm=await make(here, "Farm"))
    await is_listed("FarmCalendarActivities", await make(here, "FarmCalendarActivities", hasAgriParcel=parcel))


@on_both_stores
async def test_in_whole_lists(world, unpolled):
    await make_and_list_each_kind(world, unpolled)


async def test_in_narrowed_lists(crowded, unpolled):
    await make_and_list_each_kind(crowded, unpolled)
    asked = [request.uri for request in crowded.calendar.received if request.method == "GET"]
    assert any("?parcel=" in uri for uri in asked) and any("?farm=" in uri for uri in asked)


async def test_a_farm_that_the_other_gateway_met_before_it_had_its_tenant(world, unpolled, monkeypatch):
    here, there = await world.as_("olives_admin"), await unpolled.client("olives_admin", CALENDAR)
    change_with_retries = world.gateway.state.change

    async def list_first(*arguments):
        await listed(there, "Farm/")
        return await change_with_retries(*arguments)

    monkeypatch.setattr(world.gateway.state, "change", list_first)
    assert await make(here, "Farm") in await listed(there, "Farm/")


@pytest.mark.parametrize(
    ("user", "collection"),
    [("editor", "Pesticides"), ("editor", "FarmAnimals"), ("editor", "FarmParcels"), ("viewer", "Alerts")],
)
async def test_the_usual_list_reads_no_store(crowded, unpolled, monkeypatch, user, collection):
    for ownerless in ("Pesticides", "FarmAnimals", "Alerts"):
        crowded.records.add(ownerless)
    client = await unpolled.client(user, CALENDAR)
    for _ in range(2):  # by then it knows the list's length too
        before = await listed(client, f"{collection}/")
    monkeypatch.setattr(unpolled.gateway.state.store, "changes", None)
    assert await listed(client, f"{collection}/") == before
    monkeypatch.undo()
