"""Who can see a record of another service, and why: the answers agree with the proxy, and keep tenants' secrets."""

from urllib.parse import urlencode

import pytest

from gatekeeper.core.errors import Invalid, NotFound
from gatekeeper.core.memory.draft import COMMAND_LINE, Actor
from gatekeeper.core.proxy.explain import explain
from tests.handlers.pages.visitor import signed_in
from tests.owners.test_members import invite, on
from tests.owners.test_moving import CONSOLE, from_before, scope, upload
from tests.owners.test_pdm import make
from tests.support.world import CALENDAR

PEOPLE = ("viewer", "editor", "plot", "reader", "nobody", "olives_admin", "loner")
UPLOAD = b'[{"dataset_id": "new"}]'


@pytest.fixture(autouse=True)
def apart(io_loop, world):
    io_loop.run_sync(world.keep_farms_apart)


async def why(world, asker, name, method, path, body=b"", place=""):
    actor = Actor(asker, world.user(asker).id) if asker else COMMAND_LINE
    found = await explain(world.gateway, actor, world.user(name).id, method, f"irrigation/api/v1/{path}", body, place)
    return found.allowed, found.facts


async def audience(world, service_id, collection, record_id, admin="olives_admin"):
    query = urlencode({"service_id": service_id, "collection": collection, "record_id": record_id})
    answer = await (await world.client(admin)).get(f"/api/admin/access/?{query}")
    return {one["username"]: one["actions"] for one in answer.json["results"]} if answer.status == 200 else None


async def test_a_records_audience_is_those_whom_the_proxy_lets_in(world, irrigation):
    await invite(world, "loner", "A", role="Viewer")
    await upload(irrigation, "plot", "placed")
    await upload(irrigation, "nobody", "unplaced")
    await from_before(world, irrigation, "old")
    for record in ("placed", "unplaced", "old"):
        listed = await audience(world, "IRM", "dataset", record)
        assert await audience(world, "IRM", "dataset", record, "bees_admin") is None
        for name in PEOPLE:
            sees = (await (await irrigation.as_(name)).get(f"dataset/{record}/")).status == 200
            deletes, _ = await why(world, None, name, "DELETE", f"dataset/{record}/")
            assert [action in listed.get(name, ()) for action in ("view", "delete")] == [sees, deletes], (record, name)


async def test_reference_data_is_seen_by_the_tenant_and_changed_by_its_maker(world, pdm):
    await invite(world, "loner", "B", role="Viewer")
    listed = await audience(world, "PDM", "crop", await make(await pdm.as_("plot"), "crop/", name="Fig"))
    assert listed["nobody"] == listed["loner"] == listed["editor"] == ["view"]
    assert listed["plot"] == listed["olives_admin"] == ["add", "delete", "edit", "view"]


async def test_the_pages_lead_from_a_place_to_a_record_and_to_why(world, irrigation):
    await upload(irrigation, "nobody", "<i>soil")
    office = await signed_in(world, "olives_admin")
    assert (
        "The same holds for its records in Irrigation" in (await office.get(f"/admin/catalog/{world.ids['A']}/")).text
    )
    [link] = (await office.get(CONSOLE)).find("a", text="<i>soil")
    page = await office.get(link["href"])
    assert "Having made it" in page.text and "editor" not in page.text
    assert (await (await signed_in(world, "bees_admin")).get(link["href"])).status == 404
    question = page.find("a", text="Why?")[-1]["href"]
    answer = await office.get(f"{question}&person=editor&action=view")
    assert "no grant with 'view' on the whole tenant" in answer.text and not answer.find("i")
    about_place = await office.get("/admin/explain/?person=editor&action=delete&where=A")
    assert "Allowed in Irrigation" in about_place.text

    await (await irrigation.as_("editor")).get("dataset/%3Ci%3Esoil/")
    await world.gateway.trail.flush()
    form = await office.get((await office.get("/admin/audit/?category=refusal")).find("a", text="Why?")[-1]["href"])
    assert "made by nobody" in (await office.post("/admin/explain/", **form.form("Explain"))).text


@pytest.mark.parametrize(
    ("name", "place", "words"),
    [
        ("editor", "", "It would be on farm A"),
        ("editor", "A / a2", "It would be on parcel a2"),
        ("olives_admin", "", "It would be a record with no place, of tenant olives, made by olives_admin."),
        ("bees_admin", "", "It would be a record of the user bees_admin."),
        ("loner", "", "It would be a record of the user loner."),
        ("mixed", "A", None),
    ],
)
async def test_explain_says_where_a_new_record_would_go(world, irrigation, name, place, words):
    await invite(world, "bees_admin", "A")
    allowed, facts = await why(world, None, name, "POST", "dataset/", UPLOAD, place)
    assert (words in dict(facts)["new"]) if words else (not allowed and "new" not in dict(facts)), facts
    assert irrigation.service.writes == []


@pytest.mark.parametrize(
    ("name", "collection", "place", "words"),
    [
        ("editor", "AgriculturalMachines", "", "on farm A"),
        ("olives_admin", "AgriculturalMachines", "b1", "on parcel b1"),
        ("olives_admin", "AgriculturalMachines", "", "a record with no place, of tenant olives, made by olives_admin"),
        ("editor", "Pesticides", "", "reference data, of tenant olives, made by editor"),
        ("bees_admin", "AgriculturalMachines", "", "a record of the user bees_admin"),
    ],
)
async def test_and_where_one_of_farmcalendars_would(world, name, collection, place, words):
    await invite(world, "bees_admin", "A")
    asked = world.user(name).id, "POST", f"{CALENDAR}{collection}/", b'{"name": "x"}', place
    assert words in dict((await explain(world.gateway, COMMAND_LINE, *asked)).facts)["new"]


async def test_host_and_home_each_learn_only_of_their_own_records(world, irrigation):
    await world.apply(users=[{"username": "nobody", "tenant": "bees"}])
    await world.apply(grants=[{"user": "nobody", "service": "FC", "role": "Manager", "scope": scope(world, "C")}])
    alone = await why(world, "bees_admin", "nobody", "POST", "dataset/", UPLOAD)
    await invite(world, "nobody", "A")
    assert await why(world, "bees_admin", "nobody", "POST", "dataset/", UPLOAD) == alone
    await upload(irrigation, "nobody", "own")
    await upload(irrigation, "nobody", "hosts", **on(world, "A"))
    await upload(irrigation, "nobody", "homes", **on(world, "C"))

    for admin, theirs, others, farm in [("olives_admin", "hosts", "homes", "C"), ("bees_admin", "homes", "hosts", "A")]:
        allowed, facts = await why(world, admin, "nobody", "DELETE", f"dataset/{theirs}/")
        assert allowed and "Manager for nobody" in dict(facts)["grant"]
        for method in ("GET", "DELETE"):
            absent = await why(world, admin, "nobody", method, "dataset/never/")
            for name in ("own", others):
                assert await why(world, admin, "nobody", method, f"dataset/{name}/") == absent
        _, facts = await why(world, admin, "nobody", "GET", "dataset/")
        assert [label for label, _ in facts] == ["route", "action", "record", "grant"]
        with pytest.raises(NotFound):
            await why(world, admin, "nobody", "POST", "dataset/", UPLOAD, scope(world, farm))

    await invite(world, "loner", "A", role="Viewer")
    with pytest.raises(Invalid, match="no record of your tenant's"):
        await why(world, "olives_admin", "loner", "POST", "dataset/", UPLOAD)
