"""A double click or a reload has one effect, and shows its result."""

import asyncio
import base64
import time
import zlib

import pyotp
import pytest
from msgspec.structs import replace

from gatekeeper.core.auth import receipts
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.handlers.base import methods_of
from gatekeeper.handlers.pages import idempotency
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from tests.handlers.pages.probing import NEW_PASSWORD, PAGES, Prober
from tests.handlers.pages.test_account import FACTOR, enrol
from tests.handlers.pages.test_safety import every_page
from tests.handlers.pages.visitor import Visitor, signed_in, stored
from tests.support.gateways import PASSWORD
from tests.support.mongod import on_both_stores

NEW_KEY = "/account/keys/new/"


def seen(page):
    return page.status, page.location, page.body, {name: cookie.value for name, cookie in page.cookies.items()}


async def filled(visitor, url, button, **typed):
    return (await visitor.get(url)).form(button) | typed


async def twice(visitor, url, form, elsewhere=None):
    """Both at once, and once more afterwards. `elsewhere` is the gateway that gets the second."""
    twin = Visitor(elsewhere) if elsewhere else visitor
    twin.cookies = dict(visitor.cookies)
    first, second = await asyncio.gather(visitor.post(url, **form), twin.post(url, **form))
    assert seen(first) == seen(second) == seen(await twin.post(url, **form))
    return first


async def test_every_form_is_marked(world):
    forms = 0
    async for path, page in every_page(world, await signed_in(world, "admin")):
        assert len(page.offered(idempotency.ONCE)) == len(page.find("form", method="post")), path
        forms += len(page.offered(idempotency.ONCE))
    assert forms > 40


async def test_on_every_route_a_repeat_changes_nothing_and_gets_the_same_answer(world, monkeypatch):
    prober, with_effect = await Prober.build(world, "admin", monkeypatch), 0
    upload = prober.visitor.upload

    async def upload_twice(url, content, **form):
        nonlocal with_effect
        first, after_first = await upload(url, content, **form), stored(world)
        if after_first != prober.before:
            assert seen(await upload(url, content, **form)) == seen(first), url
            assert stored(world) == after_first, url
            with_effect += 1
        return first

    prober.visitor.upload = upload_twice
    for route in (route for route in PAGES if "POST" in methods_of(route.handler)):
        for probe in (probe for probe in prober.sensible(route) if probe.method == "POST"):
            await prober.send(probe.with_("body", _once="yes"))
    assert with_effect > 25


@on_both_stores
async def test_two_gateways_turn_a_second_factor_on_once_and_both_show_the_recovery_codes(world, start):
    other, visitor = await start(), await signed_in(world, "viewer")
    scan = await twice(visitor, FACTOR, await filled(visitor, FACTOR, "Continue", current_password=PASSWORD), other)
    form = scan.form("Turn it on") | {"otp": pyotp.TOTP(scan.value("secret")).now()}
    codes = (await twice(visitor, FACTOR, form, other)).secret.split()
    assert len(codes) == second_factor.RECOVERY_CODES
    assert (await Visitor(world).log_in("viewer", otp=codes[0])).location == "/account/"


@pytest.mark.parametrize("url", ["/login/", "/login/?next=FarmCalendar"])
async def test_each_step_of_a_sign_in_counts_once(make_world, start, url):
    login = {"targets": {"FarmCalendar": "https://calendar.example.org/"}}
    world, other = await make_world(login=login), await start(login=login)
    app, _ = await enrol(await signed_in(world, "viewer"))
    visitor, viewer = Visitor(world), world.user("viewer").id
    form = await filled(visitor, url, "Sign in", username="viewer", password="wrong")
    form = (await twice(visitor, url, form, other)).form("Sign in") | {"password": PASSWORD}
    await world.gateway.state.catch_up()
    assert [len(failures.times) for failures in world.view.login_failures.where(account=viewer)] == [1]
    form = (await visitor.post(url, **form)).form("Sign in") | {"otp": app.at(time.time() + 30)}
    assert (await twice(visitor, url, form, other)).status == 302
    await world.gateway.state.catch_up()
    assert (len(world.view.sessions), world.view.login_failures.where(account=viewer)) == (2, [])


