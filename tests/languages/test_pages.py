"""Which language a page has, and that none of it is left in English."""

import re

import pyotp
import pytest
from msgspec.structs import replace

import update_catalogs
from gatekeeper.core import languages
from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.one_time_links import invitations, links
from gatekeeper.core.directory import guests
from gatekeeper.handlers import optional_routes, routes
from gatekeeper.handlers.base import Access, methods_of
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.locale import LANGUAGE_COOKIE
from gatekeeper.stores.records import Owner
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.test_passkeys import ORIGIN, add
from tests.handlers.pages.test_provider import come_back, link
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.handlers.pages.ways_in import CONFIRMED, TARGETS, trail
from tests.languages.conftest import GREEK
from tests.sharing.asking import grant
from tests.support.authenticator import Authenticator

READ_ATTRIBUTES = ("aria-label", "title", "placeholder", "alt", "data-label", "data-copied")
SCRIPTS_ATTRIBUTES = ("data-failed", "data-known", "data-elsewhere")
NAMES = "GateKeeper FarmCalendar Coop Viewer Contributor Manager newcomer PUT"


def language_of(page):
    return page.find("html")[0]["lang"]


def latin_words(text):
    """Of three letters or more, outside addresses, times and keys."""
    return set(re.findall(r"[A-Za-z]{3,}", re.sub(r"\S*(@|://|\d)\S*( UTC)?|(\w{4}-){3}\w{4}", " ", text)))


class Tour:
    """Reads each page that its visitors get, in Greek, whose alphabet shows up any English word."""

    def __init__(self, world, monkeypatch):
        self.english, self.routes = set(), set()
        self.table = [*routes.TABLE, *optional_routes.set_up_by(world.gateway.settings)]
        texts = (
            form
            for message in update_catalogs.read("el")
            if message.id
            for form in update_catalogs.forms(message.string)
        )
        view = world.view
        names = [record.name for record in (*view.services, *view.tenants, *view.groups)]
        names += [user.username for user in view.users]
        self._known = latin_words(re.sub(r"\{\w+\}", "", " ".join([*texts, *languages.NAMES.values(), *names, NAMES])))
        request = Visitor.request

        async def read(visitor, method, path, body=None, headers=None):
            page = await request(visitor, method, path, body, GREEK | (headers or {}))
            bare = path.partition("?")[0].rstrip("/")
            self.routes |= {(route.path, method) for route in self.table if route.regex().fullmatch(bare)}
            if page.elements:
                assert language_of(page) == "el", path
            if page.elements or page.location:
                self._read(path, page)
            return page

        monkeypatch.setattr(Visitor, "request", read)

    def _read(self, path, page):
        texts = [element.get(name, "") for element in page.elements for name in READ_ATTRIBUTES + SCRIPTS_ATTRIBUTES]
        notice = page.notice if "gatekeeper_notice" in page.cookies else ""
        self.english |= {(path, word) for word in latin_words(" ".join([page.text, notice, *texts])) - self._known}


