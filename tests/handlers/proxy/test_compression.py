"""Filtered answers and static files go out as gzip to those who ask, unless that could do harm."""

import asyncio
import gzip
import json
import random

import pytest

from gatekeeper.handlers.http import compression
from gatekeeper.handlers.http.buffer_limits import SharedByteBudget
from gatekeeper.handlers.pages import assets
from tests.owners.conftest import desk, make_desk  # noqa: F401
from tests.support.http import Client, eventually
from tests.support.notes_service import Canned
from tests.support.world import CALENDAR

GZIP = {"Accept-Encoding": "gzip"}
WEAK = (("ETag", 'W/"1"'),)  # or the stand-in would add a strong one
TEXT = "olives " * 300
ROUTES = """
"GET note".shows.note = "answer.id"
"GET notes" = { shows.note = "answer.results[*].id", keeps = ["kind"], query = ["q"] }
"POST find" = { shows.note = "answer.results[*].id", action = "view" }
"PATCH notes/{id}" = { changes.note = "path.id", shows.note = "answer.id" }
"""
OFFERS = {
    "gzip": True,
    "deflate, GZIP ;Q=0.5 , br": True,
    "x-gzip": True,
    "*": True,
    "gzip;q=0.001, *;q=0": True,
    "identity;q=0.5, gzip;q=0.5": True,
    "": False,
    "br, notgzip": False,
    "gzip;q=0": False,
    "gzip;q=0.000, *": False,
    "gzip, gzip;q=0": False,
    "gzip;q=0.5, identity": False,
    "gzip;q=nan": False,
    "identity;q=0": False,
}


@pytest.fixture
def notes(io_loop, desk):  # noqa: F811
    io_loop.run_sync(lambda: desk.describe(ROUTES))
    return desk


def is_packed(answer):
    return answer.headers.get("Content-Encoding") == "gzip"


def steady(answer):
    return answer.status, [one for one in answer.headers.get_all() if one[0] not in ("Date", "X-Request-Id")]


async def test_a_farmers_list_and_a_static_file_are_compressed_as_the_client_wishes(world):
    for _ in range(3):
        world.records.add("FarmParcels", farm=world.ids["A"])
    client = Client(world.url, (await world.tokens("editor")).access)
    for path in (f"{CALENDAR}FarmParcels/", "/static/style.css"):
        plain = await client.get(path)
        for offer, is_taken in OFFERS.items():
            answer = await client.get(path, headers={"Accept-Encoding": offer, "Range": "bytes=0-9"})
            assert (answer.status, is_packed(answer)) == (200, is_taken), offer
            assert (gzip.decompress(answer.body) if is_taken else answer.body) == plain.body
            assert answer.headers["Vary"].endswith("Accept-Encoding")
        got, head = await client.get(path, headers=GZIP), await client.head(path, headers=GZIP)
        assert steady(head) == steady(got) and len(got.body) < len(plain.body) / 2
    tiny = "/static/logo.svg"
    assert not is_packed(await client.get(tiny, headers=GZIP))
    insisted = await client.get(tiny, headers={"Accept-Encoding": "gzip, identity;q=0"})
    assert gzip.decompress(insisted.body) == assets.STATIC["logo.svg"].content
    for path in ("/login/", "/api/me/", "/static/none.css"):
        assert not is_packed(await client.get(path, headers={"Accept-Encoding": "gzip, identity;q=0"}))


