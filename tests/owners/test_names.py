"""A name that a client chooses reaches the service behind its owner's tag, and no client sees the tag."""

import asyncio
import json
from urllib.parse import quote

import pytest
from tornado.web import Application, RequestHandler

from gatekeeper.core.directory import services
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.ids import tags
from gatekeeper.stores.records import TAG, Owner
from tests.handlers.api.test_api_keys import key_of
from tests.owners.test_irrigation import rows
from tests.support import http
from tests.support.mongod import on_both_stores


def marked(name, rain):
    return [row | {"rain": rain} for row in rows(name)]


async def rain_in(client, name):
    answer = await client.get(f"dataset/{quote(name, safe='')}/")
    assert not TAG.search(answer.text)
    return [row["rain"] for row in answer.json] if answer.status == 200 else answer.status


async def test_each_tenant_has_its_own_of_a_name_and_whoever_sees_both_opens_each(world, irrigation):
    olives, colleague, bees, admin = await irrigation.as_("viewer", "nobody", "bees_admin", "admin")
    for client, rain in ((olives, 1), (bees, 2), (colleague, 3)):
        assert (await client.post("dataset/", marked("example", rain))).status == 200
    assert sorted(map(tags.bare, irrigation.service.datasets)) == ["example", "example"]
    assert [(await client.get("dataset/")).json for client in (olives, bees)] == [["example"]] * 2
    assert (await olives.get("dataset/example/")).json == marked("example", 1) + marked("example", 3)
    assert (await admin.get("dataset/")).json == ["example (olives)", "example (bees)"]
    assert [await rain_in(admin, f"example{label}") for label in (" (olives)", " (bees)", "")] == [[1, 3], [2], 404]

    assert (await admin.delete("dataset/example%20(olives)/")).status == 200
    assert ((await admin.get("dataset/")).json, await rain_in(admin, "example")) == (["example"], [2])
    trail = await (await world.client("bees_admin")).get("/api/admin/audit/?search=example")
    assert trail.json["results"] and not TAG.search(trail.text)


async def test_another_tenants_tag_or_label_opens_nothing(irrigation):
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    await olives.post("dataset/", rows("north"))
    [stored] = irrigation.service.datasets
    irrigation.service.received.clear()
    for name in (stored, "north (olives)", "north (no owner)"):
        path = f"dataset/{quote(name)}/"
        assert [(await bees.request(method, path)).status for method in ("GET", "DELETE")] == [404, 404]
    for name in (stored, stored.replace("north", "unused"), f"x{stored}"):
        assert (await bees.post("dataset/", rows(name))).status == 400
    assert irrigation.service.received == []
    await bees.post("dataset/", rows("north (olives)"))
    assert (len(irrigation.service.datasets[stored]), (await bees.get("dataset/")).json) == (1, ["north (olives)"])


async def test_a_name_from_before_stays_as_it_is_and_is_free_for_others(world, irrigation):
    irrigation.service.datasets |= {"old": marked("old", 0), "stray": marked("stray", 0)}
    await world.change(ledger.assign, "IRM", "dataset", ["old"], world.tenant_id("olives"))
    olives, bees, admin = await irrigation.as_("viewer", "bees_admin", "admin")
    for client, name, rain in ((olives, "old", 1), (bees, "old", 2), (bees, "stray", 3)):
        assert (await client.post("dataset/", marked(name, rain))).status == 200
    assert irrigation.service.datasets["old"] == marked("old", 0) + marked("old", 1)
    assert [await rain_in(bees, name) for name in ("old", "stray")] == [[2], [3]]
    listed = (await admin.get("dataset/")).json
    assert listed == ["old", "stray (no owner)", "old (bees)", "stray"]
    assert [await rain_in(admin, name) for name in listed] == [[0, 1], [0], [2], [3]]

    await world.change(ledger.assign, "IRM", "dataset", ["stray (no owner)"], world.tenant_id("bees"))
    assert [await rain_in(bees, name) for name in (await bees.get("dataset/")).json] == [[0], [2], [3]]


async def test_an_admin_can_hide_a_tagged_name(world, irrigation):
    user = await irrigation.as_("viewer")
    await user.post("dataset/", rows("north"))
    await world.change(ledger.assign, "IRM", "dataset", ["north"], None)
    assert [(await user.get("dataset/")).json for _ in range(2)] == [[], []]
    assert ((await user.post("dataset/", rows("north"))).status, len(irrigation.service.writes)) == (409, 1)


async def test_a_large_upload_changes_in_nothing_but_its_names(irrigation):
    user = await irrigation.as_("viewer")
    row = '{"date": "x", "rain": 0.10000000000000000001, "dataset_\\u0069d": "%s"}'
    body = "\ufeff [ " + ",\n".join(row % name for name in ["λόφος", 'a\\"b'] * 15_000) + " ] "
    assert (await user.post("dataset/", body=body.encode(), headers={"Content-Type": "application/json"})).status == 200
    [sent] = irrigation.service.writes
    assert {row["dataset_id"] for row in json.loads(sent.body)} == set(irrigation.service.datasets)
    assert sent.body.count(b"0.10000000000000000001") == 30_000
    answer = await user.get(f"dataset/{quote('λόφος')}/")
    assert [row["dataset_id"] for row in answer.json] == ["λόφος"] * 15_000


