"""A FarmCalendar record that a strict parser refuses costs only itself."""

import json

import pytest

from gatekeeper.commands.demo.calendar import CalendarHandler
from tests.handlers.proxy.test_doubts import make
from tests.support import meddling
from tests.support.oddities import ODD_VALUES
from tests.support.world import id_of

MARK = "stands for an odd value"


@pytest.fixture(params=ODD_VALUES)
def odd(request, monkeypatch):
    """The calendar sends it in place of each MARK."""
    value, write = ODD_VALUES[request.param], CalendarHandler.write

    def write_oddly(handler, text):
        write(handler, (text if isinstance(text, bytes) else text.encode()).replace(json.dumps(MARK).encode(), value))

    monkeypatch.setattr(CalendarHandler, "write", write_oddly)
    return value


def strictly(answer):
    """As a browser would."""
    assert answer.status == 200
    return json.loads(answer.body, parse_constant=pytest.fail)


async def test_its_owner_gets_it_and_nobody_else_notices(world, odd):
    olives, bees = await world.as_("olives_admin"), await world.as_("bees_admin")
    made = await olives.post("FarmCrops/", {"name": MARK, "hasAgriParcel": world.ids["a1"]})
    assert (made.status, odd in made.body) == (201, True)
    for collection in ("Pesticides", "FarmAnimals", "Farm"):
        assert (await olives.post(f"{collection}/", {"name": MARK, "hasCommercialName": MARK})).status == 201
    world.records.save("Farm", {"name": MARK, "address": {"street": MARK}}, world.ids["A"])
    parcel = world.records.add("FarmParcels", identifier=MARK, farm=world.ids["A"])
    world.records.add("CropGrowthStageObservations", details=MARK, hasAgriParcel=parcel)
    crop = world.plant("FarmCrops", "c1")
    for name in ("FarmCrops", "Pesticides", "FarmAnimals", "Farm", "FarmParcels", "CropGrowthStageObservations"):
        assert odd in (await olives.get(f"{name}/")).body
        assert len(strictly(await bees.get(f"{name}/?format=json"))) == (name in ("FarmCrops", "Farm", "FarmParcels"))
    assert (await olives.patch(f"FarmParcels/{parcel}/", {"area": "1"})).status == 200
    assert len(strictly(await (await world.as_("plot")).get("Farm/?format=json"))) == 1
    assert (await bees.delete(f"FarmCrops/{crop}/")).status == 204
    assert (await world.gateway.catalog.sync.run()).parcels == 5
    catalog = strictly(await (await world.client("admin")).get("/api/farmcalendar-catalog/"))
    assert parcel in [one["id"] for one in catalog["parcels"]]


@pytest.mark.parametrize("odd", ["NaN", "deep nesting"], indirect=True)
async def test_a_shared_one_is_mended_for_the_list_that_all_read(world, odd):
    world.records.add("FarmCalendarActivityTypes", description=MARK)
    own = await make(bees := await world.as_("bees_admin"), "FarmCalendarActivityTypes")
    assert [id_of(one) == own for one in strictly(await bees.get("FarmCalendarActivityTypes/"))["@graph"]] == [1, 0]


@pytest.mark.parametrize("odd", ["half a pair"], indirect=True)
async def test_it_does_not_end_the_narrowing_of_lists(crowded, odd):
    crowded.plant("FarmCalendarActivities", "a1", details=MARK)
    assert odd in (await (await crowded.as_("plot")).get("FarmCalendarActivities/")).body
    assert all("parcel=" in one.uri for one in meddling.asked(crowded, "FarmCalendarActivities/"))


@pytest.mark.parametrize("odd", ["NaN"], indirect=True)
async def test_one_whose_place_cannot_be_read_is_hidden_and_holds_up_only_what_it_names(world, odd):
    olives, named, other = await world.as_("olives_admin"), *(world.plant("FarmCrops", "a1") for _ in range(2))
    observation = world.records.show("CropGrowthStageObservations", world.plant("CropGrowthStageObservations", "a1"))
    observations = [observation | {"hasAgriParcel": MARK, "hasAgriCrop": named}, observation | {"hasAgriCrop": MARK}]
    meddling.answer(world, "GET", "CropGrowthStageObservations/", observations)
    assert (await olives.get("CropGrowthStageObservations/")).body.count(id_of(observation).encode()) == 1
    assert ((await olives.delete(f"FarmCrops/{named}/")).status, world.writes) == (502, [])
    assert (await olives.delete(f"FarmCrops/{other}/")).status == 204

    parcels = world.records.show_all("FarmParcels", [world.ids[name] for name in ("a1", "a2", "b1", "c1")])
    parcels[0]["farm"] = MARK
    meddling.answer(world, "GET", "FarmParcels/", parcels)
    meddling.answer(world, "GET", f"FarmParcels/{world.ids['a1']}/", parcels[0])
    assert (await world.gateway.catalog.sync.run()).changed == 1
    assert strictly(await olives.get("FarmCrops/?format=json")) == []
