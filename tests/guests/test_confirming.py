"""A waiting guest opens the host's link and chooses a new password. Their home admin is then shut out."""

import logging

import pytest
from msgspec.structs import replace

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.apps_cookie import Apps
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.directory import guests, services, users
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from gatekeeper.stores.records import Ownership
from tests.guests.asking import logged_in, parcels, trail, with_key
from tests.guests.test_admin_access import confirm, patch
from tests.guests.test_inviting import ACCOUNT, invite
from tests.handlers.api.test_second_factor import enrol, outcome
from tests.handlers.pages import test_passkeys as passkeys
from tests.handlers.pages import test_provider as sso
from tests.handlers.pages.visitor import Visitor, signed_in, stored
from tests.handlers.pages.ways_in import CONFIRMED, age, as_user, who
from tests.owners.test_irrigation import rows
from tests.support.gateways import PASSWORD
from tests.support.mail_server import MailServer, path_in
from tests.support.mongod import on_both_stores
from tests.support.providers import StandIn

OWN = "known to the adviser alone"


async def waiting(world, *hosts):
    """Makes `plot` a guest who manages c1 and waits. Their admin knows PASSWORD. Returns their id at bees."""
    grant = {"user": "plot", "tenant": "bees", "service": "FC", "role": "Manager", "scope": f"parcel:{world.ids['c1']}"}
    await world.apply(tenants=[{"code": code} for code in hosts])
    await world.apply(users=[{"username": "plot", "guest_of": ["bees", *hosts]}], grants=[grant])
    await patch(password=PASSWORD)(world, "olives_admin")
    return f"{world.tenant_id('bees')}.{world.user('plot').id}"


async def ask_for_link(world, guest, admin="bees_admin", **fields):
    return await (await world.client(admin)).post(f"/api/admin/guests/{guest}/link/", fields)


async def link_for(world, guest, admin="bees_admin"):
    return (await ask_for_link(world, guest, admin)).json["link"].removeprefix(world.url)


def choose(visitor, link, password=OWN):
    return visitor.post(link, confirm="yes", password=password, again=password)


async def confirmed(world, guest):
    adviser = await signed_in(world, "plot")
    assert (await choose(adviser, await link_for(world, guest))).notice == "You are now a guest of Beekeepers."
    return adviser


def state(world, guest):
    return guests.state_of(world.view, world.view.guests[guest])


@on_both_stores
@pytest.mark.parametrize("by_link", [True, False], ids=["link", "confirm route"])
async def test_confirming_ends_each_way_in_that_the_admin_has_made(make_world, cleanup, by_link):
    provider = StandIn(cleanup)
    world = await make_world(**passkeys.settings(), oidc=provider.settings)
    guest, plot = await waiting(world), world.user("plot").id
    browser, tokens = await signed_in(world, "plot"), await world.as_("plot")
    apps = Apps(world.gateway.state, world.gateway.tokens, world.gateway.callers)
    apps_cookie = await apps.cookie_for(browser.cookies[SESSION_COOKIE])
    key = with_key(world, (await as_user(world, "plot", api_keys.create, plot, "key"))[1])
    device = await passkeys.device_of(world, "plot")
    assert await sso.arrives_as(world, provider, email="plot@example.org") == "plot"
    linking = provider.approve((await browser.post("/account/oidc/link/", **CONFIRMED)).location, sub="boss")
    password_link = links.path(await as_user(world, "olives_admin", links.for_password, plot, 1))
    code, recovery_codes = await enrol(world, "plot")
    ticket = (await Visitor(world).log_in("plot")).value("ticket")

    if by_link:
        adviser, link = await signed_in(world, "plot"), (await ask_for_link(world, guest)).json["link"]
        await choose(adviser, link.removeprefix(passkeys.ORIGIN))
        assert await who(adviser) == "plot"
        assert await outcome(world, "plot", otp=recovery_codes[0]) == (401, "no_active_account")
        assert (await Visitor(world).get(password_link)).status == 404
        calendar = await logged_in(world, "plot", OWN)
    else:
        await confirm(world, guest)
        assert await outcome(world, "plot") == (401, "otp_required")  # a host cannot take that guard away
        calendar = await world.as_("plot")

    assert [(await one.get("Farm/")).status for one in (tokens, key)] == [401, 401]
    assert (await who(browser), await apps.caller([apps_cookie])) == (None, None)
    assert (await browser.get(linking)).status == 400
    assert (await Visitor(world).post("/login/", username="plot", ticket=ticket, otp=code)).status == 400
    assert await passkeys.arrives_as(world, device) == 400
    assert await sso.arrives_as(world, provider, email="plot@example.org") == 400
    assert await parcels(calendar) == ["a1", "c1"]
    at_home = str(await trail(world, "olives_admin"))
    assert "bees" not in at_home and world.tenant_id("bees") not in at_home


