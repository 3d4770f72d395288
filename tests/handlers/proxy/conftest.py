import pytest

from gatekeeper.commands.demo import shapes
from gatekeeper.core.directory import tenants
from gatekeeper.core.farms.lists import planner, size_estimate
from gatekeeper.core.operations import background
from tests.support.lists import add, add_parcel


@pytest.fixture
def crowded(io_loop, world, monkeypatch):
    """Another tenant has 60 more farms, each with three parcels. Each parcel has three activities."""
    monkeypatch.setattr(planner, "PATIENCE_SECONDS", 60)  # however busy the machine is
    monkeypatch.setattr(size_estimate, "WAIT_SECONDS", 60)

    async def fill():
        farm_ids = [world.records.add("Farm") for _ in range(60)]
        for farm_id in farm_ids * 3:
            add_parcel(world, farm_id)
        for parcel_id in world.records.ids("FarmParcels") * 3:
            add(world, shapes.ACTIVITIES, parcel_id)
        await world.change(tenants.assign_farms, farm_ids, world.tenant_id("bees"))
        await world.gateway.catalog.sync.run()
        world.calendar.received.clear()
        world.calendar.records_sent = 0
        return world

    return io_loop.run_sync(fill)


@pytest.fixture
def unpolled(io_loop, world, start, monkeypatch):
    """A second gateway, which hears of the first one's changes only when it asks."""
    monkeypatch.setattr(background, "POLL_SECONDS", 3600)
    monkeypatch.setattr(background, "READ_LOG_SECONDS", 3600)
    return io_loop.run_sync(start, timeout=60)
