"""Signing in through an OpenID Connect provider, here a stand-in. test_ways_in_chromium.py has the real one."""

import asyncio
import time
from urllib.parse import quote

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from msgspec.structs import replace

from gatekeeper.core.auth.oidc_client import provider as provider_module
from gatekeeper.core.directory import users
from gatekeeper.handlers.proxy.headers import APPS_COOKIE
from tests.handlers.api.test_second_factor import enrol
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.handlers.pages.ways_in import CONFIRMED, TARGETS, age, as_user, handed_over, trail, who
from tests.support.mongod import on_both_stores
from tests.support.providers import CLIENT_ID, CLIENT_SECRET, StandIn, new_key, query_of

DESCRIPTION = "/.well-known/openid-configuration"


@pytest.fixture
def provider(io_loop, cleanup):
    async def make():
        return StandIn(cleanup)

    return io_loop.run_sync(make)


@pytest.fixture
def world(io_loop, make_world, provider):
    return io_loop.run_sync(lambda: make_world(oidc=provider.settings, login={"targets": TARGETS}), timeout=60)


async def come_back(visitor, provider, query="", **claims):
    """The page that a whole round through the provider ends at."""
    return await visitor.get(provider.approve((await visitor.get(f"/login/oidc/{query}")).location, **claims))


async def arrives_as(world, provider, **claims):
    visitor = Visitor(world)
    page = await come_back(visitor, provider, **claims)
    return await who(visitor) or page.status


async def link(visitor, provider, **claims):
    return await visitor.get(
        provider.approve((await visitor.post("/account/oidc/link/", **CONFIRMED)).location, **claims)
    )


async def test_it_is_off_until_it_is_set_up(start):
    visitor = Visitor(await start())
    assert (await visitor.get("/login/oidc/")).status == 404
    assert "Sign in with" not in (await visitor.get("/login/")).text


@on_both_stores
async def test_an_email_finds_the_account_once_and_the_subject_from_then_on(world, provider, start):
    visitor, elsewhere = Visitor(world), Visitor(await start(oidc=provider.settings, server={"public_url": world.url}))
    back = provider.approve((await visitor.get("/login/oidc/")).location, email="Viewer@Example.org")
    elsewhere.cookies = visitor.cookies
    assert (await elsewhere.get(back)).location == "/account/"
    assert await who(elsewhere) == "viewer"
    assert await arrives_as(world, provider, email="editor@example.org") == "viewer"
    assert await arrives_as(world, provider, email=None, email_verified=None) == "viewer"
    assert await arrives_as(world, provider, sub="ONE") == 400  # who has been given the first one's email
    events = [entry.event for entry in await trail(world, "viewer") if entry.category == "sign_in"]
    assert sorted(events) == ["sign_in.failed", *["sign_in.provider_used"] * 3, *["sign_in.succeeded"] * 3]
    [linked] = await trail(world, "identity.")
    assert (linked.actor, linked.target, linked.tenant_id) == ("viewer", "viewer", world.tenant_id("olives"))


async def test_only_the_very_email_and_a_verified_one_finds_an_account(world, provider):
    await world.apply(users=[{"username": "boss@example.org", "email": "strasse@example.org"}])
    for claims in (
        {"email_verified": False},
        {"email_verified": "false"},
        {"email_verified": 1},
        {"email_verified": None},
        {"email": None},
        {"email": "viewer"},
        {"email": "\ud800@example.org"},
        {"email": ["viewer@example.org", "other@example.org"]},
        {"email": None, "upn": "viewer@example.org"},
        {"email_verified": None, "xms_edov": False},
        {"email_verified": False, "xms_edov": True},
        {"email": "boss@example.org"},
        {"email": "straße@example.org"},
        {"email": "ｖiewer@example.org"},
        {"email": "stranger@example.org"},
    ):
        page = await come_back(Visitor(world), provider, **claims)
        assert (page.status, "is not linked to one here" in page.text) == (400, True), claims
    assert (len(world.view.identities), len(world.view.sessions), len(await trail(world, "sign_in.failed"))) == (
        0,
        0,
        15,
    )


