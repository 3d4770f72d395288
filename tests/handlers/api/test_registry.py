"""Registering, listing and deleting routes. Nothing connects to the addresses named here."""

import asyncio

import pytest

from gatekeeper.commands.demo import shapes
from tests.support.http import multipart
from tests.support.mongod import on_both_stores

REGISTER, DIRECTORY, DELETE = "/api/register_service/", "/api/service_directory/", "/api/delete_service/"
ROUTE = {"base_url": "http://pest_service-1:8003/", "service_name": "pdm", "endpoint": "/disease/{name}"}


async def routes_of(client, name="pdm"):
    return (await client.get(f"{DIRECTORY}?service_name={name}")).json


@on_both_stores
async def test_services_register_side_by_side(start):
    running = await start()
    await running.apply(users=[{"username": "admin", "platform_admin": True}])
    admin = await running.client("admin")
    bodies = [
        ROUTE | {"endpoint": endpoint, "methods": [method]}
        for endpoint, methods in shapes.routes()
        for method in methods[:2]
    ]
    answers = await asyncio.gather(*(admin.post(REGISTER, body) for body in bodies))
    created = [answer.json["service_id"] for answer in answers if answer.status == 201]
    assert (sorted(created), {answer.status for answer in answers}) == (list(range(1, 58)), {200, 201})
    assert {r["endpoint"]: set(r["methods"]) for r in await routes_of(admin)} == {
        e: set(m[:2]) for e, m in shapes.routes()
    }


async def test_a_route_of_the_same_shape_is_merged_and_the_newest_address_wins(world):
    admin = await world.client("admin")
    first = await admin.post(REGISTER, ROUTE | {"params": "lang={string}", "comments": None})
    assert (first.status, first.json) == (
        201,
        {"success": True, "message": "Service registered successfully", "service_id": 58},
    )
    second = await admin.post(
        REGISTER, ROUTE | {"endpoint": "disease/{id}/", "methods": ["put"], "base_url": "https://[::1]:9/v2"}
    )
    assert (second.status, second.json["message"], second.json["service_id"]) == (
        200,
        "Service updated successfully.",
        58,
    )
    assert (await admin.post(REGISTER, ROUTE | {"endpoint": "disease/all"})).status == 201
    assert (await routes_of(admin))[0] == {
        "base_url": "https://[::1]:9/v2", "service_name": "pdm", "endpoint": "disease/{id}/",
        "methods": ["GET", "POST", "PUT"], "params": "lang={string}", "comments": "",
    }  # fmt: skip


async def test_methods_may_come_as_a_form_carries_them(world):
    admin = await world.client("admin")
    for number, methods in enumerate([["PUT", "GET"], ["PUT, GET"], ['["PUT", "GET"]']]):
        fields = [*(ROUTE | {"endpoint": f"form{number}"}).items(), *(("methods", method) for method in methods)]
        assert (await admin.post(REGISTER, **(multipart(fields) if number else {"form": fields}))).status == 201
    assert [route["methods"] for route in await routes_of(admin)] == [["PUT", "GET"]] * 3


async def test_a_bad_field_is_named_and_changes_nothing(world):
    admin, services = await world.client("admin"), len(world.view.services)
    missing = await admin.post(REGISTER, {"service_name": "pdm"})
    assert (missing.status, missing.json["error"]) == (400, "Missing required fields: base_url, endpoint")
    for field, values in {
        "base_url": ["ftp://files/", "http://user:word@files/", world.url, f"http://localhost:{world.port}/api/", 7],
        "service_name": ["two words", "a/b", "x" * 101, ["pdm"]],
        "endpoint": ["x" * 256, "a/../b", "a//b", "a/{b", "a?b=c", "a\nb", "/"],
        "methods": [[], ["TRACE"], [1], {"GET": True}],
        "params": [{"a": 1}, "x" * 10_001],
    }.items():
        for value in values:
            answer = await admin.post(REGISTER, ROUTE | {"service_name": "new", field: value})
            assert (answer.status, field in answer.json["error"], field in answer.json) == (400, True, True), value
    assert (len(world.view.routes), len(world.view.services)) == (57, services)
    assert (await admin.post(REGISTER, ROUTE | {"endpoint": "x" * 255})).status == 201


