"""FarmCalendar's records with no parcel, in a tenant that keeps its farms apart."""

import copy
import uuid

import pytest

from gatekeeper.commands.demo.shapes import ACTIVITIES, TYPES
from gatekeeper.core.directory import guests, tenants
from gatekeeper.core.wall.placing import HEADER
from tests.handlers.proxy.test_access_cases import assert_refused, listed
from tests.support import lists, meddling
from tests.support.mongod import on_both_stores
from tests.support.world import id_of

USERS = ("plot", "editor", "viewer", "mixed", "reader", "olives_admin", "bees_admin")
OFFICE = {"reader", "olives_admin"}
NAMED = {"name": "x", "title": "x", "hasCommercialName": "x"}


def scope(world, name):
    return f"{'farm' if name.isupper() else 'parcel'}:{world.ids[name]}"


async def made(world, user, collection="FarmAnimals", at=None, **fields):
    headers = {HEADER: scope(world, at)} if at else {}
    answer = await (await world.as_(user)).post(f"{collection}/", NAMED | fields, headers=headers)
    assert answer.status == 201, answer.text
    world.calendar.received.clear()
    return id_of(answer.records[0])


async def seen_by(world, record, collection="FarmAnimals"):
    return {user for user in USERS if record in await listed(await world.as_(user), f"{collection}/")}


async def grant(world, user, place, role="Manager"):
    """In bees, they become a guest."""
    tenant = "bees" if place in ("C", "c1") else "olives"
    hosts = {world.view.tenants[one.tenant_id].code for one in world.view.guests.where(user_id=world.user(user).id)}
    hosts |= {tenant} if world.user(user).tenant_id != world.tenant_id(tenant) else set()
    given = {"user": user, "tenant": tenant, "service": "FC", "role": role, "scope": scope(world, place)}
    await world.apply(users=[{"username": user, "guest_of": sorted(hosts)}], grants=[given])


@on_both_stores
async def test_a_record_is_placed_where_its_maker_may_add(world):
    before = await made(world, "editor")
    await world.keep_farms_apart()
    animal = await made(world, "editor")
    assert await seen_by(world, animal) == {"editor", "viewer", "mixed", *OFFICE}
    assert await seen_by(world, await made(world, "mixed")) == {"mixed", *OFFICE}
    assert await seen_by(world, before) == set(USERS) - {"bees_admin"}
    assert (await (await world.as_("plot")).get(f"FarmAnimals/{animal}/")).status == 404
    for user in ("plot", "mixed"):
        assert_refused(world, await (await world.as_(user)).delete(f"FarmAnimals/{animal}/"))
    assert (await (await world.as_("plot")).delete(f"FarmAnimals/{before}/")).status == 204
    await world.apply(tenants=[{"code": "olives", "farms_apart": False}])
    assert "plot" in await seen_by(world, animal)


async def test_a_record_with_no_place_is_its_makers_and_the_offices_and_one_with_a_lost_place_the_offices(world):
    await world.keep_farms_apart()
    await grant(world, "plot", "B")
    nowhere, on_b = await made(world, "plot"), await made(world, "plot", at="B")
    assert "mixed" in await seen_by(world, on_b)
    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
    for animal, people in ((nowhere, {"plot", *OFFICE}), (on_b, {*OFFICE})):
        assert await seen_by(world, animal) == people
        assert_refused(world, await (await world.as_("editor")).patch(f"FarmAnimals/{animal}/", {"name": "y"}))
    assert (await (await world.as_("plot")).delete(f"FarmAnimals/{nowhere}/")).status == 204


async def test_the_header_places_a_record_and_needs_add_there(world):
    await world.keep_farms_apart()
    mixed = await world.as_("mixed")
    places = [scope(world, "A"), scope(world, "c1"), f"farm:{uuid.uuid4()}"]
    answers = [await mixed.post("FarmAnimals/", NAMED, headers={HEADER: place}) for place in places]
    assert {(answer.status, answer.text) for answer in answers} == {(403, answers[0].text)}
    assert (await mixed.post("FarmAnimals/", NAMED, headers={HEADER: "B"})).json["code"] == "invalid_place"
    assert world.writes == []
    for user in ("olives_admin", "admin"):
        assert await seen_by(world, await made(world, user, at="b1")) == {"mixed", *OFFICE}


