"""What a strict policy lets back to the client: JSON, without another tenant's records."""

import pytest

from tests.support.notes_service import PAGING, Canned

PAGE = Canned(b"<p>hush</p>", media="text/html")
ROUTES = """
"GET streamed/{id}".uses.note = "path.id"
"GET held".shows.note = "answer.id"
"GET listed" = { shows.note = "answer[*].id", paging.page = "query.page" }
"GET photo/{id}" = { uses.note = "path.id", file = true }
"POST notes".creates.note = "answer.id"
"""


@pytest.mark.parametrize("path", ["streamed/1", "held", "listed"])
async def test_an_answer_that_is_not_json_is_withheld_and_an_error_keeps_only_its_status(desk, path):
    await desk.describe(ROUTES)
    for status, told in [(200, 502), (422, 422), (500, 500), (503, 503)]:
        desk.canned = Canned(PAGE.body, status, PAGE.media, (("Retry-After", "7"), ("X-Debug", "hush")))
        answer = await desk.ours.get(path)
        assert (answer.status, "hush" in f"{answer.text} {answer.headers}", "code" in answer.json) == (
            told,
            False,
            True,
        )
        assert answer.headers.get("Retry-After") == ("7" if status > 200 else None)
    desk.canned = Canned({"detail": "Too far."}, 422, "application/problem+json")
    answer = await desk.ours.get(path)
    assert (answer.status, answer.json) == (422, {"detail": "Too far."})
    desk.canned = Canned([{"id": 1}] if path == "listed" else {"id": 1}, media="application/ld+json")
    assert (await desk.ours.get(path)).json == desk.canned.body


async def test_a_route_that_gives_a_file_passes_any_success_but_no_error_page(desk):
    await desk.describe(ROUTES)
    desk.canned = PAGE
    assert (await desk.ours.get("photo/1")).body == (await desk.admin.get("streamed/1")).body == PAGE.body
    assert (await desk.refused(desk.ours.get("photo/2"))).status == 404
    desk.canned = Canned(PAGE.body, 500, PAGE.media)
    answer = await desk.ours.get("photo/1")
    assert (answer.status, "hush" in answer.text) == (500, False)


async def test_a_create_that_turns_out_a_search_is_withheld(desk):
    await desk.describe(ROUTES)
    hidden = {"id": 2, "text": "hush"}
    for desk.canned, status in [
        (Canned({"results": [hidden]}), 500),
        (Canned([hidden]), 500),
        (PAGE, 500),
        (Canned(hidden, 409), 409),
        (Canned(hidden), 500),
    ]:
        answer = await desk.ours.post("notes", {})
        assert (answer.status, "hush" in answer.text) == (status, False), desk.canned
    assert (await desk.refused(desk.ours.get("streamed/2"))).status == 404


@pytest.mark.parametrize(
    ("creates", "status"), [("header.Location", 201), ("header.Location", 303), ("answer.id", 303)]
)
async def test_a_new_id_may_stand_in_the_location(desk, creates, status):
    await desk.describe(f'"GET notes/{{id}}".uses.note = "path.id"\n"POST notes".creates.note = "{creates}"')

    def create(location):
        desk.canned = Canned(status=status, headers=(("Location", location),))
        return desk.ours.post("notes", {})

    answer = await create(f"{desk.url}/notes/7?f=json")
    assert (answer.status, answer.headers["Location"]) == (status, "/api/proxy/notes/notes/7?f=json")
    for location in ("/jobs/8", "/notes/2"):
        answer = await create(location)
        assert (answer.json["code"], "Location" in answer.headers) == ("write_not_recorded", False)
    desk.canned = None
    assert (await desk.ours.get("notes/7")).status == 200
    for client, path in [(desk.theirs, "notes/7"), (desk.ours, "notes/8"), (desk.ours, "notes/2")]:
        assert (await desk.refused(client.get(path))).status == 404


async def test_a_redirect_from_a_search_is_withheld(desk):
    await desk.describe(ROUTES)
    desk.canned = Canned(status=302, headers=(("Location", "/notes/2"),))
    answer = await desk.ours.get("held")
    assert (answer.status, "Location" in answer.headers) == (502, False)


