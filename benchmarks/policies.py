"""Services with a policy: judged reads with few and with many owners, a real service's pages, and a large upload."""

import asyncio
import json
import sqlite3
import sys
import time
from collections import defaultdict
from contextlib import closing
from statistics import median

from msgspec.structs import replace

from benchmarks import data
from benchmarks.fairness import probed
from benchmarks.rig import Request, bearer, json_request, memory_mb, print_table
from gatekeeper.core.directory import services, tenants, users
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.registry import routes
from gatekeeper.core.settings.schema import Settings, StoreSettings
from gatekeeper.stores.records import Owner
from tests.support.nginx import nginx
from tests.support.pocketbase import pocketbase
from tests.support.processes import ROOT, free_port

IRRIGATION = "/api/proxy/irrigation/api/v1/"
FEW, MANY = 100, 100_000
UPLOAD_BYTES = 64 * 1024 * 1024
OUR_PLOTS, THEIR_PLOTS = 100, 1000

_STRICT = """
strict = true
collections.location.ids = "integer"
routes."GET api/v1/location/{id}/" = { uses.location = "path.id", query = ["lang"] }
"""

# Takes an upload, and answers with the number of its rows. It has no dataset yet.
_SINK = """
import http.server, sys
class Sink(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        rows = self.rfile.read(int(self.headers.get("Content-Length", 0))).count(b"dataset_id")
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"%d" % rows if rows else b"[]")
    do_GET = do_POST
http.server.HTTPServer(("127.0.0.1", int(sys.argv[1])), Sink).serve_forever()
"""


async def furnish(store_url, *fills):
    """Each of `fills` gets a draft, the caller's tenant and another. Returns the caller's token."""

    def fill(draft):
        ours, theirs = (tenants.create(draft, {"code": code, "name": code}).id for code in ("ours", "theirs"))
        farmer = users.create(draft, {"username": "farmer", "tenant_id": ours})
        for one in fills:
            one(draft, ours, theirs)
        return gateway.sessions.begin(draft, farmer)

    async with open_gateway(Settings(store=StoreSettings(url=store_url))) as gateway:
        await gateway.ensure_signing_key()
        return gateway.sessions.tokens_for(await gateway.state.change(COMMAND_LINE, fill)).access


def add_service(draft, name, policy, url, endpoint):
    """Returns its id."""
    service = services.create(draft, {"code": name.upper(), "name": name, "proxy_name": name, "access": "open"})
    routes.save(draft, routes.Registration(url, name, endpoint))
    return services.update(draft, service.id, {"policy": policy}).id


def locations(owners, locations_url, datasets_url):
    """Every tenth is the caller's tenant's: under the shipped policy, and under one with no fingerprint."""

    def fill(draft, ours, theirs):
        draft.put(replace(draft.tenants[ours], farms_apart=False))
        for number in range(owners):
            draft.put(Owner(id=f"IRM location {number}", tenant_id=theirs if number % 10 else ours))
        for url, endpoint in (
            (locations_url, "location/"),
            (locations_url, "location/{id}/"),
            (datasets_url, "dataset/"),
        ):
            routes.save(draft, routes.Registration(url, "irrigation", f"api/v1/{endpoint}"))
        strict = add_service(draft, "strict", _STRICT, locations_url, "api/v1/location/{id}/")
        draft.put(Owner(id=f"{strict} location 10", tenant_id=ours))

    return fill


def plots(rig, name, others):
    """A real PocketBase, in which the caller's plots are spread among so many others."""
    url, every = rig.enter_context(pocketbase(rig.folder / name)), others // OUR_PLOTS + 1
    plot_ids = [f"{number:015}" for number in range(OUR_PLOTS + others)]
    with closing(sqlite3.connect(rig.folder / name / "data/data.db")) as database, database:
        database.executemany("INSERT INTO plots (id, name) VALUES (?, 'north')", zip(plot_ids))

    def fill(draft, ours, theirs):
        policy = (ROOT / "examples/policies/pocketbase.toml").read_text()
        service_id = add_service(draft, name, policy, url, "api/collections/plots/records")
        for number, plot_id in enumerate(plot_ids):
            draft.put(Owner(id=f"{service_id} plot {plot_id}", tenant_id=theirs if number % every else ours))

    return fill


