"""Pages are the caller's: full, with their own totals, and linked through the gateway."""

import asyncio
import json
import random
import re
from urllib.parse import parse_qs

import pytest

from gatekeeper.core.owners.reads.page_walk import Walk
from gatekeeper.core.policies import reading
from gatekeeper.core.wall.replies import Reply
from tests.support.notes_service import PAGING, SIZE, Canned

MIXED = "tttttt" + "oo" + "ttttttt" + "ootoo" + "tttttt" + "oo" + "tttttt"  # theirs before, between and after our 8
BY_IDS = 'id_filter = { query = "ids", most = 4 }'


def listing(style="page", more=""):
    paging = f"paging = {{ {PAGING[style]} }}" if style in PAGING else ""
    return f"""[routes."GET notes"]
        shows.note = "answer.results[*].id"
        query = ["search", "sort"]
        keeps = ["kind"]
        {paging}
        {more}"""


async def listed(desk, style="page", more="", pattern=MIXED):
    desk.style = style
    await desk.describe(listing(style, more))
    await desk.running.change(lambda draft: draft.delete(*draft.owners))
    return await desk.fill(pattern)


def ids_in(answer):
    return [note["id"] for note in answer.json["results"]]


def link_in(answer, rel):
    return next(iter(re.findall(rf'<([^>]*)>; rel="{rel}"', answer.headers.get("Link", ""))), None)


# How each style's client finds the next page, from the last answer and the ids that it has.
FOLLOWING = {
    "page": lambda answer, ids: answer.json["next"],
    "from zero": lambda answer, ids: len(ids) / SIZE + 1 <= answer.json["pages"] and f"notes?page={len(ids) // SIZE}",
    "offset": lambda answer, ids: answer.json["more"] and f"notes?offset={len(ids)}",
    "end": lambda answer, ids: (
        len(ids) < int(answer.headers["X-Total-Count"]) and f"notes?offset={len(ids)}&end={len(ids) + SIZE}"
    ),
    "cursor in a link": lambda answer, ids: answer.json["next"],
    "cursor": lambda answer, ids: answer.json["cursor"] and f"notes?after={answer.json['cursor']}",
    "last id": lambda answer, ids: len(ids_in(answer)) == SIZE and f"notes?after={ids[-1]}",
    "headers": lambda answer, ids: link_in(answer, "next"),
}


async def pages_of(client, style, path="notes"):
    pages = []
    while path:
        answer = await client.get(path.removeprefix(client.base_url))
        assert answer.status == 200, answer
        pages.append(ids_in(answer))
        path = FOLLOWING[style](answer, [one for page in pages for one in page])
    return pages


@pytest.mark.parametrize("by_ids", ["", BY_IDS], ids=["whole", "by ids"])
@pytest.mark.parametrize("style", PAGING)
async def test_a_client_gets_full_pages_of_its_own_to_the_end(desk, style, by_ids):
    ours = await listed(desk, style, by_ids)
    assert await pages_of(desk.ours, style) == [ours[:3], ours[3:6], ours[6:]]


async def test_totals_and_links_are_the_callers_and_nothing_else_stands_beside_the_list(desk):
    ours, url = await listed(desk), f"{desk.ours.base_url}notes?sort=-id"
    answer = await desk.ours.get("notes?sort=-id&page=2")
    assert ids_in(answer) == ours[::-1][3:6]
    around = {"kind": "notes", "count": 8, "next": f"{url}&page=3", "previous": f"{url}&page=1"}
    assert answer.json == around | {"results": answer.json["results"]}
    assert not {"X-Total-Count", "Link", "Etag"} & set(answer.headers)
    beyond = await desk.ours.get("notes?sort=-id&page=9")
    assert (ids_in(beyond), beyond.json["next"], beyond.json["previous"]) == ([], None, f"{url}&page=3")


async def test_so_are_those_in_headers(desk):
    await listed(desk, "headers")
    answer = await desk.ours.get("notes")
    assert (answer.headers["X-Total-Count"], link_in(answer, "last")) == ("8", f"{desk.ours.base_url}notes?page=3")


async def test_a_size_is_heeded_up_to_the_largest_and_the_answer_repeats_it(desk):
    desk.style = "offset"
    await desk.describe(listing("offset").replace("paging = {", "paging = { max_size = 5,"))
    ours = await desk.fill(MIXED)
    for size, given in ((2, 2), (99, 5)):
        answer = await desk.ours.get(f"notes?offset=1&size={size}")
        assert (ids_in(answer), answer.json["size"]) == (ours[1 : 1 + given], given)


