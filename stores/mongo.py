"""The MongoDB store. The only file that imports the driver.

A standalone server has no transactions, so a commit is the insertion of one document into `journal`, with
its revision as _id: of two racing writers the index lets one win, and the other checks again. The entry is
then copied into `records` and `audit`. That copying can be repeated, and anyone finishes it for a writer
that has died. Records are stored as JSON text, so no value is ever read as an operator.
"""

import asyncio
import re
import time
import uuid
from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import msgspec
from bson.errors import BSONError
from motor.motor_asyncio import AsyncIOMotorClient, AsyncIOMotorDatabase
from pymongo import ReplaceOne, UpdateOne
from pymongo.errors import DuplicateKeyError, PyMongoError
from pymongo.read_concern import ReadConcern

from gatekeeper.stores import records
from gatekeeper.stores.interface import (
    AuditQuery,
    Batch,
    Changes,
    ConflictError,
    NewerFormatError,
    OutdatedError,
    Store,
    UnavailableError,
)
from gatekeeper.stores.records import AuditEntry, Record

FORMAT = 1
PART_CHARACTERS = 500_000  # a larger commit is stored in parts, ahead of its journal entry
PATIENCE_SECONDS = 10

# The driver would wait 30 s for a server, and for ever on a silent one. The URL may set these otherwise.
_TIMEOUTS = {"serverSelectionTimeoutMS": 3000, "connectTimeoutMS": 3000, "socketTimeoutMS": 10_000}
_META = {"_id": "store"}

Document = dict[str, Any]


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (PyMongoError, BSONError, msgspec.DecodeError) as error:
        # What follows these marks is the driver's whole topology, or documents.
        reason = re.split(r" \(configured timeouts|, Timeout:|, full error:", str(error))[0]
        raise UnavailableError(f"MongoDB cannot be used: {reason}.") from None


