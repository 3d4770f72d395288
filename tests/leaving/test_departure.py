"""A tenant's records are downloaded and then deleted, and nobody else's are touched."""

import asyncio
import copy
import io
import json
import re
import zipfile

import pytest
from tornado.simple_httpclient import HTTPStreamClosedError

from gatekeeper.core.directory import tenants
from gatekeeper.core.owners import ledger
from tests.handlers.pages.visitor import signed_in
from tests.leaving.conftest import trail
from tests.support import meddling
from tests.support.mongod import on_both_stores
from tests.support.sister_services import Behind
from tests.support.world import CALENDAR, id_of

ROWS = [{"dataset_id": "soil", "date": "2026-05-01", "rain": 1}]


class Departure:
    """Of `olives`."""

    @classmethod
    async def prepare(cls, world):
        self = cls()
        self.world, self.tenant_id, self.admin = world, world.tenant_id("olives"), await world.client("admin")
        self.url = f"/api/admin/tenants/{self.tenant_id}/departure/"
        return self

    def set_active(self, active):
        return self.world.change(tenants.update, self.tenant_id, {"active": active})

    async def download(self):
        answer = await self.admin.post(f"{self.url}download/")
        assert answer.status == 200, answer.text
        with zipfile.ZipFile(io.BytesIO(answer.body)) as archive:
            files = {name: archive.read(name).decode() for name in archive.namelist()}
        self.code = (re.findall(r"records: (\S+)", files["README.txt"]) or ["none"])[0]
        return files

    def delete(self, code=None):
        return self.admin.post(f"{self.url}delete/", {"code": code or self.code})


def staying(report):
    return {(one["collection"], one["reason"]) for one in report["staying"]}


@on_both_stores
async def test_its_own_records_go_from_every_service_and_no_others(world, cleanup):
    services = [await Behind.start(world, name, cleanup) for name in ("irrigation", "pdm", "weather_data", "reporting")]
    irrigation, pdm, weather, _ = (one.service for one in services)
    made = {}
    for number, name in enumerate(("olives", "bees")):
        water, pests, sky, reports = [await one.as_(f"{name}_admin") for one in services]
        calendar, parcel = await world.as_(f"{name}_admin"), "a1" if name == "olives" else "c1"
        await water.post("dataset/", [ROWS[0] | {"rain": 700 + number}])
        await water.post("location/parcel-wkt/", {"coordinates": f"POINT (4{number} 20)"})
        crops = [(await pests.post("crop/", {"name": f"{name} {one}"})).json["id"] for one in ("fig", "lent")]
        for crop in (crops[0], pdm.olive):
            await pests.post("threat-model/", {"common_name": f"{name} moth", "crop_id": crop})
        await pests.post("unit/", {"name": f"{name} unit", "symbol": "u"})
        await pests.post("pest-model/", {"name": f"{name} pest"})
        await sky.post("locations/locations/", {"locations": [{"name": f"{name} hill", "lat": number, "lon": 1}]})
        await reports.post("standalone-observation-report/", {"title": name})
        world.plant("IrrigationOperations", parcel, title=f"{name} watering")
        world.plant("FarmAnimals", parcel, name=f"{name} goat")
        await calendar.post("AgriculturalMachines/", {"name": f"{name} tractor"})
        kinds = [
            await calendar.post("FarmCalendarActivityTypes/", {"name": f"{name} {one}"}) for one in ("own", "lent")
        ]
        made[name] = crops[1], id_of(kinds[1].records[0])
    lent_crop, lent_type = made["olives"]
    world.plant("Observations", "c1", title="bees look", activityType=lent_type)
    foreign = pdm.add(pdm.threats, common_name="bees worm", crop_id=lent_crop)["id"]
    await world.change(ledger.assign, "PDM", "threat-model", [foreign], world.tenant_id("bees"))
    world.records.add("Fertilizers", hasCommercialName="common dung")
    tables = (pdm.crops, pdm.threats, pdm.units, weather.locations, world.records.rows)
    theirs = [{key: one for key, one in copy.deepcopy(table).items() if "bees" in repr(one)} for table in tables]

    departure = await Departure.prepare(world)
    await departure.set_active(False)
    files = await departure.download()
    everything = "".join(files.values())
    for own in ("fig", "lent", "moth", "unit", "pest", "hill", "watering", "goat", "tractor", "own"):
        assert f"olives {own}" in everything, own
    assert [one for one in ("bees", "Almond", "Olive fly", "dung", world.ids["C"]) if one in everything] == []
    assert set(re.findall(r'"rain": ?(\d+)', everything)) == {"700"}
    assert json.loads(files["IRM/dataset.json"]) == [
        {"id": "soil", "listed": "soil", "read": [ROWS[0] | {"rain": 700}]}
    ]
    assert len([name for name in files if name.startswith("RP/standalone-report/")]) == 1

    report = (await departure.delete()).json
    in_use, no_route = "Records that stay depend on it.", "Its policy has no route that deletes it."
    assert staying(report) == staying(json.loads(files["contents.json"])) == {
        ("crop", in_use), ("FarmCalendarActivityTypes", in_use),
        ("pest-model", no_route), ("standalone-report", no_route)
    }  # fmt: skip
    tables = (pdm.crops, pdm.threats, pdm.units, weather.locations, world.records.rows)
    assert re.findall(r"olives \w+", repr(tables)) == ["olives lent"] * 2
    assert theirs == [{key: one for key, one in table.items() if "bees" in repr(one)} for table in tables]
    assert (len(irrigation.datasets), len(irrigation.locations)) == (1, 1)
    assert pdm.fly in pdm.threats and "dung" in repr(tables) and world.records.ids("Farm") == [world.ids["C"]]
    assert world.view.farms[world.ids["A"]].payload == "{}"
    assert sum(owner.tenant_id == departure.tenant_id for owner in world.view.owners) == 3
    events = {entry.event for entry in (await trail(world, tenant_id=departure.tenant_id)).values()}
    assert {"tenant.records_downloaded", "tenant.records_deleted"} < events

    await world.change(tenants.delete, departure.tenant_id)
    assert "olives" not in (await (await services[1].as_("bees_admin")).get("pest-model/")).text


