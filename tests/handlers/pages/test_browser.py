"""The pages in real Chromium. Any script error, refusal by the Content-Security-Policy or missing file fails a test."""

import re
import subprocess
from urllib.parse import parse_qs, urlsplit

import pyotp
import pytest
from playwright.async_api import expect
from tornado import web

from gatekeeper.commands.demo import shapes
from gatekeeper.commands.demo.calendar import SampleCalendar
from gatekeeper.core.directory import users
from gatekeeper.handlers.base import methods_of
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from tests.handlers.pages.probing import NEW_PASSWORD, PAGES, RECORD, kind_of, own_ids, own_share, path_of
from tests.support import http
from tests.support.gateways import PASSWORD, SIGNING_KEY
from tests.support.nginx import nginx
from tests.support.processes import Served, free_port, program, wait_for
from tests.support.world import CALENDAR

pytestmark = pytest.mark.gen_test(timeout=180)


async def press(tab, name):
    """A button or a link, by its words."""
    button, link = (tab.get_by_role(role, name=name, exact=True) for role in ("button", "link"))
    await button.or_(link).first.click()


async def fill(tab, **values):
    for name, value in values.items():
        await tab.locator(f"[name={name}]").fill(value)


async def log_in(tab, url, name, password=PASSWORD):
    await tab.goto(url)
    await fill(tab, username=name, password=password)
    async with tab.expect_navigation():
        await press(tab, "Sign in")


class Dashboard(web.RequestHandler):
    """A login target on another origin. Lists the farms that the token which it was handed may see."""

    async def get(self):
        token = self.get_argument("access_token", None)
        if token:  # and not the browser asking for an icon
            farms = await http.Client(self.settings["calendar"], token).get("Farm/")
            self.write("".join(f"<h1>{farm['name']}</h1>" for farm in farms.records))


async def test_from_the_first_run_to_a_user_who_sees_only_their_farm(open_tab, cleanup, tmp_path):
    calendar, dashboard = SampleCalendar(lambda: SIGNING_KEY), web.Application([(".*", Dashboard)])
    for name in ("North grove", "South grove", "Hill apiary"):
        calendar.records.add(shapes.PARCELS, identifier="plot", farm=calendar.records.add("Farm", name=name))
    calendar_url, dashboard_url = http.serve(calendar, cleanup), http.serve(dashboard, cleanup)
    variables = {"JWT_SIGNING_KEY": SIGNING_KEY, "FARM_CALENDAR_POST_AUTH": f"{dashboard_url}/post_auth/"}
    served = cleanup.enter_context(Served(tmp_path, GATEKEEPER_DATA_DIR=str(tmp_path / "data"), **variables))
    dashboard.settings["calendar"] = served.url + CALENDAR

    tab = await open_tab()
    await tab.goto(wait_for(lambda: re.search(r"http\S+/setup/\S+", served.output()), served.process)[0])
    await fill(tab, username="admin", password=PASSWORD, again=PASSWORD)
    await press(tab, "Create admin")
    await press(tab, "Create a tenant")
    await fill(tab, name="Olive growers", code="olives")
    await press(tab, "Create tenant")
    await press(tab, "New user")
    await fill(tab, username="grower", email="grower@example.org")
    await press(tab, "Create user")
    await press(tab, "Make a password link")
    link = await tab.get_by_label("Link").input_value()

    # FarmCalendar starts, and registers as it always does.
    login = await http.Client(served.url).post("/api/login/", {"username": "admin", "password": PASSWORD})
    route = {"base_url": calendar_url, "service_name": "farmcalendar", "endpoint": "api/v1/Farm/"}
    assert (await http.Client(served.url, login.json["access"]).post("/api/register_service/", route)).status == 201

    await press(tab, "Catalog")
    await press(tab, "Sync now")
    await expect(tab.get_by_role("status")).to_contain_text("3 farms, 3 parcels")
    await tab.get_by_label("Tick all on this page").check()
    await tab.get_by_label("Tick Hill apiary").uncheck()
    await expect(tab.get_by_text("2 ticked")).to_be_visible()
    await tab.get_by_label("Assign to tenant").select_option(label="Olive growers (olives)")
    await press(tab, "Assign")
    await expect(tab.get_by_role("status")).to_have_text("Assigned 2 farms.")

    await press(tab, "Grants")
    await press(tab, "Grant access")
    await tab.wait_for_url("**/grants/new/")
    for label in ("grower", "Viewer", "North grove"):
        await tab.get_by_label(label).check()
    await press(tab, "Grant")
    await expect(tab.get_by_role("row", name="North grove")).to_contain_text("Viewer on the farm")

    grower = await open_tab()
    await grower.goto(link)
    await fill(grower, password=NEW_PASSWORD, again=NEW_PASSWORD)
    await press(grower, "Set password")
    await expect(grower.get_by_role("status")).to_contain_text("Your password is set")
    await log_in(grower, f"{served.url}/login/?next=FarmCalendar", "grower@example.org", NEW_PASSWORD)
    await expect(grower.get_by_role("heading")).to_have_text(["North grove"])
    assert grower.url.startswith(f"{dashboard_url}/post_auth/?")
    assert set(parse_qs(urlsplit(grower.url).query)) == {"access_token", "refresh_token"}


