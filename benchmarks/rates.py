"""Requests a second, as shares of the bare handler's in the same round."""

import json
import sys
from collections import defaultdict
from statistics import median

from benchmarks import data
from benchmarks.data import CALENDAR
from benchmarks.rig import Request, bearer, memory_mb

# What the first is measured again with: the scale, the store and the caller.
VARIANTS = {
    "": (1, "sqlite", "viewer"),
    "10× the data": (10, "sqlite", "viewer"),
    "10×, on MongoDB": (10, "mongodb", "viewer"),
    "tenant admin": (1, "sqlite", "owner"),
    "tenant admin, 10×": (10, "sqlite", "owner"),
}
COMPARED_WITH = {"10× the data": "", "10×, on MongoDB": "", "tenant admin, 10×": "tenant admin"}


def requests_to(url, token):
    validation = json.dumps({"token": token})
    return {
        "validate_token": Request(f"{url}/api/validate_token/", {"Content-Type": "application/json"}, validation),
        "1 KB through an open service": Request(f"{url}/api/proxy/reporting/small/", bearer(token)),
        "one parcel, scope checked": Request(f"{url}{CALENDAR}FarmParcels/{data.id_of('parcel', 0)}/", bearer(token)),
        "1,000 activities, filtered": Request(f"{url}{CALENDAR}FarmCalendarActivities/", bearer(token)),
    }


def check(requests, caller):
    validated, small, parcel, activities = (request.send() for request in requests.values())
    assert json.loads(validated)["success"] is True
    assert small.decode() == data.padded({}, 1024)
    assert json.loads(parcel)["@graph"] == [json.loads(data.parcel(0))]
    kept = range(0, 1000, 10 if caller == "viewer" else 1)
    assert json.loads(activities)["@graph"] == [json.loads(data.activity(number)) for number in kept]


def run(rig, options):
    bare_url, bare = rig.bare()
    proxy_url, proxy = rig.plain_proxy()
    gateways, variants = {}, {}
    for name, (scale, store, caller) in VARIANTS.items():
        furnished = rig.site(scale, store)
        if (scale, store) not in gateways:
            gateways[scale, store] = rig.enter_context(rig.gateway(furnished.store_url))
        variants[name] = requests_to(gateways[scale, store].url, furnished.tokens[caller])
        check(variants[name], caller)

    results = defaultdict(list)  # by row and variant: for each round the rate, its share, and p99
    for number in range(options.rounds):
        print(f"round {number + 1} of {options.rounds}", end="\r", file=sys.stderr)
        for row in ("nginx as a plain proxy, 1 KB", *variants[""]):
            yardstick, p99 = rig.wrk(Request(bare_url), options.seconds)
            results["bare Tornado handler", ""].append((yardstick, 1, p99))
            measured = {name: requests[row] for name, requests in variants.items() if row in requests}
            for name, request in (measured or {"": Request(f"{proxy_url}/small/")}).items():
                rate, p99 = rig.wrk(request, options.seconds)
                results[row, name].append((rate, rate / yardstick, p99))
    for name, requests in variants.items():
        check(requests, VARIANTS[name][2])

    print(f"{'Medians':32}{'requests/s':>11}{'share':>8}{'p99 ms':>8}   range of the shares")
    for (row, name), rounds in results.items():
        if not name:
            rates, shares, p99s = zip(*rounds, strict=True)
            rate, share, p99 = median(rates), median(shares), median(p99s)
            print(f"{row:32}{rate:11,.0f}{share:8.2f}{p99:8.1f}   {min(shares):.2f} to {max(shares):.2f}")
    print(f"\n{'Share of its own rate kept':32}", *(f"{name:>19}" for name in COMPARED_WITH))
    for row in variants[""]:
        pairs = (zip(results[row, name], results[row, base], strict=True) for name, base in COMPARED_WITH.items())
        print(f"{row:32}", *(f"{median(a[0] / b[0] for a, b in rounds):19.2f}" for rounds in pairs))
    processes = {"bare": bare, "nginx": proxy} | {
        f"gateway {s}× {store}": g.process for (s, store), g in gateways.items()
    }
    print("\nResident afterwards, MB:", ", ".join(f"{name} {memory_mb(p):.0f}" for name, p in processes.items()))
    for gateway in gateways.values():
        gateway.process.terminate()  # so that they take no time from what is measured next
