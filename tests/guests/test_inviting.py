"""From an invitation to a guest, and out again."""

from urllib.parse import parse_qs, urlsplit

from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.directory import tenants, users
from tests.guests.asking import logged_in, parcels, trail
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.support.mail_server import MailServer, path_in
from tests.support.mongod import on_both_stores

ACCOUNT = {"username": "ada", "first_name": "Ada", "password": NEW_PASSWORD, "again": NEW_PASSWORD}


async def invite(world, admin, email, **fields):
    answer = await (await world.client(admin)).post("/api/admin/invitations/", {"email": email, **fields})
    assert answer.status == 201, answer.text
    return answer.json["link"].removeprefix(world.url)


async def grant(world, code, user, farm):
    role = world.view.roles.named(world.tenant_id(code), "FC", "Viewer")
    fields = {"user_id": world.user(user).id, "role_id": role.id, "scope_type": "farm", "scope_id": world.ids[farm]}
    return await (await world.client(f"{code}_admin")).post("/api/admin/grants/", fields)


@on_both_stores
async def test_a_new_adviser_serves_two_tenants_with_one_account(world):
    adviser, link = Visitor(world), await invite(world, "bees_admin", "ada@example.org", expires_at="2999-01-31")
    assert (await adviser.post(link, **ACCOUNT)).notice == "You are now a guest of Beekeepers."
    assert (await Visitor(world).post(link, **ACCOUNT | {"username": "again"})).status == 404
    assert (await grant(world, "olives", "ada", "B")).status == 404
    assert (await adviser.post(await invite(world, "olives_admin", "ada@example.org"), accept="yes")).status == 302

    calendar = await logged_in(world, "ada@example.org", NEW_PASSWORD)
    assert await parcels(calendar) is None
    assert [(await grant(world, *one)).status for one in (("bees", "ada", "C"), ("olives", "ada", "B"))] == [201, 201]
    assert await parcels(calendar) == ["b1", "c1"]
    me = (await (await world.client("ada")).get("/api/me/")).json
    assert (me["user"]["tenant_id"], [host["code"] for host in me["user"]["guest_of"]]) == (None, ["bees", "olives"])
    assert set(me["services"][0]["scopes"]["farm"]) == {world.ids["B"], world.ids["C"]}

    [listed] = (await (await world.client("bees_admin")).get("/api/admin/guests/")).json["results"]
    assert (listed["username"], listed["state"], listed["expires_at"]) == ("ada", "active", "2999-02-01T00:00:00Z")
    events = [(entry["event"], entry["actor"], entry["address"] > "") for entry in await trail(world, "bees_admin")]
    assert {("invitation.created", "bees_admin", True), ("guest.created", "ada", False)} <= set(events)

    leave = f"/account/hosts/{listed['id']}/leave/"
    question = await adviser.post(leave)
    assert "Leave Beekeepers?" in question.text and await parcels(calendar) == ["b1", "c1"]
    await adviser.confirm(leave, question)
    assert await parcels(calendar) == ["b1"] and len(world.view.grants.where(user_id=world.user("ada").id)) == 1


async def test_inviting_and_its_page_are_the_same_whether_or_not_an_account_exists(world):
    admin, seen = await world.client("bees_admin"), []
    for email in ("viewer@example.org", "phantom@example.org"):
        made = (await admin.post("/api/admin/invitations/", {"email": email})).json
        page = await Visitor(world).get(made["link"].removeprefix(world.url))
        seen.append((list(made), page.status, page.text.replace(email, "")))
    assert seen[0] == seen[1]


async def test_a_link_dies_when_replaced_withdrawn_old_or_its_tenant_is_disabled(world, monkeypatch):
    async def works(link):
        return (await Visitor(world).get(link)).status == 200

    first, second = [await invite(world, "bees_admin", email) for email in ("a@example.org", "A@example.org")]
    assert [await works(first), await works(second)] == [False, True]
    await world.change(tenants.update, world.tenant_id("bees"), {"active": False})
    assert not await works(second)
    await world.change(tenants.update, world.tenant_id("bees"), {"active": True})
    [invitation] = world.view.invitations
    assert (await (await world.client("bees_admin")).delete(f"/api/admin/invitations/{invitation.id}/")).status == 204
    assert not await works(second)
    monkeypatch.setattr(invitations, "DAYS", 0)
    assert not await works(await invite(world, "bees_admin", "b@example.org"))


async def test_a_refused_acceptance_keeps_the_link_and_makes_nothing(world):
    link, before = await invite(world, "bees_admin", "viewer@example.org"), len(world.view.users)
    assert "belongs to that tenant" in (await (await signed_in(world, "bees_admin")).post(link, accept="yes")).text
    assert "Sign in again" in (await Visitor(world).post(link, accept="yes")).text
    assert "Sign in to accept" in (await Visitor(world).post(link, **ACCOUNT)).text
    assert (len(world.view.users), len(world.view.guests), len(world.view.invitations)) == (before, 0, 1)


