"""Which requests are forwarded, and how they are spelled when they arrive."""

from gatekeeper.core.registry.router import METHODS
from tests.support.wire import Upstream

RAW_GREEK = "ελιά".encode().decode("latin-1")


async def test_every_method_is_forwarded(front):
    assert [(await front.ask(method)).status for method in METHODS] == [200] * 7
    assert tuple(request.method for request in front.upstream.requests) == METHODS


async def test_a_request_with_no_route_is_refused_in_json_and_goes_nowhere(front):
    await front.running.register(front.upstream.url, "files", [("only/for/reading", ["GET"])])
    for method, target, status, message in [
        ("GET", "/api/proxy", 400, "Invalid path format."),
        ("GET", "/api/proxy/", 400, "Invalid path format."),
        ("GET", "/api/proxy/files", 400, "Invalid path format."),
        ("GET", "/api/proxy/files/?a=b", 400, "Invalid path format."),
        ("GET", "/api/proxy//x", 400, "Invalid path format."),
        ("GET", "/api/proxy/unknown/x", 404, "No service can provide this resource."),
        ("GET", "a/b/c", 404, "No service can provide this resource."),
        ("GET", "a//", 404, "No service can provide this resource."),
        ("TRACE", "x", 405, "Method TRACE not allowed for this endpoint."),
        ("PUT", "only/for/reading", 405, "Method PUT not allowed for this endpoint."),
    ]:
        answer = await front.ask(method, target)
        assert (answer.status, answer.json["detail"], answer.json["error"]) == (status, message, message), target
    assert answer["Allow"] == "GET, HEAD, OPTIONS"
    assert front.upstream.connections == 0


async def test_each_step_refuses_in_its_turn_and_before_the_body_is_sent(front):
    async def refusal(target):
        client = await front.begin("POST", target, "Content-Length: 1000", "Expect: 100-continue")
        return await client.whole()

    await front.running.apply(services=[{"code": "FILES", "access": "roles"}])
    assert (await refusal("a/b/c")).status == 404
    denied = await refusal("x")
    assert denied.status == 403
    assert "add" in denied.json["detail"]
    front.token = None
    assert [(await refusal(target)).status for target in ("x", "a/b/c", "..")] == [401] * 3
    assert front.upstream.connections == 0


async def test_a_refusal_of_a_request_with_no_body_keeps_the_connection(front):
    client = await front.connect(front.head("GET", "a/b/c"), front.head("GET", "x"))
    assert [(await client.whole()).status for _ in range(2)] == [404, 200]


async def test_a_literal_beats_a_placeholder_for_its_own_methods_only(front, cleanup):
    by_id, literal = await Upstream().listen(cleanup), await Upstream().listen(cleanup)
    await front.running.register(by_id.url, "files", [("v1/report/{id}", ["GET", "PUT"])])
    await front.running.register(literal.url, "files", [("v1/report/irrigation", ["POST", "PUT"])])
    for method in ("GET", "HEAD", "OPTIONS", "POST", "PUT"):
        assert (await front.ask(method, "v1/report/irrigation")).status == 200
    assert [request.method for request in by_id.requests] == ["GET", "HEAD"]
    assert [request.method for request in literal.requests] == ["OPTIONS", "POST", "PUT"]


async def test_path_and_query_arrive_as_they_were_spelled(make_front):
    front = await make_front(base_path="/base/")
    for target in [
        "x",
        "x/",
        "a%20b/c,d+e",
        "%ce%B5%CE%bb/%41%zz%",
        f"{RAW_GREEK}?{RAW_GREEK}=%CE%B5",
        "a.b/..c;d=1",
        "x?a=1&a=2&b=&c&=d&&e=f+g%20h,i",
        "x?path=../..%2f%00&q=a?b",
        "x?" + "&".join(f"id={number}" for number in range(3000)),
    ]:
        assert (await front.ask("GET", target)).status == 200
        assert front.upstream.requests[-1].target == f"/base/{target}"


async def test_a_whole_url_as_the_target_is_routed_by_its_path(front):
    request = front.head("GET", "x?a=1").replace(b"GET /", b"GET http://name:secret@elsewhere.test/")
    assert (await (await front.connect(request)).whole()).status == 200
    assert front.upstream.requests[0].target == "/x?a=1"
    assert "secret" not in await front.logged()


async def test_a_path_that_the_upstream_could_route_elsewhere_is_400(front):
    dots = ["..", ".", "a/..", "../x", "%2e%2E/x", ".%2e", "..;/x", "/api/proxy/../login/"]
    others = ["a\\b", "a%5Cb", "a%00", "a%0d%0ab", "a%7f", "a%C2%85", "a\x01", "a\tb", "a%2Fb", "a%2fb", "a#b"]
    for target in dots + others:
        answer = await front.ask("GET", target)
        assert answer.status == 400, target
        assert answer.json["code"] in ("invalid_path", "malformed_request")
    assert front.upstream.connections == 0


async def test_a_service_may_opt_in_to_encoded_slashes_but_not_to_dots_between_them(front):
    await front.running.apply(services=[{"code": "FILES", "allow_encoded_slashes": True}])
    statuses = [(await front.ask("GET", target)).status for target in ("a%2Fb%2fc", "a%2F..%2Fb", "..%2Fb")]
    assert statuses == [200, 400, 400]
    assert [request.target for request in front.upstream.requests] == ["/a%2Fb%2fc"]


async def test_only_weather_data_starts_with_the_last_value_of_a_repeated_key(front):
    assert [service.proxy_name for service in front.running.view.services if service.last_query_value] == [
        "weather_data"
    ]
    await front.running.apply(services=[{"code": "FILES", "last_query_value": True}])
    await front.ask("GET", "x?a=1&b=x%20y&%61=2&c=")
    assert front.upstream.requests[0].target == "/x?%61=2&b=x%20y&c="


async def test_an_upgrade_is_501_but_an_offer_of_http2_is_ignored(front):
    answer = await front.ask("GET", "x", "Connection: Upgrade", "Upgrade: websocket")
    assert (answer.status, answer.json["code"], front.upstream.connections) == (501, "no_upgrade", 0)
    answer = await front.ask("GET", "x", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA")
    assert answer.status == 200
    assert front.upstream.requests[0]["Upgrade"] is None
