"""What holds for every page. Driven by the route table, so that a new page is covered."""

import csv
import io

import pytest
from msgspec.structs import replace

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.handlers.base import Access, methods_of
from gatekeeper.handlers.pages.base import NOTICE_COOKIE, SESSION_COOKIE, XSRF_COOKIE
from tests.handlers.pages.probing import PAGES, RECORD, Prober, kind_of, own_ids, own_share, path_of
from tests.handlers.pages.visitor import Visitor, signed_in, stored
from tests.support.gateways import PASSWORD
from tests.support.mongod import on_both_stores

MARKUP = "=\"'><img src=x onerror=alert(1)>{{7*7}}"
JUNK = [b"\xff\xfe", "a\x00:%s{0}/\r\n\u202e😀", "9" * 5000, ["", "nan"]]


async def paths_for(world, method):
    own = await own_ids(world) | await own_share(world, "admin")
    return [(r, path_of(r, own.get(kind_of(r), ""))) for r in PAGES if method in methods_of(r.handler)]


async def every_page(world, visitor, prefix=""):
    """Each page that opens without a one-time link, and without signing out."""
    for _, path in await paths_for(world, "GET"):
        if not path.endswith(("logout/", "setup/", "set-password/")):
            record = f"&record=FC+FarmAnimals+{RECORD}" * path.endswith("/who/")
            page = await visitor.get(f"{prefix}{path}?prompt=login&tenant={world.tenant_id('olives')}{record}")
            assert page.status == 200, path
            yield path, page


@pytest.mark.parametrize(
    ("form", "headers"),
    [
        ({"_xsrf": []}, {}),
        ({"_xsrf": "ff" * 16}, {}),
        ({"_xsrf": b"\xff"}, {}),
        ({}, {"Sec-Fetch-Site": "cross-site"}),
        ({}, {"Sec-Fetch-Site": "same-site"}),
    ],
    ids=["no token", "another's token", "not text", "from another site", "from a neighbour that plants cookies"],
)
async def test_a_forged_post_is_refused_on_every_route(world, monkeypatch, form, headers):
    prober = await Prober.build(world, "admin", monkeypatch)
    probes = [probe for route in PAGES for probe in prober.sensible(route) if probe.method == "POST"]
    assert len(probes) > 40
    for probe in probes:
        page = await prober.visitor.post(probe.path, headers, **probe.body | form)
        assert (page.status, "This form has expired" in page.text) == (403, True), probe.path
    assert stored(world) == prober.before


async def test_every_page_is_locked_down_and_labelled_and_changes_nothing(world):
    admin, before = await signed_in(world, "admin"), None
    async for path, page in every_page(world, admin):
        before = before or stored(world)
        policy = page.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy
        assert (page.headers["X-Frame-Options"], page.headers["Cache-Control"]) == ("DENY", "no-store")
        assert len(page.find("form", method="post")) == len(page.find(name="_xsrf")), path
        assert len(page.find("h1")) == bool(page.elements), path
        ids = [element["id"] for element in page.elements if "id" in element]
        assert len(ids) == len(set(ids)), path
        for previous, element in zip(page.elements, page.elements[1:], strict=False):
            assert not [name for name in element if name == "style" or name.startswith("on")], path
            is_field = element["tag"] in ("input", "select", "textarea")
            if is_field and element.get("type") != "hidden" and "hidden" not in element:
                labelled = previous["tag"] == "label" or page.find("label", **{"for": element.get("id")})
                assert labelled or "aria-label" in element, (path, element)
    assert stored(world) == before


async def test_each_route_turns_away_those_below_its_access(world):
    visitors = {name: await signed_in(world, name) for name in ("viewer", "reader", "olives_admin")}
    with_token = Visitor(world, {"Authorization": f"Bearer {(await world.tokens('admin')).access}"})
    too_low = {Access.USER: [], Access.ADMIN: ["viewer", "reader"], Access.PLATFORM_ADMIN: list(visitors)}
    for method, send in (("GET", Visitor.get), ("POST", Visitor.post)):
        for route, path in await paths_for(world, method):
            if route.handler.access is not Access.ANYONE:
                assert "login/?next=/" in (await send(with_token, path)).location, path
                for name in too_low[route.handler.access]:
                    assert (await send(visitors[name], path)).status == 403, (name, path)


