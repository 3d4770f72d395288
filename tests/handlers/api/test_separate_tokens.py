"""tokens.separate: users hold nothing that a service takes, and services nothing that they can make more of."""

import asyncio
import gzip
import json
import time
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import jwt
import pytest

from gatekeeper.core.auth import api_keys, credentials
from gatekeeper.core.auth.apps_cookie import Apps
from gatekeeper.core.auth.jwt.separate import service_tokens
from gatekeeper.core.auth.jwt.separate.masking import Mask
from gatekeeper.core.auth.short_session import short_session
from gatekeeper.core.directory import services
from gatekeeper.core.errors import Invalid
from gatekeeper.core.settings import loading
from gatekeeper.core.transfer import backup
from gatekeeper.handlers import routes
from gatekeeper.handlers.api.base import ApiHandler
from gatekeeper.handlers.base import Access, methods_of
from tests.handlers.api.test_signing_keys import JWKS, command
from tests.handlers.pages.visitor import Visitor
from tests.handlers.proxy.test_websockets import ACCEPTED, HANDSHAKE
from tests.support import wire
from tests.support.front import FILES
from tests.support.gateways import PASSWORD, SIGNING_KEY
from tests.support.http import Client, eventually
from tests.support.mongod import on_both_stores

ON = {"separate": True}
SECRET = "s" * 32


@pytest.fixture
def front(io_loop, make_front):
    return io_loop.run_sync(lambda: make_front(tokens=ON | {"forward_auth_secret": SECRET}), timeout=60)


def by_signature(token, key=SIGNING_KEY, algorithm="HS256"):
    """As FarmCalendar and Weather check it."""
    try:
        return jwt.decode(token, key, [algorithm])
    except jwt.InvalidTokenError:
        return None


async def validates(running, token, token_type="access"):
    """As the other three do."""
    answer = await running.anonymous.post("/api/validate_token/", {"token": token, "token_type": token_type})
    return {200: True, 400: False}[answer.status]


async def passed_on(front, token, running=None):
    """What the service gets for it. None if it is refused, and the service gets nothing."""
    before = len(front.upstream.requests)
    status = (await Client((running or front.running).url, token).get(f"{FILES}x")).status
    assert (status, len(front.upstream.requests) - before) in ((200, 1), (401, 0))
    return front.upstream.requests[-1]["Authorization"].removeprefix("Bearer ") if status == 200 else None


async def refreshed(running, token):
    return (await running.anonymous.post("/api/token/refresh/", {"refresh": token})).json.get("access")


def let_pass(monkeypatch, seconds):
    for module in (credentials, service_tokens):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: time.time() + seconds))


@pytest.mark.parametrize("algorithm", ["HS256", "ES256"])
async def test_a_service_takes_its_own_token_and_none_of_the_users(make_front, algorithm):
    front = await make_front(tokens=ON | {"algorithm": algorithm, "service_access_claim": True})
    running, key = front.running, front.running.gateway.keys.for_services()
    ada, pair = running.user("ada"), await running.tokens("ada")
    for token in (pair.access, pair.refresh, await refreshed(running, pair.refresh)):
        assert not by_signature(token, key, algorithm)
        assert not (await validates(running, token) or await validates(running, token, "refresh"))
    assert len((await running.anonymous.get(JWKS)).json["keys"]) == (algorithm == "ES256")

    api_key, text = await running.change(api_keys.create, ada.id, "sensor", None, None, ["view"])
    given = [await passed_on(front, pair.access), await passed_on(front, text)]
    assert await passed_on(front, pair.access) == given[0]  # it is not made anew for each request
    for token in given:
        claims = by_signature(token, key, algorithm)
        assert (claims["user_id"], claims["token_type"], "service_access" in claims) == (ada.id, "access", True)
        assert claims["exp"] <= time.time() + 300
        assert await validates(running, token) and await passed_on(front, token)
    assert (await Client(running.url, given[1]).delete(f"{FILES}x")).json["code"] == "key_limit"
    assert "DELETE" not in [request.method for request in front.upstream.requests]

    await running.anonymous.post("/api/logout/", {"refresh": pair.refresh})
    await running.change(api_keys.revoke, api_key.id)
    for token in given:
        assert not (await validates(running, token) or await passed_on(front, token))