async def test_no_english_is_left_on_any_page_for_ordinary_users(make_world, server, provider, monkeypatch):
    login = {"passkeys": True, "targets": TARGETS}
    world = await make_world(**server.settings(), oidc=provider.settings, login=login)
    tour, stranger = Tour(world, monkeypatch), Visitor(world)
    for path in (
        "/",
        "/login/?next=FarmCalendar",
        "/admin/login/",
        "/login/?next=x",
        "/none",
        "/setup/",
        "/invitation/",
    ):
        await stranger.get(path)
    for path in ("/forgot-password/", "/set-password/", "/invitation/?token=x", "/login/passkey/", "/login/?next=%ff"):
        await stranger.get(path)
    for path in ("/login/", "/admin/login/", "/setup/", "/account/password/", "/login/passkey/", "/login/oidc/"):
        await stranger.post(path)
    await stranger.post("/login/oidc/callback/")
    await stranger.post("/invitation/renew/", token="x")
    await stranger.request("PUT", "/login/")
    await stranger.post("/login/", _xsrf="")
    await stranger.log_in("nobody", next="FarmCalendar")
    await come_back(stranger, provider, email="unknown@example.org")
    for _ in range(6):
        await stranger.log_in("editor", password="wrong")
        await stranger.post("/forgot-password/", username="unknown")

    path = links.path(await world.change(links.for_password, world.user("nobody").id, 1))
    await stranger.get(path)
    for password, again in (("a", "b"), ("a", "a"), ("qwertyuiop",) * 2, (NEW_PASSWORD,) * 2):
        await stranger.post(path, password=password, again=again)

    invitation = {"tenant_id": world.tenant_id("bees"), "email": "new@example.org", "expires_at": "2999-01-01"}
    path = invitations.path((await world.change(invitations.create, invitation))[1])
    await (await signed_in(world, "viewer")).get(path)
    for name in ("", "viewer", "x\n1", "newcomer"):
        await stranger.post(path, username=name, password=NEW_PASSWORD, again=NEW_PASSWORD)
    await stranger.get("/account/")
    for answer in ("", "yes", "yes"):
        await stranger.post(
            f"/account/hosts/{world.tenant_id('bees')}.{world.user('newcomer').id}/leave/", confirmed=answer
        )

    guest = await world.change(guests.create, {"tenant_id": world.tenant_id("bees"), "user_id": world.user("mixed").id})
    await world.change(lambda draft: draft.put(replace(guest, waiting_since=1)))
    await world.change(lambda draft: [draft.put(replace(grant, expires_at=4e9)) for grant in draft.grants])
    for name in ("crewman", "mixed", "reader", "nobody"):
        await (await signed_in(world, name)).get("/account/")

    [ended] = world.view.grants.where(user_id=world.user("plot").id)
    await world.change(lambda draft: draft.put(replace(ended, expires_at=1e9)))
    await (await signed_in(world, "plot")).get("/account/")
    await Visitor(world).log_in("plot", next="FarmCalendar")

    await world.keep_farms_apart()
    maker, record = await signed_in(world, "editor"), {"maker_id": world.user("editor").id}
    await maker.get("/account/")
    await maker.get("/account/records/?q=1")
    owner = Owner(id="IRM dataset ελιές", tenant_id=world.tenant_id("olives"), **record)
    await world.change(lambda draft: draft.put(owner))
    for ids, farm in (([], "A"), ("none", "A"), (owner.id, "B"), (owner.id, "A")):
        await maker.post("/account/records/", ids=ids, where=f"farm:{world.ids[farm]}")

    await world.apply(grants=[grant(world, "editor", "A")])
    for name in ("admin", "viewer"):
        await (await world.as_(name)).get("FarmParcels/")
    farm = f"/account/sharing/{world.ids['A']}/"
    for email, day in (
        ("x", "x"),
        ("x", "2090-01-01"),
        ("editor@example.org", "2090-01-01"),
        ("nobody@example.org", "2999-01-01"),
        ("nobody@example.org", "2090-01-01"),
    ):
        await maker.post(farm, email=email, expires_at=day)
    await (await signed_in(world, "nobody")).get("/account/")
    for path in ("/account/", "/account/sharing/", farm, f"/account/sharing/{world.ids['B']}/"):
        await maker.get(path)
    for share in [*world.view.shares] * 2:
        await maker.post(f"/account/shares/{share.id}/take-back/")

    me = await signed_in(world, "viewer")
    for path in ("/admin/", "/admin/login/?next=/admin/", "/login/?next=FarmCalendar"):
        await me.get(path)
    for path in ("email", "password", "second-factor", "keys/new", "passkeys/new", "oidc/link", "oidc/unlink"):
        await me.get(f"/account/{path}/")
        await me.post(f"/account/{path}/", current_password="x" * 2000)
    await me.post("/account/export/")
    for days in ("x", "-1", "30"):
        await me.post("/account/keys/new/", name="αισθητήρας", days=days, actions=["view", "edit"], service_ids="FC")
    await add(me, Authenticator(ORIGIN), "κινητό")
    await link(me, provider)
    secret = (await me.post("/account/second-factor/", step="begin", **CONFIRMED)).value("secret")
    for code in ("0", pyotp.TOTP(secret).now()):
        await me.post("/account/second-factor/", secret=secret, otp=code)
    await me.get("/account/second-factor/")
    await Visitor(world).log_in("viewer")
    await Visitor(world).log_in("viewer", otp="1")
    session = await world.change(world.gateway.sessions.begin, world.user("viewer"))
    await me.get("/account/")
    [key], [passkey] = world.view.api_keys, world.view.passkeys
    for path in (f"keys/{key.id}/revoke", f"sessions/{session.id}/end"):
        for answer in ("", "yes", "yes"):
            await me.post(f"/account/{path}/", confirmed=answer)
    for path in (f"passkeys/{passkey.id}/rename", f"passkeys/{passkey.id}/remove", "oidc/unlink", "second-factor"):
        await me.get(f"/account/{path}/")
        await me.post(f"/account/{path}/", name="άλλο", step="off", **CONFIRMED)
    for path in ("/logout/", "/admin/logout/"):
        await me.get(path, {"Sec-Fetch-Site": "cross-site"})
        await (await signed_in(world, "viewer")).post(path)
    await me.post("/account/password/", new_password=NEW_PASSWORD, again=NEW_PASSWORD, **CONFIRMED)

    assert sorted(tour.english) == []
    pages = [route for route in tour.table if issubclass(route.handler, PageHandler)]
    due = {
        (route.path, method)
        for route in pages
        for method in methods_of(route.handler)
        if route.handler.access in (Access.ANYONE, Access.USER) and method != "HEAD"
    }
    no_pages = {("/robots.txt", "GET"), ("/static/{name}", "GET"), ("/login/passkey/options/", "POST")}
    assert due - tour.routes == no_pages