async def test_nothing_is_deleted_without_a_complete_download_of_what_is_there(world):
    departure, goat = await Departure.prepare(world), world.plant("FarmAnimals", "a1")
    await departure.download()
    await departure.set_active(False)
    assert (await departure.delete()).status == 409  # it was still at work

    gate = meddling.hold(world, "GET", "YieldPrediction/", once=True)
    download = asyncio.ensure_future(departure.download())
    await gate.reached.wait()
    meddling.answer(world, "GET", "FarmAnimals/", b"", 503)
    gate.open()
    with pytest.raises(HTTPStreamClosedError):
        await download
    assert "Farm Calendar failed" in (await departure.admin.post(f"{departure.url}download/")).json["detail"]
    assert (await departure.delete()).status == 409
    world.meddling.clear()

    await departure.download()
    assert (await departure.delete("0000-0000-0000")).status == 400
    world.plant("Alerts", "b1")
    assert "the download lacks" in (await departure.delete()).json["detail"]
    await departure.download()
    await departure.set_active(True)
    await departure.set_active(False)
    assert (await departure.delete()).status == 409
    assert world.writes == [] and goat in world.records.rows


async def test_a_deletion_that_stops_goes_on_and_takes_nothing_along(world):
    goat, hen = world.plant("FarmAnimals", "a1"), world.plant("FarmAnimals", "a2")
    sold = world.plant("Alerts", "b1")
    departure, console = await Departure.prepare(world), await signed_in(world, "admin")
    url = f"/admin/tenants/{departure.tenant_id}/departure/"
    await console.post(url, step="disable")
    assert (await console.post(url, step="download")).body.startswith(b"PK")
    await departure.download()

    meddling.answer(world, "DELETE", ".*", b"", 503)
    page = await console.post(url, step="delete", code=departure.code)
    assert (page.status, "Run it again" in page.text) == (502, True)

    world.meddling.clear()
    meddling.answer(world, "DELETE", f"FarmAnimals/{goat}/", b"", 400)
    gate = meddling.hold(world, "GET", f"FarmCalendarActivities/{sold}/")
    deletion = asyncio.ensure_future(departure.delete())
    await gate.reached.wait()
    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
    late = world.plant("Alerts", "a2")
    gate.open()
    assert ("FarmAnimals", "The service answered 400.") in staying((await deletion).json)
    assert hen not in world.records.rows and {goat, sold, late, *world.ids.values()} <= world.records.rows.keys()

    world.meddling.clear()
    world.records.delete(late)
    page = await console.post(url, step="delete", code=f" {departure.code.upper()}")
    assert "Deleted 4 records. None is left." in page.text and sold in world.records.rows


