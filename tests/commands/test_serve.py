import asyncio
import re
import signal
import socket
import sys

import pytest
from tornado.web import Application, RequestHandler

from tests.support import http
from tests.support.gateways import PASSWORD
from tests.support.http import Client, eventually
from tests.support.processes import ROOT, Served, is_listening, run

ADMIN = {"SUPERUSER_USERNAME": "root", "SUPERUSER_PASSWORD": PASSWORD}


async def signed_in(served):
    answer = await Client(served.url).post("/api/login/", {"username": "root", "password": PASSWORD})
    assert answer.status == 200, answer.text
    return Client(served.url, answer.json["access"])


async def test_with_no_settings_it_serves_on_loopback_and_prints_a_set_up_link(tmp_path):
    with Served(tmp_path) as served:
        assert served.url.startswith("http://127.0.0.1:")
        assert (await Client(served.url).get("/healthz")).json == {"status": "ready"}
        link = await eventually(lambda: re.search(r"http\S+/setup/\S+", served.output()))
        assert (await Client(link[0]).get("")).status == 200
    assert served.process.returncode == 0


async def test_the_admin_and_the_key_are_made_once_and_survive_a_restart(tmp_path):
    with Served(tmp_path, **ADMIN) as first:
        token = (await signed_in(first)).token
    with Served(tmp_path, **ADMIN | {"SUPERUSER_PASSWORD": "another password"}) as second:
        await signed_in(second)
        me = await Client(second.url, token).get("/api/me/")
        assert me.json["user"]["is_platform_admin"]
        refused = await Client(second.url).get("/api/me/")
    for answer, word in [(me, "root"), (refused, "not_authenticated")]:
        [line] = [line for line in second.output().splitlines() if answer.headers["X-Request-ID"] in line]
        assert word in line
    for secret in (PASSWORD, token, "/setup/"):
        assert secret not in first.output() + second.output()


def test_the_start_loads_no_part_that_an_install_may_never_use():
    script = (
        "import sys; from gatekeeper.commands import serve, user, keys; print(*sys.modules);"
        "from gatekeeper.core.auth.common_passwords import _listed; print(_listed.cache_info().currsize)"
    )
    *modules, password_lists = run(ROOT, "-c", script, command=[sys.executable]).stdout.split()
    loaded = {name.removeprefix("gatekeeper.") for name in modules}
    assert {"commands.serve", "handlers.proxy.handler", "handlers.optional_routes"} <= loaded
    assert not loaded & {
        *("handlers.routes", "handlers.pages.base", "handlers.api.admin"),
        *("webauthn", "handlers.pages.login.passkeys"),
        *("requests", "core.https.renewal"),
        *("aiosmtplib", "email.policy"),
    }
    assert {name for name in loaded if "oidc" in name} == {"core.auth.oidc_server", "core.auth.oidc_server.clients"}
    assert password_lists == "0"


def test_mistakes_stop_it_before_anything_is_made(tmp_path):
    done = run(tmp_path, "serve", APP_PORT="http", JWT_ALG="none", DATABASE_URL="postgres://db.test/gatekeeper")
    assert done.returncode == 1
    assert [line.split()[0] for line in done.stderr.splitlines()] == [
        "server.port",
        "tokens.algorithm",
        "DATABASE_URL:",
    ]
    assert list(tmp_path.iterdir()) == []


def test_a_port_in_use_is_a_plain_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run(tmp_path, "serve", "--port", port)
    assert done.returncode == 1
    assert done.stderr.startswith(f"Cannot listen on 127.0.0.1:{port}: Address already in use")


@pytest.mark.parametrize("answers", [True, False], ids=["finishes", "outlasts the bound"])
async def test_sigterm_lets_an_open_request_finish_within_a_bound(tmp_path, cleanup, answers):
    arrived, release = asyncio.Event(), asyncio.Event()
    cleanup.callback(release.set)

    class Slow(RequestHandler):
        async def get(self):
            arrived.set()
            await release.wait()
            self.write("whole")

    route = {"base_url": http.serve(Application([("/slow/", Slow)]), cleanup), "service_name": "x", "endpoint": "slow/"}
    with Served(tmp_path, GATEKEEPER_SERVER_SHUTDOWN_SECONDS="40" if answers else "0.2", **ADMIN) as served:
        client = await signed_in(served)
        assert (await client.post("/api/register_service/", route)).status == 201
        request = asyncio.gather(client.get("/api/proxy/x/slow/"), return_exceptions=True)
        await arrived.wait()
        served.process.send_signal(signal.SIGTERM)
        await eventually(lambda: not is_listening(served.port))
        if answers:
            release.set()
        [outcome] = await request
        assert (getattr(outcome, "body", None) == b"whole") == answers
        await eventually(lambda: served.process.poll() is not None)
    assert served.process.returncode == 0
    assert "Traceback" not in served.output()
