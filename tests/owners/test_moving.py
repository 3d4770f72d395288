"""A record is moved by its maker on the account page, and by admins in the console and the admin API."""

import pytest

from gatekeeper.core.directory import guests, services
from gatekeeper.core.owners import ledger
from gatekeeper.core.places import titles
from gatekeeper.stores.records import Owner
from tests.guests.asking import trail
from tests.handlers.pages.visitor import signed_in, stored
from tests.owners.test_irrigation import rows
from tests.owners.test_members import invite, on, who_lists
from tests.owners.test_pdm import make, names
from tests.owners.test_restores import add_location, start_numbers_again
from tests.support.mongod import on_both_stores
from tests.support.world import id_of

OWN, CONSOLE, API = "/account/records/", "/admin/records/", "/api/admin/services/IRM/records/"
MEMBERS = ("editor", "mixed", "nobody")  # of A, of B, and of no farm


@pytest.fixture(autouse=True)
def apart(io_loop, world):
    io_loop.run_sync(world.keep_farms_apart)


def scope(world, name):
    return on(world, name)["headers"]["X-Gatekeeper-Place"]


async def upload(irrigation, name, *datasets, **options):
    assert (await (await irrigation.as_(name)).post("dataset/", rows(*datasets), **options)).status == 200


async def from_before(world, irrigation, name):
    irrigation.service.datasets[name] = rows(name)
    await world.change(ledger.assign, "IRM", "dataset", [name], world.tenant_id("olives"))


async def an_adviser(world):
    """Who may add on olives' farm A, and in their own tenant."""
    await invite(world, "bees_admin", "A")
    return await signed_in(world, "bees_admin")


async def grant(world, name, farm, role="Manager"):
    await world.apply(grants=[{"user": name, "service": "FC", "role": role, "scope": scope(world, farm)}])


@on_both_stores
async def test_a_maker_moves_a_record_to_where_they_may_add(world, irrigation):
    await grant(world, "plot", "B")
    await upload(irrigation, "plot", "<b>soil")
    await upload(irrigation, "editor", "not theirs")
    maker = await signed_in(world, "plot")
    assert (await maker.get("/account/")).find("a", href=OWN)
    page = await maker.get(OWN)
    assert "<b>soil" in page.text and "No farm yet" in page.text and "gk" not in page.text and not page.find("b")
    assert [option["text"] for option in page.find("option")][1:] == ["A / a1", "B", "B / b1"]
    [key] = page.offered("ids")

    before = stored(world)
    for where in (scope(world, "A"), scope(world, "C"), "farm:nothing", ""):
        assert "where you may add" in (await maker.post(OWN, ids=key, where=where)).text
    [other] = (await (await signed_in(world, "editor")).get(OWN)).offered("ids")
    assert (await maker.post(OWN, ids=[key, other], where=scope(world, "B"))).status == 404
    assert [one for one in stored(world).values() if one.kind == "owner" and one not in before.values()] == []

    assert (await maker.post(OWN, ids=key, where=scope(world, "B"))).notice == "Moved 1 record."
    assert "<b>soil" in (await (await irrigation.as_("mixed")).get("dataset/")).json
    [entry] = await trail(world, "olives_admin", "search=owner.updated")
    assert (entry["actor"], entry["target"]) == ("plot", "IRM dataset <b>soil")
    assert "place: none → B" in (await (await signed_in(world, "olives_admin")).get("/admin/audit/")).text


async def test_a_maker_who_may_no_longer_edit_cannot_move_it(world, irrigation):
    await upload(irrigation, "olives_admin", "soil", **on(world, "A"))
    maker = await signed_in(world, "olives_admin")
    [key] = (await maker.get(OWN)).offered("ids")
    await world.apply(users=[{"username": "olives_admin", "tenant_admin": False}])
    await grant(world, "olives_admin", "B")
    assert (await maker.post(OWN, ids=key, where=scope(world, "B"))).status == 404
    await grant(world, "olives_admin", "A", "Viewer")
    refused = await maker.post(OWN, ids=key, where=scope(world, "B"))
    assert (refused.status, refused.offered("ids")) == (403, [])


