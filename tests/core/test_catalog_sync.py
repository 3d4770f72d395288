"""The catalog's sync. tests/support/world.py says who has what."""

import asyncio
import json
import time

import pytest
from msgspec.structs import replace
from tornado import web
from tornado.httpserver import HTTPServer

from gatekeeper.commands.demo.calendar import SampleCalendar
from gatekeeper.core.directory import tenants
from gatekeeper.core.errors import BadGateway, Unavailable
from gatekeeper.core.farms.catalog import sync
from gatekeeper.core.farms.catalog.sync import status_of
from tests.support import gateways, http
from tests.support.http import eventually
from tests.support.mongod import on_both_stores
from tests.support.processes import free_port
from tests.support.world import id_of


class Relay(web.Application):
    """Stands between the sync and the calendar. It can hold an answer back, or put another in its place."""

    def __init__(self, world):
        super().__init__([(r"/api/v1/(\w+)/", RelayHandler)], log_function=lambda handler: None)
        self.world = world
        self.asked = []
        self.instead = {}  # by collection: a status and a body
        self.holding = False  # the list of parcels, which a sync reads last
        self.held, self.release = asyncio.Event(), asyncio.Event()

    def listed(self, collection):
        return [self.world.records.show(collection, i) for i in self.world.records.ids(collection)]

    async def hold_a_sync_of(self, gateway):
        self.holding = True
        task = asyncio.create_task(gateway.gateway.catalog.sync.run())
        await self.held.wait()
        return task


class RelayHandler(web.RequestHandler):
    async def get(self, collection):
        relay = self.application
        relay.asked.append(collection)
        status, body = relay.instead.get(collection) or (200, json.dumps(relay.listed(collection)))
        if relay.holding and collection == "FarmParcels":
            relay.holding = False
            relay.held.set()
            await relay.release.wait()
        self.set_status(status)
        self.set_header("Content-Type", "application/json")
        self.write(body)


@pytest.fixture
def relay(world, cleanup):
    relay = Relay(world)
    relay.settings_of_gateway = {"catalog": {"source": http.serve(relay, cleanup) + "/api/v1/"}}
    cleanup.callback(relay.release.set)
    return relay


@pytest.fixture
def syncer(io_loop, start, relay):
    """A second gateway on the world's store, which reads the calendar through the relay."""
    return io_loop.run_sync(lambda: start(**relay.settings_of_gateway), timeout=60)


def catalog_of(gateway):
    return {*gateway.view.farms, *gateway.view.parcels}


async def test_a_failed_partial_or_malformed_sync_changes_nothing(world, relay, syncer):
    world.records.add("Farm", name="New")
    world.records.delete(world.ids["a2"])
    parcels, before = relay.listed("FarmParcels"), catalog_of(syncer)
    whole = json.dumps(parcels)
    for status, body in [
        (500, whole),
        (403, "{}"),
        (404, "{}"),
        (302, whole),
        (200, ""),
        (200, whole[:-20]),
        (200, "<html>Sign in</html>"),
        (200, "null"),
        (200, '{"detail": "Try later."}'),
        (200, json.dumps({"results": parcels[:1], "next": "?page=2"})),
        (200, json.dumps([*parcels, 7])),
        (200, json.dumps([*parcels, {"identifier": "no id"}])),
        (200, json.dumps([*parcels, parcels[0] | {"@id": "urn:farmcalendar:Parcel:not-a-uuid"}])),
    ]:
        relay.instead["FarmParcels"] = status, body
        with pytest.raises(BadGateway, match="not synced"):
            await syncer.gateway.catalog.sync.run()
        outcome = status_of(syncer.view)
        assert catalog_of(syncer) == before, body
        assert (bool(outcome.error), outcome.holder) == (True, "")
    relay.instead.clear()
    outcome = await syncer.gateway.catalog.sync.run()
    assert (outcome.error, outcome.farms, outcome.parcels) == ("", 4, 3)
    assert (await syncer.gateway.catalog.sync.run()).changed == 0


async def test_a_record_that_is_gone_keeps_its_owner_and_grants_for_its_return(world):
    ids, viewer, rows = world.ids, await world.as_("viewer"), dict(world.records.rows)
    grants = set(world.view.grants)
    world.records.delete(ids["A"])
    assert (await world.gateway.catalog.sync.run()).changed == 3
    assert {record.id for record in catalog_of(world) if record.gone} == {ids["A"], ids["a1"], ids["a2"]}

    world.records.rows.update(rows)
    assert (await world.gateway.catalog.sync.run()).changed == 3
    assert not any(record.gone for record in catalog_of(world))
    assert (world.view.farms[ids["A"]].tenant_id, set(world.view.grants)) == (world.tenant_id("olives"), grants)
    assert {id_of(record) for record in (await viewer.get("FarmParcels/")).records} == {ids["a1"], ids["a2"]}


