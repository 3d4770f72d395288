"""A guest works for two tenants, and neither learns or gets anything of the other."""

import pytest

from gatekeeper.core.directory import services, tenants
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.memory.draft import Actor
from tests.guests.asking import parcels, trail
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.owners.test_irrigation import rows
from tests.support.world import id_of

STAGE = "CropGrowthStageObservations/"


async def test_the_catalog_names_only_what_the_host_granted(world, guest):
    for name, farm in (("c2", world.ids["C"]), ("d1", world.records.add("Farm", name="D"))):
        world.records.add("FarmParcels", identifier=name, farm=farm)
        await world.change(tenants.assign_farms, [farm], world.tenant_id("bees"))
    await world.gateway.catalog.sync.run()

    async def names():
        catalog = (await (await world.client("plot")).get("/api/farmcalendar-catalog/")).json
        return " ".join(one["name"] for one in catalog["farms"] + catalog["parcels"])

    assert await names() == "A B C a1 a2 b1 c1"
    await world.apply(grants=[{"user": "plot", "tenant": "bees", "service": "FC", "role": "Viewer", "scope": "tenant"}])
    assert await names() == "A B C D a1 a2 b1 c1 c2 d1"
    scopes = (await (await world.client("plot")).get("/api/farmcalendar-scopes/")).json
    assert scopes["summary"] == {"farm_count": 2, "parcel_count": 4}
    assert await parcels(await world.as_("plot")) == ["a1", "c1", "c2", "d1"]


async def test_no_write_moves_or_links_a_record_between_tenants(world, guest):
    calendar, home, away = await world.as_("plot"), world.plant("FarmCrops", "a1"), world.plant("FarmCrops", "c1")
    material = id_of(
        (await (await world.as_("bees_admin")).post("Fertilizers/", {"hasCommercialName": "x"})).records[0]
    )
    world.calendar.received.clear()
    for method, path, body in [
        ("PATCH", f"FarmCrops/{home}/", {"hasAgriParcel": world.ref("c1")}),
        ("PATCH", f"FarmCrops/{away}/", {"hasAgriParcel": world.ref("a1")}),
        ("POST", STAGE, {"hasAgriParcel": world.ref("a1"), "hasAgriCrop": away}),
        ("POST", STAGE, {"hasAgriCrop": away}),
        ("POST", "FertilizationOperations/", {"operatedOn": world.ref("a1"), "usesFertilizer": material}),
    ]:
        answer = await calendar.request(method, path, body)
        assert (answer.status, answer.json["code"]) == (403, "across_tenants"), body
    assert world.writes == []
    assert (
        await calendar.post(STAGE, {"title": "x", "hasAgriParcel": world.ref("c1"), "hasAgriCrop": away})
    ).status == 201


async def test_a_parcel_that_the_calendar_ignores_does_not_carry_a_link_home(world, guest):
    body = {"title": "x", "operatedOn": world.ref("c1"), "hasAgriCrop": world.plant("FarmCrops", "c1")}
    made = id_of((await (await world.as_("plot")).post(STAGE, body)).records[0])
    assert world.view.ownerships[made].tenant_id == world.tenant_id("bees")


@pytest.mark.parametrize(("maker", "seen_by"), [("plot", ["olives_admin"]), ("viewer", []), ("loner", [])])
async def test_what_a_guest_makes_with_no_parcel_is_their_homes_or_their_own(world, maker, seen_by):
    grant = {"user": maker, "tenant": "bees", "service": "FC", "role": "Manager", "scope": "tenant"}
    await world.apply(users=[{"username": maker, "guest_of": ["bees"]}], grants=[grant])
    calendar = await world.as_(maker)
    assert (await calendar.post("Farm/", {"name": "New"})).status == 403
    for collection in ("Fertilizers/", "FarmAnimals/"):
        assert (await calendar.post(collection, {"name": "x", "hasCommercialName": "x"})).status == 201
        readers = (maker, "olives_admin", "bees_admin")
        assert [one for one in readers if (await (await world.as_(one)).get(collection)).records] == [maker, *seen_by]


