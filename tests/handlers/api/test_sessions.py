"""Logging in and out, refreshing and validating."""

import asyncio
import time

import jwt
import pytest
from passlib.hash import django_pbkdf2_sha256

from gatekeeper.core.auth import api_keys
from gatekeeper.core.directory import tenants, users
from tests.support.gateways import PASSWORD, SIGNING_KEY
from tests.support.http import Client, multipart
from tests.support.mongod import on_both_stores

NO_ACCOUNT = "No active account found with the given credentials."
STALE = {"Authorization": "Bearer stale"}


def claims_of(token):
    return jwt.decode(token, SIGNING_KEY, ["HS256"])


def resigned(token, key=SIGNING_KEY, algorithm="HS256", **changes):
    claims = {name: value for name, value in (claims_of(token) | changes).items() if value is not None}
    return jwt.encode(claims, key, algorithm)


def log_in(world, name="viewer", password=PASSWORD, **options):
    return world.anonymous.post("/api/login/", {"username": name, "password": password}, **options)


async def status_of(world, token):
    return (await Client(world.url, token).get("/api/me/")).status


async def test_login_takes_a_name_or_an_email_in_any_case_and_encoding(world):
    for path, options in [
        ("/api/login/", {"json": {"username": " VIEWER ", "password": PASSWORD, "unknown": [1]}, "headers": STALE}),
        ("/api/login", {"form": {"username": "Viewer@Example.org", "password": PASSWORD}}),
        ("//api/login/", multipart([("email", "viewer@example.org"), ("password", PASSWORD)])),
    ]:
        answer = await world.anonymous.post(path, **options)
        assert (answer.status, list(answer.json), answer.json["success"]) == (
            200,
            ["success", "access", "refresh"],
            True,
        )
        assert answer.headers["Cache-Control"] == "no-store"
        assert claims_of(answer.json["access"])["username"] == "viewer"


async def test_tokens_carry_the_claims_that_services_read(world):
    pair = (await log_in(world)).json
    access, refresh, user = claims_of(pair["access"]), claims_of(pair["refresh"]), world.user("viewer")
    shared = {
        "user_id": user.id,
        "uuid": user.id,
        "username": "viewer",
        "first_name": "",
        "last_name": "",
        "tenant": user.tenant_id,
    }
    assert {k: v for k, v in refresh.items() if k not in ("exp", "iat", "jti")} == shared | {"token_type": "refresh"}
    assert {k: v for k, v in access.items() if k not in ("exp", "iat", "jti")} == shared | {
        "token_type": "access",
        "rjti": refresh["jti"],
    }
    assert access["iat"] < time.time() - 2
    assert (round((access["exp"] - access["iat"]) / 60), round((refresh["exp"] - refresh["iat"]) / 86400)) == (60, 30)


async def test_a_token_stays_under_1_kb_with_the_longest_names(world):
    await world.apply(
        users=[{"username": "u" * 150, "first_name": "🌳" * 150, "last_name": "Ω" * 150, "tenant": "olives"}]
    )
    token = (await world.tokens("u" * 150)).access
    assert len(token) < 1024
    assert claims_of(token)["username"] == "u" * 150


async def test_a_setting_adds_the_service_access_claim(make_world):
    world = await make_world(tokens={"service_access_claim": True})
    viewer = await world.client("viewer")
    assert claims_of(viewer.token)["service_access"] == (await viewer.get("/api/me/")).json["services"] != []


async def test_every_failed_login_gets_the_same_answer(world):
    await world.apply(users=[{"username": "editor", "active": False}], tenants=[{"code": "bees", "active": False}])
    await world.change(users.create, {"username": "unset"})
    attempts = [
        ("viewer", "wrong"),
        ("stranger", PASSWORD),
        ("editor", PASSWORD),
        ("bees_admin", PASSWORD),
        ("unset", "x"),
    ]
    answers = [await log_in(world, *attempt) for attempt in attempts]
    assert {(answer.status, answer.body) for answer in answers} == {(401, answers[0].body)}
    assert answers[0].json == {"code": "no_active_account", "detail": NO_ACCOUNT, "error": NO_ACCOUNT}
    assert len(world.view.sessions) == 0


async def test_a_missing_field_is_named(world):
    answer = await world.anonymous.post("/api/login/", {"username": " "})
    assert (answer.status, answer.json["username"], answer.json["password"]) == (
        400,
        *[["This field is required."]] * 2,
    )


