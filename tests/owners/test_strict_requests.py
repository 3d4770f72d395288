"""Under a strict policy, only the requests that it describes reach the service."""

import pytest
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.web import Application
from tornado.websocket import WebSocketHandler, websocket_connect

from tests.support import http
from tests.support.http import multipart
from tests.support.notes_service import Canned
from tests.support.sister_services import Behind

ROUTES = """
"GET /" = {}
"GET notes/{id}" = { uses.note = "path.id", query = ["lang", "expand=tag", "expand=author"] }
"GET weather".query = "any"
"GET report".uses.note = "query.note"
"POST notes" = { creates.note = "answer.id", uses.tag = "body.tag", body = ["text", "place.name"] }
"PATCH notes/{id}" = { changes.note = "path.id", uses.tag = ["body.tag?", "body.tags[*]?"], body = ["text"] }
"PUT notes/{id}" = { changes.note = "path.id", body = "any" }
"DELETE notes/{id}".deletes.note = "path.id"
"""


async def test_an_undescribed_route_is_for_platform_admins_until_one_allows_it(desk):
    await desk.describe(ROUTES)
    await desk.register("db", "notes/{id}/history")
    for path in ("db", "notes/1/history"):
        answer = await desk.refused(desk.ours.get(path))
        assert (answer.status, answer.json["code"]) == (403, "admins_only")
        assert "does not describe this route, and no admin has allowed it" in answer.json["detail"]
        assert (await desk.admin.get(path)).status == 200
    await desk.running.apply(services=[{"code": "NOTES", "allowed_routes": ["GET db", "GET notes/{id}/history"]}])
    assert [(await desk.ours.get(path)).status for path in ("db", "notes/1/history")] == [200, 200]
    assert (await desk.refused(desk.ours.post("db"))).status == 403
    assert (await desk.refused(desk.ours.get("notes/2/history"))).status == 404
    assert (await desk.refused(desk.ours.get("covered/by/the/wildcard"))).status == 403


async def test_the_services_root_can_be_described(desk):
    await desk.describe(ROUTES)
    assert (await desk.ours.get("")).status == 200
    assert (await desk.refused(desk.ours.get("?f=html"))).status == 400


async def test_a_key_that_is_not_listed_is_refused_with_the_line_that_would_allow_it(desk):
    await desk.describe(ROUTES)
    query, body = 'query = ["lang", "expand=tag", "expand=author", ', 'body = ["text", "place.name", '
    for method, path, content, line in [
        ("GET", "notes/1?format=api", None, f'[routes."GET notes/{{id}}"], this line would: {query}"format"]'),
        ("GET", "notes/1?expand=tag,owner", None, f'{query}"expand=owner"]'),
        ("GET", "notes/1?LANG=en", None, '"LANG"]'),
        ("DELETE", "notes/1?all", None, 'query = ["all"]'),
        ("DELETE", "notes/1", {"all": True}, 'body = ["all"]'),
        ("POST", "notes", {"tag": 1, "tag+": 2}, f'[routes."POST notes"], this line would: {body}"tag+"]'),
        ("POST", "notes", {"tag": 1, "place": {"tag": 2}}, f'{body}"place.tag"]'),
        ("POST", "notes", {"tag": 1, "place": [{"tag": 2}]}, f'{body}"place.tag"]'),
        ("POST", "notes", {"tag": 1, "place": '{"tag": 2}'}, f'{body}"place"]'),
    ]:
        answer = await desk.refused(desk.ours.request(method, path, content))
        assert (answer.status, answer.json["code"]) == (400, "key_not_allowed")
        assert answer.json["detail"].endswith(line)


async def test_listed_keys_pass_and_any_lets_all_through(desk):
    await desk.describe(ROUTES)
    for method, path, content in [
        ("GET", "notes/1?lang=en&expand=tag,author", None),
        ("GET", "weather?a=1&b", None),
        ("POST", "notes", {"tag": 1, "text": {"any": ["thing"]}, "place": {"name": "shed"}}),
        ("PUT", "notes/1", {"any": "thing"}),
    ]:
        assert (await desk.ours.request(method, path, content)).status == 200
        assert desk.received[-1].uri == f"/{path}"
    await desk.ours.get("notes/1?lang=en;format=api")
    assert desk.received[-1].query == "lang=en%3Bformat=api"