class MongoStore(Store):
    _db: AsyncIOMotorDatabase[Document]

    def __init__(self, url: str) -> None:
        self._url = url
        self._client: AsyncIOMotorClient[Document] | None = None

    async def open(self) -> None:
        timeouts: Any = {name: value for name, value in _TIMEOUTS.items() if name.lower() not in self._url.lower()}
        try:
            # Majority both ways: nothing is acknowledged, or acted on, that a failover could take back.
            self._client = AsyncIOMotorClient(
                self._url, w="majority", journal=True, readConcernLevel="majority", readPreference="primary", **timeouts
            )
            self._db = self._client.get_default_database()
        except (PyMongoError, ValueError):  # whose text may quote the password
            raise UnavailableError("The store's MongoDB URL is not valid. Percent-encode its password.") from None
        with _translated():
            meta = await self._db.meta.find_one(_META)
            if meta is not None and meta["format"] > FORMAT:
                raise NewerFormatError(
                    f"The database has format {meta['format']}, from a newer release; this one reads up to "
                    f"{FORMAT}. Upgrade GateKeeper."
                )
            if meta is None:
                await self._create()

    async def _create(self) -> None:
        db = self._db
        await db.records.create_index("names", unique=True, sparse=True)
        await db.records.create_index("deleted_at", sparse=True)
        await db.parts.create_index("batch")
        await db.audit.create_index([("tenant_id", 1), ("_id", -1)])
        await db.audit.create_index("at")
        # Last, so that a start which is cut short is made again. `applied`: the last entry copied whole.
        # `horizon`: the last entry removed from the journal.
        await db.meta.update_one(_META, {"$setOnInsert": {"format": FORMAT, "applied": 0, "horizon": 0}}, upsert=True)

    async def close(self) -> None:
        if self._client is not None:
            await asyncio.to_thread(self._client.close)

    # Reading

    async def _meta(self) -> Document:
        meta = await self._db.meta.find_one(_META)
        if meta is None:
            raise UnavailableError("The MongoDB database has been dropped. Restore it, or restart the gateway.")
        return meta

    async def _head(self, concern: str = "majority") -> int:
        journal = self._db.get_collection("journal", read_concern=ReadConcern(concern))
        last = await journal.find_one({}, {"_id": 1}, sort=[("_id", -1)])
        return int(last["_id"]) if last else 0

    async def _parts(self, after: int, head: int) -> AsyncIterator[tuple[int, Document]]:
        """The journal's contents from after one revision up to another. OutdatedError if some are purged."""
        async for entry in self._db.journal.find(
            {"_id": {"$gt": after, "$lte": head}}, sort=[("_id", 1)], batch_size=50
        ):
            after += 1
            if entry["_id"] != after:
                raise OutdatedError
            yield after, entry["part"]
            for number in range(entry["more"]):
                part = await self._db.parts.find_one({"_id": f"{entry['batch']} {number}"})
                if part is None:
                    raise OutdatedError
                yield after, part
        if after != head:
            raise OutdatedError

    async def changes(self, since: int) -> Changes:
        with _translated():
            head = await self._head()
            # Just after a failover, a majority read may lag behind what we have seen.
            if since and (head == since or head < since <= await self._head("local")):
                return Changes(since)
            if 0 < since < head:
                with suppress(OutdatedError):
                    return await self._replayed({}, since, head, whole=False)
            for _ in range(3):
                with suppress(OutdatedError):
                    return await self._everything()
            raise UnavailableError("The MongoDB database is damaged: its journal has a gap.")

    async def _everything(self) -> Changes:
        """The scan may catch a commit half copied. Replaying the journal over it makes that whole."""
        applied = (await self._meta())["applied"]
        latest: dict[str, Record | None] = {}
        async for stored in self._db.records.find({"body": {"$type": "string"}}, {"body": 1}, batch_size=1000):
            latest[stored["_id"]] = _decoded(stored)
        return await self._replayed(latest, applied, await self._head(), whole=True)

    async def _replayed(self, latest: dict[str, Record | None], after: int, head: int, whole: bool) -> Changes:
        async for _, part in self._parts(after, head):
            latest.update((stored["_id"], _decoded(stored)) for stored in part["records"])
        deletes = [] if whole else [key.partition(" ")[::2] for key, record in latest.items() if record is None]
        return Changes(head, [record for record in latest.values() if record is not None], deletes, whole)

    async def audit(self, query: AuditQuery) -> list[AuditEntry]:
        conditions = [
            ("tenant_id", "$eq", query.tenant_id),
            ("category", "$eq", query.category),
            ("text", "$regex", re.escape(records.fold(query.text)).replace("\0", r"\x00") if query.text else None),
            ("at", "$gte", query.since),
            ("at", "$lt", query.until),
            ("_id", "$lt", query.before_id),
            ("revision", "$lte", query.up_to_revision),
        ]
        wanted: Document = {}
        for field, operator, value in conditions:
            if value is not None:
                wanted.setdefault(field, {})[operator] = value
        with _translated():
            await self._roll_forward()
            found = self._db.audit.find(wanted, {"body": 1}, sort=[("_id", -1)], limit=query.limit)
            return [msgspec.json.decode(stored["body"], type=AuditEntry) async for stored in found]

    # Writing

    async def commit(self, batch: Batch, after: int, depends_on: Collection[str]) -> int:
        large = len(batch.puts) + len(batch.deletes) + len(batch.audit) > 100
        (first, *more), claims = await asyncio.to_thread(_encoded, batch) if large else _encoded(batch)
        kinds = list({*(record.kind for record in batch.puts), *(kind for kind, _ in batch.deletes)})
        entry = {"kinds": kinds, "part": first, "more": len(more), "batch": uuid.uuid4().hex}
        touched = {stored["_id"] for part in (first, *more) for stored in part["records"]}
        with _translated():
            for number, part in enumerate(more):
                await self._db.parts.insert_one(
                    {"_id": f"{entry['batch']} {number}", "batch": entry["batch"], "at": time.time(), **part}
                )
            deadline = time.monotonic() + PATIENCE_SECONDS
            while time.monotonic() < deadline:
                head, horizon = await self._roll_forward()
                if depends_on and after != head:
                    newer = {"_id": {"$gt": after}, "kinds": {"$in": list(depends_on)}}
                    if not horizon <= after < head or await self._db.journal.find_one(newer, {"_id": 1}):
                        raise OutdatedError
                if not await self._are_free(claims, touched):
                    if await self._head() == head:
                        raise ConflictError("That name is already taken.")
                    continue
                with suppress(DuplicateKeyError):
                    await self._db.journal.insert_one({"_id": head + 1, "at": time.time(), **entry})
                    await self._confirm(head + 1)
                    return head + 1
        raise UnavailableError("MongoDB is too busy with other gateways' writes.")

    async def _are_free(self, names: Sequence[str], touched: set[str]) -> bool:
        for start in range(0, len(names), 1000):
            async for holder in self._db.records.find({"names": {"$in": names[start : start + 1000]}}, {"_id": 1}):
                if holder["_id"] not in touched:
                    return False
        return True

    async def _confirm(self, revision: int) -> None:
        """A writer that was suspended for long enough may have taken a number that had been purged."""
        _, horizon = await self._roll_forward()
        if revision <= horizon:
            raise UnavailableError("The commit took so long that it may not have been stored.")

    async def _roll_forward(self) -> tuple[int, int]:
        """Copy all that the journal has and the other collections lack. Returns the head and the horizon."""
        meta, head = await self._meta(), await self._head()
        if meta["applied"] < head:
            try:
                pending: dict[int, list[Document]] = {}
                async for revision, part in self._parts(meta["applied"], head):
                    pending.setdefault(revision, []).append(part)
            except OutdatedError:
                raise UnavailableError("MongoDB's journal was purged while it was being read.") from None
            for revision, parts in pending.items():
                await self._copy(revision, parts)
            await self._db.meta.update_one(_META, {"$max": {"applied": head}})
        return head, meta["horizon"]

    async def _copy(self, revision: int, parts: list[Document]) -> None:
        if any("names" in stored for part in parts for stored in part["records"]):
            for part in parts:  # names may change hands within one commit, so all are let go first
                older = {"_id": {"$in": [stored["_id"] for stored in part["records"]]}, "revision": {"$lt": revision}}
                await self._db.records.update_many(older, {"$unset": {"names": ""}})
        for part in parts:
            if part["records"]:
                await self._db.records.bulk_write([_unless_newer(stored, revision) for stored in part["records"]])
            if part["audit"]:
                await self._db.audit.bulk_write(
                    [ReplaceOne({"_id": e["_id"]}, {**e, "revision": revision}, upsert=True) for e in part["audit"]]
                )

    async def purge(self, deleted_before: float, audit_before: float) -> None:
        db = self._db
        with _translated():
            head, _ = await self._roll_forward()
            # The last entry always stays: it holds the revision.
            old = await db.journal.find_one(
                {"_id": {"$lt": head}, "at": {"$lt": deleted_before}}, {"_id": 1}, sort=[("_id", -1)]
            )
            if old is not None:
                await db.meta.update_one(_META, {"$max": {"horizon": old["_id"]}})
                await db.journal.delete_many({"_id": {"$lte": old["_id"]}})
            needed = await db.journal.distinct("batch", {"more": {"$gt": 0}})
            await db.parts.delete_many({"at": {"$lt": deleted_before}, "batch": {"$nin": needed}})
            await db.records.delete_many({"deleted_at": {"$lt": deleted_before}})
            await db.audit.delete_many({"at": {"$lt": audit_before}})


