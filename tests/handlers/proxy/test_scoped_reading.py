"""What a scoped caller gets of FarmCalendar's answers, whatever those look like."""

import asyncio
import gzip
import json
import uuid

import pytest

from gatekeeper.core.directory import grants, groups, roles, services, tenants, users
from tests.support import meddling
from tests.support.world import id_of

PAGE = b"<html><form><option>Hill apiary</option></form></html>"


def crop(world, parcel, **fields):
    return {"@id": f"urn:farmcalendar:FarmCrop:{uuid.uuid4()}", "hasAgriParcel": world.ref(parcel), **fields}


async def names(client, path="FarmCrops/"):
    answer = await client.get(path)
    return {record["name"] for record in answer.records} if answer.status == 200 else answer.status


async def test_a_paged_list_tells_no_total_of_the_rest(world):
    ours = crop(world, "a1")
    page = {
        "count": 731,
        "total": 731,
        "next": f"{world.calendar_url}/api/v1/FarmCrops/?page=2",
        "previous": None,
        "results": [crop(world, "c1"), ours, crop(world, "b1")],
    }
    totals = {"X-Total-Count": "731", "ETag": '"731"', "Link": "<?page=731>; rel=last", "Set-Cookie": "n=731"}
    meddling.answer(world, "GET", "FarmCrops/", page, headers=totals)
    answer = await (await world.as_("viewer")).get("FarmCrops/")
    following = "/api/proxy/farmcalendar/api/v1/FarmCrops/?page=2"
    assert answer.json == {"count": 1, "next": following, "previous": None, "results": [ours]}
    assert not any(name in answer.headers for name in totals)


@pytest.mark.parametrize(
    "envelope", ["[%s]", '{"@context":["c"],"@graph":[%s]}', '{"count":2,"next":null,"previous":null,"results":[%s]}']
)
async def test_records_that_stay_keep_their_bytes(world, envelope):
    odd = '{ "n": 1.50, "big":123456789012345678901234567890,\n"t":"\\u00e9\\/é", "hasAgriParcel" : "%s" }'
    first, theirs, last = (odd % world.ids[parcel] for parcel in ("a1", "c1", "a2"))
    meddling.answer(world, "GET", "FarmCrops/", (envelope % f"{first},{theirs},{last}").encode())
    viewer = await world.as_("viewer")
    for _ in ("judged", "remembered"):
        assert (await viewer.get("FarmCrops/")).text == envelope % f"{first},{last}"


async def test_a_record_that_cannot_be_placed_is_left_out(make_world):
    world = await make_world(catalog={"default_tenant": "olives"})
    ours = crop(world, "a1")
    odd = [
        None,
        "text",
        [crop(world, "c1")],
        {"name": "no id and no parcel"},
        crop(world, "a1", hasAgriParcel=7),
        crop(world, "a1", hasAgriParcel={"name": "c1"}),
        crop(world, "a1", hasAgriParcel=str(uuid.uuid4())),
        crop(world, "a1", operatedOn=world.ref("c1")),
        crop(world, "a1", hasAgriParcel=[world.ref("a1"), world.ref("c1")]),
    ]
    meddling.answer(world, "GET", "FarmCrops/", [*odd, ours])
    assert (await (await world.as_("olives_admin")).get("FarmCrops/")).json == [ours]


async def test_a_record_with_a_field_named_results_is_no_envelope(world):
    for results in ([{"ph": 7}], "good"):
        record = crop(world, "a1", results=results)
        meddling.answer(world, "GET", "FarmCrops/.+", record)
        assert (await (await world.as_("viewer")).get(f"FarmCrops/{id_of(record)}/")).json == record
        assert (await (await world.as_("bees_admin")).get(f"FarmCrops/{id_of(record)}/")).status == 404