async def test_even_an_admins_service_token_only_calls_back_and_asks_who_it_is_for(front):
    running = front.running
    await running.apply(users=[{"username": "root", "platform_admin": True}])
    token = await passed_on(front, (await running.tokens("root")).access)
    taken = set()
    for route in routes.TABLE:
        if issubclass(route.handler, ApiHandler) and route.handler.access is not Access.ANYONE:
            for method in set(methods_of(route.handler)) - {"OPTIONS", "HEAD"}:
                if (await Client(running.url, token).request(method, route.path.format(id="x"))).status != 401:
                    taken.add(f"{method} {route.path}")
    asking = ("me", "whoami", "farmcalendar-scopes", "farmcalendar-catalog", "auth/check")
    assert taken == {f"GET /api/{name}/" for name in asking}
    assert not await refreshed(running, token)
    assert (await running.anonymous.post("/api/logout/", {"refresh": token})).status == 400


async def test_only_so_many_are_remembered(front, monkeypatch):
    monkeypatch.setattr(service_tokens, "MAX_REMEMBERED", 1)
    first = await passed_on(front, front.token)
    await passed_on(front, (await front.running.tokens("ada")).access)
    assert await passed_on(front, front.token) != first


async def test_a_long_report_finishes_but_calling_back_gains_no_time(front, monkeypatch):
    first = await passed_on(front, front.token)
    let_pass(monkeypatch, 3500)
    second = await passed_on(front, first)
    assert await validates(front.running, first)
    assert by_signature(second)["exp"] > time.time() + 3500
    let_pass(monkeypatch, 3601)
    for token in (first, second):
        assert not (await validates(front.running, token) or await passed_on(front, token))


async def test_the_shared_key_forges_nothing_that_the_gateway_takes(front):
    running = front.running
    ada, pair = running.user("ada"), await running.tokens("ada")
    api_key, _ = await running.change(api_keys.create, ada.id, "sensor")
    own = jwt.decode(pair.access, options={"verify_signature": False})
    seen = by_signature(await passed_on(front, pair.access))
    assert own["rjti"] not in json.dumps(seen)
    for claims in (
        own,
        own | {"ours": True},
        own | {"token_type": "refresh", "jti": own["rjti"]},
        own | {"token_type": "service"},
        own | {"gk_until": own["exp"]},
        own | {"key_id": api_key.id},
        seen | {"gk_until": 0},
        seen | {"gk_until": seen["gk_until"] + 1},
        seen | {"key_id": api_key.id},
        seen | {"token_type": "refresh"},
        seen | {"seal": "", "rjti": own["rjti"]},
        seen | {"seal": "é"},
        seen | {"seal": "AAAA"},
    ):
        forged = jwt.encode(claims, SIGNING_KEY)
        assert not await passed_on(front, forged), claims
        assert not (await validates(running, forged) or await refreshed(running, forged)), claims