async def test_each_tenants_limit_on_a_service_holds_on_its_own_farms(world, guest, reporting):
    calendar, reports = await world.as_("plot"), await reporting.as_("plot")

    async def reported():
        return [(await reports.post(f"irrigation-report/?parcel_id={world.ids[one]}")).status for one in ("a1", "c1")]

    assert await reported() == [200, 200]
    await world.change(services.update, "RP", {"tenant_ids": (world.tenant_id("olives"),)})
    assert await reported() == [200, 403] and len(reporting.service.received) == 3
    await world.apply(
        services=[{"code": "RP", "tenants": ["bees"]}],
        roles=[{"tenant": "bees", "service": "RP", "name": "Reader", "actions": ["view"]}],
    )
    assert await reported() == [403, 403]
    await world.apply(grants=[{"user": "plot", "tenant": "bees", "service": "RP", "role": "Reader", "scope": "tenant"}])
    assert await reported() == [403, 200]
    for code, shown in (("olives", ["a1"]), ("bees", ["c1"])):
        await world.change(services.update, "FC", {"tenant_ids": (world.tenant_id(code),)})
        assert await parcels(calendar) == shown
        scopes = (await (await world.client("plot")).get("/api/farmcalendar-scopes/")).json["scopes"]
        assert scopes["parcel"] == [world.ids[shown[0]]]


async def test_under_a_policy_a_guest_owns_nothing_of_the_host_nor_gains_at_home(world, guest, irrigation):
    host, home, visitor = await irrigation.as_("bees_admin", "olives_admin", "plot")
    for client, name in ((host, "hives"), (home, "groves")):
        await client.post("dataset/", rows(name))
    assert (await visitor.get("dataset/")).json == ["groves"]
    await world.apply(
        services=[{"code": "IRM", "access": "roles"}],
        roles=[{"tenant": "bees", "service": "IRM", "name": "All", "actions": ["view", "add", "edit", "delete"]}],
        grants=[{"user": "plot", "tenant": "bees", "service": "IRM", "role": "All", "scope": "tenant"}],
    )
    assert (await visitor.get("dataset/")).json == []
    irrigation.service.received.clear()
    answers = [await visitor.delete("dataset/groves/"), await visitor.post("dataset/", rows("new"))]
    assert [answer.status for answer in answers] == [403, 403] and irrigation.service.received == []


async def test_a_stored_record_may_not_name_a_hosts_parcel(world, guest, reporting):
    policy = '[routes."POST api/v1/openagri-report/irrigation-report/"]\naction = "add"\nparcels = "query.parcel_id"\n'
    await world.change(services.update, "RP", {"policy": policy})
    reports = await reporting.as_("plot")
    answers = [await reports.post(f"irrigation-report/?parcel_id={world.ids[one]}") for one in ("a1", "c1")]
    assert [answer.status for answer in answers] == [200, 403] and len(reporting.service.received) == 1


async def test_with_one_tenant_its_guests_are_still_kept_out_also_after_leaving(world, irrigation):
    await world.change(tenants.delete, world.tenant_id("bees"))
    member, loner = await irrigation.as_("viewer", "loner")
    await member.post("dataset/", rows("groves"))
    assert (await loner.get("dataset/")).json == ["groves"]
    for hosts in (["olives"], []):
        await world.apply(users=[{"username": "loner", "guest_of": hosts}])
        assert (await loner.get("dataset/")).json == []


async def test_a_hosts_grant_alone_does_not_open_the_calendars_own_pages(make_world):
    world = await make_world(login={"targets": {"FarmCalendar": "https://calendar.example.org/"}})
    grant = {"user": "nobody", "tenant": "bees", "service": "FC", "role": "Viewer", "scope": "tenant"}
    await world.apply(users=[{"username": "nobody", "guest_of": ["bees"]}], grants=[grant])
    assert "not for guests" in (await Visitor(world).log_in("nobody", next="FarmCalendar")).text


async def test_nor_does_a_right_at_home_where_the_calendar_is_not_offered(make_world):
    world = await make_world(login={"targets": {"FarmCalendar": "https://calendar.example.org/"}})
    grant = {"user": "olives_admin", "tenant": "bees", "service": "FC", "role": "Viewer", "scope": "tenant"}
    await world.apply(users=[{"username": "olives_admin", "guest_of": ["bees"]}], grants=[grant])
    assert (await Visitor(world).log_in("olives_admin", next="FarmCalendar")).status == 302
    await world.change(services.update, "FC", {"tenant_ids": (world.tenant_id("bees"),)})
    assert "not for guests" in (await Visitor(world).log_in("olives_admin", next="FarmCalendar")).text