async def test_a_success_that_cannot_be_filtered_is_502(world):
    viewer, theirs = await world.as_("viewer"), crop(world, "c1", name="Hill apiary")
    text = json.dumps([theirs]).encode()
    for body, headers in [
        (PAGE, {"Content-Type": "text/html"}),
        (gzip.compress(text), {"Content-Encoding": "gzip"}),
        (text[:-1], {}),
        (text + text, {}),
        (text.decode().encode("utf-16"), {}),
        (b"", {}),
        (b'"Hill apiary"', {}),
        ({"items": [theirs]}, {}),
        ({"@graph": theirs}, {}),
        ({"results": {"items": [theirs]}}, {}),
    ]:
        for method, path in (("GET", "FarmCrops/"), ("GET", "Pesticides/"), ("OPTIONS", "FarmCrops/")):
            meddling.answer(world, method, path, body, headers=headers)
            answer = await viewer.request(method, path)
            if body != b"" or method == "GET":
                assert (answer.status, answer.json["code"]) == (502, "unfilterable_answer"), body
            assert "Hill" not in answer.text


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_no_page_reaches_the_caller_under_any_status(world, method):
    editor = await world.as_("editor")
    body = {"name": "x", "hasAgriParcel": world.ref("a1")} if method == "POST" else None
    for status in (200, 201, 206, 302, 400, 403, 404, 405, 500, 503):
        for page, headers in ((PAGE, {}), (gzip.compress(PAGE), {"Content-Encoding": "gzip"})):
            meddling.answer(world, method, "FarmCrops/", page, status, {"Content-Type": "text/html", **headers})
            answer = await editor.request(method, "FarmCrops/", body)
            assert answer.status == (502 if status < 300 else status)
            assert answer.body == b"" if status == 302 else "Hill" not in str(answer.json)


async def test_a_server_error_is_not_passed_on_even_as_json(world):
    meddling.answer(world, "GET", "FarmCrops/", {"locals": "Hill apiary"}, 500)
    answer = await (await world.as_("viewer")).get("FarmCrops/")
    assert answer.status == 500
    assert "Hill" not in answer.text


@pytest.mark.parametrize("method", ["GET", "HEAD", "PATCH"])
async def test_the_calendar_is_asked_for_whole_plain_json_with_no_conditions(world, method):
    date = "Mon, 04 May 2026 07:30:00 GMT"
    conditions = {
        **dict.fromkeys(["If-Match", "If-None-Match", "If-Range"], "*"),
        **dict.fromkeys(["If-Modified-Since", "If-Unmodified-Since"], date),
        "Range": "bytes=0-9",
        "Cookie": "sessionid=1",
    }
    headers = conditions | {"Accept": "text/html", "Accept-Encoding": "gzip"}
    path = f"Farm/{world.ids['A']}.api?a=1&format=api&b=%2C;format=api"
    answer = await (await world.as_("editor")).request(method, path, headers=headers)
    sent = world.calendar.received[-1]
    assert answer.status == 200
    assert sent.uri == f"/api/v1/Farm/{world.ids['A']}/?a=1&b=%2C%3Bformat=api"
    assert (sent.headers["Accept"], sent.headers["Accept-Encoding"]) == ("application/ld+json", "identity")
    assert not any(name in sent.headers for name in conditions)


async def test_a_record_is_found_or_hidden_under_every_spelling_of_its_id(world):
    viewer = await world.as_("viewer")
    for spelling in ("%7B{}%7D/", "urn:uuid:{}/", "%7B{}%7D.json", "{}%2Ejson"):
        assert (await viewer.get("Farm/" + spelling.format(world.ids["A"]))).records[0]["name"] == "A"
        assert (await viewer.get("Farm/" + spelling.format(world.ids["C"]))).status == 404
    assert (await viewer.get("Farm/nonsense.json")).status == 404


