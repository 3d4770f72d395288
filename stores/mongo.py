"""The MongoDB store. The only file that imports the driver.

A standalone server has no transactions, so a commit is the insertion of one document into `journal`, with its
revision as _id: of two racing writers the index lets one win, and the other checks again. The entry is then
copied into `records` and `audit`. Copying can be repeated, and the next writer goes on from where one that
died had got to.

    journal   the recent commits, and always the last one. Other processes follow it.
    parts     the rest of a large commit, stored ahead of its entry
    records   the latest state of each record, with the unique index on names
    audit     the audit trail
    digests   its texts, gathered for searching: see stores/mongo_audit.py
    meta      `format`; `applied`, the last revision copied whole; `horizon`, the last one purged from the journal;
              `copied`, how far the copying of a commit with several parts has come
"""

import asyncio
import re
import time
import warnings
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote

import pymongo
from bson.errors import BSONError
from motor.motor_asyncio import AsyncIOMotorClient, AsyncIOMotorDatabase
from pymongo import IndexModel, ReturnDocument, UpdateOne
from pymongo.errors import DocumentTooLarge, DuplicateKeyError, PyMongoError
from pymongo.read_concern import ReadConcern

from gatekeeper.stores import codec, journal, mongo_audit, replica_set, search
from gatekeeper.stores.interface import (
    PURGED_AT_ONCE,
    AuditQuery,
    Batch,
    Changes,
    ConflictError,
    MissingError,
    NewerFormatError,
    OlderFormatError,
    OutdatedError,
    Store,
    UnavailableError,
    UnstorableError,
    announce_upgrade,
)
from gatekeeper.stores.journal import Commit, Document
from gatekeeper.stores.records import AuditEntry
from gatekeeper.stores.snapshot import Snapshot

Database = AsyncIOMotorDatabase[Document]

PATIENCE_SECONDS = 10  # how long a commit goes on losing to other writers
SUSPENDED_SECONDS = 600  # work that began longer ago is given up: what it relies on may have been purged
MIGRATION_SECONDS = 3600  # in place of the time-outs below, which a long audit trail would meet

# The driver would wait 30 s for a server, and for ever on a silent one or for a majority. The URL may differ.
_TIMEOUTS = {"serverSelectionTimeoutMS": 3000, "connectTimeoutMS": 3000, "socketTimeoutMS": 10_000, "wTimeoutMS": 8000}
# Whatever the URL says, nothing is acknowledged that a crash or a failover could take back.
_SAFETY: Document = {"w": "majority", "journal": True, "readPreference": "primary", "readConcernLevel": "local"}
_META = {"_id": "store"}
_NAMES_AT_ONCE = 1000
_PARTS_AT_ONCE = 100  # or entries of the journal, each of which holds a part


async def _create_indexes(db: Database) -> None:
    await db.records.create_index("names", unique=True, sparse=True)
    await db.records.create_index("deleted_at", sparse=True)
    await db.parts.create_index("commit")
    await db.audit.create_index([("tenant_id", 1), ("_id", -1)])
    await db.audit.create_index("at")


async def _index_searches(db: Database) -> None:
    """Records are as they were. The new number keeps out releases that would ignore the new limits on access."""
    # The server would wait for every member of a replica set, also for one that is down.
    quorum: Document = {"commitQuorum": "majority"} if "setName" in await db.command("hello") else {}
    with pymongo.timeout(MIGRATION_SECONDS):
        await db.audit.create_indexes([IndexModel(mongo_audit.STORING_ORDER)], **quorum)
        await db.digests.create_indexes([IndexModel("newest"), IndexModel("first_at")], **quorum)
        await _renew_texts(db, {})


async def _renew_late_texts(db: Database) -> None:
    """A gateway of format 1 that was left running has stored entries behind the step before, until that had ended.

    Records are as they were. The new number keeps out releases that would ignore strict policies.
    """
    if newest := await db.audit.find_one({}, {"at": 1}, sort=[("at", -1)]):
        with pymongo.timeout(MIGRATION_SECONDS):
            await _renew_texts(db, {"at": {"$gte": newest["at"] - MIGRATION_SECONDS}})


