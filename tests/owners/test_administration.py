"""Giving a service a policy, and its older records their owners: in the console, the admin API and `apply`."""

import shutil

import pytest

from gatekeeper.core.directory import services
from gatekeeper.core.errors import Mistakes
from gatekeeper.core.transfer.apply import apply
from gatekeeper.core.transfer.django import django_dump, django_import
from tests.handlers.pages.visitor import signed_in, stored
from tests.owners.test_irrigation import rows
from tests.owners.test_pdm import names, threats
from tests.stores.test_format_1 import FIXTURES
from tests.support import gateways
from tests.support.django_dumps import DjangoDump
from tests.support.mongod import on_both_stores
from tests.support.sister_services import Behind

SHIPPED = {"IRM": "irrigation", "PDM": "pdm", "RP": "reporting", "WD": "weather"}
OWN = """
base = "api/v1"
[collections]
set = { ids = "caseless" }
[routes]
"GET dataset/" = { shows.set = "answer[*]" }
"POST dataset/".creates.set = "body[*].dataset_id"
"GET eto/calculate-gk/" = { uses.set = "query.sets[*]", all_if_empty = "set" }
"""
BROKEN = OWN.replace("shows.set", "shows.sets")
PLACE = 'routes."GET dataset/".shows: There is no collection'


def policies(running):
    return {service.id: service.policy for service in running.view.services if service.policy}


async def test_a_new_store_has_the_policies_on_and_no_warning(world):
    assert policies(world) == SHIPPED
    await world.keep_farms_apart()
    assert "kept apart" not in (await (await signed_in(world, "admin")).get("/admin/protections/")).text + world.log()


async def test_a_store_of_format_1_has_them_off_and_says_so(tmp_path):
    async with gateways.running(f"sqlite:///{shutil.copy(FIXTURES / 'gatekeeper.db', tmp_path)}") as running:
        await running.apply(users=[{"username": "admin", "platform_admin": True}])
        page = (await (await signed_in(running, "admin")).get("/admin/protections/")).text
        assert policies(running) == {}
        for told in (page, running.log()):
            assert all(f"not kept apart in {services.BUILT_IN[code].name}" in told for code in SHIPPED)
            assert "fertilizers and pesticides" in told


async def test_an_import_turns_them_off_and_a_later_one_leaves_them(start):
    running = await start()
    dump = django_dump.read(DjangoDump("http://127.0.0.1:9").text().encode(), "dump.json")
    await running.change(django_import.bring_over, dump, running.gateway.settings)
    assert (policies(running), running.view.services["FC"].private_materials) == ({}, False)
    await running.apply(services=[{"code": "PDM", "policy": "pdm"}])
    await running.change(django_import.bring_over, dump, running.gateway.settings)
    assert policies(running) == {"PDM": "pdm"}


async def test_the_hand_over_is_warned_of_unless_it_is_for_admins(world, start):
    targets = {"FarmCalendar": "http://calendar.test/post_auth/"}
    for hand_over, is_warned in (("viewers", True), ("admins", False)):
        again = await start(login={"targets": targets, "hand_over": hand_over})
        page = (await (await signed_in(again, "admin")).get("/admin/protections/")).text
        assert ["login.hand_over" in told for told in (page, again.log())] == [is_warned] * 2


@on_both_stores
async def test_one_page_assigns_the_older_records_and_turns_the_policy_on(world, cleanup):
    await world.apply(services=[{"code": "PDM", "policy": ""}])
    pdm = await Behind.start(world, "pdm", cleanup)
    olives, bees = await pdm.as_("viewer", "bees_admin")
    made = (await olives.post("threat-model/", {"common_name": "<b>Ours</b>", "crop_id": pdm.service.olive})).json
    assert await threats(bees) == ["Olive fly", "<b>Ours</b>"]

    admin, url = await signed_in(world, "admin"), "/admin/services/PDM/policy/"
    page = await admin.get(url)
    assert "5 records with no owner" in page.text and "<b>Ours</b>" in page.text
    assert f"threat-model {made['id']}" in page.offered("ids")
    await admin.post(url, step="assign", ids=f"threat-model {made['id']}", tenant_id=world.tenant_id("olives"))
    question = await admin.post(url, step="on")
    assert "crop: 2 records with no owner, such as Almond, Olive. The service's own: 2." in question.text
    assert policies(world).get("PDM") is None
    await admin.confirm(url, question)
    assert [await threats(client) for client in (olives, bees)] == [["<b>Ours</b>"], []]  # nothing is taken for seeded

    await admin.post(f"{url}?q=crop", step="assign_all", tenant_id="common")
    assert (await names(bees, "crop/"), await threats(bees)) == (["Almond", "Olive"], [])
    await admin.post(url, step="assign_all", tenant_id="common")
    assert [await threats(client) for client in (olives, bees)] == [["Olive fly", "<b>Ours</b>"], ["Olive fly"]]

    await admin.confirm(url, await admin.post(url, step="off"))
    assert await threats(bees) == ["Olive fly", "<b>Ours</b>"]


