"""Which headers cross the proxy, in each direction."""

import asyncio

import pytest

from gatekeeper.core.registry import addresses
from gatekeeper.handlers.proxy.headers import relocated
from tests.support.wire import answer, replying

NOT_ASCII = "ελιά voilà".encode().decode("latin-1")  # ends in A0, which str.strip takes for a space
CLAIMS = (
    "Forwarded: for=192.0.2.9;proto=https",
    "X-Forwarded-For: 192.0.2.1, 192.0.2.2, 10.1.1.1",
    "X-Forwarded-Proto: https",
    "X-Forwarded-Host: farm.test",
    "X-Real-IP: 192.0.2.2",
    "X-Request-ID: from-the-proxy",
)


async def test_the_upstream_gets_its_own_host_the_same_token_and_nothing_that_the_client_may_not_say(front):
    hop_by_hop = ("Keep-Alive: 5", "TE: trailers", "Trailer: X", "Proxy-Authorization: x", "Proxy-Connection: x")
    named = ("Connection: keep-alive, X-Private", "Connection: authorization, x-forwarded-for", "X-Private: 1")
    overrides = ("X-HTTP-Method-Override: DELETE", "X-HTTP-Method: PUT", "X-Method-Override: PUT", "X-Original-URL: /")
    identities = ("X-Gatekeeper-User: admin", "X_Gatekeeper_Tenant: bees", "Remote-User: admin", "X_Forwarded_For: x")
    identities += ("X-Remote-User: admin", "X_Webauth_User: admin", "X-Auth-Request-Email: admin@example.org")
    identities += ("Remote.User: admin", "X.Gatekeeper~Roles: bees/admin", "X.Forwarded.Host: x")
    got = await front.ask("GET", "x", *hop_by_hop, *named, *overrides, *identities, *CLAIMS, "X-Own: 1", "X-Own: 2")
    assert front.upstream.requests[0].headers == [
        ("Host", f"127.0.0.1:{front.upstream.port}"),
        ("X-Own", "1"),
        ("X-Own", "2"),
        ("Authorization", f"Bearer {front.token}"),
        ("X-Forwarded-For", "127.0.0.1"),
        ("X-Forwarded-Proto", "http"),
        ("X-Request-ID", got["X-Request-ID"]),
        ("Via", "1.1 gatekeeper"),
    ]
    assert got["X-Request-ID"] != "from-the-proxy"
    assert " from=127.0.0.1 " in await front.logged()


async def test_a_trusted_proxy_is_believed_about_the_hop_before_it(make_front):
    front = await make_front(server={"trusted_proxies": ["127.0.0.1", "10.0.0.0/8"]})
    await front.ask("GET", "x", *CLAIMS)
    request = front.upstream.requests[0]
    assert request["X-Forwarded-For"] == "192.0.2.1, 192.0.2.2, 10.1.1.1, 127.0.0.1"
    assert (request["X-Forwarded-Proto"], request["X-Forwarded-Host"]) == ("https", "farm.test")
    assert request["Forwarded"] == "for=192.0.2.9;proto=https"
    assert "id=from-the-proxy from=192.0.2.2 " in await front.logged()


async def test_calls_back_through_the_gateway_never_wait_for_a_slot(front):
    callers = 150  # more than the pool keeps
    all_open = asyncio.Barrier(callers)

    async def script(request, wire):
        body = b"inner"
        if request.target == "/outer":
            await all_open.wait()
            assert request["Authorization"] == f"Bearer {front.token}"
            body = b"outer " + (await front.ask("GET", "inner")).body
        await wire.send(answer(body))

    front.upstream.script = script
    answers = await asyncio.gather(*(front.ask("GET", "outer") for _ in range(callers)))
    assert {got.body for got in answers} == {b"outer inner"}


async def test_the_client_gets_no_header_that_was_for_the_gateway_or_would_speak_for_it(front):
    dropped = ("Connection: Upgrade, X-Private", "X-Private: 1", "Keep-Alive: timeout=5", "Proxy-Authenticate: x")
    dropped += ("Upgrade: h2,h2c", "Trailer: X", 'Clear-Site-Data: "cookies"', "Alt-Svc: clear", "X-Request-ID: its")
    front.upstream.script = replying(answer(b"ok", *dropped, "Date: Mon, 01 Jan 2024 00:00:00 GMT", "X-Empty:"))
    got = await front.ask()
    assert dict(got.headers) == {
        "Date": "Mon, 01 Jan 2024 00:00:00 GMT",
        "X-Request-Id": front.upstream.requests[0]["X-Request-ID"],
        "Vary": "Origin, Authorization",
        "Content-Length": "2",
        "X-Empty": "",
    }


