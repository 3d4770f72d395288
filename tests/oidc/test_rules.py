"""Who gets in, who may set a client up, and what its tokens and keys are good for."""

import time

import jwt
import pytest
from msgspec.structs import replace

from gatekeeper.core.auth.oidc_server import id_tokens
from gatekeeper.core.directory import guests, services
from gatekeeper.stores.interface import AuditQuery
from tests.handlers.pages.visitor import signed_in
from tests.oidc.client import CALLBACK, Application, error_of, set_up
from tests.oidc.test_protocol import INVALID_GRANT, INVALID_TOKEN, alter
from tests.support.providers import query_of


async def test_the_rules_are_asked_again_at_every_step(start):
    wiki = await set_up(await start(login={"require_otp_for_admins": True}))
    running, view = wiki.running, wiki.running.view
    service, user, [grant] = view.services.named("code", "WIKI"), running.user("ada"), view.grants
    for record, changes, silently, outcome in [
        (grant, {"expires_at": 1e9}, "access_denied", "Ihr Zugang zu Wiki ist abgelaufen"),
        (user, {"group_ids": ()}, "access_denied", "keinen Zugang zu Wiki"),
        (service, {"tenant_ids": ()}, "access_denied", "Wiki wird Ihrer Organisation nicht angeboten"),
        (service, {"active": False}, "access_denied", "Wiki ist zurzeit deaktiviert"),
        (user, {"tenant_admin": True}, "interaction_required", "/account/second-factor/?next=/oidc/authorize/"),
        (user, {"expires_at": 1e9}, "login_required", "/login/?next=/oidc/authorize/"),
        (view.tenants.named("olives"), {"active": False}, "login_required", "/login/?next=/oidc/authorize/"),
    ]:
        ada = await signed_in(running, "ada")
        tokens, code = await wiki.tokens(ada), (await wiki.ask(ada))["code"]
        await running.change(lambda draft, changed: draft.put(changed), replace(record, **changes))
        assert error_of(await wiki.userinfo(tokens)) == INVALID_TOKEN, changes
        assert error_of(await wiki.refresh(tokens)) == error_of(await wiki.trade(code)) == INVALID_GRANT, changes
        assert (await wiki.ask(ada, prompt="none"))["error"] == silently
        page = await ada.get(wiki.path(), {"Accept-Language": "de"})
        assert outcome in (page.location or page.text), changes
        if not page.location:
            [back] = page.find("a", text="Zurück zu Wiki")
            assert (page.status, query_of(back["href"])["error"]) == (403, "access_denied")
        assert len(view.authorizations) == 0
        await running.change(lambda draft, former: draft.put(former), record)

    await alter(running, "grants", expires_at=int(time.time()) + 600)
    tokens = await wiki.tokens()
    assert tokens["expires_in"] <= 600
    [live] = view.authorizations
    await alter(running, "authorizations", access_tokens=(replace(live.access_tokens[0], expires_at=time.time()),))
    assert error_of(await wiki.userinfo(tokens)) == INVALID_TOKEN
    await alter(running, "sessions", expires_at=time.time())
    assert error_of(await wiki.refresh(tokens)) == INVALID_GRANT


async def test_no_name_passes_for_another_tenants_and_a_read_only_user_has_no_role_that_writes(wiki):
    running, name = wiki.running, "../olives/crew,olives/crew"
    await running.apply(
        services=[{"code": "WIKI", "access": "open"}],
        groups=[{"tenant": "bees", "name": name}],
        users=[{"username": "cy", "groups": [name]}, {"username": "ada", "read_only": True}],
    )
    cy, ada = [await wiki.claims(await wiki.tokens(await signed_in(running, one))) for one in ("cy", "ada")]
    assert (cy["groups"], cy["roles"], ada["roles"]) == (["bees/..%2Folives%2Fcrew%2Colives%2Fcrew"], [], [])


async def test_a_guest_gets_in_by_a_hosts_role_and_their_own_admins_do_not_learn_of_it(wiki):
    running, olives = wiki.running, wiki.running.view.tenants.named("olives").id
    await running.change(guests.create, {"tenant_id": olives, "user_id": running.user("cy").id})
    grant = {"user": "cy", "tenant": "olives", "service": "WIKI", "role": "editor", "scope": "tenant"}
    await running.apply(services=[{"code": "WIKI", "tenants": ["olives"]}], grants=[grant])
    claims = await wiki.claims(await wiki.tokens(await signed_in(running, "cy")))
    assert (claims["tenant"], claims["roles"], "email_verified" in claims) == ("bees", ["olives/editor"], False)
    [entry] = await running.gateway.state.store.audit(AuditQuery(text="application_opened"))
    assert (entry.actor, entry.detail, entry.tenant_id) == ("cy", "Wiki", None)
    await alter(running, "grants", expires_at=1e9)
    assert (await (await signed_in(running, "cy")).get(wiki.path())).status == 403
    await running.gateway.trail.flush()
    [entry] = await running.gateway.state.store.audit(AuditQuery(category="refusal"))
    assert ("Wiki" in entry.detail, entry.tenant_id) == (True, None)


