"""A user's own pages: rights, password, sessions, API keys and the second factor."""

import time

import pyotp

from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.operations import lost_device
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.support.gateways import PASSWORD
from tests.support.http import Client
from tests.support.world import CALENDAR

FACTOR = "/account/second-factor/"


async def enrol(visitor):
    """Returns the authenticator app, and the recovery codes."""
    secret = (await visitor.post(FACTOR, step="begin", current_password=PASSWORD)).value("secret")
    app = pyotp.TOTP(secret)
    return app, (await visitor.post(FACTOR, secret=secret, otp=app.now())).secret.split()


async def test_the_account_page_says_what_one_may_do_where_and_through_what(world):
    on_a = "A With all its 2 parcels view {0}"
    for name, expected in {
        "viewer": on_a.format("Viewer on the farm") + " Sessions",
        "crewman": on_a.format("Viewer on the farm, via crew"),
        "mixed": "Viewer on the farm B With its 1 parcel view add edit delete Manager on the farm",
        "plot": "Through a1 Parcel of A view add edit delete Manager on the parcel Sessions",
        "reader": "B With its 1 parcel view Being a read-only user Sessions",
        "admin": "Farm Calendar view add edit delete Being a platform admin",
        "nobody": "Nothing yet. Ask your admin",
    }.items():
        assert expected in (await (await signed_in(world, name)).get("/account/")).text, name


async def test_a_parcel_has_a_line_only_for_rights_of_its_own_and_like_ones_share_it(world):
    ids = [world.records.add("FarmParcels", identifier=f"p{number}", farm=world.ids["A"]) for number in range(60)]
    await world.gateway.catalog.sync.run()
    held = [("viewer", "Manager", ids[59]), *(("nobody", "Viewer", one) for one in ids[:3])]
    held.append(("nobody", "Manager", ids[3]))
    await world.apply(
        grants=[{"user": user, "role": role, "service": "FC", "scope": f"parcel:{one}"} for user, role, one in held]
    )
    for name, expected in {
        "viewer": "A With all its 62 parcels view Viewer on the farm p59 view add edit delete Manager on the parcel",
        "nobody": "p0, p1, p2 Parcels of A view Viewer on the parcel p3 Parcel of A view add edit delete Manager on "
        "the parcel",
    }.items():
        assert f"Through {expected} Sessions" in (await (await signed_in(world, name)).get("/account/")).text
    managed = await (await signed_in(world, "olives_admin")).get(f"/admin/users/{world.user('nobody').id}/")
    assert len(managed.find("a", text="Viewer on the parcel")) == 3  # an admin can open each grant


async def test_changing_the_password_needs_the_current_one_and_ends_every_session(world):
    visitor, client = await signed_in(world, "viewer"), await world.client("viewer")
    good = {"current_password": PASSWORD, "new_password": NEW_PASSWORD, "again": NEW_PASSWORD}
    for field, mistake in [
        ("current_password", {"current_password": "wrong"}),
        ("again", {"again": "different"}),
        ("new_password", {"new_password": "short", "again": "short"}),
    ]:
        assert list((await visitor.post("/account/password/", **good | mistake)).errors) == [field]
    assert (await visitor.post("/account/password/", **good)).location == "/login/"
    assert (await client.get("/api/me/")).status == 401
    assert (await visitor.log_in("viewer", password=NEW_PASSWORD)).status == 302


async def test_a_user_ends_their_own_session_after_a_question_and_nobody_elses(world):
    visitor, client, other = (
        await signed_in(world, "viewer"),
        await world.client("viewer"),
        await world.client("editor"),
    )
    own, others = (
        f"/account/sessions/{session.id}/end/"
        for name in ("viewer", "editor")
        for session in world.view.sessions.where(user_id=world.user(name).id)
        if not session.browser
    )
    assert (await visitor.get("/account/")).find("form", action=own)
    assert (await visitor.post(others, confirmed="yes")).status == 404
    question = await visitor.post(own)
    assert (await client.get("/api/me/")).status == 200
    await visitor.confirm(own, question)
    assert ((await client.get("/api/me/")).status, (await other.get("/api/me/")).status) == (401, 200)


async def test_an_api_key_is_shown_once_keeps_its_limits_and_can_be_revoked(world):
    visitor, form = await signed_in(world, "editor"), {"name": "probe", "actions": "view", "service_ids": "FC"}
    rejected = await visitor.post("/account/keys/new/", **form, days="soon")
    assert (list(rejected.errors), rejected.ticked("service_ids")) == (["days"], ["FC"])
    key = (await visitor.post("/account/keys/new/", **form, days="30")).secret
    script, farm = Client(world.url + CALENDAR, key), f"Farm/{world.ids['A']}/"
    assert ((await script.get(farm)).status, (await script.delete(farm)).status) == (200, 403)
    page = await visitor.get("/account/")
    assert "probe May view on Farm Calendar" in page.text and key.encode() not in page.body
    revoke = f"/account/keys/{next(iter(world.view.api_keys)).id}/revoke/"
    stranger = await (await signed_in(world, "viewer")).post(revoke)
    assert (stranger.status, "probe" in stranger.text) == (404, False)
    await visitor.confirm(revoke, await visitor.post(revoke))
    assert (await script.get(farm)).status == 401


