"""Writes to FarmCalendar: unclear bodies, unknown collections, races, and what the catalog learns."""

import asyncio
import gzip
import json
import time
import uuid
from types import SimpleNamespace

import pytest
from tornado.httputil import HTTPHeaders

from gatekeeper.core.auth import credentials
from gatekeeper.core.directory import tenants, users
from gatekeeper.core.farms.writing import MAX_REFERENCES
from gatekeeper.stores.interface import UnavailableError
from tests.handlers.proxy.test_access_cases import assert_refused, listed
from tests.support import meddling
from tests.support.http import FORM, eventually, multipart
from tests.support.world import CALENDAR, id_of

JSON = "application/json"
SOIL = [("api/v1/SoilSamples/", ["GET", "POST"]), ("api/v1/SoilSamples/{id}/", ["GET", "PATCH"])]


async def begin(world, user, method, path, body, headers=(("Content-Type", JSON),), send_body=True):
    """A request on a socket of its own, with these header lines."""
    reader, writer = await asyncio.open_connection("127.0.0.1", world.port)
    token = (await world.tokens(user)).access
    headers = [("Host", "127.0.0.1"), ("Authorization", f"Bearer {token}"), ("Content-Length", len(body)), *headers]
    head = f"{method} {CALENDAR}{path} HTTP/1.1\r\n" + "".join(f"{name}: {value}\r\n" for name, value in headers)
    writer.write(f"{head}\r\n{body if send_body else ''}".encode())
    return reader, writer


async def status_of(reader, writer):
    status = int((await reader.readline()).split()[1])
    writer.close()
    return status


async def give(world, user, actions, scope):
    await world.apply(
        roles=[{"tenant": "olives", "service": "FC", "name": "Custom", "actions": actions}],
        grants=[{"user": user, "service": "FC", "role": "Custom", "scope": scope}],
    )
    return await world.as_(user)


async def test_a_body_that_two_parsers_could_read_in_two_ways_is_refused(world):
    editor, a1, c1 = await world.as_("editor"), world.ids["a1"], world.ids["c1"]
    plain = f'{{"name": "x", "hasAgriParcel": "{a1}"}}'

    def typed(body, content_type=JSON, **more):
        return {"body": body, "headers": {"Content-Type": content_type, **more}}

    def parts(old, new):
        options = multipart([("name", "x"), ("hasAgriParcel", a1)])
        assert old in options["body"]
        return options | {"body": options["body"].replace(old, new)}

    for options in [
        typed(f'{{"name": "x", "hasAgriParcel": "{c1}", "h\\u0061sAgriParcel": "{a1}"}}'),
        typed(f'{{"name": "x", "hasAgriParcel": {{"@id": "{c1}", "@id": "{a1}"}}}}'),
        typed(f"[{plain}]"),
        typed(plain, f"{JSON}; charset=utf-7"),
        typed(gzip.compress(plain.encode()), **{"Content-Encoding": "gzip"}),
        typed(f"name=x;hasAgriParcel={c1}", FORM),
        {"json": {"name": "x", "hasAgriParcel": {"id": c1}}},
        {"json": {"name": "x", "hasAgriParcel": uuid.UUID(c1).int}},
        {"json": {"name": "x", "hasAgriParcel": [[c1]]}},
        {"json": {"name": "x", "hasAgriParcel": f"http://calendar/FarmParcels/{c1}/"}},
        {"form": [("name", "x"), ("hasAgriParcel", a1), ("hasAgriParcel", world.ids["a2"])]},
        {"form": {"name": "x", "hasAgriParcel.@id": c1}},
        {"form": {"name": "x", "usesAgriculturalMachinery[0]": c1}},
        {"form": {"name": "x", "_method": "DELETE"}},
        {"form": {"name": "x", "_content": plain}},
        multipart([("name", "x"), (" hasAgriParcel", c1)]),
        parts('"hasAgriParcel"', '"hasAgriParcel"; filename="a"'),
        parts('"hasAgriParcel"', '"activityType"; filename=""'),  # to Django, no file at all
        parts('"hasAgriParcel"', '"hasAgriParcel"\r\nContent-Transfer-Encoding: base64'),
        parts('name="hasAgriParcel"', "name*=utf-8''hasAgriParcel"),
    ]:
        assert_refused(world, await editor.post("FarmCrops/", **options))
    for options, status in [(typed(plain[:-1]), 400), (typed("[" * 99 + "]" * 99), 400), (typed(plain, "text/a"), 415)]:
        assert (await editor.post("FarmCrops/", **options)).status == status
    assert world.writes == []