async def test_no_answer_shows_a_services_token(front):
    earlier = await passed_on(front, (await front.running.tokens("ada")).access)

    async def echo(request, peer):
        token = request["Authorization"].removeprefix("Bearer ")
        said = [f"Location: /in?t={token}", f"Set-Cookie: t={token}; Path=/", f"X-Echo: Bearer {token}"]
        body = json.dumps({"id": 1, "now": token, "kept": earlier, "more": "x" * 2000}).encode()
        if request.target == "/pieces":
            await peer.send(wire.CHUNKED, *(wire.chunk(body[at : at + 7]) for at in range(0, len(body), 7)))
            await peer.send(wire.LAST_CHUNK)
        elif request.target == "/page":
            await peer.send(wire.answer(body, *said, "Content-Type: text/html", status="302 Found"))
        else:
            await peer.send(wire.answer(body, *said, "Content-Type: application/json", status=f"200 {token}"))

    async def ask(target):
        got = await front.ask("GET", target, "Accept-Encoding: gzip")
        for token in (earlier, front.upstream.requests[-1]["Authorization"]):
            assert token.split(".")[2][:9] not in f"{got.line}{got.headers}{got.body}", target
        assert got["Content-Encoding"] is None
        return got

    front.upstream.script = echo
    for target in ("whole", "pieces"):
        body = json.loads((await ask(target)).body)
        assert body["now"].endswith("*" * 43) and body["more"] == "x" * 2000
    policy = """
        strict = true
        collections.note = { ids = "integer" }
        [routes]
        "GET page" = {}
        "GET whole" = {}
        "POST notes" = { creates.note = "answer.id" }
    """
    await front.running.change(
        services.update, front.running.view.services.named("code", "FILES").id, {"policy": policy}
    )
    assert (await ask("page"))["Location"].endswith("*")
    assert (await ask("whole")).json["kept"].endswith("*")
    made = await front.ask("POST", "notes", "Content-Type: application/json", body=b"{}")
    assert made.json["now"].endswith("*" * 43)


async def test_a_client_cannot_choose_a_form_of_answer_in_which_the_token_would_pass(front):
    async def echo(request, peer):
        body, said = request["Authorization"].encode(), ["Content-Type: application/json", "Accept-Ranges: bytes"]
        if "gzip" in (request["Accept-Encoding"] or "gzip") or request.target == "/packed":
            body, said = gzip.compress(body), [*said, "Content-Encoding: gzip"]
        elif "bytes" in f"{request['Range']}{request['Request-Range']}".lower():
            body = body[50:]
        elif "utf-16" in f"{request['Accept']}{request['Accept-Charset']}":
            body = body.decode().encode("utf-16")
        elif request.target == "/escaped":
            body = body.replace(b".", b"%2E", 1)
        await peer.send(wire.answer(body, *said))

    front.upstream.script = echo
    wishes = (
        "Accept-Encoding: gzip", "Range: bytes=50-", "Range: BYTES=50-", "Request-Range: bytes=50-",
        "Accept-Charset: utf-16", "Accept: text/plain; Charset=utf-16", "X-None: 1",
    )  # fmt: skip
    service = front.running.view.services.named("code", "FILES")
    for policy in ("", 'strict = true\n[routes]\n"GET {a}" = { file = true }'):
        await front.running.change(services.update, service.id, {"policy": policy})
        for target, wish in (*(("x", wish) for wish in wishes), ("escaped", "X-None: 1")):
            got = await front.ask("GET", target, wish)
            assert (got.status, got.body[-43:], got["Accept-Ranges"]) == (200, b"*" * 43, None), (target, wish)
        packed = await front.ask("GET", "packed")
        assert (packed.status, packed["Content-Encoding"]) == (502, None) and "compress" in packed.json["detail"]
    await front.ask("GET", "x", "Range: items=0-9")  # which is paging
    assert front.upstream.requests[-1]["Range"] == "items=0-9"


async def test_nor_does_a_websocket_show_it_whole_or_in_fragments(front):
    def frame(first, payload):
        size = len(payload)
        return bytes([first]) + (bytes([size]) if size < 126 else b"\x7e" + size.to_bytes(2)) + payload

    def frames(said):
        cut = said.index(b".") + 5
        fragments = frame(0x01, said[:cut]), frame(0x89, b"ping"), frame(0x00, said[cut:-60]), frame(0x80, said[-60:])
        return b"".join((frame(0x81, said), *fragments, frame(0x81, b"ok")))

    async def echo(request, peer):
        said = request["Authorization"].encode()
        accepted = ACCEPTED.removesuffix(b"\r\n") + b"Sec-WebSocket-Protocol: %b\r\n\r\n" % said[7:]
        await peer.send(accepted)
        for at in range(0, len(frames(said)), step):
            await peer.send(frames(said)[at : at + step])
            await asyncio.sleep(0)
        await peer.rest()

    front.upstream.script = echo
    for step in (1, 9999):  # noqa: B007
        offers = (f"{name}: permessage-deflate" for name in ("Sec-WebSocket-Extensions", "Sec_WebSocket_Extensions"))
        client = await front.begin("GET", "live", *HANDSHAKE, *offers)
        assert (await client.head())["Sec-WebSocket-Protocol"].endswith("*" * 43)
        request = front.upstream.requests[-1]
        assert await client.reader.readuntil(b"\x81\x02ok") == frames(Mask().over(request["Authorization"].encode()))
        assert "deflate" not in str(request.headers)


