"""A list that is fetched in parts must be the list that is fetched whole."""

import asyncio
import copy
import os
import random

import pytest

from gatekeeper.commands.demo import filters, shapes
from gatekeeper.commands.demo.calendar import CalendarHandler
from gatekeeper.core.directory import tenants
from gatekeeper.core.farms import catalog
from gatekeeper.core.farms.lists import costs, fan_out, planner
from gatekeeper.stores.records import Ownership
from tests.support import meddling
from tests.support.http import eventually
from tests.support.lists import ACTIVITIES, add, add_parcel, listed, on, took_whole
from tests.support.wire import Wire, head
from tests.support.world import CALENDAR, USERS, id_of

LINKED = (shapes.ACTIVITIES, "Observations", "Alerts", "IrrigationOperations", "FarmCrops", "FarmAnimals")
LONG = os.environ.get("GATEKEEPER_LONG_TESTS") == "1"


def seen(answer):
    names = ("Content-Type", "Allow", "Content-Length")
    return answer.status, answer.body, [answer.headers.get(name) for name in names]


class Ways:
    """Fetches a list one way or the other, whatever that costs."""

    def __init__(self, world, monkeypatch):
        self.world, self.monkeypatch = world, monkeypatch
        monkeypatch.setattr(costs, "REQUEST", 0)
        monkeypatch.setattr(catalog, "MISS_SECONDS", 0)

    async def narrowed(self, client, path, **options):
        return await self._get(-1, client, path, **options)

    async def whole(self, client, path, **options):
        return await self._get(float("inf"), client, path, **options)

    async def _get(self, worth_sparing, client, path, **options):
        self.monkeypatch.setattr(planner, "WORTH_SPARING", worth_sparing)
        self.world.gateway.catalog.costs = costs.Costs()
        self.world.calendar.received.clear()
        return await client.get(path, **options)


class Upheaval:
    """Changes of every kind that moves a record into or out of someone's sight, mostly behind the gateway's back."""

    def __init__(self, world, pick):
        self.world, self.pick, self.records = world, pick, world.records
        self.backups = []

    def any(self, collection):
        return self.pick.choice(self.records.ids(collection))

    def tenant(self):
        return self.world.tenant_id(self.pick.choice(["olives", "olives", "bees"]))

    async def step(self):
        steps = [self.plant, self.plant, self.new_parcel, self.new_farm, self.move_parcel, self.delete, self.restore]
        await self.pick.choice([*steps, self.loosen, self.loosen, self.grant, self.give_farm, self.sync])()

    async def plant(self):
        for collection in self.pick.sample(LINKED, 3):
            add(self.world, collection, self.any("FarmParcels"))

    async def new_parcel(self, farm_id=None):
        parcel_id = add_parcel(self.world, farm_id or self.any("Farm"))
        for collection in LINKED:
            add(self.world, collection, parcel_id)

    async def new_farm(self):
        farm_id = self.records.add("Farm")
        await self.new_parcel(farm_id)
        if self.pick.random() < 0.6:
            await self.world.change(tenants.assign_farms, [farm_id], self.tenant())

    async def move_parcel(self):
        self.records.save("FarmParcels", {"farm": self.any("Farm")}, self.any("FarmParcels"))

    async def delete(self):
        self.backups.append(copy.deepcopy(self.records.rows))
        self.records.delete(self.any(self.pick.choice(["Farm", "FarmParcels", "FarmParcels"])))
        if self.pick.random() < 0.5:
            await self.sync()
        if not self.records.ids("FarmParcels"):
            await self.restore()

    async def restore(self):
        """The calendar's database is put back, and what the mirror holds to be gone returns."""
        if self.backups:
            self.records.rows = self.backups.pop()

    async def loosen(self):
        collection = self.pick.choice(LINKED)
        record_id = add(self.world, collection, self.pick.choice([None, None, self.any("FarmParcels")]))
        named = self.pick.choice([collection, shapes.ACTIVITIES]) if collection in LINKED[:4] else collection
        farm_id = self.pick.choice([None, self.any("Farm")])
        ownership = Ownership(id=record_id, tenant_id=self.tenant(), collection=named, farm_id=farm_id)
        if self.pick.random() < 0.8:
            await self.world.change(lambda draft: draft.put(ownership))

    async def grant(self):
        kind, collection = self.pick.choice([("farm", "Farm"), ("parcel", "FarmParcels"), ("parcel", "FarmParcels")])
        scope_id, user = self.any(collection), self.pick.choice(["plot", "nobody", "mixed"])
        farm = self.world.view.farm_of(kind, scope_id)
        if farm is None or farm.tenant_id in (None, self.world.tenant_id("olives")):
            grant = {"user": user, "service": "FC", "role": "Viewer", "scope": f"{kind}:{scope_id}"}
            await self.world.apply(grants=[grant])

    async def give_farm(self):
        await self.world.change(tenants.assign_farms, [self.any("Farm")], self.tenant())

    async def sync(self):
        await self.world.gateway.catalog.sync.run()


