import pytest

from gatekeeper.core.directory import services
from tests.support.notes_service import Desk
from tests.support.sister_services import Behind, lax


def _behind(name):
    @pytest.fixture
    def fixture(io_loop, world, cleanup):
        return io_loop.run_sync(lambda: Behind.start(world, name, cleanup), timeout=60)

    return fixture


irrigation, pdm, weather, reporting = map(_behind, ("irrigation", "pdm", "weather_data", "reporting"))


@pytest.fixture
def untagged(io_loop, world, irrigation):
    """Irrigation under the policy of release 0.2, whose names carry no tag."""
    io_loop.run_sync(lambda: world.change(services.update, "IRM", {"policy": lax("irrigation")}))
    return irrigation


@pytest.fixture
def make_desk(start, cleanup):
    async def make(codes=("ours", "theirs"), **sections):
        return await Desk().open(await start(**sections), cleanup, codes=codes)

    return make


@pytest.fixture
def desk(io_loop, make_desk):
    return io_loop.run_sync(make_desk, timeout=60)
