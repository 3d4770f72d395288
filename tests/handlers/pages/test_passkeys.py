"""Passkeys, with an authenticator in software. test_ways_in_chromium.py has a browser's."""

import asyncio
import json
import time

import pyotp
import pytest
from msgspec.structs import replace

from gatekeeper.core.auth.mfa import passkeys
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.auth.sign_in import Proof
from gatekeeper.core.directory import users
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.handlers import optional_routes
from gatekeeper.handlers.base import Access, methods_of
from tests.handlers.api.test_second_factor import enrol, outcome
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.test_safety import JUNK, MARKUP
from tests.handlers.pages.visitor import Visitor, signed_in, stored
from tests.handlers.pages.ways_in import CONFIRMED, TARGETS, age, handed_over, trail, who
from tests.support import processes
from tests.support.authenticator import PRESENT, SYNCED, VERIFIED, Authenticator, text
from tests.support.mongod import on_both_stores
from tests.support.providers import StandIn, new_key

ORIGIN = "https://gate.example.org"
NEW = "/account/passkeys/new/"


def settings(**login):
    return {"server": {"public_url": ORIGIN}, "login": {"passkeys": True, "targets": TARGETS, **login}}


@pytest.fixture
def world(io_loop, make_world):
    return io_loop.run_sync(lambda: make_world(**settings()), timeout=60)


async def begin_adding(visitor, name="my phone"):
    return json.loads(
        (await visitor.post(NEW, name=name, **CONFIRMED)).find("form", **{"data-passkey": None})[0]["data-options"]
    )


async def add(visitor, device, name="my phone", **changes):
    options = await begin_adding(visitor, name)
    return await visitor.post(NEW, challenge=options["challenge"], answer=device.create(options, **changes))


async def device_of(world, name, flags=PRESENT | VERIFIED):
    device = Authenticator(ORIGIN, flags)
    assert (await add(await signed_in(world, name), device)).location == "/account/"
    return device


async def answer_form(visitor, device, **changes):
    options = json.loads((await visitor.post("/login/passkey/options/")).body)
    return {"challenge": options["challenge"], "answer": device.get(options, **changes)}


async def use(visitor, device, wanted="", **changes):
    return await visitor.post("/login/passkey/", next=wanted, **await answer_form(visitor, device, **changes))


async def arrives_as(world, device, **changes):
    visitor = Visitor(world)
    page = await use(visitor, device, **changes)
    return await who(visitor) or page.status


async def test_they_are_off_until_they_are_set_up(make_world):
    visitor = await signed_in(await make_world(), "viewer")
    assert [(await visitor.post(path)).status for path in (NEW, "/login/passkey/options/")] == [404, 404]
    for path in ("/account/", "/login/?prompt=login"):
        assert b"passkey" not in (await visitor.get(path)).body.lower()


@pytest.mark.parametrize(
    ("public_url", "origin"),
    [
        ("https://Gate.Example.org:443/auth/", "https://gate.example.org"),
        ("http://localhost:8001", "http://localhost:8001"),
    ],
)
def test_the_site_is_spelled_as_browsers_do(public_url, origin):
    assert passkeys.Site.at(public_url).origin == origin


@on_both_stores
async def test_one_is_added_used_renamed_and_removed(world, start):
    device, visitor, elsewhere = await device_of(world, "viewer"), Visitor(world), Visitor(await start(**settings()))
    form = await answer_form(visitor, device)
    elsewhere.cookies = visitor.cookies
    assert (await elsewhere.post("/login/passkey/", **form)).location == "/account/"
    visitor.cookies = elsewhere.cookies
    [passkey] = world.view.passkeys
    base, other = f"/account/passkeys/{passkey.id}", await signed_in(world, "admin")
    for step in ("rename", "remove"):
        assert (await other.post(f"{base}/{step}/", name="mine", **CONFIRMED)).status == 404
    assert (await visitor.post(f"{base}/rename/", name=" ")).errors == {"name": "This field is required."}
    await visitor.post(f"{base}/rename/", name=MARKUP)
    for path, words in (("/account/", f"{MARKUP} Counts as a second factor. Last used"), (f"{base}/remove/", MARKUP)):
        assert words in (await visitor.get(path)).text
    assert (await visitor.post(f"{base}/remove/", current_password="wrong")).status == 400
    await visitor.post(f"{base}/remove/", **CONFIRMED)
    assert await arrives_as(world, device) == 400
    assert [(entry.event, entry.actor, entry.tenant_id) for entry in await trail(world, "passkey")] == [
        *(
            (event, "viewer", world.tenant_id("olives"))
            for event in ("passkey.created", "sign_in.passkey_used", "passkey.updated", "passkey.deleted")
        ),
        ("sign_in.failed", "", None),
    ]


