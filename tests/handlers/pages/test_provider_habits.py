"""The ways in which real providers bend OpenID Connect, and the proxy in front of them."""

import asyncio
import base64
import json
import time
from urllib.parse import urlencode

import jwt
import pytest

from gatekeeper.core.auth.oidc_client import claims
from gatekeeper.core.auth.one_time_links import invitations
from tests.handlers.pages.test_provider import arrives_as, come_back, link, provider, world  # noqa: F401
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.handlers.pages.ways_in import as_user, who
from tests.support.certificates import Certificates
from tests.support.providers import CLIENT_ID, CLIENT_SECRET, StandIn, query_of

# ruff: noqa: F811


async def arrives_anew(world, provider, **said):
    await world.change(lambda draft: draft.delete(*draft.identities))
    return await arrives_as(world, provider, **said)


async def test_no_odd_claim_stops_a_sign_in(world, provider):
    now = int(time.time())
    for said in (
        {"email": [" viewer@example.org"], "email_verified": ["True"]},
        {"email_verified": None, "xms_edov": True},
        {"email_verified": "", "xms_edov": "1"},
        {"sub": 17, "jti": 5, "given_name": {"el": "\ud800"}, "auth_time": "never"},
        {"sub": "Ζωή", "aud": [CLIENT_ID], "azp": ""},
        {"iat": now + 200, "nbf": now + 200, "exp": str(now + 500)},
        {"iss": provider.issuer + "/"},
    ):
        assert await arrives_anew(world, provider, **said) == "viewer", said
    assert await arrives_as(world, provider, email={"odd": 1}) == "viewer"
    assert claims.is_issuer("accounts.google.com", "https://accounts.google.com")
    assert claims.is_issuer("https://ID.example.org:443/adfs/", "https://id.example.org/adfs")
    assert not claims.is_issuer("http://id.example.org", "https://id.example.org")


async def test_userinfo_only_ever_adds(world, provider):
    provider.userinfo, adfs = {"sub": "one"}, {"email": None, "email_verified": None, "upn": "e@example.net"}
    for answer in ((401, ""), (200, "<html>"), (200, "[]"), (200, {"sub": "another"})):
        provider.answers["/userinfo"] = answer
        assert (await link(await signed_in(world, "editor"), provider, **adfs | {"upn": None})).location == "/account/"
        assert await arrives_anew(world, provider, **adfs) == 400
    await link(await signed_in(world, "editor"), provider, **adfs)
    provider.asked.clear()
    assert (await arrives_as(world, provider, **adfs), "/userinfo" in provider.asked) == ("editor", False)
    told = {"sub": "one", "email": "viewer@example.org", "email_verified": True}
    for answer, outcome in (
        (provider.signed(told | {"aud": [CLIENT_ID]}), "viewer"),
        (provider.signed(told | {"aud": "another"}), 400),
        (jwt.encode(told, None, "none"), 400),
    ):
        provider.answers["/userinfo"] = 200, answer
        assert await arrives_anew(world, provider, **adfs) == outcome
    assert "for-userinfo" not in world.log()


async def test_trust_covers_an_email_of_which_the_provider_says_nothing(make_world, provider):
    world = await make_world(oidc=provider.settings | {"trust_emails": True})
    provider.userinfo = {"sub": "one"}
    for said in ({}, {"email": None, "upn": "viewer@example.org"}, {"email": None, "emails": ["viewer@example.org"]}):
        assert await arrives_anew(world, provider, email_verified=None, **said) == "viewer"
    assert await arrives_anew(world, provider, email_verified="false") == 400
    assert await arrives_anew(world, provider, email=None, preferred_username="viewer@example.org") == 400
    provider.userinfo = {"sub": "one", "email_verified": False}
    assert await arrives_anew(world, provider, email_verified=None) == 400


@pytest.mark.filterwarnings("ignore::jwt.warnings.InsecureKeyLengthWarning")
async def test_clients_token_answers_keys_and_descriptions_differ(world, provider, start):
    provider.described = {
        "issuer": provider.issuer + "/",
        "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
        "userinfo_endpoint": "",
        "authorization_response_iss_parameter_supported": None,
    }
    for provider.takes in ("raw", "post"):
        assert await arrives_as(world, provider) == "viewer"
    provider.asked.clear()
    secret = CLIENT_SECRET * 2
    other = await start(oidc=provider.settings | {"client_auth": "client_secret_post", "client_secret": secret})
    assert (await arrives_as(other, provider), provider.asked.count("/token")) == (502, 1)
    for provider.token_answer in (urlencode, lambda answer: "\ufeff" + json.dumps(answer | {"access_token": None})):
        assert await arrives_as(world, provider) == "viewer"
    nameless = jwt.algorithms.ECAlgorithm.to_jwk(provider.keys["first"].public_key(), True)
    provider.answers["/keys"] = 200, {"keys": [None, {"kty": "EC", "x": 1}, nameless | {"use": None, "alg": None}]}
    assert await arrives_as(world, provider) == "viewer"
    for offered, key, outcome in ((["HS256"], secret, "viewer"), (["HS256"], "x" * 40, 502), (None, secret, 502)):
        provider.described["id_token_signing_alg_values_supported"], visitor = offered, Visitor(other)
        url = (await visitor.get("/login/oidc/")).location
        back = provider.approve(url, sign=lambda said, key=key: answer_with(provider, jwt.encode(said, key, "HS256")))
        page = await visitor.get(back)
        assert (await who(visitor) or page.status) == outcome
    provider.described["issuer"] = provider.issuer + "/{tenantid}/v2.0"
    assert (await Visitor(world).get("/login/oidc/")).status == 502
    assert "directory (tenant) ID" in world.log() and CLIENT_SECRET not in world.log()