@on_both_stores
async def test_no_sync_undoes_a_write_made_while_it_ran(world, relay, syncer):
    ids, admin = world.ids, await world.as_("olives_admin")
    for parcel in ("a1", "a2"):  # so that the sync has something to say of them
        world.records.save("FarmParcels", {"identifier": f"{parcel} renamed"}, ids[parcel])
    world.records.save("Farm", {"name": "B renamed"}, ids["B"])
    world.records.delete(ids["C"])
    running = await relay.hold_a_sync_of(syncer)

    assert (await admin.patch(f"FarmParcels/{ids['a1']}/", {"farm": world.ref("B")})).status == 200
    assert (await admin.delete(f"FarmParcels/{ids['a2']}/")).status == 204
    created = id_of((await admin.post("Farm/", {"name": "Founded"})).records[0])
    await world.change(tenants.assign_farms, [ids["B"]], world.tenant_id("bees"))
    await world.change(tenants.assign_farms, [ids["C"]], world.tenant_id("olives"))
    relay.release.set()
    await running

    farms, parcels = syncer.view.farms, syncer.view.parcels
    assert (parcels[ids["a1"]].farm_id, parcels[ids["a2"]].gone) == (ids["B"], True)
    assert (farms[created].gone, farms[created].tenant_id) == (False, world.tenant_id("olives"))
    assert (farms[ids["B"]].name, farms[ids["B"]].tenant_id) == ("B renamed", world.tenant_id("bees"))
    assert (farms[ids["C"]].gone, farms[ids["C"]].tenant_id) == (True, world.tenant_id("olives"))


@on_both_stores
async def test_one_gateway_syncs_at_a_time_and_renews_its_lease_meanwhile(relay, syncer, start, monkeypatch):
    monkeypatch.setattr(sync, "RENEWAL_SECONDS", 0.3)
    other = await start(**relay.settings_of_gateway)
    first = await relay.hold_a_sync_of(syncer)
    second = asyncio.create_task(other.gateway.catalog.sync.run())
    for _ in range(2):
        lease = status_of(syncer.view).lease_until
        await eventually(lambda lease=lease: status_of(syncer.view).lease_until > lease)
    assert relay.asked == ["Farm", "FarmParcels"]
    relay.release.set()
    await asyncio.gather(first, second)
    assert relay.asked == ["Farm", "FarmParcels"] * 2


@on_both_stores
async def test_a_sync_that_is_due_runs_on_one_gateway_only(world, relay, syncer, start):
    other = await start(**relay.settings_of_gateway)
    await world.gateway.state.catch_up()
    everyone = [world, syncer, other]
    world.calendar.received.clear()
    await world.change(lambda draft: draft.put(replace(status_of(draft), attempted_at=0)))
    await asyncio.gather(*(one.gateway.state.catch_up() for one in everyone))
    await asyncio.gather(*(one.gateway.catalog.sync.run_if_due() for one in everyone))
    await eventually(lambda: all(status_of(one.view).attempted_at for one in everyone))
    assert len(relay.asked) + len(world.calendar.received) == 2


async def test_a_sync_whose_lease_ran_out_is_taken_over_and_stores_nothing(world, relay, syncer, monkeypatch):
    monkeypatch.setattr(sync, "LEASE_SECONDS", 0.1)
    stalled = await relay.hold_a_sync_of(syncer)
    monkeypatch.undo()
    world.records.delete(world.ids["c1"])
    await world.gateway.catalog.sync.run()
    after_takeover = catalog_of(world)
    relay.release.set()
    with pytest.raises(Unavailable, match="took the sync over"):
        await stalled
    assert catalog_of(syncer) == after_takeover
    assert syncer.view.parcels[world.ids["c1"]].gone


async def test_a_gateway_that_stops_amid_a_sync_gives_up_its_lease(world, relay, store_url):
    async with gateways.running(store_url, **relay.settings_of_gateway) as stopping:
        relay.holding = True
        stopping.gateway.catalog.sync.soon()
        await relay.held.wait()
        assert status_of(stopping.view).lease_until > time.time()
    await world.gateway.state.catch_up()
    assert status_of(world.view).lease_until == 0


async def test_it_syncs_soon_after_a_registration_and_retries_until_the_calendar_listens(start, cleanup, monkeypatch):
    monkeypatch.setattr(sync, "SOON_SECONDS", 0.1)
    gateway, port = await start(), free_port()
    await gateway.apply(users=[{"username": "admin", "email": "admin@example.org", "platform_admin": True}])
    admin = await gateway.client("admin")
    route = {"base_url": f"http://127.0.0.1:{port}/", "service_name": "farmcalendar", "endpoint": "api/v1/Farm/"}
    assert (await admin.post("/api/register_service/", route)).status == 201
    await eventually(lambda: status_of(gateway.view).error)

    calendar = SampleCalendar(gateway.gateway.keys.for_services)
    first, server = calendar.records.add("Farm"), HTTPServer(calendar)
    server.listen(port, "127.0.0.1")
    cleanup.push_async_callback(server.close_all_connections)
    cleanup.callback(server.stop)
    await eventually(lambda: gateway.view.farms.get(first))

    second = calendar.records.add("Farm")
    assert (await admin.post("/api/register_service/", route)).status == 200  # as when FarmCalendar restarts
    await eventually(lambda: gateway.view.farms.get(second))
