"""Signing in and out in a browser, login targets, and the one-time links."""

from urllib.parse import parse_qs, quote, urlsplit

import pytest
from msgspec.structs import replace

from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.directory import grants, services, tenants, users
from gatekeeper.handlers.pages.base import LEAVING_POLICY, SESSION_COOKIE
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.support.gateways import PASSWORD
from tests.support.http import Client
from tests.support.mongod import on_both_stores

TARGETS = {"targets": {"FarmCalendar": "https://calendar.example.org/post_auth/?lang=el"}}
TWICE = {"password": NEW_PASSWORD, "again": NEW_PASSWORD}

ELSEWHERE = [
    "https://evil.example.org/",
    "https://calendar.example.org/post_auth/?lang=el",
    "//evil.example.org",
    "///evil.example.org",
    "/\\evil.example.org",
    "\\\\evil.example.org",
    "/\t/evil.example.org",
    "/\r\nSet-Cookie: a=b",
    "javascript:alert(1)",
    "evil.example.org",
    "farmcalendar",
    "FarmCalendar@evil.example.org",
    "FarmCalendar/../x",
]


async def test_a_name_or_an_email_signs_in_and_leads_to_the_right_page(world):
    for name, url, lands_on in [
        ("viewer", "/login/", "/account/"),
        (" VIEWER@example.org ", "/login", "/account/"),
        ("olives_admin", "/login/", "/admin/"),
        ("admin@example.org", "/admin/login/?next=/admin/", "/admin/"),
        ("admin", "/admin/login/?next=/admin/users/%3Fq%3Dvi", "/admin/users/?q=vi"),
    ]:
        visitor = Visitor(world)
        assert (await visitor.log_in(name, url)).location == lands_on
        assert (await visitor.get(lands_on)).status == 200
    assert PASSWORD not in world.log()


async def test_a_wrong_password_keeps_the_name_and_not_the_password(world):
    page = await Visitor(world).log_in("viewer", "/login/?next=/account/", password="not the password")
    assert (page.status, page.value("username"), page.value("next")) == (400, "viewer", "/account/")
    assert "No active account" in page.text
    assert b"not the password" not in page.body and SESSION_COOKIE not in page.cookies


async def test_failures_on_both_forms_are_throttled_together_until_an_admin_unlocks(make_world):
    world = await make_world(login={"throttle_attempts": 2})
    visitor, admin = Visitor(world), await signed_in(world, "olives_admin")
    for url in ("/login/", "/admin/login/"):
        await visitor.log_in("viewer", url, password="wrong")
    refused = await visitor.log_in("viewer")
    assert (refused.status, "Retry-After" in refused.headers) == (429, True)
    assert "Locked" in (await admin.get("/admin/users/?q=viewer")).text
    await admin.post(f"/admin/users/{world.user('viewer').id}/unlock/")
    assert (await visitor.log_in("viewer")).status == 302


async def test_a_login_target_gets_working_tokens_and_the_browser_no_cookie(make_world):
    world = await make_world(login=TARGETS)
    form = await Visitor(world).get("/login/?next=FarmCalendar")
    assert form.headers["Content-Security-Policy"] == LEAVING_POLICY
    answer = await Visitor(world).log_in("viewer", "/login/?next=FarmCalendar")
    assert answer.location.startswith("https://calendar.example.org/post_auth/?lang=el&")
    assert not answer.cookies
    query = parse_qs(urlsplit(answer.location).query)
    assert (await Client(world.url, query["access_token"][0]).get("/api/me/")).json["user"]["username"] == "viewer"
    assert (await world.anonymous.post("/api/token/refresh/", {"refresh": query["refresh_token"][0]})).status == 200
    assert query["access_token"][0] not in world.log()


async def test_next_never_leads_to_another_site(make_world):
    world = await make_world(login=TARGETS, server={"public_url": "http://gate.example.org/auth"})
    visitor = Visitor(world)
    for wanted in ELSEWHERE:
        for url in ("/login/", "/admin/login/"):
            in_query = f"{url}?next={quote(wanted)}"
            for answer in (
                visitor.get(in_query),
                visitor.log_in("admin", in_query),
                visitor.log_in("admin", url, next=wanted),
            ):
                page = await answer
                assert (page.status, page.location, "login.targets" in page.text) == (400, None, True), wanted
    assert len(world.view.sessions) == 0
    assert (await visitor.log_in("admin", next="/auth//evil.example.org")).location == "/auth/evil.example.org"


@pytest.mark.parametrize("send", [Visitor.get, Visitor.post])
@pytest.mark.parametrize(
    ("url", "lands_on"), [("/logout/", "/login/"), ("/admin/logout/", "/admin/login/?next=/admin/")]
)
async def test_signing_out_ends_that_session_and_no_other(world, send, url, lands_on):
    here, elsewhere = await signed_in(world, "admin"), await signed_in(world, "admin")
    cookies = dict(here.cookies)
    assert (await send(here, url)).location == lands_on
    assert SESSION_COOKIE not in here.cookies
    here.cookies = cookies
    assert ((await here.get("/admin/")).status, (await elsewhere.get("/admin/")).status) == (302, 200)


async def test_a_link_from_another_site_only_asks_to_sign_out(world):
    visitor = await signed_in(world, "viewer")
    for headers in ({"Sec-Fetch-Site": "cross-site"}, {"Sec-Purpose": "prefetch"}):
        assert "Sign out?" in (await visitor.get("/logout/", headers)).text
    assert (await visitor.get("/account/")).status == 200


