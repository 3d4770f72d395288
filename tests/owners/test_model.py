"""Random tenants, users and requests against the real gateway and stand-ins, compared with a model of who owns what.

The same examples run each time. GATEKEEPER_LONG_TESTS=1 runs many more, with fresh seeds.
"""

import asyncio
import copy
import itertools
import os
import tempfile
from contextlib import AsyncExitStack

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from gatekeeper.core.directory import services, users
from gatekeeper.core.owners import ledger
from tests.support import gateways
from tests.support.sister_services import Behind, lax

LONG = os.environ.get("GATEKEEPER_LONG_TESTS") == "1"
NAMES = ("one", "two", "three", "reader", "admin")
USERS, RANDOMS = st.sampled_from(NAMES), st.randoms(use_true_random=False)

# Each kind: its service, its collection in the policy, its path, and its table in the stand-in.
KINDS = {
    "dataset": ("irrigation", "dataset", "dataset/", "datasets"),
    "location": ("irrigation", "location", "location/", "locations"),
    "crop": ("pdm", "crop", "crop/", "crops"),
    "threat": ("pdm", "threat-model", "threat-model/", "threats"),
    "disease": ("pdm", "disease", "disease/", "diseases"),
    "unit": ("pdm", "unit", "unit/", "units"),
    "point": ("weather_data", "location", "locations/locations/", "locations"),
}
CODES = {"irrigation": "IRM", "pdm": "PDM", "weather_data": "WD"}
KIND = st.sampled_from(list(KINDS))


