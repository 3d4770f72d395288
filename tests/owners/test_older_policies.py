"""A policy without `strict` keeps its meaning, and is warned of. An upgrade keeps the reads that passed before it."""

import argparse
import hashlib
import html
import json
import shutil

import msgspec
import pytest

from gatekeeper.commands import restore
from gatekeeper.core.transfer.apply import apply
from tests.handlers.pages.visitor import signed_in
from tests.stores.backends import Sqlite
from tests.stores.test_format_2 import FIXTURES
from tests.support import gateways
from tests.support.notes_service import Canned, Desk

LAX = """
[collections]
note = { ids = "integer" }
[routes]
"GET notes" = { shows.note = "answer.results[*].id", keeps = ["kind", "count"] }
"GET notes/{id}".uses.note = "path.id"
"POST notes" = { creates.note = "answer.id", uses.note = "body.parent" }
"GET nots/archive".shows.note = "answer[*].id"
"""


async def test_without_strict_what_is_not_described_passes_as_before(desk):
    await desk.set_policy(LAX)
    await desk.register("db")
    await desk.give("note", ours=[1])
    ours = await desk.fill("ot")
    assert (await desk.ours.get("notes?any=key")).json == {"kind": "notes", "count": 2, "results": desk.notes[:1]}
    assert (await desk.ours.post("notes", {"any": "key"})).status == 200  # and with no reference
    assert (await desk.refused(desk.ours.post("notes", {"parent": ours[0] + 1}))).status == 404
    assert (await desk.refused(desk.ours.post("notes", form={"parent": 1}))).status == 415
    desk.canned = Canned(b"<p>", media="text/html")
    for path in ("db", "notes/1?format=api"):
        assert (await desk.ours.get(path, headers={"Prefer": "all"})).body == b"<p>"
        assert desk.received[-1].headers["Prefer"] == "all"


async def test_apply_the_log_and_the_console_tell_what_is_wrong_with_a_policy(start, tmp_path):
    running = await start()
    await running.apply(users=[{"username": "admin", "platform_admin": True}])
    endpoints = [("notes", ["GET", "POST"]), ("notes/{id}", ["GET"]), ("notes/{id}/pdf", ["GET"]), ("db", ["GET"])]
    await running.register("http://127.0.0.1:9", "notes", endpoints)
    [code] = [service.code for service in running.view.services if service.proxy_name == "notes"]

    async def told(policy):
        (tmp_path / "notes.toml").write_text(policy)
        warnings, document = [], {"services": [{"code": code, "policy_file": "notes.toml"}]}
        await apply(running.gateway, document, {}, folder=tmp_path, warn=warnings.append)
        again = await start()
        page = (await (await signed_in(again, "admin")).get("/admin/protections/")).text
        return "\n".join(warnings), again.log().replace('\\"', '"'), html.unescape(page)

    warnings = [
        "is not strict. Reads that it does not describe pass unfiltered (GET db/).",
        'keeps count on "GET notes"',
        'rules that match no registered route: "GET nots/archive".',
    ]
    for text in await told(LAX):
        assert [warning for warning in warnings if warning not in text] == [] and "keeps kind" not in text
    mended = "strict = true" + LAX.replace(', "count"', "").partition('"GET nots')[0]
    assert ["The policy of" in text for text in await told(mended)] == [False] * 3


# Makes the fixtures' service one with a shipped policy, and gives its undescribed route a write too.
CHANGES = {"s2": {"policy": "reporting", "allowed_routes": []}, "ro2": {"methods": ["GET", "DELETE"]}}


def older_store(store_url):
    (backend := Sqlite(store_url)).load(FIXTURES)
    for record_id, fields in CHANGES.items():
        backend.run(f"UPDATE records SET body = json_patch(body, '{json.dumps(fields)}') WHERE id = '{record_id}'")


async def restore_older_backup(store_url, tmp_path):
    header, *lines, _ = map(json.loads, (FIXTURES / "gatekeeper.backup").read_bytes().splitlines())
    for line in lines:
        line["data"] |= CHANGES.get(line["data"]["id"], {})
    content = msgspec.json.Encoder().encode_lines([header, *lines])
    (path := tmp_path / "older.backup").write_bytes(
        content + b'{"sha256":"%b"}\n' % hashlib.sha256(content).hexdigest().encode()
    )
    await restore.run(argparse.Namespace(file=path, replace=True), gateways.settings_for(store_url))


@pytest.mark.parametrize("way", ["store", "backup", "backup under a running gateway"])
async def test_an_upgrade_allows_the_reads_registered_by_then_and_none_later(way, start, store_url, cleanup, tmp_path):
    running = await start() if way == "backup under a running gateway" else None
    if way == "store":
        older_store(store_url)
    else:
        await restore_older_backup(store_url, tmp_path)
    running = running or await start()
    await running.gateway.state.catch_up()
    desk = await Desk().open(running, cleanup)
    await desk.register("notes/{id}", "later", methods=["GET", "DELETE"])

    client = await (await start()).client("ours", "/api/proxy/notes/")
    assert (await client.get("notes/1")).status == 200
    for method, path in [("DELETE", "notes/1"), ("GET", "later")]:
        assert (await desk.refused(client.request(method, path))).json["code"] == "admins_only"


async def test_an_upgrade_allows_nothing_for_a_policy_of_ones_own(start, store_url):
    shutil.copy(FIXTURES / "gatekeeper.db", Sqlite(store_url).path)
    Sqlite(store_url).run("UPDATE records SET body = json_set(body, '$.shape', 'db') WHERE id = 'ro2'")
    assert (await start()).view.services["s2"].allowed_routes == ("POST notes",)