@pytest.mark.parametrize(("seed", "default_tenant"), list(enumerate(["", "", "olives"] * (10 if LONG else 1))))
async def test_the_parts_make_up_what_the_whole_list_shows(make_world, monkeypatch, seed, default_tenant):
    world, pick = await make_world(catalog={"default_tenant": default_tenant}), random.Random(seed)
    ways, upheaval = Ways(world, monkeypatch), Upheaval(world, pick)
    clients = [await world.as_(name) for name in USERS if name not in ("admin", "loner", "editor", "crewman")]
    queries = ["", "", "", "?format=json", "?parcel=", "?fromDate=2026-01-01T07:00:00Z", "?toDate=never"]
    narrowed = 0
    for _ in range(40):
        await upheaval.step()
        for _ in range(3):
            client, path = pick.choice(clients), f"{pick.choice(['Farm', 'FarmParcels'] * 2 + [*LINKED])}/"
            path += pick.choice(queries)
            answer = await ways.narrowed(client, path)  # first, or the whole list would have taught the mirror
            narrowed += answer.status == 200 and bool(answer.records) and not took_whole(world, path)
            assert seen(answer) == seen(await ways.whole(client, path)), path
            assert took_whole(world, path) or answer.status == 403
    assert narrowed >= 8
    assert "fetched whole" not in world.log()


@pytest.mark.parametrize("path", ["Farm/", "FarmParcels/", "FarmCrops/"])
@pytest.mark.parametrize(("user", "deleted"), [("viewer", "A"), ("plot", "a1"), ("reader", "A")])
async def test_a_scope_that_returns_behind_the_gateways_back_is_in_the_parts(world, monkeypatch, user, deleted, path):
    add(world, "FarmCrops", world.ids["a1"])
    backup = copy.deepcopy(world.records.rows)
    world.records.delete(world.ids[deleted])
    await world.gateway.catalog.sync.run()
    world.records.rows = backup
    ways, client = Ways(world, monkeypatch), await world.as_(user)
    answer = await ways.narrowed(client, path)
    assert answer.records and not took_whole(world, path)
    assert seen(answer) == seen(await ways.whole(client, path))


async def test_a_record_that_stays_with_a_farm_follows_it_into_the_parts_of_its_new_tenant(world, monkeypatch):
    record_id = add(world, "FarmCrops", None)
    owner = Ownership(id=record_id, tenant_id=world.tenant_id("bees"), collection="FarmCrops", farm_id=world.ids["A"])
    await world.change(lambda draft: draft.put(owner))
    answer = await Ways(world, monkeypatch).narrowed(await world.as_("viewer"), "FarmCrops/")
    assert list(map(id_of, answer.records)) == [record_id]
    assert not took_whole(world, "FarmCrops/")


