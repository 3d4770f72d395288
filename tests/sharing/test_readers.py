"""Who can see a farm, and who has looked."""

import time

import pytest

from gatekeeper.core.auth import api_keys
from gatekeeper.core.directory import tenants, users
from gatekeeper.core.errors import Unavailable
from gatekeeper.core.operations import background
from gatekeeper.core.sharing import read_log
from gatekeeper.core.sharing import readers as listing
from gatekeeper.stores.interface import UnavailableError
from tests.guests.asking import trail, with_key
from tests.handlers.pages.visitor import signed_in
from tests.owners.test_irrigation import rows
from tests.owners.test_members import on
from tests.sharing.asking import about, grant, readers, share
from tests.support.http import Client
from tests.support.mongod import on_both_stores
from tests.support.world import CALENDAR


async def forget(world):
    await world.gateway.read_log.save()
    await world.change(lambda draft: draft.delete(*draft.readings))


async def test_each_way_of_reading_shows_to_those_whose_records_were_read(world, irrigation):
    ids, calendar, water = world.ids, CALENDAR, "/api/proxy/irrigation/api/v1/"
    on_a1, on_a2, on_b1 = (world.plant("Observations", parcel) for parcel in ("a1", "a2", "b1"))
    office = await irrigation.as_("olives_admin")
    for name, place in (("farm", "A"), ("parcel", "a1"), ("other", "B")):
        await office.post("dataset/", rows(name), **on(world, place))
    await (await world.as_("editor")).post("AgriculturalMachines/", {"name": "tractor"})
    await share(world, "editor", "loner", "a2")
    admin, perhaps = "platform_admin FC", {"platform_admin FC?"}
    for name, method, path, of_farm, of_parcel in [
        ("viewer", "GET", f"{calendar}Observations/", {"viewer FC"}, {"viewer FC"}),
        ("viewer", "GET", f"{calendar}Observations/", {"viewer FC"}, {"viewer FC"}),  # now by the remembered homes
        ("viewer", "GET", f"{calendar}Observations/{on_a2}/", {"viewer FC"}, set()),
        ("viewer", "GET", f"{calendar}Farm/{ids['A']}/", {"viewer FC"}, set()),
        ("viewer", "GET", f"{calendar}AgriculturalMachines/", {"viewer FC"}, set()),
        ("viewer", "GET", "/api/farmcalendar-catalog/", {"viewer FC"}, {"viewer FC"}),
        ("viewer", "GET", f"{calendar}FarmCrops/", set(), set()),
        ("mixed", "GET", f"{calendar}Observations/{on_b1}/", set(), set()),
        ("bees_admin", "GET", f"{calendar}Observations/{on_a1}/", set(), set()),
        ("loner", "GET", f"{calendar}FarmParcels/", {"loner FC"}, set()),
        ("olives_admin", "GET", f"{calendar}FarmParcels/", {"olives_admin FC"}, {"olives_admin FC"}),
        ("olives_admin", "PATCH", f"{calendar}Observations/{on_a1}/", {"olives_admin FC"}, {"olives_admin FC"}),
        ("admin", "GET", f"{calendar}FarmParcels/{ids['a2']}/", {admin}, set()),
        ("admin", "GET", f"{calendar}FarmParcels/{ids['b1']}/", set(), set()),
        ("admin", "GET", f"{calendar}Observations/", perhaps, perhaps),
        ("admin", "GET", f"{calendar}Observations/?parcel={ids['a2']}", {admin, *perhaps}, perhaps),
        ("viewer", "GET", f"{water}dataset/", {"viewer IRM"}, {"viewer IRM"}),
        ("viewer", "GET", f"{water}dataset/farm/", {"viewer IRM"}, set()),
        ("viewer", "GET", f"{water}eto/calculate-gk/?parcel_id={ids['a1']}", {"viewer IRM"}, {"viewer IRM"}),
        ("mixed", "GET", f"{water}dataset/other/", set(), set()),
        ("nobody", "GET", f"{water}dataset/farm/", set(), set()),
        ("admin", "GET", f"{water}dataset/parcel/", {"platform_admin IRM"}, {"platform_admin IRM"}),
        ("admin", "GET", f"{water}eto/calculate-gk/?parcel_id={ids['a2']}", {"platform_admin IRM"}, set()),
        ("admin", "GET", f"{water}dataset/", {"platform_admin IRM?"}, {"platform_admin IRM?"}),
    ]:
        await forget(world)
        answer = await (await world.client(name)).request(method, path, {} if method == "PATCH" else None)
        found = await readers(world, "editor", "A"), await readers(world, "plot", "a1")
        assert found == (of_farm, of_parcel), (name, path, answer.status)

    await forget(world)
    _, key = await world.change(api_keys.create, world.user("viewer").id, "sensor")
    await with_key(world, key).get("FarmParcels/")
    assert await readers(world, "plot", "a1") == {"viewer FC key"}
    looks = await trail(world, "olives_admin", "search=readers.viewed")
    assert sorted((one["actor"], one["target"]) for one in looks) == [("editor", "farm A"), ("plot", "parcel a1")]


