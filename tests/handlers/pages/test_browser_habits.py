"""What people and their browsers do to forms and cookies, in real Chromium."""

import asyncio

import pyotp
import pytest
from playwright.async_api import expect
from tornado import web

from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.directory import users
from gatekeeper.core.memory.state import State
from gatekeeper.handlers.pages.base import SESSION_COOKIE, XSRF_COOKIE
from tests.handlers.pages.test_browser import fill, log_in, press
from tests.support import http
from tests.support.gateways import PASSWORD

pytestmark = pytest.mark.gen_test(timeout=180)

HOST = "farm.test"  # which the browser finds on loopback, but does not trust as it does 127.0.0.1


async def double_click(tab, words, monkeypatch):
    """The second click comes while the gateway is at work on the first, so the browser hangs up on that one."""
    box, change = await tab.get_by_role("button", name=words).bounding_box(), State.change
    arrivals, both_came = asyncio.Queue(), asyncio.Event()

    async def slow_change(state, actor, *arguments):
        if actor.before_commit:
            arrivals.put_nowait(actor)
            await both_came.wait()
        return await change(state, actor, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(State, "change", slow_change)
        async with tab.expect_event("load"):
            for _ in range(2):
                await tab.mouse.click(box["x"] + 5, box["y"] + 5)
                await arrivals.get()
            both_came.set()


async def test_double_clicks_and_reloads_have_one_effect_without_javascript(open_tab, world, monkeypatch):
    tab = await open_tab(java_script_enabled=False)
    await tab.goto(f"{world.url}/account/second-factor/")
    await fill(tab, username="viewer", password=PASSWORD)
    await double_click(tab, "Sign in", monkeypatch)
    await fill(tab, current_password=PASSWORD)
    await double_click(tab, "Continue", monkeypatch)
    secret = await tab.locator("code").inner_text()
    await tab.reload()
    await fill(tab, otp=pyotp.TOTP(secret).now())
    await double_click(tab, "Turn it on", monkeypatch)
    codes = await tab.get_by_label("Recovery codes").input_value()
    await tab.reload()
    await expect(tab.get_by_label("Recovery codes")).to_have_value(codes)
    assert len(world.view.sessions) == 1
    factor = world.view.second_factors[world.user("viewer").id]
    assert await world.change(second_factor.spend, factor, codes.split()[0])


async def test_an_old_tab_saves_a_surname_and_nothing_else(open_tab, world):
    user = await world.change(users.update, world.user("olives_admin").id, {"email": "żaneta@müller.example"})
    tab = await open_tab()
    await log_in(tab, f"{world.url}/admin/users/{user.id}/", "admin")
    await world.change(users.update, user.id, {"tenant_admin": False})
    await fill(tab, last_name="Nowak")
    await press(tab, "Save")
    await expect(tab.get_by_role("status")).to_have_text("Saved.")
    await expect(tab.get_by_label("Email")).to_have_value(user.email)
    await expect(tab.get_by_label("Last name")).to_have_value("Nowak")
    await expect(tab.get_by_label("Tenant admin")).not_to_be_checked()


class Welcome(web.RequestHandler):
    def get(self):
        self.write("<h1>Welcome</h1>")


async def test_a_login_target_may_redirect_to_another_origin(open_tab, make_world, cleanup):
    last = http.serve(web.Application([(".*", Welcome)]), cleanup)
    first = http.serve(web.Application([(".*", web.RedirectHandler, {"url": last, "permanent": False})]), cleanup)
    world = await make_world(login={"targets": {"FarmCalendar": first}})
    tab = await open_tab()
    await log_in(tab, f"{world.url}/login/?next=FarmCalendar", "viewer")
    await expect(tab.get_by_role("heading")).to_have_text("Welcome")


async def test_cookies_from_an_earlier_https_address_or_prefix_are_not_in_the_way(open_tab, make_world):
    world = await make_world(server={"public_url": f"http://{HOST}/auth"})
    for left in ({"path": "/auth/", "secure": True}, {"path": "/", "secure": False}):
        tab = await open_tab()
        cookies = [{"name": name, "value": "2|old", "domain": HOST, **left} for name in (SESSION_COOKIE, XSRF_COOKIE)]
        await tab.context.add_cookies(cookies)
        await log_in(tab, f"http://{HOST}:{world.port}/auth/login/", "viewer")
        await expect(tab.get_by_role("heading", level=1)).to_have_text("viewer")
        await press(tab, "Sign out")
        await expect(tab.get_by_role("status")).to_have_text("You are signed out.")


async def test_over_plain_http_an_https_gateway_says_where_to_go(open_tab, start):
    running = await start(server={"public_url": f"https://{HOST}"})
    tab = await open_tab(expected="403")
    await log_in(tab, f"http://{HOST}:{running.port}/login/", "viewer")
    await expect(tab.get_by_role("main")).to_contain_text(f"needs https. Open https://{HOST}/ instead")
