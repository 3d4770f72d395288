"""gatekeeper backup and gatekeeper restore."""

import asyncio
import hashlib
import itertools
import stat
import uuid

import pytest

from gatekeeper.core.directory import tenants
from gatekeeper.core.errors import Invalid
from gatekeeper.core.transfer import backup
from gatekeeper.stores import mongo
from gatekeeper.stores.interface import UnavailableError
from gatekeeper.stores.records import User
from tests.support import gateways, mongod, processes
from tests.support.http import Client, eventually
from tests.support.mongod import on_both_stores
from tests.support.stores import contents, entry, held, opened, put, tenant
from tests.support.world import CALENDAR, id_of

ANN = User(id="1", username="ann", email="änn@example.org", first_name="two\nlines\u2028")


@pytest.fixture
def command(tmp_path):
    """`await command(store_url, *arguments)`"""
    return lambda url, *arguments, **options: asyncio.to_thread(
        processes.run, tmp_path, *arguments, GATEKEEPER_STORE=url, **options
    )


@pytest.fixture
def store(io_loop, cleanup, store_url):
    async def fill():
        store = await cleanup.enter_async_context(opened(store_url))
        await put(store, ANN, tenant("a"), audit=[entry("1")])
        return store

    return io_loop.run_sync(fill, timeout=60)


@pytest.fixture
def file(io_loop, store, tmp_path):
    io_loop.run_sync(lambda: backup.write(store, tmp_path / "saved"), timeout=60)
    return tmp_path / "saved"


def without_doubts(records):
    """A restore adds these, for what the backup is too old to know."""
    return {record for record in records if record.kind != "doubt"}


def assert_refused(done, words):
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1), done.stderr
    assert words in done.stderr


async def test_a_move_to_mongodb_and_back_keeps_every_record_and_session(
    world, store_url, mongo_url, command, cleanup, tmp_path
):
    on_mongodb = mongod.with_database(mongo_url, f"test_{uuid.uuid4().hex}")
    cleanup.callback(mongod.drop, on_mongodb)
    back, token = f"sqlite:///{tmp_path}/back.db", (await world.tokens("viewer")).access
    records, entries = await contents(store_url)
    for moves, (source, target) in enumerate([(store_url, on_mongodb), (on_mongodb, back)], 1):
        assert "(11 of them users)" in (await command(source, "backup", "moving")).stdout
        assert stat.S_IMODE((tmp_path / "moving").stat().st_mode) == 0o600
        assert "Restored" in (await command(target, "restore", "moving")).stdout
        moved_records, moved_entries = await contents(target)
        assert (without_doubts(moved_records), moved_entries[moves:]) == (records, entries)
        assert [found.event for found in moved_entries[:moves]] == ["store.restored"] * moves
    for url in (on_mongodb, back):
        async with gateways.running(url) as gateway:
            answer = await Client(gateway.url, token).get(f"{CALENDAR}Farm/")
            assert [id_of(record) for record in answer.records] == [world.ids["A"]]


@on_both_stores
async def test_a_backup_taken_amid_writes_is_of_one_moment(start, store_url, command, tmp_path):
    gateway = await start()
    await gateway.apply(users=[{"username": "ann", "email": "ann@example.org"}])
    await gateway.change(lambda draft: [tenants.create(draft, {"code": f"s{n}", "name": "S"}) for n in range(300)])
    running = asyncio.ensure_future(command(store_url, "backup", "saved"))
    for number in itertools.takewhile(lambda _: not running.done(), itertools.count()):
        await gateway.change(tenants.create, {"code": f"t{number}", "name": "T"})
    assert running.result().returncode == 0
    saved = backup.read(tmp_path / "saved")
    codes = sorted(record.code for record in saved.records if record.kind == "tenant")
    assert len(codes) > 300
    assert sum(record.kind == "role" for record in saved.records) == 3 * len(codes)
    assert sorted(found.target for found in saved.audit if found.event == "tenant.created") == codes


@on_both_stores
async def test_a_store_with_users_is_replaced_only_when_told_and_a_running_gateway_follows(
    start, store_url, command, tmp_path
):
    gateway = await start()
    await gateway.apply(users=[{"username": "ann", "email": "ann@example.org"}])
    ann = await gateway.client("ann")
    await backup.write(gateway.gateway.state.store, tmp_path / "saved")
    saved, _ = await contents(store_url)
    await gateway.change(lambda draft: draft.delete(draft.users.named("ann")))
    await gateway.apply(users=[{"username": "ann", "email": "another@example.org"}])
    before = await contents(store_url)

    assert_refused(await command(store_url, "restore", "saved"), "--replace")
    assert await contents(store_url) == before
    assert (await command(store_url, "restore", "saved", "--replace")).returncode == 0
    records, entries = await contents(store_url)
    assert (without_doubts(records), entries[1:]) == (saved, before[1])
    await eventually(lambda: gateway.user("ann@example.org"))
    assert (await ann.get("/api/me/")).status == 200


async def test_a_user_who_is_added_during_a_restore_is_not_discarded(file, tmp_path):
    late = User(id="2", username="late", email="")
    async with opened(f"sqlite:///{tmp_path}/other.db") as target:

        async def commit_after_another(*arguments):
            del target.commit
            await put(target, late)
            return await target.commit(*arguments)

        target.commit = commit_after_another
        with pytest.raises(Invalid, match="already has users"):
            await backup.restore(target, backup.read(file), replace=False)
        assert await held(target) == {late}