@on_both_stores
async def test_a_django_hash_works_and_is_replaced_even_by_logins_side_by_side(world):
    await world.apply(
        users=[{"username": "old", "password_hash": django_pbkdf2_sha256.using(rounds=1000).hash(PASSWORD)}]
    )
    assert {answer.status for answer in await asyncio.gather(*(log_in(world, "old") for _ in range(5)))} == {200}
    assert world.user("old").password_hash.startswith("$argon2id$v=19$m=19456,t=2,p=1$")
    assert (await log_in(world, "old")).status == 200


async def test_refresh_gives_only_an_access_token_and_may_be_repeated(world):
    pair = await world.tokens("viewer")
    asked = (world.anonymous.post("/api/token/refresh/", {"refresh": pair.refresh}, headers=STALE) for _ in range(3))
    for answer in await asyncio.gather(*asked):
        assert list(answer.json) == ["access"]
        assert await status_of(world, answer.json["access"]) == 200
    wrong_type = await world.anonymous.post("/api/token/refresh/", {"refresh": pair.access})
    assert (wrong_type.status, wrong_type.json["code"]) == (401, "token_not_valid")
    assert (await world.anonymous.post("/api/token/refresh/", {})).status == 400


@on_both_stores
@pytest.mark.parametrize("sent", ["refresh", "access"])
async def test_logout_ends_that_session_with_all_its_tokens_and_no_other(world, sent):
    pair, other, post = await world.tokens("viewer"), await world.tokens("viewer"), world.anonymous.post
    refreshed = (await post("/api/token/refresh/", {"refresh": pair.refresh})).json["access"]
    assert await status_of(world, refreshed) == 200

    answer = await post("/api/logout/", {"refresh": getattr(pair, sent)}, headers=STALE)
    assert (answer.status, answer.json) == (200, {"success": "Logged out successfully"})
    assert [await status_of(world, token) for token in (pair.access, refreshed, other.access)] == [401, 401, 200]
    assert (await post("/api/validate_token/", {"token": pair.access})).status == 400
    assert (await post("/api/token/refresh/", {"refresh": pair.refresh})).status == 401
    assert (await post("/api/logout/", {"refresh": pair.refresh})).json["error"] == "Invalid or expired token"
    assert (await post("/api/logout/", {})).json["error"] == "Refresh token is required"


@on_both_stores
async def test_logout_revokes_a_bearer_token_of_another_session_but_not_that_session(world):
    ended, other = await world.tokens("viewer"), await world.tokens("viewer")
    assert (await Client(world.url, other.access).post("/api/logout/", {"refresh": ended.refresh})).status == 200
    assert await status_of(world, other.access) == 401
    assert (await world.anonymous.post("/api/token/refresh/", {"refresh": other.refresh})).status == 200


async def test_a_good_signature_is_not_enough(world):
    pair = await world.tokens("viewer")
    for name, token in {
        "a refresh token": pair.refresh,
        "expired": resigned(pair.access, exp=1),
        "no expiry": resigned(pair.access, exp=None),
        "no session": resigned(pair.access, rjti=None),
        "someone else's name on one's own session": resigned(pair.access, user_id=world.user("admin").id),
        "claims of the wrong type": resigned(pair.access, rjti={"$ne": ""}),
        "the gateway's own": world.gateway.tokens.for_gateway(),
        "another key": resigned(pair.access, key="x" * 40),
        "no signature": resigned(pair.access, key=None, algorithm="none"),
        "not a token": "é.é.é",
    }.items():
        answer = await Client(world.url, token).get("/api/me/")
        assert (answer.status, answer.json["code"]) == (401, "token_not_valid"), name
        assert answer.headers["WWW-Authenticate"] == 'Bearer realm="api"'
    assert await status_of(world, resigned(pair.access, jti="another")) == 200


async def test_a_remembered_token_still_expires(world, skip_ahead):
    token = resigned((await world.tokens("viewer")).access, exp=time.time() + 2)
    assert await status_of(world, token) == 200
    skip_ahead(2)
    assert await status_of(world, token) == 401


