"""/api/auth/check/, asked directly and by a real nginx with the configuration that 0.2.0 gave."""

import base64

import jwt
from tornado.web import Application, RequestHandler

from tests.support import http
from tests.support.gateways import PASSWORD, SIGNING_KEY
from tests.support.nginx import nginx
from tests.support.processes import ROOT, free_port

CHECK = "/api/auth/check/?service="


async def test_it_judges_by_service_and_action(world):
    await world.apply(services=[{"code": "FILES"}])
    report = "/api/v1/openagri-report/compost/?a=b"
    for user, service, headers, status in [
        ("reader", "reporting", {}, 200),
        ("reader", "reporting", {"Content-Type": "multipart/form-data; boundary=b"}, 200),
        ("reader", "RP", {"X-Original-Method": "DELETE"}, 403),
        ("reader", "reporting", {"X-Forwarded-Method": "POST", "X-Forwarded-Uri": "/other"}, 403),
        ("reader", "reporting", {"X-Forwarded-Method": "POST", "X-Forwarded-Uri": report}, 200),
        ("reader", "reporting", {"X-Original-Method": "POST", "X-Original-URI": "/api/v1/openagri-report/../x"}, 403),
        ("reader", "reporting", {"X-Forwarded-Method": "DELETE", "X-Original-Method": "GET"}, 403),
        ("reader", "reporting", {"X-HTTP-Method-Override": "DELETE"}, 403),
        ("reader", "reporting", {"X_HTTP_Method_Override": "DELETE"}, 403),
        ("reader", "reporting", {"Remote_User": "admin"}, 403),
        ("reader", "reporting", {"Remote.User": "admin"}, 403),
        ("reader", "reporting", {"X.HTTP.Method.Override": "DELETE"}, 403),
        ("viewer", "reporting", {"X-Original-Method": "DELETE"}, 200),
        ("viewer", "reporting", {"X-Original-Method": "PROPFIND"}, 403),
        ("viewer", "files", {}, 403),
        ("viewer", "unknown", {}, 403),
        ("viewer", "", {}, 403),
        ("viewer", "files&service=reporting", {}, 403),
        ("admin", "farmcalendar", {}, 403),
    ]:
        answer = await (await world.client(user)).get(CHECK + service, headers=headers)
        assert (answer.status, "X-Gatekeeper-User" in answer.headers) == (status, status == 200), (
            user,
            service,
            headers,
        )


async def test_nginx_lets_through_only_what_the_gateway_allows(world, cleanup, tmp_path):
    seen = []

    class Service(RequestHandler):
        def get(self):
            seen.append(self.request.headers)

        delete = get

    service, port = http.serve(Application([(".*", Service)]), cleanup), free_port()
    config = (ROOT / "tests/released/nginx-0.2.0.conf").read_text()
    config = config.replace("http://127.0.0.1:8001", world.url).replace("http://127.0.0.1:8009", service)
    cleanup.enter_context(nginx(tmp_path / "nginx", port, config.replace("listen 8080", f"listen 127.0.0.1:{port}")))
    await world.apply(users=[{"username": "Zoë Ω", "tenant": "bees", "read_only": True}])
    front, token = f"http://127.0.0.1:{port}", (await world.tokens("Zoë Ω")).access

    assert (await http.Client(front).get("/reports")).status == 401
    assert (await http.Client(front, token).delete("/reports", headers={"X-Original-Method": "GET"})).status == 403
    assert seen == []
    key = (
        await http.Client(world.url, token).post("/api/keys/", {"name": "script", "current_password": PASSWORD})
    ).json["key"]
    for credential in (token, key):
        assert (
            await http.Client(front, credential).get("/reports", headers={"X-Gatekeeper-User": "admin"})
        ).status == 200
        assert (seen[-1]["X-Gatekeeper-User"], seen[-1]["X-Gatekeeper-Tenant"]) == ("Zo%C3%AB%20%CE%A9", "bees")
        assert jwt.decode(seen[-1]["Authorization"].split()[1], SIGNING_KEY, ["HS256"])["username"] == "Zoë Ω"