async def test_two_content_types_are_refused(world):
    """Joined, they read as JSON with a parameter. A server that keeps the last reads a form that names c1."""
    body = json.dumps({"name": f"&name=x&hasAgriParcel={world.ids['c1']}&"})
    headers = [("Content-Type", f"{JSON}; a=b"), ("Content-Type", FORM)]
    assert await status_of(*await begin(world, "editor", "POST", "FarmCrops/", body, headers)) == 403
    assert world.writes == []


async def test_a_body_goes_upstream_as_it_came(world):
    body = f'{{ "name" : "\\u0078", "n": 1.50,\n"hasAgriParcel": "{world.ids["a1"]}" }}'.encode()
    headers = HTTPHeaders({"Content-Type": f"{JSON}; charset=UTF-8"})
    assert (await (await world.as_("editor")).post("FarmCrops/", body=body, headers=headers)).status == 201
    assert [(sent.body, sent.headers["Content-Type"]) for sent in world.writes] == [(body, headers["Content-Type"])]


async def test_a_read_only_field_changes_nothing_in_a_form_either(world):
    form = {"name": "ours", "hasAgriParcel": [world.ids["a1"], world.ids["c1"]]}
    assert (await (await world.as_("editor")).patch(f"Farm/{world.ids['A']}/", form=form)).status == 200


async def test_a_field_that_the_collection_ignores_is_no_cover(world):
    editor, theirs = await world.as_("editor"), world.plant("IrrigationOperations", "c1")
    body = {"title": "x", "hasAgriParcel": world.ref("a1"), "@id": world.plant("IrrigationOperations", "a1")}
    assert_refused(world, await editor.post("IrrigationOperations/", body | {"operatedOn": world.ref("c1")}))
    assert_refused(world, await editor.patch(f"IrrigationOperations/{theirs}/", body))


async def test_a_record_that_does_not_exist_is_refused_like_someone_elses(world):
    editor = await world.as_("editor")
    for request in (
        lambda one: editor.delete(f"Observations/{one}/"),
        lambda one: editor.post("Alerts/", {"title": "x", "relatedObservation": one}),
    ):
        hidden, absent = await request(world.plant("Observations", "c1")), await request(str(uuid.uuid4()))
        assert_refused(world, absent)
        assert (hidden.status, hidden.json) == (absent.status, absent.json)


async def test_a_refusal_that_needs_no_body_comes_before_it(world):
    path = f"Farm/{world.ids['C']}/"
    assert await status_of(*await begin(world, "editor", "PATCH", path, "{}", send_body=False)) == 403


async def test_a_write_that_names_no_record_or_no_farm_is_refused(world):
    endpoints = [("api/v1/FarmCrops/", ["PATCH", "DELETE"]), ("api/v1/schema/", ["POST"])]
    await world.register(world.calendar_url, "farmcalendar", endpoints)
    client = await world.as_("olives_admin")
    assert_refused(world, await client.patch("FarmCrops/", {"name": "all of them"}))
    assert_refused(world, await client.delete("FarmCrops/"))
    assert_refused(world, await client.post("schema/", {}))
    assert_refused(world, await client.post("FarmParcels/", {"identifier": "x"}))


