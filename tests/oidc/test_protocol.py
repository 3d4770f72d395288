"""The code flow, held to OpenID Connect Core's basic profile, RP-Initiated Logout, RFC 9207 and RFC 9700."""

import asyncio
import time
from urllib.parse import unquote, urlencode

import jwt
from msgspec.structs import replace

from gatekeeper.core.auth.oidc_server import authorizations
from gatekeeper.stores.interface import AuditQuery
from tests.handlers.pages.test_provider import come_back
from tests.handlers.pages.visitor import Visitor, signed_in, stored
from tests.oidc.client import CALLBACK, GOODBYE, VERIFIER, Application, basic, error_of, s256, set_up
from tests.support.http import FORM, eventually
from tests.support.mongod import on_both_stores
from tests.support.providers import StandIn, query_of

INVALID_GRANT, INVALID_TOKEN = (400, "invalid_grant"), (401, "invalid_token")
FROM_ELSEWHERE = {"Content-Type": FORM, "Sec-Fetch-Site": "cross-site"}


def alter(running, table, **fields):
    return running.change(lambda draft: [draft.put(replace(one, **fields)) for one in getattr(draft, table)])


async def sign_in_at(visitor, page, name="ada"):
    """The answer of the authorization endpoint, after the sign-in page to which `page` leads."""
    form = await visitor.get(page.location)
    assert "to continue to Wiki" in form.text and "form-action" not in form.headers["Content-Security-Policy"]
    return await visitor.get((await visitor.log_in(name, next=form.value("next"))).location)


async def test_a_whole_sign_in_leaves_no_secret_in_the_store_or_the_log(wiki):
    running, visitor = wiki.running, Visitor(wiki.running)
    found = (await wiki.http.get("/.well-known/openid-configuration")).json
    assert (found["issuer"], found["token_endpoint"]) == (running.url, f"{running.url}/oidc/token/")
    page = await visitor.get(wiki.path(nonce="n-1", unknown="ignored", max_age="", **s256(VERIFIER)))
    answer = wiki.answer_in(await sign_in_at(visitor, page))
    assert answer == {"site": "a b", "code": answer["code"], "state": "a b&c", "iss": running.url}

    headers = basic("WIKI", wiki.secret)
    traded = await wiki.trade(answer["code"], code_verifier=VERIFIER, client_secret=None, headers=headers)
    tokens, [session] = traded.json, running.view.sessions
    assert (traded.headers["Cache-Control"], tokens["token_type"], tokens["expires_in"]) == ("no-store", "Bearer", 3600)
    rights = {"sub": running.user("ada").id, "tenant": "olives", "groups": ["olives/crew"], "roles": ["olives/editor"]}
    person = {"name": "Ada", "given_name": "Ada", "preferred_username": "ada"}
    person |= rights | {"email": "ada@example.org", "email_verified": False}
    claims = await wiki.claims(tokens)
    assert claims.items() >= (person | {"nonce": "n-1", "auth_time": int(session.created_at)}).items()
    assert claims.keys() <= set(found["claims_supported"])
    assert (await wiki.userinfo(tokens)).json == person
    assert (await wiki.http.post("/oidc/userinfo/", form={"access_token": tokens["access_token"]})).json == person
    assert (await wiki.userinfo(await wiki.tokens(visitor, scope="openid phone"))).json == rights

    renewed = (await wiki.refresh(tokens, scope="openid")).json
    again = await wiki.claims(renewed)
    assert (again["sub"], again["auth_time"], "nonce" in again) == (claims["sub"], claims["auth_time"], False)
    assert [(await wiki.userinfo(one)).json for one in (tokens, renewed)] == [person, rights]
    assert error_of(await wiki.refresh(renewed, scope="openid groups")) == (400, "invalid_scope")
    assert (await wiki.refresh(renewed)).json["scope"] == "openid profile email"

    trail = await running.gateway.state.store.audit(AuditQuery())
    assert {"sign_in.application_opened", "client_secret.created"} <= {entry.event for entry in trail}
    kept = f"{stored(running)} {trail} {running.log()}"
    secrets = [one[name] for one in (tokens, renewed) for name in ("access_token", "refresh_token", "id_token")]
    secrets = [answer["code"], wiki.secret, tokens["refresh_token"][:64], *(one[-43:] for one in secrets)]
    assert [secret for secret in secrets if secret in kept] == []


