"""The console's lists, forms and steps, as an admin uses them."""

import csv
import io

import pytest

from gatekeeper.core.directory import tenants, users
from tests.handlers.pages.probing import NEW_PASSWORD, own_ids
from tests.handlers.pages.visitor import Visitor, signed_in, stored
from tests.support.http import Client
from tests.support.mongod import on_both_stores
from tests.support.processes import free_port
from tests.support.world import CALENDAR


@pytest.fixture
def admin(io_loop, world):
    return io_loop.run_sync(lambda: signed_in(world, "admin"))


def rows_of(export):
    return list(csv.DictReader(io.StringIO(export.body.decode("utf-8-sig"))))


@on_both_stores
async def test_each_kind_is_created_edited_found_exported_and_deleted(world, admin):
    olives = world.tenant_id("olives")
    for name, field, form in [
        ("tenants", "name", {"code": "vines"}),
        ("users", "username", {"tenant_id": olives}),
        ("groups", "name", {"tenant_id": olives}),
        ("roles", "name", {"tenant_id": olives, "service_id": "FC", "actions": ["view", "add"]}),
        ("services", "name", {"code": "FILES", "proxy_name": "files", "access": "open"}),
    ]:
        listing = f"/admin/{name}/"
        own_page = (await admin.post(f"{listing}new/", **form, **{field: "Draft"})).location
        assert (await admin.post(own_page, **form, **{field: "Ελαιώνας"})).notice == "Saved."
        assert (await admin.get(own_page)).value(field) == "Ελαιώνας"
        query = "?q=%CE%95%CE%9B%CE%91%CE%99"  # its first letters, in capitals
        [record_id] = (await admin.get(listing + query)).offered("ids")
        assert [(row["id"], row[field]) for row in rows_of(await admin.get(f"{listing}export.csv{query}"))] == [
            (record_id, "Ελαιώνας")
        ]
        await admin.confirm(listing, await admin.post(listing, ids=record_id, step="delete"))
        assert (await admin.get(own_page)).status == 404


async def test_saving_a_form_as_it_was_shown_changes_nothing(world, admin):
    await world.change(users.update, world.user("crewman").id, {"may_register": ("pdm", "reporting")})
    own = await own_ids(world) | {"user": world.user("crewman").id, "service": "WD"}
    before = stored(world)
    for kind in ("tenant", "user", "group", "role", "grant", "service"):
        url, form, select = f"/admin/{kind}s/{own[kind]}/", {}, None
        for element in (await admin.get(url)).elements:
            if element["tag"] == "select":
                select = element["name"]
            elif "selected" in element:
                form[select] = element["value"]
            elif element["tag"] == "textarea":
                form[element["name"]] = element["text"]
            elif "checked" in element or element.get("type") in ("text", "email"):
                form.setdefault(element["name"], []).append(element.get("value", "on"))
        assert (await admin.post(url, **form)).notice == "Saved."
    assert stored(world) == before


async def test_a_rejected_form_keeps_what_was_typed_and_marks_the_field(world, admin):
    olives, before = world.tenant_id("olives"), stored(world)
    service = {"name": "Files", "code": "FILES", "proxy_name": "files", "access": "open"}
    for url, form, marked in [
        ("tenants/new/", {"name": "Vines", "code": "two words"}, ["code"]),
        ("tenants/new/", {"name": "Vines", "code": "OLIVES"}, ["code"]),
        ("users/new/", {"username": " ", "email": "nowhere", "last_name": "Kept"}, ["username", "email"]),
        ("users/new/", {"username": "Viewer@example.org"}, ["username"]),
        (f"users/{world.user('admin').id}/", {"username": "demoted"}, ["platform_admin"]),
        ("groups/new/", {"name": "crew", "tenant_id": olives}, ["name"]),
        ("groups/new/", {"name": "pickers"}, ["tenant_id"]),
        ("roles/new/", {"name": "Idler", "tenant_id": olives, "service_id": "FC"}, ["actions"]),
        ("services/new/", service | {"proxy_name": "pdm"}, ["proxy_name"]),
        ("services/new/", service | {"tenant_ids": olives}, ["limited"]),
        ("services/RP/routes/new/", {"base_url": "ftp://files/", "endpoint": "a/", "methods": "PUT"}, ["base_url"]),
        ("services/RP/routes/new/", {"base_url": world.calendar_url, "endpoint": "a/"}, ["methods"]),
        ("explain/", {"user": "nobody at all", "path": "/x", "body": "{}"}, ["user"]),
    ]:
        page = await admin.post(f"/admin/{url}", **form)
        assert (page.status in (400, 404, 409), list(page.errors)) == (True, marked), (url, page.text)
        for name, value in form.items():
            if page.find("select", name=name):
                assert page.find("option", value=value, selected=None)
            else:
                assert page.ticked(name) == [value] or page.value(name) == value, (url, name)
    assert stored(world) == before