async def test_one_write_costs_a_bounded_number_of_look_ups(world):
    editor, machine = await world.as_("editor"), world.plant("AgriculturalMachines", "a1")
    many = [world.plant("AgriculturalMachines", "a1") for _ in range(MAX_REFERENCES)]
    for fields in ({"usesAgriculturalMachinery": [*many, machine]}, {"hasAnimal": machine, "hasAgriCrop": many}):
        assert_refused(world, await editor.post("IrrigationOperations/", {"title": "x", **fields}))
    assert_refused(world, await editor.post("FarmCrops/", {"hasAgriParcel": [world.ids["a1"]] * (MAX_REFERENCES + 1)}))
    assert list(world.calendar.received) == []


async def test_a_reference_or_a_parent_that_does_not_change_needs_no_view(world):
    plot, parent = await world.as_("plot"), world.plant("CompostOperations", "a2")
    path = f"Observations/{world.plant('Observations', 'a1', isPartOfActivity=parent)}/"
    assert (await plot.patch(path, {"isPartOfActivity": parent.upper()})).status == 200
    assert (await plot.patch(f"CompostOperations/{parent}/{path}", {"title": "y"})).status == 200
    assert (await plot.delete(f"CompostOperations/{parent}/{path}")).status == 204


async def test_a_url_below_a_parcel_needs_the_action_there(world):
    await world.register(world.calendar_url, "farmcalendar", [("api/v1/FarmParcels/{id}/FarmCrops/", ["POST"])])
    meddling.answer(world, "POST", "FarmParcels/.+", {"@id": str(uuid.uuid4()), "hasAgriParcel": world.ref("b1")}, 201)
    mixed = await world.as_("mixed")
    assert_refused(world, await mixed.post(f"FarmParcels/{world.ids['a1']}/FarmCrops/", {"name": "x"}))
    assert (await mixed.post(f"FarmParcels/{world.ids['b1']}/FarmCrops/", {"name": "x"})).status == 201


async def test_an_unknown_collection_is_linked_and_refuses_references_that_it_cannot_check(world):
    await world.register(world.calendar_url, "farmcalendar", SOIL)
    editor, observation = await world.as_("editor"), world.plant("Observations", "a1")
    ours, theirs = ({"@id": f"urn:x:{uuid.uuid4()}", "operatedOn": world.ref(parcel)} for parcel in ("a1", "c1"))
    meddling.answer(world, "GET", "SoilSamples/", [ours, theirs])
    meddling.answer(world, "POST", "SoilSamples/", ours, 201)
    assert await listed(editor, "SoilSamples/") == {id_of(ours)}
    assert_refused(world, await editor.post("SoilSamples/", theirs))
    for value in (observation, f"urn:x:{observation}", {"@id": "1"}, [{"inner": observation}], "urn:x:1"):
        answer = await editor.post("SoilSamples/", ours | {"basedOn": value})
        assert_refused(world, answer)
        assert "catalog.references" in answer.text
    assert (await editor.post("SoilSamples/", ours | {"ph": 6.5, "note": "at 7:30"})).status == 201


async def test_a_mapped_reference_is_checked_in_its_collection(make_world):
    world = await make_world(catalog={"references": {"basedOn": "Observations"}})
    await world.register(world.calendar_url, "farmcalendar", SOIL)
    meddling.answer(world, "POST", "SoilSamples/", {"@id": f"urn:x:{uuid.uuid4()}"}, 201)
    editor = await world.as_("editor")
    assert_refused(world, await editor.post("SoilSamples/", {"basedOn": world.plant("Observations", "c1")}))
    assert (await editor.post("SoilSamples/", {"basedOn": world.plant("YieldPrediction", "a1")})).status == 201


async def test_a_collection_that_is_not_listed_as_shared_is_each_tenants_own(make_world):
    world = await make_world(catalog={"shared_collections": ["FarmCalendarActivityTypes"]})
    editor, bees = await world.as_("editor"), await world.as_("bees_admin")
    [pesticide] = (await bees.post("Pesticides/", {"hasCommercialName": "x"})).records
    world.calendar.received.clear()
    assert await listed(editor, "Pesticides/") == set()
    assert_refused(world, await editor.post("CropProtectionOperations/", {"title": "x", "usesPesticide": pesticide}))
    assert (await bees.delete(f"Pesticides/{id_of(pesticide)}/")).status == 204


