"""A sign-in works, or says why it does not."""

import pytest

from gatekeeper.core.access import hand_over
from gatekeeper.core.auth import sign_in
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.directory import services, tenants
from gatekeeper.core.errors import Invalid
from gatekeeper.core.settings.schema import LoginSettings
from gatekeeper.handlers.application import Application
from gatekeeper.handlers.pages.base import SESSION_COOKIE, XSRF_COOKIE
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.test_account import enrol
from tests.handlers.pages.visitor import XSRF, Visitor, signed_in
from tests.support.gateways import settings_for

TARGETS = {
    "FarmCalendar": "https://calendar.example.org/post_auth/",
    "IrrigationManagement": "https://irm.example.org/",
}


async def test_whoever_is_signed_in_is_sent_on(world):
    admin, viewer = await signed_in(world, "olives_admin"), await signed_in(world, "viewer")
    for visitor, url, lands_on in [
        (admin, "/login/", "/admin/"),
        (admin, "/admin/login/?next=/admin/users/%3Fq%3Dvi", "/admin/users/?q=vi"),
        (viewer, "/login/", "/account/"),
        (viewer, "/login/?prompt=login", None),
        (viewer, "/login/?next=//evil.example.org", None),
    ]:
        assert (await visitor.get(url)).location == lands_on, url
    page = await viewer.get("/admin/login/?next=/admin/")
    assert (page.status, "signed in as viewer, who is no admin" in page.text) == (200, True)


async def test_a_password_link_opened_in_someone_elses_browser_leads_to_the_form(world):
    admin, secret = await signed_in(world, "admin"), await world.change(links.for_password, world.user("viewer").id, 1)
    done = await admin.post(f"/set-password/?token={secret}", password=NEW_PASSWORD, again=NEW_PASSWORD)
    assert (await admin.get(done.location)).find(name="password")


async def test_a_form_sent_after_the_session_has_ended_says_that_it_did_nothing(world):
    assert "was not done" in (await Visitor(world).post("/admin/tenants/new/", name="Vines", code="vines")).notice


async def test_a_code_that_comes_too_late_is_told_so(world, monkeypatch):
    _, codes = await enrol(await signed_in(world, "viewer"))
    monkeypatch.setattr(sign_in, "TICKET_SECONDS", -1)
    visitor = Visitor(world)
    page = await visitor.post("/login/", **(await visitor.log_in("viewer")).form("Sign in") | {"otp": codes[0]})
    assert ("has run out" in page.text, page.value("username"), page.value("password")) == (True, "viewer", "")


@pytest.mark.parametrize(
    ("public_url", "origin", "said"),
    [
        ("https://farm.example.org", "http://farm.example.org", "needs https. Open https://farm.example.org/ instead"),
        ("http://farm.example.org/auth", "http://10.0.0.5:8001", "open http://farm.example.org/auth/ at just that"),
    ],
    ids=["plain http", "outside the prefix"],
)
async def test_where_the_cookie_cannot_come_the_page_names_the_right_address(start, public_url, origin, said):
    visitor = Visitor(await start(server={"public_url": public_url}), {"Origin": origin})
    visitor.cookies.clear()
    page = await visitor.log_in("admin")
    assert (page.status, said in page.text) == (403, True)


async def test_cookies_of_another_path_neither_hide_a_session_nor_outlive_signing_out(world):
    admin, viewer = [(await signed_in(world, name)).cookies[SESSION_COOKIE] for name in ("admin", "viewer")]

    def holding(*sessions):
        cookies = [*(f"{SESSION_COOKIE}={value}" for value in sessions), f"{XSRF_COOKIE}={XSRF}", f"{XSRF_COOKIE}=2|z"]
        return Visitor(world, {"Cookie": "; ".join(cookies)})

    for sessions in ((admin, "ended"), ("ended", admin), (admin, viewer)):
        assert (await holding(*sessions).get("/admin/")).status == 200
    assert (await holding(admin, viewer).post("/logout/")).notice == "You are signed out."
    assert len(world.view.sessions) == 0


async def test_a_prefix_works_with_or_without_stripping_or_is_refused_at_start(start):
    running = await start(server={"public_url": "https://farm.example.org/api/gate"})
    for path in ("/api/validate_token/", "/api/gate/api/validate_token/", "/mistyped/api/validate_token/"):
        assert (await running.anonymous.post(path, {"token": "forged"})).status == 400
    gateway = running.gateway
    for prefix in ("/api", "/api/proxy", "/api/proxy/a/b/c", "/api/validate_token", "/admin/", "/login", "/static"):
        gateway.settings = settings_for("", server={"public_url": f"https://farm.example.org{prefix}"})
        with pytest.raises(Invalid, match="public_url cannot have the path"):
            Application(gateway, None)
    for prefix in ("/auth", "/apis", "/admin/gate", "/farm/api", "/login/gate"):
        gateway.settings = settings_for("", server={"public_url": f"https://farm.example.org{prefix}"})
        application = Application(gateway, None)
        for route in (route for route in application.table if "{" not in route.path):
            assert application.route_for(route.path)[0] == application.route_for(prefix + route.path)[0] == route


async def handed_over(world, names, target="FarmCalendar"):
    """Those of `names` who are. Each of the others is told why not, and gets no session."""
    passed = []
    for name in names.split():
        before = len(world.view.sessions)
        page = await Visitor(world).log_in(name, f"/login/?next={target}")
        if page.location:
            passed.append(name)
        else:
            assert (page.status, "password is right" in page.text, len(world.view.sessions)) == (403, True, before)
    return " ".join(passed)


async def test_only_those_who_may_view_farmcalendar_are_handed_to_it(make_world):
    world = await make_world(login={"targets": TARGETS})
    assert await handed_over(world, "admin bees_admin plot reader nobody loner") == "admin bees_admin plot reader"
    assert await handed_over(world, "nobody", "IrrigationManagement") == "nobody"
    assert (
        "No active account" in (await Visitor(world).log_in("nobody", "/login/?next=FarmCalendar", password="x")).text
    )
    await world.change(tenants.assign_farms, [world.ids["A"]], None)  # the grant is dormant now
    await world.change(services.update, "FC", {"tenant_ids": (world.tenant_id("olives"),)})
    assert await handed_over(world, "plot bees_admin mixed") == "mixed"
    assert "user=plot code=no_hand_over" in world.log()


async def test_the_hand_over_can_be_kept_to_those_who_have_all_of_farmcalendar(make_world):
    world, names = await make_world(login={"targets": TARGETS, "hand_over": "admins"}), "admin olives_admin editor"
    assert await handed_over(world, "editor", "IrrigationManagement") == "editor"
    await world.change(tenants.update, world.tenant_id("bees"), {"active": False})  # whose records are still there
    assert await handed_over(world, names) == "admin"
    await world.change(tenants.delete, world.tenant_id("bees"))
    assert await handed_over(world, f"{names} reader") == "admin olives_admin"


def test_farmcalendar_is_known_by_its_name_or_by_its_url():
    targets = {"farm-calendar": "https://a.example/", "Diary": "https://a.example/", "Other": "https://b.example/"}
    assert hand_over.calendar_targets(LoginSettings(targets=targets)) == ["farm-calendar", "Diary"]