async def test_adding_one_takes_the_password_and_a_proper_answer(world, monkeypatch):
    visitor, device = await signed_in(world, "viewer"), Authenticator(ORIGIN)
    assert (await visitor.post(NEW, name="mine", current_password="wrong")).status == 400
    # Anyone can have a challenge for signing in.
    options = await begin_adding(visitor) | json.loads((await visitor.post("/login/passkey/options/")).body)
    assert (await visitor.post(NEW, challenge=options["challenge"], answer=device.create(options))).status == 400
    options, later = await begin_adding(visitor), await signed_in(world, "editor")
    later.cookies = visitor.cookies | later.cookies
    assert (await later.post(NEW, challenge=options["challenge"], answer=device.create(options))).status == 400
    for changes in (
        {"origin": "https://evil.example"},
        {"host": "example.org"},
        {"challenge": text(b"another")},
        {"type": "webauthn.get"},
        {"crossOrigin": True},
        {"flags": VERIFIED},
    ):
        assert (await add(visitor, device, **changes)).status == 400, changes
    long = Authenticator(ORIGIN)
    long.id = bytes(1024)
    assert ((await add(visitor, long)).status, len(world.view.passkeys)) == (400, 0)
    assert (await add(visitor, device)).status == 302
    assert [old["id"] for old in (await begin_adding(visitor))["excludeCredentials"]] == [text(device.id)]
    assert (await add(await signed_in(world, "editor"), device)).status == 409
    monkeypatch.setattr(passkeys, "MAX_PER_USER", 1)
    assert "Remove one first" in (await visitor.post(NEW, name="more", **CONFIRMED)).text


async def test_an_answer_that_is_wrong_in_any_way_is_refused(world):
    device = await device_of(world, "viewer")
    assert await arrives_as(world, device) == "viewer"
    cases = (
        {"origin": "https://evil.example"},
        {"origin": "https://gate.example.org:8443"},
        {"origin": "https://sub.gate.example.org"},
        {"host": "example.org"},
        {"challenge": text(b"another")},
        {"type": "webauthn.create"},
        {"crossOrigin": True},
        {"flags": VERIFIED},
        {"flags": PRESENT},
        {"count": 1},
        {"count": 0},
        {"key": new_key()},
        {"user_handle": text(world.user("admin").id.encode())},
    )
    for changes in cases:
        assert await arrives_as(world, device, **changes) == 400, changes
    assert [entry.target for entry in await trail(world, "sign_in.failed")] == ["viewer"] * len(cases)


async def test_an_answer_counts_once_in_time_and_in_the_browser_that_asked(world):
    device, visitor, other = await device_of(world, "viewer"), Visitor(world), Visitor(world)
    form, late = [await answer_form(visitor, device, count=0) for _ in range(2)]  # a synced passkey does not count
    await answer_form(other, device)
    assert (await other.post("/login/passkey/", **form)).status == 400
    pages = await asyncio.gather(*(visitor.post("/login/passkey/", **form) for _ in range(2)))
    assert sorted(page.status for page in pages) == [302, 400]
    await age(world, world.view.challenges, expires_at=time.time())
    assert (await visitor.post("/login/passkey/", **late)).status == 400


async def test_a_form_sent_twice_is_answered_again_only_in_the_browser_that_asked(world):
    visitor, other = Visitor(world), Visitor(world)
    form = await answer_form(visitor, await device_of(world, "viewer")) | {"_once": "yes"}
    assert [(await one.post("/login/passkey/", **form)).status for one in (visitor, visitor, other)] == [302, 302, 400]
    assert await who(other) is None