async def test_with_one_tenant_a_shared_record_may_be_deleted_by_its_owner(world):
    editor = await world.as_("editor")
    ours = id_of((await editor.post("Pesticides/", {"hasCommercialName": "x"})).records[0])
    world.plant("CropProtectionOperations", "c1", usesPesticide=ours)
    await world.change(tenants.update, world.tenant_id("bees"), {"active": False})
    assert (await editor.delete(f"Pesticides/{ours}/")).status == 403
    await world.change(tenants.delete, world.tenant_id("bees"))
    assert (await editor.delete(f"Pesticides/{world.records.add('Pesticides')}/")).status == 403
    assert (await editor.delete(f"Pesticides/{ours}/")).status == 204
    assert world.view.ownerships.get(ours) is None


async def test_who_may_write_but_not_view_gets_only_the_id_back(world):
    client = await give(world, "nobody", ["add", "edit"], f"farm:{world.ids['A']}")
    crop, pesticide = world.plant("FarmCrops", "a1"), world.records.add("Pesticides")
    await world.change(tenants.assign_records, "Pesticides", [pesticide], world.tenant_id("olives"))
    for path in (f"FarmCrops/{crop}/", f"Pesticides/{pesticide}/"):
        assert (await client.patch(path, {})).records[0].keys() == {"@id", "@type"}
    assert (await client.post("CropProtectionOperations/", {"title": "x", "usesPesticide": pesticide})).status == 201
    meddling.answer(world, "DELETE", ".*", world.records.show("FarmCrops", crop))
    client = await give(world, "nobody", ["delete"], f"farm:{world.ids['A']}")
    answer = await client.delete(f"FarmCrops/{crop}/")
    assert (answer.status, answer.body) == (200, b"")


# What keeps a record with its tenant


@pytest.mark.parametrize("user", ["olives_admin", "admin"])
@pytest.mark.parametrize("doomed", ["Farm", "FarmParcels"])
async def test_assets_that_outlive_their_parcel_stay_with_its_tenant(make_world, user, doomed):
    world = await make_world(catalog={"default_tenant": "bees"})
    parcel = world.ids["unseen"] = world.records.add("FarmParcels", farm=world.ids["A"])
    kinds = ("FarmCrops", "FarmAnimals", "AgriculturalMachines", "GenericFarmAssets")
    assets = {kind: world.plant(kind, "unseen") for kind in kinds}
    path = f"{doomed}/{world.ids['A'] if doomed == 'Farm' else parcel}/"
    assert (await (await world.as_(user)).delete(path)).status == 204
    for kind, asset in assets.items():
        assert await listed(await world.as_("reader"), f"{kind}/") == {asset}
        assert await listed(await world.as_("bees_admin"), f"{kind}/") == set()


async def test_an_asset_whose_parcel_is_deleted_inside_the_calendar_stays_with_its_creator(world):
    created = await (await world.as_("editor")).post("FarmCrops/", {"name": "x", "hasAgriParcel": world.ref("a1")})
    world.records.delete(world.ids["a1"])
    assert await listed(await world.as_("reader"), "FarmCrops/") == {id_of(created.records[0])}


@pytest.mark.parametrize("user", ["editor", "admin"])
async def test_a_record_whose_parcel_is_cleared_stays_with_the_tenant_that_had_it(make_world, user):
    world = await make_world(catalog={"default_tenant": "bees"})
    client, cleared = await world.as_(user), set()
    ways = [{"json": {"operatedOn": None}}, {"form": {"operatedOn": ""}}, multipart([("operatedOn", "")])]
    if user == "admin":  # whose body is passed on even if the gateway cannot read it
        ways.append({"form": [("operatedOn", world.ids["a1"]), ("operatedOn", "")]})
    for options in ways:
        cleared.add(record := world.plant("IrrigationOperations", "a1"))
        answer = await client.patch(f"IrrigationOperations/{record}/", **options)
        assert answer.records[0]["operatedOn"] is None
    assert await listed(await world.as_("reader"), "IrrigationOperations/") == cleared
    assert await listed(await world.as_("bees_admin"), "IrrigationOperations/") == set()