class Owners(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.runner, self.cleanup = asyncio.Runner(), AsyncExitStack()
        self.run, self.serial = self.runner.run, itertools.count(1)
        self.tenant_of = dict.fromkeys(NAMES)

    @initialize(tenants=st.sampled_from([2, 3, 1, 0]))
    def open(self, tenants):
        folder = self.cleanup.enter_context(tempfile.TemporaryDirectory())
        self.running = running = self.run(self.cleanup.enter_async_context(gateways.running(f"sqlite:///{folder}/s")))
        self.tenants = [f"t{number}" for number in range(tenants)]
        self.tenant_of.update(zip(NAMES, self.tenants, strict=False))
        people = [
            {"username": name, "tenant": tenant or "", "read_only": name == "reader", "platform_admin": name == "admin"}
            for name, tenant in self.tenant_of.items()
        ]
        self.run(running.apply(tenants=[{"code": code, "farms_apart": False} for code in self.tenants], users=people))
        self.run(running.change(services.update, "IRM", {"policy": lax("irrigation")}))
        self.behind = {name: self.run(Behind.start(running, name, self.cleanup)) for name in CODES}
        self.clients = {(name, user): self.run(self.behind[name].as_(user)) for name in CODES for user in NAMES}
        self.owners = {(kind, key): "common" for kind in KINDS for key in self.table(kind)}

    def teardown(self):
        with self.runner:
            self.run(self.cleanup.aclose())

    # The model

    def table(self, kind):
        return getattr(self.behind[KINDS[kind][0]].service, KINDS[kind][3])

    def is_exempt(self, user):
        return user == "admin" or len(self.tenants) <= 1

    def owns(self, user, kind, key):
        owner = self.owners.get((kind, key))
        return self.is_exempt(user) or (owner is not None and owner in (user, self.tenant_of[user]))

    def sees(self, user, kind, key):
        return self.owns(user, kind, key) or self.owners.get((kind, key)) == "common"

    def write(self, user, kind, expected, method, path, body=None):
        """A refused write must leave the service as it was."""
        service = self.behind[KINDS[kind][0]].service
        before, writes = copy.deepcopy(self.table(kind)), len(service.writes)
        expected = 403 if user == "reader" else expected
        answer = self.run(self.clients[KINDS[kind][0], user].request(method, path, body))
        assert answer.status == expected, answer.text
        assert expected == 200 or (len(service.writes), self.table(kind)) == (writes, before)
        for key in self.table(kind).keys() - before.keys():
            self.owners[kind, key] = self.tenant_of[user] or user
        self.owners = {(kind, key): owner for (kind, key), owner in self.owners.items() if key in self.table(kind)}

    # What happens

    @rule(user=USERS, kind=KIND, random=RANDOMS)
    def create(self, user, kind, random):
        number, path, expected = next(self.serial), KINDS[kind][2], 200
        bodies = {
            "point": {"locations": [{"lat": number, "lon": 0}]},
            "location": {"coordinates": f"POINT (1 {number})"},
        }
        body = bodies.get(kind, {"label" if kind == "threat" else "name": f"name {number}"})
        if kind == "dataset":
            names = [random.choice(["a", "A", "b c", f"name {number}", f"other {number}"]) for _ in range(2)]
            body = [{"dataset_id": name, "date": "2026-11-01"} for name in names]
            expected = 409 if any(n in self.table(kind) and not self.owns(user, kind, n) for n in names) else 200
        elif kind == "threat":
            if not self.table("crop"):
                return
            body["crop_id"] = random.choice(list(self.table("crop")))
            expected = 200 if self.sees(user, "crop", body["crop_id"]) else 404
        self.write(user, kind, expected, "POST", path + ("parcel-wkt/" if kind == "location" else ""), body)

    @rule(user=USERS, kind=KIND, random=RANDOMS)
    def delete(self, user, kind, random):
        if not self.table(kind):
            return
        key, path = random.choice(list(self.table(kind))), KINDS[kind][2]
        below = [one["id"] for one in self.table("threat").values() if one["crop_id"] == key]
        may = self.owns(user, kind, key) and all(self.owns(user, "threat", threat) for threat in below)
        expected = 200 if may else 403 if self.sees(user, kind, key) else 404
        spellings = [key, f"0{key}", f"{key}.0"] if isinstance(key, int) else [key, key.upper()]
        spelled = key.replace(" ", "%20") if kind == "dataset" else random.choice(spellings)
        self.write(
            user, kind, expected, "DELETE", *((path, {"id": spelled}) if kind == "unit" else (f"{path}{spelled}/",))
        )

    @rule(kind=KIND, random=RANDOMS)
    def assign(self, kind, random):
        if self.table(kind):
            key, owner = random.choice(list(self.table(kind))), random.choice([None, "common", *self.tenants])
            tenant = self.running.view.tenants.named(owner or "")
            where = CODES[KINDS[kind][0]], KINDS[kind][1], [key]
            self.find_seeds()
            self.run(self.running.change(ledger.assign, *where, tenant and tenant.id, owner == "common"))
            self.owners[kind, key] = owner

    def find_seeds(self):
        """As the page on which an admin assigns records does."""
        self.run(self.run(self.running.client("admin")).get("/api/admin/services/PDM/records/"))

    @rule()
    def plant_behind_the_gateway(self):
        self.table("dataset")[f"planted {next(self.serial)}"] = []

    @rule(user=USERS, random=RANDOMS)
    def move_user(self, user, random):
        if random.random() < 0.2:
            self.tenants.append(f"t{len(self.tenants)}")
            self.run(self.running.apply(tenants=[{"code": self.tenants[-1], "farms_apart": False}]))
        code = self.tenant_of[user] = random.choice([None, *self.tenants])
        tenant = self.running.view.tenants.named(code or "")
        self.run(self.running.change(users.update, self.running.user(user).id, {"tenant_id": tenant and tenant.id}))

    @invariant()
    def each_list_has_just_what_its_reader_may_see(self):
        user = NAMES[next(self.serial) % len(NAMES)]
        for kind, (name, _, path, _) in KINDS.items():
            listed = self.run(self.clients[name, user].get(path)).json
            records = listed if isinstance(listed, list) else next(iter(listed.values()))
            keys = [record if kind == "dataset" else record["id"] for record in records]
            assert keys == [key for key in self.table(kind) if self.sees(user, kind, key)], (user, kind)


@pytest.mark.slow
def test_the_gateway_agrees_with_the_model():
    options = settings(
        max_examples=150 if LONG else 5,
        stateful_step_count=50,
        derandomize=not LONG,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Owners, settings=options)