async def test_it_leads_on_as_a_password_does_and_only_for_a_live_account(world):
    device = await device_of(world, "viewer")
    assert (await use(Visitor(world), device, "/account/?page=2")).location == "/account/?page=2"
    assert await handed_over(world, await use(Visitor(world), device, "FarmCalendar")) == "viewer"
    assert (await use(Visitor(world), await device_of(world, "nobody"), "FarmCalendar")).status == 403
    user, sessions = world.user("viewer"), len(world.view.sessions)
    assert (await use(Visitor(world), device, "https://evil.example/")).status == 400
    for change in ({"active": False}, {"expires_at": time.time() - 1}):
        await world.change(lambda draft, change: draft.put(replace(user, **change)), change)
        assert "Your access has ended" in (await use(Visitor(world), device)).text
    await world.change(lambda draft: draft.put(user))
    [grant] = world.view.grants.where(user_id=user.id)
    await world.change(lambda draft: draft.put(replace(grant, expires_at=time.time() - 1)))
    assert "Your access has ended" in (await use(Visitor(world), device, "FarmCalendar")).text
    assert len(world.view.sessions) == sessions


async def test_only_one_that_verifies_its_user_spares_the_code(world):
    verifying, bare = await device_of(world, "viewer"), await device_of(world, "viewer", PRESENT)
    assert (await outcome(world), await arrives_as(world, bare)) == ((200, None), "viewer")
    (code, _), visitor = await enrol(world, "viewer"), Visitor(world)
    assert await arrives_as(world, verifying) == "viewer"
    page = await use(visitor, bare, flags=PRESENT | VERIFIED)  # by a PIN that whoever found it has set
    assert (page.status, await who(visitor)) == (200, None)
    await visitor.post("/login/", **page.form("Sign in") | {"otp": code})
    assert await who(visitor) == "viewer"


async def test_verification_is_asked_for_as_it_is_demanded(world):
    async def asked(path="/login/passkey/options/"):
        return json.loads((await visitor.post(path)).body)["userVerification"]

    key, visitor = await device_of(world, "viewer"), Visitor(world)
    assert await asked() == "required"
    await device_of(world, "editor", PRESENT)
    assert await asked() == "preferred"
    page = await use(visitor, key, flags=PRESENT)
    assert ("did not check that it is you" in page.text, await who(visitor)) == (True, None)
    assert await asked(page.find("form", **{"data-passkey": None})[0]["data-options-at"]) == "required"


async def test_a_synced_one_may_skip_its_count_its_user_and_its_verification_but_is_then_one_factor(world):
    phone, closed_laptop = await device_of(world, "viewer", PRESENT | VERIFIED | SYNCED), {"flags": PRESENT | SYNCED}
    for changes in ({"count": 9}, {"count": 2}, {"count": 0}, {"user_handle": ""}, closed_laptop):
        assert await arrives_as(world, phone, **changes) == "viewer", changes
    await enrol(world, "viewer")
    visitor = Visitor(world)
    assert (await use(visitor, phone, **closed_laptop)).find("input", name="otp") and not await who(visitor)
    assert await arrives_as(world, phone) == "viewer"


async def test_an_admin_whose_only_second_factor_it_is_gets_in_by_nothing_else(make_world, cleanup):
    provider = StandIn(cleanup)
    world = await make_world(**settings(require_otp_for_admins=True), oidc=provider.settings)
    bare, admin = await device_of(world, "admin", PRESENT), await signed_in(world, "admin")
    assert (await admin.get("/admin/")).location == "/account/second-factor/?next=/admin/"
    assert (await admin.get("/account/second-factor/")).find("a", href=NEW)
    device, visitor = await device_of(world, "admin"), Visitor(world)
    assert await outcome(world, "admin") == (401, "passkey_required")
    back = provider.approve((await visitor.get("/login/oidc/")).location, email="admin@example.org")
    secret = await world.change(links.for_password, world.user("admin").id, 1)
    await visitor.post(f"/set-password/?token={secret}", password=NEW_PASSWORD, again=NEW_PASSWORD)
    for page in (
        await visitor.log_in("admin", password=NEW_PASSWORD),
        await use(visitor, bare),
        await visitor.get(back),
    ):
        assert "yours is a passkey" in page.text
    assert len(world.view.sessions) == 0
    await use(visitor, device)
    assert (await visitor.get("/admin/")).status == 200
    assert await handed_over(world, await use(Visitor(world), device, "FarmCalendar")) == "admin"
    code, _ = await enrol(world, "admin")
    assert await outcome(world, "admin", NEW_PASSWORD + code) == (200, None)