async def test_a_bad_request_for_a_code_is_answered_only_at_an_exact_address(wiki):
    ada, public = await signed_in(wiki.running, "ada"), Application(wiki.running, "APP")
    addresses = [None, f"{CALLBACK}&x", CALLBACK.upper(), unquote(CALLBACK), CALLBACK[:32], GOODBYE, [CALLBACK] * 2]
    nowhere = [{"client_id": one} for one in (None, "wiki", "FC", ["WIKI"] * 2, b"\xff")]
    for changes in (*nowhere, *({"redirect_uri": one} for one in addresses)):
        page = await ada.get(wiki.path(response_type="token", **changes))
        assert (page.status, page.location) == (400, None), changes
        assert f"does not know its {next(iter(changes))}" in page.text
    others = (await public.trade((await public.ask(ada, **s256(VERIFIER)))["code"], code_verifier=VERIFIER)).json
    before = stored(wiki.running)
    for client, changes, error in [
        (wiki, {"response_type": None}, "invalid_request"),
        (wiki, {"response_type": "token"}, "unsupported_response_type"),
        (wiki, {"response_type": "code id_token"}, "unsupported_response_type"),
        (wiki, {"response_mode": "fragment"}, "invalid_request"),
        (wiki, {"scope": "profile"}, "invalid_scope"),
        (wiki, {"nonce": ["a", "a"]}, "invalid_request"),
        (wiki, {"nonce": "n" * 513}, "invalid_request"),
        (wiki, {"nonce": b"\xff"}, "invalid_request"),
        (wiki, {"prompt": "none login"}, "invalid_request"),
        (wiki, {"max_age": "-1"}, "invalid_request"),
        (wiki, {"request": "a.b.c"}, "request_not_supported"),
        (wiki, {"request_uri": "urn:example:a"}, "request_uri_not_supported"),
        (wiki, {"id_token_hint": "é.b.c"}, "invalid_request"),
        (wiki, {"id_token_hint": others["id_token"]}, "invalid_request"),
        (wiki, s256(VERIFIER) | {"code_challenge_method": "plain"}, "invalid_request"),
        (wiki, s256(VERIFIER) | {"code_challenge_method": None}, "invalid_request"),
        (wiki, s256(VERIFIER) | {"code_challenge": None}, "invalid_request"),
        (public, {}, "invalid_request"),
    ]:
        answer = await client.ask(ada, **changes)
        assert (answer["error"], answer["state"], answer["iss"]) == (error, "a b&c", wiki.running.url), changes
    assert stored(wiki.running) == before

    stranger = Visitor(wiki.running)  # RFC 9700, 4.11.2: who is not signed in is led away only by prompt=none
    page = await stranger.get(wiki.path(scope="profile"))
    [back] = page.find("a", text="Back to Wiki")
    assert (page.status, page.location, query_of(back["href"])["error"]) == (400, None, "invalid_scope")
    assert "not set up correctly" in page.text and "The scope must include openid" in page.text
    assert (await wiki.ask(stranger, scope="profile", prompt="none"))["error"] == "invalid_scope"


async def test_the_issuer_is_not_the_callers_to_choose(wiki, start):
    code, host = (await wiki.ask(await signed_in(wiki.running, "ada")))["code"], {"Host": "other.example.org"}
    discovery = "/.well-known/openid-configuration"
    for answer in (
        await wiki.http.get(discovery, headers=host),
        await wiki.http.get(wiki.path(prompt="none"), headers=host),
        await wiki.trade(code, headers=host),
    ):
        assert (answer.status, "server.public_url" in answer.text) == (400, True)
    assert (await wiki.trade(code)).status == 200
    named = await start(server={"public_url": "https://auth.example.org"})
    assert (await named.anonymous.get(discovery, headers=host)).json["issuer"] == "https://auth.example.org"


