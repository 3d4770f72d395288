"""What compression gains on a slow link, and what it costs the gateway."""

import gzip
import socket
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection
from itertools import cycle, islice
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from benchmarks import rates
from benchmarks.data import CALENDAR
from benchmarks.lists import NAMES, SHOWN, Calendar
from benchmarks.rig import Request, bearer, print_table

BITS_A_SECOND = 400_000
PACKET, PACKETS_HEADERS = 1448, 52  # bytes, of TCP over IPv4
TRIES = 3
COUNTED = 100


def as_a_browser(request):
    return replace(request, headers=request.headers | {"Accept-Encoding": "gzip, deflate, br, zstd"})


def _trickle(source, sink):
    """One way of the link: a packet arrives when its last bit has."""
    free_at = 0
    while packet := source.recv(PACKET):
        free_at = max(free_at, time.monotonic()) + (len(packet) + PACKETS_HEADERS) * 8 / BITS_A_SECOND
        time.sleep(max(0, free_at - time.monotonic()))
        sink.sendall(packet)


def _link(listener, port):
    with listener.accept()[0] as client, socket.create_connection(("127.0.0.1", port), 60) as server:
        client.settimeout(60)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with ThreadPoolExecutor(1) as thread:
            upwards = thread.submit(_trickle, client, server)
            _trickle(server, client)
            upwards.result()


def over_the_link(request):
    """The seconds that it takes, and the answer as it was sent."""
    url = urlsplit(request.url)
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        listener.settimeout(60)
        link = thread.submit(_link, listener, url.port)
        began = time.monotonic()
        answer = replace(request, url=f"http://127.0.0.1:{listener.getsockname()[1]}{url.path}").send()
        seconds = time.monotonic() - began
        link.result()
    return seconds, answer


def slow_link(rig, options):
    """From the sample calendar, whose own time is part of each figure."""
    rows, calendar = [], Calendar(rig, 1)
    with calendar.gateway:
        for collection in list(SHOWN)[1:]:
            request = Request(f"{calendar.gateway.url}{CALENDAR}{collection}/", bearer(calendar.tokens["viewer"]))
            expected = request.send()
            (before, plain), (after, packed) = (
                sorted(over_the_link(one) for _ in range(TRIES))[TRIES // 2] for one in (request, as_a_browser(request))
            )
            assert plain == gzip.decompress(packed) == expected
            cells = [f"{len(plain) / 1000:.1f} KB", f"{before:.2f} s", f"{len(packed) / 1000:.1f} KB", f"{after:.2f} s"]
            rows.append([f"{SHOWN[collection]} {NAMES[collection].lower()}", *cells, f"{after / before:.2f}"])
    calendar.process.terminate()
    print_table(["Over 400 kbit/s", "Plain", "Takes", "With gzip", "Takes", "Share of the time"], rows)


def _processor_time(process, request):
    """That the gateway takes for a fixed number of requests, one after another."""
    url, statistics = urlsplit(request.url), Path(f"/proc/{process.pid}/schedstat")
    with closing(HTTPConnection(url.netloc, timeout=60)) as connection:
        before = int(statistics.read_text().split()[0])
        for token in islice(cycle(request.tokens or [None]), COUNTED):
            connection.request("GET", url.path, headers=request.headers | (bearer(token) if token else {}))
            answer = connection.getresponse()
            assert answer.read() and answer.status == 200
        return int(statistics.read_text().split()[0]) - before


def compression(rig, options):
    """How much of its rate each list keeps. Other load on the machine moves the processor's time less than the rate."""
    furnished, measured = rig.site(1), defaultdict(list)
    with rig.gateway(furnished.store_url) as gateway:
        crowd = rates.crowd_requests(gateway.url, tuple(furnished.crowd.values()))
        rows = rates.requests_to(gateway.url, furnished.tokens["viewer"]) | {name: crowd[name][0] for name in crowd}
        rows = {name: request for name, request in rows.items() if "filtered" in name}

        def load(request):
            return rig.wrk(request, options.seconds)[0], _processor_time(gateway.process, request)

        for _ in rates.rounds(options.rounds):
            for name, request in rows.items():
                assert gzip.decompress(as_a_browser(request).send()) == request.send()
                plain, packed = load(request), load(as_a_browser(request))
                measured[name].append((packed[0], packed[0] / plain[0], plain[1] / packed[1]))
    medians = {name: list(map(median, zip(*rounds, strict=True))) for name, rounds in measured.items()}
    cells = [[name, f"{rate:,.0f}", f"{kept:.2f}", f"{by_time:.2f}"] for name, (rate, kept, by_time) in medians.items()]
    print_table(["With gzip", "Requests a second", "Kept of the plain rate", "By the processor's time"], cells)