async def test_the_switch_beats_the_browser_is_kept_and_keeps_the_rest_of_the_address(world):
    visitor = Visitor(world, GREEK)
    page = await visitor.get("/login/?next=/account/password/")
    assert [link["hreflang"] for link in page.find("a", **{"aria-current": "true"})] == ["el"]
    for code in languages.NAMES:
        switched = await visitor.get(page.find("a", hreflang=code)[0]["href"])
        assert (language_of(switched), switched.value("next")) == (code, "/account/password/")
        assert language_of(await visitor.get("/")) == code
    assert (await visitor.get("/none?lang=de")).status == 404 and visitor.cookies[LANGUAGE_COOKIE] == "de"
    visitor.cookies[LANGUAGE_COOKIE] = "xx"
    for junk in ("xx", "%ff", "../el"):
        assert language_of(await visitor.get(f"/?lang={junk}")) == "el"
    assert language_of(await Visitor(world, {"Accept-Language": "sv"}).get("/")) == "en"


@pytest.mark.parametrize("path", ["//evil.example/", "/\\evil.example/", "/%ff?a=%ff"])
async def test_the_switch_leads_nowhere_else(world, path):
    page = await Visitor(world).get(path)
    assert page.status == 404 and re.match(r"/[\w%]", page.find("a", hreflang="el")[0]["href"])


async def test_a_page_that_cannot_be_had_again_has_no_switch(world):
    page = await (await signed_in(world, "viewer")).post("/account/keys/new/", name="a", actions="view")
    assert page.secret and not page.find("a", hreflang="el")


async def test_the_console_the_api_and_the_audit_trail_stay_english(world):
    admin = await signed_in(world, "olives_admin")
    admin.cookies[LANGUAGE_COOKIE] = "el"
    viewer_id = world.user("viewer").id
    key, _ = await world.change(api_keys.create, viewer_id, "sensor")
    pages = [
        await admin.get(f"/admin/users/{viewer_id}/"),
        await admin.get(f"/admin/users/{viewer_id}/keys/new/"),
        await admin.post("/admin/users/new/", username="viewer"),
        await admin.get("/admin/tenants/new/"),
        await admin.post(f"/account/keys/{key.id}/revoke/"),
    ]
    for page in pages:
        assert language_of(page) == "en" and not re.search("[α-ω]", page.body.decode())
    assert (await admin.post(f"/account/keys/{key.id}/revoke/", confirmed="yes")).notice == "The key is revoked."
    assert language_of(await admin.get("/account/")) == "el"

    answer = await world.anonymous.post("/api/login/?lang=el", {"username": "x", "password": "y"}, headers=GREEK)
    assert answer.json["detail"] == "No active account found with the given credentials."
    assert "μόνο στους διαχειριστές" in (await (await signed_in(world, "viewer")).get("/admin/", GREEK)).text
    await world.gateway.trail.flush()
    assert [entry.detail for entry in await trail(world, "Only admins")] == ["Only admins may do this."]


async def test_the_language_of_a_refusal_tells_nothing_of_another_tenants_key(world):
    key, _ = await world.change(api_keys.create, world.user("viewer").id, "sensor")
    admin = await signed_in(world, "bees_admin")
    hidden, absent = [await admin.post(f"/account/keys/{key_id}/revoke/", GREEK) for key_id in (key.id, "none")]
    assert (hidden.status, hidden.text) == (404, absent.text)
