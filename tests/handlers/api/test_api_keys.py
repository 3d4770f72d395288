"""API keys: shown once, limited, and never more than their owner."""

import time

import jwt

from gatekeeper.core.directory import grants, users
from tests.support.gateways import PASSWORD, SIGNING_KEY
from tests.support.http import Client
from tests.support.mongod import on_both_stores
from tests.support.world import CALENDAR, id_of

FARMS = f"{CALENDAR}Farm/"


async def key_of(world, name, **limits):
    answer = await (await world.client(name)).post(
        "/api/keys/", {"name": "sensor", "current_password": PASSWORD, **limits}
    )
    assert answer.status == 201, answer.text
    return Client(world.url, answer.json["key"])


@on_both_stores
async def test_a_key_is_shown_once_and_works_until_it_is_revoked(world):
    key, viewer = await key_of(world, "viewer"), await world.client("viewer")
    listing = await viewer.get("/api/keys/")
    assert key.token.split("_", 2)[2] not in listing.text + repr(list(world.view.api_keys))
    assert [id_of(farm) for farm in (await key.get(FARMS)).records] == [world.ids["A"]]
    assert (await Client(world.url, key.token + "x").get(FARMS)).status == 401
    path = f"/api/keys/{listing.json[0]['id']}/"
    assert [(await (await world.client(name)).delete(path)).status for name in ("editor", "bees_admin", "viewer")] == [
        404,
        404,
        204,
    ]
    assert (await key.get(FARMS)).status == 401


async def test_the_upstream_gets_a_short_token_with_the_same_limits(world):
    key = await key_of(world, "editor", actions=["view"], services=["FC"])
    assert (await key.get(FARMS)).status == 200
    token = world.calendar.received[-1].headers["Authorization"].removeprefix("Bearer ")
    claims = jwt.decode(token, SIGNING_KEY, ["HS256"])
    assert claims["user_id"] == world.user("editor").id and claims["exp"] <= time.time() + 300
    assert (await world.anonymous.post("/api/validate_token/", {"token": token})).status == 200
    await world.register(world.calendar_url, "pdm", [("things", ["GET"])])
    world.calendar.received.clear()
    for client in (key, Client(world.url, token)):
        assert (await client.patch(f"{FARMS}{world.ids['A']}/", {"name": "x"})).json["code"] == "key_limit"
        assert (await client.get("/api/proxy/pdm/things")).json["code"] == "key_limit"
        assert [(s["code"], s["actions"]) for s in (await client.get("/api/me/")).json["services"]] == [
            ("FC", ["view"])
        ]
        assert (await client.post("/api/keys/", {"name": "wider"})).status == 403
        assert (
            await client.post("/api/change-password/", {"current_password": PASSWORD, "new_password": "x" * 12})
        ).status == 403
    assert list(world.calendar.received) == []
    await (await world.client("olives_admin")).delete(f"/api/keys/{claims['key_id']}/")
    assert (await Client(world.url, token).get(FARMS)).status == 401


async def test_a_key_has_no_more_than_its_owner_has_now(world):
    key, viewer = await key_of(world, "viewer"), world.user("viewer")
    assert (await key.patch(f"{FARMS}{world.ids['A']}/", {"name": "x"})).status == 403
    await world.change(grants.delete, world.view.grants.where(user_id=viewer.id)[0].id)
    assert (await key.get(FARMS)).status == 403
    await world.change(users.update, viewer.id, {"active": False})
    assert (await key.get(FARMS)).status == 401
    assert list(world.calendar.received) == []


async def test_limits_bind_a_platform_admin_s_key_too(world):
    looking, weather = await key_of(world, "admin", actions=["view"]), await key_of(world, "admin", services=["WD"])
    route = {"base_url": "http://service/", "service_name": "new", "endpoint": "new"}
    assert [
        (await key.get(path)).status for key in (looking, weather) for path in ("/metrics", "/api/admin/users/")
    ] == [200, 200, 403, 403]
    assert (await weather.get("/api/farmcalendar-catalog/")).json["farms"] == []
    for key in (looking, weather, await key_of(world, "admin", actions=["view", "add", "edit"])):
        assert (await key.post("/api/admin/users/", {"username": "new"})).status == 403
        assert (await key.post("/api/register_service/", route)).status == 403
        assert (await key.delete(f"{FARMS}{world.ids['A']}/")).status == 403
    assert (world.user("new"), len(world.view.routes), world.writes) == (None, 57, [])


async def test_a_key_expires(world, skip_ahead):
    key = await key_of(world, "viewer", days=2 / 86400)
    assert (await key.get("/api/me/")).status == 200
    skip_ahead(2)
    assert (await key.get("/api/me/")).status == 401


async def test_a_token_alone_makes_no_key(world):
    viewer = await world.client("viewer")
    for body in ({"name": "stolen"}, {"name": "stolen", "current_password": "wrong"}):
        answer = await viewer.post("/api/keys/", body)
        assert (answer.status, "current_password" in answer.json) == (400, True)
    assert len(world.view.api_keys) == 0


async def test_a_service_that_logs_out_a_key_s_token_does_not_break_the_key(world):
    key, statuses = await key_of(world, "viewer"), []
    for _ in range(2):
        await key.get(FARMS)
        token = world.calendar.received[-1].headers["Authorization"].removeprefix("Bearer ")
        for path in ("/api/validate_token/", "/api/logout/", "/api/validate_token/"):
            statuses.append((await world.anonymous.post(path, {"token": token, "refresh": token})).status)
    assert statuses == [200, 200, 400] * 2
