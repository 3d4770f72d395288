"""Random tenants, guests, grants, ends, moves, mishaps and requests against the real gateway, compared with the model.

The same examples run each time. GATEKEEPER_LONG_TESTS=1 runs many more, with fresh seeds.
"""

import asyncio
import os
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.wall.mishaps import Mishaps
from tests.wall.model import FARMS, PARCELS
from tests.wall.stage import Stage
from tests.wall.traffic import COLLECTIONS, Traffic

LONG = os.environ.get("GATEKEEPER_LONG_TESTS") == "1"
RANDOMS = st.randoms(use_true_random=True)


class Wall(RuleBasedStateMachine):
    """Each step changes something and then sends requests, so every verdict that was remembered is put to the test."""

    def __init__(self, with_default_tenant):
        super().__init__()
        self.with_default_tenant = with_default_tenant
        self.runner = asyncio.Runner()
        self.cleanup = AsyncExitStack()

    @initialize(random=RANDOMS, tenant_count=st.sampled_from([2, 3, 1]))
    def open(self, random, tenant_count):
        folder = self.cleanup.enter_context(tempfile.TemporaryDirectory())
        self.stage = Stage(random, note)
        self.traffic = Traffic(self.stage)
        self.mishaps = Mishaps(self.traffic, Path(folder))
        store_url = f"sqlite:///{folder}/store.db"
        self.runner.run(self.stage.open(self.cleanup, store_url, self.with_default_tenant, tenant_count))

    def teardown(self):
        with self.runner:
            self.runner.run(self.cleanup.aclose())

    @rule(random=RANDOMS)
    def change_rights(self, random):
        stage = self.stage
        self.step(random, stage.grant, stage.share, stage.change_user, stage.revoke, stage.change_role)

    @rule(random=RANDOMS)
    def change_guests(self, random):
        stage = self.stage
        changes = [stage.add_guest, stage.confirm_guest, self.traffic.write_across] * 2
        self.step(random, *changes, stage.remove_guest, stage.take_over)

    @rule(random=RANDOMS)
    def let_things_end(self, random):
        self.step(random, self.stage.set_end)
        self.step(random, self.stage.pass_time)

    @rule(random=RANDOMS)
    def change_places(self, random):
        stage, traffic = self.stage, self.traffic
        moves = [stage.change_owner, traffic.move_parcel, stage.plant_unseen]
        self.step(random, *moves * 2, stage.move_inside, traffic.delete_place)

    @rule(random=RANDOMS)
    def change_what_others_name(self, random):
        traffic = self.traffic
        self.step(random, *[traffic.change_named] * 3, traffic.delete_place, self.stage.switch_materials)

    @rule(random=RANDOMS)
    def keep_farms_apart(self, random):
        self.step(random, self.stage.switch_farms_apart)

    @rule(random=RANDOMS)
    def change_tenants(self, random):
        stage = self.stage
        rare = [stage.add_tenant, stage.delete_tenant, stage.switch_tenant, stage.limit_service, stage.switch_materials]
        self.step(random, *rare, stage.change_owner, stage.revoke, stage.change_role, *[stage.grant] * 3)

    @rule(random=RANDOMS)
    def have_a_bad_day(self, random):
        mishaps = self.mishaps
        restores = [mishaps.restore_gateway, mishaps.restore_calendar]
        self.step(random, *[mishaps.lose_answer] * 3, *restores * 2, self.stage.delete_tenant)

    def step(self, random, *changes):
        self.stage.random.seed(random.random() + self.stage.names)
        self.runner.run(self.change_and_compare(self.stage.pick(changes)))

    async def change_and_compare(self, change):
        traffic = self.traffic
        watcher = self.stage.watched = traffic.caller("view")
        collections = FARMS, self.stage.pick([PARCELS, *COLLECTIONS])
        for collection in collections:
            await traffic.read_list(watcher, collection)
        await change()
        self.stage.model.end_shares()
        for collection in collections if watcher in self.stage.model.users else ():
            await traffic.read_list(watcher, collection)
        for request in [*[traffic.write, traffic.write, traffic.read] * 3, traffic.add_with_no_parcel]:
            await request()
            self.stage.model.end_shares()
        await traffic.read_audience()


@pytest.mark.slow
@pytest.mark.parametrize("with_default_tenant", [False, True])
def test_nothing_out_of_scope_is_shown_or_changed_and_nothing_in_scope_is_refused(with_default_tenant):
    def machine():
        return Wall(with_default_tenant)

    run_state_machine_as_test(
        machine if LONG else seed(int(with_default_tenant))(machine),
        settings=settings(
            max_examples=50 if LONG else 6,
            stateful_step_count=40 if LONG else 20,
            phases=[Phase.generate, Phase.shrink] if LONG else [Phase.generate],
            derandomize=False,
            database=None,
            deadline=None,
            print_blob=True,
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        ),
    )
