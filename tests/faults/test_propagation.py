"""How long one process's write takes to show in another. Only the long version holds it to a time."""

import asyncio
import random
import statistics
import time

from tests.faults.stage import LONG
from tests.support.gateways import PASSWORD
from tests.support.http import Client, eventually
from tests.support.mongod import on_both_stores

ROUNDS = 100 if LONG else 1


@on_both_stores
async def test_a_logout_reaches_another_process_within_a_second(store_url, stage_on, report):
    stage = await stage_on(store_url)
    first, second = await asyncio.gather(stage.serve(), stage.serve())
    delays = []
    for _ in range(ROUNDS):
        tokens = (await first.anonymous.post("/api/login/", {"username": "viewer", "password": PASSWORD})).json

        async def is_refused(token=tokens["access"]):
            return (await Client(second.served.url, token).get("/api/me/")).status == 401

        assert not await is_refused()
        await asyncio.sleep(random.uniform(0, 0.25))  # to meet the other's polling at any point
        began = time.monotonic()
        assert (await first.anonymous.post("/api/logout/", {"refresh": tokens["refresh"]})).status == 200
        await eventually(is_refused)
        delays.append(time.monotonic() - began)
    report(f"median {statistics.median(delays):.3f} s, longest {max(delays):.3f} s, of {ROUNDS}")
    assert not LONG or max(delays) < 1