async def test_records_of_one_instant_all_come_once_and_in_a_steady_order(crowded):
    instant = {"hasStartDatetime": "2030-01-01T00:00:00Z"}
    earlier = on(crowded, "a1", "a2")
    tied = {add(crowded, shapes.ACTIVITIES, crowded.ids[parcel], **instant) for parcel in ("a1", "a2") * 2}
    viewer = await crowded.as_("viewer")
    first = await listed(viewer)
    assert (set(first[:4]), first[4:]) == (tied, earlier)
    assert await listed(viewer) == first
    assert not took_whole(crowded, ACTIVITIES)


def ignore_filters(world, monkeypatch):
    monkeypatch.setattr(filters, "tests_for", lambda *_: [])


def refuse_every_id(world, monkeypatch):
    def refuse(records, collection, parameter, value):
        raise filters.BadField(parameter, "Unknown.")

    monkeypatch.setattr(filters, "_chosen", refuse)


def sort_otherwise(world, monkeypatch):
    ids = world.records.ids
    monkeypatch.setattr(world.records, "ids", lambda *arguments: ids(*arguments)[::-1])


def tell_no_time(world, monkeypatch):
    show = world.records.show_all
    untimed = {"hasStartDatetime": None}
    monkeypatch.setattr(world.records, "show_all", lambda *arguments: [one | untimed for one in show(*arguments)])


def serve_no_single_farm(world, monkeypatch):
    meddling.answer(world, "GET", "Farm/.+", b"<html>", 404)


@pytest.mark.parametrize("habit", [ignore_filters, refuse_every_id, sort_otherwise, tell_no_time, serve_no_single_farm])
async def test_an_upstream_with_other_habits_is_noticed_and_asked_so_no_more(crowded, monkeypatch, habit):
    habit(crowded, monkeypatch)
    assert await listed(await crowded.as_("viewer")) == on(crowded, "a1", "a2")
    assert crowded.calendar.records_sent < 2.1 * len(crowded.records.ids(shapes.ACTIVITIES))
    crowded.calendar.received.clear()
    assert await listed(await crowded.as_("plot")) == on(crowded, "a1")
    assert [one.uri for one in crowded.calendar.received] == [f"/api/v1/{ACTIVITIES}"]
    assert crowded.log().count("is fetched whole for every caller") == 1


def meddle_with_part(monkeypatch, scope_id, act):
    serve = CalendarHandler.serve_at_cost
    monkeypatch.setattr(CalendarHandler, "get", lambda one: (act if scope_id in one.request.uri else serve)(one))


@pytest.mark.parametrize(
    ("status", "body", "told"), [(500, "{}", 500), (429, "{}", 429), (200, "<p>", 502), (0, "", 502)]
)
@pytest.mark.parametrize("part", ["A", "a1", "a2"])
async def test_a_part_that_fails_makes_the_whole_fail(crowded, monkeypatch, part, status, body, told):
    def fail(handler):
        if status:
            handler.set_status(status)
            handler.write(body)
        else:
            handler.detach().close()

    meddle_with_part(monkeypatch, crowded.ids[part], fail)
    assert await listed(await crowded.as_("viewer")) == told
    assert not took_whole(crowded, ACTIVITIES)


@pytest.mark.parametrize("value", ["#", "refused"])
async def test_no_client_can_make_the_upstream_seem_unfit(crowded, monkeypatch, value):
    def act(handler):
        if value == "#":  # as a WSGI server reads it
            handler.request.query_arguments.clear()
            handler.serve()
        else:
            handler.send_error(400)

    meddle_with_part(monkeypatch, value, act)
    viewer = await crowded.as_("viewer")
    answer = await listed(viewer, f"{ACTIVITIES}?status={value}")
    assert answer == (on(crowded, "a1", "a2") if value == "#" else 400)
    crowded.calendar.received.clear()
    assert await listed(viewer) == on(crowded, "a1", "a2")
    assert not took_whole(crowded, ACTIVITIES)