async def _renew_texts(db: Database, wanted: Document) -> None:
    may_differ = {"$or": [{"text": {"$regex": r"[^\x00-\x7f]"}}, {"body": {"$regex": '"from_outside":true'}}]}
    cursor = db.audit.find(wanted | may_differ, {"body": 1, "text": 1}, batch_size=1000)
    while some := await cursor.to_list(1000):
        texts = {one["_id"]: search.renewed_text(one["body"], one["text"]) for one in some}
        await db.audit.bulk_write([UpdateOne({"_id": key}, {"$set": {"text": text}}) for key, text in texts.items()])


# MIGRATIONS[n] takes format n to n + 1. A step may be cut short, or run by several processes at once, so it
# must bear repeating. A released step is never edited: add the next.
MIGRATIONS: list[Callable[[Database], Awaitable[None]]] = [_create_indexes, _index_searches, _renew_late_texts]


class _Position(NamedTuple):
    head: int
    applied: int
    horizon: int


class _Gap(Exception):
    """The journal lacks an entry: it has just been purged, or a new primary does not show it yet."""


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except UnicodeEncodeError:
        raise codec.not_unicode() from None
    except DocumentTooLarge:
        raise UnstorableError("A record is over MongoDB's limit of 16 MB.") from None
    except _Gap:
        raise UnavailableError("MongoDB's journal has a gap. If that lasts, the database is damaged.") from None
    except (PyMongoError, BSONError) as error:
        # What follows these marks is the driver's whole topology, or documents.
        reason = re.split(r" \(configured timeouts|, Timeout:|, full error:|: \{", str(error))[0]
        advice = " Too few members that hold data are up." if "waiting for replication" in reason else ""
        raise UnavailableError(f"MongoDB cannot be used: {reason.rstrip('.')}.{advice}") from None


def _database_at(url: str) -> Database:
    """Connects to nothing yet. The driver's own messages are not passed on, as they may quote the password."""
    place, _, query = url.partition("?")
    if "." in unquote(place.rpartition("/")[2]):  # the driver would take "a.b" and "a.c" for one database, "a"
        raise UnavailableError("The store's MongoDB URL must end in a database's name, which cannot have a dot.")
    given = parse_qs(query.lower().replace(";", "&"))
    options: dict[str, Any] = {name: value for name, value in _TIMEOUTS.items() if name.lower() not in given}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # it only warns of a misspelt option, be that `tls`
            return AsyncIOMotorClient[Document](url, **options | _SAFETY).get_default_database()
    except UserWarning:
        raise UnavailableError("The store's MongoDB URL has an unknown option, or a wrong value for one.") from None
    except OSError:
        raise UnavailableError("A certificate or key that the store's MongoDB URL names cannot be read.") from None
    except (PyMongoError, ValueError, TypeError):
        raise UnavailableError(
            "The store's MongoDB URL is not valid. Check its hosts, database and options, and percent-encode its "
            "password."
        ) from None


def _require_awake(began: float) -> None:
    if time.time() - began > SUSPENDED_SECONDS:
        raise UnavailableError("A write to MongoDB took too long, and was given up.")


