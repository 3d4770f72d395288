"""Routes that a policy does not describe, and ways to a service that pass by its policy."""

import asyncio

from tornado.web import Application, RequestHandler

from gatekeeper.core.directory import services
from gatekeeper.core.memory.draft import COMMAND_LINE, Actor
from gatekeeper.core.proxy.explain import explain
from tests.owners.test_irrigation import rows
from tests.owners.test_pdm import make
from tests.support import http
from tests.support.sister_services import lax

LATER = [
    ("api/v1/dataset/{name}/export/", ["GET", "POST"]),
    ("api/v1/dataset/soil-types/", ["POST"]),
    ("api/v1/dataset/soil-types/{id}/", ["DELETE"]),
    ("api/v1/eto/crop-types/", ["GET", "POST"]),
    ("api/v1/{anything}/", ["GET"]),
]


async def test_under_a_lax_policy_an_undescribed_route_goes_by_its_record_or_else_only_reads_pass(world, irrigation):
    await world.change(services.update, "IRM", {"policy": lax("irrigation")})
    await world.register(irrigation.url, "irrigation", LATER)
    owner, other, admin = await irrigation.as_("viewer", "bees_admin", "admin")
    await owner.post("dataset/", rows("north", "soil-types"))

    async def reaches(client, method, path):
        irrigation.service.received.clear()
        answer = await client.request(method, path)
        return True if irrigation.service.received else answer.status

    for client, method, path, expected in [
        (owner, "GET", "dataset/north/export/", True),
        (owner, "POST", "dataset/north/export/", True),
        (other, "GET", "dataset/north/export/", 404),
        (other, "POST", "dataset/north/export/", 404),
        (other, "OPTIONS", "dataset/north/", 404),
        (other, "GET", "eto/crop-types/", True),
        (other, "POST", "eto/crop-types/", 403),
        (admin, "POST", "eto/crop-types/", True),
        (owner, "POST", "dataset/soil-types/", 403),  # although a dataset of theirs has that name
        (owner, "DELETE", "dataset/soil-types/5/", 403),
        (other, "GET", "DATASET/", 403),  # which a lenient server would answer with the whole list
        (other, "GET", "dataset.json", 403),
        (owner, "GET", "dataset/north/?_method=DELETE", 403),
    ]:
        assert await reaches(client, method, path) == expected, (method, path)

    await world.apply(services=[{"code": "IRM", "allowed_routes": ["post /api/v1/eto/crop-types"]}])
    assert await reaches(other, "POST", "eto/crop-types/") is True
    assert await reaches(other, "POST", "dataset/soil-types/") == 403

    await world.apply(services=[{"code": "IRM", "allow_encoded_slashes": True}])
    await other.post("dataset/", rows("north/analysis"))
    assert await reaches(other, "GET", "dataset/north%2Fanalysis/") == 403


async def test_a_route_with_nothing_to_judge_in_its_answer_is_streamed(world, cleanup):
    first_piece = asyncio.Event()

    class Slow(RequestHandler):
        async def get(self):
            self.set_header("Content-Type", "application/json")
            self.write("[")
            await self.flush()
            await first_piece.wait()

    await world.register(http.serve(Application([(".*", Slow)]), cleanup), "weather_data", [("api/data/thi/", ["GET"])])
    client = await world.client("viewer")
    answer = await client.get("/api/proxy/weather_data/api/data/thi/", streaming_callback=lambda _: first_piece.set())
    assert answer.status == 200


async def test_forward_auth_refuses_what_the_policy_must_judge(world, irrigation):
    for user, method, path, status in [
        ("viewer", "GET", "/api/v1/dataset/", 403),
        ("viewer", "GET", "/irrigation/Dataset/north/export", 403),
        ("viewer", "POST", "/api/v1/eto/crop-types/", 403),
        ("viewer", "GET", "", 403),
        ("viewer", "GET", "/api/v1/eto/calculate-gk/", 403),
        ("viewer", "GET", "/api/v1/eto/option-types/", 200),
        ("admin", "GET", "/api/v1/dataset/", 200),
    ]:
        original = {"X-Original-Method": method, "X-Original-URI": path}
        answer = await (await world.client(user)).get("/api/auth/check/?service=irrigation", headers=original)
        assert answer.status == status, path


async def test_a_service_account_cannot_open_a_second_way_to_the_service(world, irrigation):
    await world.apply(users=[{"username": "robot", "may_register": ["reporting", "irrigation"]}])
    robot, route = await world.client("robot"), {"base_url": irrigation.url, "endpoint": "api/v1/dataset/"}
    for name, status in (("reporting", 403), ("irrigation", 200)):
        assert (await robot.post("/api/register_service/", route | {"service_name": name})).status == status
    assert (await (await irrigation.as_("viewer")).get("dataset/")).status == 200


async def test_explain_gives_the_proxys_verdict_and_sends_no_write(world, pdm):
    disease = await make(await pdm.as_("viewer"), "disease/", name="moth")
    pdm.service.received.clear()
    sessions = len(world.view.sessions)

    async def told(user, method, path, body=b"", actor=COMMAND_LINE):
        found = await explain(world.gateway, actor, world.user(user).id, method, f"pdm/api/v1/{path}", body)
        return found.allowed, " | ".join(text for _, text in found.facts)

    for user, method, path, body, allowed, words in [
        ("nobody", "DELETE", f"disease/{disease}/", b"", True, "delete on a record of tenant olives"),
        ("bees_admin", "DELETE", f"disease/{disease}/", b"", False, "not your tenant's"),
        ("bees_admin", "GET", "disease/moth/", b"", False, "404"),
        ("viewer", "DELETE", "unit/", b'{"id": %d}' % pdm.service.celsius, False, "common to all tenants"),
        ("viewer", "POST", "threat-model/import-json/", b"", False, "by name"),
        ("viewer", "POST", "unit/", b"{}", True, "open to every active user"),
        ("viewer", "GET", "crop/", b"", True, "each record is judged"),
    ]:
        verdict, text = await told(user, method, path, body)
        assert (verdict, words in text) == (allowed, True), text
    assert (pdm.service.writes, len(world.view.sessions)) == ([], sessions)

    keeper = Actor("bees_admin", world.user("bees_admin").id)
    hidden = await told("bees_admin", "DELETE", f"disease/{disease}/", actor=keeper)
    assert hidden == await told("bees_admin", "DELETE", f"disease/{world.ids['A']}/", actor=keeper)
