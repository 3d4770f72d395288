"""How long other requests wait while the gateway does something heavy, and how fast one large answer passes."""

import json
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from statistics import median

from benchmarks.data import CALENDAR, GIGABYTE
from benchmarks.footprint import login
from benchmarks.rig import Request, bearer, memory_mb
from tests.support.processes import program

# In a process of its own, so that nothing which this one does can delay it.
_PROBE = """
import http.client, select, sys, time
connection, longest = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1])), 0
print(flush=True)
while not select.select([sys.stdin], [], [], 0.002)[0]:
    began = time.monotonic()
    connection.request("GET", "/healthz")
    assert connection.getresponse().read() == b'{"status":"ready"}'
    longest = max(longest, time.monotonic() - began)
print(longest)
"""


@contextmanager
def probed(gateway, what):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _PROBE, str(gateway.port)], **pipes) as probe:
        probe.stdout.readline()
        yield
        print(f"Longest wait of another request {what}: {float(probe.communicate()[0]) * 1000:.0f} ms")


def waits(rig, options):
    furnished = rig.site(10)
    with rig.gateway(furnished.store_url) as gateway:
        until = time.monotonic() + 5

        def log_in_without_pause(number):
            while time.monotonic() < until:
                assert json.loads(login(gateway.url, f"user{number + 1}").send())["success"]

        with probed(gateway, "while 20 clients log in"), ThreadPoolExecutor(20) as clients:
            list(clients.map(log_in_without_pause, range(20)))
        for caller, kept in (("viewer", 8_500), ("owner", 85_000)):
            with probed(gateway, f"while a 50 MB list is filtered to {kept:,} records"):
                answer = Request(f"{gateway.url}{CALENDAR}Observations/", bearer(furnished.tokens[caller])).send()
            assert answer.count(b'"hasAgriParcel"') == kept

    unsynced = rig.site(10, sync=False)  # so its first sync, soon after it starts, brings every parcel
    with rig.gateway(unsynced.store_url) as gateway, probed(gateway, "while 10,000 new parcels sync"):
        with closing(sqlite3.connect(unsynced.store_url.removeprefix("sqlite:///"))) as store:
            while store.execute("SELECT count(*) FROM records WHERE kind = 'parcel'").fetchone() != (10_000,):
                time.sleep(0.2)
        time.sleep(1)


def download(rig, options):
    def rate(url, *arguments):
        command = [program("curl"), "-sf", "--noproxy", "*", "-o", "/dev/null", "-w", "%{size_download} %{time_total}"]
        size, seconds = subprocess.run([*command, *arguments, url], capture_output=True, check=True).stdout.split()
        assert int(size) == GIGABYTE
        return GIGABYTE / float(seconds) / 1e6

    furnished, (proxy_url, _) = rig.site(1), rig.plain_proxy()
    with rig.gateway(furnished.store_url) as gateway:
        before, header = memory_mb(gateway.process), f"Authorization: Bearer {furnished.tokens['viewer']}"
        rounds = [
            (rate(f"{gateway.url}/api/proxy/files/large", "-H", header), rate(f"{proxy_url}/large"))
            for _ in range(options.rounds)
        ]
        ours, nginx = map(median, zip(*rounds, strict=True))
        print(
            f"1 GB download: {ours:,.0f} MB/s, nginx {nginx:,.0f} MB/s, share {median(a / b for a, b in rounds):.2f};",
            end=" ",
        )
        print(f"it adds {memory_mb(gateway.process, 'VmHWM') - before:.0f} MB.")