@pytest.mark.parametrize("apart", [True, False])
async def test_the_invitation_is_a_new_guests_link(world, caplog, apart):
    caplog.set_level(logging.DEBUG)
    await world.apply(tenants=[{"code": code, "farms_apart": apart} for code in ("olives", "bees")])
    await patch(password=PASSWORD)(world, "olives_admin")
    link, adviser = await invite(world, "bees_admin", "ada@example.org"), Visitor(world)
    await adviser.log_in("plot", next=link)
    form = (await adviser.get(link)).form("Change password and confirm") | {"password": OWN, "again": OWN}
    assert [(await adviser.post(link, **form)).location for _ in range(2)] == ["/account/"] * 2  # a double click
    [guest] = world.view.guests
    assert (state(world, guest.id), guest.invited_as, await who(adviser)) == ("active", "ada@example.org", "plot")
    assert (await adviser.get(link)).status == 404
    assert OWN not in caplog.text and link.partition("=")[2] not in caplog.text + str(await trail(world, "admin"))


async def test_accepting_with_no_new_password_waits_and_keeps_the_link_for_that_account(world):
    await patch(password=PASSWORD)(world, "olives_admin")
    link, adviser = await invite(world, "bees_admin", "ada@example.org"), await signed_in(world, "plot")
    assert (await adviser.post(link, accept="yes")).location == link
    [guest] = world.view.guests
    assert state(world, guest.id) == "waiting"
    assert (await Visitor(world).post(link, **ACCOUNT)).status == 409
    await choose(adviser, link)
    assert state(world, guest.id) == "active"


async def test_the_link_does_nothing_without_a_fresh_sign_in_and_a_password_that_is_new(world):
    guest = await waiting(world)
    link, borrowed = await link_for(world, guest), await signed_in(world, "plot")
    await age(world, world.view.sessions, created_at=1)
    host, other, adviser = [await signed_in(world, name) for name in ("bees_admin", "viewer", "plot")]
    before = stored(world)
    for visitor in (Visitor(world), host, other, borrowed):
        assert not (await visitor.get(link)).find("input", type="password")
        answers = [await choose(visitor, link, password) for password in (OWN, PASSWORD)]
        assert answers[0].status == 400 and answers[0].text == answers[1].text
    assert (await other.post(link, accept="yes")).status == 400
    assert "present password" in (await choose(adviser, link, PASSWORD)).errors["password"]
    assert (await choose(adviser, "/invitation/?token=guessed")).status == 404
    assert stored(world) == before


async def test_an_invitation_for_someone_else_neither_confirms_a_guest_nor_redirects_their_link(world):
    guest = await waiting(world)
    await ask_for_link(world, guest, email="ada@example.org")
    bosses, boss = await invite(world, "bees_admin", "boss@example.org"), await signed_in(world, "plot")
    assert "cannot confirm this account" in (await choose(boss, bosses)).text
    await boss.post(bosses, accept="yes")
    assert (state(world, guest), world.view.guests[guest].invited_as) == ("waiting", "ada@example.org")
    await choose(await signed_in(world, "plot"), await invite(world, "bees_admin", "Ada@example.org"))
    assert state(world, guest) == "active"


async def test_only_the_host_makes_a_link_and_it_ends_with_its_purpose(world):
    guest = await waiting(world)
    assert [(await ask_for_link(world, guest, name)).status for name in ("olives_admin", "plot")] == [404, 403]
    first, second = await link_for(world, guest), await link_for(world, guest)
    assert [(await Visitor(world).get(link)).status for link in (first, second)] == [404, 200]
    await confirm(world, guest)
    assert (len(world.view.invitations), (await ask_for_link(world, guest)).json["code"]) == (0, "not_waiting")
    for end in ((guests.delete, guest), (users.delete, world.user("plot").id)):
        await link_for(world, await waiting(world))
        await world.change(*end)
        assert len(world.view.invitations) == 0


async def test_a_link_confirms_at_its_own_host_alone(world):
    guest = await waiting(world, "vines")
    at_vines = f"{world.tenant_id('vines')}.{world.user('plot').id}"
    link, adviser = await link_for(world, at_vines, "admin"), await confirmed(world, guest)
    assert [state(world, one) for one in (guest, at_vines)] == ["active", "waiting"]
    await choose(adviser, link, f"{OWN}, again")
    assert [state(world, one) for one in (guest, at_vines)] == ["active", "active"]


async def test_a_mailed_link_goes_where_the_host_says_and_never_to_the_accounts_email(make_world, cleanup, tmp_path):
    server = await MailServer(tmp_path).listen(cleanup)
    world = await make_world(**server.settings())
    guest, host = await waiting(world), await signed_in(world, "bees_admin")
    await patch(email="boss@example.org")(world, "olives_admin")
    assert (await host.get(f"/admin/guests/{guest}/link/")).value("email") == ""
    assert (await ask_for_link(world, guest)).status == 400
    await host.post(f"/admin/guests/{guest}/link/", email="ada@example.org", send_mail="on")
    assert (await ask_for_link(world, guest, language="nl")).json["mailed"]
    await world.gateway.mailer.finish()
    assert [mail.recipients for mail in server.mails] == [["ada@example.org"]] * 2
    assert server.mails[1]["Subject"] == "Bevestig uw account voor Beekeepers"
    await choose(await signed_in(world, "plot"), path_in(server.mails[1]))
    assert state(world, guest) == "active"