async def test_what_is_optional_in_a_request_is_no_hindrance(wiki):
    ada = await signed_in(wiki.running, "ada")
    optional = {"display": "popup", "login_hint": "bo", "ui_locales": "se", "claims_locales": "se", "acr_values": "1 2"}
    optional |= {"claims": '{"userinfo":{"name":{"essential":true}}}', "scope": "phone address offline_access openid"}
    assert (await wiki.claims(await wiki.tokens(ada, **optional)))["sub"] == wiki.running.user("ada").id


async def test_auth_time_is_when_the_gateways_own_provider_had_proof(start, cleanup):
    provider = StandIn(cleanup)
    wiki = await set_up(await start(oidc=provider.settings))
    for ago in (300, 5000):
        ada, proved = Visitor(wiki.running), int(time.time()) - ago
        await come_back(ada, provider, email="ada@example.org", auth_time=proved)
        assert (await wiki.claims(await wiki.tokens(ada, max_age="9999")))["auth_time"] == proved
        assert (await wiki.ask(ada, prompt="none", max_age="200"))["error"] == "login_required"


async def test_a_code_is_bound_to_its_client_address_verifier_and_minute(wiki):
    ada, public, pkce = await signed_in(wiki.running, "ada"), Application(wiki.running, "APP"), s256(VERIFIER)
    for client, asked, sent in [
        (wiki, {}, {"redirect_uri": f"{CALLBACK}2"}),
        (wiki, {}, {"redirect_uri": None}),
        (wiki, {}, {"code_verifier": VERIFIER}),
        (wiki, pkce, {}),
        (wiki, s256("short"), {"code_verifier": "short"}),
        (wiki, pkce, {"code_verifier": VERIFIER, "client_id": "APP", "client_secret": None}),
        (public, pkce, {"code_verifier": pkce["code_challenge"]}),
    ]:
        assert error_of(await client.trade((await client.ask(ada, **asked))["code"], **sent)) == INVALID_GRANT, sent

    code = (await wiki.ask(ada))["code"]
    for sent, error in [
        ({"client_secret": None}, (401, "invalid_client")),
        ({"client_secret": "wrong"}, (401, "invalid_client")),
        ({"client_id": "APP"}, (401, "invalid_client")),
        ({"client_id": "FC", "client_secret": None}, (401, "invalid_client")),
        ({"client_secret": None, "headers": basic("WIKI", "")}, (401, "invalid_client")),
        ({"headers": {"Authorization": "Basic \xff"}}, (401, "invalid_client")),
        ({"headers": basic("WIKI", wiki.secret)}, (400, "invalid_request")),
        ({"redirect_uri": [CALLBACK] * 2}, (400, "invalid_request")),
        ({"grant_type": None}, (400, "invalid_request")),
        ({"grant_type": "password"}, (400, "unsupported_grant_type")),
        ({"grant_type": "refresh_token", "refresh_token": code}, INVALID_GRANT),
    ]:
        answer = await wiki.trade(code, **sent)
        assert (error_of(answer), "WWW-Authenticate" in answer.headers) == (error, error[0] == 401), sent
    assert error_of(await wiki.http.get("/oidc/token/")) == (405, "invalid_request")
    tokens = (await wiki.trade(code)).json  # none of those has spent it
    assert error_of(await public.refresh(tokens)) == INVALID_GRANT

    for _ in range(authorizations.MOST_OF_A_CLIENT + 1):
        code = (await wiki.ask(ada))["code"]
    waiting = [one for one in wiki.running.view.authorizations if not one.refresh_hash]
    assert len(waiting) == authorizations.MOST_OF_A_CLIENT and waiting[0].expires_at < time.time() + 61
    assert (await wiki.refresh(tokens)).status == 200
    await alter(wiki.running, "authorizations", expires_at=time.time())
    assert error_of(await wiki.trade(code)) == INVALID_GRANT


