"""Why? and the audit trail, as an office reads them."""

import re
from urllib.parse import urlencode

from gatekeeper.core.directory import tenants, users
from gatekeeper.core.proxy.explain import about
from tests.handlers.pages.visitor import signed_in
from tests.support.processes import ROOT
from tests.support.world import CALENDAR

WHY = "/admin/explain/"
TO_THEM = re.compile(r"\byour?s?\b", re.I)


async def name(world, **names):
    for username, full_name in names.items():
        first, last = full_name.split(" ", 1)
        await world.change(users.update, world.user(username).id, {"first_name": first, "last_name": last})


def why(admin, person, where="a1", action="edit"):
    return admin.get(f"{WHY}?{urlencode({'person': person, 'where': where, 'action': action})}")


def offer(page):
    return next(
        ((one["text"], one["href"]) for one in page.find("a") if one["text"].startswith("Grant ")), (None, None)
    )


async def test_a_real_name_finds_only_whom_the_admin_may_see_and_namesakes_are_offered(world):
    maria = "Μαρία Παπαδάκη"
    await name(world, viewer=maria, editor=maria, bees_admin=maria, plot=f"{maria}-Λύρα", loner="Jan Nowak")
    office = await signed_in(world, "olives_admin")
    page = await why(office, "παπαδακη  ΜΑΡΙΑ")
    editor, viewer = (link["href"] for link in page.find("a", text=maria))
    assert "2 people have" in page.errors["person"] and "bees" not in page.text
    assert f"{maria} editor allow" in (await office.get(editor)).text
    assert f"{maria} viewer deny" in (await office.get(viewer)).text
    assert "plot allow" in (await why(office, "λυρα")).text
    for outsider in ("Jan Nowak", "loner", "No One", "example.org"):
        assert (await why(office, outsider)).errors == {"person": "No such user."}
    assert "3 people have" in (await why(await signed_in(world, "admin"), maria)).errors["person"]


async def test_it_speaks_of_them_and_offers_the_grant_that_turns_the_answer(world):
    await name(world, viewer="Ana Silva")
    office = await signed_in(world, "olives_admin")
    for person, method, path, offered in [
        ("nobody", "GET", "Farm/", "Grant Viewer on a farm or parcel"),
        ("nobody", "GET", "Farm/{B}/", "Grant Viewer on B"),
        ("mixed", "DELETE", "FarmParcels/{a2}/", "Grant Manager on A / a2"),
        ("editor", "POST", "Farm/", "Grant Contributor on the whole tenant"),
        ("editor", "GET", "Farm/{A}/", None),
        ("editor", "GET", "Farm/{C}/", None),  # another tenant's
        ("reader", "PATCH", "Farm/{A}/", None),  # whom no grant lets write
    ]:
        page = await office.post(WHY, user=person, method=method, path=CALENDAR + path.format(**world.ids))
        assert offer(page)[0] == offered and not any(TO_THEM.search(one["text"]) for one in page.find("dd")), path

    grants, page = len(world.view.grants), await why(office, "Ana Silva")
    assert "where Ana Silva has the 'edit' action" in page.text and len(world.view.grants) == grants
    form = await office.get(offer(page)[1])
    await office.post(offer(page)[1], **form.form("Grant"))
    assert ["allow" in (await why(office, "Ana Silva", place)).text for place in ("a1", "a2")] == [True, False]


def test_every_refusal_of_the_wall_can_be_said_of_someone_else():
    files = (
        file
        for part in ("farms/**/*", "owners/**/*", "wall/**/*", "access/decision")
        for file in ROOT.glob(f"core/{part}.py")
    )
    texts = [text for file in files for text in re.findall(r'"([^"\n]+)"', file.read_text())]
    left = [text for text in texts if TO_THEM.search(about("Ana", text))]
    assert left == ["Your earlier writes are still under way. Try again shortly."]  # which only a real write meets


async def test_the_trail_names_a_writes_parcel_but_never_by_a_name_that_another_tenant_gave_it(world):
    ids, calendar = world.ids, await world.as_("editor")
    crop = world.plant("FarmCrops", "a2", name="olives")
    assert (await calendar.request("DELETE", f"FarmCrops/{crop}/")).status == 204
    for parcel, status in (("a1", 200), ("c1", 403)):
        assert (await calendar.patch(f"FarmParcels/{ids[parcel]}/", {"description": "x"})).status == status

    async def trail(admin):
        await world.gateway.trail.flush()
        return (await (await signed_in(world, admin)).get("/admin/audit/?q=api/proxy")).text

    text = await trail("olives_admin")
    assert "Answered 204. On parcel A / a2." in text and "Answered 200. On parcel A / a1." in text
    assert "parcel C" not in text and "parcel c1" not in text and "parcel C / c1" in await trail("admin")

    await world.change(tenants.assign_farms, [ids["A"]], world.tenant_id("bees"))
    renamed = await (await world.as_("bees_admin")).patch(f"FarmParcels/{ids['a1']}/", {"identifier": "hives"})
    seller, buyer = await trail("olives_admin"), await trail("bees_admin")
    assert renamed.status == 200 and "hives" in buyer and "editor" not in buyer
    assert "hives" not in seller and "On parcel A / a1." in seller