async def test_a_reference_must_be_there_unless_it_ends_in_a_question_mark(desk):
    await desk.describe(ROUTES)
    for content in ({}, {"tag": None}, {"tag": ""}):
        answer = await desk.refused(desk.ours.post("notes", content))
        assert (answer.status, '"body.tag?"' in answer.json["detail"]) == (400, True)
        assert (await desk.ours.patch("notes/1", content | {"tags": []})).status == 200
    for query in ("", "?note=", "?note=1&note="):
        assert (await desk.refused(desk.ours.get(f"report{query}"))).json["code"] == "reference_missing"
    for content in ({"tag": 2}, {"tags": [1, 2]}, {"tag": [1]}):
        assert (await desk.refused(desk.ours.patch("notes/1", content))).status == 404


@pytest.mark.parametrize("sent", [lambda pairs: {"form": pairs}, multipart], ids=["urlencoded", "multipart"])
async def test_a_form_is_judged_like_json(desk, sent):
    await desk.describe(ROUTES)
    assert (await desk.ours.patch("notes/1", **sent([("text", "a"), ("tag", ""), ("tags", "1")]))).status == 200
    for pairs, status in [
        ([("tag", "2")], 404),
        ([("tags", "1"), ("tags", "2")], 404),
        ([("tag", "2"), ("tag", "1")], 404),
        ([("tags[0]", "2")], 400),
        ([("@jsonPayload", '{"tag": 2}')], 400),
    ]:
        assert (await desk.refused(desk.ours.patch("notes/1", **sent(pairs)))).status == status, pairs


async def test_a_body_may_be_of_any_json_type_unless_the_route_takes_only_one(desk):
    await desk.describe(ROUTES + '"POST items" = { takes = "application/geo+json", body = "any" }')

    def post(path, media, tag=1):
        return desk.ours.post(path, {"tag": tag}, headers={"Content-Type": media})

    assert (await post("notes", "application/vnd.api+json")).status == 200
    assert (await desk.refused(post("notes", "application/vnd.api+json", tag=2))).status == 404
    assert (await desk.refused(post("notes", "application/xml"))).status == 415
    assert (await desk.refused(post("items", "application/json"))).status == 415
    await post("items", "application/GEO+json; charset=utf-8")
    assert desk.received[-1].headers["Content-Type"] == "application/geo+json"


async def test_a_reference_may_be_its_records_url(desk):
    await desk.describe('"POST pins".uses.note = "body.note"', note=', url = "/notes/{id}/"')
    for given in ("/notes/1/", "https://notes.example/notes/1", 1):
        assert (await desk.ours.post("pins", {"note": given})).status == 200
    for given in ("/notes/2/", "/tags/1/", "/notes/1/../2/", "/notes/2/?/notes/1/"):
        assert (await desk.refused(desk.ours.post("pins", {"note": given}))).status == 404


async def test_only_the_usual_headers_and_the_listed_ones_reach_the_service(desk):
    top = 'headers = ["X-Season"]\naccept = "application/vnd.api+json"'
    await desk.describe(ROUTES + '"GET photo".file = true', top)
    given = {"Prefer": "x", "Cookie": "a=b", "Range": "bytes=1-", "Accept": "text/html", "X-Season": "dry"}

    async def arriving(client, method, path, content=None):
        await client.request(method, path, content, headers=given)
        return {name: value for name, value in desk.received[-1].headers.items() if name in given}

    expected = {"Accept": "application/vnd.api+json", "X-Season": "dry"}
    assert await arriving(desk.ours, "GET", "notes/1") == expected
    assert await arriving(desk.ours, "POST", "notes", {"tag": 1}) == expected
    assert await arriving(desk.ours, "GET", "photo") == {name: given[name] for name in ("Range", "Accept", "X-Season")}
    assert await arriving(desk.admin, "GET", "notes/1") == given