async def test_what_is_a_guests_alone_becomes_the_hosts_and_never_leaves_again(world, irrigation, pdm):
    adviser = await an_adviser(world)
    await upload(irrigation, "bees_admin", "soil")
    await make(await pdm.as_("bees_admin"), "crop/", name="Fig")
    page = await adviser.get(OWN)
    assert page.text.count("Yours alone") == 2 and "Fig" in page.text
    soil, fig = page.offered("ids")
    for admin in ("olives_admin", "bees_admin"):  # the second is its maker, but asks as an admin
        assert (await (await signed_in(world, admin)).post(CONSOLE, ids=soil, where="none")).status == 404

    assert (await adviser.post(OWN, ids=[soil, fig], where=scope(world, "A"))).status == 302
    assert (await adviser.get(OWN)).offered("ids") == [soil]
    assert "out of its tenant" in (await adviser.post(OWN, ids=soil, where=scope(world, "C"))).text
    assert (await adviser.post(OWN, ids=fig, where=scope(world, "C"))).status == 400
    received = await trail(world, "olives_admin", "search=owner.received")
    assert sorted(entry["detail"] for entry in received) == ["", "On farm A"]
    assert await trail(world, "bees_admin", "search=owner.") == []

    await world.change(guests.delete, next(iter(world.view.guests)).id)
    assert await who_lists(irrigation, "dataset/", ("viewer", "nobody", "bees_admin")) == ["viewer"]
    assert "Fig" in await names(await pdm.as_("nobody"), "crop/")
    assert (await adviser.get(OWN)).offered("ids") == []


async def test_a_name_that_was_moved_to_a_host_is_free_for_its_maker_again(world, irrigation):
    adviser = await an_adviser(world)
    await upload(irrigation, "bees_admin", "soil")
    await adviser.post(OWN, ids=(await adviser.get(OWN)).offered("ids"), where=scope(world, "A"))
    await upload(irrigation, "bees_admin", "soil")
    assert (await (await irrigation.as_("viewer")).get("dataset/soil/")).json == rows("soil")
    assert len((await (await irrigation.as_("bees_admin")).get("dataset/")).json) == 2


async def test_a_host_with_its_switch_off_takes_nothing(world, irrigation):
    adviser = await an_adviser(world)
    await upload(irrigation, "bees_admin", "soil")
    await world.apply(tenants=[{"code": "olives", "farms_apart": False}])
    page = await adviser.get(OWN)
    assert not page.find("option", value=scope(world, "A"))
    assert (await adviser.post(OWN, ids=page.offered("ids"), where=scope(world, "A"))).status == 403


async def test_the_office_places_several_records_from_before_and_takes_a_place_away(world, irrigation):
    for name in ("one", "two"):
        await from_before(world, irrigation, name)
    await upload(irrigation, "bees_admin", "canary")
    await world.change(services.update, "IRM", {"access": "roles"})  # on which the admin holds no role
    office = await signed_in(world, "olives_admin")
    page = await office.get(f"{CONSOLE}?where=none")
    keys = page.offered("ids")
    assert len(keys) == 2 and "canary" not in page.text
    assert (await office.post(CONSOLE, ids=keys, where=scope(world, "C"))).status == 404
    assert (await office.post(CONSOLE, ids=keys, where=scope(world, "b1"))).notice == "Moved 2 records."
    await world.change(services.update, "IRM", {"access": "open"})
    assert await who_lists(irrigation, "dataset/", MEMBERS) == ["mixed"]
    for query, found in [(f"where={scope(world, 'B')}", keys), (f"where={scope(world, 'A')}", []), ("q=TWO", keys[1:])]:
        assert (await office.get(f"{CONSOLE}?{query}")).offered("ids") == found
    await office.post(CONSOLE, ids=keys[0], where="none")
    assert await who_lists(irrigation, "dataset/", MEMBERS) == list(MEMBERS)


