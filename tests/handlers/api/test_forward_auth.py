"""/api/auth/check/, asked directly and by a real nginx with the configuration from the manual."""

import re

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
    [config] = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.S)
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