async def test_the_picker_searches_while_one_types_and_keeps_its_ticks(open_tab, world):
    olives = world.tenant_id("olives")
    await world.change(lambda d: [users.create(d, {"username": f"hand{n:02}", "tenant_id": olives}) for n in range(60)])
    tab = await open_tab()
    await log_in(tab, f"{world.url}/admin/grants/new/", "olives_admin")
    people, places, summary = tab.locator("#who input"), tab.locator("#where input"), tab.locator("output")

    await tab.get_by_label("Find people").fill("hand59")
    await expect(people).to_have_count(1)
    await people.check()
    await tab.get_by_label("Find people").fill("nobody@")
    await tab.keyboard.press("Enter")  # which must not send the form
    await expect(people).to_have_count(2)
    await tab.get_by_label("nobody").check()
    await tab.get_by_label("Contributor").check()
    await tab.get_by_label("Find farms").fill("b1")
    await expect(places).to_have_count(3)
    await tab.get_by_label("b1").check()
    await expect(summary).to_have_text("Give hand59 and nobody the role Contributor on b1.")

    await tab.get_by_label("B", exact=True).check()  # the farm takes the place of its parcel
    await expect(tab.get_by_label("b1")).to_be_disabled()
    await expect(summary).to_have_text("Give hand59 and nobody the role Contributor on B.")
    await press(tab, "Grant")
    await expect(tab.get_by_role("status")).to_have_text("Made 2 grants.")
    assert [grant.scope_id for grant in world.view.grants.where(user_id=world.user("hand59").id)] == [world.ids["B"]]


async def test_granting_needs_only_a_keyboard(open_tab, world):
    tab = await open_tab()

    async def tab_to(selector, then):
        await tab.wait_for_load_state()
        for _ in range(60):
            await tab.keyboard.press("Tab")
            if await tab.locator(selector).and_(tab.locator(":focus")).count():
                await expect(tab.locator(":focus")).to_have_css("outline-style", "solid")
                return await tab.keyboard.press(then)
        pytest.fail(f"The Tab key never reaches {selector}.")

    await tab.goto(f"{world.url}/admin/")
    await expect(tab.get_by_label("Username or email")).to_be_focused()
    await tab.keyboard.type("olives_admin")
    await tab.keyboard.press("Tab")
    await tab.keyboard.type(f"{PASSWORD}\n")
    await tab.wait_for_url(f"{world.url}/admin/")
    await tab_to("text=Skip to the content", "Enter")
    await tab_to("text=Grant access", "Enter")
    await tab.wait_for_url("**/grants/new/")
    await tab_to("[data-label=nobody]", "Space")
    await tab_to("[data-label=Viewer]", "ArrowDown")
    await tab_to("[data-label=a2]", "Space")
    await tab_to("button:text-is('Grant')", "Enter")
    await expect(tab.get_by_role("row", name="a2")).to_contain_text("Contributor on the parcel")


