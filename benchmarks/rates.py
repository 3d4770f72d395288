"""Requests a second, as shares of the bare handler's in the same round."""

import json
import sys
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from statistics import median
from urllib.error import HTTPError

from benchmarks import data, peers
from benchmarks.data import CALENDAR
from benchmarks.rig import Request, bearer, json_request, memory_mb, print_table

BARE = "Bare Tornado handler"
PEERS = {
    "nginx as a plain proxy, 1 KB": peers.nginx,
    "HAProxy checking an HS256 signature, 1 KB": peers.haproxy,
    "PocketBase, one record under an owner rule": peers.pocketbase,
}
# Each column compares two of: the scale, the store and the caller.
GROWTH = {
    "SQLite": ((10, "sqlite", "viewer"), (1, "sqlite", "viewer")),
    "MongoDB": ((10, "mongodb", "viewer"), (1, "sqlite", "viewer")),
    "A tenant admin who owns them all": ((10, "sqlite", "owner"), (1, "sqlite", "owner")),
}


def requests_to(url, token):
    return {
        "`validate_token`": json_request(f"{url}/api/validate_token/", {"token": token}),
        "1 KB through an open service": Request(f"{url}/api/proxy/files/small/", bearer(token)),
        "One parcel, scope checked": Request(f"{url}{CALENDAR}FarmParcels/{data.id_of('parcel', 0)}/", bearer(token)),
        "1,000 activities (590 KB) filtered to 100": Request(f"{url}{CALENDAR}FarmCalendarActivities/", bearer(token)),
    }


def check(requests, caller):
    validated, small, parcel, activities = (request.send() for request in requests.values())
    assert json.loads(validated)["success"] is True
    assert small.decode() == data.padded({}, 1024)
    assert parcel.decode() == data.graph([data.parcel(0)])
    assert activities.decode() == data.graph(map(data.activity, range(0, 1000, 10 if caller == "viewer" else 1)))


def crowd_requests(url, tokens):
    """Each with the answer that every one of the crowd must get."""
    _, (_, small), parcel, activities = requests_to(url, tokens[0]).items()
    posting = Request(activities[1].url, small.headers | {"Content-Type": "application/json"}, data.new_activity())
    listing = replace(small, url=f"{url}{CALENDAR}FarmParcels/")
    rows = [
        (*parcel, [data.parcel(0)]),
        (*activities, map(data.activity, range(0, 1000, 10))),
        ("1,000 parcels (1 MB) filtered to 10", listing, map(data.parcel, range(data.PARCELS_EACH))),
        ("A checked POST", posting, [data.activity(0)]),
    ]
    return {f"Crowd: {name}": (replace(request, tokens=tokens), data.graph(shown)) for name, request, shown in rows}


def check_crowd(crowd):
    for request, expected in crowd.values():
        for token in request.tokens:
            assert replace(request, headers=request.headers | bearer(token)).send().decode() == expected


@contextmanager
def editing(url, admin_token, user_ids):
    """Meanwhile an admin edits the next of these users, at once and then each second."""

    def edit():
        while True:
            fields = {"first_name": str(time.time())}
            json_request(f"{url}/api/admin/users/{next(user_ids)}/", fields, bearer(admin_token), "PATCH").send()
            if stop.wait(1):
                return

    stop = threading.Event()
    with ThreadPoolExecutor(1) as thread:
        edits = thread.submit(edit)
        try:
            yield
        finally:
            stop.set()
        edits.result()


def sockets_waiting(url):
    """Those to this server that have been closed, and whose ports are not yet free again."""
    port = f":{int(url.rpartition(':')[2]):04X}"
    lines = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines())
    return {local for _, local, remote, state, *_ in lines if state == "06" and remote.endswith(port)}


def rounds(count):
    for number in range(count):
        print(f"round {number + 1} of {count}", end="\r", file=sys.stderr)
        yield number