def paged_list(rig, options):
    store_url, sizes = f"sqlite:///{rig.folder}/plots.db", {"few": THEIR_PLOTS, "many": 10 * THEIR_PLOTS}
    headers = bearer(asyncio.run(furnish(store_url, *(plots(rig, *size) for size in sizes.items()))))
    with rig.gateway(store_url) as gateway:
        both = [Request(f"{gateway.url}/api/proxy/{name}/api/collections/plots/records", headers) for name in sizes]
        for page in (json.loads(request.send()) for request in both):
            assert (len(page["items"]), page["totalItems"]) == (30, OUR_PLOTS)
        rounds = [[median(map(milliseconds, [request] * 40)) for request in both] for _ in range(options.rounds)]
    times = [f"{median(column):.1f}" for column in zip(*rounds, strict=True)]
    name = "A paged list with an id filter, at ten times the others' records"
    print()
    print_table(
        ["On PocketBase", *(f"ms among {others:,}" for others in sizes.values()), "Ratio"],
        [[name, *times, f"{median(many / few for few, many in rounds):.2f}"]],
    )


def milliseconds(request):
    start = time.perf_counter()
    request.send()
    return (time.perf_counter() - start) * 1000


def upstreams(rig):
    records = [{"id": number, "latitude": 38.4, "longitude": 21.0} for number in range(FEW)]
    files, sink = free_port(), free_port()
    config = f"""
        default_type application/json; keepalive_requests 1000000;
        server {{ listen 127.0.0.1:{files} backlog=4096; root {rig.folder}/locations;
            try_files ${{uri}}index.json =404; }}
    """
    for path, text in (("", json.dumps({"locations": records})), ("10", data.padded(records[10], 1024))):
        (folder := rig.folder / "locations/api/v1/location" / path).mkdir(parents=True)
        (folder / "index.json").write_text(text)
    rig.enter_context(nginx(rig.folder / "locations-nginx", files, config))
    rig.start([sys.executable, "-c", _SINK, str(sink)], sink)
    return f"http://127.0.0.1:{files}", f"http://127.0.0.1:{sink}"


def run(rig, options):
    urls, (bare_url, _), gateways, requests = upstreams(rig), rig.bare(), {}, defaultdict(dict)
    for owners in (FEW, MANY):
        store_url = f"sqlite:///{rig.folder}/owners-{owners}.db"
        headers = bearer(asyncio.run(furnish(store_url, locations(owners, *urls))))
        gateway = gateways[owners] = rig.enter_context(rig.gateway(store_url))
        one, listed = (Request(f"{gateway.url}{IRRIGATION}location/{below}", headers) for below in ("10/", ""))
        assert json.loads(one.send())["id"] == 10
        assert [location["id"] for location in json.loads(listed.send())["locations"]] == list(range(0, FEW, 10))
        requests["One record, by its owner"][owners], requests["100 records filtered to 10"][owners] = one, listed
        strict = requests["A strict read by id"][owners] = Request(one.url.replace("irrigation", "strict"), headers)
        assert strict.send() == one.send()

    rows = []
    for name, both in requests.items():
        rounds = [
            [rig.wrk(request, options.seconds)[0] for request in (Request(bare_url), both[FEW], both[MANY])]
            for _ in range(options.rounds)
        ]
        share, kept = (median(rates[index + 1] / rates[index] for rates in rounds) for index in (0, 1))
        rows.append([name, f"{median(rates[1] for rates in rounds):,.0f}", f"{share:.2f}", f"{kept:.2f}"])
    print_table(["Under a policy", "Requests/s", "Share", f"Kept with {MANY:,} owners"], rows)
    print(f"\nResident with {MANY:,} owners: {memory_mb(gateway.process):.0f} MB")

    row = {"dataset_id": "north", "date": "2026-11-01T00:00:00", "rain": 8.0, "temperature": 20.5, "humidity": 60.0}
    row |= {f"soil_moisture_{depth}": 25.5 for depth in range(10, 70, 10)}
    dataset = [row] * -(-UPLOAD_BYTES // len(json.dumps(row)))
    upload = json_request(f"{gateway.url}{IRRIGATION}dataset/", dataset, headers)
    with probed(gateway, "while a 64 MB dataset uploads"):
        assert int(upload.send()) == len(dataset)
    for gateway in gateways.values():
        gateway.process.terminate()  # so that they take no time from what is measured next
    paged_list(rig, options)