@pytest.mark.slow
async def test_every_page_fits_a_phone_with_long_names_and_its_menu_opens(open_tab, world):
    own = await own_ids(world) | await own_share(world, "admin")
    await world.change(users.update, own["user"], {"username": "w" * 100, "email": f"{'w' * 100}@example.org"})
    tab = await open_tab(viewport={"width": 360, "height": 740}, color_scheme="dark")
    await log_in(tab, f"{world.url}/admin/", "admin")
    await expect(tab.get_by_role("link", name="Audit trail")).to_be_hidden()
    await press(tab, "Menu")
    await expect(tab.get_by_role("link", name="Audit trail")).to_be_visible()
    query = f"prompt=login&tenant={own['tenant']}&record=FC+FarmAnimals+{RECORD}"
    for route in PAGES:
        is_page = route.path.endswith("/") and "GET" in methods_of(route.handler)
        if is_page and not route.path.endswith(("logout/", "setup/", "set-password/")):
            await tab.goto(f"{world.url}{path_of(route, own.get(kind_of(route), ''))}?{query}")
            assert await tab.evaluate("document.documentElement.scrollWidth") == 360, route.path


async def test_the_console_works_behind_nginx_with_tls_under_a_prefix(open_tab, make_world, cleanup, tmp_path):
    port, key, certificate = free_port(), tmp_path / "key.pem", tmp_path / "certificate.pem"
    public_url = f"https://127.0.0.1:{port}/auth"
    world = await make_world(server={"public_url": public_url, "trusted_proxies": ["127.0.0.1"]})
    options = ["-newkey", "rsa:2048", "-nodes", "-subj", "/CN=127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([program("openssl"), "req", "-x509", *options], check=True, capture_output=True)
    site = f"""server {{
        listen 127.0.0.1:{port} ssl; ssl_certificate {certificate}; ssl_certificate_key {key};
        location /auth/ {{ proxy_pass {world.url}/; proxy_set_header X-Forwarded-Proto $scheme; }}
    }}"""
    cleanup.enter_context(nginx(tmp_path / "nginx", port, site))

    tab = await open_tab(ignore_https_errors=True)
    await log_in(tab, f"{public_url}/admin/users/?q=nobody", "olives_admin")
    [cookie] = [cookie for cookie in await tab.context.cookies() if cookie["name"] == SESSION_COOKIE]
    assert (cookie["secure"], cookie["httpOnly"], cookie["path"]) == (True, True, "/auth/")
    assert {one["name"]: one["secure"] for one in await tab.context.cookies()}["gatekeeper_zone"]
    await press(tab, "nobody")
    await press(tab, "Grant access")
    await tab.wait_for_url("**/grants/new/?*")
    await tab.get_by_label("Find farms").fill("a2")
    await expect(tab.locator("#where input")).to_have_count(3)
    await tab.get_by_label("a2").check()
    await tab.get_by_label("Viewer May view").check()
    await press(tab, "Grant")
    await expect(tab.get_by_role("status")).to_have_text("Made 1 grant.")
    await press(tab, "Sign out")
    await tab.wait_for_url(f"{public_url}/admin/login/?next=/admin/")
    assert SESSION_COOKIE not in {cookie["name"] for cookie in await tab.context.cookies()}


async def test_a_second_factor_is_set_up_on_one_phone_even_over_plain_http(make_world, open_tab):
    world, tab = (
        await make_world(site={"name": "Olives: Crete's growers and their presses"}),
        await open_tab(viewport={"width": 390, "height": 700}),
    )
    await log_in(tab, f"http://farm.test:{world.port}/account/second-factor/", "viewer")
    await fill(tab, current_password=PASSWORD)
    await press(tab, "Continue")
    app = pyotp.parse_uri(await tab.get_by_text("Open the app on this device").get_attribute("href"))
    await press(tab, "Copy")
    await tab.locator("[name=otp]").press("Control+V")
    await expect(tab.locator("[name=otp]")).to_have_value(app.secret)
    await fill(tab, otp=app.now())
    await press(tab, "Turn it on")
    await expect(tab.locator("h1")).to_have_text("Your second factor is on")
    assert (app.issuer, app.name) == ("Olives_ Crete's growers and", "viewer")