@on_both_stores
async def test_gateways_merge_their_notes_which_cost_a_read_no_store_and_last_30_days(world, start, monkeypatch):
    other, today = await start(), read_log.today()
    here, there = await world.as_("viewer"), await other.client("viewer", CALENDAR)

    async def away(*_):
        raise UnavailableError("away")

    for client, gateway, age in ((there, other.gateway, 30), (here, world.gateway, 0), (there, other.gateway, 29)):
        with monkeypatch.context() as patched:
            patched.setattr(read_log, "today", lambda age=age: today - age)
            patched.setattr(gateway.state.store, "commit", away)
            assert (await client.get("FarmParcels/")).status == 200
            with pytest.raises(Unavailable):
                await gateway.read_log.save()
        await gateway.read_log.save()
    await world.gateway.state.catch_up()
    answer = (await about(world, "editor", "readers", "A")).json
    days = [time.strftime("%Y-%m-%d", time.gmtime((today - age) * 86400)) for age in (0, 29)]
    assert ([row["day"] for row in answer["results"]], answer["since"]) == (days, days[1])

    await here.get("FarmParcels/")
    with monkeypatch.context() as patched:
        patched.setattr(world.gateway.state, "change", away)
        await world.gateway.read_log.save()  # nothing is new, so nothing is stored
    monkeypatch.setattr(listing, "today", lambda: today + 30)
    assert await readers(world, "editor", "A") == set()
    monkeypatch.setattr(background, "time", type("Later", (), {"time": lambda: (today + 30) * 86400 + 1}))
    await background.purge(world.gateway)
    assert list(world.view.readings) == []


@pytest.mark.parametrize("limit", ["MAX_READINGS", "MAX_UNSAVED"])
async def test_beyond_a_bound_the_page_says_that_someone_may_have_looked(world, monkeypatch, limit):
    monkeypatch.setattr(read_log, limit, 0)
    await world.gateway.read_log.save()
    await (await world.as_("viewer")).get("FarmParcels/")
    assert await readers(world, "editor", "A") == {"unknown FC?"}
    assert (
        "Someone Perhaps" in (await (await signed_in(world, "plot")).get(f"/account/sharing/{world.ids['a1']}/")).text
    )


async def test_a_buyer_sees_none_of_the_sellers_people_and_a_deleted_reader_has_no_name(world):
    for name in ("viewer", "crewman"):
        await (await world.as_(name)).get("FarmParcels/")
    await world.change(users.delete, world.user("crewman").id)
    assert await readers(world, "editor", "A") == {"viewer FC", "user FC"}
    await (await world.as_("mixed")).get("FarmParcels/")
    await world.change(tenants.assign_farms, [world.ids["A"]], world.tenant_id("bees"))
    await world.apply(grants=[grant(world, "bees_admin", "A", tenant="bees")])
    assert await readers(world, "bees_admin", "A") == set()
    assert [row["username"] for row in (await about(world, "bees_admin", "viewers", "A")).json["results"]] == [
        "bees_admin"
    ]
    assert (await about(world, "editor", "readers", "A")).status == 404


