"""The tests' world in a store, with no gateway left running on it but the processes that a test starts."""

import asyncio
import os
import uuid

from tests.support import gateways
from tests.support.http import Client
from tests.support.processes import Served
from tests.support.stores import contents
from tests.support.world import CALENDAR, World, id_of

LONG = os.environ.get("GATEKEEPER_LONG_TESTS") == "1"


class Stage:
    @classmethod
    async def build(cls, url, folder, cleanup):
        stage = cls()
        stage.url, stage.folder, stage.cleanup = url, folder, cleanup
        async with gateways.running(url) as running:
            stage.world = await World.build(running, cleanup)
            stage.tokens = {name: (await running.tokens(name)).access for name in ("admin", "viewer")}
        return stage

    async def serve(self, settings="", **options):
        (self.folder / "settings.toml").write_text(settings)
        served = Served(self.folder, GATEKEEPER_STORE=self.url, JWT_SIGNING_KEY=gateways.SIGNING_KEY, **options)
        await asyncio.to_thread(served.__enter__)
        self.cleanup.push_async_callback(asyncio.to_thread, served.__exit__)
        return Gateway(self, served)

    async def stored(self, kind):
        records, _ = await contents(self.url)
        return [record for record in records if record.kind == kind]

    async def tenant_codes(self):
        return {tenant.code for tenant in await self.stored("tenant")}


class Gateway:
    """A process. `read`, `validate` and `health` return a status."""

    def __init__(self, stage, served):
        self._stage = stage
        self.served = served
        self.process = served.process
        self.anonymous = Client(served.url)
        self.admin = Client(served.url, stage.tokens["admin"])
        self.acknowledged = set()  # the codes of the tenants that `write` has made

    async def read(self):
        """Through the proxy, as the viewer, who must get exactly their own parcels or none."""
        answer = await Client(self.served.url, self._stage.tokens["viewer"]).get(f"{CALENDAR}FarmParcels/")
        if answer.status == 200:
            ids = self._stage.world.ids
            assert {id_of(record) for record in answer.records} == {ids["a1"], ids["a2"]}
        return answer.status

    async def validate(self):
        return (await self.anonymous.post("/api/validate_token/", {"token": self._stage.tokens["viewer"]})).status

    async def health(self):
        return (await self.anonymous.get("/healthz")).status

    async def write(self):
        """Whether a new tenant was stored. The only other answer allowed is the store's clear refusal."""
        code = uuid.uuid4().hex
        answer = await self.admin.post("/api/admin/tenants/", {"code": code, "name": code})
        if answer.status == 201:
            self.acknowledged.add(code)
            return True
        assert (answer.status, answer.json["code"]) == (503, "store_unavailable")
        assert "Retry-After" in answer.headers
        return False

    async def is_healthy(self):
        return await self.health() == 200

    def log(self):
        text = self.served.output()
        assert "Traceback" not in text, text
        return text