async def test_a_record_that_was_edited_after_the_download_stays(world, cleanup):
    behind = await Behind.start(world, "pdm", cleanup)
    pests, pdm = await behind.as_("olives_admin"), behind.service
    fig, plum = [(await pests.post("crop/", {"name": name})).json["id"] for name in ("fig", "plum")]
    goat, hen = world.plant("FarmAnimals", "a1", name="goat"), world.plant("FarmAnimals", "a2")
    departure = await Departure.prepare(world)
    await departure.set_active(False)
    await departure.download()
    pdm.crops[fig]["description"] = "edited"
    edit = await departure.admin.patch(f"{CALENDAR}FarmAnimals/{goat}/", {"name": "edited"})
    assert edit.status == 200

    report = (await departure.delete()).json
    changed = {one["id"] for one in report["staying"] if "changed since the download" in one["reason"]}
    assert changed == {str(fig), goat}
    assert (fig in pdm.crops, plum in pdm.crops) == (goat in world.records.rows, hen in world.records.rows) == (1, 0)
    assert "".join((await departure.download()).values()).count("edited") == 2
    assert (await departure.delete()).json["staying"] == [] and goat not in world.records.rows


async def test_a_number_that_passes_to_another_tenant_meanwhile_is_neither_downloaded_nor_deleted(world, cleanup):
    irrigation, pdm = [await Behind.start(world, name, cleanup) for name in ("irrigation", "pdm")]
    olives, units = await pdm.as_("olives_admin"), pdm.service.units
    await (await irrigation.as_("olives_admin")).post("dataset/", ROWS)  # which is deleted before any unit
    for number in range(6):
        await olives.post("unit/", {"name": f"olives {number}", "symbol": "u"})
    in_download, unchanged, with_owner, without_owner, after_the_list, while_listed = list(units)[-6:]
    departure = await Departure.prepare(world)
    await departure.set_active(False)

    def reuse(number):
        """By a create whose answer was lost: the stored owner is still olives."""
        units[number] = {"name": f"bees {number}", "symbol": "u", "id": number}

    gate = meddling.hold(world, "GET", "YieldPrediction/", once=True)  # by then the units have been found
    download = asyncio.ensure_future(departure.download())
    await gate.reached.wait()
    reuse(in_download)
    gate.open()
    files = await download
    assert "bees" not in "".join(files.values()) and len(json.loads(files["PDM/unit.json"])) == 5

    before_the_list, first_delete = irrigation.service.hold("DELETE"), pdm.service.hold("DELETE")
    deletion = asyncio.ensure_future(departure.delete())
    await before_the_list.reached.wait()
    await world.change(ledger.assign, "PDM", "unit", [with_owner], world.tenant_id("bees"))
    reuse(without_owner)
    del units[after_the_list]
    before_the_list.open()
    await first_delete.reached.wait()
    reuse(after_the_list)
    reuse(while_listed)
    first_delete.open()

    stays = {int(one["id"]): one["reason"] for one in (await deletion).json["staying"]}
    assert stays == dict.fromkeys(
        (with_owner, without_owner, after_the_list, while_listed), "It is no longer this tenant's."
    )
    assert [json.loads(one.body)["id"] for one in pdm.service.writes if one.method == "DELETE"] == [unchanged]
    assert units.keys() == {pdm.service.celsius, in_download, *stays}


async def test_a_number_that_passes_on_between_its_list_and_its_read_is_not_downloaded(world, cleanup):
    behind = await Behind.start(world, "irrigation", cleanup)
    olives, locations, answer = await behind.as_("olives_admin"), behind.service.locations, behind.service.answer
    for latitude in (11, 12):
        await olives.post("location/parcel-wkt/", {"coordinates": f"POINT (40 {latitude})"})
    first, second = locations

    def pass_on_then_answer(request):
        if request.path.endswith(f"location/{second}/"):
            locations[second] |= {"latitude": 77.5, "longitude": 77.5}
        return answer(request)

    behind.service.answer = pass_on_then_answer
    files = await (await Departure.prepare(world)).download()
    assert [one["id"] for one in json.loads(files["IRM/location.json"])] == [str(first)]
