"""Signing in with TOTP."""

import asyncio
import time

import pyotp

from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.memory.draft import Actor
from gatekeeper.stores.interface import AuditQuery
from tests.support import processes
from tests.support.gateways import PASSWORD
from tests.support.http import Client, eventually
from tests.support.mongod import on_both_stores


async def enrol(world, name):
    """Returns a code that is good for the next half minute at least, and the recovery codes."""
    actor, change = Actor(name, world.user(name).id), world.gateway.state.change
    app = pyotp.TOTP((await change(actor, second_factor.begin)).secret)
    now = time.time()
    return app.at(now + 30), await change(actor, second_factor.confirm, app.at(now))


async def outcome(world, name="viewer", password=PASSWORD, address="192.0.2.1", **fields):
    body = {"username": name, "password": password, **fields}
    answer = await world.anonymous.post("/api/login/", body, headers={"X-Forwarded-For": address})
    return answer.status, answer.json.get("code")


@on_both_stores
async def test_a_code_is_needed_and_works_once(world):
    code, recovery = await enrol(world, "viewer")
    assert await outcome(world) == (401, "otp_required")
    assert await outcome(world, password="wrong", otp=code) == (401, "no_active_account")
    for one in (code, recovery[0].upper()):
        assert sorted(await asyncio.gather(*(outcome(world, otp=one) for _ in range(2))), key=str) == [
            (200, None),
            (401, "otp_invalid"),
        ]
    assert len(world.view.sessions) == 2
    assert recovery[1] not in repr(list(world.view.second_factors))


async def test_the_code_may_follow_the_password_in_its_field(world):
    code, recovery = await enrol(world, "viewer")
    assert await outcome(world, password=f"wrong{code}") == (401, "no_active_account")
    assert await outcome(world, "editor", password=PASSWORD + code) == (401, "no_active_account")  # who has no factor
    for one in (f"{code[:3]} {code[3:]}", recovery[0].upper()):
        assert [await outcome(world, password=PASSWORD + one) for _ in range(2)] == [(200, None), (401, "otp_invalid")]
    assert await outcome(world, password=PASSWORD + code, otp=recovery[1]) == (401, "no_active_account")


async def test_a_password_that_ends_in_digits_is_not_taken_for_one_with_a_code(world):
    password = "olives since 198403"
    await world.apply(users=[{"username": "old", "password_hash": await world.gateway.passwords.hash(password)}])
    assert await outcome(world, "old", password) == (200, None)
    code, _ = await enrol(world, "old")
    assert await outcome(world, "old", password) == (401, "otp_required")
    assert await outcome(world, "old", password + code) == (200, None)


async def test_a_wrong_password_with_a_code_costs_the_same_checks_for_every_account(world, monkeypatch):
    await enrol(world, "viewer")
    checked, verify = [], world.gateway.passwords.verify
    monkeypatch.setattr(world.gateway.passwords, "verify", lambda *pair: checked.append(pair[0]) or verify(*pair))
    for name in ("viewer", "editor", "no such user"):
        await outcome(world, name, "wrong123456")
    assert checked == ["wrong123456", "wrong"] * 3


async def test_an_unfinished_enrolment_changes_nothing(world):
    await world.gateway.state.change(Actor("viewer", world.user("viewer").id), second_factor.begin)
    assert await outcome(world) == (200, None)


async def test_wrong_codes_are_throttled_even_from_many_addresses(make_world):
    world = await make_world(server={"trusted_proxies": ["127.0.0.1"]}, login={"throttle_attempts": 2})
    code, _ = await enrol(world, "viewer")
    # The right password with no code, in between, must not wipe the count.
    assert [(await outcome(world, otp=otp))[0] for otp in ("x", "", "x", code)] == [401, 401, 401, 429]
    assert [(await outcome(world, otp="x", address=f"192.0.2.{n}"))[0] for n in range(2, 9)] == [401] * 6 + [429]


async def test_it_can_be_required_of_admins(make_world):
    world = await make_world(login={"require_otp_for_admins": True})
    assert [await outcome(world, name) for name in ("admin", "olives_admin", "viewer")] == [
        (401, "otp_enrolment_required")
    ] * 2 + [(200, None)]
    code, _ = await enrol(world, "admin")
    assert await outcome(world, "admin", otp=code) == (200, None)


@on_both_stores
async def test_the_command_line_resets_it(world, store_url, tmp_path):
    await enrol(world, "viewer")
    await asyncio.to_thread(processes.run, tmp_path, "user", "reset-otp", "viewer", GATEKEEPER_STORE=store_url)
    assert await outcome(world) == (200, None)


async def test_a_session_from_before_a_promotion_does_not_dodge_the_requirement(make_world):
    world = await make_world(login={"require_otp_for_admins": True})
    pair = await world.tokens("viewer")
    await world.apply(users=[{"username": "viewer", "tenant_admin": True}])
    refreshed = await world.anonymous.post("/api/token/refresh/", {"refresh": pair.refresh})
    listed = await Client(world.url, pair.access).get("/api/admin/users/")
    assert refreshed.json["code"] == listed.json["code"] == "otp_enrolment_required"


async def test_a_right_password_with_no_code_is_audited(world):
    await enrol(world, "viewer")
    await outcome(world)
    await eventually(lambda: world.gateway.state.store.audit(AuditQuery(text="refused.otp_required")))