async def test_a_tenant_admin_has_the_api_for_their_own_tenants_records_alone(world, irrigation):
    await upload(irrigation, "editor", "soil")
    await upload(irrigation, "bees_admin", "soil", "theirs")
    await upload(irrigation, "loner", "alone")
    irrigation.service.datasets |= {"stray": [], "common": []}
    await world.change(ledger.assign, "IRM", "dataset", ["common"], None, True)
    office = await world.client("olives_admin")
    [record] = (await office.get(API)).json["records"]
    assert (record["name"], record["maker_id"], record["place"]) == ("soil", world.user("editor").id, scope(world, "A"))
    for tenant in ("none", "common", world.tenant_id("bees")):
        assert (await office.get(f"{API}?tenant_id={tenant}")).status == 404

    def send(name, **fields):
        return office.post(API, {"collection": "dataset", "ids": [name], **fields})

    absent = await send("never", place=scope(world, "B"))
    for name in ("theirs", "alone", "stray", "common"):
        answer = await send(name, place=scope(world, "B"))
        assert (answer.status, answer.body) == (404, absent.body)
    for fields in ({}, {"common": True}, {"tenant_id": world.tenant_id("olives")}):
        assert (await send("soil", **fields)).status == 403
    assert (await send("soil", place=scope(world, "B"), tenant_id=world.tenant_id("bees"))).status == 404
    assert (await send("soil", place=scope(world, "B"))).status == 204
    assert await who_lists(irrigation, "dataset/soil/", ["mixed"]) == ["mixed"]
    assert (await send(record["id"], place=None)).status == 204
    assert (await office.get(API)).json["records"] == [{key: record[key] for key in record if key != "place"}]


async def test_a_platform_admin_places_what_has_no_owner_or_is_anothers(world, irrigation):
    await upload(irrigation, "editor", "soil")
    irrigation.service.datasets["stray"] = rows("stray")
    admin, body = await world.client("admin"), {"collection": "dataset", "ids": ["soil", "stray"]}
    for fields in ({"common": True}, {"tenant_id": world.tenant_id("olives")}, {"ids": [*map(str, range(1001))]}):
        assert (await admin.post(API, body | {"place": scope(world, "C")} | fields)).status == 400
    assert (await admin.post(API, body | {"place": scope(world, "C")})).status == 204
    found = [(one["tenant_id"], one["place"], one.get("maker_id")) for one in (await admin.get(API)).json["records"]]
    assert found == [(world.tenant_id("bees"), scope(world, "C"), None)] * 2


async def test_a_title_comes_from_the_service_if_it_answers_and_the_record_is_still_that_one(
    world, irrigation, monkeypatch
):
    await add_location(await irrigation.as_("editor"), 38)
    maker = await signed_in(world, "editor")
    assert "38.0000" in (await maker.get(OWN)).text
    assert [len((await maker.get(f"{OWN}?q={words}")).offered("ids")) for words in ("38.0", "39.0")] == [1, 0]

    with monkeypatch.context() as patch:
        patch.setattr(titles, "WAIT_SECONDS", 0.05)
        gate = irrigation.service.hold("GET")
        page = await maker.get(OWN)
        assert page.offered("ids") == ["IRM location 1"] and "38.0000" not in page.text
        gate.open()

    start_numbers_again(irrigation.service)
    irrigation.service.locations[1] = {"id": 1, "latitude": 55, "longitude": 55}
    assert "55.0000" not in (await maker.get(OWN)).text