async def test_a_cookie_stops_working_when_its_standing_ends(world):
    visitors = {name: await signed_in(world, name) for name in ("viewer", "editor", "bees_admin", "olives_admin")}
    [session] = world.view.sessions.where(user_id=world.user("editor").id)
    await world.change(users.update, world.user("viewer").id, {"active": False})
    await world.change(lambda draft: draft.put(replace(session, expires_at=1)))
    await world.change(tenants.update, world.tenant_id("bees"), {"active": False})
    await world.change(users.update, world.user("olives_admin").id, {"tenant_admin": False})
    assert [(await visitor.get("/admin/")).status for visitor in visitors.values()] == [302, 302, 302, 403]


@on_both_stores
async def test_the_set_up_link_makes_one_admin_once(start):
    running = await start()
    visitor = Visitor(running)
    assert "no admin yet" in (await visitor.get("/")).text
    url, spare = [f"/setup/?token={await running.change(links.for_first_admin)}" for _ in range(2)]
    for guess in ("/setup/", "/setup/?token=guess", url.replace("setup", "set-password")):
        assert (await visitor.post(guess, username="intruder", **TWICE)).status == 404
    mistyped = await visitor.post(url, username="first", password=NEW_PASSWORD, again="different")
    assert (mistyped.value("username"), list(mistyped.errors)) == ("first", ["again"])
    assert (await visitor.post(url, username="first", **TWICE)).location == "/admin/"
    assert "Create a tenant" in (await visitor.get("/admin/")).text
    for used in (url, spare):
        assert (await Visitor(running).post(used, username="second", **TWICE)).status == 404
    assert [(user.username, user.platform_admin) for user in running.view.users] == [("first", True)]
    assert url.partition("=")[2] not in running.log()


@on_both_stores
async def test_a_password_link_works_once_and_ends_the_users_sessions(world):
    admin, viewer, visitor = await signed_in(world, "olives_admin"), await signed_in(world, "viewer"), Visitor(world)
    make = f"/admin/users/{world.user('viewer').id}/password-link/"
    replaced, url = [(await admin.post(make)).secret.removeprefix(world.url) for _ in range(2)]
    assert (await visitor.get(replaced)).status == 404
    assert (await visitor.get(url.replace("set-password", "setup"))).status == 404
    assert "viewer" in (await visitor.get(url)).text  # a mail scanner's visit does not use it up
    assert "10 characters" in (await visitor.post(url, password="short", again="short")).errors["password"]
    assert (await visitor.post(url, **TWICE)).location == "/login/"
    assert (await visitor.post(url, **TWICE)).status == 404
    assert (await viewer.get("/account/")).status == 302
    assert (await visitor.log_in("viewer")).status == 400
    assert (await visitor.log_in("viewer", password=NEW_PASSWORD)).status == 302


async def test_a_password_link_dies_with_time_or_with_its_makers_say(world):
    secrets = {name: await world.change(links.for_password, world.user(name).id, 1) for name in ("viewer", "editor")}
    [link] = world.view.links.where(user_id=world.user("viewer").id)
    await world.change(lambda draft: draft.put(replace(link, expires_at=1)))
    await world.change(users.update, world.user("editor").id, {"platform_admin": True})
    for secret in secrets.values():
        page = await Visitor(world).post(f"/set-password/?token={secret}", **TWICE)
        assert (page.status, "has expired" in page.text) == (404, True)


async def test_a_password_link_sets_nothing_past_a_last_day_or_in_a_disabled_tenant(world):
    admin = await world.client("admin")
    for name, ending in [
        ("viewer", (users.update, world.user("viewer").id, {"expires_at": "2020-01-31"})),
        ("bees_admin", (tenants.update, world.tenant_id("bees"), {"active": False})),
    ]:
        user = world.user(name)
        link = links.path(await world.change(links.for_password, user.id, 1))
        await world.change(*ending)
        assert (await Visitor(world).post(link, password=NEW_PASSWORD, again=NEW_PASSWORD)).status == 404
        assert world.user(name).password_hash == user.password_hash
    refused = await admin.post(f"/api/admin/users/{world.user('viewer').id}/password-link/")
    assert (refused.status, "later last day" in refused.text) == (400, True)
    issued = await world.change(world.gateway.password_links.issue, [world.user("viewer")], False)  # as an import asks
    assert (issued.secrets, issued.passed_over) == ([], [world.user("viewer")])


async def test_only_the_right_password_learns_that_access_has_ended(make_world):
    world = await make_world(login={"throttle_attempts": 3, "targets": {"FarmCalendar": "https://fc.example/"}})
    unknown = await Visitor(world).log_in("unknown", password="wrong")
    for name, change in (("viewer", {"expires_at": "2020-01-01"}), ("editor", {"active": False})):
        await world.change(users.update, world.user(name).id, change)
        wrong, right = await Visitor(world).log_in(name, password="wrong"), await Visitor(world).log_in(name)
        assert (wrong.status, wrong.text) == (unknown.status, unknown.text)
        assert "Your access has ended" in right.text and SESSION_COOKIE not in right.cookies
        answer = await world.anonymous.post("/api/login/", {"username": name, "password": PASSWORD})
        assert (answer.status, answer.json["code"], answer.json["detail"] in wrong.text) == (
            401,
            "no_active_account",
            True,
        )
        throttled = await Visitor(world).log_in(name)
        assert throttled.status == 429 and "ended" not in throttled.text

    [grant] = world.view.grants.where(user_id=world.user("plot").id)
    await world.change(grants.update, grant.id, {"expires_at": "2020-01-01"})
    assert "Your access has ended" in (await Visitor(world).log_in("plot", next="FarmCalendar")).text
    assert "It lasted until 2020-01-01" in (await (await signed_in(world, "plot")).get("/account/")).text
    await world.change(services.update, "FC", {"access": "open"})
    assert "has ended" not in (await (await signed_in(world, "plot")).get("/account/")).text
