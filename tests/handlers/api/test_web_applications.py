"""The apps cookie: how it is set, what it opens, and where a sign-in may return to."""

import time
from urllib.parse import parse_qs, quote, urlsplit

import jwt
import pytest
from msgspec.structs import replace

from gatekeeper.core.directory import services, users
from gatekeeper.core.errors import Invalid
from gatekeeper.core.operations.warnings import setup_warnings
from gatekeeper.core.settings import checks
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from gatekeeper.handlers.proxy.headers import APPS_COOKIE
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.support.gateways import SIGNING_KEY, settings_for

AUTH, WIKI = "https://auth.example.org", "https://apps.example.org/wiki/"
SETTINGS = {
    "server": {"public_url": AUTH, "cors_origins": ["https://map.test"]},
    "login": {"cookie_domain": "example.org"},
}
OWN = {"Origin": "https://apps.example.org"}
PAGE = {"Accept": "text/html,*/*"}


async def with_wiki(running, **fields):
    await running.apply(services=[{"code": "WIKI", "access": "open", "browser": True, "public_urls": [WIKI]} | fields])
    return running


@pytest.fixture
def site(io_loop, make_world):
    async def build():
        return await with_wiki(await make_world(**SETTINGS))

    return io_loop.run_sync(build, timeout=60)


async def cookie_of(running, name):
    return (await (await signed_in(running, name)).get("/login/")).cookies[APPS_COOKIE].value


def check(running, cookie="", method="GET", url=WIKI, service="wiki", headers=None):
    """As Caddy and Traefik ask."""
    scheme, _, host, target = url.split("/", 3)
    sent = {"X-Forwarded-Method": method, "X-Forwarded-Proto": scheme[:-1], "X-Forwarded-Host": host}
    sent |= {"X-Forwarded-Uri": f"/{target}", "Cookie": f"{APPS_COOKIE}={cookie}"}
    return running.anonymous.get(f"/api/auth/check/?service={service}", headers=sent | (headers or {}))


async def test_no_cookie_is_set_until_a_service_is_marked(make_world):
    world = await make_world(**SETTINGS)
    visitor = Visitor(world)
    assert APPS_COOKIE not in (await visitor.log_in("viewer")).cookies
    await with_wiki(world)
    again = await visitor.get(f"/login/?next={WIKI}")  # with no password asked
    cookie = again.cookies[APPS_COOKIE]
    assert (again.location, (await check(world, cookie.value)).status) == (WIKI, 200)
    flags = [cookie[name] for name in ("domain", "path", "httponly", "secure", "samesite")]
    assert flags == ["example.org", "/", True, True, "Lax"]


async def test_without_a_parent_domain_it_is_for_the_whole_of_the_gateways_host(make_world):
    world = await with_wiki(await make_world(server={"public_url": "http://apps.example.org/auth"}))
    cookie = (await Visitor(world).log_in("viewer", _once="yes")).cookies[APPS_COOKIE]
    assert (cookie["domain"], cookie["path"]) == ("", "/")
    assert (await check(world, headers=PAGE)).headers["Location"].startswith("http://apps.example.org/auth/login/")


async def test_a_person_is_sent_to_sign_in_and_back_and_a_script_is_not(site):
    url = f"{WIKI}a%2Bb?x=1+2&y=%26&z=//"
    sent = await check(site, url=url, headers=PAGE)
    login = urlsplit(sent.headers["Location"])
    assert (sent.status, login.netloc, parse_qs(login.query)) == (302, "auth.example.org", {"next": [url]})
    assert (await Visitor(site).log_in("viewer", f"{login.path}?{login.query}")).location == url
    for method, headers in [("GET", {}), ("GET", PAGE | {"Sec-Fetch-Mode": "cors"}), ("PUT", PAGE)]:
        answer = await check(site, "stale.cookie", method, headers=headers)
        assert (answer.status, "Location" in answer.headers) == (401, False)


