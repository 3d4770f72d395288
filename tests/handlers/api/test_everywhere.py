"""What holds for every route under /api/. The route table drives these tests, so a new route is covered."""

import json

import msgspec
import pytest

from gatekeeper.handlers import routes
from gatekeeper.handlers.api.base import ApiHandler, BearerHandler
from gatekeeper.handlers.application import Application
from gatekeeper.handlers.base import Access, methods_of
from tests.support.gateways import PASSWORD

API = [route for route in routes.TABLE if issubclass(route.handler, BearerHandler)]
JSON = {"Content-Type": "application/json"}


def calls(*access):
    for route in API:
        if route.handler.access in access:
            yield from (
                (method, route.path.replace("{", "").replace("}", ""))
                for method in methods_of(route.handler)
                if method != "HEAD"
            )


def assert_refusal(answer, status):
    assert (answer.status, answer.headers["Content-Type"]) == (status, "application/json"), answer.text
    assert answer.json["code"] and answer.json["detail"] == answer.json["error"] != ""


async def test_no_token_is_401_and_a_cookie_is_no_token(world):
    cookie = await world.change(world.gateway.sessions.begin_in_browser, world.user("admin"))
    for method, path in calls(Access.USER, Access.ADMIN, Access.PLATFORM_ADMIN):
        answer = await world.anonymous.request(method, path, headers={"Cookie": f"gatekeeper_session={cookie}"})
        assert_refusal(answer, 401)
        assert answer.json["detail"] == "Authentication credentials were not provided."
        assert answer.headers["WWW-Authenticate"] == 'Bearer realm="api"'


@pytest.mark.parametrize(
    ("user", "closed"), [("editor", [Access.ADMIN, Access.PLATFORM_ADMIN]), ("olives_admin", [Access.PLATFORM_ADMIN])]
)
async def test_admin_routes_are_403_to_others(world, user, closed):
    client = await world.client(user)
    for method, path in calls(*closed):
        assert_refusal(await client.request(method, path), 403)


async def test_a_route_that_does_not_declare_its_access_stops_start_up(world):
    class Forgetful(ApiHandler):
        pass

    with pytest.raises(TypeError, match="Forgetful"):
        Application(world.gateway, None, [routes.Route("/api/forgetful/", Forgetful)])


async def test_errors_are_json(world):
    post = world.anonymous.post
    assert_refusal(await post("/api/login/", body="{", headers=JSON), 400)
    assert_refusal(await post("/api/login/", []), 400)
    assert_refusal(
        await post("/api/login/", body="a", headers={"Content-Type": "multipart/form-data; boundary=b"}), 400
    )
    assert_refusal(await post("/api/login/", body="<a/>", headers={"Content-Type": "text/xml"}), 415)
    assert_refusal(await post("/api/register/", {}), 403)
    assert_refusal(await post("/api/nothing/"), 404)
    for method in ("GET", "OPTIONS", "PROPFIND"):
        wrong = await world.anonymous.request(method, "/api/login/")
        assert_refusal(wrong, 405)
        assert wrong.headers["Allow"] == "POST"


async def test_no_value_in_any_field_is_a_500_or_changes_anything(world):
    admin, olives = await world.client("admin"), world.tenant_id("olives")
    odd = ['"a\\u0000b"', '"\\ud800"', '{"$ne":null}', "[[1]]", "1e999", "[" * 5000 + "]" * 5000]
    existing = {
        f"/api/admin/{kind}s/{{id}}/": next(iter(table)).id for kind, table in world.view.tables.items() if len(table)
    }
    sound = {
        "username": "new",
        "current_password": PASSWORD,
        "password": PASSWORD,
        "code": "new",
        "name": "new",
        "tenant_id": olives,
        "proxy_name": "new",
    }
    sound |= {
        "base_url": "http://service/",
        "service_name": "new",
        "endpoint": "new",
        "service_id": "FC",
        "actions": ["view"],
    }
    kinds = ("tenant", "user", "group", "role", "grant", "service", "route", "farm", "api_key")
    before, tried = [list(world.view.tables[kind]) for kind in kinds], 0
    for route in API:
        for method in methods_of(route.handler):
            shape = getattr(getattr(getattr(route.handler, method.lower()), "operation", None), "body", None)
            for field in msgspec.inspect.type_info(shape).fields if shape else ():
                rest = json.dumps({name: value for name, value in sound.items() if name != field.name})[1:]
                for value in odd:
                    path = route.path.replace("{id}", existing.get(route.path, olives))
                    answer = await admin.request(method, path, body=f'{{"{field.name}":{value},{rest}', headers=JSON)
                    assert 400 <= answer.status < 500, (method, path, field.name, value[:20], answer.text)
                    tried += 1
    assert tried > 500
    assert [list(world.view.tables[kind]) for kind in kinds] == before


async def test_cors_allows_listed_origins_only_and_never_credentials(make_world):
    world = await make_world(
        server={"allowed_hosts": [".farm.example", "*"], "cors_origins": ["http://app.example:3000/"]}
    )
    allowed = [
        "http://localhost:5173",
        "https://127.0.0.1",
        "https://farm.example",
        "https://a.b.farm.example",
        "http://app.example:3000",
    ]
    refused = [
        "http://farm.example",
        "https://evilfarm.example",
        "https://farm.example.evil.example",
        "http://localhost.evil.example",
        "http://app.example",
        "null",
    ]
    for origin in allowed + refused:
        for path in ("/api/me/", "/api/proxy/farmcalendar/api/v1/Farm/"):
            asked = {"Access-Control-Request-Method": "PATCH", "Access-Control-Request-Headers": "authorization"}
            preflight = await world.anonymous.options(path, headers={"Origin": origin, **asked})
            error = await world.anonymous.options(path, headers={"Origin": origin})
            assert (preflight.status, error.status) == (200, 401)
            for answer in (preflight, error):
                assert answer.headers.get("Access-Control-Allow-Origin") == (origin if origin in allowed else None)
                assert "Access-Control-Allow-Credentials" not in answer.headers and "Origin" in answer.headers["Vary"]
            assert ("PATCH" in preflight.headers.get("Access-Control-Allow-Methods", "")) == (origin in allowed)
    assert list(world.calendar.received) == []