def basic(name, password, encoding="utf-8"):
    return {"Authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode(encoding)).decode()}


async def test_basic_takes_an_api_key_with_its_owners_name_and_never_the_password(world):
    await world.apply(
        services=[{"code": "DAV", "access": "open", "basic_challenge": True}, {"code": "API", "access": "open"}],
        users=[{"username": "Zoë", "email": "zoe@example.org"}],
    )
    client, ask = await world.client("Zoë"), world.anonymous.get
    made = (await client.post("/api/keys/", {"name": "phone", "actions": ["view"], "current_password": PASSWORD})).json
    key, token = made["key"], (await world.tokens("Zoë")).access
    for headers, status in [
        (basic("Zoë", key), 200),
        (basic("zoë", key, "latin-1") | {"X-Original-Method": "PROPFIND"}, 200),
        (basic("zoe@example.org", key), 200),
        (basic("Zoë", key) | {"X-Original-Method": "PUT"}, 403),
        (basic("Zoë", PASSWORD), 401),
        (basic("Zoë", token), 401),
        (basic("admin", key), 401),
        (basic("", key), 401),
        (basic("Zoë", key[:-2]), 401),
        ({"Authorization": "Basic %%%"}, 401),
        ({}, 401),
    ]:
        answer = await ask(CHECK + "dav", headers=headers)
        assert (answer.status, answer.headers.get("Remote-User")) == (status, "Zo%C3%AB" if status == 200 else None)
        assert answer.headers.get("WWW-Authenticate") == (
            'Basic realm="dav", charset="UTF-8"' if status == 401 else None
        )
        assert key not in str(answer.headers)
    assert (await ask(CHECK + "api")).headers["WWW-Authenticate"] == 'Bearer realm="api"'
    assert (await ask("/api/me/", headers=basic("Zoë", key))).status == 401
    await client.delete(f"/api/keys/{made['id']}/")
    assert (await ask(CHECK + "dav", headers=basic("Zoë", key))).status == 401
    assert PASSWORD not in world.log() and key not in world.log()


async def test_another_site_cannot_write_with_the_basic_that_a_browser_remembers(world):
    await world.apply(services=[{"code": "DAV", "access": "open"}])
    made = await (await world.client("viewer")).post("/api/keys/", {"name": "dav", "current_password": PASSWORD})
    write = basic("viewer", made.json["key"]) | {"X-Original-Method": "POST"}
    for headers, status in [
        ({}, 200),
        ({"Sec-Fetch-Site": "same-origin"}, 200),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Origin": "http://other.test"}, 403),
    ]:
        assert (await world.anonymous.get(CHECK + "dav", headers=write | headers)).status == status, headers


async def test_groups_and_roles_carry_their_tenant_whatever_they_are_named(world):
    roles = {"Editor": ["view", "edit"], "Reader": ["view"], "Unheld": ["view"]}
    await world.apply(
        services=[{"code": "WIKI"}],
        groups=[{"tenant": "olives", "name": name} for name in ("field crew", "x,bees/admins")],
        roles=[{"tenant": "olives", "service": "WIKI", "name": name, "actions": one} for name, one in roles.items()],
        users=[
            {"username": "ada", "tenant": "olives", "groups": ["field crew", "x,bees/admins"]},
            {"username": "bo", "tenant": "olives", "groups": ["field crew"], "read_only": True},
        ],
        grants=[
            {"tenant": "olives", "group": "field crew", "service": "WIKI", "role": role, "scope": "tenant"}
            for role in ("Editor", "Reader")
        ],
    )
    for name, groups, roles in [
        ("ada", "olives/field%20crew,olives/x%252Cbees%252Fadmins", "olives/Editor,olives/Reader"),
        ("bo", "olives/field%20crew", "olives/Reader"),
        ("admin", "(none)", "(none)"),
    ]:
        got = (await (await world.client(name)).get(CHECK + "wiki")).headers
        assert (got["X-Gatekeeper-Groups"], got["X-Gatekeeper-Roles"]) == (groups, roles)
    key = {"name": "phone", "actions": ["view"], "current_password": PASSWORD}
    key = (await (await world.client("ada")).post("/api/keys/", key)).json["key"]
    got = (await world.anonymous.get(CHECK + "wiki", headers=basic("ada", key))).headers
    assert got["X-Gatekeeper-Roles"] == "olives/Reader"
