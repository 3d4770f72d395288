"""Health, metrics, logs and the OpenAPI document."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gatekeeper.core.directory import users
from gatekeeper.handlers import routes
from gatekeeper.handlers.api.base import ApiHandler
from gatekeeper.handlers.base import methods_of
from tests.support.gateways import PASSWORD
from tests.support.processes import free_port


async def test_health_does_not_depend_on_an_upstream(start):
    running = await start(catalog={"source": f"http://127.0.0.1:{free_port()}/api/"})
    answer = await running.anonymous.get("/healthz")
    assert (answer.status, answer.json) == (200, {"status": "ready"})


async def test_the_configured_admin_is_made_once_and_never_updated(start):
    first = await start(admin={"username": "root", "email": "root@example.org", "password": "weak-one"})
    assert "SUPERUSER_PASSWORD is weak" in first.log() and "weak-one" not in first.log()
    second = await start(admin={"username": "ROOT", "password": PASSWORD})
    logins = [
        await second.anonymous.post("/api/login/", {"username": "root", "password": word})
        for word in ("weak-one", PASSWORD)
    ]
    assert ([answer.status for answer in logins], [user.platform_admin for user in second.view.users]) == (
        [200, 401],
        [True],
    )


async def test_metrics_count_requests_under_labels_that_no_client_can_add_to(world):
    viewer = await world.client("viewer")
    for number in range(3):
        for path in ("/api/proxy/farmcalendar/api/v1/Farm/", f"/api/proxy/made-up-{number}/x", f"/made-up-{number}"):
            await viewer.get(path)
    text = (await (await world.client("admin")).get("/metrics")).text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    assert {tuple(s.labels.values()): s.value for s in samples if s.name == "gatekeeper_requests_total"} == {
        (routes.PROXY.path, "FC", "200"): 3,
        (routes.PROXY.path, "", "404"): 3,
        ("(none)", "", "404"): 3,
    }
    assert [(s.labels, s.value) for s in samples if s.name == "gatekeeper_upstream_up"] == [({"service": "FC"}, 1)]
    assert "made-up" not in text


async def test_logs_can_be_json(make_world):
    world = await make_world(log={"format": "json"})
    await world.apply(users=[{"username": 'a "quoted" name'}])
    answer = await (await world.as_('a "quoted" name')).get("Farm/?secret=1")
    line = [json.loads(line) for line in world.log().splitlines()][-1]
    assert (line["status"], line["user"], line["code"], line["id"]) == (
        403,
        'a "quoted" name',
        "action_missing",
        answer.headers["X-Request-ID"],
    )
    assert (line["path"], line["reason"]) == ("/api/proxy/farmcalendar/api/v1/Farm/", answer.json["detail"])


async def test_the_openapi_document_has_every_json_route(world):
    paths = (await world.anonymous.get("/api/openapi.json")).json["paths"]
    assert {path: {method.upper() for method in item} for path, item in paths.items()} == {
        route.path: set(methods_of(route.handler)) - {"HEAD"}
        for route in routes.TABLE
        if issubclass(route.handler, ApiHandler)
    }


@pytest.mark.slow
async def test_schemathesis_finds_no_500_and_no_answer_that_the_document_does_not_describe(make_world, tmp_path):
    # Generated addresses are refused at registration, so that nothing can ever be sent to one.
    world = await make_world(proxy={"allowed_upstreams": ["127.0.0.1:1"]}, login={"throttle_address_attempts": 10**6})
    command = [
        Path(sys.executable).with_name("schemathesis"), "run", f"{world.url}/api/openapi.json", "--url", world.url,
        "--header", f"Authorization: Bearer {(await world.tokens('admin')).access}",
        "--checks", "not_a_server_error,content_type_conformance,response_schema_conformance",
        "--phases", "fuzzing", "--max-examples", "15", "--seed", "1", "--no-color", "--suppress-health-check", "all",
    ]  # fmt: skip
    done = await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert world.log().count(" /api/admin/") > 300


async def test_a_renamed_admin_is_not_made_again(start):
    admin = {"username": "root", "email": "root@example.org", "password": PASSWORD}
    first = await start(admin=admin)
    await first.change(users.update, first.user("root").id, {"username": "renamed"})
    assert [user.username for user in (await start(admin=admin)).view.users] == ["renamed"]