async def test_no_other_address_is_a_return_target(site):
    await site.apply(services=[{"code": "API", "public_urls": ["https://api.example.org"]}])
    visitor = await signed_in(site, "viewer")
    for url in [
        "https://apps.example.org/",
        "https://apps.example.org/wikipedia",
        "https://apps.example.org/wiki/../other",
        "https://apps.example.org/wiki/%2e%2E/other",
        "https://apps.example.org/wiki/..\\other",
        "https://apps.example.org/wiki/.\t./other",
        "https://apps.example.org/wiki/?a\r\nSet-Cookie: a=b",
        "https://apps.example.org:8443/wiki/",
        "http://apps.example.org/wiki/",
        "https://apps.example.org.other.test/wiki/",
        "https://apps.example.org@other.test/wiki/",
        "//apps.example.org/wiki/",
        "https://api.example.org/",
    ]:
        page = await visitor.get(f"/login/?next={quote(url)}")
        assert (page.status, page.location) == (400, None), url
    assert (await visitor.get(f"/login/?next={WIKI[:-1]}")).location == WIKI[:-1]
    for cookie in ("", await cookie_of(site, "viewer")):
        answer = await check(site, cookie, url="https://other.example.org/wiki/", headers=PAGE)
        assert (answer.status, answer.json["code"], "Location" in answer.headers) == (403, "unknown_address", False)
    await with_wiki(site, active=False)
    assert (await visitor.get(f"/login/?next={WIKI}")).status == 400


async def test_neither_the_cookie_nor_the_applications_token_opens_anything_else(site):
    visitor = await signed_in(site, "admin")
    cookie = (await visitor.get("/login/")).cookies[APPS_COOKIE].value
    token = (await check(site, cookie)).headers["Authorization"]
    assert jwt.decode(token.split()[1], SIGNING_KEY, ["HS256"])["username"] == "admin"
    as_cookies = [f"{name}={part}" for name in (APPS_COOKIE, SESSION_COOKIE) for part in (cookie, *cookie.split("."))]
    for headers in [*({"Cookie": one} for one in as_cookies), {"Authorization": token}]:
        for path in ("/api/me/", "/api/proxy/farmcalendar/api/v1/Farm/", "/api/auth/check/?service=reporting"):
            assert (await site.anonymous.get(path, headers=headers)).status == 401, path
        for path in ("/admin/", "/account/"):
            assert "/login/" in (await site.anonymous.get(path, headers=headers)).headers["Location"]
    assert list(site.calendar.received) == []
    session_id = cookie.partition(".")[0]
    for other in (visitor.cookies[SESSION_COOKIE], session_id, f"{session_id}.", f"{session_id}.{session_id}"):
        assert (await check(site, other)).status == 401


async def test_the_gateways_own_proxy_passes_the_cookie_to_no_service(front):
    await front.ask("GET", "x", f"Cookie: a=b; {APPS_COOKIE}=c; {APPS_COOKIE}_http=c")
    assert front.upstream.requests[0]["Cookie"] == "a=b"


async def test_it_works_on_another_gateway_at_once_and_ends_with_its_session(site, start):
    other = await start(**SETTINGS)

    def expire(draft, session):
        draft.put(replace(session, expires_at=time.time() - 1))

    def disable(draft, session):
        users.update(draft, session.user_id, {"active": False})

    for end in (lambda draft, session: draft.delete(session), expire, disable):
        cookie = await cookie_of(site, "viewer")
        assert (await check(other, cookie)).status == 200
        await site.change(end, site.view.sessions[cookie.partition(".")[0]])
        assert (await check(site, cookie)).status == 401


async def test_an_admin_who_must_enrol_a_second_factor_is_led_there_first(make_world):
    login = SETTINGS["login"] | {"require_otp_for_admins": True}
    world = await with_wiki(await make_world(**SETTINGS | {"login": login}))
    page = await Visitor(world).log_in("admin", next=WIKI)
    assert page.location == f"/account/second-factor/?next={WIKI.replace(':', '%3A')}"
    assert (await check(world, page.cookies[APPS_COOKIE].value)).status == 401