@pytest.mark.parametrize("user", ["nobody", "olives_admin", "weather"])
async def test_only_platform_admins_and_listed_accounts_change_the_registry(world, user):
    await world.apply(users=[{"username": "weather", "may_register": ["weather_data"]}])
    client, calendar = (
        await world.client(user),
        {"base_url": world.calendar_url, "service_name": "farmcalendar", "endpoint": "api/v1/Farm/"},
    )
    before = list(world.view.routes)
    for path, body in [(REGISTER, ROUTE), (REGISTER, calendar), (DELETE, calendar)]:
        assert (await client.post(path, body)).status == 403
    assert list(world.view.routes) == before
    assert (await client.post(REGISTER, ROUTE | {"service_name": "weather_data"})).status == (
        201 if user == "weather" else 403
    )


async def test_only_a_platform_admin_points_a_service_at_a_scoped_one(world):
    await world.apply(users=[{"username": "pests", "may_register": ["pdm"]}])
    pests, port = await world.client("pests"), world.calendar_url.rpartition(":")[2]
    for host in ("127.0.0.1", "LOCALHOST.", "127.1", "[::ffff:127.0.0.1]", "0.0.0.0"):
        answer = await pests.post(REGISTER, ROUTE | {"base_url": f"http://{host}:{port}/api/"})
        assert (answer.status, answer.json["code"]) == (403, "scoped_address")
    assert (await (await world.client("admin")).post(REGISTER, ROUTE | {"base_url": world.calendar_url})).status == 201


async def test_a_route_is_closed_when_a_scoped_service_comes_to_its_address_later(world):
    await world.apply(
        users=[{"username": "pests", "may_register": ["pdm"]}], services=[{"code": "FC", "access": "roles"}]
    )
    pests = await world.client("pests")
    assert (
        await pests.post(REGISTER, ROUTE | {"base_url": world.calendar_url, "endpoint": "api/v1/Farm/"})
    ).status == 201
    await world.apply(services=[{"code": "FC", "access": "scoped"}])
    assert (await pests.get("/api/proxy/pdm/api/v1/Farm/")).status == 403
    assert list(world.calendar.received) == []


async def test_the_directory_hides_addresses_and_what_the_caller_may_not_call(world):
    admin = await world.client("admin")
    for name in ("pdm", "files"):
        await admin.post(REGISTER, ROUTE | {"service_name": name})
    assert world.view.services.named("proxy", "files").access == "roles"
    for user, names in {"loner": {"pdm"}, "viewer": {"pdm", "farmcalendar"}}.items():
        listed = await routes_of(await world.client(user), "")
        assert {(r["service_name"], r["base_url"]) for r in listed} == {
            (n, f"{world.url}/api/proxy/{n}/") for n in names
        }
    narrowed = (await admin.get(f"{DIRECTORY}?service_name=CALENDAR&endpoint=farmparcels&method=del")).json
    assert [(r["endpoint"], r["base_url"]) for r in narrowed] == [("api/v1/FarmParcels/{id}/", world.calendar_url)]


async def test_deleting_takes_one_method_or_the_whole_route(world):
    admin = await world.client("admin")
    await admin.post(REGISTER, ROUTE | {"methods": ["GET", "POST", "PUT"]})
    for changes, status in [
        ({"method": "PATCH"}, 400),
        ({"method": "x"}, 400),
        ({"endpoint": ""}, 400),
        ({"endpoint": "other"}, 404),
        ({"base_url": "http://other/"}, 404),
        ({"method": "post"}, 200),
    ]:
        assert (await admin.post(DELETE, ROUTE | changes)).status == status
    assert (await routes_of(admin))[0]["methods"] == ["GET", "PUT"]
    answer = await admin.delete(
        f"{DELETE}?base_url=http://pest_service-1:8003&service_name=pdm&endpoint=disease/%7Bid%7D/"
    )
    assert (answer.status, answer.json["success"], await routes_of(admin)) == (200, True, [])