async def test_the_admin_api_lists_and_assigns_records(world, untagged, irrigation):
    irrigation.service.datasets["old"] = rows("old")
    user, url = await irrigation.as_("bees_admin"), "/api/admin/services/IRM/records/"
    admin, bees = await world.client("admin"), world.tenant_id("bees")
    unowned = {"collection": "dataset", "id": "old", "name": "", "tenant_id": None, "user_id": None, "common": False}
    assert (await admin.get(url)).json == {"records": [unowned], "problems": []}

    old = {"collection": "dataset", "ids": ["old"]}
    assert (await (await world.client("bees_admin")).post(url, old | {"tenant_id": bees})).status == 403
    for wrong in ({"collection": "sets"}, {"collection": "location"}, {"tenant_id": bees, "common": True}):
        assert (await admin.post(url, old | wrong)).status == 400
    for owner, listed, appended in (
        ({"tenant_id": bees}, ["old"], 200),
        ({"common": True}, ["old"], 409),
        ({}, [], 409),
    ):
        assert (await admin.post(url, old | owner)).status == 204
        assert ((await user.get("dataset/")).json, (await user.post("dataset/", rows("old"))).status) == (
            listed,
            appended,
        )
    events = [entry["event"] for entry in (await admin.get("/api/admin/audit/?search=IRM+dataset+old")).json["results"]]
    assert events == ["owner.deleted", "owner.updated", "owner.created"]


async def test_a_policy_of_ones_own_is_checked_and_enforced_wherever_it_is_given(world, irrigation, tmp_path):
    page, api, url = await signed_in(world, "admin"), await world.client("admin"), "/admin/services/IRM/policy/"
    (tmp_path / "own.toml").write_text(BROKEN)
    document = {"services": [{"code": "IRM", "name": "Renamed", "policy_file": "own.toml"}]}
    before = stored(world)
    refused = await api.patch("/api/admin/services/IRM/", {"name": "Renamed", "policy": BROKEN})
    assert refused.status == 400 and PLACE in refused.json["policy"][0]
    assert PLACE in (await page.upload(url, BROKEN, step="save")).text
    with pytest.raises(Mistakes) as raised:
        await apply(world.gateway, document, {}, folder=tmp_path)
    assert f"services[1] (IRM), own.toml: {PLACE}" in raised.value.message
    assert stored(world) == before
    assert (await api.patch("/api/admin/services/FC/", {"policy": OWN})).status == 400

    (tmp_path / "own.toml").write_text(OWN, "utf-16")
    for give in (
        lambda: api.patch("/api/admin/services/IRM/", {"policy": OWN}),
        lambda: page.upload(url, OWN.replace("\n", "\r\n"), step="save"),
        lambda: apply(world.gateway, document, {}, folder=tmp_path),
    ):
        await world.apply(services=[{"code": "IRM", "policy": ""}])
        await give()
        assert policies(world)["IRM"] == OWN.strip()

    olives, bees = await irrigation.as_("viewer", "bees_admin")
    assert (await bees.get("eto/calculate-gk/")).status == 404  # there is nothing to fill in
    await olives.post("dataset/", rows("North", "a b", "hill,x"))
    await bees.post("dataset/", rows("hill"))
    assert (await bees.post("dataset/", rows("NORTH"))).status == 409
    await olives.get("eto/calculate-gk/?day=1&sets=")
    assert irrigation.service.received[-1].query == "day=1&sets=north,a%20b"


async def test_the_services_page_lists_undescribed_routes_and_allows_each(world, irrigation):
    await world.register(irrigation.url, "irrigation", [("api/v1/kinds/{id}", ["GET", "PUT"])])
    admin, user = await signed_in(world, "admin"), await irrigation.as_("viewer")
    page = await admin.get("/admin/services/IRM/")
    assert "GET api/v1/kinds/{id}/ For platform admins Allow PUT api/v1/kinds/{id}/ For platform admins" in page.text
    _, route = page.offered("route")
    for visitor, allow, reaches in (
        (await signed_in(world, "olives_admin"), "yes", 0),
        (admin, "yes", 1),
        (admin, "", 0),
    ):
        irrigation.service.received.clear()
        await visitor.post("/admin/services/IRM/allow/", route=route, allow=allow)
        await user.put("kinds/1")
        assert len(irrigation.service.writes) == reaches


async def test_a_policy_that_fits_no_route_is_warned_of(world, irrigation):
    admin = await signed_in(world, "admin")
    for policy, is_warned in ((OWN, False), (OWN.replace('base = "api/v1"', ""), True)):
        await world.change(services.update, "IRM", {"policy": policy})
        for page in ("/admin/", "/admin/services/IRM/policy/"):
            assert ("policy fits none" in (await admin.get(page)).text) == is_warned