async def test_validate_says_200_or_400_in_the_words_that_clients_know(world):
    pair = await world.tokens("viewer")
    for body, text in [
        ({}, "Token is required"),
        ({"token": "x"}, "Invalid access token"),
        ({"token": pair.refresh}, "Invalid access token"),
        ({"token": pair.access, "token_type": "refresh"}, "Invalid refresh token"),
        ({"token": resigned(pair.access, exp=1)}, "Access token has expired"),
        ({"token": resigned(pair.refresh, exp=1), "token_type": "refresh"}, "Refresh token has expired"),
        ({"token": pair.access, "token_type": "id"}, "Invalid token type. Must be 'access' or 'refresh'."),
    ]:
        answer = await world.anonymous.post("/api/validate_token/", body)
        assert (answer.status, answer.json["error"], answer.json["detail"]) == (400, text, text)
    good = await world.anonymous.post("/api/validate_token/", {"token": pair.access}, headers=STALE)
    assert (good.status, good.json["success"]) == (200, True)
    assert 3000 < good.json["remaining_time_in_seconds"] <= 3600
    assert (
        await world.anonymous.post("/api/validate_token/", form={"token": pair.refresh, "token_type": "refresh"})
    ).status == 200
    for method, options in [
        ("GET", {}),
        ("OPTIONS", {}),
        ("POST", {"body": "x", "headers": {"Content-Type": "text/plain"}}),
    ]:
        assert (await world.anonymous.request(method, "/api/validate_token/", **options)).status == 400


@on_both_stores
async def test_a_new_password_ends_every_session(world):
    first, second = await world.client("viewer"), await world.client("viewer")
    for body, field in [
        ({"current_password": "wrong", "new_password": "a new password"}, "current_password"),
        ({"current_password": PASSWORD, "new_password": "short"}, "new_password"),
        ({"current_password": PASSWORD, "new_password": "Viewer@example.org"}, "new_password"),
        ({"current_password": PASSWORD, "new_password": "x" * 1025}, "new_password"),
    ]:
        answer = await first.post("/api/change-password/", body)
        assert (answer.status, field in answer.json) == (400, True)
    assert (
        await first.post("/api/change-password/", {"current_password": PASSWORD, "new_password": "a new password"})
    ).status == 200
    assert [await status_of(world, client.token) for client in (first, second)] == [401, 401]
    assert [(await log_in(world, "viewer", word)).status for word in (PASSWORD, "a new password")] == [401, 200]


async def test_disabling_a_user_ends_their_sessions_and_disabling_a_tenant_locks_it_out(world):
    viewer, editor = await world.client("viewer"), await world.client("editor")
    for active in (False, True):
        await world.change(users.update, world.user("viewer").id, {"active": active})
        await world.change(tenants.update, world.tenant_id("olives"), {"active": active})
        assert [await status_of(world, client.token) for client in (viewer, editor)] == [401, 200 if active else 401]


@pytest.mark.parametrize("separate", [False, True])
async def test_after_a_move_services_are_told_the_new_tenant_at_once(make_front, separate):
    front = await make_front(tokens={"separate": separate, "service_access_claim": True})
    running, olives = front.running, front.running.user("ada").tenant_id
    await running.apply(users=[{"username": "bo"}])
    bo = running.user("bo").id
    bearers = (await running.tokens("bo")).access, (await running.change(api_keys.create, bo, "app"))[1]

    async def told(bearer):
        assert (await Client(running.url, bearer).get("/api/proxy/files/x")).status == 200
        token = dict(front.upstream.requests[-1].headers)["Authorization"].removeprefix("Bearer ")
        assert (await running.anonymous.post("/api/validate_token/", {"token": token})).status == 200
        return token, jwt.decode(token, SIGNING_KEY, ["HS256"])

    before = [await told(bearer) for bearer in bearers]
    await running.change(users.update, bo, {"tenant_id": olives})
    for bearer, (passed_on, old) in zip(bearers, before, strict=True):
        for _, new in (await told(bearer), await told(passed_on)):  # the second as a service that calls back
            assert (old["tenant"], new["tenant"], set(new)) == (None, olives, set(old))


async def test_beyond_the_most_sessions_for_one_user_the_oldest_ends(make_world):
    world = await make_world(tokens={"max_sessions_per_user": 2})
    pairs = [await world.tokens("viewer") for _ in range(3)]
    assert [await status_of(world, pair.access) for pair in pairs] == [401, 200, 200]


async def test_no_password_or_token_is_logged(world):
    pair = (await log_in(world)).json
    await log_in(world, PASSWORD, "viewer")  # each typed into the other's field
    await world.anonymous.get(
        f"/api/me/?token={pair['access']}", headers={"Authorization": f"Bearer {pair['refresh']}"}
    )
    lines = [line for line in world.log().splitlines() if " /api/" in line]
    assert len(lines) == 3
    assert " 200 POST /api/login/ " in lines[0] and "user=viewer" in lines[0]
    assert "code=token_not_valid" in lines[2]
    assert not any(secret in world.log() for secret in (PASSWORD, pair["access"], pair["refresh"], SIGNING_KEY))