async def test_a_put_that_leaves_the_parcel_out_may_clear_it_and_one_that_keeps_it_stores_nothing(world):
    editor, record = await world.as_("editor"), world.plant("Observations", "a1")
    await editor.put(f"Observations/{record}/", {"title": "x", "hasAgriParcel": world.ref("a2")})
    assert len(world.view.ownerships) == 0
    await editor.put(f"Observations/{record}/", {"title": "x"})
    assert world.view.ownerships[record].tenant_id == world.tenant_id("olives")


async def test_a_record_cleared_on_a_farm_with_no_owner_is_not_its_creators_again(world):
    olives = await world.as_("olives_admin")
    [crop] = (await olives.post("FarmCrops/", {"name": "x", "hasAgriParcel": world.ref("a1")})).records
    await world.change(tenants.assign_farms, [world.ids["A"]], None)
    await (await world.as_("admin")).patch(f"FarmCrops/{id_of(crop)}/", {"hasAgriParcel": None})
    assert await listed(olives, "FarmCrops/") == set()


async def test_a_platform_admins_edit_does_not_bring_a_farm_into_their_tenant(world):
    await world.change(users.update, world.user("admin").id, {"tenant_id": world.tenant_id("olives")})
    meddling.answer(world, "GET", "Farm/.+", {}, 404)
    assert (await (await world.as_("admin")).patch(f"Farm/{world.ids['C']}/", {"name": "x"})).status == 200
    assert world.view.farms[world.ids["C"]].tenant_id == world.tenant_id("bees")


# Races and faults


async def test_a_forwarded_write_is_recorded_even_if_the_client_leaves(world):
    gate = meddling.hold(world, "POST", "Farm/")
    _, writer = await begin(world, "olives_admin", "POST", "Farm/", '{"name": "D"}')
    await gate.reached.wait()
    writer.transport.abort()
    for _ in range(3):  # whole requests, in which time the gateway notices
        await world.anonymous.get("/healthz")
    gate.open()
    [farm] = await eventually(lambda: [farm for farm in world.view.farms if farm.name == "D"])
    assert farm.tenant_id == world.tenant_id("olives")


async def test_a_write_whose_client_leaves_during_the_checks_is_not_forwarded(world):
    crop, gate = world.plant("FarmCrops", "a1"), meddling.hold(world, "GET", "FarmCrops/.+")
    _, writer = await begin(world, "editor", "DELETE", f"FarmCrops/{crop}/", "")
    await gate.reached.wait()
    writer.transport.abort()
    await eventually(lambda: " 499 " in world.log())
    gate.open()
    assert (await (await world.as_("editor")).patch(f"FarmCrops/{crop}/", {})).status == 200  # which waits its turn
    assert [request.method for request in world.writes] == ["PATCH"]


async def test_a_write_that_could_not_be_recorded_is_not_forwarded(world, monkeypatch):
    async def away(since):
        raise UnavailableError("away")

    olives, state = await world.as_("olives_admin"), world.gateway.state
    with monkeypatch.context() as patch:
        patch.setattr(state.store, "changes", away)
        await eventually(lambda: state.fault)
        for path in ("Farm/", "Observations/"):
            assert (await olives.post(path, {"name": "x", "title": "x"})).status == 503
    assert world.writes == []


async def test_a_grant_that_ends_while_a_write_is_being_checked_does_not_count(world):
    observation = world.plant("Observations", "a1")
    gate = meddling.hold(world, "GET", "Observations/.+")
    body = {"title": "x", "hasAgriParcel": world.ref("b1"), "relatedObservation": observation}
    writing = asyncio.create_task((await world.as_("mixed")).post("Alerts/", body))
    await gate.reached.wait()
    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
    gate.open()
    assert_refused(world, await writing)