class MongoStore(Store):
    _db: Database

    def __init__(self, url: str) -> None:
        self._url = url
        self._client: AsyncIOMotorClient[Document] | None = None
        self._is_older = False  # it was opened without being upgraded

    async def open(self, *, create: bool = True, upgrade: bool = True) -> None:
        self._db = _database_at(self._url)
        self._client = self._db.client
        with _translated():
            meta = await self._db.meta.find_one(_META)
            if meta is None and not create:
                raise MissingError(f"the MongoDB database {self._db.name}")
            version = self._format(meta) if meta else 0
            self._is_older = not upgrade and 0 < version < len(MIGRATIONS)
            if not self._is_older:
                await self._migrate(version)

    async def _migrate(self, version: int) -> None:
        announce_upgrade(version, len(MIGRATIONS))
        for reached, step in enumerate(MIGRATIONS[version:], version + 1):
            if version:
                # This fails within seconds where no majority confirms writes. Building an index would hang.
                await self._db.meta.update_one(_META, {"$set": {"upgrade_began": time.time()}})
                await self._roll_forward()  # a step does not see what is only in the journal
            await step(self._db)
            marks = {"$max": {"format": reached, "applied": 0, "horizon": 0}}
            await self._db.meta.update_one(_META, marks, upsert=True)
        if 0 < version < len(MIGRATIONS):
            await self.finish_commits()

    async def format(self) -> int:
        with _translated():
            return self._format(await self._meta())

    async def warnings(self) -> list[str]:
        with _translated():
            return replica_set.warnings_about(await self._db.command("hello"))

    def _require_upgraded(self) -> None:
        if self._is_older:
            raise OlderFormatError

    def _format(self, meta: Document) -> int:
        if meta["format"] > len(MIGRATIONS):
            raise NewerFormatError(f"The MongoDB database {self._db.name}", meta["format"], len(MIGRATIONS))
        return int(meta["format"])

    async def close(self) -> None:
        if self._client is not None:
            with pymongo.timeout(1):  # closing says goodbye to the server, which may be away
                await asyncio.to_thread(self._client.close)

    # Reading

    async def changes(self, since: int) -> Changes:
        with _translated():
            if since and since == await self._last_revision():
                return Changes(since)
            position = await self._position()
            if since and position.horizon <= since <= position.head:
                with suppress(_Gap):
                    return await self._replayed(since, position.head)
            with suppress(_Gap):
                return await self._everything(position.applied)
            return await self._everything((await self._position()).applied)

    async def _everything(self, applied: int) -> Changes:
        """The scan may catch commits after `applied` half copied. Replaying the journal makes them whole."""
        snapshot = Snapshot()
        async for document in self._db.records.find({"body": {"$exists": True}}, {"body": 1}, batch_size=1000):
            snapshot.add(document["_id"].partition(" ")[0], document["body"])
        later = await self._replayed(applied, (await self._position()).head)
        snapshot.update(later.puts, later.deletes)
        return Changes(later.revision, snapshot, [], whole=True)

    async def _replayed(self, after: int, head: int) -> Changes:
        replay = journal.Replay()
        async for _, parts in self._entries(after, head, without="part.audit"):
            for part in parts:
                for document in part["records"]:
                    replay.add(document)
                await asyncio.sleep(0)  # a large commit must not hold up the event loop
        return replay.changes(head, whole=False)

    async def audit(self, query: AuditQuery) -> list[AuditEntry]:
        with _translated():
            head = await self._roll_forward()
            if query.is_search and not self._is_older:
                return await mongo_audit.searched(self._db, query, head)
            return await mongo_audit.page(self._db, journal.audit_filter(query), query.limit)

    # The journal

    async def _last_revision(self) -> int:
        last = await self._db.journal.find_one({}, {"_id": 1}, sort=[("_id", -1)])
        return int(last["_id"]) if last else 0

    async def _meta(self) -> Document:
        meta = await self._db.meta.find_one(_META)
        if meta is None:
            raise UnavailableError("The MongoDB database has been dropped. Restore a backup into it.")
        self._format(meta)  # a newer release may have migrated it since it was opened
        return meta

    async def _position(self) -> _Position:
        """Its head covers every acknowledged commit, and none that a crash or a failover could take back."""
        last = await self._last_revision()
        meta = await self._meta()
        if last > meta["applied"]:
            # An entry shows before it is durable. A write of our own returns only once all before it are.
            await self._db.meta.update_one(_META, {"$max": {"seen": last}})
        return _Position(max(last, meta["applied"]), meta["applied"], meta["horizon"])

    async def _entries(self, after: int, head: int, without: str = "") -> AsyncIterator[tuple[int, list[Document]]]:
        """Each revision after one and up to another, with its parts."""
        projection = {without: 0} if without else None
        durable = self._db.get_collection("journal", read_concern=ReadConcern("majority"))
        revision = after
        wanted = {"_id": {"$gt": after, "$lte": head}}
        async for entry in durable.find(wanted, projection, sort=[("_id", 1)], batch_size=50):
            revision += 1
            if entry["_id"] != revision:
                raise _Gap
            parts = [entry["part"]]
            for number in range(entry["more"]):
                further = await self._db.parts.find_one({"_id": journal.part_id(entry["commit"], number)}, projection)
                if further is None:
                    raise _Gap
                parts.append(further["part"])
            yield revision, parts
        if revision != head:
            raise _Gap

    async def _roll_forward(self) -> int:
        """Copy all that the journal has and the other collections lack. Returns the head."""
        began = time.time()
        position = await self._position()
        if position.applied < position.head:
            async for revision, parts in self._entries(position.applied, position.head):
                await self._copy(revision, parts, began)
        return position.head

    async def _copy(self, revision: int, parts: list[Document], began: float) -> None:
        """Every earlier revision must have been copied."""
        steps = [partial(self._copy_part, revision, part) for part in parts]
        if any("names" in document for part in parts for document in part["records"]):
            # Names may change hands within one commit, so all are let go first.
            steps[:0] = [partial(self._free_names, revision, part) for part in parts if part["records"]]
        done = 0
        while done < len(steps):
            if len(parts) > 1:
                began = time.time()  # anew: nothing that it relies on is purged while the commit is unfinished
                done = await self._note_progress(revision, done, of=len(steps))
            if done < len(steps):
                _require_awake(began)  # or a record could return whose deletion has been forgotten since
                await steps[done]()
                done += 1
        await self._db.meta.update_one(_META, {"$max": {"applied": revision}})

    async def _note_progress(self, revision: int, done: int, of: int) -> int:
        """Returns how many steps are done, by this process or by any other."""
        unfinished = {**_META, "applied": {"$lt": revision}}
        mark = {"$max": {"copied": {"revision": revision, "steps": done}}}  # compared field by field
        meta = await self._db.meta.find_one_and_update(unfinished, mark, return_document=ReturnDocument.AFTER)
        return int(meta["copied"]["steps"]) if meta else of

    async def _free_names(self, revision: int, part: Document) -> None:
        older = {"_id": {"$in": [document["_id"] for document in part["records"]]}, "revision": {"$lt": revision}}
        await self._db.records.update_many(older, {"$unset": {"names": ""}})

    async def _copy_part(self, revision: int, part: Document) -> None:
        if records := [_upsert(one, journal.unless_newer(one, revision)) for one in part["records"]]:
            await self._db.records.bulk_write(records)
        if entries := [_upsert(one, {"$setOnInsert": {**one, "revision": revision}}) for one in part["audit"]]:
            await self._db.audit.bulk_write(entries)

    async def finish_commits(self) -> None:
        self._require_upgraded()
        with _translated():
            await mongo_audit.add_digests(self._db, await self._roll_forward())

    # Writing

    async def commit(self, batch: Batch, after: int, depends_on: Collection[str]) -> int:
        self._require_upgraded()
        is_large = len(batch.puts) + len(batch.deletes) + len(batch.audit) > 100
        commit = await asyncio.to_thread(journal.commit_of, batch) if is_large else journal.commit_of(batch)
        with _translated():
            try:
                for part in commit.further_parts():
                    await self._db.parts.insert_one(part)
                revision = await self._append(commit, after, depends_on)
            except (OutdatedError, ConflictError):
                if len(commit.parts) > 1:
                    await self._delete("parts", {"commit": commit.id}, _PARTS_AT_ONCE)
                raise
            if revision <= (await self._meta())["horizon"]:  # the number may have been free through a purge
                raise UnavailableError("A write to MongoDB took so long that it may not have been stored.")
        with suppress(PyMongoError, UnavailableError):  # it is stored, and the next writer finishes the copy
            await self._copy(revision, commit.parts, commit.at)
        return revision

    async def _append(self, commit: Commit, after: int, depends_on: Collection[str]) -> int:
        """The checks hold for the head that they saw, and the entry gets in only if that is still the head."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            head = await self._roll_forward()
            if depends_on and not await self._are_unchanged(depends_on, after, head):
                raise OutdatedError
            if await self._names_are_free(commit):
                _require_awake(commit.at)
                with suppress(DuplicateKeyError):
                    await self._db.journal.insert_one(commit.entry(head + 1))
                    return head + 1
            elif await self._last_revision() == head:
                raise ConflictError
        raise UnavailableError("MongoDB is too busy with other gateways' writes.")

    async def _are_unchanged(self, kinds: Collection[str], after: int, head: int) -> bool:
        """Counts the entries that left them alone, so that a purged entry counts against."""
        if after == head:
            return True
        harmless = {"_id": {"$gt": after, "$lte": head}, "kinds": {"$nin": list(kinds)}}
        return await self._db.journal.count_documents(harmless) == head - after

    async def _names_are_free(self, commit: Commit) -> bool:
        for start in range(0, len(commit.names), _NAMES_AT_ONCE):
            names = commit.names[start : start + _NAMES_AT_ONCE]
            holders = await self._db.records.find({"names": {"$in": names}}, {"_id": 1}).to_list(None)
            if any(holder["_id"] not in commit.keys for holder in holders):
                return False
        return True

    async def purge(self, deleted_before: float, audit_before: float) -> None:
        self._require_upgraded()
        db = self._db
        with _translated():
            head = await self._roll_forward()
            # The last entry always stays: it holds the revision.
            is_old = {"_id": {"$lt": head}, "at": {"$lt": deleted_before}}
            if newest_old := await db.journal.find_one(is_old, {"_id": 1}, sort=[("_id", -1)]):
                horizon = newest_old["_id"]
                await db.meta.update_one(_META, {"$max": {"horizon": horizon}})
                await self._delete("journal", {"_id": {"$lte": horizon}}, _PARTS_AT_ONCE)
                await self._delete("records", {"deleted_at": {"$lt": deleted_before}, "revision": {"$lte": horizon}})
            # Parts with no entry may be those of a commit that is still under way.
            abandoned_before = min(deleted_before, time.time() - 2 * SUSPENDED_SECONDS)
            needed = await db.journal.distinct("commit", {"more": {"$gt": 0}})
            await self._delete("parts", {"at": {"$lt": abandoned_before}, "commit": {"$nin": needed}}, _PARTS_AT_ONCE)
            await self._delete("audit", {"at": {"$lt": audit_before}})
            await mongo_audit.purge_digests(db, head, audit_before)

    async def rewrite_audit(self, entries: Sequence[AuditEntry]) -> None:
        self._require_upgraded()
        with _translated():
            await self._roll_forward()
            texts = {entry.id: {"body": codec.encode(entry), "text": search.stored_text(entry)} for entry in entries}
            if texts:
                await self._db.audit.bulk_write([UpdateOne({"_id": key}, {"$set": one}) for key, one in texts.items()])

    async def compact(self, *, vacuum: bool = False) -> None:
        """The journal keeps its entries, for others follow it. They lose what no follower needs."""
        self._require_upgraded()
        db = self._db
        with _translated(), pymongo.timeout(MIGRATION_SECONDS):
            head = await self._roll_forward()
            copied: Document = {"_id": {"$lte": head}}
            large = await db.journal.distinct("commit", {**copied, "more": {"$gt": 0}})
            places = [(db.journal, copied), (db.parts, {"commit": {"$in": large}})]
            deleted = db.records.find({"deleted_at": {"$exists": True}, "revision": {"$lte": head}}, {"_id": 1})
            while some := await deleted.to_list(PURGED_AT_ONCE):
                versions = {"_id": {"$in": [one["_id"] for one in some]}, "body": {"$exists": True}}
                for collection, wanted in places:
                    await collection.update_many(wanted, {"$pull": {"part.records": versions}})
            for collection, wanted in places:
                await collection.update_many(wanted, {"$set": {"part.audit": []}})
            await mongo_audit.renew_digests(db, head, {})

    async def _delete(self, name: str, unwanted: Document, at_once: int = PURGED_AT_ONCE) -> None:
        collection = self._db[name]
        while some := await collection.find(unwanted, {"_id": 1}, limit=at_once).to_list(None):
            await collection.delete_many({"$and": [unwanted, {"_id": {"$in": [one["_id"] for one in some]}}]})


def _upsert(document: Document, update: Document | list[Document]) -> UpdateOne:
    return UpdateOne({"_id": document["_id"]}, update, upsert=True)