async def test_the_email_may_be_in_the_userinfo_alone(world, provider):
    provider.userinfo = {"sub": "another", "email": "editor@example.org", "email_verified": True}
    assert await arrives_as(world, provider, email=None) == 400
    provider.userinfo = {"sub": "one", "email_verified": True}
    assert await arrives_as(world, provider, email_verified=None) == 400
    provider.userinfo = {"sub": "one", "email": "editor@example.org", "email_verified": "true"}
    assert await arrives_as(world, provider, email=None) == "editor"


async def test_a_tenant_admin_keeps_no_way_into_an_account_that_has_left_their_care(world, provider):
    user_id = world.user("viewer").id
    await as_user(world, "olives_admin", users.update, user_id, {"email": "mine@example.org"})
    assert await arrives_as(world, provider, email="mine@example.org") == "viewer"  # as a password link would let them
    await world.change(users.update, user_id, {"platform_admin": True})
    assert await arrives_as(world, provider, email="mine@example.org") == 400


async def test_a_tenant_admin_keeps_no_session_in_an_account_that_has_left_their_care(world, provider):
    user_id, admin = world.user("viewer").id, Visitor(world)
    await as_user(world, "olives_admin", users.update, user_id, {"email": "mine@example.org"})
    await come_back(admin, provider, email="mine@example.org")
    await as_user(world, "olives_admin", users.update, user_id, {"email": "viewer@example.org"})
    await world.change(users.update, user_id, {"platform_admin": True})
    assert (await admin.get("/admin/")).status == 302


async def test_an_email_that_a_guests_own_admin_sets_opens_nothing_of_the_hosts(world, provider):
    grant = {"user": "nobody", "tenant": "bees", "service": "FC", "role": "Viewer", "scope": "tenant"}
    await world.apply(users=[{"username": "nobody", "guest_of": ["bees"]}], grants=[grant])
    assert await arrives_as(world, provider, email="nobody@example.org") == "nobody"
    assert [guest.waiting_since for guest in world.view.guests] == [None]
    await as_user(world, "olives_admin", users.update, world.user("nobody").id, {"email": "mine@example.org"})
    assert await arrives_as(world, provider, sub="admin's", email="mine@example.org") == "nobody"
    [guest] = world.view.guests
    assert guest.waiting_since is not None


async def test_strangers_join_the_named_tenant_with_nothing(make_world, provider):
    world = await make_world(oidc=provider.settings | {"join_tenant": "bees"}, login={"targets": TARGETS})
    claims = {"email": "new@example.org", "preferred_username": "root", "given_name": "Zoë", "family_name": "a\nb"}
    assert await arrives_as(world, provider, **claims, email_verified=False) == 400
    assert await arrives_as(world, provider, email="not an email") == 400
    page = await come_back(Visitor(world), provider, "?next=FarmCalendar", **claims)
    assert (page.status, "may not open" in page.text, len(world.view.sessions)) == (403, True, 0)
    user = world.user("new@example.org")  # whom an admin can now grant something
    assert (user.tenant_id, user.first_name, user.last_name, user.password_hash) == (
        world.tenant_id("bees"),
        "Zoë",
        "",
        "",
    )
    assert not (user.tenant_admin or user.platform_admin or world.view.grants.where(user_id=user.id))
    assert await arrives_as(world, provider, **claims) == "new@example.org"
    await world.apply(tenants=[{"code": "bees", "active": False}])
    assert await arrives_as(world, provider, sub="two", email="late@example.org") == 400
    assert world.user("late@example.org") is None


async def test_disabled_and_ended_accounts_stay_out(world, provider):
    assert await arrives_as(world, provider) == "viewer"
    for name, sub, change in (("viewer", "one", {"active": False}), ("editor", "two", {"expires_at": time.time() - 1})):
        await world.change(lambda draft, user, change: draft.put(replace(user, **change)), world.user(name), change)
        page = await come_back(Visitor(world), provider, sub=sub, email=f"{name}@example.org")
        assert (page.status, "Your access has ended" in page.text) == (400, True)
    assert (len(world.view.identities), len(world.view.sessions)) == (1, 1)
    assert [entry.detail.split()[-1] for entry in await trail(world, "sign_in.failed")] == ["disabled.", "ended."]


