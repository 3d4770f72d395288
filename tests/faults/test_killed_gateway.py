"""kill -9 amid writes."""

import asyncio
import random
import uuid
from collections import Counter
from contextlib import suppress

import jwt
from tornado.httpclient import HTTPClientError

from tests.faults.stage import LONG
from tests.support.gateways import PASSWORD
from tests.support.http import eventually
from tests.support.mongod import on_both_stores
from tests.support.stores import contents

KILLS = 20 if LONG else 2
WRITERS = 6


class Ledger:
    """The ids of the records that the gateway has acknowledged making, and removing."""

    def __init__(self):
        self.made, self.removed = set(), set()
        self.writes = 0

    async def make(self, gateway, collection, **fields):
        answer = await gateway.admin.post(f"/api/admin/{collection}/", fields)
        assert answer.status == 201, answer.text
        self.writes += 1
        self.made.add(answer.json["id"])
        return answer.json["id"]

    async def remove(self, request, *ids):
        self.made.difference_update(ids)  # until the answer comes, either outcome is right
        answer = await request
        assert answer.status in (200, 204), answer.text
        self.writes += 1
        self.removed.update(ids)

    async def give_and_take_access(self, gateway):
        name, admin = uuid.uuid4().hex, gateway.admin
        tenant = await self.make(gateway, "tenants", code=name, name=name)
        role = (await admin.get(f"/api/admin/roles/?tenant_id={tenant}")).json["results"][0]["id"]
        group = await self.make(gateway, "groups", tenant_id=tenant, name="crew")
        fields = {"username": name, "email": f"{name}@example.org", "tenant_id": tenant, "group_ids": [group]}
        user = await self.make(gateway, "users", **fields)
        own = await self.make(gateway, "grants", role_id=role, user_id=user, scope_type="tenant")
        shared = await self.make(gateway, "grants", role_id=role, group_id=group, scope_type="tenant")
        await self.remove(admin.delete(f"/api/admin/groups/{group}/"), group, shared)
        if random.random() < 0.5:
            await self.remove(admin.delete(f"/api/admin/tenants/{tenant}/"), tenant, user, own)

    async def log_in_and_out(self, gateway):
        tokens = (await gateway.anonymous.post("/api/login/", {"username": "viewer", "password": PASSWORD})).json
        session = jwt.decode(tokens["refresh"], options={"verify_signature": False})["jti"]
        self.writes += 1
        self.made.add(session)
        if random.random() < 0.5:
            await self.remove(gateway.anonymous.post("/api/logout/", {"refresh": tokens["refresh"]}), session)


async def until_it_dies(work, gateway):
    with suppress(OSError, HTTPClientError):
        while True:
            await work(gateway)


def assert_nothing_is_half_made(records, entries):
    ids = {record.id for record in records}
    for record in records:
        named = [getattr(record, field, None) for field in ("tenant_id", "user_id", "group_id", "role_id")]
        assert ids.issuperset(filter(None, [*named, *getattr(record, "group_ids", ())])), record
    roles = Counter(record.tenant_id for record in records if record.kind == "role")
    assert all(roles[record.id] == 3 for record in records if record.kind == "tenant")
    kinds, events = Counter(record.kind for record in records), Counter(entry.event for entry in entries)
    for kind in ("tenant", "user", "group", "role", "grant"):
        assert events[f"{kind}.created"] - events[f"{kind}.deleted"] == kinds[kind], "a change lacks its audit entry"


@on_both_stores
async def test_a_killed_gateway_loses_nothing_acknowledged_and_leaves_nothing_half_made(store_url, stage_on, report):
    stage, ledger = await stage_on(store_url), Ledger()
    for _ in range(KILLS):
        gateway = await stage.serve()
        assert await gateway.read() == 200
        work = [ledger.log_in_and_out, *[ledger.give_and_take_access] * WRITERS]
        writers = asyncio.gather(*(until_it_dies(one, gateway) for one in work))
        enough = ledger.writes + random.randint(45, 120 if LONG else 50)
        await eventually(lambda enough=enough, writers=writers: ledger.writes >= enough or writers.done(), 60)
        assert not writers.done(), writers.result()
        gateway.process.kill()
        await writers

        records, entries = await contents(store_url)
        ids = {record.id for record in records}
        assert (ledger.made - ids, ledger.removed & ids) == (set(), set())
        assert_nothing_is_half_made(records, entries)
    assert ledger.removed
    report(f"{KILLS} kills amid {ledger.writes} acknowledged writes")
