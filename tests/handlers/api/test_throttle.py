"""Only failed logins are throttled, and never for an account everywhere."""

import asyncio

from gatekeeper.core.directory import users
from tests.support.gateways import PASSWORD

BEHIND_A_PROXY = {"server": {"trusted_proxies": ["127.0.0.1"]}}


async def status(world, name, password="wrong", address="192.0.2.1"):
    body, headers = {"username": name, "password": password}, {"X-Forwarded-For": address}
    return (await world.anonymous.post("/api/login/", body, headers=headers)).status


async def test_five_failures_stop_one_account_from_one_address(make_world):
    world = await make_world(**BEHIND_A_PROXY)
    assert [await status(world, name) for name in ["viewer", "VIEWER@example.org"] * 3] == [401] * 5 + [429]
    stopped = await world.anonymous.post(
        "/api/login/", {"username": "viewer", "password": PASSWORD}, headers={"X-Forwarded-For": "192.0.2.1"}
    )
    assert (stopped.status, stopped.json["code"]) == (429, "throttled")
    assert 500 < int(stopped.headers["Retry-After"]) <= 600
    assert await status(world, "viewer", PASSWORD, "192.0.2.2") == 200
    assert await status(world, "editor", PASSWORD) == 200
    await world.change(users.unlock, world.user("viewer").id)
    assert await status(world, "viewer", PASSWORD) == 200


async def test_an_untrusted_client_cannot_pick_its_address(world):
    assert [await status(world, "viewer", address=f"192.0.2.{n}") for n in range(6)] == [401] * 5 + [429]


async def test_one_ipv6_network_is_one_address(make_world):
    world = await make_world(**BEHIND_A_PROXY)
    assert [await status(world, "viewer", address=f"2001:db8::{n}") for n in range(6)] == [401] * 5 + [429]


async def test_an_address_has_a_limit_of_its_own(make_world):
    world = await make_world(login={"throttle_address_attempts": 3})
    assert [await status(world, f"name{n}") for n in range(4)] == [401] * 3 + [429]


async def test_guesses_sent_side_by_side_get_only_five_answers(world):
    assert sorted(await asyncio.gather(*(status(world, "viewer") for _ in range(20)))) == [401] * 5 + [429] * 15


async def test_services_that_start_together_as_one_admin_are_not_throttled(world):
    assert set(await asyncio.gather(*(status(world, "admin", PASSWORD) for _ in range(20)))) == {200}


async def test_failures_are_forgotten_after_the_window(make_world, skip_ahead):
    world = await make_world(login={"throttle_attempts": 1, "throttle_window_seconds": 3})
    assert [await status(world, "viewer"), await status(world, "viewer", PASSWORD)] == [401, 429]
    skip_ahead(3)
    assert await status(world, "viewer", PASSWORD) == 200


async def test_too_many_waiting_password_checks_get_503(make_world):
    world = await make_world(limits={"waiting_password_checks": 2})
    body = {"username": "viewer", "password": PASSWORD}
    answers = await asyncio.gather(*(world.anonymous.post("/api/login/", body) for _ in range(20)))
    assert {answer.status for answer in answers} == {200, 503}
    busy = next(answer for answer in answers if answer.status == 503)
    assert "Retry-After" in busy.headers and "limits.waiting_password_checks" in busy.json["detail"]


async def test_a_password_over_the_limit_is_refused_by_name(world):
    assert await status(world, "viewer", "x" * 1024) == 401
    answer = await world.anonymous.post("/api/login/", {"username": "viewer", "password": "x" * 1025})
    assert answer.status == 400 and "limits.password_length" in answer.json["detail"]