async def test_a_destructive_step_says_what_goes_with_it_and_waits(world, admin):
    own = await own_ids(world)
    viewer_role = world.view.roles.named(own["tenant"], "FC", "Viewer").id
    before = stored(world)
    for url, form, said in [
        ("tenants/", {"ids": own["tenant"]}, "“Olive growers”? This also removes: 8 users 1 group 3 roles 6 grants"),
        ("users/", {"ids": own["user"]}, "This also removes: 1 grant 1 session 1 API key"),
        ("users/", {"ids": own["user"], "step": "disable"}, "This also removes: 1 session They cannot sign in"),
        ("groups/", {"ids": own["group"]}, "This also removes: 1 grant Its members stay"),
        ("roles/", {"ids": viewer_role}, "This also removes: 3 grants"),
        ("grants/", {"ids": own["grant"]}, "Revoke the grant “Viewer for viewer on farm A”?"),
        ("services/", {"ids": "FC", "step": "disable"}, "Every request to it is refused"),
        ("sessions/", {"ids": own["session"]}, "End 1 session?"),
        (f"routes/{own['route']}/delete/", {}, "Requests for it get 404"),
        ("catalog/", {"ids": own["farm"], "tenant_id": "none"}, "Take 1 farm from a tenant?"),
    ]:
        assert said in (await admin.post(f"/admin/{url}", **{"step": "delete"} | form)).text
    assert stored(world) == before


async def test_an_edit_that_takes_down_a_wall_asks_first(world, admin):
    service = {"name": "Farm Calendar", "code": "FC", "proxy_name": "farmcalendar", "access": "open"}
    mover = {"username": "crewman", "tenant_id": world.tenant_id("bees")}
    for url, form, said in [
        ("/admin/services/FC/", service, "every tenant's records"),
        (f"/admin/users/{world.user('crewman').id}/", mover, "grants stop counting"),
    ]:
        before = stored(world)
        question = await admin.post(url, **form)
        assert said in question.text and stored(world) == before
        assert (await admin.confirm(url, question)).notice == "Saved."
    assert (world.view.services["FC"].access, world.user("crewman").tenant_id) == ("open", mover["tenant_id"])


async def test_bulk_steps_are_all_or_nothing_and_return_to_the_same_search(world, admin):
    url, ids = "/admin/users/?q=example", [world.user(name).id for name in ("viewer", "editor")]
    refused = await admin.post(url, ids=[*ids, world.user("admin").id], step="disable", confirmed="yes")
    assert ("last active platform admin" in refused.text, len(refused.ticked("ids"))) == (True, 3)
    assert "Tick one or more users" in (await admin.post(url, step="disable")).text
    assert world.user("viewer").active
    done = await admin.confirm(url, await admin.post(url, ids=ids, step="disable"))
    assert (done.location, done.notice) == (url, "Disabled 2 users.")
    assert {user.id for user in world.view.users if not user.active} == set(ids)
    await admin.post(url, ids=ids, step="enable")
    assert all(user.active for user in world.view.users)


async def test_paging_visits_each_row_once_and_the_export_has_them_all(world, admin):
    bees = world.tenant_id("bees")
    await world.change(lambda d: [users.create(d, {"username": f"hand{n:03}", "tenant_id": bees}) for n in range(120)])
    seen, following = [], [{"href": f"/admin/users/?q=hand&tenant={bees}"}]
    while following:
        page = await admin.get(following[0]["href"])
        seen += page.offered("ids")
        following = page.find("a", rel="next")
    assert [world.view.users[user_id].username for user_id in seen] == [f"hand{n:03}" for n in range(120)]
    assert "101–120 of 120" in (await admin.get("/admin/users/?q=hand&page=99")).text
    export = await admin.get(f"/admin/users/export.csv?tenant={bees}")
    assert len(rows_of(export)) == 121 and b"argon2" not in export.body


async def test_empty_pages_and_the_overview_say_what_to_do_next(start):
    running = await start()
    await running.apply(users=[{"username": "admin", "email": "admin@example.org", "platform_admin": True}])
    admin = await signed_in(running, "admin")
    for path, advice in {
        "": "There is no tenant yet",
        "tenants/": "Create a tenant for each",
        "groups/": "Create a group",
        "roles/": "Create a tenant first",
        "grants/": "Until you grant access",
        "grants/new/": "there is none yet",
        "catalog/": "FarmCalendar has not registered yet",
        "catalog/shared/": "FarmCalendar has not registered yet",
        "services/FC/": "Start the service",
        "users/?q=zzz": "Show all users",
    }.items():
        assert advice in (await admin.get(f"/admin/{path}")).text, path


