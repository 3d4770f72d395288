"""Searches the MongoDB store's audit trail.

The server takes microseconds for each document or index key that it looks at, so no index makes a search for part of
a text quick. Each run of a thousand entries therefore has a digest: one document with the texts of all. A search goes
through the digests, and then through the few runs that have a match. No command grows with the length of the trail.

Runs follow the order of storing, by revision and then id, so that no entry can join one later. Digests are numbered
in that order, and the entries after the last one are searched directly.
"""

import heapq
import re
import zlib
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

from gatekeeper.stores import codec, journal, search
from gatekeeper.stores.interface import AuditQuery
from gatekeeper.stores.journal import Document
from gatekeeper.stores.records import AuditEntry

Database = Any  # the driver's, which only stores/mongo.py imports
Place = list[Any]  # a revision and an id

RUN_ENTRIES = 1000
DIGESTS_AT_ONCE = 50
MAX_DIGEST_CHARACTERS = 2_000_000  # a run with more has no text in its digest, and is always searched
STORING_ORDER = [("revision", 1), ("_id", 1)]

_NEWEST_FIRST = [("_id", -1)]
_LONGEST_LITERAL = 300  # characters: the server limits the size of a pattern
_END = "Y"  # of an entry's text in a digest; like search.INSIDE, it is in no plain text
_BEFORE_ALL: Document = {"_id": 0, "end": [0, ""]}


async def page(db: Database, wanted: Document, limit: int) -> list[AuditEntry]:
    found = db.audit.find(wanted, {"body": 1}, sort=_NEWEST_FIRST, limit=limit)
    return [codec.decode_entry(document["body"]) async for document in found]


async def searched(db: Database, query: AuditQuery, applied: int) -> list[AuditEntry]:
    ids: list[str] = []

    async def look_through(start: Place, end: Place) -> None:
        # Sorted here: given `min` and `max`, MongoDB 6.0 ignores a `sort` that is not the index's own.
        found = db.audit.find(journal.audit_filter(query), {"_id": 1}, batch_size=RUN_ENTRIES, **_run(start, end))
        ids[:] = heapq.nlargest(query.limit, ids + [one["_id"] for one in await found.to_list(None)])

    last = await add_digests(db, applied)
    await look_through(*_after(last, applied))
    async with aclosing(_digests(db, query, last["_id"])) as digests:
        async for digest, may_match in digests:
            if len(ids) == query.limit and ids[-1] > digest["newest"]:
                break
            if may_match:
                await look_through(digest["start"], digest["end"])
    return await page(db, {"_id": {"$in": ids}}, query.limit)


async def _digests(db: Database, query: AuditQuery, up_to: int) -> AsyncGenerator[tuple[Document, bool], None]:
    """Those with the newest entries first. Runs overlap in time where entries were stored late, as by a restore."""
    fields, wanted = {"start": 1, "end": 1, "newest": 1}, _digest_filter(query)
    cursor = db.digests.find({"_id": {"$lte": up_to}}, fields, sort=[("newest", -1)], hint=[("newest", 1)])
    async with cursor.batch_size(DIGESTS_AT_ONCE):
        while some := await cursor.to_list(DIGESTS_AT_ONCE):
            fitting = await db.digests.distinct("_id", {"_id": {"$in": [one["_id"] for one in some]}, **wanted})
            for digest in some:
                yield digest, digest["_id"] in fitting


def _digest_filter(query: AuditQuery) -> Document:
    """Holds for the digest of each entry that fits, and for few others."""
    pattern = _END + "".join(".{8}" if value is None else _mark(value) for value in (query.category, query.tenant_id))
    if text := search.plain(query.text or ""):
        stops = _END + search.INSIDE if query.hide_outsiders else _END
        literal = re.escape(text[:_LONGEST_LITERAL]).replace("\0", r"\x00")
        # (*SKIP) goes on from where the match has come to, so no text is read twice.
        pattern = f"{literal}[^{stops}]*+(*SKIP){pattern}"
    bounds = [("last_at", "$gte", query.since), ("first_at", "$lt", query.until), ("oldest", "$lt", query.before_id)]
    wanted: Document = {field: {operator: value} for field, operator, value in bounds if value is not None}
    return wanted | {"$or": [{"text": None}, {"text": {"$regex": pattern}}]}


def _mark(value: str | None) -> str:
    return f"{zlib.crc32((value or '').encode()):08X}"


def _after(digest: Document, applied: int) -> tuple[Place, Place]:
    """From its end to that of a revision. Another process may have made the digest, and have seen later ones."""
    return digest["end"], [max(applied, digest["end"][0]) + 1, ""]


def _run(start: Place, end: Place) -> Document:
    """The options of `find` for the entries from one place up to, and not including, another."""
    fields = [field for field, _ in STORING_ORDER]
    return {
        "hint": STORING_ORDER,
        "min": dict(zip(fields, start, strict=True)),
        "max": dict(zip(fields, end, strict=True)),
    }


async def _entries(db: Database, start: Place, end: Place) -> list[Document]:
    found = db.audit.find({}, {"body": 0}, sort=STORING_ORDER, limit=RUN_ENTRIES, **_run(start, end))
    return list(await found.to_list(None))


def _summary(entries: list[Document]) -> Document:
    text = "".join(f"{one['text']}{_END}{_mark(one['category'])}{_mark(one['tenant_id'])}" for one in entries)
    times = [one["at"] for one in entries]
    return {
        "text": text if len(text) <= MAX_DIGEST_CHARACTERS else None,
        "first_at": min(times, default=None),
        "last_at": max(times, default=None),
    }


async def add_digests(db: Database, applied: int) -> Document:
    """One for each whole run of entries up to a revision that has been copied. Returns the last digest."""
    while True:
        last: Document = await db.digests.find_one({}, {"end": 1}, sort=_NEWEST_FIRST) or _BEFORE_ALL
        entries = await _entries(db, *_after(last, applied))
        if len(entries) < RUN_ENTRIES:
            return last
        ids = [one["_id"] for one in entries]
        end = [entries[-1]["revision"], ids[-1] + "\0"]  # the least that comes after it
        digest = {"start": last["end"], "end": end, "oldest": min(ids), "newest": max(ids), **_summary(entries)}
        await db.digests.update_one({"_id": last["_id"] + 1}, {"$setOnInsert": digest}, upsert=True)


async def purge_digests(db: Database, applied: int, before: float) -> None:
    """Once the entries from before a time are gone, so that their texts go too."""
    await renew_digests(db, applied, {"first_at": {"$lt": before}})


async def renew_digests(db: Database, applied: int, wanted: Document) -> None:
    """From their entries as those are now. One with none left goes, but the last digest always stays."""
    last = await add_digests(db, applied)
    affected = db.digests.find(wanted, {"start": 1, "end": 1}, batch_size=DIGESTS_AT_ONCE)
    async for digest in affected:
        remaining = await _entries(db, digest["start"], digest["end"])
        await db.digests.update_one({"_id": digest["_id"]}, {"$set": _summary(remaining)})
    await db.digests.delete_many({"first_at": None, "_id": {"$lt": last["_id"]}})
