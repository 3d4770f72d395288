"""Random uploads, creates and deletes among restores of either side, lost answers and deleted tenants.

Each record holds a mark of its own, by which the model knows its true owner whatever the gateway has stored. Nobody may
ever see or delete a mark that is not theirs to, and only a mishap may hide one. GATEKEEPER_LONG_TESTS=1 runs more.
"""

import copy
import itertools
import os
import random
from dataclasses import dataclass
from urllib.parse import quote

import pytest

from gatekeeper.core.directory import services, tenants
from gatekeeper.core.transfer import backup
from tests.owners.test_names import marked
from tests.support import gateways
from tests.support.http import eventually
from tests.support.mongod import on_both_stores
from tests.support.stores import opened

SEEDS = range(40 if os.environ.get("GATEKEEPER_LONG_TESTS") == "1" else 2)

# Each user's tenant, the farms that they view, and the one that they manage. "*" is the whole tenant.
PEOPLE = {
    "editor": ("olives", "A", "A"),
    "mixed": ("olives", "AB", "B"),
    "nobody": ("olives", "", ""),
    "olives_admin": ("olives", "*", "*"),
    "bees_admin": ("bees", "*", "*"),
    "adviser": ("olives", "B", "B"),  # a guest there
}


@dataclass
class Truth:
    tenant: str
    maker: str | None  # None: made while its tenant's farms were not kept apart
    place: str
    is_certain: bool = True  # no mishap may have hidden it, or taken its place away


