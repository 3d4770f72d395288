"""Stores and a backup of format 1 that the first release made while in use. Never write them anew.

issued.json holds what that release gave out meanwhile. Its tokens were made to last a hundred years.
"""

import asyncio
import itertools
import json
import socket
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pyotp
import pytest

from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.transfer import backup
from gatekeeper.stores import journal, mongo, sqlite
from gatekeeper.stores.interface import FORMAT, AuditQuery, Batch, OlderFormatError, UnavailableError
from tests.stores import test_format_2 as format_2
from tests.stores.backends import Commands
from tests.support import django_dumps, gateways, mongod, processes
from tests.support.gateways import PASSWORD
from tests.support.http import Client
from tests.support.mongod import on_both_stores, on_mongodb
from tests.support.stores import audit_ids, entry, held, opened, put, tenant

IN_USE = Path(__file__).parent / "format_1" / "in_use"
ISSUED = json.loads((IN_USE / "issued.json").read_text())


@pytest.fixture
def issued(backend, store_url):
    """Fills the test's store, which is then of format 1."""
    backend.load(IN_USE)
    return ISSUED[store_url.partition(":")[0]]


@pytest.fixture
def command(tmp_path, store_url):
    return lambda *arguments, **variables: asyncio.to_thread(
        processes.run, tmp_path, *arguments, GATEKEEPER_STORE=store_url, **variables
    )


async def state_of(url, **options):
    async with opened(url, **options) as store:
        return await store.format(), await held(store), await store.audit(AuditQuery())


async def assert_it_still_works(url, issued):
    async with gateways.running(url, tokens={"signing_key": "", "algorithm": issued["algorithm"]}) as gateway:
        post = gateway.anonymous.post
        refreshed = (await post("/api/token/refresh/", {"refresh": issued["refresh"]})).json["access"]
        for credential in (issued["access"], refreshed, issued["api_key"]):
            assert (await Client(gateway.url, credential).get("/api/me/")).json["user"]["username"] == "zoë"
        assert (await Client(gateway.url, issued["logged_out"]).get("/api/me/")).status == 401
        cookie = "; ".join(f"{name}={value}" for name, value in issued["cookies"].items())
        assert "zoë" in (await gateway.anonymous.get("/account/", headers={"Cookie": cookie})).text

        careful = {"username": "careful", "password": PASSWORD}
        assert (await post("/api/login/", careful)).json["code"] == "otp_required"
        for code in (pyotp.TOTP(issued["totp_secret"]).now(), issued["recovery_code"]):
            assert (await post("/api/login/", careful | {"otp": code})).status == 200


async def assert_it_is_searched_as_format_2(store):
    [changed] = await store.audit(AuditQuery(text="user.updated root ZOE"))
    assert await audit_ids(store, text="root", tenant_id=changed.tenant_id) == [changed.id]
    assert await audit_ids(store, text="root", tenant_id=changed.tenant_id, hide_outsiders=True) == []


def test_stores_and_backups_count_their_formats_alike():
    assert len(sqlite.MIGRATIONS) == len(mongo.MIGRATIONS) == backup.VERSION == FORMAT == 3


@on_both_stores
async def test_the_store_opens_whole_and_what_it_issued_still_works(store_url, issued, caplog):
    found, records, entries = await state_of(store_url, upgrade=False)
    assert (found, len(records), len(entries)) == (1, 21, 23)
    assert await state_of(store_url) == await state_of(store_url) == (FORMAT, records, entries)
    assert caplog.text.count(f"Upgrading the store from format 1 to {FORMAT}") == 1
    await assert_it_still_works(store_url, issued)


@on_both_stores
async def test_the_backup_restores_and_what_its_store_issued_still_works(store_url):
    async with opened(store_url) as store:
        await backup.restore(store, backup.read(IN_USE / "gatekeeper.backup"), replace=False)
        await assert_it_is_searched_as_format_2(store)
    await assert_it_still_works(store_url, ISSUED["sqlite"])


# Cut off


async def test_a_migration_of_sqlite_that_is_cut_off_after_any_statement_can_be_run_again(store_url, issued):
    before = await state_of(store_url, upgrade=False)
    first, second, *_ = sqlite.MIGRATIONS
    for statements in range(len(second) + 1):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sqlite, "MIGRATIONS", [first, [*second[:statements], "cut off"]])
            with pytest.raises(UnavailableError):
                await state_of(store_url)
        assert await state_of(store_url, upgrade=False) == before
    async with opened(store_url) as store:
        await assert_it_is_searched_as_format_2(store)


@on_mongodb
async def test_a_migration_of_mongodb_that_is_cut_off_after_any_command_can_be_run_again(
    store_url, backend, issued, monkeypatch
):
    _, records, entries = await state_of(store_url, upgrade=False)
    commands = Commands(monkeypatch)
    for allowed in itertools.count(1):
        if await commands.finishes(open_and_close(store_url), allowed):
            break
        async with opened(store_url) as store:
            await assert_it_is_searched_as_format_2(store)
            assert (await store.format(), await held(store), await store.audit(AuditQuery())) == (
                FORMAT,
                records,
                entries,
            )
        mongod.drop(store_url)
        backend.load(IN_USE)
    assert allowed > 8


async def test_a_migration_of_sqlite_from_format_2_that_is_cut_off_can_be_run_again(store_url, backend):
    backend.load(format_2.FIXTURES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sqlite, "MIGRATIONS", [*sqlite.MIGRATIONS[:2], [*sqlite.MIGRATIONS[2], "cut off"]])
        with pytest.raises(UnavailableError):
            await state_of(store_url)
    assert (await state_of(store_url, upgrade=False))[:2] == (2, format_2.RECORDS)
    assert (await state_of(store_url))[:2] == (FORMAT, format_2.RECORDS)