async def test_a_one_time_link_and_a_form_that_ends_the_session_show_their_result_twice(start):
    running, chosen = await start(), {"password": PASSWORD, "again": PASSWORD}
    visitor, url = Visitor(running), f"/setup/?token={await running.change(links.for_first_admin)}"
    form = await filled(visitor, url, "Create admin", username="first", **chosen)
    assert (await twice(visitor, url, form)).notice == "Welcome, first."

    url, changed = "/account/password/", {"new_password": NEW_PASSWORD, "again": NEW_PASSWORD}
    form = await filled(visitor, url, "Change password", current_password=PASSWORD, **changed)
    assert "password is changed" in (await twice(visitor, url, form)).notice

    url = f"/set-password/?token={await running.change(links.for_password, running.user('first').id, 1)}"
    assert "password is set" in (await twice(visitor, url, await filled(visitor, url, "Set password", **chosen))).notice


async def test_a_secret_is_stored_sealed_and_comes_back_only_soon_and_to_its_session(world, monkeypatch):
    visitor = await signed_in(world, "viewer")
    form = await filled(visitor, NEW_KEY, "Create key", name="probe")
    key = (await twice(visitor, NEW_KEY, form)).secret
    [receipt] = world.view.receipts
    sealed = base64.b64decode(receipt.answer)
    assert key.encode() not in sealed and form["_xsrf"][0] not in repr(stored(world)) + world.log()
    for start in range(32):
        with pytest.raises(zlib.error):
            zlib.decompress(sealed[start:])

    signed_out, in_again = Visitor(world), await signed_in(world, "viewer")
    refused = [await other.post(NEW_KEY, **form) for other in (signed_out, in_again)]
    monkeypatch.setattr(idempotency, "SHOWN_SECONDS", -1)
    for page in (*refused, await visitor.post(NEW_KEY, **form)):
        assert (page.status, "was sent before" in page.text, key in page.text) == (409, True, False)
    assert (await visitor.post(NEW_KEY, {"Sec-Fetch-Site": "cross-site"}, **form)).status == 403
    assert len(world.view.api_keys) == 1


async def test_a_form_that_is_opened_anew_or_altered_is_no_repeat(world, monkeypatch):
    monkeypatch.setattr(receipts, "MAX_PER_USER", 2)
    visitor = await signed_in(world, "viewer")
    first, anew = [await filled(visitor, NEW_KEY, "Create key", name="probe") for _ in range(2)]
    keys = {(await visitor.post(NEW_KEY, **form)).secret for form in (first, anew, first | {"name": "other"})}
    assert (len(keys), len(world.view.api_keys), len(world.view.receipts)) == (3, 3, 2)


async def test_a_form_whose_effect_is_on_another_server_has_it_once(world):
    admin, url = await signed_in(world, "admin"), "/admin/catalog/sync/"
    world.records.add("Farm", name="D")
    assert "1 changed" in (await twice(admin, url, await filled(admin, "/admin/catalog/", "Sync now"))).notice


async def test_a_form_that_changes_nothing_writes_nothing(world):
    admin, stranger = await signed_in(world, "admin"), Visitor(world)
    await admin.post("/admin/explain/", **await filled(admin, "/admin/explain/", "Explain", user="viewer"))
    await admin.post("/admin/tenants/new/", **await filled(admin, "/admin/tenants/new/", "Create tenant"))
    await stranger.post("/login/", **await filled(stranger, "/login/", "Sign in", username="viewer"))
    assert (len(world.view.receipts), SESSION_COOKIE in stranger.cookies) == (0, False)


async def test_where_the_first_answer_was_lost_a_repeat_says_so_and_does_nothing(world, monkeypatch):
    monkeypatch.setattr(receipts, "WAIT_SECONDS", 0.1)
    visitor = await signed_in(world, "viewer")
    form = await filled(visitor, NEW_KEY, "Create key", name="probe")
    await visitor.post(NEW_KEY, **form)
    await world.change(lambda draft: [draft.put(replace(receipt, answer="")) for receipt in draft.receipts])
    assert ((await visitor.post(NEW_KEY, **form)).status, len(world.view.api_keys)) == (409, 1)