class Day:
    def __init__(self, world, irrigation, cleanup, folder, seed):
        self.running, self.behind, self.service = world, irrigation, irrigation.service
        self.cleanup, self.folder, self.random = cleanup, folder, random.Random(seed)
        self.marks, self.truths = itertools.count(1), {}
        self.apart, self.deleted = bool(seed % 2), False
        self.gateway_backup = self.service_backup = None

    def people(self):
        return [name for name in PEOPLE if name != "bees_admin" or not self.deleted]

    def may(self, name, mark, action):
        truth, (tenant, views, manages) = self.truths[mark], PEOPLE[name]
        farms = views if action == "view" else manages
        if truth.tenant == "adviser" or truth.tenant != tenant:
            return truth.tenant == name
        if truth.maker is None or not self.apart:
            return name != "adviser" or (self.apart and farms == "*")
        return farms == "*" or (truth.place in farms if truth.place else truth.maker == name)

    def note(self, name):
        tenant, _, manages = PEOPLE[name]
        mark = next(self.marks)
        if self.apart and tenant == "olives":
            self.truths[mark] = Truth(tenant, name, manages.strip("*"))
        else:
            self.truths[mark] = Truth("adviser" if name == "adviser" else tenant, None, "")
        return mark

    def stored(self):
        rains = (row["rain"] for rows in self.service.datasets.values() for row in rows)
        return {*rains, *(int(one["latitude"]) for one in self.service.locations.values())}

    def doubt(self, marks):
        for mark in marks:
            self.truths[mark].is_certain = False

    async def seen_by(self, name):
        """Each path that shows the user something, with its marks."""
        client, seen = await self.behind.as_(name, at=self.running), {}
        for dataset in (await client.get("dataset/")).json:
            path = f"dataset/{quote(dataset)}/"
            seen[path] = {row["rain"] for row in (await client.get(path)).json}
        listed = {one["id"] for one in (await client.get("location/")).json["locations"]}
        for number in self.service.locations:
            answer = await client.get(f"location/{number}/")
            assert (answer.status == 200) == (number in listed)
            seen |= {f"location/{number}/": {int(answer.json["latitude"])}} if number in listed else {}
        return seen

    async def check(self, name):
        seen = set().union(*(await self.seen_by(name)).values())
        allowed = {mark for mark in self.stored() if self.may(name, mark, "view")}
        assert {mark for mark in allowed if self.truths[mark].is_certain} <= seen <= allowed, (name, self.truths)

    # What happens

    async def create(self, name, is_lost=False):
        client, mark = await self.behind.as_(name, at=self.running), self.note(name)
        late = self.service.lose("POST") if is_lost else None
        if is_location := self.random.random() < 0.5:
            answer = await client.post("location/parcel-wkt/", {"coordinates": f"POINT ({mark} 0)"})
        else:
            answer = await client.post("dataset/", marked(self.random.choice("ab"), mark))
        assert answer.status == (502 if is_lost else 200), answer.text
        if late:
            late.open()
            await eventually(lambda: mark in self.stored())
            self.doubt([mark] * is_location)
        for rows in self.service.datasets.values():  # rows that are added to a dataset are as that is
            if rows[-1]["rain"] == mark and len(rows) > 1:
                assert self.may(name, rows[0]["rain"], "add")
                self.truths[mark] = self.truths[rows[0]["rain"]]

    async def lose_a_create(self, name):
        await self.create(name, is_lost=True)

    async def delete(self, name):
        paths = [*await self.seen_by(name), "dataset/a/", *(f"location/{one}/" for one in self.service.locations)]
        before = self.stored()
        await (await self.behind.as_(name, at=self.running)).delete(self.random.choice(paths))
        assert all(self.may(name, mark, "delete") for mark in before - self.stored())

    async def back_up_or_restore_the_service(self, _):
        service = self.service
        if self.service_backup is None:
            self.service_backup = copy.deepcopy((service.datasets, service.locations))
            return
        before = self.stored()
        (service.datasets, service.locations), self.service_backup = self.service_backup, None
        service._numbers = itertools.count(max(service.locations, default=0) + 1)
        self.doubt(self.stored() - before)

    async def back_up_or_restore_the_gateway(self, _):
        if self.gateway_backup is None:
            path = self.folder / f"{next(self.marks)}.backup"
            await backup.write(self.running.gateway.state.store, path)
            self.gateway_backup = path, self.stored(), self.deleted
            return
        (path, stored, self.deleted), self.gateway_backup = self.gateway_backup, None
        if self.random.random() < 0.5:
            await backup.restore(self.running.gateway.state.store, backup.read(path), replace=True)
            await self.running.gateway.state.catch_up()
            return
        async with opened(url := f"sqlite:///{path}.db") as store:
            await backup.restore(store, backup.read(path), replace=False)
        self.running = await self.cleanup.enter_async_context(gateways.running(url))
        self.service.gateway = self.running.gateway
        self.doubt(self.stored() - stored)

    async def delete_a_tenant(self, _):
        has_records = any(
            self.running.view.holdings.holdings(getattr(self.running.view.tenants.named("bees"), "id", ""))
        )
        if has_records and self.gateway_backup:
            await self.running.change(tenants.delete, self.running.view.tenants.named("bees").id)
            self.deleted = True

    async def turn_the_policy_off_for_a_delete(self, name):
        await self.running.change(services.update, "IRM", {"policy": ""})
        if paths := list(await self.seen_by(name)):
            await (await self.behind.as_(name, at=self.running)).delete(self.random.choice(paths))
        await self.running.change(services.update, "IRM", {"policy": "irrigation"})


STEPS = {
    Day.create: 8,
    Day.lose_a_create: 2,
    Day.delete: 3,
    Day.back_up_or_restore_the_service: 2,
    Day.back_up_or_restore_the_gateway: 2,
    Day.delete_a_tenant: 1,
    Day.turn_the_policy_off_for_a_delete: 1,
}


@pytest.mark.slow
@on_both_stores
@pytest.mark.parametrize("seed", SEEDS)
async def test_nobody_gets_what_is_not_theirs(world, irrigation, cleanup, tmp_path, seed):
    day = Day(world, irrigation, cleanup, tmp_path, seed)
    on_b = {
        "user": "adviser",
        "tenant": "olives",
        "service": "FC",
        "role": "Manager",
        "scope": f"farm:{world.ids['B']}",
    }
    await world.apply(users=[{"username": "adviser", "guest_of": ["olives"]}], grants=[on_b])
    if day.apart:
        await world.keep_farms_apart("olives")
    for step in day.random.choices(list(STEPS), list(STEPS.values()), k=60):
        await step(day, day.random.choice(day.people()))
        await day.check(day.random.choice(day.people()))
    for name in day.people():
        await day.check(name)
    assert len(day.truths) > 10
