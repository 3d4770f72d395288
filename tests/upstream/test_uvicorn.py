"""uvicorn closes a connection when work that a request left behind fails, whatever is on that connection by then."""

import asyncio
import logging
import socket

import pytest
import uvicorn

from gatekeeper.upstream import pool
from tests.support.front import Front
from tests.support.http import eventually


class Reporting:
    """`/report` answers 200, and its work fails in the middle of the next `/create`. That answers in two parts."""

    def __init__(self):
        self.created = 0
        self.fails_after_head = False
        self._fail, self._failed = asyncio.Event(), asyncio.Event()

    async def __call__(self, scope, receive, send):
        path, early = scope["path"], not self.fails_after_head
        self.created += path == "/create"
        if path == "/create" and early:
            await self._let_report_fail()
        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"2")]})
        if path == "/create" and not early:
            await self._let_report_fail()
        await send({"type": "http.response.body", "body": b"ok"})
        if path == "/report":
            await self._fail.wait()
            self._failed.set()
            raise RuntimeError("The report could not be made.")

    async def _let_report_fail(self):
        self._fail.set()
        await self._failed.wait()
        await asyncio.sleep(0.01)  # in which uvicorn hangs up


@pytest.fixture
def service(io_loop, cleanup, monkeypatch):
    monkeypatch.setattr(pool, "RECENT_SECONDS", 60)  # however busy the machine is
    monkeypatch.setattr(logging.getLogger("uvicorn.error"), "disabled", True)

    async def listen():
        service, sock = Reporting(), socket.create_server(("127.0.0.1", 0))
        service.port = sock.getsockname()[1]
        service.url = f"http://127.0.0.1:{service.port}"
        server = uvicorn.Server(uvicorn.Config(service, lifespan="off", ws="none", log_config=None, access_log=False))
        serving = asyncio.create_task(server.serve([sock]))

        async def stop():
            server.should_exit = server.force_exit = True
            await serving

        cleanup.push_async_callback(stop)
        await eventually(lambda: server.started)
        return service

    return io_loop.run_sync(listen)


async def test_a_write_outlives_the_failure_of_another_users_report(start, service, cleanup):
    running = await start()
    ada = await Front.build(running, service, cleanup)
    await running.apply(users=[{"username": "bo", "email": "bo@example.org", "tenant": "olives"}])
    bo = Front(running.port, service, (await running.tokens("bo")).access, cleanup)
    assert (await ada.ask("POST", "report")).status == 200
    assert (await bo.ask("GET", "list")).status == 200  # so the failure comes late, when another request has passed
    assert ((await bo.ask("POST", "create", body=b"{}")).status, service.created) == (200, 1)


@pytest.mark.parametrize(("report", "create"), [("POST", "POST"), ("GET", "POST"), ("POST", "GET")])
@pytest.mark.parametrize("fails_after_head", [False, True])
async def test_no_request_is_cut_or_repeated_over_another_callers(service, client, report, create, fails_after_head):
    def send(caller, method, path):
        body = b"{}" if method == "POST" else None
        return client.fetch(service.url + path, method=method, body=body, headers={"Authorization": caller})

    service.fails_after_head = fails_after_head
    await send("a", report, "/report")
    assert ((await send("b", create, "/create")).body, service.created) == (b"ok", 1)