async def test_a_path_that_names_no_collection_or_record_is_refused(world):
    endpoints = ["api/v1/Farm.json", "api/v1/a/b/c/d/e/", "api/v1/"]
    await world.register(world.calendar_url, "farmcalendar", [(one, ["GET", "POST"]) for one in endpoints])
    client = await world.as_("olives_admin")
    for endpoint in endpoints:
        for method in ("GET", "POST"):
            answer = await client.request(method, endpoint.removeprefix("api/v1/"))
            assert (answer.status, answer.json["code"]) == (403, "unjudgeable")
    assert list(world.calendar.received) == []


async def test_options_and_the_schema_need_only_view(world):
    plot = await world.as_("plot")
    form = await plot.options("Alerts/?format=api")
    assert [choice["value"] for choice in form.json["actions"]["POST"]["severity"]["choices"]] == ["minor", "major"]
    assert (await plot.options(f"Farm/{world.ids['A']}/")).status == 200
    assert "/api/v1/Farm/" in (await plot.get("schema/?format=api")).json["paths"]
    assert (await (await world.as_("nobody")).options("Alerts/")).status == 403
    meddling.answer(world, "GET", "schema/", PAGE)
    assert (await plot.get("schema/")).status == 502


async def test_a_drop_down_offers_only_what_the_caller_may_view(world):
    ids, unseen = world.ids, world.records.add("FarmParcels", farm=world.ids["A"])
    other = str(uuid.uuid4())

    def form(parcels, farms, records):
        def choices(*values):
            return {"choices": [{"value": value, "display_name": "a name"} for value in values]}

        fields = {
            "hasAgriParcel": choices(*parcels),
            "site": {"children": {"farm": choices(*farms)}},
            "usesAgriculturalMachinery": {"child": choices(*records)},
            "usesPesticide": choices(other),
            "anything": choices("plain", *records),
        }
        return {"name": "List", "actions": {"POST": fields}}

    whole = form([ids["a1"], ids["c1"], unseen, "odd"], [ids["A"], ids["C"]], [other])
    meddling.answer(world, "OPTIONS", "FarmCrops/", whole | {"sample": crop(world, "c1")})
    assert (await (await world.as_("viewer")).options("FarmCrops/")).json == form([ids["a1"], unseen], [ids["A"]], [])


async def test_a_platform_admins_read_is_streamed_untouched(make_world):
    world = await make_world(limits={"scoped_answer_bytes": 5000})
    page = gzip.compress(PAGE + bytes(10_000), compresslevel=0)
    meddling.answer(world, "GET", "Farm/", page, headers={"Content-Encoding": "gzip", "X-Total-Count": "3"})
    headers = {"Accept": "text/html", "Accept-Encoding": "gzip", "Range": "bytes=0-"}
    answer = await (await world.as_("admin")).get("Farm/?format=api", headers=headers)
    [sent] = world.calendar.received
    assert (answer.body, answer.headers["X-Total-Count"]) == (page, "3")
    assert sent.uri == "/api/v1/Farm/?format=api"
    assert {name: sent.headers[name] for name in headers} == headers


async def test_a_long_list_is_filtered_to_its_end(world):
    records = [crop(world, parcel) for parcel in ("a1", "c1", "a2") * 900]
    meddling.answer(world, "GET", "FarmCrops/", records)
    expected = [record for record in records if record["hasAgriParcel"] != world.ref("c1")]
    assert (await (await world.as_("viewer")).get("FarmCrops/")).json == expected


def crew_grant(world):
    [grant] = world.view.grants.where(group_id=world.user("crewman").group_ids[0])
    return grant


def change_crewman(world, **fields):
    return world.change(users.update, world.user("crewman").id, fields)


async def move_a1(world):
    await (await world.as_("admin")).patch(f"FarmParcels/{world.ids['a1']}/", {"farm": world.ref("C")})


async def move_a1_inside(world):
    world.records.save("FarmParcels", {"farm": world.ids["B"]}, world.ids["a1"])
    await world.gateway.catalog.sync.run()