async def test_the_cookie_does_not_open_the_api(world):
    assert (await (await signed_in(world, "admin")).get("/api/me/")).status == 401


async def test_names_stay_text_in_every_page_and_export(world):
    def rename(draft):
        for table in (draft.tenants, draft.groups, draft.roles, draft.services, draft.farms, draft.parcels):
            for record in table:
                draft.put(replace(record, name=MARKUP + record.name))
        for user in draft.users:
            draft.put(replace(user, first_name=MARKUP, email=MARKUP + user.email))
            api_keys.create(draft, user.id, MARKUP)
            world.gateway.sessions.begin(draft, user, MARKUP)

    admin = await signed_in(world, "admin")
    await world.change(rename)
    world.records.add("Fertilizers", hasCommercialName=MARKUP)
    pages = [(path, page) async for path, page in every_page(world, admin)]
    tenant_id = world.tenant_id("olives")
    pages += [
        ("a search", await admin.get("/admin/users/?q=%22%3E%3Cimg+src%3Dx%3E")),
        ("a question", await admin.post("/admin/tenants/", ids=tenant_id, step="delete", **{MARKUP: MARKUP})),
        ("a rejected form", await admin.post("/admin/tenants/new/", name=MARKUP, code=MARKUP)),
        ("a redirect", await admin.post("/admin/groups/new/", name=MARKUP, tenant_id=tenant_id)),
        ("its notice", await admin.get("/admin/")),
    ]
    for path, page in pages:
        assert not page.find("img", src="x"), path
        if path.endswith(".csv"):
            cells = [cell for row in csv.reader(io.StringIO(page.body.decode("utf-8-sig"))) for cell in row]
            assert any(cell.startswith(f"'{MARKUP[:20]}") for cell in cells), path
            assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))], path
    assert sum(MARKUP in page.text for _, page in pages) > 20


@pytest.mark.slow
@pytest.mark.gen_test(timeout=240)
async def test_junk_in_any_field_of_any_page_is_never_a_fault(world, monkeypatch):
    token = await world.change(links.for_password, world.user("nobody").id, 1)
    prober, tried = await Prober.build(world, "admin", monkeypatch), set()
    for probe in (probe for route in PAGES for probe in prober.sensible(route)):
        if probe.path == "/set-password/":
            probe = probe.with_("query", token=token)
        await prober.send(probe)
        probe = probe.with_("body", current_password="x" * 2000)  # refused before the cost of a hash
        for place, name in prober.fields_of(probe):
            if (probe.path, probe.method, place, name) in tried:
                continue
            tried.add((probe.path, probe.method, place, name))
            for junk in JUNK:
                page, changes = await prober.send(probe.with_(place, **{name: junk}))
                assert page.status < 500, (probe.path, name, junk)
                assert page.status < 400 or all((old or new).kind == "login_failures" for old, new in changes)
    assert len(tried) > 150


@on_both_stores
async def test_junk_in_the_audit_filters_is_never_a_fault(world):
    admin = await signed_in(world, "admin")
    for name in ("q", "before", "since", "until", "category", "tenant"):
        for junk in ("%00", "%ff", ".*(%5B", "%25_", "0001-01-01", "9999-12-31"):
            for path in ("", "export.csv"):
                assert (await admin.get(f"/admin/audit/{path}?{name}={junk}")).status in (200, 400, 404), (name, junk)