async def test_a_slow_upload_does_not_outlast_its_token(front):
    for size, seconds in ((10, 300), (300_000, 3600)):
        await front.ask("POST", "x", body=b"x" * size)
        claims = by_signature(front.upstream.requests[-1]["Authorization"].removeprefix("Bearer "))
        assert claims["exp"] == pytest.approx(time.time() + seconds, abs=60)


async def test_a_token_is_masked_wherever_a_body_is_cut(front):
    token = (await passed_on(front, front.token)).encode()
    body = b'["%b", "%b", "%b"]' % (token, front.token.encode(), token)
    whole = Mask().over(body)
    assert len(whole) == len(body) and front.token.encode() in whole and token[-9:] not in whole
    for cut in range(len(body)):
        mask = Mask()
        assert mask.over(body[:cut]) + mask.over(b"") + mask.over(body[cut:]) == whole


async def test_forward_auth_gives_a_token_only_to_a_proxy_that_knows_the_secret(front):
    running = front.running
    _, key = await running.change(api_keys.create, running.user("ada").id, "sensor")
    for token in (front.token, key):
        client = Client(f"{running.url}/api/auth/check/?service=files", token)
        plain, empty, wrong, right = [
            await client.get(query, headers={"X-Original-Method": "GET"})
            for query in ("", "&secret=", "&secret=%C3%A9", f"&secret={SECRET}")
        ]
        assert [plain.headers["Authorization"], empty.headers["Authorization"]] == ["(none)"] * 2
        assert (plain.headers["X-Gatekeeper-User"], wrong.status, "Authorization" in wrong.headers) == (
            "ada",
            403,
            False,
        )
        assert await validates(running, right.headers["Authorization"].removeprefix("Bearer "))
    assert (await running.anonymous.get(f"/api/auth/check/?service=files&secret={SECRET}")).status == 401
    assert SECRET not in running.log()


def test_a_weak_secret_for_forward_auth_stops_the_start():
    with pytest.raises(Invalid, match="32 or more"):
        loading.load(None, {"GATEKEEPER_TOKENS_FORWARD_AUTH_SECRET": "secret"}, {})


async def test_only_services_accounts_and_farmcalendars_admins_hold_a_token_under_the_shared_key(make_world):
    targets = {"FarmCalendar": "http://calendar.test/post_auth/", "Other": "http://other.test/"}
    world = await make_world(tokens=ON, login={"targets": targets, "hand_over": "viewers"})
    await world.apply(users=[{"username": "weather", "may_register": ["weather_data"]}])
    for name, expected in {"admin": True, "weather": True, "olives_admin": False}.items():
        pair = (await world.anonymous.post("/api/login/", {"username": name, "password": PASSWORD})).json
        assert (bool(by_signature(pair["access"])), by_signature(pair["refresh"])) == (expected, None)
        assert not await validates(world, pair["access"])
        assert (await Client(world.url, pair["access"]).get("/api/service_directory/")).status == 200
    assert (await (await world.as_("viewer")).get("Farm/")).records[0]["name"] == "A"

    async def handed(name, target):
        answer = await Visitor(world).log_in(name, next=target)
        return parse_qs(urlsplit(answer.headers.get("Location", "")).query).get("access_token", [None])[0]

    assert not (await handed("viewer", "FarmCalendar") or await handed("olives_admin", "FarmCalendar"))
    assert not by_signature(await handed("admin", "Other"))
    token = await handed("admin", "FarmCalendar")
    assert by_signature(token)
    assert (await world.anonymous.post("/api/logout/", {"refresh": token})).status == 200  # as FarmCalendar signs out

    web = {"access": "open", "browser": True, "public_urls": ["http://127.0.0.1/wiki/"]}
    calendar = {"code": "FC", "browser": True, "public_urls": ["http://127.0.0.1/fc/"]}
    await world.apply(services=[{"code": "WIKI", "name": "Wiki", "proxy_name": "wiki", **web}, calendar])
    for name, service, expected in (("viewer", "wiki", False), ("admin", "fc", True)):
        secret = await world.change(world.gateway.sessions.begin_in_browser, world.user(name))
        cookie = await Apps(world.gateway.state, world.gateway.tokens, world.gateway.callers).cookie_for(secret)
        asked = {"X-Original-Method": "GET", "X-Original-URI": f"/{service}/", "Cookie": f"gatekeeper_apps={cookie}"}
        asked |= {"X-Forwarded-Host": "127.0.0.1", "X-Forwarded-Proto": "http"}
        answer = await world.anonymous.get(f"/api/auth/check/?service={service}", headers=asked)
        assert bool(by_signature(answer.headers["Authorization"].removeprefix("Bearer "))) == expected