async def test_it_leads_on_as_a_password_does(world, provider):
    assert (await come_back(Visitor(world), provider, "?next=/account/%3Fpage%3D2")).location == "/account/?page=2"
    assert await handed_over(world, await come_back(Visitor(world), provider, "?next=FarmCalendar")) == "viewer"
    provider.asked.clear()
    for wanted in ("https://evil.example/", "//evil.example", "/" + "x" * 9000):
        assert (await Visitor(world).get(f"/login/oidc/?next={wanted}")).status == 400
    assert provider.asked == []


async def test_it_leads_back_to_a_web_application(make_world, provider):
    world = await make_world(oidc=provider.settings, server={"public_url": "https://example.org"})
    wiki = {"code": "wiki", "name": "Wiki", "proxy_name": "wiki", "access": "open", "browser": True}
    await world.apply(services=[wiki | {"public_urls": ["https://example.org/wiki/"]}])
    wanted = "https://example.org/wiki/a%20b?c=d&e=f"
    page = await come_back(Visitor(world), provider, f"?next={quote(wanted)}")
    assert (page.location, APPS_COOKIE in page.cookies) == (wanted, True)


async def test_a_second_factor_is_asked_for_as_before(make_world, provider):
    world = await make_world(oidc=provider.settings, login={"targets": TARGETS, "require_otp_for_admins": True})
    (code, _), visitor = await enrol(world, "viewer"), Visitor(world)
    page = await come_back(visitor, provider, "?next=FarmCalendar")
    assert (page.status, page.find("form")[0]["action"], len(world.view.sessions)) == (200, "/login/", 0)
    assert await handed_over(world, await visitor.post("/login/", **page.form("Sign in") | {"otp": code})) == "viewer"
    admin = {"sub": "two", "email": "admin@example.org"}
    assert "Admins need a second factor" in (await come_back(visitor, provider, "?next=FarmCalendar", **admin)).text
    await come_back(visitor, provider, **admin)
    assert (await visitor.get("/admin/")).location == "/account/second-factor/?next=/admin/"


async def test_a_return_counts_once_in_time_and_in_the_browser_that_left(world, provider):
    visitor, other = Visitor(world), Visitor(world)
    first, second, third = [(await visitor.get("/login/oidc/")).location for _ in range(3)]
    theirs = (await other.get("/login/oidc/")).location
    assert len({query_of(url)[name] for url in (first, second) for name in ("state", "nonce", "code_challenge")}) == 6
    assert [(await one.get(provider.approve(first))).status for one in (other, Visitor(world))] == [400, 400]
    assert "/token" not in provider.asked
    stolen = query_of(provider.approve(first))["code"]  # which PKCE makes useless in another round
    assert (await other.get(f"/login/oidc/callback/?code={stolen}&state={query_of(theirs)['state']}")).status == 502
    pages = await asyncio.gather(*(visitor.get(provider.approve(first)) for _ in range(2)))
    assert sorted(page.status for page in pages) == [302, 400]
    denied = await visitor.get(f"/login/oidc/callback/?error=access_denied&state={query_of(second)['state']}")
    assert ("Coop did not sign you in" in denied.text, (await visitor.get(provider.approve(second))).status) == (
        True,
        400,
    )
    await age(world, world.view.challenges, expires_at=time.time())
    assert (await visitor.get(provider.approve(third))).status == 400
    assert len(world.view.sessions) == 1


async def test_unfinished_sign_ins_are_limited_and_finished_ones_are_not(make_world, provider):
    world = await make_world(oidc=provider.settings, login={"throttle_address_attempts": 2})
    assert [await arrives_as(world, provider) for _ in range(3)] == ["viewer"] * 3
    assert await arrives_as(world, provider, nonce="wrong") == 502
    assert [(await Visitor(world).get("/login/oidc/")).status for _ in range(2)] == [302, 429]
    assert (await Visitor(world).log_in("viewer")).status == 302