def run(rig, options):
    bare_url, _ = rig.bare()
    furnished, rows, missing = rig.site(1), {}, []
    for name, start in PEERS.items():
        try:
            if options.rows in name:
                rows[name] = start(rig)
        except peers.MissingError as remedy:
            missing.append([name, f"not measured: {remedy}"])

    with rig.gateway(furnished.store_url) as gateway:
        alone = requests_to(gateway.url, furnished.tokens["viewer"])
        crowd = crowd_requests(gateway.url, tuple(furnished.crowd.values()))
        rows |= alone | {name: request for name, (request, _) in crowd.items()}
        check(alone, "viewer")
        check_crowd(crowd)
        results, user_ids, left = defaultdict(list), cycle(furnished.crowd), []
        for _ in rounds(options.rounds):
            for name in (name for name in rows if options.rows in name):
                yardstick, p99 = rig.wrk(Request(bare_url), options.seconds)
                results[BARE].append((yardstick, 1, p99))
                waiting = sockets_waiting(rig.upstream(1))
                with editing(gateway.url, furnished.tokens["admin"], user_ids) if name in crowd else nullcontext():
                    rate, p99 = rig.wrk(rows[name], options.seconds)
                results[name].append((rate, rate / yardstick, p99))
                if name in crowd and rows[name].body:
                    left.append(len(sockets_waiting(rig.upstream(1)) - waiting))
        check(alone, "viewer")
        check_crowd(crowd)
        resident = memory_mb(gateway.process)

    head = ["", "Requests a second", "Share of the bare handler", "Range", "p99"]
    print_table(head, [*(_row(name, measured) for name, measured in results.items()), *missing])
    if left:
        print(f"\nA round of writes left at most {max(left)} sockets waiting.")
    print(f"Resident afterwards: {resident:.0f} MB.")


def _row(name, measured):
    rates, shares, p99s = zip(*measured, strict=True)
    digits = 3 if median(shares) < 0.1 else 2
    spread = "" if name == BARE else f"{min(shares):.{digits}f}–{max(shares):.{digits}f}"
    return [name, f"{median(rates):,.0f}", f"{median(shares):.{digits}f}", spread, f"{median(p99s):.0f} ms"]


def growth(rig, options):
    """How much of its own rate each request keeps with ten times the data. In half the rounds."""
    with ExitStack() as running:
        gateways, variants = {}, {}
        for scale, store, caller in dict.fromkeys(variant for pair in GROWTH.values() for variant in pair):
            furnished = rig.site(scale, store)
            if (scale, store) not in gateways:
                gateways[scale, store] = running.enter_context(rig.gateway(furnished.store_url))
            variants[scale, store, caller] = requests_to(gateways[scale, store].url, furnished.tokens[caller])
            check(variants[scale, store, caller], caller)
        kept = defaultdict(lambda: defaultdict(list))  # by row and column
        for _ in rounds((options.rounds + 1) // 2):
            for row in variants[1, "sqlite", "viewer"]:
                rate = {variant: rig.wrk(requests[row], options.seconds)[0] for variant, requests in variants.items()}
                for column, (large, small) in GROWTH.items():
                    kept[row][column].append(rate[large] / rate[small])
        for (_, _, caller), requests in variants.items():
            check(requests, caller)
        resident = memory_mb(gateways[10, "sqlite"].process)
    print_table(["", *GROWTH], [[row, *(f"{median(r):.2f}" for r in kept[row].values())] for row in kept])
    print(f"\nResident afterwards, with 10,000 parcels, users, grants and sessions: {resident:.0f} MB.")


def separate_tokens(rig, options):
    """How much of its rate each proxied request keeps under tokens.separate. The two take turns at going first."""
    with ExitStack() as running:
        rows, checks = {}, []
        for separate in (False, True):
            furnished = rig.site(1, separate=separate)
            url = running.enter_context(rig.gateway(furnished.store_url, GATEKEEPER_TOKENS_SEPARATE=str(separate))).url
            (_, validating), *proxied = requests_to(url, furnished.tokens["viewer"]).items()
            crowd = crowd_requests(url, tuple(furnished.crowd.values()))
            rows[separate] = dict(proxied) | {name: request for name, (request, _) in crowd.items()}
            assert _is_refused(validating) == separate
            check_crowd(crowd)
            checks.append(crowd)
        kept = defaultdict(list)
        for number in rounds(options.rounds):
            for name in (name for name in rows[True] if options.rows in name):
                order = (False, True) if number % 2 else (True, False)
                rate = {separate: rig.wrk(rows[separate][name], options.seconds)[0] for separate in order}
                kept[name].append(rate[True] / rate[False])
        for crowd in checks:
            check_crowd(crowd)
    table = [[name, f"{median(ratios):.2f}", f"{min(ratios):.2f}–{max(ratios):.2f}"] for name, ratios in kept.items()]
    print_table(["", "Share of its rate without", "Range"], table)


def _is_refused(request):
    try:
        return not request.send()
    except HTTPError as error:
        return error.code == 400
