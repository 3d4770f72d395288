"""An erased person is nowhere in the store, and everyone else is as they were."""

import asyncio
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pymongo
import pytest

from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.directory import groups, users
from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.operations import background
from gatekeeper.core.transfer import backup
from gatekeeper.stores import mongo_audit
from gatekeeper.stores.interface import UnavailableError
from tests.handlers.pages.visitor import signed_in
from tests.leaving.conftest import trail
from tests.leaving.person import HOME, OFFICE, TRACES, live, log_in
from tests.support.mongod import on_both_stores
from tests.support.stores import put


def raw(store_url, in_rows=False):
    """All that the store has: every document of every collection, or each byte of the files, or each row."""
    if store_url.startswith("sqlite") and in_rows:
        with closing(sqlite3.connect(store_url.removeprefix("sqlite:///"))) as db:
            return "".join(db.iterdump())
    if store_url.startswith("sqlite"):
        path = Path(store_url.removeprefix("sqlite:///"))
        # By another process: closing a file here would drop the locks of this one's connections.
        return subprocess.run(
            ["cat", *path.parent.glob(f"{path.name}*")], capture_output=True, check=True
        ).stdout.decode(errors="ignore")
    with pymongo.MongoClient(store_url) as client:
        db = client.get_default_database()
        return repr([list(db[name].find()) for name in db.list_collection_names()])


async def traces(store_url, in_rows=False):
    text = (await asyncio.to_thread(raw, store_url, in_rows)).lower()
    return [trace for trace in TRACES if trace in text]


@on_both_stores
async def test_the_command_leaves_no_trace_though_another_gateway_had_some_queued(
    world, start, command, store_url, tmp_path, monkeypatch
):
    monkeypatch.setattr(mongo_audit, "RUN_ENTRIES", 10)
    user_id, other = await live(world), await start()
    await trail(world, text="makes digests")
    assert await traces(store_url) == list(TRACES)
    before, her = await trail(world), world.user("mpapad")
    flush, other.gateway.trail._waiting = other.gateway.trail.flush, (queue := [])
    other.gateway.trail.note_write(Actor("mpapad", user_id, HOME), her, "PUT /api/proxy/wiki/mpapad/", 200)
    other.gateway.trail._waiting = []

    refused = await command("user", "erase", "mpapad")
    assert "add --yes" in refused.stderr
    assert "Backups and logs from before" in (await command("user", "erase", "papadaki@example.org", "--yes")).stdout
    other.gateway.trail._waiting += queue
    await flush()

    assert await traces(store_url) == []
    await backup.write(world.gateway.state.store, tmp_path / "backup")
    assert [one for one in TRACES if one in (tmp_path / "backup").read_text().lower()] == []
    after = await trail(world)
    assert before.keys() < after.keys() and after[queue[0].id].target == "PUT /api/proxy/wiki/(erased)/"
    unrelated = [entry for entry in before.values() if not any(one in repr(entry).lower() for one in TRACES)]
    assert len(unrelated) > 40 and [entry for entry in unrelated if after[entry.id] != entry] == []
    assert [entry.target for entry in after.values() if entry.event == "user.erased"] == ["(erased)"]
    shares = {entry.target for entry in after.values() if entry.event == "share.created"}
    assert shares == {
        "Manager for nobody on farm A, shared by (erased)",
        "Manager for (erased) on farm A, shared by nobody",
    }
    assert not list(other.view.shares)
    assert other.user("mpapad") is None and other.view.owners.get("IRM location 7")


async def test_namesakes_and_other_tenants_keep_their_entries(world):
    def add(name, tenant, **fields):
        return world.apply(users=[{"username": name, "tenant": tenant, **fields}])

    named = {"first_name": "Anna", "last_name": "Berg"}
    await add("anna", "bees", email="anna@example.org", **named)
    await log_in(world, "anna", OFFICE)
    await world.change(users.update, world.user("anna").id, {"username": "anna.b", "email": ""})
    await world.change(invitations.create, {"tenant_id": world.tenant_id("bees"), "email": "victim@example.org"})
    earlier = await trail(world)

    await add("anna", "olives", email="anna@example.org", **named)
    await log_in(world, "anna", OFFICE)
    user_id, hers = world.user("anna").id, await trail(world)
    await world.change(users.update, user_id, {"username": "Viewer2", "email": "victim@example.org"})
    await world.change(users.update, user_id, {"username": "farm", "first_name": "whole", "last_name": "tenant"})
    hers = (await trail(world)).keys() - earlier.keys()

    await add("anna", "olives", email="anna@example.org", **named)
    await world.change(groups.create, {"tenant_id": world.tenant_id("olives"), "name": "farm"})
    await world.apply(grants=[{"user": "anna", "service": "FC", "role": "Viewer", "scope": f"farm:{world.ids['A']}"}])
    await log_in(world, "anna", OFFICE, "wrong")
    await log_in(world, "unknown", OFFICE)
    office, before = await world.client("olives_admin"), await trail(world)

    assert (await office.post(f"/api/admin/users/{user_id}/erase/")).status == 204
    after = await trail(world)
    assert {key for key, entry in before.items() if after[key] != entry} == hers
    assert not [key for key in hers if "anna" in repr(after[key]).lower() or after[key].address]
    assert len(world.view.invitations) == 1


