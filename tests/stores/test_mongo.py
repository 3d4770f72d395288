"""What only the MongoDB store has to get right: its journal, and its driver."""

import subprocess
import sys
import time

import pytest

from gatekeeper.stores import journal
from gatekeeper.stores.interface import Batch, ConflictError, OutdatedError, UnavailableError, UnstorableError
from gatekeeper.stores.records import Parcel
from tests.support.processes import ROOT, free_port
from tests.support.stores import audit_ids, entry, held, opened, put, tenant

on_mongodb = pytest.mark.parametrize("store_url", ["mongodb"], indirect=True)

LARGE = [Parcel(id=str(n), payload="p" * journal.PART_CHARACTERS) for n in range(2)]


def die_while_committing(backend, revision, batch, *, journaled=True, parts_copied=0):
    """Leave what a writer leaves that is killed at that point."""
    commit = journal.commit_of(batch)

    def write(db):
        for part in commit.further_parts():
            db.parts.insert_one(part)
        if journaled:
            db.journal.insert_one(commit.entry(revision))
        if parts_copied:
            db.records.update_many({"_id": {"$in": list(commit.keys)}}, {"$unset": {"names": ""}})
        for part in commit.parts[:parts_copied]:
            for document in part["records"]:
                db.records.update_one({"_id": document["_id"]}, journal.unless_newer(document, revision), upsert=True)

    backend.run(write)


@on_mongodb
@pytest.mark.parametrize("parts_copied", [0, 1])
async def test_a_commit_whose_writer_died_before_copying_it_counts_in_whole(store, backend, parts_copied):
    await put(store, tenant("a"), tenant("b"), tenant("c"))
    puts = [tenant("a", "b"), *LARGE, tenant("b", "new")]
    die_while_committing(backend, 2, Batch(puts, [("tenant", "c")], [entry("1")]), parts_copied=parts_copied)

    assert await held(store) == set(puts)
    changes = await store.changes(1)
    assert (changes.revision, set(changes.puts), changes.deletes) == (2, set(puts), [("tenant", "c")])
    with pytest.raises(ConflictError):
        await put(store, tenant("x", "new"))
    with pytest.raises(OutdatedError):
        await store.commit(Batch([tenant("x")]), 1, ["parcel"])
    assert await put(store, tenant("x", "a"), tenant("y", "c")) == 3
    await store.purge(time.time() + 1, 0)
    assert await held(store) == {*puts, tenant("x", "a"), tenant("y", "c")}
    assert await audit_ids(store) == ["1"]


@on_mongodb
async def test_parts_whose_writer_died_before_the_journal_count_for_nothing_and_are_purged(store, backend):
    await put(store, *LARGE)
    die_while_committing(backend, 2, Batch([*LARGE, tenant("a")]), journaled=False)
    assert await held(store) == set(LARGE)
    await store.purge(time.time() + 1, 0)
    assert backend.run(lambda db: db.parts.count_documents({})) == 3, "they might have been of a live writer"
    backend.run(lambda db: db.parts.update_many({}, {"$inc": {"at": -86400}}))
    await store.purge(time.time() + 1, 0)
    assert backend.run(lambda db: db.parts.count_documents({})) == 1  # of the commit that is in the journal


@on_mongodb
async def test_a_slow_copier_undoes_no_later_commit(store):
    old = [tenant("a", "old"), tenant("b")]
    late = journal.commit_of(Batch(old))
    await put(store, *old)
    await put(store, tenant("a", "new"), tenant("c", "old"), deletes=[("tenant", "b")])
    await put(store)
    await store._copy(1, late.parts, began=time.time())
    assert await held(store) == {tenant("a", "new"), tenant("c", "old")}

    await store.purge(time.time() + 1, 0)
    with pytest.raises(UnavailableError, match="too long"):
        await store._copy(1, late.parts, began=time.time() - 3600)
    assert await held(store) == {tenant("a", "new"), tenant("c", "old")}


@on_mongodb
async def test_a_refused_or_oversized_commit_leaves_nothing_behind(store, backend):
    await put(store, tenant("a"))
    with pytest.raises(OutdatedError):
        await store.commit(Batch(LARGE), 0, ["tenant"])
    assert backend.run(lambda db: db.parts.count_documents({})) == 0
    with pytest.raises(UnstorableError, match="16 MB"):
        await put(store, Parcel(id="huge", payload="p" * 17_000_000))
    assert await put(store, tenant("b")) == 2


@on_mongodb
async def test_the_url_can_change_time_outs_but_not_weaken_writes(store_url, backend):
    options = "w=0&journal=false&readPreference=secondary&socketTimeoutMS=1234"
    async with opened(f"{store_url}{'&' if '?' in store_url else '?'}{options}") as store:
        db = store._db
        assert db.write_concern.document == {"w": "majority", "j": True, "wtimeout": 8000}
        assert db.read_preference.name == "Primary"
        assert (db.client.options.pool_options.socket_timeout, db.client.options.server_selection_timeout) == (1.234, 3)
    assert backend.run(lambda db: db.records.index_information())["names_1"]["unique"]


@on_mongodb
async def test_a_dropped_database_is_a_fault_and_not_an_empty_store(store, backend):
    await put(store, tenant("a"))
    backend.run(lambda db: db.client.drop_database(db))
    for attempt in (store.changes(1), put(store, tenant("b"))):
        with pytest.raises(UnavailableError, match="dropped"):
            await attempt


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("mongodb://ann:s3cret@{nowhere}/db?serverSelectionTimeoutMS=50", "Connection refused"),
        ("mongodb://ann:s3cret@x@{nowhere}/db", "percent-encode"),
        ("mongodb://ann:s3cret/@{nowhere}/db", "percent-encode"),
        ("mongodb://ann:s3cret@{nowhere}/b c", "not valid"),
        ("mongodb://ann:s3cret@{nowhere}/gatekeeper.test", "cannot have a dot"),
        ("mongodb://ann:s3cret@{nowhere}/db?tsl=true", "unknown option"),
        ("mongodb://ann:s3cret@{nowhere}/db?tls=yes", "wrong value"),
        ("mongodb://ann:s3cret@{nowhere}/db?tlsCAFile=missing.pem", "cannot be read"),
    ],
)
async def test_a_url_that_does_not_work_gets_one_line_without_its_password(url, said):
    with pytest.raises(UnavailableError, match=said) as caught:
        await opened(url.format(nowhere=f"127.0.0.1:{free_port()}")).__aenter__()
    assert "s3cret" not in str(caught.value)
    assert len(str(caught.value)) < 200


def test_the_driver_is_imported_by_one_file_and_only_when_chosen():
    sources = [path for folder in ("commands", "core", "handlers", "stores") for path in (ROOT / folder).rglob("*.py")]
    imports = tuple(f"{word} {name}" for word in ("import", "from") for name in ("motor", "pymongo", "bson"))
    importers = [p for p in sources if any(line.strip().startswith(imports) for line in p.read_text().splitlines())]
    assert [path.name for path in importers] == ["mongo.py"]

    script = (
        "import sys, gatekeeper.commands.serve, gatekeeper.commands.backup, gatekeeper.stores.backends as backends\n"
        "for url in 'sqlite:///unused.db', 'mongodb://127.0.0.1/unused':\n"
        "    backends.store_for(url)\n"
        "    print('pymongo' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["False", "True"]