async def test_enrolment_warns_and_shows_no_secret_without_the_password(world):
    visitor = await signed_in(world, "viewer")
    assert "no field for a code" in (await visitor.get(FACTOR)).text
    assert list((await visitor.post(FACTOR, step="begin", current_password="wrong")).errors) == ["current_password"]
    abandoned = (await visitor.post(FACTOR, step="begin", current_password=PASSWORD)).value("secret")
    for page in (await visitor.get(FACTOR), await visitor.post(FACTOR, otp="000000")):
        assert abandoned.encode() not in page.body
    scan = await visitor.post(FACTOR, step="begin", current_password=PASSWORD)
    assert scan.find("svg") and scan.value("secret") != abandoned
    assert (await visitor.post(FACTOR, secret=abandoned, otp=pyotp.TOTP(abandoned).now())).status == 400
    again = await visitor.post(FACTOR, secret=scan.value("secret"), otp="wrong")
    assert (list(again.errors), again.value("secret")) == (["otp"], scan.value("secret"))
    assert second_factor.factor_of(world.view, world.user("viewer").id) is None


async def test_once_enrolled_every_form_needs_a_code_that_works_once(make_world):
    world = await make_world(login={"targets": {"FarmCalendar": "https://calendar.example.org/"}})
    app, recovery_codes = await enrol(await signed_in(world, "viewer"))
    for url, code, lands_on in [
        ("/login/", app.at(time.time() + 30), "/account/"),
        ("/admin/login/?next=/", recovery_codes[0], "/"),
        ("/login/?next=FarmCalendar", recovery_codes[1], "https://calendar.example.org/"),
    ]:
        visitor = Visitor(world)
        asking = await visitor.log_in("viewer", url)
        assert (asking.status, SESSION_COOKIE in visitor.cookies, PASSWORD.encode() in asking.body) == (
            200,
            False,
            False,
        )
        hidden = {name: asking.value(name) for name in ("username", "ticket", "next")}
        assert "wrong" in (await visitor.post(url, **hidden, otp="12345")).text
        assert (await visitor.post(url, **hidden, otp=code)).location.partition("?")[0] == lands_on
        assert "already used" in (await Visitor(world).log_in("viewer", url, otp=code)).text


async def test_the_time_for_a_code_cannot_be_drawn_out(world, monkeypatch):
    await enrol(await signed_in(world, "viewer"))
    visitor = Visitor(world)
    ticket = (await visitor.log_in("viewer")).value("ticket")
    monkeypatch.setattr("gatekeeper.core.auth.sign_in.TICKET_SECONDS", 600)  # a new one would end later
    for code in ("", "12345"):
        assert (await visitor.post("/login/", username="viewer", ticket=ticket, otp=code)).value("ticket") == ticket


async def test_the_owner_with_the_password_or_an_admin_turns_the_second_factor_off(world):
    visitor, admin = await signed_in(world, "viewer"), await signed_in(world, "olives_admin")
    await enrol(visitor)
    for step in ("off", "begin"):
        assert (
            await visitor.post(FACTOR, step=step, current_password="wrong" if step == "off" else PASSWORD)
        ).status == 400
    assert "10 recovery codes" in (await visitor.get(FACTOR)).text
    await visitor.post(FACTOR, step="off", current_password=PASSWORD)
    assert (await Visitor(world).log_in("viewer")).status == 302
    await enrol(visitor)
    reset = f"/admin/users/{world.user('viewer').id}/reset-second-factor/"
    await admin.confirm(reset, await admin.post(reset))
    assert (await Visitor(world).log_in("viewer")).status == 302


async def test_a_session_that_ends_while_its_password_is_checked_changes_no_way_in(world, monkeypatch):
    visitor, user, verify = await signed_in(world, "viewer"), world.user("viewer"), world.gateway.passwords.verify

    async def locked_out_meanwhile(*arguments):
        await world.change(lost_device.lock_out, user.id)
        return await verify(*arguments)

    monkeypatch.setattr(world.gateway.passwords, "verify", locked_out_meanwhile)
    await visitor.post("/account/second-factor/", step="begin", current_password=PASSWORD)
    assert len(world.view.second_factors) == 0
    made = await (await world.client("viewer")).post("/api/keys/", {"name": "app", "current_password": PASSWORD})
    assert (made.status, len(world.view.api_keys)) == (400, 0)


async def test_where_it_is_required_an_admin_can_do_nothing_but_enrol(make_world):
    targets = {"FarmCalendar": "https://calendar.example.org/"}
    world = await make_world(login={"require_otp_for_admins": True, "targets": targets})
    admin = Visitor(world)
    assert (await admin.log_in("olives_admin", "/login/?next=FarmCalendar")).location is None
    await admin.log_in("olives_admin")
    for answer in (admin.get("/admin/users/export.csv"), admin.post("/account/keys/new/", name="k", actions="view")):
        assert (await answer).location.startswith(f"{FACTOR}?next=/")
    assert len(world.view.api_keys) == 0
    assert "need one before they can go on" in (await admin.get(FACTOR)).text
    await enrol(admin)
    assert (await admin.get("/admin/")).status == 200
    assert (await (await signed_in(world, "viewer")).get("/account/")).status == 200