async def test_an_id_token_that_is_wrong_in_any_way_is_refused(world, provider):
    now = int(time.time())
    for claims in (
        {"iss": "https://another.example"},
        {"iss": provider.issuer[:-1]},
        {"aud": "another"},
        {"aud": [CLIENT_ID, "another"]},
        {"azp": "another"},
        {"exp": now - 120},
        {"iat": now + 3600},
        {"nonce": "another"},
        {"sub": ""},
        {"sub": "a\x00"},
        {"sub": True},
        {"nbf": now + 3600},
        {"exp": "soon"},
        {"exp": float("inf")},
        *({name: None} for name in ("iss", "aud", "exp", "iat", "nonce", "sub")),
        {"sign": lambda claims: jwt.encode(claims, None, "none")},
        {"sign": lambda claims: jwt.encode(claims, CLIENT_SECRET * 2, "HS256", {"kid": "first"})},
        {"sign": lambda claims: jwt.encode(claims, new_key(), "ES256", {"kid": "first"})},
        {"sign": lambda claims: "no.token.at all"},
    ):
        assert await arrives_as(world, provider, **claims) == 502, claims
    assert (len(world.view.identities), len(world.view.sessions)) == (0, 0)
    assert await arrives_as(world, provider, aud=[CLIENT_ID, "another"], azp=CLIENT_ID) == "viewer"


@pytest.mark.filterwarnings("ignore::jwt.warnings.InsecureKeyLengthWarning")
async def test_it_follows_the_providers_keys(world, provider):
    first = provider.keys["first"]
    assert await arrives_as(world, provider) == "viewer"
    provider.keys["second"] = second = new_key()
    assert await arrives_as(world, provider) == "viewer"
    assert await arrives_as(world, provider, sign=lambda claims: jwt.encode(claims, second, "ES256")) == "viewer"
    del provider.keys["first"]
    assert await arrives_as(world, provider, sign=lambda c: jwt.encode(c, first, "ES256", {"kid": "first"})) == 502
    for bits, outcome in ((1024, 502), (2048, "viewer")):
        key = rsa.generate_private_key(65537, bits)
        published = [{"kty": "unknown"}, {"kty": "EC"}, jwt.algorithms.RSAAlgorithm.to_jwk(key.public_key(), True)]
        provider.answers["/keys"] = 200, {"keys": published}
        assert await arrives_as(world, provider, sign=lambda c, key=key: jwt.encode(c, key, "PS256")) == outcome


async def test_the_issuer_that_comes_with_the_code_must_be_ours(world, provider):
    provider.described = {
        "authorization_response_iss_parameter_supported": True,
        "token_endpoint_auth_methods_supported": ["client_secret_post"],
    }
    for named, status in (("", 502), ("&iss=https://another.example", 502), (f"&iss={provider.issuer}", 302)):
        visitor = Visitor(world)
        page = await visitor.get(provider.approve((await visitor.get("/login/oidc/")).location) + named)
        assert (page.status, "/token" in provider.asked) == (status, status == 302)


async def test_a_broken_provider_is_told_of_and_leaves_passwords_working(world, provider, monkeypatch):
    for described in (
        {"issuer": provider.issuer + "/other"},
        {"token_endpoint": "ftp://127.0.0.1/token"},
        {"authorization_endpoint": "javascript:alert(1)"},
        {"authorization_endpoint": f"{provider.issuer}/a\r\nb"},
        {"jwks_uri": None},
    ):
        provider.described = described
        assert (await Visitor(world).get("/login/oidc/")).status == 502, described
    provider.described = {}
    for path in ("/token", "/keys", DESCRIPTION):
        for answer in ((500, "down"), (302, ""), (200, "<html>"), (200, "[" * 10**5), (200, {"x": "x" * 2**21})):
            provider.answers, visitor = {path: answer}, Visitor(world)
            page = await (visitor.get("/login/oidc/") if path == DESCRIPTION else come_back(visitor, provider))
            assert (page.status, "Coop does not work just now" in page.text) == (502, True), path
    provider.answers = {}
    monkeypatch.setattr(provider_module, "WAIT_SECONDS", 0)
    page = await visitor.get("/login/oidc/?next=FarmCalendar")
    assert (page.status, "/elsewhere" in provider.asked) == (502, False)
    form = page.form("Sign in") | {"username": "viewer", "password": CONFIRMED["current_password"]}
    assert await handed_over(world, await visitor.post(page.find("form")[0]["action"], **form)) == "viewer"
    assert "oidc.issuer must be exactly that" in world.log() and CLIENT_SECRET not in world.log()