@on_both_stores
async def test_a_restore_that_is_cut_off_leaves_the_records_as_they_were_and_can_be_run_again(
    store_url, tmp_path, monkeypatch
):
    monkeypatch.setattr(backup, "ENTRIES_AT_ONCE", 3)
    trail = [entry(f"0{n}", before={"name": ["ä", 1.5, None]}) for n in range(7, 0, -1)]
    async with opened(f"sqlite:///{tmp_path}/source.db") as source:
        await put(source, ANN, audit=trail)
        await backup.write(source, tmp_path / "saved")
    saved = backup.read(tmp_path / "saved", packed=True)
    async with opened(store_url) as target:
        commit, sizes = target.commit, []

        async def commit_until_cut_off(batch, *arguments):
            if len(sizes) == allowed:
                raise UnavailableError("It is away.")
            sizes.append(len(batch.audit))
            return await commit(batch, *arguments)

        await put(target, tenant("present"))
        target.commit = commit_until_cut_off
        for allowed in (1, 3):
            with pytest.raises(UnavailableError, match="not finished"):
                await backup.restore(target, saved, replace=False)
            assert (await held(target), len(sizes)) == ({tenant("present")}, allowed)
        allowed = None
        assert (await backup.restore(target, saved, replace=False)).audit_entries == 7
        with pytest.raises(Invalid, match="--replace"):
            await backup.restore(target, saved, replace=False)
    records, entries = await contents(store_url)
    assert (records, entries[0].event, entries[1:]) == ({ANN}, "store.restored", trail)
    assert sizes[3:] == [3, 3, 2], "the refused restore must have stored nothing"


@mongod.on_mongodb
async def test_a_restore_whose_commit_mongodb_has_not_copied_is_no_success(store, file, monkeypatch):
    async def fail(*_):
        raise UnavailableError("It is away.")

    monkeypatch.setattr(mongo.MongoStore, "_copy_part", fail)
    with pytest.raises(UnavailableError, match="not finished"):
        await backup.restore(store, backup.read(file), replace=True)


def test_a_file_that_is_cut_or_changed_at_any_byte_is_refused(file):
    whole = file.read_bytes()
    assert set(backup.read(file).records) == {ANN, tenant("a")}
    lines = whole.splitlines(keepends=True)
    for spoilt in [
        *(whole[:length] for length in range(len(whole))),
        *(whole[:at] + bytes([whole[at] ^ bit]) + whole[at + 1 :] for at in range(len(whole)) for bit in (1, 128)),
        *(b"".join(lines[:number] + lines[number + 1 :]) for number in range(len(lines))),
        whole + whole,
        lines[0] + b'{"kind":"user","data":' + b"[" * 100_000 + b"\n" + lines[-1],
    ]:
        file.unlink()  # writing over a file makes some file systems sync it
        file.write_bytes(spoilt)
        with pytest.raises(Invalid):
            backup.read(file)


def test_the_last_line_is_the_hash_of_the_others(file):
    *lines, last = file.read_bytes().splitlines(keepends=True)
    assert last == b'{"sha256":"%b"}\n' % hashlib.sha256(b"".join(lines)).hexdigest().encode()


async def test_a_file_that_cannot_be_restored_is_refused_before_a_store_is_made(file, command, tmp_path):
    (tmp_path / "cut").write_bytes(file.read_bytes()[:-10])
    (tmp_path / "newer").write_bytes(file.read_bytes().replace(b'"version":', b'"version":9'))
    said = {"cut": "cut short", "newer": "newer release", "store.db": "not a GateKeeper backup", "no": "cannot be read"}
    for name, words in said.items():
        assert_refused(await command(f"sqlite:///{tmp_path}/new/store.db", "restore", name), words)
    assert not (tmp_path / "new").exists()


@on_both_stores
async def test_a_place_with_no_store_gives_no_backup_and_gets_no_store(store_url, command, tmp_path):
    for _ in range(2):  # the second time would differ if the first had made one
        assert_refused(await command(store_url, "backup", "saved"), "no GateKeeper store")
    async with opened(store_url) as empty:
        with pytest.raises(Invalid, match="empty"):
            await backup.write(empty, tmp_path / "saved")
    assert not (tmp_path / "saved").exists()


async def test_a_store_without_users_is_pointed_out_and_replaces_no_backup(store, store_url, file, command):
    before = file.read_bytes()
    await put(store, deletes=[("user", ANN.id)])
    assert_refused(await command(store_url, "backup", file), "no users")
    assert file.read_bytes() == before
    done = await command(store_url, "backup", "another")
    assert (done.returncode, "no users" in done.stderr) == (0, True)


async def test_only_an_older_backup_is_written_over_and_through_a_link(store, file, tmp_path):
    (tmp_path / "notes").write_text("Not a backup.")
    for name, words in {"notes": "not a backup", ".": "not a file", "no/folder": "cannot be written"}.items():
        with pytest.raises(Invalid, match=words):
            await backup.write(store, tmp_path / name)
    assert (tmp_path / "notes").read_text() == "Not a backup."
    (tmp_path / "latest").symlink_to(file)
    await put(store, tenant("b"))
    await backup.write(store, tmp_path / "latest")
    assert tenant("b") in backup.read(file).records


async def test_a_backup_that_runs_out_of_space_leaves_the_older_one(store, store_url, file, command, tmp_path):
    await put(store, tenant("large", name="x" * 200_000))
    before, names = file.read_bytes(), set(tmp_path.iterdir())
    limited = (processes.program("prlimit"), "--fsize=100000", *processes.GATEKEEPER)
    assert_refused(await command(store_url, "backup", file, command=limited), "cannot be written")
    assert (file.read_bytes(), set(tmp_path.iterdir())) == (before, names)
