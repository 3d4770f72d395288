"""Time to start, and memory: idle, loaded, under 1,000 streams, and over a long run."""

import asyncio
import json
import time
from statistics import median

from benchmarks.rates import requests_to
from benchmarks.rig import Request, bearer, memory_mb
from tests.support.gateways import PASSWORD
from tests.support.processes import free_port

STREAMS = 1000


def start_up(rig, options):
    times, idle = [], []
    for number in range(options.rounds):
        port, began = free_port(), time.monotonic()
        gateway = rig.gateway(f"sqlite:///{rig.folder}/empty-{number}.db", APP_PORT=str(port))
        while not _answers(f"http://127.0.0.1:{port}/healthz"):
            assert gateway.process.poll() is None, gateway.output()
            time.sleep(0.003)
        times.append(time.monotonic() - began)
        with gateway:
            time.sleep(1)
            idle.append(memory_mb(gateway.process))
    print(f"Ready on an empty store: {median(times):.2f} s. Idle: {median(idle):.0f} MB.")
    admin = {"SUPERUSER_USERNAME": "admin", "SUPERUSER_PASSWORD": PASSWORD}
    with rig.gateway(f"sqlite:///{rig.folder}/one-admin.db", **admin) as gateway:
        for _ in range(5):
            login(gateway.url).send()
        print(f"Idle after an admin's logins: {memory_mb(gateway.process):.0f} MB.")
    with rig.gateway(rig.site(10).store_url) as gateway:
        loaded = memory_mb(gateway.process)
        for _ in range(5):
            login(gateway.url).send()
        used = memory_mb(gateway.process)
    print(f"With 10,000 parcels, users, grants and sessions: {loaded:.0f} MB; after logins, {used:.0f} MB.")


def _answers(url):
    try:
        return Request(url).send()
    except OSError:
        return None


def login(url, name="admin"):
    return Request(
        f"{url}/api/login/", {"Content-Type": "application/json"}, json.dumps({"username": name, "password": PASSWORD})
    )


def streams(rig, options):
    with rig.gateway(rig.site(1).store_url) as gateway:
        asyncio.run(_streams(gateway))


async def _streams(gateway):
    """The upstream ends no stream until every client has had the first chunk of its own."""
    all_open, opened = asyncio.Event(), []

    async def upstream(reader, writer):
        name = (await reader.readuntil(b"\r\n\r\n")).split()[1]
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\nConnection: close\r\n\r\nfirst\n" % (6 + len(name)))
        await all_open.wait()
        writer.write(name)
        writer.close()

    async def client(number):
        reader, writer = await asyncio.open_connection("127.0.0.1", gateway.port)
        writer.write(f"GET /api/proxy/pdm/{number} HTTP/1.1\r\nHost: gateway\r\nConnection: close\r\n".encode())
        writer.write(f"Authorization: Bearer {token}\r\n\r\n".encode())
        await reader.readuntil(b"first\n")
        opened.append(number)
        if len(opened) == STREAMS:
            await asyncio.sleep(3)
            print(f"{STREAMS:,} streams open at once: {memory_mb(gateway.process):.0f} MB", end="; ")
            all_open.set()
        whole = await reader.read() == f"/{number}".encode()
        writer.close()
        return whole

    async with await asyncio.start_server(upstream, "127.0.0.1", 0, backlog=4096) as server:
        token = json.loads(login(gateway.url).send())["access"]
        route = {
            "base_url": f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}",
            "service_name": "pdm",
            "endpoint": "{n}",
        }
        Request(
            f"{gateway.url}/api/register_service/",
            bearer(token) | {"Content-Type": "application/json"},
            json.dumps(route),
        ).send()
        whole = await asyncio.wait_for(asyncio.gather(*map(client, range(STREAMS))), 60)
    print(f"{whole.count(False)} errors.")


def soak(rig, options):
    """Ten minutes of the four requests in turn."""
    furnished = rig.site(1)
    with rig.gateway(furnished.store_url) as gateway:
        print("Resident after each minute, MB:", end=" ", flush=True)
        for _ in range(10):
            for request in requests_to(gateway.url, furnished.tokens["viewer"]).values():
                rig.wrk(request, 15)
            print(f"{memory_mb(gateway.process):.1f}", end=" ", flush=True)
        print()
