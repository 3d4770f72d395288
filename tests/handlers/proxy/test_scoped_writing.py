"""Writes to FarmCalendar: what the gateway checks in their URLs and bodies."""

import asyncio
import gzip
import json
import uuid

from tornado.httputil import HTTPHeaders

from gatekeeper.core.directory import tenants
from gatekeeper.core.farms.writes.checks import MAX_REFERENCES
from tests.handlers.proxy.test_access_cases import assert_refused, listed
from tests.support import meddling
from tests.support.http import FORM, multipart
from tests.support.world import CALENDAR, id_of

JSON = "application/json"
SOIL = [("api/v1/SoilSamples/", ["GET", "POST"]), ("api/v1/SoilSamples/{id}/", ["GET", "PATCH"])]


async def begin(world, user, method, path, body, headers=(("Content-Type", JSON),)):
    """A request on a socket of its own, with these header lines."""
    reader, writer = await asyncio.open_connection("127.0.0.1", world.port)
    token = (await world.tokens(user)).access
    headers = [("Host", "127.0.0.1"), ("Authorization", f"Bearer {token}"), ("Content-Length", len(body)), *headers]
    head = f"{method} {CALENDAR}{path} HTTP/1.1\r\n" + "".join(f"{name}: {value}\r\n" for name, value in headers)
    writer.write(f"{head}\r\n{body}".encode())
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
    assert (await editor.delete(f"Pesticides/{ours}/")).status == 403, "the deleted tenant's record would lose it"
    await world.change(tenants.assign_farms, [world.ids["C"]], world.tenant_id("olives"))
    assert (await (await world.as_("olives_admin")).delete(f"Pesticides/{ours}/")).status == 204
    assert world.view.ownerships[ours].gone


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