async def test_only_the_applications_own_pages_may_write_with_the_cookie(site):
    await with_wiki(site, view_posts=["wiki/"])
    cookie, neighbour = await cookie_of(site, "viewer"), {"Origin": "https://blog.example.org"}
    for method, headers, status in [
        ("GET", neighbour | {"Sec-Fetch-Site": "cross-site"}, 200),
        ("POST", OWN, 200),
        ("POST", {"Origin": "null", "Sec-Fetch-Site": "same-origin"}, 200),
        ("POST", neighbour | {"Sec-Fetch-Site": "same-site"}, 403),
        ("DELETE", neighbour, 403),
        ("PUT", {"Origin": "https://map.test"}, 403),
        ("POST", {"Origin": "null"}, 403),
        ("POST", {}, 403),
        ("GET", neighbour | {"Sec-WebSocket-Key": "a"}, 403),
        ("GET", OWN | {"Sec-WebSocket-Key": "a"}, 200),
        ("POST", neighbour | {"Authorization": f"Bearer {(await site.tokens('viewer')).access}"}, 200),
    ]:
        assert (await check(site, cookie, method, headers=headers)).status == status, (method, headers)


async def test_the_address_is_read_as_proxies_and_load_balancers_spell_it(site):
    await with_wiki(site, public_urls=[WIKI, "https://apps.example.org:8443/wiki/"])
    cookie, host = await cookie_of(site, "viewer"), "apps.example.org"
    proto, named, port = "X-Forwarded-Proto", "X-Forwarded-Host", "X-Forwarded-Port"
    for headers, found in [
        ({proto: "wss"}, host),
        ({proto: "HTTPS", named: "Apps.Example.org:443"}, host),
        ({proto: "https, http", named: f"{host}, inner:8080"}, host),
        ({port: "8443"}, f"{host}:8443"),
        ({port: "8000"}, host),
        ({proto: "", named: "", "Forwarded": f'for=a;host="{host}:8443";proto=https'}, f"{host}:8443"),
        ({proto: "ws"}, None),
        ({named: f"evil.test, {host}"}, None),
        ({named: f"{host}:9"}, None),
        ({port: "443@evil.test", named: "evil.test"}, None),
        ({named: f"{host}/wiki", "X-Forwarded-Uri": "/other"}, None),
    ]:
        assert (await check(site, cookie, headers=headers)).status == (200 if found else 403), headers
        location = (await check(site, headers=headers | PAGE)).headers.get("Location")
        assert location == (found and f"{AUTH}/login/?next=https://{found}/wiki/")


async def test_the_request_limit_counts_a_visitor_too(make_world):
    world = await with_wiki(await make_world(**SETTINGS, limits={"requests_per_minute": 1, "request_burst": 1}))
    cookie = await cookie_of(world, "viewer")
    assert [(await check(world, cookie)).status for _ in range(2)] == [200, 429]


async def test_webdavs_methods_need_their_actions(site):
    await with_wiki(site, access="roles")
    roles = {"viewer": ["view"], "editor": ["view", "add", "edit"], "mixed": ["view", "add", "edit", "delete"]}
    await site.apply(
        roles=[{"tenant": "olives", "service": "WIKI", "name": name, "actions": roles[name]} for name in roles],
        grants=[{"user": name, "role": name, "service": "WIKI", "scope": "tenant"} for name in roles],
    )
    reads, writes = ["PROPFIND", "REPORT", "SEARCH"], ["MKCOL", "MKCALENDAR", "PROPPATCH", "LOCK", "UNLOCK", "COPY"]
    methods = [*reads, *writes, "MOVE", "TRACE"]
    for name, allowed in {"nobody": [], "viewer": reads, "editor": reads + writes, "mixed": methods[:-1]}.items():
        cookie = await cookie_of(site, name)
        assert [one for one in methods if (await check(site, cookie, one, headers=OWN)).status == 200] == allowed


async def test_a_preflight_passes_only_from_a_named_origin_and_to_no_scoped_service(site):
    await site.apply(services=[{"code": "FC", "browser": True, "public_urls": [WIKI]}])
    asks = {"Access-Control-Request-Method": "PUT", "Origin": "https://map.test"}
    for method, service, headers, status in [
        ("OPTIONS", "wiki", asks, 200),
        ("GET", "wiki", asks, 401),
        ("OPTIONS", "wiki", {"Origin": "https://map.test"}, 401),
        ("OPTIONS", "wiki", asks | {"Origin": "http://localhost"}, 401),
        ("OPTIONS", "wiki", asks | {"X-HTTP-Method-Override": "GET"}, 403),
        ("OPTIONS", "reporting", asks, 200),
        ("OPTIONS", "reporting", asks | {"Origin": "https://other.test"}, 401),
        ("PUT", "reporting", asks, 401),
        ("OPTIONS", "farmcalendar", asks, 401),
    ]:
        assert (await check(site, "", method, service=service, headers=headers)).status == status, (service, headers)