async def test_the_overview_counts_and_charts_only_ones_own_tenant(world, admin):
    viewer = await world.as_("viewer")
    await viewer.get("Farm/")
    await viewer.delete(f"Farm/{world.ids['A']}/")
    olives, bees = [(await (await signed_in(world, f"{code}_admin")).get("/admin/")) for code in ("olives", "bees")]
    assert "8 Users 2 Farms 3 Parcels 6 Grants" in olives.text and "2 requests 1 refusal" in olives.text
    assert "1 User 1 Farm 1 Parcel 0 Grants" in bees.text and "0 requests 0 refusals" in bees.text
    assert [len(page.find("rect", **{"class": "refusals"})) for page in (olives, bees)] == [1, 0]
    assert "Farm Calendar Scoped Answering" in olives.text


async def test_a_route_added_by_hand_is_proxied_and_its_failure_shows_on_the_overview(world, admin):
    route = {"base_url": f"http://127.0.0.1:{free_port()}/", "endpoint": "ping/", "methods": "GET"}
    await admin.post("/admin/services/RP/routes/new/", **route)
    await admin.post("/admin/services/RP/allow/", route="GET ping", allow="yes")
    viewer = await world.client("viewer")
    assert (await viewer.get("/api/proxy/reporting/ping/")).status == 502
    assert "Reporting Open Failing" in (await admin.get("/admin/")).text
    [added] = world.view.routes.where(service_id="RP")
    await admin.post(f"/admin/routes/{added.id}/delete/", confirmed="yes")
    assert (await viewer.get("/api/proxy/reporting/ping/")).status == 404


async def test_sync_finds_new_farms_which_are_assigned_together(world, admin):
    new = [world.records.add("Farm", name=name) for name in ("D", "E")]
    assert (await admin.post("/admin/catalog/sync/")).notice == "Synced: 5 farms, 4 parcels, 2 changed."
    assert "2 farms with no tenant" in (await admin.get("/admin/")).text
    assert (await admin.get("/admin/catalog/?tenant=none")).offered("ids") == new
    forgetful = await admin.post("/admin/catalog/", ids=new)
    assert ("Choose the tenant" in forgetful.text, forgetful.ticked("ids")) == (True, new)
    await admin.post("/admin/catalog/", ids=new, tenant_id=world.tenant_id("bees"))
    farms = await (await world.as_("bees_admin")).get("Farm/")
    assert sorted(farm["name"] for farm in farms.records) == ["C", "D", "E"]
    assert [row["farm"] for row in rows_of(await admin.get("/admin/catalog/export.csv?q=a1+a2"))] == ["A"]


async def test_a_failed_sync_is_shown_and_its_cause_only_to_a_platform_admin(start):
    port = free_port()
    running = await start(catalog={"source": f"http://127.0.0.1:{port}/api/"})
    people = [
        {"username": "admin", "platform_admin": True},
        {"username": "office", "tenant": "t", "tenant_admin": True},
    ]
    await running.apply(
        tenants=[{"code": "t", "name": "T"}], users=[p | {"email": f"{p['username']}@t.org"} for p in people]
    )
    for name, said in (("admin", "and changed nothing: "), ("office", "and changed nothing. ")):
        visitor = await signed_in(running, name)
        assert said in (await visitor.get((await visitor.post("/admin/catalog/sync/")).location)).text
    assert "did not answer" in (await (await signed_in(running, "admin")).get("/admin/catalog/shared/")).text


async def test_a_shared_record_can_be_edited_by_the_tenant_that_it_is_assigned_to(world, admin):
    record, editor = f"Fertilizers/{world.records.add('Fertilizers')}", await world.as_("editor")
    assert (await admin.get("/admin/catalog/shared/?tenant=none")).offered("ids") == [record]
    assert (await editor.patch(f"{record}/", {"hasDescription": "x"})).status == 403
    await admin.post("/admin/catalog/shared/", ids=record, tenant_id=world.tenant_id("olives"))
    assert (await admin.get("/admin/catalog/shared/?tenant=none")).offered("ids") == []
    assert (await editor.patch(f"{record}/", {"hasDescription": "x"})).status == 200