def answer_with(provider, id_token):
    provider.answers["/token"] = 200, {"id_token": id_token}


async def test_the_button_asks_for_a_choice_after_signing_out_or_not_linked(world, provider):
    async def leave():
        return query_of((await visitor.get("/login/oidc/?next=/x")).location)

    async def refuse(asked, error):
        return await visitor.get(f"/login/oidc/callback/?error={error}&state={asked['state']}")

    visitor = Visitor(world)
    await come_back(visitor, provider, email="stranger@example.org")
    assert (await leave())["prompt"] == "select_account"
    await come_back(visitor, provider)
    assert "prompt" not in await leave()
    await visitor.post("/logout/")
    assert (await refuse(await leave(), "access_denied")).status == 400
    again = query_of((await refuse(await leave(), "invalid_request")).location)
    assert (again["prompt"], (await refuse(again, "invalid_request")).value("next")) == ("login", "/x")
    provider.described = {"prompt_values_supported": ["none", "login"]}
    assert (await leave())["prompt"] == "login"


async def test_an_invited_person_makes_their_account_through_it(world, provider):
    _, secret = await as_user(world, "bees_admin", invitations.create, {"email": "new@example.org"})
    visitor = Visitor(world)
    await visitor.get("/login/?next=/account/%3Fpage%3D2")
    button = (await visitor.get(invitations.path(secret))).find("a", text="Sign in with Coop")[0]["href"]
    assert (await visitor.get(button, {"Sec-Fetch-Site": "cross-site"})).location.startswith("/invitation/")
    for said in ({"email": "other@example.org"}, {"email": "new@example.org", "email_verified": None}):
        page = await visitor.get(provider.approve((await visitor.get(button)).location, **said))
        assert page.find("a", text="Back to the invitation") and not world.view.guests
    assert world.view.challenges and secret not in str(list(world.view.challenges))
    provider.userinfo = {"sub": "one", "given_name": "Zoë"}
    page = await visitor.get(provider.approve((await visitor.get(button)).location, email="New@example.org"))
    assert (page.location, "now a guest" in page.notice) == ("/account/?page=2", True)
    user, [guest] = world.user("new@example.org"), world.view.guests
    assert (user.first_name, user.tenant_id, user.password_hash, user.email_unproven) == ("Zoë", None, "", False)
    assert (guest.user_id, guest.waiting_since, len(world.view.invitations)) == (user.id, None, 0)


async def test_it_is_reached_through_the_proxy_of_the_environment(make_world, cleanup, tmp_path, monkeypatch):
    certificates, heads = Certificates(tmp_path), []
    provider = StandIn(cleanup, ssl_options=certificates.for_server())
    port = int(provider.issuer.rpartition(":")[2])

    async def pipe(reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
        writer.close()

    async def relay(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        if base64.b64encode(b"gate:hush@1") not in heads[-1]:
            writer.write(b"HTTP/1.1 407 Who are you\r\n\r\n")
            writer.close()
            return
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(b"HTTP/1.0 200 Connection established\r\n\r\n")
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer), return_exceptions=True)

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    cleanup.callback(server.close)
    place = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    world = await make_world(oidc=provider.settings, proxy={"ca_file": certificates.authority})
    for name in ("https_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NO_PROXY", "example.org, 127.0.0.1:1")
    monkeypatch.setenv("HTTPS_PROXY", f"http://gate:hush%401@{place}")
    assert (await arrives_as(world, provider), len(heads)) == ("viewer", len(provider.asked))
    assert heads[0].startswith(f"CONNECT 127.0.0.1:{port} HTTP/1.1\r\n".encode())
    for url in (f"gate:hush@{place}", f"socks5://gate:hush@{place}"):
        monkeypatch.setenv("HTTPS_PROXY", url)
        assert (await Visitor(world).get("/login/oidc/")).status == 502
    assert "answered 407" in world.log() and "hush" not in world.log()
    for spared in ("*", "a.example,127.0.0.0/8", f"127.0.0.1:{port}"):
        monkeypatch.setenv("NO_PROXY", spared)
        assert (await Visitor(world).get("/login/oidc/")).status == 302
