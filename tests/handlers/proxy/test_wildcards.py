"""Routes that end in *."""

from gatekeeper.core.errors import Refusal
from gatekeeper.core.owners.admin.inventory import undescribed
from tests.owners.test_irrigation import rows
from tests.support.sister_services import Behind
from tests.support.world import id_of


async def only_route(running, url, name, endpoint):
    await running.change(lambda draft: draft.delete(*draft.routes))
    await running.register(url, name, [(endpoint, ["GET", "POST", "DELETE"])])


async def test_it_covers_all_below_and_loses_to_any_more_exact_route(start):
    running = await start()
    endpoints = ["a/*", "a/b/*", "{x}/b/c/*", "a/{x}/*", "{x}/{y}", "d*", "e/{x}*", "f/*/g", "h/h/%2A"]
    await running.register("http://files.test", "files", [(endpoint, ["GET"]) for endpoint in endpoints])
    await running.register("http://files.test", "files", [("a/*", ["PUT"])])

    def outcome(path, method="GET"):
        try:
            return running.gateway.router.match(method, f"files/{path}").route.endpoint[:-1]
        except Refusal as refusal:
            return refusal.status

    expected = {
        "a": "a/*", "a/": "a/*", "a/b": "{x}/{y}", "a/b/z": "a/b/*", "a/z/z/z/": "a/{x}/*", "a/b/c/z": "{x}/b/c/*",
        "d/z/z": "d*", "dz": 404, "e/z/z": "e/{x}*", "f/z/g": 404, "f/*/g": "f/*/g", "h/h/z": 404, "h/h/*": "h/h/%2A",
        "a/z//z": 404, "a/z/../z": 400, "a/z/z%2Fz": 400, "z": 404, "": 400,
    }  # fmt: skip
    assert {path: outcome(path) for path in expected} == expected
    assert (outcome("a/b", "PUT"), outcome("a/b/z", "DELETE")) == ("a/*", 405)


async def test_alone_it_covers_the_whole_service(front):
    await only_route(front.running, front.upstream.url, "files", "*")
    targets = ["", "a/b/c.txt?d=e"]
    assert [(await front.ask("GET", target)).status for target in targets] == [200, 200]
    assert [request.target for request in front.upstream.requests] == [f"/{target}" for target in targets]


async def test_under_a_policy_it_covers_only_what_is_described(world, cleanup):
    irrigation = await Behind.start(world, "irrigation", cleanup)
    await only_route(world, irrigation.url, "irrigation", "api/v1/dataset/*")
    await world.apply(services=[{"code": "IRM", "allowed_routes": ["POST api/v1/dataset/*"]}])
    owner, other, admin = await irrigation.as_("viewer", "bees_admin", "admin")
    await owner.post("dataset/", rows("north", "*"))
    assert (sorted((await owner.get("dataset/")).json), (await other.get("dataset/")).json) == (["*", "north"], [])
    assert (await owner.get("dataset/*/")).status == 200

    irrigation.service.received.clear()
    for method, path, status in [
        ("GET", "dataset/north/", 404),
        ("DELETE", "dataset/*/", 404),
        ("GET", "dataset/export/all/", 403),
        ("POST", "dataset/export/all/", 403),
        ("GET", "dataset//north/", 404),
    ]:
        assert (await other.request(method, path)).status == status, path
    assert (irrigation.service.received, undescribed(world.view, world.view.services["IRM"])) == ([], [])
    await admin.get("dataset/export/all/")
    assert len(irrigation.service.received) == 1


async def test_on_the_calendar_it_covers_only_known_collections_and_they_are_filtered(world):
    await only_route(world, world.calendar_url, "farmcalendar", "*")
    editor = await world.client("editor", "/api/proxy/farmcalendar/")
    assert [id_of(farm) for farm in (await editor.get("api/v1/Farm/")).records] == [world.ids["A"]]
    assert (await editor.get(f"api/v1/Farm/{world.ids['C']}/")).status == 404
    world.calendar.received.clear()
    for path in ("", "farms/", "admin/", "api/v1/farm/", "api/v1/Farm.json", f"api/v1/Farm/{world.ids['A']}/export/"):
        assert [(await editor.request(method, path)).status for method in ("GET", "POST")] == [403, 403], path
    assert list(world.calendar.received) == []


async def test_it_is_no_second_way_to_a_judged_service_even_if_an_admin_registered_it(world):
    await world.apply(services=[{"code": "FILES", "access": "open"}])
    await world.register(world.calendar_url, "files", [("*", ["GET"])])
    answer = await (await world.client("nobody")).get("/api/proxy/files/api/v1/Farm/")
    assert (answer.status, answer.json["code"], list(world.calendar.received)) == (403, "route_not_vetted", [])