def _decoded(stored: Mapping[str, Any]) -> Record | None:
    return records.decode(stored["_id"].partition(" ")[0], stored["body"]) if "body" in stored else None


def _unless_newer(stored: Document, revision: int) -> UpdateOne:
    """A slow copier must not put an old state over a newer one, which is also why deletions leave a mark."""
    is_older = {"$lt": [{"$ifNull": ["$revision", 0]}, revision]}
    replacement = {"$cond": [is_older, {"$literal": {**stored, "revision": revision}}, "$$ROOT"]}
    return UpdateOne({"_id": stored["_id"]}, [{"$replaceWith": replacement}], upsert=True)


def _encoded(batch: Batch) -> tuple[list[Document], list[str]]:
    """The batch in parts that fit a document, and the unique names that it claims."""
    claims: list[str] = []
    items: list[tuple[str, Document]] = [
        ("records", {"_id": f"{kind} {record_id}", "deleted_at": time.time()}) for kind, record_id in batch.deletes
    ]
    for record in batch.puts:
        names = [f"{record.kind} {name}" for name in record.unique_names()]
        claims += names
        items.append(
            (
                "records",
                {"_id": f"{record.kind} {record.id}", "body": records.encode(record)}
                | ({"names": names} if names else {}),
            )
        )
    if len(set(claims)) != len(claims):
        raise ConflictError("That name is already taken.")
    for e in batch.audit:
        indexed = {"at": e.at, "tenant_id": e.tenant_id, "category": e.category, "text": e.search_text()}
        items.append(("audit", {"_id": e.id, "body": records.encode(e), **indexed}))

    parts: list[Document] = [{"records": [], "audit": []}]
    size = 0
    for collection, item in items:
        if size > PART_CHARACTERS:
            parts.append({"records": [], "audit": []})
            size = 0
        parts[-1][collection].append(item)
        size += len(item.get("body", "")) + 200
    return parts, claims