@on_both_stores
async def test_farmcalendars_records_with_no_parcel_are_moved_in_the_same_way(world):
    adviser, calendar = await an_adviser(world), await world.as_("bees_admin")
    tractor = id_of((await calendar.post("AgriculturalMachines/", {"name": "Tractor"})).records[0])
    await calendar.post("AgriculturalMachines/", {"name": "Parked", "hasAgriParcel": world.ref("a1")})
    page, path = await adviser.get(OWN), f"AgriculturalMachines/{tractor}/"
    assert "Tractor" in page.text and "Yours alone" in page.text and "Parked" not in page.text

    async def seen_by():
        return [name for name in ("editor", "plot") if (await (await world.as_(name)).get(path)).status == 200]

    assert await seen_by() == []
    assert (await adviser.post(OWN, ids=page.offered("ids"), where=scope(world, "a2"))).status == 302
    assert await seen_by() == ["editor"]
    office, api = await world.client("olives_admin"), "/api/admin/services/FC/records/"
    [record] = (await office.get(f"{api}?search=tractor")).json["records"]
    assert (record["id"], record["maker_id"]) == (tractor, world.user("bees_admin").id)
    body = {"collection": record["collection"], "ids": [tractor], "place": scope(world, "a1")}
    assert (await (await world.client("bees_admin")).post(api, body | {"place": scope(world, "C")})).status == 404
    assert (await office.post(api, body)).status == 204
    assert await seen_by() == ["editor", "plot"]
    assert (await office.post(api, body | {"place": ""})).status == 204
    assert await seen_by() == []
    listed = await office.get(f"/api/admin/access/?service_id=FC&collection=AgriculturalMachines&record_id={tractor}")
    assert [one["username"] for one in listed.json["results"]] == ["bees_admin", "olives_admin", "reader"]


async def test_a_page_builds_only_its_own_rows(world, irrigation, monkeypatch):
    like = {"tenant_id": world.tenant_id("olives"), "maker_id": world.user("editor").id}
    world.view.apply((Owner(id=f"IRM dataset n{number}", **like) for number in range(5000)), [])
    built, owner_of = [], type(world.view.holdings).get
    monkeypatch.setattr(type(world.view.holdings), "get", lambda *given: built.append(1) or owner_of(*given))
    for name, path in (("editor", OWN), ("olives_admin", CONSOLE)):
        page = await (await signed_in(world, name)).get(f"{path}?page=100")
        assert page.offered("ids")[-1] == "IRM dataset n4999" and "of 5,000" in page.text
    assert len(built) == 100


async def test_a_tenants_own_admin_turns_the_switch_on_and_only_a_platform_admin_off(world):
    await world.apply(tenants=[{"code": code, "farms_apart": False} for code in ("olives", "bees")])
    olives, bees = world.tenant_id("olives"), world.tenant_id("bees")
    admin, office = await signed_in(world, "admin"), await signed_in(world, "olives_admin")
    assert (await admin.get("/admin/protections/")).text.count("Farms are not kept apart in") == 2
    page = await office.get("/admin/protections/")
    [button] = page.find("a", text="Keep farms apart")
    assert "Beekeepers" not in page.text
    assert (await office.post(f"/admin/tenants/{bees}/apart/")).status == 404
    assert (await office.post(button["href"], **(await office.get(button["href"])).form("Turn it on"))).status == 302
    assert "not kept apart" not in (await office.get("/admin/protections/")).text

    client, path = await world.client("bees_admin"), f"/api/admin/tenants/{bees}/"
    assert (await client.patch(path, {"farms_apart": True, "name": "Mine"})).status == 403
    assert (await client.patch(path, {"farms_apart": True})).json["farms_apart"] is True
    assert (await client.patch(path, {"farms_apart": False})).status == 403

    path, form = f"/admin/tenants/{olives}/", {"name": "Olive growers", "code": "olives"}
    assert (await office.post(path, **form, confirmed="yes")).status == 403
    question = await admin.post(path, **form)
    assert "no longer kept apart" in question.text and world.view.tenants[olives].farms_apart
    await admin.confirm(path, question)
    assert not world.view.tenants[olives].farms_apart