CHANGES = {
    "grant moved": (
        lambda w: w.change(grants.update, crew_grant(w).id, {"scope_type": "farm", "scope_id": w.ids["B"]}),
        {"b1"},
    ),
    "grant removed": (lambda w: w.change(grants.delete, crew_grant(w).id), 403),
    "role changed": (lambda w: w.change(roles.update, crew_grant(w).role_id, {"actions": ("add",)}), 403),
    "group deleted": (lambda w: w.change(groups.delete, crew_grant(w).group_id), 403),
    "made read-only": (lambda w: change_crewman(w, read_only=True), {"a1", "a2", "b1"}),
    "user moved": (lambda w: change_crewman(w, tenant_id=w.tenant_id("bees"), read_only=True), {"c1"}),
    "tenant disabled": (lambda w: w.change(tenants.update, w.tenant_id("olives"), {"active": False}), 401),
    "service limited": (lambda w: w.change(services.update, "FC", {"tenant_ids": (w.tenant_id("bees"),)}), 403),
    "farm given away": (lambda w: w.change(tenants.assign_farms, [w.ids["A"]], w.tenant_id("bees")), set()),
    "parcel moved": (move_a1, {"a2"}),
    "parcel moved inside": (move_a1_inside, {"a2"}),
}


@pytest.mark.parametrize("change", CHANGES)
async def test_no_remembered_verdict_outlives_a_change(world, change):
    for parcel in ("a1", "a2", "b1", "c1"):
        world.plant("FarmCrops", parcel, name=parcel)
    crewman, (make, expected) = await world.as_("crewman"), CHANGES[change]
    assert await names(crewman) == {"a1", "a2"}
    await make(world)
    assert await names(crewman) == expected


async def test_a_change_during_a_look_up_voids_the_verdicts_already_taken(world):
    world.plant("FarmCrops", "a1", name="a1")
    viewer = await world.as_("viewer")
    assert await names(viewer) == {"a1"}
    meddling.answer(world, "GET", "FarmCrops/", [crop(world, "a1", name="a1"), {"operatedOn": str(uuid.uuid4())}])
    gate = meddling.hold(world, "GET", "FarmParcels/.+")
    listing = asyncio.create_task(names(viewer))
    await gate.reached.wait()
    await world.change(tenants.assign_farms, [world.ids["A"]], None)
    gate.open()
    assert await listing == set()


async def test_a_grant_does_not_follow_its_holder_into_another_tenant(world):
    await world.apply(grants=[{"user": "nobody", "service": "FC", "role": "Viewer", "scope": "tenant"}])
    client = await world.as_("nobody")
    for tenant, expected in (("bees", 403), ("olives", {"A", "B"})):
        await world.change(users.update, world.user("nobody").id, {"tenant_id": world.tenant_id(tenant)})
        assert await names(client, "Farm/") == expected


async def test_shared_records_are_not_shown_once_view_has_ended_amid_the_request(world):
    world.records.add("FarmCalendarActivityTypes")
    gate = meddling.hold(world, "GET", "FarmCalendarActivityTypes/")
    listing = asyncio.create_task(names(await world.as_("crewman"), "FarmCalendarActivityTypes/"))
    await gate.reached.wait()
    await world.change(grants.delete, crew_grant(world).id)
    gate.open()
    assert await listing in (set(), 403)  # the proxy also looks at open requests each second


async def test_one_users_verdicts_serve_no_other_and_none_is_kept_for_a_record_with_no_parcel(world):
    ours, theirs = (world.records.add("FarmCrops", name=name) for name in ("ours", "theirs"))
    await world.change(tenants.assign_records, "FarmCrops", [ours], world.tenant_id("olives"))
    await world.change(tenants.assign_records, "FarmCrops", [theirs], world.tenant_id("bees"))
    world.plant("FarmCrops", "c1", name="c1")
    for _ in range(2):
        assert await names(await world.as_("viewer")) == {"ours"}
        assert await names(await world.as_("bees_admin")) == {"theirs", "c1"}