@on_mongodb
async def test_a_start_on_format_2_that_is_cut_off_after_any_command_can_be_run_again(store_url, backend, monkeypatch):
    async def start():
        async with open_gateway(gateways.settings_for(store_url)):
            pass

    commands, outcomes = Commands(monkeypatch), set()
    for allowed in itertools.count(1):
        backend.load(format_2.FIXTURES)
        has_finished = await commands.finishes(start(), allowed)
        await start()
        found, records, _ = await state_of(store_url, upgrade=False)
        outcomes.add((found, frozenset(records)))
        if has_finished:
            break
        mongod.drop(store_url)
    assert allowed > 5 and outcomes == {(FORMAT, frozenset(records))}
    assert {one.kind for one in format_2.RECORDS - records} == {"service"}  # which now know of strict policies


async def open_and_close(url):
    async with opened(url):
        pass


@on_both_stores
async def test_gateways_that_start_together_all_get_the_upgraded_store(connect, issued):
    for store in await asyncio.gather(*(connect() for _ in range(3))):
        await assert_it_is_searched_as_format_2(store)


async def test_a_process_outwaits_another_that_is_migrating_sqlite(backend, issued, cleanup):
    store = sqlite.SqliteStore(backend.path, busy_seconds=0.01)
    cleanup.push_async_callback(store.close)
    with closing(sqlite3.connect(backend.path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        opening = asyncio.ensure_future(store.open())
        await asyncio.wait([opening], timeout=0.3)
    await opening
    assert await store.format() == FORMAT


@on_mongodb
async def test_a_commit_that_the_older_release_left_in_its_journal_is_migrated_too(store_url, backend, issued):
    backend.run(lambda db: (db.audit.delete_many({}), db.meta.update_one({}, {"$set": {"applied": 0}})))
    async with opened(store_url) as store:
        await assert_it_is_searched_as_format_2(store)


@on_mongodb
async def test_an_entry_that_the_older_release_stores_during_the_migration_is_migrated_too(
    store_url, issued, monkeypatch
):
    first, second, *later = mongo.MIGRATIONS
    late = entry("late", at=time.time(), actor="outsider", target="Zoë", from_outside=True)

    async def with_a_late_entry(db):
        await second(db)
        [document] = journal.commit_of(Batch(audit=[late])).parts[0]["audit"]
        await db.audit.insert_one(document | {"text": late.search_text(), "revision": 1})

    monkeypatch.setattr(mongo, "MIGRATIONS", [first, with_a_late_entry, *later])
    async with opened(store_url) as store:
        assert await audit_ids(store, text="outsider zoe") == ["late"]
        assert await audit_ids(store, text="outsider", hide_outsiders=True) == []


# Without upgrading


@on_both_stores
async def test_a_store_that_was_not_upgraded_is_searched_but_not_written(connect, issued):
    store = await connect(upgrade=False)
    for attempt in (put(store, tenant("a")), store.commit(Batch(audit=[entry("1")]), 0, ()), store.purge(2**40, 2**40)):
        with pytest.raises(OlderFormatError, match="Take a backup"):
            await attempt
    assert (len(await held(store)), len(await audit_ids(store, text="user.created"))) == (21, 4)


@on_both_stores
async def test_a_backup_leaves_the_store_as_it_is_and_has_its_format(backend, issued, command, tmp_path):
    async def format_of_a_backup():
        assert "21 records" in (await command("backup", "saved")).stdout
        return json.loads((tmp_path / "saved").read_bytes().splitlines()[0])["version"]

    before = backend.everything()
    assert await format_of_a_backup() == 1
    assert backend.everything() == before
    assert "Upgrading the store" in (await command("restore", "saved", "--replace")).stderr
    assert await format_of_a_backup() == FORMAT


@pytest.mark.parametrize(
    "line",
    [
        "apply new.toml --dry-run",
        "import-django dump.json --dry-run",
        "explain keeper GET /api/proxy/farmcalendar/api/v1/Farm/",
        "keys show",
        "user list",
        "user import users.csv --dry-run",
    ],
)
async def test_a_command_that_only_reads_leaves_the_store_as_it_is(backend, issued, command, tmp_path, line):
    (tmp_path / "new.toml").write_text('[[tenants]]\ncode = "bees"\nname = "Bees"\n')
    (tmp_path / "users.csv").write_text(f"tenant_code,username,email,password\nolives,new,new@example.org,{PASSWORD}\n")
    (tmp_path / "dump.json").write_text(django_dumps.DjangoDump("http://127.0.0.1:1").text())
    before = backend.everything()
    done = await command(*line.split())
    assert done.stdout, done.stderr
    assert backend.everything() == before


async def test_a_command_that_reads_but_lacks_a_signing_key_says_so_and_upgrades_nothing(backend, issued, command):
    before = backend.everything()
    done = await command("keys", "show", JWT_ALG="ES256")
    assert (done.returncode, "Take a backup" in done.stderr) == (1, True)
    assert backend.everything() == before


async def test_a_start_on_a_port_that_the_older_release_still_has_upgrades_nothing(backend, issued, command):
    before = backend.everything()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Address already in use" in (await command("serve", "--port", taken.getsockname()[1])).stderr
    assert backend.everything() == before


async def test_a_restore_that_was_meant_for_another_store_says_so_and_upgrades_nothing(backend, issued, command):
    before = backend.everything()
    done = await command("restore", IN_USE / "gatekeeper.backup", "--data-dir", "trial")
    assert "--data-dir is ignored" in done.stderr and "already has users" in done.stderr
    assert backend.everything() == before