async def test_a_header_with_no_value_is_empty_only_for_nginx_in_front_of_an_api(site):
    loner, nginx, caddy = await site.client("loner"), {"X-Original-URI": "/a"}, {"X-Forwarded-Uri": "/a"}
    await site.apply(services=[{"code": "API", "access": "open"}])
    for service, headers, value in [
        ("api", nginx, ""),
        ("api", caddy, "(none)"),
        ("api", caddy | nginx, "(none)"),  # of which a client has sent the second
        ("wiki", nginx, "(none)"),
    ]:
        answer = await loner.get(f"/api/auth/check/?service={service}", headers=headers)
        assert answer.headers["X-Gatekeeper-Tenant"] == value


async def test_the_calendars_pages_open_for_those_who_have_all_of_it(start):
    running = await start(**SETTINGS)
    people = {
        "root": {"platform_admin": True},
        "chief": {"tenant_admin": True},
        "hand": {},
        "reader": {"read_only": True},
    }
    await running.apply(
        tenants=[{"code": "olives"}],
        services=[{"code": "FC", "browser": True, "public_urls": [WIKI]}],
        users=[{"username": name, "tenant": "olives", **fields} for name, fields in people.items()],
        grants=[{"user": "hand", "role": "Manager", "service": "FC", "scope": "tenant"}],
    )
    cookies = [await cookie_of(running, name) for name in people]
    assert [(await check(running, one, service="FC")).status for one in cookies] == [200, 200, 403, 403]
    await running.apply(tenants=[{"code": "bees"}])
    assert [(await check(running, one, service="FC")).status for one in cookies] == [200, 403, 403, 403]


@pytest.mark.parametrize(
    ("settings", "url", "words"),
    [
        ({}, WIKI, "server.public_url"),
        ({"server": {"public_url": AUTH}}, WIKI, "login.cookie_domain"),
        (SETTINGS, "https://notexample.org/", "login.cookie_domain"),
        (SETTINGS, "http://apps.example.org/", "plain http"),
    ],
)
async def test_a_sign_in_that_could_only_loop_is_refused_and_explained(start, settings, url, words):
    running = await with_wiki(await start(**settings), public_urls=[url])
    answer = await check(running, url=url, headers=PAGE)
    assert (answer.status, answer.json["code"], words in running.log()) == (403, "not_set_up", True)
    assert any(words in warning.text for warning in setup_warnings(running.view, running.gateway.settings))


async def test_public_addresses_are_checked_and_stored_as_browsers_spell_them(start):
    running = await with_wiki(await start(), public_urls=[" HTTPS://Wiki.Example.org:443", "http://[::1]:81/a/"])
    wiki = running.view.services.named("code", "WIKI")
    assert wiki.public_urls == ("https://wiki.example.org/", "http://[::1]:81/a/")
    wrong = [(), ("wiki.example.org",), ("https://a@b.test/",), ("https://*.example.org/",), ("https://a.test/?b",)]
    for fields in [*({"public_urls": urls} for urls in wrong), {"access": "scoped"}]:
        with pytest.raises(Invalid):
            await running.change(services.update, wiki.id, fields)


def test_the_cookies_domain_must_be_above_the_gateway():
    def is_refused(domain, url=AUTH):
        settings = settings_for("", server={"public_url": url}, login={"cookie_domain": domain})
        return "login.cookie_domain" in dict(checks.problems(settings, {}))

    assert not any(map(is_refused, ["", "example.org", ".Example.org", "auth.example.org"]))
    assert all(map(is_refused, ["org", "ample.org", "other.test", "https://example.org"]))
    assert is_refused("example.org", url="")