async def test_junk_in_urls_cookies_and_bodies_is_never_a_fault(world):
    admin = await signed_in(world, "admin")
    for route in (route for route in PAGES if "{id}" in route.path):
        for junk in ("%00", "%ff", "..%2f", "x" * 5000):
            path = route.path.replace("{id}", junk)
            page = await (admin.get(path) if "GET" in methods_of(route.handler) else admin.post(path))
            assert page.status in (400, 404), path
    for media_type, body in [
        ("application/json", b"[1]"),
        ("multipart/form-data", b"x"),
        ("multipart/form-data; boundary=a", b"--a\r\n\xff"),
    ]:
        assert (await admin.request("POST", "/admin/users/new/", body, {"Content-Type": media_type})).status in (
            400,
            403,
        )
    assert (await admin.upload("/admin/users/new/", b"\xff", **{"a\x00b": "c"})).status == 400
    for name in (SESSION_COOKIE, XSRF_COOKIE, NOTICE_COOKIE):
        for junk in ("%ff%00", '"\\000\\377"', "2|zz|zz|z", "2|00|00|" + "9" * 400, "\xff"):
            assert (await Visitor(world).get("/login/", {"Cookie": f"{name}={junk}"})).status == 200, (name, junk)
    for path in ("/static/..%2fpyproject.toml", "/static/none.css", "/admin/none/"):
        assert (await admin.get(path)).status == 404


@pytest.mark.parametrize(
    ("server", "headers", "secure"),
    [
        ({}, {}, False),
        ({}, {"X-Forwarded-Proto": "https"}, False),
        ({"trusted_proxies": ["127.0.0.1"]}, {"X-Forwarded-Proto": "https"}, True),
        ({"public_url": "https://gate.example.org"}, {}, True),
    ],
    ids=["plain", "a stranger claims TLS", "a trusted proxy says TLS", "the public URL is https"],
)
async def test_cookies_are_http_only_same_site_and_secure_under_https(start, server, headers, secure):
    running = await start(server=server)
    await running.apply(users=[{"username": "admin", "email": "admin@example.org", "platform_admin": True}])
    visitor = Visitor(running, headers)
    visitor.cookies.clear()
    form = await visitor.get("/login/")
    welcome = await visitor.post("/login/", username="admin", password=PASSWORD, _xsrf=form.value("_xsrf"))
    goodbye = await visitor.get("/logout/")
    for cookie in (form.cookies[XSRF_COOKIE], welcome.cookies[SESSION_COOKIE], goodbye.cookies[NOTICE_COOKIE]):
        assert (cookie["httponly"], cookie["samesite"], bool(cookie["secure"])) == (True, "Lax", secure)


@pytest.mark.parametrize("prefix", ["", "/auth"], ids=["the proxy strips it", "the proxy leaves it"])
async def test_every_link_redirect_and_cookie_stays_under_the_prefix(make_world, prefix):
    world = await make_world(server={"public_url": "https://farm.example.org/auth/"})
    admin = Visitor(world)
    assert (await admin.get(f"{prefix}/admin/users/?q=a")).location == "/auth/admin/login/?next=/admin/users/%3Fq%3Da"
    for wanted in ("/admin/users/?q=a", "/auth/admin/users/?q=a"):
        welcome = await admin.log_in("admin", f"{prefix}/admin/login/", next=wanted)
        assert (welcome.location, welcome.cookies[SESSION_COOKIE]["path"]) == ("/auth/admin/users/?q=a", "/auth/")
    links_seen = set()
    async for _, page in every_page(world, admin, prefix):
        links_seen |= {
            element[name] for element in page.elements for name in ("href", "src", "action") if name in element
        }
    assert len(links_seen) > 100
    assert [link for link in links_seen if not link.startswith("/auth/") or link.startswith("/auth/auth")] == ["#main"]
    user_id = world.user("viewer").id
    assert (
        await admin.post(f"{prefix}/admin/users/?q=v", ids=user_id, step="enable")
    ).location == "/auth/admin/users/?q=v"
    link = (await admin.post(f"{prefix}/admin/users/{user_id}/password-link/")).secret
    assert link.startswith("https://farm.example.org/auth/set-password/?token=")
    assert (await admin.post(f"{prefix}/admin/logout/")).location == "/auth/admin/login/?next=/admin/"