async def test_a_parcel_in_a_field_that_the_calendar_ignores_is_the_place(world):
    await world.keep_farms_apart()
    assert await seen_by(world, await made(world, "olives_admin", operatedOn=world.ref("b1"))) == {"mixed", *OFFICE}


@pytest.mark.parametrize("collection", ["Pesticides", TYPES])
async def test_reference_data_is_seen_by_all_and_changed_by_its_maker_and_the_office(world, collection):
    await world.keep_farms_apart()
    record = await made(world, "plot", collection)
    path, editor = f"{collection}/{record}/", await world.as_("editor")
    assert await seen_by(world, record, collection) >= set(USERS) - {"bees_admin"}
    assert_refused(world, await editor.patch(path, {"description": "y"}))
    assert_refused(world, await editor.delete(path))
    assert (await (await world.as_("olives_admin")).patch(path, {"description": "y"})).status == 200
    assert (await (await world.as_("plot")).delete(path)).status == 204


async def test_what_a_guest_adds_on_a_hosts_place_stays_and_the_rest_is_theirs_alone(world):
    await world.keep_farms_apart()
    await grant(world, "plot", "c1")
    own, hosts = await made(world, "plot"), await made(world, "plot", at="c1")
    naming = await made(world, "plot", "CropGrowthStageObservations", hasAgriCrop=world.plant("FarmCrops", "c1"))
    assert await seen_by(world, own) == {"plot"}
    assert await seen_by(world, hosts) == {"plot", "bees_admin"}
    await world.change(guests.delete, next(iter(world.view.guests)).id)
    assert await seen_by(world, hosts) == await seen_by(world, naming, ACTIVITIES) == {"bees_admin"}


async def test_a_narrowed_list_asks_for_just_the_loose_records_in_sight(crowded):
    await crowded.keep_farms_apart()
    theirs = await made(crowded, "mixed", ACTIVITIES, **lists.start_of(ACTIVITIES))
    ours = await made(crowded, "plot", ACTIVITIES, **lists.start_of(ACTIVITIES))
    others = await made(crowded, "olives_admin", ACTIVITIES, **lists.start_of(ACTIVITIES))
    assert await listed(await crowded.as_("editor"), lists.ACTIVITIES) == {ours, *lists.on(crowded, "a1", "a2")}
    assert not lists.took_whole(crowded, lists.ACTIVITIES)
    assert not meddling.asked(crowded, f"{ACTIVITIES}/({theirs}|{others})/")


async def test_a_members_record_whose_answer_is_lost_does_not_pass_to_the_whole_default_tenant(make_world):
    world = await make_world(catalog={"default_tenant": "olives"})
    await world.keep_farms_apart()
    meddling.spoil_once(world, "POST", "FarmAnimals/", 500)
    assert (await (await world.as_("mixed")).post("FarmAnimals/", NAMED)).status == 500
    assert await seen_by(world, world.records.ids("FarmAnimals")[0]) == set()


async def test_a_sold_farms_record_that_a_restore_brings_back_does_not_pass_to_the_default_tenant(make_world):
    world = await make_world(catalog={"default_tenant": "olives"})
    animal = await made(world, "editor", hasAgriParcel=world.ref("a1"))
    await (await world.as_("editor")).patch(f"FarmAnimals/{animal}/", {"hasAgriParcel": None})
    await world.change(tenants.assign_farms, [world.ids["A"]], world.tenant_id("bees"))
    saved = copy.deepcopy(world.records.rows)
    assert (await (await world.as_("bees_admin")).delete(f"FarmAnimals/{animal}/")).status == 204
    world.records.rows = saved
    assert await seen_by(world, animal) == {"bees_admin"}