async def test_a_page_that_cannot_be_is_refused(desk):
    await listed(desk, "from zero")
    for query in ("page=-1", "page=x", "size=0", f"page={10**30}"):
        assert (await desk.refused(desk.ours.get(f"notes?{query}"))).json["code"] == "invalid_page"


async def test_a_cursor_is_the_gateways_own_and_keeps_its_place_when_a_record_goes(desk):
    ours = await listed(desk, "cursor")
    cursor = (await desk.ours.get("notes")).json["cursor"]
    desk.notes = [note for note in desk.notes if note["id"] != ours[0]]
    assert ids_in(await desk.ours.get(f"notes?after={cursor}")) == ours[3:6]
    hidden, absent, services = [await desk.ours.get(f"notes?after={one}") for one in (100, 9999, f"c{ours[1]}")]
    assert (hidden.status, hidden.body) == (absent.status, absent.body) == (400, services.body)


@pytest.mark.parametrize(
    "if_empty",
    [None, Canned({"detail": "None."}, 404), Canned({}), Canned(status=204), Canned(b"null")],
    ids=["a list", "404", "no list", "204", "null"],
)
async def test_a_search_that_finds_only_hidden_records_is_like_one_that_finds_none(desk, if_empty):
    desk.if_empty = if_empty
    await listed(desk)
    for desk.style in (*PAGING, "whole"):
        await desk.describe(listing(desk.style))
        seen = []
        for text in ("hush", "quiet"):  # the same search, before and after the hidden records stop matching it
            desk.notes = [note | {"text": text} if note["text"] != "ours" else note for note in desk.notes]
            answer = await desk.ours.get("notes?search=hush")
            headers = [one for one in answer.headers.get_all() if one[0] not in ("Date", "X-Request-Id")]
            seen.append((answer.status, headers, answer.body))
        assert seen[0] == seen[1], desk.style
        assert (ids_in(answer), answer.json["kind"]) == ([], "notes")


async def test_so_is_a_search_in_a_body_or_a_path(desk):
    shows = 'shows.note = "answer.results[*].id", keeps = ["kind"]'
    await desk.describe(f'"POST find" = {{ {shows}, action = "view", body = ["q"] }}\n"GET find/{{q}}" = {{ {shows} }}')
    for ask in (lambda: desk.ours.post("find", {"q": "x"}), lambda: desk.ours.get("find/x")):
        for desk.canned in (Canned({"kind": "notes", "results": [{"id": 2}]}), Canned({}, 404)):
            assert (await ask()).json == {"results": []}


async def test_a_list_that_is_absent_is_empty_but_one_in_another_place_is_withheld(desk):
    await desk.describe('"GET notes".shows.note = "answer.results[*].id"')
    desk.canned = Canned({"count": 0})
    assert (await desk.ours.get("notes")).json == {"results": []}
    desk.canned = Canned({"items": [{"id": 2, "text": "hush"}]})
    answer = await desk.ours.get("notes")
    assert (answer.status, answer.json["code"], "hush" in answer.text) == (502, "unfilterable_answer", False)


async def test_with_an_id_filter_ten_times_the_others_records_cost_no_more_requests(desk):
    ours, costs = await listed(desk, more=BY_IDS), []
    for added in (0, 9):
        await desk.fill("t" * MIXED.count("t") * added)
        desk.received.clear()
        assert ids_in(await desk.ours.get("notes?sort=-id")) == ours[::-1][:3]
        costs.append([request.uri for request in desk.received])
    assert costs[0] == costs[1]


async def test_the_callers_own_value_of_the_filters_key_is_kept(desk):
    await desk.describe(listing(more=BY_IDS).replace('"sort"', '"ids"'))
    ours = await desk.fill("otot")
    assert ids_in(await desk.ours.get(f"notes?ids={ours[1]},{ours[1] + 1}")) == ours[1:]
    both = 'id_filter = { query = "search", each = "id={id}", join = "|", all = "[{ids}]", both = "({given})&{ids}" }'
    await desk.describe(listing(more=both))
    desk.received.clear()
    await desk.ours.get("notes?search=a%26b")
    assert desk.received[0].query_arguments["search"] == [b"(a&b)&[id=1|id=100|id=102]"]


async def test_a_service_that_ignores_the_id_filter_is_read_whole(desk):
    ours, desk.ignores = await listed(desk, more=BY_IDS), ("ids",)
    assert await pages_of(desk.ours, "page") == [ours[:3], ours[3:6], ours[6:]]