async def test_a_user_links_and_unlinks_with_their_password(world, provider):
    visitor = await signed_in(world, "editor")
    assert (await visitor.post("/account/oidc/link/", current_password="wrong")).status == 400
    assert len(world.view.challenges) == 0
    assert (await link(visitor, provider, email="private@example.net", email_verified=False)).location == "/account/"
    assert "private@example.net Linked" in (await visitor.get("/account/")).text
    assert await arrives_as(world, provider) == "editor"
    assert (await link(await signed_in(world, "viewer"), provider)).status == 409
    assert (await visitor.post("/account/oidc/unlink/", current_password="wrong")).status == 400
    await visitor.post("/account/oidc/unlink/", **CONFIRMED)
    assert await arrives_as(world, provider, email="editor@example.org") == 400


async def test_a_link_is_finished_only_in_the_session_that_began_it(world, provider, monkeypatch):
    visitor = await signed_in(world, "editor")
    url = (await visitor.post("/account/oidc/link/", **CONFIRMED)).location
    assert query_of(url)["prompt"] == "login"
    await visitor.log_in("viewer")
    assert (await visitor.get(provider.approve(url))).status == 400
    ask = provider_module.Provider.person

    async def ask_while_the_session_ends(*arguments):
        await world.change(lambda draft: draft.delete(*draft.sessions))
        return await ask(*arguments)

    monkeypatch.setattr(provider_module.Provider, "person", ask_while_the_session_ends)
    assert ((await link(visitor, provider)).status, len(world.view.identities)) == (400, 0)


async def test_without_a_password_a_recent_sign_in_opens_the_guarded_steps(make_world, provider):
    world = await make_world(oidc=provider.settings | {"join_tenant": "bees"})
    visitor, step = Visitor(world), "/account/second-factor/"
    await come_back(visitor, provider, "?prompt=login", email="new@example.org")
    assert (await visitor.post("/account/oidc/unlink/")).status == 400  # which would lock them out
    await age(world, world.view.sessions, created_at=time.time() - 601)
    assert (await visitor.post(step, step="begin")).status == 400
    login = await visitor.get((await visitor.get(step)).location)
    url = (await visitor.get(login.find("a", text="Sign in with Coop")[0]["href"])).location
    assert (query_of(url)["prompt"], (await visitor.get(provider.approve(url))).location) == ("login", step)
    assert (await visitor.post(step, step="begin")).value("secret")


async def test_a_sign_in_that_the_provider_only_remembered_opens_no_guarded_step(make_world, provider):
    world = await make_world(oidc=provider.settings | {"join_tenant": "bees"})
    visitor, step, now = Visitor(world), "/account/second-factor/", int(time.time())
    provider.userinfo = {"sub": "one", "email": "new@example.org", "email_verified": True}
    for auth_time, status in ((now - 3600, 400), (None, 400), (now, 200)):
        await come_back(visitor, provider, email=None, auth_time=auth_time)
        assert (await visitor.post(step, step="begin")).status == status, auth_time
    assert query_of((await visitor.get("/login/oidc/?prompt=login")).location)["max_age"] == "0"


async def test_an_admin_forgets_a_link_and_a_deleted_user_takes_theirs_along(world, provider):
    visitor, user_id = Visitor(world), world.user("viewer").id
    await come_back(visitor, provider)
    path = f"/admin/users/{user_id}/reset-oidc/"
    assert (await visitor.post(path, confirmed="yes")).status == 403
    assert (await (await signed_in(world, "bees_admin")).post(path, confirmed="yes")).status == 404
    admin = await signed_in(world, "olives_admin")
    assert (await admin.get(f"/admin/users/{user_id}/")).find("form", action=path)
    await admin.confirm(path, await admin.post(path))
    assert (await who(visitor), world.user("viewer").admin_access) == (None, True)
    assert await arrives_as(world, provider, sub="their new one") == "viewer"
    await world.change(users.delete, user_id)
    assert len(world.view.identities) == 0