@pytest.mark.parametrize("factor", ["passkey", "app"])
async def test_a_session_that_waited_for_a_second_factor_gains_nothing_by_anothers_enrolment(make_world, factor):
    world = await make_world(**settings(require_otp_for_admins=True))
    finder, admin, step = Visitor(world), await signed_in(world, "admin"), "/account/second-factor/"
    await use(finder, await device_of(world, "admin", PRESENT))  # with no password, so it cannot enrol
    assert (await finder.get("/admin/")).location == f"{step}?next=/admin/"
    if factor == "passkey":
        await add(admin, Authenticator(ORIGIN))
    else:
        secret = (await admin.post(step, step="begin", **CONFIRMED)).value("secret")
        await admin.post(step, secret=secret, otp=pyotp.TOTP(secret).now())
    assert [(await one.get("/admin/")).status for one in (admin, finder)] == [200, 302]


async def test_an_admin_resets_them(world, store_url, tmp_path):
    device, user_id = await device_of(world, "viewer"), world.user("viewer").id
    path, visitor = f"/admin/users/{user_id}/reset-passkeys/", await signed_in(world, "viewer")
    assert (await (await signed_in(world, "bees_admin")).post(path, confirmed="yes")).status == 404
    admin = await signed_in(world, "olives_admin")
    assert (await admin.post(f"/admin/users/{world.user('olives_admin').id}/reset-passkeys/")).status == 403
    assert (await admin.get(f"/admin/users/{user_id}/")).find("form", action=path)
    await admin.confirm(path, await admin.post(path))
    assert (await arrives_as(world, device), await who(visitor)) == (400, None)
    assert world.user("viewer").admin_access
    device = await device_of(world, "admin")
    await asyncio.to_thread(processes.run, tmp_path, "user", "reset-otp", "admin", GATEKEEPER_STORE=store_url)
    assert await arrives_as(world, device) == 400


async def test_a_reset_stops_a_sign_in_that_is_under_way(world, monkeypatch):
    device, state, user_id = await device_of(world, "viewer"), world.gateway.state, world.user("viewer").id
    change = state.change

    async def reset_once_proved(*arguments):
        if isinstance(result := await change(*arguments), Proof):
            await change(COMMAND_LINE, passkeys.reset, user_id)
        return result

    monkeypatch.setattr(state, "change", reset_once_proved)
    assert (await arrives_as(world, device), len(world.view.sessions)) == (400, 0)


async def test_they_go_with_their_user_and_when_the_tenants_admins_lose_their_say(world):
    for name in ("viewer", "editor"):
        await device_of(world, name)
    await world.change(users.delete, world.user("viewer").id)
    await world.change(users.update, world.user("editor").id, {"platform_admin": True})
    assert len(world.view.passkeys) == 0


async def test_every_optional_route_keeps_the_rules_of_all_pages(make_world, cleanup):
    world = await make_world(**settings(), oidc=StandIn(cleanup).settings)
    await device_of(world, "admin")
    admin, viewer, [passkey] = await signed_in(world, "admin"), await signed_in(world, "viewer"), world.view.passkeys
    for route in optional_routes.set_up_by(world.gateway.settings):
        path = route.path.replace("{id}", passkey.id if "/account/" in route.path else world.user("viewer").id)
        before = stored(world)
        assert (await admin.post(path, _xsrf="ff" * 16, confirmed="yes", **CONFIRMED)).status == 403, path
        if route.handler.access is not Access.ANYONE:
            assert "login/?next=/" in (await Visitor(world).post(path)).location, path
        if route.handler.access is Access.ADMIN:
            assert (await viewer.post(path, confirmed="yes")).status == 403, path
        assert stored(world) == before
        for junk in JUNK:
            form = dict.fromkeys(("name", "challenge", "answer", "next"), junk) | {"current_password": "x" * 2000}
            assert (await admin.post(path, **form)).status < 500, path
        if "GET" in methods_of(route.handler):
            assert (await admin.get(f"{path}?state=%ff&code=%00&next=%0a")).status < 500, path


async def test_junk_for_an_answer_is_never_a_fault(world):
    device, visitor = await device_of(world, "viewer"), Visitor(world)
    good = json.loads((await answer_form(visitor, device))["answer"])
    spoilt = (good | {"response": good["response"] | {name: junk}} for name in good["response"] for junk in ("AA", 1))
    for answer in ("", "[]", "[" * 19_000, "x" * 30_000, '{"id": "\\ud800"}', *map(json.dumps, spoilt)):
        page = await visitor.post("/login/passkey/", **await answer_form(visitor, device) | {"answer": answer})
        assert (page.status, "was not accepted" in page.text) == (400, True)