async def test_a_service_that_ignores_the_page_is_asked_only_twice(desk):
    ours, desk.ignores = await listed(desk, pattern="ototo"), ("page",)
    assert (await pages_of(desk.ours, "page"), len(desk.received)) == ([ours[:2]], 2)


async def test_an_endless_list_costs_only_so_many_pages(make_desk):
    desk = await make_desk(limits={"list_pages": 4})
    await desk.describe(listing())
    desk.canned = lambda request: Canned({"results": [{"id": 500 + len(desk.received)}], "next": "on"})
    answer = await desk.ours.get("notes")
    assert (answer.status, answer.json["code"], len(desk.received)) == (502, "list_too_long", 4)
    assert ids_in(await desk.ours.get("notes?search=x")) == []  # or the refusal would tell of hidden matches


async def test_a_later_page_that_fails_does_not_cut_the_list_short(desk):
    await desk.describe(listing())
    first = Canned({"count": 9, "results": [{"id": 2}]})
    desk.canned = lambda request: first if request.query == "page=1" else Canned(status=500)
    assert (await desk.ours.get("notes")).status == 502


@pytest.mark.parametrize("link", ["/notes?after=expired", "/notes?token=c2"])
async def test_nor_does_a_cursor_that_is_refused_or_is_not_in_the_link(desk, link):
    await desk.describe(listing("cursor in a link"))
    first = Canned({"next": link, "results": [{"id": 2}]})
    desk.canned = lambda request: Canned(status=400) if request.query else first
    assert (await desk.ours.get("notes")).status == 502


async def test_a_list_that_gives_fewer_than_it_counts_does_not_prove_a_name_free(desk):
    await desk.describe(f'"PUT notes/{{id}}".creates.note = "path.id"\n{listing()}')
    await desk.fill("ttttt")
    desk.ignores = ("page",)
    assert (await desk.ours.put("notes/77")).status == 403
    assert {request.method for request in desk.received} == {"GET"}


async def test_a_redirect_of_a_list_has_the_clients_query(desk):
    await listed(desk, more=BY_IDS)
    desk.canned = lambda request: Canned(b"<p>", 301, "text/html", (("Location", f"/notes/?{request.query}"),))
    answer = await desk.ours.get("notes?page=2")
    assert (answer.status, answer.headers["Location"], answer.body) == (301, "/api/proxy/notes/notes/?page=2", b"")


async def test_a_list_is_json_whatever_the_service_calls_it(desk):
    await desk.describe(listing())
    desk.canned = Canned({"results": [{"id": 1}]}, media="text/html")
    assert (await desk.ours.get("notes")).headers["Content-Type"] == "application/json"


@pytest.mark.parametrize("style", ["page", "headers", "cursor in a link"])
async def test_a_platform_admin_gets_the_services_own_pages_linked_through_the_gateway(desk, style):
    await listed(desk, style, pattern="ttotttt")
    assert await pages_of(desk.admin, style) == [[100, 101, 102], [103, 104, 105], [106]]
    assert len(desk.received) == 3


@pytest.mark.parametrize("seed", range(40))
def test_merging_more_ids_than_fit_keeps_the_services_order(seed):
    chance = random.Random(seed)
    most, size = chance.randint(2, 9), chance.randint(1, 6)
    policy = f'[collections]\nnote.ids = "integer"\n{listing(more=BY_IDS.replace("4", str(most)))}'
    [rule] = reading.read(f"strict = true\n{policy}").rules
    order = chance.sample(range(60), 50)  # any sort, and a search that ten records do not match
    own = sorted(map(str, chance.sample(range(60), chance.randint(1, 40))))
    needed = chance.choice([None, chance.randint(1, 30)])

    async def ask(query):
        given = parse_qs(query)
        ids = given["ids"][0].split(",")
        assert len(ids) <= most
        found = [{"id": one} for one in order if str(one) in ids]
        page = found[(int(given["page"][0]) - 1) * size :][:size]
        return Reply(200, [], json.dumps({"count": len(found), "results": page}).encode())

    first, everything = asyncio.run(Walk(rule.shows, rule.paging, ask, 10**4).among([], rule.id_filter, own, needed))
    expected = [str(one) for one in order if str(one) in own]
    assert ([one for one, _ in first], sorted(one for one, _ in everything)) == (expected[:needed], sorted(expected))