@on_both_stores
async def test_a_user_who_was_deleted_earlier_is_erased_by_a_former_name_and_by_their_own_admins_alone(
    world, store_url
):
    await world.change(users.delete, await live(world))
    strangers, office = await world.client("bees_admin"), await signed_in(world, "olives_admin")
    assert (await strangers.post("/api/admin/audit/erase/", {"name": "mkowalczyk"})).status == 404
    assert (await office.post("/admin/audit/erase/", username="olives_admin")).status == 404
    assert "is erased" in (await office.post("/admin/audit/erase/", username="MKowalczyk")).notice
    assert (await office.post("/admin/audit/erase/", username="mpapad")).status == 404
    assert (await (await world.client("admin")).post("/api/admin/audit/erase/", {"name": "mpapad"})).status == 204
    assert await traces(store_url, in_rows=True) == []


async def test_the_names_that_a_restore_has_undone_are_erased_too(world):
    store, admin, saved = world.gateway.state.store, await world.client("admin"), world.user("viewer")
    await world.change(users.update, saved.id, {"username": "renamed"})
    forgotten = await world.change(users.create, {"username": "anna", "last_name": "Forgotten"})
    await put(store, saved, deletes=[("user", forgotten.id)])  # as a restore does: it keeps the later entries
    await world.change(users.create, {"username": "anna", "last_name": "Present"})
    assert (await admin.post(f"/api/admin/users/{saved.id}/erase/")).status == 204
    assert (await admin.post("/api/admin/audit/erase/", {"name": "anna"})).status == 204
    text = repr(await trail(world))
    assert [name in text for name in ("renamed", "viewer", "Forgotten", "Present")] == [False, False, False, True]


@pytest.mark.parametrize(("step", "by_itself"), [("audit", False), ("rewrite_audit", True), ("compact", False)])
async def test_an_erasure_that_was_cut_off_is_finished(world, store_url, monkeypatch, step, by_itself):
    user_id, store, office = await live(world), world.gateway.state.store, await signed_in(world, "admin")

    async def fail(*arguments, **options):
        if step == "rewrite_audit":  # in part, and the entries that tell her names first
            await type(store).rewrite_audit(store, [one for one in arguments[0] if one.event.startswith("user.")])
        raise UnavailableError("The disk is full.")

    url = f"/admin/users/{user_id}/erase/"
    question = await office.post(url)
    assert "Erase mpapad?" in question.text and world.user("mpapad")
    with monkeypatch.context() as patch:
        patch.setattr(store, step, fail)
        page = await office.confirm(url, question)
    assert (page.status, "is not finished" in page.text, world.user("mpapad")) == (503, True, None)
    if by_itself:
        monkeypatch.setattr(background, "ERASURE_SECONDS", 0)
        await background.finish_erasures(world.gateway)
    else:
        assert (await office.post("/admin/audit/erase/", username="mpapad")).status == 302
    assert await traces(store_url, in_rows=True) == [] and [one.finished for one in world.view.erasures] == [True]


async def test_mails_that_wait_are_neither_sent_nor_noted_and_nobody_erases_themselves(world, server, store_url):
    user_id, admin, mailer = await live(world), await world.client("admin"), world.gateway.mailer
    assert (await admin.post(f"/api/admin/users/{world.user('admin').id}/erase/")).status == 403
    server.awake.clear()
    server.mails.clear()
    letter = {"purpose": "invitation", "subject": "Hello", "paragraphs": ("Hello",), "language": "en"}
    await mailer.send(
        Letter(recipient="someone@example.org", **letter),
        Letter(recipient="papadaki@example.org", tenant_id=world.tenant_id("figs"), **letter),
        Letter(recipient="papadaki@example.org", user_id=user_id, **letter),
    )
    assert (await admin.post(f"/api/admin/users/{user_id}/erase/")).status == 204
    server.awake.set()
    await mailer.finish()
    assert [mail.recipients for mail in server.mails] == [["someone@example.org"]]
    assert await traces(store_url, in_rows=True) == [] and await trail(world, text="mail.sent gateway someone@")


@on_both_stores
async def test_a_restore_names_the_erased_whom_it_brings_back(world, tmp_path):
    store, admin = world.gateway.state.store, await world.client("admin")
    namesake = await world.change(users.create, {"username": "anna", "last_name": "Namesake"})
    await world.change(users.delete, namesake.id)
    anna = await world.change(users.create, {"username": "anna", "last_name": "Berg"})
    await backup.write(store, tmp_path / "saved")
    assert (await admin.post(f"/api/admin/users/{anna.id}/erase/")).status == 204
    for _ in range(2):
        restored = await backup.restore(store, backup.read(tmp_path / "saved"), True)
        assert [line for line in restored.to_review if "erase" in line and "anna" in line]
    await world.gateway.state.catch_up()
    assert (await admin.post(f"/api/admin/users/{anna.id}/erase/")).status == 204
    text = repr(await trail(world))
    assert ("Berg" in text, "Namesake" in text) == (False, True)


async def test_only_the_command_writes_the_sqlite_file_anew(world, store_url):
    path, user = store_url.removeprefix("sqlite:///"), await world.change(users.create, {"username": "mpapad"})
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        version = db.execute("PRAGMA schema_version").fetchall()  # which VACUUM raises
        assert (await (await world.client("admin")).post(f"/api/admin/users/{user.id}/erase/")).status == 204
        assert db.execute("PRAGMA schema_version").fetchall() == version
        assert "mpapad" not in await asyncio.to_thread(raw, store_url + "-wal")
        assert db.execute("SELECT count(*) FROM audit WHERE instr(body, 'mpapad')").fetchall() == [(0,)]

        db.execute("BEGIN")  # a long reader keeps the log from being emptied, which must not hold up writes
        db.execute("SELECT * FROM head").fetchall()
        await world.change(users.create, {"username": "earlier"})
        compacting = asyncio.ensure_future(world.gateway.state.store.compact())
        await world.change(users.create, {"username": "meanwhile"})
        assert not compacting.done()
        db.execute("COMMIT")
        await compacting