@on_both_stores
async def test_turning_it_on_or_off_signs_nobody_out(make_front, start):
    front = await make_front()
    off, old = front.running, await front.running.tokens("ada")
    on, other = await asyncio.gather(start(tokens=ON), start(tokens=ON))
    assert len(on.view.signing_keys) == 1
    new, renewed = await on.tokens("ada"), await refreshed(on, old.refresh)
    assert not (by_signature(renewed) or await validates(on, old.access))
    await off.gateway.state.catch_up()
    for running in (on, other, off):
        for token in (old.access, renewed, new.access, await refreshed(off, new.refresh)):
            given = await passed_on(front, token, running)
            assert by_signature(given) and await validates(running, given)
            assert (given == token) == (running is off and token == old.access)
    assert by_signature((await off.tokens("ada")).access)
    async with short_session(off.gateway, off.user("ada")) as authorization:  # a command that lacks the setting
        assert await validates(on, authorization.removeprefix("Bearer "))

    changed = await start(tokens=ON | {"signing_key": "another key, which ends the tokens from before"})
    assert await refreshed(changed, new.refresh) and not await refreshed(changed, old.refresh)


@pytest.mark.parametrize("shared", [SIGNING_KEY, ""])
async def test_the_gateways_own_key_is_rotated_too_and_never_shown(make_front, store_url, tmp_path, shared):
    front = await make_front(tokens=ON | {"signing_key": shared})
    running = front.running
    given = await passed_on(front, front.token)
    for flags, is_kept in (((), True), (("--revoke",), False)):
        before = {key.id for key in running.view.signing_keys}
        done = await command(tmp_path, store_url, "rotate", *flags, JWT_SIGNING_KEY=shared)
        token = (await running.tokens("ada")).access
        [own] = [key for key in running.view.signing_keys if key.own and key.id not in before]
        assert by_signature(token, own.secret) and own.secret not in done.stdout
        assert by_signature(await passed_on(front, token), running.gateway.keys.for_services())
        assert [bool(await passed_on(front, one)) for one in (front.token, given)] == [is_kept] * 2
    assert running.gateway.keys.for_services() != own.secret


async def test_a_restore_keeps_the_backups_sessions_and_one_from_before_gets_a_key(make_front, start, tmp_path):
    front = await make_front()
    old, store = await front.running.tokens("ada"), front.running.gateway.state.store
    await backup.write(store, tmp_path / "before")
    on = await start(tokens=ON)
    new = await on.tokens("ada")
    given = await passed_on(front, new.access, on)
    await backup.write(store, tmp_path / "after")
    for name in ("before", "after"):
        await backup.restore(store, backup.read(tmp_path / name), True)
        await on.gateway.state.catch_up()
        await eventually(lambda: on.gateway.tokens.has_own_key)
        renewed = await refreshed(on, old.refresh)
        assert not by_signature(renewed) and await passed_on(front, renewed, on)
        assert [bool(await passed_on(front, one, on)) for one in (new.access, given)] == [name == "after"] * 2