async def test_the_gateways_cookies_go_neither_way_and_others_stay_separate(front):
    theirs = ["a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT", "b=gatekeeper_session"]
    ours = ["gatekeeper_session=x; Path=/", "=gatekeeper_xsrf=x", "\xa0gatekeeper_session=x"]
    front.upstream.script = replying(answer(b"", *(f"set-cookie: {cookie}" for cookie in ours + theirs)))
    assert (await front.ask("GET", "x", "Cookie: gatekeeper_session=s; a=1; gatekeeper_xsrf=x; b=2")).all(
        "Set-Cookie"
    ) == theirs
    await front.ask("GET", "x", "Cookie: gatekeeper_session=s")
    assert [request["Cookie"] for request in front.upstream.requests] == ["a=1; b=2", None]


async def test_the_upstreams_cors_headers_are_replaced_by_ours(front):
    generous = ("Access-Control-Allow-Origin: *", "Access-Control-Allow-Credentials: true", "Vary: Accept")
    front.upstream.script = replying(answer(b"", *generous))
    for origin, allowed in (("http://localhost:3000", "http://localhost:3000"), ("https://other.test", None)):
        got = await front.ask("GET", "x", f"Origin: {origin}")
        assert (got["Access-Control-Allow-Origin"], got["Access-Control-Allow-Credentials"]) == (allowed, None)
        assert got.all("Vary") == ["Origin, Authorization", "Accept"]


async def test_a_preflight_needs_no_token_and_is_not_forwarded(front):
    front.token = None
    for body in (b"", b"x" * 3_000_000):
        got = await front.ask(
            "OPTIONS", "x", "Origin: http://localhost", "Access-Control-Request-Method: PUT", body=body
        )
        assert got.status == 200
        assert "PUT" in got["Access-Control-Allow-Methods"]
    assert front.upstream.connections == 0


async def test_header_bytes_outside_ascii_survive(front):
    values = (f"X-Name: {NOT_ASCII}", "X-Latin: \xe9\xff", f"Cookie: name={NOT_ASCII}")
    front.upstream.script = replying(answer(b"", *values))
    for message in (await front.ask("GET", "x", *values), front.upstream.requests[0]):
        assert tuple(f"{name}: {message[name]}" for name in ("X-Name", "X-Latin", "Cookie")) == values


async def test_a_redirect_is_relayed_with_the_gateways_path(make_front):
    front = await make_front(base_path="/base", server={"public_url": "https://farm.test/auth"})
    location = f"Location: {front.upstream.url}/base/y/?a=1"
    front.upstream.script = replying(answer(b"", location, status="302 Found"))
    got = await front.ask()
    assert (got.line, got["Location"]) == ("HTTP/1.1 302 Found", "/auth/api/proxy/files/y/?a=1")
    assert len(front.upstream.requests) == 1


@pytest.mark.parametrize(
    ("base_url", "location", "expected"),
    [
        ("http://files:8000", "http://files:8000/a?next=http://files:8000/b", "/gate/a?next=http://files:8000/b"),
        ("http://files:8000", "HTTP://FILES:8000", "/gate/"),
        ("http://files:8000", "//files:8000/a", "/gate/a"),
        ("http://files:8000", "/a#b", "/gate/a#b"),
        ("http://files:8000", "/gate/a", "/gate/a"),
        ("http://files:8000", "http://files:8000/gate/a", "/gate/a"),
        ("http://files:8000/base", "/base?a", "/gate?a"),
        ("http://files", "https://files/a", "/gate/a"),
        ("http://files", "http://files:80/a", "/gate/a"),
        ("http://t", "http://t/a", "/gate/a"),
        ("http://[::1]:8000", "http://[::1]:8000/a", "/gate/a"),
        ("http://files:8000/base", "/basement", None),
        ("http://files:8000/base", "http://files:8000/other", None),
        ("http://files:8000", "http://files:8001/a", None),
        ("http://files:8000", "http://files/a", None),
        ("http://files:8000", "http://files:8000@other.test/", None),
        ("http://files:8000", "http://fi\tles:8000/[", None),
        ("http://files:8000", "//other.test/a", None),
        ("http://files:8000", "../a", None),
        ("http://files:8000", "mailto:a@files", None),
        ("http://files:8000", "", None),
    ],
)
def test_only_a_location_inside_the_upstream_is_rewritten(base_url, location, expected):
    assert relocated(location, addresses.parse(base_url), "/gate") == (expected or location)


@pytest.mark.parametrize("offer", ["TLS/1.2", "h2c, TLS/1.3"])
async def test_an_offer_to_upgrade_is_ignored_and_the_gateway_adds_itself_to_via(front, offer):
    assert (await front.ask("GET", "x", "Connection: Upgrade", f"Upgrade: {offer}", "Via: 2 edge")).status == 200
    assert (await front.ask("GET", "x", "Connection: Upgrade", f"Upgrade: {offer}, WebSocket")).status == 501
    [request] = front.upstream.requests
    assert (request["Upgrade"], request.all("Via")) == (None, ["2 edge", "1.1 gatekeeper"])