@pytest.mark.parametrize("separate", [False, True])
async def test_its_tokens_open_nothing_else_and_ours_are_not_its(start, separate):
    wiki = await set_up(await start(tokens={"algorithm": "RS256", "signing_key": "", "separate": separate}))
    running, tokens = wiki.running, await wiki.tokens(await signed_in(wiki.running, "admin"))
    for token in (tokens[name] for name in ("access_token", "refresh_token", "id_token")):
        for path in ("/api/me/", "/api/admin/users/", "/api/auth/check/?service=wiki", "/api/proxy/wiki/x"):
            assert (await wiki.http.get(path, headers={"Authorization": f"Bearer {token}"})).status == 401, path
        assert (await wiki.http.post("/api/validate_token/", {"token": token, "token_type": "access"})).status == 400
        assert (await wiki.http.post("/api/token/refresh/", {"refresh": token})).status == 401
    [for_services] = jwt.PyJWKSet.from_dict((await wiki.http.get("/.well-known/jwks.json")).json).keys
    with pytest.raises(jwt.InvalidSignatureError):
        jwt.decode(tokens["id_token"], for_services, ["RS256"], audience="WIKI")
    ours = await running.tokens("admin")
    for token in (ours.access, ours.refresh, tokens["id_token"], tokens["refresh_token"], tokens["access_token"][:-1]):
        assert error_of(await wiki.userinfo({"access_token": token})) == INVALID_TOKEN
    for token in (ours.refresh, tokens["access_token"]):
        assert error_of(await wiki.refresh({"refresh_token": token})) == INVALID_GRANT
    assert (await wiki.userinfo(tokens)).status == 200


async def test_only_a_platform_admin_sets_a_client_up(wiki):
    running, service = wiki.running, wiki.running.view.services.named("code", "WIKI")
    path, page = f"/api/admin/services/{service.id}/", f"/admin/services/{service.id}/"
    await running.apply(users=[{"username": "robot", "may_register": ["wiki"]}])
    admin, tokens = await running.client("admin"), await wiki.tokens()
    for client in (await running.client("cy"), await running.client("robot")):
        assert (await client.patch(path, {"redirect_uris": ["https://example.org/"]})).status == 403
        assert (await client.post(f"{path}client-secret/")).status == 403
    route = {"base_url": "http://127.0.0.1:9/", "service_name": "wiki", "endpoint": "x"}
    assert (
        await client.post("/api/register_service/", route | {"redirect_uris": ["https://example.org/"]})
    ).status == 201
    wrong = ["", "/cb", "http://example.org/", "https://*.example.org/", "https://a.org/#x", "https://u@a.org/"]
    wrong += ["javascript:alert(1)", "https://a.org/a b", "https://a.org\\@b.org/", "http://localhost.example.org/"]
    changes = [{field: [one]} for one in wrong for field in ("redirect_uris", "post_logout_redirect_uris")]
    for change in (*changes, {"access": "scoped"}, {"policy": "irrigation"}):
        refusal = await admin.patch(path, change)
        assert refusal.status == 400 and "redirect_uris" in refusal.json["detail"], change
    assert running.view.services[service.id] == service
    assert (await admin.post("/api/admin/services/FC/client-secret/")).status == 400

    made = (await admin.post(f"{path}client-secret/")).json
    assert error_of(await wiki.refresh(tokens)) == (401, "invalid_client")
    assert (await Application(running, made["client_id"], made["client_secret"]).refresh(tokens)).status == 200
    console = await signed_in(running, "admin")
    question = await console.post(f"{page}client-secret/")
    wiki.secret = (await console.confirm(f"{page}client-secret/", question)).secret
    tokens, shown = await wiki.tokens(), (await console.get(page)).text + (await admin.get(path)).text
    assert f"Issuer {running.url} Client ID WIKI" in shown
    assert wiki.secret not in shown and running.view.client_secrets[service.id].secret_hash not in shown

    typed = " https://a.example.org/cb \r\n\r\nhttps://b.example.org\r\n"
    await console.post("/admin/services/new/", name="New", proxy_name="new", access="open", redirect_uris=typed)
    assert running.view.services.named("code", "NEW").redirect_uris == (
        "https://a.example.org/cb",
        "https://b.example.org",
    )

    for addresses in ((), (CALLBACK, "http://localhost:3000/cb", "http://[::1]/")):
        await running.change(services.update, service.id, {"redirect_uris": addresses})
    assert (len(running.view.client_secrets), error_of(await wiki.userinfo(tokens))) == (0, INVALID_TOKEN)


async def test_the_key_rotates_by_itself_and_by_command(wiki, command):
    running, ada = wiki.running, await signed_in(wiki.running, "ada")

    async def keys():
        published = [key["kid"] for key in (await wiki.http.get("/oidc/keys/")).json["keys"]]
        return published, jwt.get_unverified_header((await wiki.tokens(ada))["id_token"])["kid"]

    oldest, ([first], _) = await wiki.tokens(ada), await keys()
    await alter(running, "id_token_keys", created_at=time.time() - id_tokens.ROTATION_SECONDS - 1)
    (second, *others), signer = await keys()
    assert (others, signer) == ([first], first)
    await alter(running, "id_token_keys", signs_from=time.time())
    assert await keys() == ([second, first], second)
    assert "code" in await wiki.ask(ada, id_token_hint=oldest["id_token"])

    done = await command("keys", "rotate", "--id-tokens", "--revoke")
    [third], signer = await keys()
    assert (done.returncode, signer, third in done.stdout, third in (first, second)) == (0, third, True, False)
    assert (await wiki.ask(ada, id_token_hint=oldest["id_token"]))["error"] == "invalid_request"
    await command("keys", "rotate", JWT_SIGNING_KEY="")
    (_, *others), signer = await keys()
    assert (others, signer) == ([third], third)