async def test_a_session_that_runs_out_amid_a_write_is_not_let_through(world, monkeypatch):
    gate = meddling.hold(world, "GET", "Farm/.+")
    writing = asyncio.create_task((await world.as_("editor")).patch(f"Farm/{world.ids['A']}/", {"name": "x"}))
    await gate.reached.wait()
    monkeypatch.setattr(credentials, "time", SimpleNamespace(time=lambda: time.time() + 10**9))  # and nothing is stored
    await asyncio.sleep(0.11)  # for so long a request remembers its caller
    gate.open()
    assert ((await writing).status, world.writes) == (401, [])


async def test_a_platform_admin_who_is_demoted_amid_a_write_is_not_let_through(world):
    editor = world.user("editor").id
    await world.change(users.update, editor, {"platform_admin": True})
    gate = meddling.hold(world, "GET", "Farm/.+")
    writing = asyncio.create_task((await world.as_("editor")).patch(f"Farm/{world.ids['C']}/", {"name": "x"}))
    await gate.reached.wait()
    await world.change(users.update, editor, {"platform_admin": False})
    gate.open()
    assert_refused(world, await writing)


@pytest.mark.parametrize("spelling", ["{}", "urn:uuid:{}", "%7B{}%7D"])
async def test_a_write_waits_for_a_move_of_its_record_and_is_judged_after_it(world, spelling):
    crop = world.plant("FarmCrops", "a1")
    gate = meddling.hold(world, "PATCH", "FarmCrops/.+")
    admin, editor = await world.as_("admin"), await world.as_("editor")
    moving = asyncio.create_task(admin.patch(f"FarmCrops/{crop}/", {"hasAgriParcel": world.ref("c1")}))
    await gate.reached.wait()
    world.calendar.received.clear()
    undoing = asyncio.create_task(
        editor.patch(f"FarmCrops/{spelling.format(crop)}/", {"hasAgriParcel": world.ref("a1")})
    )
    await eventually(lambda: world.calendar.received)  # the early check of its URL, which it passes
    for _ in range(5):  # whole requests, in which time an unhindered write would be forwarded
        await editor.get("Pesticides/")
    gate.open()
    assert ((await moving).status, (await undoing).status) == (200, 403)
    assert len(world.writes) == 1


@pytest.mark.parametrize(("status", "body"), [(500, b""), (200, b"<html>")])
async def test_a_move_whose_outcome_is_unknown_is_looked_up(world, status, body):
    gate = meddling.hold(world, "GET", "FarmParcels/.+", after_acting=True)
    meddling.answer(world, "PATCH", "FarmParcels/.+", body, status)
    moving = asyncio.create_task((await world.as_("admin")).patch(f"FarmParcels/{world.ids['a1']}/", {}))
    await gate.reached.wait()
    world.records.save("FarmParcels", {"farm": world.ids["C"]}, world.ids["a1"])
    gate.open()
    await moving
    assert world.view.parcels[world.ids["a1"]].farm_id == world.ids["C"]


async def test_a_write_that_cannot_be_checked_is_not_forwarded(world):
    meddling.answer(world, "GET", "FarmCrops/.+", b"", 500)
    assert (await (await world.as_("editor")).delete(f"FarmCrops/{world.plant('FarmCrops', 'a1')}/")).status == 502
    assert world.writes == []


async def test_a_grant_on_what_is_gone_gives_nothing_until_it_returns(world):
    plot, a1 = await world.as_("plot"), world.ids["a1"]
    admin, editor = await world.as_("admin"), await world.as_("editor")
    for path, client in ((f"FarmParcels/{a1}/", plot), (f"Farm/{world.ids['A']}/", editor)):
        await admin.delete(path)
        world.calendar.received.clear()
        assert_refused(world, await client.post("Observations/", {"title": "x"}))
    world.records.add("FarmParcels", a1, farm=world.records.add("Farm", world.ids["A"]))
    assert await listed(plot, "FarmParcels/") == {a1}
    assert (await plot.post("Observations/", {"title": "x"})).status == 201