async def test_a_hidden_record_is_answered_in_the_services_own_words_for_a_missing_one(desk):
    top = """missing = { status = 410, body = '{"gone": "{id}"}' }\nmissing_reference = 422"""
    await desk.describe(ROUTES + '"POST pins".uses.note = "body.note"\n"DELETE tags/{id}".deletes.tag = "path.id"', top)
    for one in ("2", "77", "a%22"):
        answer = await desk.refused(desk.ours.get(f"streamed/{one}"))
        assert (answer.status, answer.json) == (410, {"gone": one.replace("%22", '"')})
    assert (await desk.refused(desk.ours.delete("tags/2"))).status == 410
    assert (await desk.refused(desk.ours.post("pins", {"note": 2}))).status == 422
    seen = set()
    for desk.canned in (Canned({"id": 2}), Canned({"detail": "None."}, 404), Canned({}, 410)):
        answer = await desk.ours.get("held")
        seen.add((answer.status, answer.body))
    assert seen == {(410, b'{"gone": ""}')}


async def test_a_routes_own_words_come_before_its_collections_and_those_before_the_files(desk):
    own = '"GET own/{id}" = { uses.note = "path.id", missing = 400 }\n"GET tags/{id}".uses.tag = "path.id"'
    await desk.describe(ROUTES + own, "missing = 410", ", missing = 403")
    statuses = [(await desk.refused(desk.ours.get(f"{path}/2"))).status for path in ("own", "streamed", "tags")]
    assert statuses == [400, 403, 410]


EMBEDDING = """
"POST notes".creates.note = "answer.id"
"PATCH notes/{id}" = { changes.note = "path.id" }
"DELETE notes/{id}".deletes.note = "path.id"
"GET notes" = { shows.note = "answer[*].id", shows.tag = ["answer[*].tag.id", "answer[*].tags[*].id"] }
[routes."GET notes/{id}"]
uses.note = "path.id"
shows.note = "answer.id"
shows.tag = ["answer.tag.id", "answer.tags[*].id"]
"""


async def test_a_hidden_embedded_record_leaves_its_array_or_becomes_null_also_after_a_write(desk):
    await desk.describe(EMBEDDING)
    ours, theirs = {"id": 1, "name": "a"}, {"id": 2, "name": "hush"}
    for given, shown in [
        ({"tag": theirs, "tags": [theirs, ours, {"name": "hush"}]}, {"tag": None, "tags": [ours]}),
        ({"tag": ours, "tags": theirs}, {"tag": ours, "tags": None}),
        ({"tag": 2, "tags": [1, 2]}, {"tag": None, "tags": [1]}),
        ({}, {}),
    ]:
        desk.canned = Canned([{"id": 2}, {"id": 1, **given}])
        assert (await desk.ours.get("notes")).json == [{"id": 1, **shown}]
        for method, path, number in [("GET", "notes/1", 1), ("PATCH", "notes/1", 1), ("POST", "notes", id(given))]:
            desk.canned = Canned({"id": number, **given})
            assert (await desk.ours.request(method, path)).json == {"id": number, **shown}
    desk.canned = Canned({"id": 1, "tag": theirs})
    assert (await desk.ours.delete("notes/1")).json == {"id": 1, "tag": None}


async def test_of_included_records_only_those_stay_that_the_callers_page_refers_to(desk):
    shows = 'shows.note = "answer.data[*].id", shows.tag = "answer.included[type=tags].id"'
    await desk.describe(f'"GET notes" = {{ {shows}, paging = {{ {PAGING["page"]} }} }}')
    await desk.give("note", ours=[3, 4, 5])
    await desk.give("tag", ours=[3, 4, 5, 6])

    def tag(number, **more):
        return {"type": "tags", "id": number, **more}

    pages = [{1: tag(1), 2: tag(6), 3: tag(2)}, {4: tag(4), 5: tag(5)}]  # each note's tag

    def answer(request):
        page = pages[int(request.query.removeprefix("page=")) - 1]
        included = [*(tag(one["id"], name="x") for one in page.values()), {"type": "users", "id": 1}]
        return Canned({"count": 5, "data": [{"id": one, "tag": page[one]} for one in page], "included": included})

    desk.canned = answer
    for page, notes, tags in [(1, [1, 3, 4], [1, 4]), (2, [5], [5])]:
        shown = (await desk.ours.get(f"notes?page={page}")).json
        assert [note["id"] for note in shown["data"]] == notes
        assert sorted(shown["included"], key=str) == [tag(one, name="x") for one in tags]


async def test_beside_one_record_an_included_item_that_is_hidden_or_undescribed_goes(desk):
    shows = 'shows.note = "answer.data.id", shows.tag = "answer.included[type=tags].id"'
    await desk.describe(f'"GET notes/{{id}}" = {{ uses.note = "path.id", {shows} }}')
    included = [{"type": "tags", "id": "1"}, {"type": "tags", "id": "2"}, {"type": "users", "id": "1"}]
    desk.canned = Canned({"data": {"id": "1"}, "included": included})
    assert (await desk.ours.get("notes/1")).json == {"data": {"id": "1"}, "included": included[:1]}