@pytest.mark.parametrize("size", [1, 2, 7, 24, 25, 26])
def test_a_tag_is_removed_wherever_the_pieces_end(size):
    text = b'["gk0123456789-a", "http://x/gk0123456789abcdef012300-b", "gk012 ggk", "g'
    pieces, remove = [text[start : start + size] for start in range(0, len(text), size)], tags.Remover()
    cleaned = b"".join(remove(piece, False) for piece in pieces) + remove(b"", True)
    assert cleaned == b'["a", "http://x/b", "gk012 ggk", "g'


FILES = """
strict = true
[collections]
file = { ids = "caseless" }
[routes]
"GET files".shows.file = "answer.files[*].name"
"POST files" = { creates.file = "body.name", body = ["size"] }
"PUT files/{name}".creates.file = "path.name"
"GET merge".uses.file = "query.of[*]"
"""


async def test_a_name_is_tagged_in_a_path_a_query_an_object_and_a_form(world, cleanup):
    seen = []

    class Files(RequestHandler):
        def get(self):
            if self.request.path != "/files" or self.request.method != "GET":
                seen.append(f"{self.request.uri} {self.request.body.decode()}")
                self.set_header("Location", seen[-1].split()[0])
            self.finish({"files": [], "echo": seen[-1:]})

        post = put = get

    await world.register(http.serve(Application([(".*", Files)]), cleanup), "files", [("*", ["GET", "POST", "PUT"])])
    await world.change(
        services.update, world.view.services.named("proxy", "files").id, {"policy": FILES, "access": "open"}
    )
    user = await world.client("viewer", "/api/proxy/files/")
    for answer in (
        await user.post("files", {"name": "One", "size": 1}),
        await user.post("files", form={"name": "two & a half"}),
        await user.post("files", **http.multipart([("size", "1"), ("name", "three")])),
        await user.put("files/Four%20B"),
        await user.get("merge?of=ONE,four+b"),
    ):
        assert answer.status == 200 and not TAG.search(f"{answer.text} {answer.headers}")
    shown = [TAG.sub("T-", one) for one in seen]
    assert shown[0] == '/files {"name":"T-One","size":1}' and shown[1] == "/files name=T-two+%26+a+half"
    assert "\r\n\r\nT-three\r\n" in shown[2] and shown[3:] == ["/files/T-Four%20B ", "/merge?of=T-ONE,T-four%20b "]


@pytest.mark.parametrize("is_apart", [False, True])
async def test_a_key_that_cannot_view_adds_to_and_deletes_the_records_of_its_user(world, irrigation, is_apart):
    irrigation.service.datasets["old"] = marked("old", 0)
    await world.change(ledger.assign, "IRM", "dataset", ["old"], world.tenant_id("olives"))
    if is_apart:
        await world.keep_farms_apart()
    user = await irrigation.as_("editor")
    sensor, cleaner = [await key_of(world, "editor", actions=[action]) for action in ("add", "delete")]
    sensor.base_url = cleaner.base_url = user.base_url
    for rain in (1, 2):
        assert (await sensor.post("dataset/", marked("old", rain) + marked("new", rain))).status == 200
    assert [await rain_in(user, name) for name in (await user.get("dataset/")).json] == [[0, 1, 2], [1, 2]]
    assert ((await cleaner.delete("dataset/new/")).status, list(irrigation.service.datasets)) == (200, ["old"])


@on_both_stores
@pytest.mark.parametrize("name", ["cut \ud83d", "a\x00b", " ", "x" * 500], ids=["emoji", "nul", "space", "long"])
async def test_an_odd_name_is_either_stored_and_listed_or_refused(irrigation, name):
    for user in await irrigation.as_("viewer", "admin"):
        irrigation.service.received.clear()
        answer = await user.post("dataset/", rows(name))
        if answer.status == 200:
            assert name in (await user.get("dataset/")).json
        else:
            assert (answer.status, irrigation.service.writes) == (400, [])


async def test_many_of_one_name_cost_a_list_little_more_than_a_verdict_each(world, irrigation, monkeypatch):
    codes = [f"t{number}" for number in range(40)]
    await world.apply(tenants=[{"code": code} for code in codes])
    for code in codes:
        irrigation.service.datasets[tags.tag_for(Owner(id="", tenant_id=world.tenant_id(code))) + "example"] = []
    admin, verdict, asked = await irrigation.as_("admin"), Guard.verdict, []
    monkeypatch.setattr(Guard, "verdict", lambda *arguments: asked.append(1) or verdict(*arguments))
    assert (await admin.get("dataset/")).json == [f"example ({code})" for code in codes]
    assert len(asked) <= 2 * len(codes)


async def test_a_failed_upload_does_not_take_the_owner_from_one_that_lands_after_it(world, irrigation):
    await world.keep_farms_apart()
    editor, viewer = await irrigation.as_("editor", "viewer")
    gates, uploads = [], []
    for body in ([{"dataset_id": "soil"}], marked("soil", 1)):
        gates.append(irrigation.service.hold("POST"))
        uploads.append(asyncio.ensure_future(editor.post("dataset/", body)))
        await gates[-1].reached.wait()
    for gate, upload, status in zip(gates, uploads, (422, 200), strict=True):
        gate.open()
        assert (await upload).status == status
    assert await rain_in(viewer, "soil") == [1]
