"""A store that goes away, or loses its primary."""

import asyncio
import signal
import time
from collections import Counter
from itertools import pairwise

import pytest

from tests.faults.stage import LONG
from tests.support.http import eventually
from tests.support.mongod import Mongod, ReplicaSet, with_database

STALE_SECONDS = 60 if LONG else 4
# The long version leaves the driver's time-outs as they are.
IMPATIENT = "" if LONG else "?serverSelectionTimeoutMS=500"


async def assert_it_goes_on_then_refuses_then_recovers(stage, go_away, come_back, report):
    gateway = await stage.serve(f"[store]\nstale_seconds = {STALE_SECONDS}")
    assert await gateway.write()
    go_away()
    left_at = time.monotonic()
    assert (await gateway.read(), await gateway.validate()) == (200, 200)
    assert not await gateway.write()
    assert await gateway.health() == 503

    async def refuses():
        return await gateway.read() == 503

    await eventually(refuses, STALE_SECONDS + 15)
    refused_at = time.monotonic()
    stage.world.calendar.received.clear()
    assert (await gateway.read(), await gateway.validate(), await gateway.health()) == (503, 500, 503)
    assert not stage.world.calendar.received

    await asyncio.to_thread(come_back)
    back_at = time.monotonic()
    await eventually(gateway.is_healthy, 60)
    recovered_at = time.monotonic()
    assert (await gateway.read(), await gateway.validate(), await gateway.write()) == (200, 200, True)
    assert await stage.tenant_codes() >= gateway.acknowledged
    await eventually(lambda: "The store is back." in gateway.log())
    assert "cannot be used" in gateway.log()
    report(f"refused after {refused_at - left_at:.1f} s, recovered {recovered_at - back_at:.2f} s after its return")


async def test_while_sqlite_is_away_the_gateway_goes_on_then_refuses_then_recovers(stage_on, tmp_path, report):
    here, away = tmp_path / "data", tmp_path / "away"
    stage = await stage_on(f"sqlite:///{here}/store.db")
    await assert_it_goes_on_then_refuses_then_recovers(
        stage, lambda: here.rename(away), lambda: away.rename(here), report
    )


async def test_while_mongodb_is_away_the_gateway_goes_on_then_refuses_then_recovers(
    stage_on, tmp_path, cleanup, report
):
    server = cleanup.enter_context(Mongod(tmp_path / "mongod"))
    stage = await stage_on(f"{server.url}/away{IMPATIENT}")
    await assert_it_goes_on_then_refuses_then_recovers(stage, server.kill, server.start, report)


async def test_a_silent_mongodb_keeps_the_gateway_neither_from_refusing_nor_from_stopping(
    stage_on, tmp_path, cleanup, report
):
    server = cleanup.enter_context(Mongod(tmp_path / "mongod"))
    stage = await stage_on(f"{server.url}/silent" + ("" if LONG else f"{IMPATIENT}&socketTimeoutMS=2000"))
    gateway = await stage.serve("[store]\nstale_seconds = 1")
    server.process.send_signal(signal.SIGSTOP)

    async def refuses():
        return (await gateway.read(), await gateway.validate(), await gateway.health()) == (503, 500, 503)

    await eventually(refuses)
    gateway.process.terminate()
    told_at = time.monotonic()
    assert await asyncio.to_thread(gateway.process.wait, 40) == 0
    assert "Stopping." in gateway.log()
    report(f"stopped in {time.monotonic() - told_at:.1f} s")


@pytest.mark.slow
async def test_when_the_primary_is_killed_reads_go_on_and_writes_resume(stage_on, tmp_path, cleanup, report):
    replicas = cleanup.enter_context(ReplicaSet(tmp_path) if LONG else ReplicaSet(tmp_path, election_ms=2000))
    stage = await stage_on(with_database(replicas.url, "failover"))
    gateways = [await stage.serve() for _ in range(2 if LONG else 1)]
    reads, refused, written_at, over = Counter(), [], [], asyncio.Event()

    async def keep_reading(gateway):
        while not over.is_set():
            reads[await gateway.read()] += 1
            await asyncio.sleep(0 if LONG else 0.02)

    async def keep_writing(gateway):
        while not over.is_set():
            (written_at if await gateway.write() else refused).append(time.monotonic())
            await asyncio.sleep(0.02)

    async def more_writes():
        wanted = [len(gateway.acknowledged) + (100 if LONG else 6) for gateway in gateways]
        await eventually(
            lambda: load.done() or all(len(g.acknowledged) >= n for g, n in zip(gateways, wanted, strict=True)), 120
        )

    load = asyncio.gather(*(keep(gateway) for gateway in gateways * 2 for keep in (keep_reading, keep_writing)))
    try:
        await more_writes()
        (await asyncio.to_thread(replicas.primary)).kill()
        await more_writes()
    finally:
        over.set()
        await load

    assert list(reads) == [200]
    acknowledged = set().union(*(gateway.acknowledged for gateway in gateways))
    assert await stage.tenant_codes() >= acknowledged
    for gateway in gateways:
        assert "Stopping." not in gateway.log()
        assert "Losing" not in gateway.log()
    pause = max(later - earlier for earlier, later in pairwise(written_at))
    report(f"{reads[200]} reads; {len(acknowledged)} writes kept, {len(refused)} refused; writes paused {pause:.1f} s")


async def test_a_set_with_an_arbiter_is_warned_of_for_without_its_secondary_it_stores_nothing(
    stage_on, tmp_path, cleanup
):
    replicas = cleanup.enter_context(ReplicaSet(tmp_path, election_ms=2000, arbiter=True))
    stage = await stage_on(with_database(replicas.url, "arbiter"))
    stage.url += "" if LONG else "&wTimeoutMS=1500"
    gateway = await stage.serve()
    await eventually(lambda: "an arbiter cannot confirm a write" in gateway.log())
    primary = await asyncio.to_thread(replicas.primary)
    next(node for node in replicas.nodes[:2] if node is not primary).kill()
    assert not await gateway.write()
    await eventually(lambda: "Too few members that hold data are up." in gateway.log())
