"""Gateways on one database act as one."""

import asyncio
import time
from contextlib import ExitStack

import pytest

from gatekeeper.core.directory import grants, tenants
from gatekeeper.core.operations import background
from gatekeeper.stores import records
from gatekeeper.stores.interface import Batch, Store
from tests.support import gateways
from tests.support.gateways import PASSWORD
from tests.support.http import Client, eventually
from tests.support.mongod import on_both_stores
from tests.support.processes import Served
from tests.support.stores import audit_ids, contents, entry, held
from tests.support.world import CALENDAR, id_of

pytestmark = on_both_stores


def log_in(gateway, name, password=PASSWORD):
    return Client(gateway.url).post("/api/login/", {"username": name, "password": password})


@pytest.fixture
def no_polling(monkeypatch):
    """What a gateway then knows, it has looked up for a request."""
    monkeypatch.setattr(background, "POLL_SECONDS", 3600)
    monkeypatch.setattr(background, "READ_LOG_SECONDS", 3600)


async def test_a_new_user_and_token_work_everywhere_at_once(no_polling, start):
    first, second = await start(), await start()
    await first.apply(users=[{"username": "new", "email": "new@example.org"}])
    tokens = (await log_in(second, "new")).json
    assert (await Client(first.url, tokens["access"]).get("/api/me/")).status == 200
    refresh = (await log_in(first, "new")).json["refresh"]
    assert (await second.anonymous.post("/api/token/refresh/", {"refresh": refresh})).status == 200


async def test_a_route_an_owner_a_removed_grant_and_a_logout_reach_the_other_gateway(world, start):
    other = await start()
    viewer, admin, bees = [await world.tokens(name) for name in ("viewer", "admin", "bees_admin")]

    async def answers(status, tokens, path):
        return (await Client(other.url, tokens.access).get(path)).status == status

    farm_a, farm_b = (f"{CALENDAR}Farm/{world.ids[name]}/" for name in "AB")
    mirror = "/api/proxy/mirror/api/v1/Farm/"
    assert [await answers(200, viewer, farm_a), await answers(404, bees, farm_b)] == [True, True]
    assert await answers(404, admin, mirror)

    await world.register(world.calendar_url, "mirror", [("api/v1/Farm/", ["GET"])])
    await eventually(lambda: answers(200, admin, mirror))

    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
    await eventually(lambda: answers(200, bees, farm_b))

    [grant] = world.view.grants.where(user_id=world.user("viewer").id)
    await world.change(grants.delete, grant.id)
    await eventually(lambda: answers(403, viewer, farm_a))

    assert (await world.anonymous.post("/api/logout/", {"refresh": viewer.refresh})).status == 200
    await eventually(lambda: answers(401, viewer, farm_a))


async def test_guesses_sent_to_both_gateways_side_by_side_are_counted_together(no_polling, start):
    both = [await start(), await start()]
    await both[0].apply(users=[{"username": "ann", "email": "ann@example.org"}])
    guesses = await asyncio.gather(*(log_in(gateway, "ann", "a wrong password") for gateway in both * 4))
    assert sorted(answer.status for answer in guesses) == [401] * 5 + [429] * 3
    assert [(await log_in(gateway, "ann")).status for gateway in both] == [429, 429]


async def test_a_proxied_request_reads_no_store(no_polling, make_world, monkeypatch):
    world = await make_world()
    viewer = await world.as_("viewer")
    calls = []
    for method in Store.__abstractmethods__ - {"close"}:
        monkeypatch.setattr(world.gateway.state.store, method, lambda *_, method=method: calls.append(method))
    answers = [await viewer.get(path) for path in ("FarmParcels/", f"Farm/{world.ids['A']}/")]
    monkeypatch.undo()
    assert [{id_of(record) for record in answer.records} for answer in answers] == [
        {world.ids["a1"], world.ids["a2"]},
        {world.ids["A"]},
    ]
    assert calls == []


async def test_what_has_expired_is_purged_from_the_store_and_from_every_view(start, monkeypatch):
    monkeypatch.setattr(background, "PURGE_SECONDS", 0.1)
    first, second = await start(), await start()
    store, now = first.gateway.state.store, time.time()
    live = [
        records.Session(id="live", user_id="u", expires_at=now + 600),
        records.SigningKey(id="current", algorithm="HS512", secret="s"),
    ]
    expired = [
        *(records.Session(id=str(n), user_id="u", expires_at=n) for n in range(1100)),
        records.RevokedToken(id="old", expires_at=now - 1),
        records.Link(id="old", expires_at=now - 1),
        records.LoginFailures(id="old", account="", address="", times=(), expires_at=now - 1),
        records.SigningKey(id="retired", algorithm="HS512", secret="s", expires_at=now - 1),
    ]
    await store.commit(Batch([*live, *expired], audit=[entry("old", at=now - 91 * 86400), entry("new", at=now)]), 0, ())

    async def is_purged():
        return (await held(store)).isdisjoint(expired) and "old" not in await audit_ids(store)

    await eventually(is_purged)
    await eventually(lambda: list(first.view.sessions) == list(second.view.sessions) == live[:1])
    assert await held(store) >= set(live)
    assert "new" in await audit_ids(store)


async def test_a_gateway_that_stops_stores_the_audit_entries_that_it_still_holds(store_url):
    async with gateways.running(store_url) as gateway:
        assert (await Client(gateway.url, "no.such.token").get("/api/me/")).status == 401
    _, entries = await contents(store_url)
    assert "refused.token_not_valid" in [found.event for found in entries]


async def test_processes_that_start_together_make_one_admin_and_one_signing_key(store_url, tmp_path):
    admin = {"SUPERUSER_USERNAME": "root", "SUPERUSER_EMAIL": "root@example.org", "SUPERUSER_PASSWORD": PASSWORD}
    with ExitStack() as stack:
        started = [Served(tmp_path, GATEKEEPER_STORE=store_url, **admin) for _ in range(3)]
        for served in started:
            stack.push(served)
        for served in started:
            served.__enter__()
        for issuer in started:
            token = (await log_in(issuer, "root")).json["access"]
            assert [(await Client(served.url, token).get("/api/me/")).status for served in started] == [200] * 3
    assert [served.process.returncode for served in started] == [0] * 3
    kinds = [record.kind for record in (await contents(store_url))[0]]
    assert (kinds.count("user"), kinds.count("signing_key")) == (1, 1)