async def test_what_may_be_a_secret_or_is_named_by_its_bytes_stays_plain(notes):
    async def packs(fields=(), headers=WEAK, status=200):
        notes.canned = Canned({"id": 1, "text": TEXT, **dict(fields)}, status, headers=headers)
        answer = await notes.ours.get("note", headers=GZIP)
        assert json.loads(gzip.decompress(answer.body) if is_packed(answer) else answer.body) == notes.canned.body
        return is_packed(answer)

    assert await packs({"about": "The secret of a turkey: a token of passwords"})
    assert not await packs(headers=[("ETag", '"1"')])
    assert not await packs(status=422)
    for name in ("apiKey", "ACCESS_TOKEN", "client_secret", "password_hash", "credentials"):
        assert not await packs({name: "hush"}), name
    assert not await packs({"link": "https://example.org/?token=hush"})
    assert not await packs({"jwt": "eyJhbGciOiJIUzI1NiJ9.e30.hush"})
    for before_the_step in range(30, 50, 3):  # so that its name lies across two steps
        assert not await packs({"text": "x" * (compression.STEP_BYTES - before_the_step + 15), "password": "hush"})
    notes.canned = Canned({"id": 1, "text": TEXT})
    edited = await notes.ours.patch("notes/1", {}, headers=GZIP)
    assert (edited.status, is_packed(edited)) == (200, False)
    notes.canned = Canned({"results": [{"id": 1, "text": TEXT}]})
    assert is_packed(await notes.ours.post("find", {}, headers=GZIP))


@pytest.mark.parametrize(
    "header",
    [("Content-Encoding", "br"), ("Set-Cookie", "a=1"), ("Cache-Control", "No-Transform"), ("Repr-Digest", "a")],
)
def test_an_answer_that_keeps_such_a_header_is_left_alone(header):
    typed = ("Content-Type", "application/ld+json; charset=utf-8")
    assert compression.suits(compression.Reply(200, [typed], b""))
    assert not compression.suits(compression.Reply(200, [typed, header], b""))
    assert not compression.suits(compression.Reply(200, [("Content-Type", "text/html")], b""))


async def test_a_search_that_finds_only_hidden_records_is_sent_like_an_empty_one(notes):
    for kind, offer in ((TEXT, "gzip"), ("", "gzip"), ("", "gzip, identity;q=0")):
        seen = []
        for found in ([], [{"id": 2, "text": TEXT * 200, "token": "hush"}]):
            notes.canned = Canned({"kind": kind, "results": found}, headers=(("ETag", '"1"'),) if found else ())
            answer = await notes.ours.get("notes?q=hush", headers={"Accept-Encoding": offer})
            seen.append((steady(answer), answer.body))
        assert seen[0] == seen[1] and is_packed(answer) == (bool(kind) or offer != "gzip")


@pytest.fixture
def large(notes):
    notes.canned = Canned({"id": 1, "text": random.Random(1).randbytes(400_000).hex()}, headers=WEAK)
    return notes


async def test_a_large_answer_is_compressed_between_other_work_and_takes_room(large, monkeypatch):
    taken, turns, take, scan = [], [], SharedByteBudget.take, compression.may_hold_secret
    monkeypatch.setattr(SharedByteBudget, "take", lambda *given: taken.append(given[2]) or take(*given))

    def step(body, start):
        assert len(turns) == start // compression.STEP_BYTES, "the loop has not turned since the last step"
        asyncio.get_running_loop().call_soon(turns.append, start)
        return scan(body, start)

    monkeypatch.setattr(compression, "may_hold_secret", step)
    answer = await large.ours.get("note", headers=GZIP)
    plain = gzip.decompress(answer.body)
    assert json.loads(plain) == large.canned.body and int(answer.headers["Content-Length"]) == len(answer.body)
    assert sum(taken) > len(plain) + len(answer.body)


async def test_one_that_finds_no_room_is_refused_and_gives_back_what_it_took(large, monkeypatch):
    allowances, take = set(), SharedByteBudget.take

    def take_of_little(allowance, *given):
        allowances.add(allowance)
        allowance._limit = 1_300_000
        take(allowance, *given)

    monkeypatch.setattr(SharedByteBudget, "take", take_of_little)
    assert (await large.ours.get("note")).status == 200
    answer = await large.ours.get("note", headers=GZIP)
    assert (answer.status, answer.json["code"], is_packed(answer)) == (503, "overloaded", False)
    await eventually(lambda: not any(one._total for one in allowances))