async def test_a_farms_viewers_include_its_parcels_and_a_parcels_no_others(world):
    await share(world, "editor", "loner", "a2")

    async def viewers(asker, place):
        found = (await about(world, asker, "viewers", place)).json["results"]
        names = {place_id: name for name, place_id in world.ids.items()}
        return {row["username"]: (names[row["scope"].partition(":")[2]], *row["shared_by"]) for row in found}

    whole = ("crewman", "editor", "mixed", "olives_admin", "reader", "viewer")
    assert await viewers("editor", "A") == dict.fromkeys(whole, ("A",)) | {"plot": ("a1",), "loner": ("a2", "editor")}
    assert await viewers("plot", "a1") == dict.fromkeys((*whole, "plot"), ("a1",))
    assert [(await about(world, "plot", "viewers", place)).status for place in ("A", "a2")] == [403, 403]


async def test_the_page_says_what_it_cannot_know(world, irrigation, start):
    path = f"/account/sharing/{world.ids['A']}/"
    assert "Irrigation" not in (await (await signed_in(world, "editor")).get(path)).text
    await world.apply(tenants=[{"code": "olives", "farms_apart": False}])
    assert "names a parcel: Irrigation Management." in (await (await signed_in(world, "editor")).get(path)).text
    silent = await start(audit={"reader_days": 0})
    await (await silent.client("viewer", CALENDAR)).get("FarmParcels/")
    assert "does not note who reads" in (await (await signed_in(silent, "editor")).get(path)).text
    assert list(silent.view.readings) == []


async def test_the_answer_to_a_delete_and_what_passes_unjudged_are_reads_too(world, irrigation):
    office, admin = await irrigation.as_("olives_admin"), await world.client("admin")
    for name in ("soil", "rain"):
        await office.post("dataset/", rows(name), **on(world, "a1"))
    await forget(world)
    assert (await office.delete("dataset/soil/")).body
    assert await readers(world, "plot", "a1") == {"olives_admin IRM"}

    await forget(world)
    asked = {"X-Original-Method": "GET", "X-Original-URI": "/api/v1/dataset/"}
    assert (await admin.get("/api/auth/check/?service=irrigation", headers=asked)).status == 200
    assert await readers(world, "plot", "a1") == {"platform_admin IRM?"}

    for tenant, expected in (("bees", set()), ("olives", {"platform_admin FC", "platform_admin IRM?"})):
        await forget(world)
        assert (await admin.post(f"/api/admin/tenants/{world.tenant_id(tenant)}/departure/download/")).status == 200
        assert await readers(world, "plot", "a1") == expected


async def test_a_services_call_back_is_a_read_of_its_caller(world, start):
    apart = await start(tokens={"separate": True})
    _, key = await apart.change(api_keys.create, world.user("viewer").id, "sensor")
    for client in (await apart.client("mixed", CALENDAR), with_key(apart, key)):
        await client.get("FarmCrops/")
        token = world.calendar.received[-1].headers["Authorization"].removeprefix("Bearer ")
        assert (await with_key(apart, token).get("FarmParcels/")).status == 200
        assert (await Client(apart.url, token).get("/api/me/shares/")).status == 401
    await apart.gateway.read_log.save()
    assert await readers(world, "plot", "a1", at=apart) == {"mixed FC", "viewer FC key"}


async def test_the_page_tells_of_those_who_see_every_farm_in_the_calendars_own_pages(world, start):
    path, targets = f"/account/sharing/{world.ids['A']}/", {"FarmCalendar": "http://127.0.0.1/"}
    for hand_over in ("viewers", "admins"):
        page = await (await signed_in(await start(login={"targets": targets, "hand_over": hand_over}), "editor")).get(
            path
        )
        assert ("which show every farm" in page.text) == (hand_over == "viewers")
