"""Two gateways behind nginx, with the settings and the configuration that docs/web-applications.md gives."""

import re
import subprocess
import tomllib
from contextlib import AsyncExitStack
from functools import partial

import pytest

from tests.support import gateways
from tests.support.http import Client
from tests.support.nginx import nginx
from tests.support.processes import ROOT, free_port, program
from tests.support.world import CALENDAR, id_of

VALIDATE = "/api/validate_token/"


def block_of(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/web-applications.md").read_text(), re.S)[0]


class Front:
    """`request` goes to nginx, and `stops` end the gateways."""

    @classmethod
    async def build(cls, store_url, folder, cleanup):
        front, port, configuration = cls(), free_port(), block_of("nginx")
        stacks = [await cleanup.enter_async_context(AsyncExitStack()) for _ in range(2)]
        settings = tomllib.loads(block_of("toml"))
        front.gateways = [await stack.enter_async_context(gateways.running(store_url, **settings)) for stack in stacks]
        front.stops = [stack.aclose for stack in stacks]
        for theirs, ours in {
            "listen 443": f"listen 127.0.0.1:{port}",
            "server 127.0.0.1:8001;": "".join(f"server 127.0.0.1:{gateway.port};" for gateway in front.gateways),
            "/etc/ssl/gatekeeper": str(folder),
        }.items():
            assert theirs in configuration
            configuration = configuration.replace(theirs, ours)
        options = "req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout key.pem -out certificate.pem"
        subprocess.run([program("openssl"), *options.split()], cwd=folder, check=True, capture_output=True)
        cleanup.enter_context(nginx(folder / "nginx", port, configuration))
        front.request = partial(Client(f"https://127.0.0.1:{port}").request, validate_cert=False)
        return front


@pytest.fixture
def front(io_loop, world, store_url, tmp_path, cleanup):
    return io_loop.run_sync(lambda: Front.build(store_url, tmp_path, cleanup), timeout=60)


async def test_both_gateways_serve_one_session_and_either_does_alone(world, front):
    login = {"username": "viewer", "password": gateways.PASSWORD}
    token = (await front.request("POST", "/api/login/", login, headers={"X-Forwarded-For": "192.0.2.1"})).json["access"]

    async def assert_it_serves():
        for _ in range(4):
            answer = await front.request("GET", f"{CALENDAR}Farm/", headers={"Authorization": f"Bearer {token}"})
            assert [id_of(record) for record in answer.records] == [world.ids["A"]]
        for _ in range(4):
            assert (await front.request("POST", VALIDATE, {"token": token})).status == 200

    await assert_it_serves()
    assert all(f"{CALENDAR}Farm/" in gateway.log() for gateway in front.gateways)
    assert [session.address for session in front.gateways[0].view.sessions] == ["127.0.0.1"]
    await front.stops[0]()
    await assert_it_serves()


async def test_validate_token_gets_no_status_that_a_service_would_take_for_valid(front):
    forged = await front.request("POST", VALIDATE, {"token": "forged"})
    assert (forged.status, forged.json["error"]) == (400, "Invalid access token")
    oversized = {"Content-Length": "2000000", "Expect": "100-continue"}
    for method, options in [
        ("POST", {"headers": oversized, "body_producer": lambda write: None, "expect_100_continue": True}),
        ("POST", {"json": {"token": "forged"}, "headers": {"X-Padding": "x" * 40_000}}),
        ("GET", {}),
    ]:
        assert (await front.request(method, VALIDATE, **options)).status == 400

    for stop in front.stops:
        await stop()
    assert (await front.request("GET", "/healthz")).status == 502
    for path in (VALIDATE, VALIDATE.rstrip("/"), f"/{VALIDATE}", f"{VALIDATE}?a=b"):
        answer = await front.request("POST", path, {"token": "forged"})
        assert (answer.status, answer.json["code"]) == (500, "unavailable")
