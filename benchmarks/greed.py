"""One tenant's creates hang and its uploads are huge. What does that cost another tenant?"""

import asyncio
import http.client
import json
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

from benchmarks.rig import bearer, memory_mb, print_table
from gatekeeper.core.directory import tenants, users
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.registry import routes
from gatekeeper.core.settings.schema import Settings, StoreSettings
from tests.support.processes import free_port

IRRIGATION = "/api/proxy/irrigation/api/v1/"
ENDPOINTS = {"dataset/": ("GET", "POST"), "location/": ("GET",), "location/parcel-wkt/": ("POST",)}
HUGE_BYTES, SMALL_BYTES = 120_000_000, 50_000
UPLOADS, CREATES = 10, 3
SECONDS = 20
PATIENCE_SECONDS = 10  # after which the other tenant gives a request up


async def furnish(store_url, service_url):
    """The tokens of a user in each of two tenants."""

    def fill(draft):
        for endpoint, methods in ENDPOINTS.items():
            routes.save(draft, routes.Registration(service_url, "irrigation", f"api/v1/{endpoint}", methods))
        ids = {name: tenants.create(draft, {"code": name, "name": name}).id for name in ("greedy", "modest")}
        made = [users.create(draft, {"username": name, "tenant_id": tenant_id}) for name, tenant_id in ids.items()]
        return [gateway.sessions.begin(draft, user) for user in made]

    async with open_gateway(Settings(store=StoreSettings(url=store_url))) as gateway:
        await gateway.ensure_signing_key()
        return [gateway.sessions.tokens_for(one).access for one in await gateway.state.change(COMMAND_LINE, fill)]


def dataset(name, size):
    """In pieces, nearly all of which are one and the same."""
    fields = {"dataset_id": name, "date": "2026-11-01T00:00:00", "rain": 8.0, "temperature": 20.5, "humidity": 60.0}
    row = json.dumps(fields | {f"soil_moisture_{depth}": 25.5 for depth in range(10, 60, 10)}).encode().ljust(249)
    return [b"[", *[(row + b",") * 200] * (size // 50_000), row + b"]"]


def location(point):
    return [json.dumps({"coordinates": f"POINT ({point})"}).encode()]


def send(port, token, path, pieces=None, seconds=None):
    """The answer's status, or the name of what went wrong."""
    headers = bearer(token) | {"Content-Type": "application/json", "Content-Length": str(sum(map(len, pieces or ())))}
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=seconds)) as connection:
        try:
            with suppress(ConnectionError):  # a refusal may come before the body's end
                connection.request("POST" if pieces else "GET", IRRIGATION + path, pieces, headers)
            answer = connection.getresponse()
            answer.read()
        except (OSError, http.client.HTTPException) as error:
            return type(error).__name__
        return answer.status


def run(rig, options):
    service_port, store_url = free_port(), f"sqlite:///{rig.folder}/greed.db"
    service = rig.start([sys.executable, Path(__file__).with_name("hanging.py"), str(service_port)], service_port)
    greedy, modest = asyncio.run(furnish(store_url, f"http://127.0.0.1:{service_port}"))
    requests = {
        "Lists its datasets": lambda number: ("dataset/",),
        "Uploads 50 KB": lambda number: ("dataset/", dataset(f"small{number}", SMALL_BYTES)),
        "Creates a location": lambda number: ("location/parcel-wkt/", location(f"38.{number} 21")),
    }
    over, names = threading.Event(), count()

    def keep_sending(token, request, pause, seconds=None):
        results = []
        while not over.is_set():
            began = time.monotonic()
            results.append(
                (send(gateway.port, token, *request(next(names)), seconds=seconds), time.monotonic() - began)
            )
            over.wait(pause)
        return results

    def huge(number):
        return "dataset/", dataset(f"hang{number}", HUGE_BYTES)

    def hanging(number):
        return "location/parcel-wkt/", location("hang")

    with ThreadPoolExecutor(UPLOADS + CREATES + len(requests)) as clients, rig.gateway(store_url) as gateway:
        idle = memory_mb(gateway.process)
        try:
            for request in [huge] * UPLOADS + [hanging] * CREATES:
                clients.submit(keep_sending, greedy, request, 2)
            running = [clients.submit(keep_sending, modest, one, 0.1, PATIENCE_SECONDS) for one in requests.values()]
            time.sleep(SECONDS)
        finally:
            over.set()
        rows = [_row(name, one.result()) for name, one in zip(requests, running, strict=True)]
        peak = memory_mb(gateway.process, "VmHWM")
        service.kill()  # which ends the requests that hang
    print_table(["Beside a greedy tenant, another", "Requests", "Worst wait", "Failures"], rows)
    print(f"\nResident: {idle:.0f} MB before, and {peak:.0f} MB at most.")


def _row(name, results):
    failures = Counter(status for status, _ in results if status != 200)
    said = ", ".join(f"{times} × {status}" for status, times in failures.items())
    return [name, str(len(results)), f"{max(seconds for _, seconds in results):.2f} s", said or "0"]