async def test_each_write_refusal_and_count_goes_only_to_the_tenant_that_it_concerns(world, guest):
    world.ids["c2"] = world.records.add("FarmParcels", identifier="c2", farm=world.ids["C"])
    crops = {parcel: world.plant("FarmCrops", parcel) for parcel in ("a1", "a2", "c1", "c2")}
    calendar = await world.as_("plot")
    await calendar.get("FarmCrops/")  # after which the gateway knows each record's home with no verdict
    for crop in crops.values():
        await calendar.patch(f"FarmCrops/{crop}/", {"name": "x"})
    await calendar.get(f"FarmCrops/{crops['c2']}/")
    await calendar.patch(f"FarmCrops/{crops['c1']}/", {"hasAgriParcel": world.ref("a1")})
    await world.change(services.update, "FC", {"tenant_ids": ()})
    await calendar.delete(f"FarmCrops/{crops['c1']}/")

    async def requests(admin):
        entries = [one for one in await trail(world, admin) if one["category"] in ("write", "refusal")]
        names = {crop: parcel for parcel, crop in crops.items()}
        return [f"{one['category']} {names[one['target'].split('/')[-2]]}" for one in reversed(entries)]

    assert await requests("olives_admin") == ["write a1", "refusal a2"]
    assert await requests("bees_admin") == ["write c1", "refusal c2", "refusal c2"]
    assert len(await requests("admin")) == 7
    for admin, foreign in (("olives_admin", ("C", "c1", "c2")), ("bees_admin", ("A", "a1", "a2"))):
        assert not [name for name in foreign if world.ids[name] in str(await trail(world, admin))]
    assert {(e["actor"], e["address"]) for e in await trail(world, "bees_admin", "category=write")} == {("plot", "")}
    home = Authority(world.view, Actor("", world.user("olives_admin").id))
    assert sum(hour.refusals for hour in world.gateway.meter.last_day(home)) == 1


async def test_a_refusal_that_comes_before_any_record_is_placed_tells_home_no_id_of_the_host(make_world):
    world = await make_world(limits={"requests_per_minute": 1, "request_burst": 1})
    crop = world.plant("FarmCrops", "c1")
    await world.apply(users=[{"username": "nobody", "guest_of": ["bees"]}])
    [guest] = world.view.guests
    assert (await (await signed_in(world, "nobody")).post(f"/account/hosts/{guest.id}/leave/", _xsrf="x")).status == 403
    await world.apply(users=[{"username": "nobody", "guest_of": []}])
    calendar = await world.as_("nobody")
    assert (await calendar.get(f"FarmCrops/{crop}/")).status == 403
    assert (await calendar.get(f"FarmParcels/{world.ids['c1']}/")).status == 429
    for admin, is_told in (("olives_admin", False), ("admin", True)):
        entries = str(await trail(world, admin, "category=refusal"))
        assert [one in entries for one in (guest.tenant_id, crop, world.ids["c1"])] == [is_told] * 3


async def test_why_and_the_guests_page_tell_each_admin_only_of_their_own_tenant(world, guest):
    home, host = await signed_in(world, "olives_admin"), await signed_in(world, "bees_admin")

    async def verdict(admin, path):
        page = await admin.post("/admin/explain/", user="plot", method="GET", path=path)
        return page.errors.get("path") or page.find("span", **{"class": "badge large good"}) != [], page.text

    for admin, own, other in ((home, "a1", "c1"), (host, "c1", "a1")):
        assert [
            (await verdict(admin, f"farmcalendar/api/v1/FarmParcels/{world.ids[p]}/"))[0] for p in (own, other)
        ] == [True, False]
        text = (await verdict(admin, "farmcalendar/api/v1/FarmParcels/"))[1]
        assert f"parcel {own}" in text and f"parcel {other}" not in text
    await world.register(world.calendar_url + "/x", "weather_data", [("now", ["GET"])])
    assert "only about your own farms" in (await verdict(host, "weather_data/now"))[0]
    for path in ("guests/", f"guests/{guest}/", "guests/export.csv", "grants/", "grants/new/", "sessions/", "audit/"):
        body = (await host.get(f"/admin/{path}")).body.decode()
        assert not [word for word in ("olives", "Olive", world.ids["a1"], world.tenant_id("olives")) if word in body], (
            path
        )
    assert "Parcel of C, as a guest of Beekeepers" in (await (await signed_in(world, "plot")).get("/account/")).text
