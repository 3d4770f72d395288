"""Stores without a gateway around them."""

from contextlib import asynccontextmanager

from gatekeeper.stores.backends import store_for
from gatekeeper.stores.interface import AuditQuery, Batch
from gatekeeper.stores.records import AuditEntry, Tenant


@asynccontextmanager
async def opened(url, **options):
    store = store_for(url)
    try:
        await store.open(**options)
        yield store
    finally:
        await store.close()


def tenant(record_id, code=None, name=""):
    return Tenant(id=record_id, code=code or record_id, name=name)


def entry(entry_id, **fields):
    return AuditEntry(**{"id": entry_id, "at": 1000.0, "category": "change", "event": "test"} | fields)


def put(store, *records, deletes=(), audit=()):
    """A commit that depends on nothing."""
    return store.commit(Batch(records, deletes, audit), 0, ())


async def held(store):
    return set((await store.changes(0)).puts)


async def audit_ids(store, **conditions):
    return [found.id for found in await store.audit(AuditQuery(**conditions))]


async def contents(url):
    """All records and all audit entries."""
    async with opened(url, create=False) as store:
        return await held(store), await store.audit(AuditQuery(limit=10**6))
