"""What it costs a read to be noted for its farm's readers: two gateways on one store, one of which notes none."""

import asyncio
from collections import defaultdict
from contextlib import ExitStack
from statistics import median

from benchmarks import data, policies, rates
from benchmarks.rig import Request, bearer, print_table
from gatekeeper.core.directory import grants, tenants
from gatekeeper.core.gateway import open_gateway
from gatekeeper.stores.records import Owner
from tests.support.gateways import settings_for

FARM, RECORD = data.id_of("farm", 0), data.id_of("parcel", 0)
_POLICY = """
strict = true
collections.plot = { ids = "uuid", kind = "farm" }
routes."GET api/v1/FarmParcels/{id}/".uses.plot = "path.id"
"""


def _placed(rig):
    """A service under a policy, with one record that has a place."""

    def fill(draft, ours, _):
        tenants.assign_farms(draft, [FARM], ours)
        role, farmer = draft.roles.named(ours, "FC", "Viewer"), draft.users.named("farmer")
        grants.create(draft, {"role_id": role.id, "user_id": farmer.id, "scope_type": "farm", "scope_id": FARM})
        service_id = policies.add_service(draft, "plots", _POLICY, rig.upstream(1), "api/v1/FarmParcels/{id}/")
        draft.put(Owner(id=f"{service_id} plot {RECORD}", tenant_id=ours, place=f"farm:{FARM}"))

    return fill


def _requests(calendar_url, site, policy_url, policy_token):
    rows = {}
    for caller, who in (("viewer", "A viewer"), ("owner", "The owner of all"), ("admin", "A platform admin")):
        _, _, parcel, activities = rates.requests_to(calendar_url, site.tokens[caller]).values()
        rows |= {f"{who}: one parcel": parcel, f"{who}: a list of 1,000 activities": activities}
    crowd = rates.crowd_requests(calendar_url, tuple(site.crowd.values()))
    rows |= {name: request for name, (request, _) in crowd.items() if request.body is None}
    path = f"/api/proxy/plots/api/v1/FarmParcels/{RECORD}/"
    return rows | {"One record under a policy": Request(policy_url + path, bearer(policy_token))}


async def _was_noted(store_url):
    async with open_gateway(settings_for(store_url)) as gateway:
        return bool(gateway.state.view.readings.where(farm_id=FARM))


def run(rig, options):
    site, policy_store = rig.site(1), f"sqlite:///{rig.folder}/readers.db"
    token, rows, kept = asyncio.run(policies.furnish(policy_store, _placed(rig))), {}, defaultdict(list)
    with ExitStack() as running:
        for days in (0, 30):
            calendar, policy = (
                running.enter_context(rig.gateway(store, GATEKEEPER_AUDIT_READER_DAYS=str(days))).url
                for store in (site.store_url, policy_store)
            )
            rows[days] = _requests(calendar, site, policy, token)
        assert all(request.send() == rows[30][name].send() for name, request in rows[0].items())
        for number in rates.rounds(options.rounds):
            for name in (name for name in rows[0] if options.rows in name):
                order = (0, 30) if number % 2 else (30, 0)
                rate = {days: rig.wrk(rows[days][name], options.seconds)[0] for days in order}
                kept[name].append(rate[30] / rate[0])
    assert all(asyncio.run(_was_noted(store)) for store in (site.store_url, policy_store))
    table = [[name, f"{median(ratios):.2f}", f"{min(ratios):.2f}–{max(ratios):.2f}"] for name, ratios in kept.items()]
    print_table(["", "Share of its rate when not noted", "Range"], table)