@pytest.mark.parametrize(("email_set_by", "sender"), [("the admin", "a platform admin"), ("someone unknown", "anyone")])
async def test_a_password_link_by_mail_makes_the_guest_wait_again(world, email_set_by, sender):
    guest = await waiting(world)
    if email_set_by == "the admin":
        await patch(email="boss@example.org")(world, "olives_admin")
    await confirmed(world, guest)
    if sender == "anyone":
        _, secret = await world.change(links.on_request, "plot", 60)
    else:
        secret = await world.change(lambda draft: links.for_password(draft, world.user("plot").id, 1, by_mail=True))
    assert state(world, guest) == "active"
    await world.change(links.set_password, secret, "a hash")
    assert state(world, guest) == "waiting"


async def test_an_account_with_no_password_is_not_locked_out_and_gets_one_by_the_link(make_world, cleanup):
    provider = StandIn(cleanup)
    world = await make_world(oidc=provider.settings)
    guest, adviser = await waiting(world), Visitor(world)
    await world.change(lambda draft: draft.put(replace(world.user("plot"), password_hash="")))
    await confirm(world, guest)
    await sso.come_back(adviser, provider, email="plot@example.org")
    assert (await who(adviser), state(world, guest)) == ("plot", "waiting")
    await age(world, world.view.sessions, remembered=False)
    await choose(adviser, await link_for(world, guest))
    assert await parcels(await logged_in(world, "plot", OWN)) == ["a1", "c1"]
    await adviser.get(provider.approve((await adviser.post("/account/oidc/link/", current_password=OWN)).location))
    assert (await sso.arrives_as(world, provider), state(world, guest)) == ("plot", "active")


def ahead_of(monkeypatch, world, step):
    """Runs `step` between the next request's checks and its change."""
    state = world.gateway.state

    async def change(*arguments):
        monkeypatch.undo()
        await step()
        return await state.change(*arguments)

    monkeypatch.setattr(state, "change", change)


@on_both_stores
async def test_an_admins_new_password_that_comes_first_stops_the_confirmation(world, monkeypatch):
    guest = await waiting(world)
    link, adviser = await link_for(world, guest), await signed_in(world, "plot")
    ahead_of(monkeypatch, world, lambda: patch(password=OWN)(world, "olives_admin"))
    assert (await choose(adviser, link)).status == 400
    assert state(world, guest) == "waiting" and (await Visitor(world).get(link)).status == 200


@on_both_stores
async def test_a_key_that_the_admin_has_asked_for_is_not_made_after_the_confirmation(world, monkeypatch):
    guest = await waiting(world)
    boss = await signed_in(world, "plot")
    ahead_of(monkeypatch, world, lambda: confirmed(world, guest))
    assert (await boss.post("/account/keys/new/", name="late", actions="view")).status == 400
    assert (state(world, guest), len(world.view.api_keys)) == ("active", 0)


@pytest.mark.parametrize(
    ("leaves", "apart"),
    [("never", True), ("before", False), ("while waiting", True), ("while waiting since the last release", False)],
)
async def test_what_is_the_guests_own_is_closed_until_a_host_confirms_them(world, guest, irrigation, apart, leaves):
    plot, note = world.user("plot").id, world.records.add("Observations", title="Foulbrood")
    await world.change(
        lambda draft: draft.put(Ownership(id=note, tenant_id="", collection="Observations", user_id=plot))
    )
    await world.keep_farms_apart()
    await (await irrigation.as_("plot")).post("dataset/", rows("soil"))  # with no place, so it is theirs alone
    await world.apply(tenants=[{"code": code, "farms_apart": apart} for code in ("olives", "bees")])

    async def shown():
        calendar, datasets = await world.as_("plot"), await irrigation.as_("plot")
        answers = [await calendar.get(f"Observations/{path}") for path in ("", f"{note}/")]
        answers += [await datasets.get(f"dataset/{path}") for path in ("", "soil/")]
        return {"Foulbrood" in answer.text or "soil" in answer.text for answer in answers}

    assert await shown() == {True}
    if leaves == "before":
        await as_user(world, "plot", guests.leave, guest)
    await patch(username="PLOT")(world, "olives_admin")
    if leaves.endswith("last release"):
        await world.change(lambda draft: draft.put(replace(draft.users[plot], in_doubt=False)))
        assert await shown() == {False}
    if leaves.startswith("while"):
        await as_user(world, "plot", guests.leave, guest)
    assert await shown() == {False}
    await confirmed(world, await waiting(world))
    assert await shown() == {True}


async def test_a_waiting_guests_keys_name_no_service_of_the_host(world, guest, irrigation):
    service = await world.change(services.update, "IRM", {"tenant_ids": (world.tenant_id("bees"),)})
    await as_user(world, "plot", api_keys.create, world.user("plot").id, "key", None, ["IRM"])
    assert service.name in (await (await signed_in(world, "plot")).get("/account/")).text
    await patch(username="PLOT")(world, "olives_admin")
    assert service.name not in (await (await signed_in(world, "plot")).get("/account/")).text
