"""A fingerprint follows its own record through every write, and never passes to another record of that number."""

import asyncio
import json

import pytest

from gatekeeper.core.owners.client import ServiceClient
from tests.support.meddling import Gate
from tests.support.notes_service import Canned

ROUTES = """
"GET notes" = { shows.note = "answer[*].id", query = ["fields"], paging = {} }
"GET notes/{id}" = { uses.note = "path.id", shows.note = "answer.id", query = ["fields"] }
"PATCH notes/{id}" = { changes.note = "path.id", body = ["text"] }
"PUT notes/{id}" = { creates.note = "path.id", body = ["text"] }
"POST notes/{id}/shown" = { changes.note = "path.id", shows.note = "answer.id", body = ["text"] }
"POST notes/{id}/rename" = { changes.note = "path.id", query = ["text"] }
"""


@pytest.fixture
def notes(io_loop, desk):
    """By number. 1 is ours and 2 is theirs, and both have their fingerprints. A write of the text "500" ends so."""
    notes = {1: {"id": 1, "text": "ours"}, 2: {"id": 2, "text": "hush"}}

    def answer(request):
        query = {key: values[0].decode() for key, values in request.query_arguments.items()}
        fields = query.get("fields", "id,text").split(",")
        if request.path == "/notes":
            return Canned([{key: note[key] for key in fields} for note in notes.values()])
        number = int(request.path.split("/")[2])
        if request.method != "GET":
            notes[number] = {"id": number, **json.loads(request.body or "{}"), **query}
        if number not in notes:
            return Canned({}, 404)
        fails = request.method != "GET" and notes[number]["text"] == "500"
        return Canned({key: notes[number][key] for key in fields}, 500 if fails else 200)

    async def begin():
        desk.canned = answer
        await desk.describe(ROUTES, note=', fingerprint = ["text"]')
        await desk.ours.get("notes")

    io_loop.run_sync(begin)
    return notes


async def texts(client):
    return [note["text"] for note in (await client.get("notes")).json]


@pytest.mark.parametrize(
    ("method", "path", "text", "status"),
    [
        ("POST", "notes/1/shown", "new", 200),
        ("POST", "notes/1/rename?text=new", None, 200),
        ("PUT", "notes/1", "new", 200),
        ("PATCH", "notes/1", "500", 500),
    ],
)
async def test_a_record_stays_its_owners_through_any_write(desk, notes, method, path, text, status):
    assert (await desk.ours.request(method, path, text and {"text": text})).status == status
    assert await texts(desk.ours) == [text or "new"]


async def test_so_it_does_through_an_edit_while_the_policy_is_off(desk, notes):
    policy = desk.running.view.services[desk.service_id].policy
    await desk.set_policy("")
    assert (await desk.ours.patch("notes/1", {"text": "new"})).status == 200
    await desk.set_policy(policy)
    assert await texts(desk.ours) == ["new"]


async def test_and_through_two_edits_that_cross(desk, notes, monkeypatch):
    by_ids, gate = ServiceClient.by_ids, Gate()

    async def late(*arguments):
        records = await by_ids(*arguments)
        if notes[1]["text"] == "first":
            await gate.wait()
        return records

    monkeypatch.setattr(ServiceClient, "by_ids", late)
    first = asyncio.ensure_future(desk.ours.patch("notes/1", {"text": "first"}))
    await gate.reached.wait()
    notes[1]["text"] = "ours"  # as the second one found it
    await desk.ours.patch("notes/1", {"text": "second"})
    gate.open()
    assert ((await first).status, await texts(desk.ours)) == (200, ["second"])


async def test_an_edited_record_is_there_at_once_on_any_gateway(start, desk, notes):
    there = await (await start()).client("ours", "/api/proxy/notes/")
    for number in range(3):
        await desk.ours.patch("notes/1", {"text": f"listed {number}"})
        assert await texts(there) == [f"listed {number}"]
        await desk.ours.patch("notes/1", {"text": f"read {number}"})
        assert (await there.get("notes/1")).status == 200
        await desk.ours.patch("notes/1", {"text": f"edited {number}"})
        assert (await there.patch("notes/1", {"text": "there"})).status == 200


async def test_an_admins_edit_does_not_give_a_record_to_the_last_owner_of_its_number(desk, notes):
    notes[1]["text"] = "hush"
    assert (await desk.admin.patch("notes/1", {"text": "hush, corrected"})).status == 200
    assert (await texts(desk.ours), (await desk.ours.get("notes/1")).status) == ([], 404)


async def test_the_last_owner_of_a_chosen_number_cannot_write_over_its_next_record(desk, notes):
    notes[1]["text"] = "hush"
    assert (await desk.ours.put("notes/1", {"text": "mine"})).status == 409
    assert [request.method for request in desk.received if request.method != "GET"] == []
    del notes[1]
    assert ((await desk.ours.put("notes/1", {"text": "mine"})).status, await texts(desk.ours)) == (200, ["mine"])


async def test_a_query_may_leave_the_fingerprints_fields_out(desk, notes):
    assert [(await desk.ours.get(f"{path}?fields=id")).json for path in ("notes", "notes/1")] == [
        [{"id": 1}],
        {"id": 1},
    ]
    notes[1]["text"] = "hush"
    assert ((await desk.ours.get("notes?fields=id")).json, (await desk.ours.get("notes/1?fields=id")).status) == (
        [],
        404,
    )