@on_both_stores
async def test_two_gateways_are_one_provider_and_any_reuse_ends_all_that_a_code_gave(start):
    one, two = [await start(server={"public_url": "https://auth.example.org/gate"}) for _ in range(2)]
    assert (await two.anonymous.get("/.well-known/openid-configuration")).status == 404
    here = await set_up(one)
    there, ada = Application(two, "WIKI", here.secret), await signed_in(one, "ada")
    await eventually(lambda: len(two.view.client_secrets))
    assert len(two.view.id_token_keys) == 0
    first, second = await asyncio.gather(*(side.http.get("/gate/oidc/keys/") for side in (here, there)))
    assert first.json == second.json and len(first.json["keys"]) == 1

    code = (await here.ask(ada))["code"]
    lost, won = sorted(await asyncio.gather(here.trade(code), there.trade(code)), key=lambda answer: -answer.status)
    assert (won.status, error_of(lost)) == (200, INVALID_GRANT)
    assert (error_of(await here.userinfo(won.json)), error_of(await there.refresh(won.json))) == (
        INVALID_TOKEN,
        INVALID_GRANT,
    )

    beside, oldest = await here.tokens(ada), (await there.trade((await here.ask(ada))["code"])).json
    assert (await here.claims(oldest))["sub"] == (await here.userinfo(oldest)).json["sub"]
    newest = (await there.refresh((await here.refresh(oldest)).json)).json
    assert (await here.userinfo(newest)).status == 200
    assert error_of(await here.refresh(oldest)) == error_of(await there.refresh(newest)) == INVALID_GRANT
    assert (error_of(await there.userinfo(newest)), (await there.userinfo(beside)).status) == (INVALID_TOKEN, 200)
    assert len(await one.gateway.state.store.audit(AuditQuery(text="token_reused"))) == 2


async def test_prompt_max_age_and_a_hint_ask_for_a_new_sign_in_once(wiki):
    running, ada = wiki.running, await signed_in(wiki.running, "ada")
    assert (await wiki.ask(Visitor(running), prompt="none"))["error"] == "login_required"
    admins = (await wiki.tokens(await signed_in(running, "admin")))["id_token"]
    earlier = await wiki.tokens(ada, prompt="consent")
    assert "code" in await wiki.ask(ada, prompt="none", id_token_hint=earlier["id_token"])
    for changes in ({"prompt": "login"}, {"max_age": "0"}, {"max_age": "999"}, {"prompt": "select_account"}):
        began = int(time.time())
        await alter(running, "sessions", created_at=began - 1000)
        assert (await wiki.claims(await wiki.tokens(ada, max_age="9999")))["auth_time"] == began - 1000
        page = await ada.get(wiki.path(**changes))
        assert (await ada.get(query_of(page.location)["next"])).location == page.location  # no way round the form
        code = wiki.answer_in(await sign_in_at(ada, page))["code"]
        assert (await wiki.claims((await wiki.trade(code)).json))["auth_time"] >= began
    assert (await wiki.refresh(earlier)).status == 200  # it has passed from session to session

    for changes in ({"max_age": "0"}, {"id_token_hint": admins}):
        assert (await wiki.ask(ada, prompt="none", **changes))["error"] == "login_required"
    page = await ada.get(wiki.path(id_token_hint=admins))
    assert admins[-43:] not in page.location
    assert wiki.answer_in(await sign_in_at(ada, page))["error"] == "login_required"
    assert "code" in wiki.answer_in(await sign_in_at(ada, await ada.get(wiki.path(id_token_hint=admins)), "admin"))
    assert error_of(await wiki.userinfo(earlier)) == INVALID_TOKEN  # but not to someone else's

    await alter(running, "sessions", remembered=True)  # by the gateway's own provider, who knows since when
    assert "auth_time" not in await wiki.claims(await wiki.tokens(ada))
    assert (await wiki.ask(ada, prompt="none", max_age="9999"))["error"] == "login_required"
    next_url = query_of((await ada.get(wiki.path(prompt="login"))).location)["next"]
    await ada.log_in("ada")
    await alter(running, "sessions", remembered=True)
    assert wiki.answer_in(await ada.get(next_url))["error"] == "login_required"  # and no endless round