async def test_with_one_tenant_all_records_show_but_routes_and_keys_are_still_strict(make_desk):
    desk = await make_desk(codes=["ours"])
    await desk.describe(ROUTES + '"POST units".shared = "All use them."\n"POST reset".admins_only = "It wipes all."')
    await desk.register("db")
    assert [(await desk.ours.get("notes/77")).status, (await desk.ours.post("units")).status] == [200, 200]
    for method, path, status in [("GET", "db", 403), ("POST", "reset", 403), ("GET", "notes/1?format=api", 400)]:
        assert (await desk.refused(desk.ours.request(method, path))).status == status
    assert (await desk.refused(desk.ours.post("notes", {"tag": 1, "other": 1}))).status == 400
    made = (await desk.ours.post("notes", {"tag": 77})).json["id"]
    desk.canned = Canned(b"<p>", media="text/html")
    assert (await desk.ours.get("notes/1")).status == 502

    desk.canned = None
    await desk.running.apply(tenants=[{"code": "theirs"}])
    assert [(await desk.ours.get(f"notes/{one}")).status for one in (made, 77)] == [200, 404]
    assert "All use them." in (await desk.refused(desk.ours.post("units"))).json["detail"]


async def test_weather_signs_a_token_only_for_a_platform_admin_even_with_one_tenant(make_desk, cleanup):
    running = (await make_desk(codes=["ours"])).running
    weather = await Behind.start(running, "weather_data", cleanup)
    await running.register(weather.url, "weather_data", [("api/v1/auth/token", ["POST"])])
    user, admin = await weather.as_("ours", "admin")
    answer = await user.post("auth/token", form={"username": "admin"})
    assert (answer.status, "signs a token" in answer.text, weather.service.received) == (403, True, [])
    original = {"X-Original-Method": "POST", "X-Original-URI": "/api/v1/auth/token"}
    asking = await running.client("ours")
    assert (await asking.get("/api/auth/check/?service=weather_data", headers=original)).status == 403
    await admin.post("auth/token", form={"username": "admin"})
    assert len(weather.service.received) == 1


async def test_forward_auth_passes_only_what_is_described_and_has_no_records_or_is_allowed(desk):
    await desk.describe(ROUTES)
    await desk.register("db", "docs")
    await desk.running.apply(services=[{"code": "NOTES", "allowed_routes": ["GET docs"]}])
    client = await desk.running.client("ours")
    for path, status in [("/weather", 200), ("/docs", 200), ("/db", 403), ("/notes/1", 403), ("/report", 403)]:
        original = {"X-Original-Method": "GET", "X-Original-URI": path}
        assert (await client.get("/api/auth/check/?service=notes", headers=original)).status == status, path


async def test_a_websocket_needs_a_route_that_gives_a_file(desk, cleanup):
    opened = []

    class Feed(WebSocketHandler):
        def open(self):
            opened.append(self.request.path)
            self.write_message("hello")

    desk.url = http.serve(Application([(".*", Feed)]), cleanup)
    await desk.register("notes/{id}/feed", "weather", "other")
    await desk.describe(ROUTES + '"GET notes/{id}/feed" = { uses.note = "path.id", file = true }')

    def connect(path):
        url = desk.ours.base_url.replace("http", "ws", 1) + path
        return websocket_connect(HTTPRequest(url, headers={"Authorization": f"Bearer {desk.ours.token}"}))

    for path, status in [("notes/2/feed", 404), ("notes/1/feed?all", 400), ("weather", 403), ("other", 403)]:
        with pytest.raises(HTTPClientError, match=str(status)):
            await connect(path)
    socket = await connect("notes/1/feed")
    assert (await socket.read_message(), opened) == ("hello", ["/notes/1/feed"])
    socket.close()


async def test_an_empty_id_beside_ones_own_does_not_stand_for_all(desk):
    await desk.describe("""
        "GET notes".shows.note = "answer.results[*].id"
        "GET summary" = { uses.note = "query.id", all_if_empty = "note" }
        "DELETE notes".deletes.note = "query.id"
    """)
    for query in ("id=1&id=", "id=&id=1"):
        for method, path in (("GET", "summary"), ("DELETE", "notes")):
            assert (await desk.refused(desk.ours.request(method, f"{path}?{query}"))).status == 400
