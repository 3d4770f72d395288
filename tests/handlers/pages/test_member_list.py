"""The office's tasks with its members, in the console and the admin API."""

import base64

from playwright.async_api import expect

from gatekeeper.core.directory import grants, guests, tenants, users
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from tests.handlers.pages.test_import import URL, links_on
from tests.handlers.pages.visitor import signed_in, stored
from tests.support.mongod import on_both_stores

LIST = "Member no.; Surname; E-mail; Αγρόκτημα\n" + "".join(
    f"{n}; Νίκου; m{n}@example.org; {'AB'[n % 2]}\n" for n in range(40)
)


async def test_forty_members_get_their_farms_and_the_next_grant_starts_clean(world, open_tab):
    tab, office = await open_tab(), await signed_in(world, "olives_admin")
    await tab.context.add_cookies([{"name": SESSION_COOKIE, "value": office.cookies[SESSION_COOKIE], "url": world.url}])
    await tab.goto(world.url + URL)
    await tab.set_input_files("[name=file]", {"name": "m.csv", "mimeType": "text/csv", "buffer": LIST.encode()})
    await tab.click("button:text-is('Preview')")
    await tab.get_by_label("Member no.").select_option("username")
    await expect(tab.locator("button:text-is('Import')")).to_have_count(0)
    await tab.click("text=Preview again")
    await tab.click("button:text-is('Import')")
    await expect(tab.get_by_role("status")).to_have_text("Created 40 users and 40 grants.")
    given = [[one.scope_id for one in world.view.grants.where(user_id=world.user(str(n)).id)] for n in range(40)]
    assert given == [[world.ids["A"]], [world.ids["B"]]] * 20

    await tab.goto(f"{world.url}/admin/grants/new/")
    for label in ("0", "Manager", "A"):
        await tab.check(f"[data-label='{label}']")
    await tab.click("button:text-is('Grant')")
    await tab.click("text=Grant another")
    for steps_back in (0, 2):  # the new form, and the one that was sent
        for _ in range(steps_back):
            await tab.go_back()
        await expect(tab.locator("output")).to_have_text("Give someone a role on a place.")
        await expect(tab.locator(":checked")).to_have_count(0)


async def test_a_preview_stores_nothing_and_only_what_it_showed_is_imported(world):
    office = await signed_in(world, "olives_admin")
    before, table = stored(world), "Α.Μ.;Χωράφι;Κωδικός πρόσβασης\n17;A;a long secret\n".encode("cp1253")
    question = await office.upload(URL, table, preview="yes")
    page = await office.post(URL, **question.form("Preview") | {"encoding": "windows-1253"})
    assert "username or email is missing" in page.text and not page.find(name="plan")
    page = await office.post(URL, **page.form("Preview again") | {"columns": ["username", "farm", "password"]})
    assert "Viewer on A" in page.text and b"a long secret" not in page.body
    form = page.form("Import") | {"columns": ["username", "farm", "password"], "role": "Manager"}
    page = await office.post(URL, **form)
    assert (page.status, "Manager on A" in page.text, stored(world)) == (409, True, before)
    assert (await office.post(URL, **form | {"plan": page.value("plan")})).notice == "Created 1 user and 1 grant."


async def test_the_preview_offers_to_give_back_what_was_taken_away(world):
    office, table = await signed_in(world, "olives_admin"), "username,farm\nana,A"
    first = await office.upload(URL, table, preview="yes")
    assert not first.find(name="give_back")
    await office.post(URL, **first.form("Import") | {"columns": ["username", "farm"]})
    await world.change(grants.delete, world.view.grants.where(user_id=world.user("ana").id)[0].id)
    page = await office.upload(URL, table, preview="yes")
    assert "Row 2: The grant was taken away. Not given back" in page.text and not page.find(name="plan")
    choices = {"columns": ["username", "farm"], "give_back": page.find(name="give_back")[0].get("value", "on")}
    page = await office.post(URL, **page.form("Preview again") | choices)
    assert "1 grant" in (await office.post(URL, **page.form("Import") | {"columns": choices["columns"]})).notice


@on_both_stores
async def test_the_api_imports_and_sends_links_again(world):
    office, url = await world.client("olives_admin"), "/api/admin/users/import/"
    body = {"file": base64.b64encode(LIST.encode()).decode(), "columns": ["Member no.=username"], "role": "Manager"}
    dry = (await office.post(url, body | {"dry_run": True})).json
    first = {"rows": [2], "user_id": None, "username": "0", "new": True, "changes": ["Manager on A"], "link": None}
    assert (dry["members"][0], world.user("0")) == (first, None)
    assert (await office.post(url, body | {"plan": dry["plan"], "skip_rows": [3]})).status == 409
    done = (await office.post(url, body | {"plan": dry["plan"]})).json
    assert all("?token=" in member["link"] for member in done["members"])

    ids = [user["id"] for user in (await office.get("/api/admin/users/?without=password")).json["results"]]
    assert sorted(ids) == sorted(member["user_id"] for member in done["members"])
    me, url = world.user("olives_admin").id, "/api/admin/users/password-links/"
    assert (await office.post(url, {"user_ids": [*ids, world.user("bees_admin").id]})).status == 404
    again = (await office.post(url, {"user_ids": [*ids, me]})).json
    assert (len(again["links"]), again["passed_over"], len(world.view.links)) == (40, [me], 40)
    for event, count in (("grant.created", 40), ("user.created", 40), ("user.password_link_made", 80)):
        trail = (await office.get(f"/api/admin/audit/?search={event}")).json["results"]
        assert sum(entry["actor"] == "olives_admin" for entry in trail) == count


async def test_the_list_shows_who_has_no_access(world):
    async def without_access(name):
        page = await (await signed_in(world, name)).get("/admin/users/?without=access")
        return [box["aria-label"].removeprefix("Tick ") for box in page.find(name="ids")]

    bees, nobody = world.tenant_id("bees"), world.user("nobody").id
    await world.change(guests.create, {"tenant_id": bees, "user_id": nobody})
    role_id = world.view.roles.named(bees, "FC", "Viewer").id
    await world.change(grants.create, {"user_id": nobody, "role_id": role_id, "scope_type": "tenant"})
    assert (await without_access("olives_admin"), await without_access("admin")) == (["nobody"], ["loner"])
    [grant] = world.view.grants.where(user_id=world.user("viewer").id)
    await world.change(grants.update, grant.id, {"expires_at": "2020-01-01"})
    await world.change(users.update, world.user("plot").id, {"active": False})
    assert await without_access("olives_admin") == ["nobody", "plot", "viewer"]
    await world.change(tenants.assign_farms, [world.ids["A"]], None)
    assert await without_access("olives_admin") == ["crewman", "editor", "nobody", "plot", "viewer"]


async def test_all_with_no_password_get_links_on_whichever_page_they_are(world):
    office, url = await signed_in(world, "olives_admin"), "/admin/users/password-links/?without=password"
    await office.upload(URL, "username\n" + "\n".join(f"hand{n}" for n in range(60)))
    await world.change(users.create, {"username": "stranger", "tenant_id": world.tenant_id("bees")})
    earlier, page = set(world.view.links), await office.get("/admin/users/?without=password")
    question = await office.post(url, **page.form("New password links for all 60"))
    assert set(world.view.links) == earlier
    assert len(links_on(await office.confirm(url, question))) == len(world.view.links) == 60
    assert earlier.isdisjoint(world.view.links)