async def test_a_post_from_the_application_works_with_or_without_cookies(wiki):
    ada, stranger, body = (
        await signed_in(wiki.running, "ada"),
        Visitor(wiki.running),
        urlencode(wiki.request(prompt="none")),
    )
    page = await ada.request("POST", "/oidc/authorize/", body, FROM_ELSEWHERE)
    assert page.status == 303 and "code" in wiki.answer_in(page)
    page = await stranger.request("POST", "/oidc/authorize/", body, FROM_ELSEWHERE)
    tokens = (await wiki.trade(wiki.answer_in(await ada.get(page.location))["code"])).json
    body = urlencode({"id_token_hint": tokens["id_token"], "post_logout_redirect_uri": GOODBYE, "state": "s"})
    page = await stranger.request("POST", "/oidc/logout/", body, FROM_ELSEWHERE)
    assert (await ada.get(page.location)).location == f"{GOODBYE}?state=s"
    assert (len(wiki.running.view.sessions), error_of(await wiki.refresh(tokens))) == (0, INVALID_GRANT)


async def test_only_this_sessions_id_token_signs_out_unasked(wiki):
    running, ada = wiki.running, await signed_in(wiki.running, "ada")
    tokens, elsewhere = await wiki.tokens(ada), (await wiki.tokens())["id_token"]
    own, back = {"id_token_hint": tokens["id_token"]}, {"post_logout_redirect_uri": GOODBYE}
    unsigned = jwt.encode(
        await wiki.claims(tokens), None, "none", jwt.get_unverified_header(tokens["id_token"]) | {"alg": "none"}
    )
    for query, status, leads_to in [
        ({}, 200, "/login/"),
        (back | {"client_id": "WIKI"}, 200, GOODBYE),
        (back | {"id_token_hint": elsewhere}, 200, GOODBYE),
        (back, 400, None),
        (back | {"id_token_hint": unsigned}, 400, None),
        (back | own | {"client_id": "APP"}, 400, None),
        (back | own | {"state": ["a", "b"]}, 400, None),
        (own | {"post_logout_redirect_uri": f"{GOODBYE}/"}, 400, None),
    ]:
        path = f"/oidc/logout/?{urlencode(query, doseq=True)}"
        page = await ada.get(path)
        assert (page.status, "Sign out?" in page.text, "not set up" in page.text) == (status, True, status == 400), (
            query
        )
        assert (await ada.post(path, _xsrf="ff" * 16)).status == 403
        assert (await Visitor(running).get(path)).location == leads_to
        other = await signed_in(running, "bo")
        assert (await other.post(path, **(await other.get(path)).form("Sign out"))).location == (leads_to or "/login/")
        assert running.view.sessions.where(user_id=running.user("bo").id) == []
    assert (await ada.get(f"/oidc/logout/?{urlencode(own)}", {"Sec-Purpose": "prefetch"})).status == 200
    assert (await wiki.userinfo(tokens)).status == 200
    assert (await ada.get(f"/oidc/logout/?{urlencode(own | back)}")).location == GOODBYE
    assert error_of(await wiki.userinfo(tokens)) == INVALID_TOKEN


async def test_scripts_may_call_from_a_clients_origin_and_never_with_cookies(wiki):
    asked, ours, theirs = {"Access-Control-Request-Method": "POST"}, "https://wiki.example.org", "https://example.org"
    for path, allowed in [
        ("/.well-known/openid-configuration", ["*", "*"]),
        ("/oidc/token/", [ours, None]),
        ("/oidc/userinfo/", [ours, None]),
        ("/oidc/authorize/", [None, None]),
    ]:
        for method in ("OPTIONS", "POST"):
            answers = [await wiki.http.request(method, path, headers=asked | {"Origin": one}) for one in (ours, theirs)]
            assert [answer.headers.get("Access-Control-Allow-Origin") for answer in answers] == allowed, path
            assert "Access-Control-Allow-Credentials" not in answers[0].headers
    preflight = await wiki.http.options("/oidc/userinfo/", headers=asked | {"Origin": ours})
    assert preflight.status == 204 and "Authorization" in preflight.headers["Access-Control-Allow-Headers"]
    bare = await (await signed_in(wiki.running, "ada")).get("/oidc/userinfo/")
    assert (bare.status, bare.headers["WWW-Authenticate"]) == (401, 'Bearer realm="oidc"')