async def test_members_are_added_by_name_or_email_and_removed(world, admin):
    crew = world.view.groups.named(world.tenant_id("olives"), "crew").id
    url = f"/admin/groups/{crew}/members/"
    assert "bees_admin" in (await admin.post(url, names="nobody, bees_admin")).errors["names"]
    assert (await admin.post(url, names="nobody\r\nNOBODY@example.org; plot")).notice == "Added 2 members."
    await admin.post(url, remove=world.user("crewman").id)
    assert {user.username for user in world.view.users.where(group_ids=crew)} == {"nobody", "plot"}


async def test_an_upload_creates_all_of_its_users_or_none(world):
    admin, url = await signed_in(world, "olives_admin"), "/admin/users/import/"
    good = f"Tenant code;Username;Email;Password\r\nolives;märta;m@example.org;{NEW_PASSWORD}\r\n"
    bad = await admin.upload(url, f"{good}bees;b;b@example.org;{NEW_PASSWORD}\r\nolives;c;c@example.org;tiny\r\n")
    assert (bad.status, "Row 3" in bad.text, "Row 4" in bad.text, "tiny" in bad.text) == (400, True, True, False)
    assert (await admin.upload(url, b"\x00\xff\x00")).status == 400
    assert list((await admin.post(url)).errors) == ["file"]
    assert "would create 1 user" in (await admin.upload(url, good, dry_run="on")).notice
    assert world.user("märta") is None
    await admin.upload(url, good.encode("cp1252"), tenant_admins="on")
    assert (await Visitor(world).log_in("märta", password=NEW_PASSWORD)).location == "/admin/"


async def test_a_key_that_an_admin_makes_for_a_user_has_that_users_rights(world, admin):
    page = await admin.post(f"/admin/users/{world.user('viewer').id}/keys/new/", name="sensor", actions="view")
    assert [farm["name"] for farm in (await Client(world.url + CALENDAR, page.secret).get("Farm/")).records] == ["A"]


async def test_a_services_routes_are_folded_away_until_they_are_paged_through(world):
    admin = await signed_in(world, "admin")
    for query, is_open in (("", False), ("?page=2", True)):
        page = await admin.get(f"/admin/services/FC/{query}")
        [summary] = page.find("summary", text=f"{len(world.view.routes)} routes")
        assert ("open" in page.elements[page.elements.index(summary) - 1]) == is_open


async def test_why_names_the_deciding_grant_and_sends_no_write(world, admin):
    request = {"method": "DELETE", "path": f"{CALENDAR}FarmParcels/{world.ids['a1']}/"}
    allowed, denied = [(await admin.post("/admin/explain/", user=name, **request)) for name in ("editor", "viewer")]
    assert "allow Route" in allowed.text and "Manager for editor on farm A" in allowed.text
    assert "deny Route" in denied.text and "'delete' action" in denied.text
    assert world.writes == []


@on_both_stores
async def test_the_audit_trail_is_filtered_paged_and_exported(world, admin):
    bees = world.tenant_id("bees")
    await world.change(lambda d: [users.create(d, {"username": f"hand{n}", "tenant_id": bees}) for n in range(60)])
    await world.change(tenants.assign_farms, [world.ids["B"]], bees)
    await admin.post("/admin/users/", ids=world.user("viewer").id, step="disable", confirmed="yes")
    await Visitor(world).log_in("editor", password="wrong")
    changes = (await admin.get("/admin/audit/?category=change")).text
    assert "User updated admin 127.0.0.1 viewer active: yes → no" in changes and "tenant: olives → bees" in changes
    assert "Sign-in failed" in (await admin.get("/admin/audit/?category=sign_in&q=editor")).text
    assert "No entry fits" in (await admin.get("/admin/audit/?until=2020-01-01")).text
    newest = await admin.get("/admin/audit/?q=hand")
    older = await admin.get(newest.find("a", rel="next")[0]["href"])
    assert [page.text.count("User created") for page in (newest, older)] == [50, 10]
    assert {row["target"] for row in rows_of(await admin.get("/admin/audit/export.csv?q=hand"))} == {
        f"hand{n}" for n in range(60)
    }
    assert rows_of(await (await signed_in(world, "olives_admin")).get("/admin/audit/export.csv?q=hand")) == []


async def test_a_farm_is_found_by_its_id_but_not_by_a_short_word_in_it(world, admin):
    farm_id = "a1a20000-0000-4000-8000-000000000000"
    await world.apply(tenants=[{"code": "bees", "farms": [farm_id]}])
    for search, found in (("a1+a2", world.ids["A"]), (farm_id[:8], farm_id), (farm_id.upper(), farm_id)):
        assert (await admin.get(f"/admin/catalog/?q={search}")).offered("ids") == [found]