async def test_a_record_that_moves_between_two_parts_comes_once(crowded, monkeypatch):
    first, second = sorted(("a1", "a2"), key=crowded.ids.get)

    def move(handler):
        crowded.records.save(shapes.ACTIVITIES, {"hasAgriParcel": crowded.ids[second]}, on(crowded, first)[0])
        handler.serve()

    meddle_with_part(monkeypatch, crowded.ids[second], move)
    assert await listed(await crowded.as_("viewer")) == on(crowded, "a1", "a2")


async def test_the_parts_are_judged_by_the_rights_at_the_end(crowded):
    gate = meddling.hold(crowded, "GET", ACTIVITIES)
    listing = asyncio.create_task(listed(await crowded.as_("viewer")))
    await gate.reached.wait()
    await crowded.change(tenants.assign_farms, [crowded.ids["A"]], crowded.tenant_id("bees"))
    gate.open()
    assert await listing == []
    assert not took_whole(crowded, ACTIVITIES)


async def test_a_list_of_parcels_shows_the_mirror_that_one_has_left(crowded):
    crowded.records.save("FarmParcels", {"farm": crowded.ids["C"]}, crowded.ids["a1"])
    viewer = await crowded.as_("viewer")
    assert await listed(viewer, "FarmParcels/") == [crowded.ids["a2"]]
    assert await listed(viewer) == on(crowded, "a2")


async def test_the_parts_together_are_held_to_the_limit_of_one_answer(make_world, monkeypatch):
    world = await make_world(limits={"scoped_answer_bytes": 6000})
    for parcel in ("a1", "a2"):
        add(world, "FarmCrops", world.ids[parcel], description="x" * 3000)
    ways = Ways(world, monkeypatch)
    assert (await ways.narrowed(await world.as_("plot"), "FarmCrops/")).status == 200
    assert (await ways.narrowed(await world.as_("viewer"), "FarmCrops/")).json["code"] == "answer_too_large"


@pytest.mark.parametrize(("callers", "most"), [(1, fan_out.AT_ONCE), (3, 6)])
async def test_few_requests_are_under_way_and_they_end_with_their_client(world, cleanup, monkeypatch, callers, most):
    for _ in range(20):
        add_parcel(world, world.ids["A"])
    monkeypatch.setattr(costs, "MAX_UNDER_WAY", 6)
    viewer, held = await world.as_("viewer"), []
    await Ways(world, monkeypatch).narrowed(viewer, "FarmCrops/")
    monkeypatch.setattr(planner.ListPlanner, "_pays", lambda *_: True)

    async def hold(handler):
        held.append(handler.request.connection.stream)
        await eventually(handler.request.connection.stream.closed)

    meddle_with_part(monkeypatch, "parcel=", hold)
    wires = [await Wire.to(world.port, cleanup) for _ in range(callers)]
    for wire in wires:
        await wire.send(head(f"GET {CALENDAR}FarmCrops/ HTTP/1.1", "Host: a", f"Authorization: Bearer {viewer.token}"))
    await eventually(lambda: len(held) >= most)
    assert (await viewer.get(f"Farm/{world.ids['A']}/")).status == 200  # time for any more to arrive
    assert len(held) == most
    for wire in wires:
        wire.close()
    await eventually(lambda: world.log().count(" 499 ") == callers and all(stream.closed() for stream in held))
    assert len(held) <= callers * fan_out.AT_ONCE


async def test_a_head_request_is_told_the_length_of_its_own_share_only(crowded, monkeypatch):
    viewer = await crowded.as_("viewer")
    shown = await viewer.get(ACTIVITIES)
    for worth_sparing in (-1, float("inf")):
        monkeypatch.setattr(planner, "WORTH_SPARING", worth_sparing)
        crowded.gateway.catalog.costs = costs.Costs()
        answer = await viewer.request("HEAD", ACTIVITIES)
        assert (seen(answer)[2], set(answer.headers)) == (seen(shown)[2], set(shown.headers))
