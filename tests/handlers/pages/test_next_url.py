"""Every detour ends at the page that the visitor set out for."""

from urllib.parse import quote

import pyotp
import pytest

from gatekeeper.core.auth.one_time_links import invitations, links
from tests.handlers.api.test_second_factor import enrol
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.test_sign_in import ELSEWHERE, TWICE
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.handlers.pages.ways_in import CONFIRMED, TARGETS, age, as_user, who
from tests.mail.conftest import no_delay, server  # noqa: F401
from tests.support.mail_server import path_in
from tests.support.providers import StandIn, query_of

# ruff: noqa: F811

PAGE = "/account/?page=2&q=a%20b"
LOGIN = f"/login/?next={quote(PAGE)}"


@pytest.fixture
def world(io_loop, make_world, server):
    login = {"targets": TARGETS, "require_otp_for_admins": True}
    return io_loop.run_sync(lambda: make_world(**server.settings(), login=login), timeout=60)


def href(page, text):
    return page.find("a", text=text)[0]["href"]


async def mailed_link(world, server, visitor, login):
    page = await visitor.post(href(await visitor.get(login), "Forgot your password?"), username="viewer")
    assert query_of(href(page, "Back to signing in")) == query_of(login)
    await world.gateway.mailer.finish()
    return path_in(server.mails[-1])


async def test_a_new_password_leads_back_in_any_browser(world, server):
    for login in (LOGIN, "/login/?next=FarmCalendar"):
        link = await mailed_link(world, server, Visitor(world), login)
        assert "next" not in link and (await Visitor(world).post(link, **TWICE)).location == login
    visitor, link = Visitor(world), links.path(await world.change(links.for_password, world.user("editor").id, 1))
    await visitor.get((await visitor.get(PAGE)).location)
    assert (await visitor.post(link, **TWICE)).location == LOGIN
    assert href(await visitor.get(link), "Continue") == PAGE  # gone back to the spent link
    assert (await visitor.log_in("editor", LOGIN, password=NEW_PASSWORD)).location == PAGE
    assert not (await visitor.get(link)).find("a", text="Continue")


async def test_a_hosts_link_is_not_given_to_whoever_reads_the_accounts_mail(world, server):
    _, secret = await as_user(world, "bees_admin", invitations.create, {"email": "viewer@example.net"})
    guest, login = Visitor(world), f"/login/?next={quote(invitations.path(secret))}"
    link = await mailed_link(world, server, guest, login)
    assert secret not in f"{list(world.view.links)} {server.mails[-1].get_content()}"
    assert (await Visitor(world).post(link, **TWICE)).location == "/login/"
    assert (await guest.post(await mailed_link(world, server, guest, login), **TWICE)).location == login


async def test_an_invitation_leads_back(world):
    _, secret = await as_user(world, "bees_admin", invitations.create, {"email": "admin@example.net"})
    visitor = Visitor(world)
    await visitor.get(LOGIN)
    login = href(await visitor.get(invitations.path(secret)), "Sign in to accept")
    await visitor.get(login)
    assert (await visitor.post((await visitor.log_in("viewer", login)).location, accept="yes")).location == PAGE


async def test_enrolling_a_second_factor_leads_back(world):
    async def done(visitor, step):
        secret = (await visitor.post(step, step="begin", **CONFIRMED)).value("secret")
        return href(await visitor.post(step, secret=secret, otp=pyotp.TOTP(secret).now()), "Done")

    for name, wanted in (("admin", "/admin/users/?q=vi"), ("bees_admin", "/admin/")):
        visitor = await signed_in(world, name)
        assert await done(visitor, (await visitor.get(wanted)).location) == wanted
    step = href(await Visitor(world).log_in("olives_admin", "/login/?next=FarmCalendar"), "Set up a second factor")
    assert await done(await signed_in(world, "olives_admin"), step) == "/login/?next=FarmCalendar"


async def test_so_do_signing_out_an_ended_session_and_another_language(world):
    page = await (viewer := await signed_in(world, "viewer")).get("/admin/users/")
    assert (await viewer.post(page.find("form")[0]["action"])).location == "/login/?next=/admin/users/"
    assert (await viewer.post("/account/keys/new/")).location == "/login/?next=/account/keys/new/"
    referrer = {"Referer": world.gateway.settings.server.public_url.rstrip("/") + PAGE}
    assert (await viewer.post("/account/keys/1/revoke/", referrer)).location == LOGIN
    await enrol(world, "viewer")
    form = (await viewer.log_in("viewer", next=PAGE)).form("Sign in")
    assert (
        query_of((await viewer.post("/login/", **form | {"otp": "0"})).find("a", lang="el")[0]["href"])["next"] == PAGE
    )
    for wanted in map(quote, ELSEWHERE):
        viewer.cookies["gatekeeper_next"] = wanted
        assert (await viewer.get(f"/logout/?next={wanted}")).location == "/login/"
        viewer.cookies["gatekeeper_next"] = wanted
        assert not (await viewer.get(f"/set-password/?next={wanted}")).find("a", text="Continue")


async def test_coming_back_from_the_provider_late_or_again_loses_nothing(make_world, cleanup):
    provider = StandIn(cleanup)
    world = await make_world(oidc=provider.settings)
    visitor = Visitor(world)
    late, back = [provider.approve((await visitor.get(f"/login/oidc/?next={quote(PAGE)}")).location) for _ in range(2)]
    assert [(await visitor.get(back)).location for _ in range(2)] == [PAGE, PAGE]
    assert (await who(visitor), len(world.view.sessions)) == ("viewer", 1)
    await age(world, world.view.sessions, expires_at=1)
    await age(world, world.view.challenges, expires_at=1)
    assert (await visitor.get(late)).value("next") == PAGE