async def test_signing_in_leads_back_to_the_invitation(world):
    link, visitor = await invite(world, "bees_admin", "anyone@example.org"), Visitor(world)
    [button] = (await visitor.get(link)).find("a", text="Sign in to accept")
    [wanted] = parse_qs(urlsplit(button["href"]).query)["next"]
    assert (await visitor.log_in("viewer", next=wanted)).location == link
    await visitor.post(link, accept="yes")
    assert "Invited as anyone@example.org" in (await (await signed_in(world, "bees_admin")).get("/admin/guests/")).text


async def test_with_mail_the_link_is_sent_and_not_shown(make_world, cleanup, tmp_path):
    server = await MailServer(tmp_path).listen(cleanup)
    world = await make_world(**server.settings())
    admin = await signed_in(world, "bees_admin")
    page = await admin.post("/admin/invitations/new/", email="ada@example.org", send_mail="on")
    assert page.notice == "The invitation is being sent to ada@example.org."
    await invite(world, "bees_admin", "quiet@example.org", send_mail=False)
    await world.gateway.mailer.finish()
    [mail] = server.mails
    assert "An invitation from Beekeepers" in (await Visitor(world).get(path_in(mail))).text


async def test_only_a_platform_admin_makes_a_guest_unasked(world):
    fields = {"tenant_id": world.tenant_id("bees"), "user_id": world.user("viewer").id}
    statuses = [
        (await (await world.client(one)).post("/api/admin/guests/", fields)).status for one in ("bees_admin", "admin")
    ]
    assert statuses == [403, 201]


async def test_the_host_cannot_touch_the_account_and_removing_the_guest_leaves_it(world, guest):
    host, plot = await world.client("bees_admin"), world.user("plot")
    await world.apply(groups=[{"tenant": "bees", "name": "keepers"}])
    path, group = f"/api/admin/users/{plot.id}/", world.view.groups.named(world.tenant_id("bees"), "keepers")
    answers = [await host.get(path), await host.patch(path, {"password": NEW_PASSWORD}), await host.delete(path)]
    answers.append(await (await signed_in(world, "bees_admin")).post(f"/admin/groups/{group.id}/members/", who=plot.id))
    assert {answer.status for answer in answers} == {404}
    assert (await host.delete(f"/api/admin/guests/{guest}/")).status == 204
    assert world.user("plot") == plot and await parcels(await world.as_("plot")) == ["a1"]


async def test_a_spare_link_neither_lifts_a_guests_end_nor_brings_ended_grants_back(world, guest):
    spare = [await invite(world, "bees_admin", email) for email in ("plot@example.org", "other@example.org")]
    host, visitor, path = (
        await world.client("bees_admin"),
        await signed_in(world, "plot"),
        f"/api/admin/guests/{guest}/",
    )
    await host.patch(path, {"expires_at": "2999-01-31"})
    await visitor.post(spare[0], accept="yes")
    assert (await host.get(path)).json["expires_at"] == "2999-02-01T00:00:00Z"
    assert await parcels(await world.as_("plot")) == ["a1", "c1"]
    await host.patch(path, {"expires_at": "2020-01-31"})
    await visitor.post(spare[1], accept="yes")
    assert (await host.get(path)).json["state"] == "active"
    assert await parcels(await world.as_("plot")) == ["a1"]


async def test_who_merely_moved_is_no_guest_and_an_invitation_revives_nothing(world):
    await world.change(users.update, world.user("viewer").id, {"tenant_id": world.tenant_id("bees")})
    calendar = await world.as_("viewer")
    assert await parcels(calendar) is None
    await (await signed_in(world, "viewer")).post(await invite(world, "olives_admin", "v@example.org"), accept="yes")
    assert len(world.view.guests) == 1 and await parcels(calendar) is None


async def test_a_guest_who_joins_the_host_keeps_the_grants_and_deletions_leave_no_guest(world, guest):
    await world.change(users.update, world.user("plot").id, {"tenant_id": world.tenant_id("bees")})
    assert len(world.view.guests) == 0 and await parcels(await world.as_("plot")) == ["c1"]
    await world.apply(users=[{"username": name, "guest_of": ["olives"]} for name in ("plot", "loner")])
    await invite(world, "olives_admin", "ada@example.org")
    await world.change(users.delete, world.user("plot").id)
    assert len(world.view.guests) == 1
    await world.change(tenants.delete, world.tenant_id("olives"))
    assert (len(world.view.guests), len(world.view.invitations)) == (0, 0) and world.user("loner")


async def test_a_tenants_open_invitations_are_bounded(world, monkeypatch):
    monkeypatch.setattr(invitations, "MAX_OPEN", 2)
    for name in ("one", "two", "two"):  # the last takes an earlier one's place
        await invite(world, "bees_admin", f"{name}@example.org")
    answer = await (await world.client("bees_admin")).post("/api/admin/invitations/", {"email": "three@example.org"})
    assert answer.status == 400 and "at most 2 open invitations" in answer.text
    await invite(world, "olives_admin", "three@example.org")
