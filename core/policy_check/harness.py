"""The throwaway gateway with its two tenants, and the two ways to the service: through it, and past it."""

import asyncio
import re
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cached_property
from typing import Any, Literal

from msgspec import Struct

from gatekeeper.core.auth.short_session import short_session
from gatekeeper.core.directory import services, tenants, users
from gatekeeper.core.errors import BadGateway
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import COMMAND_LINE, Draft
from gatekeeper.core.monitoring.logs import Log, RequestLine
from gatekeeper.core.owners import ledger, strict_mode
from gatekeeper.core.policies import reading
from gatekeeper.core.policy_check import marks, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.recording import RecordingClient, Served
from gatekeeper.core.registry import routes
from gatekeeper.core.settings.schema import LogSettings
from gatekeeper.core.text import bodies
from gatekeeper.core.urls import addresses
from gatekeeper.core.wall.replies import Reply
from gatekeeper.core.wall.sending import reply_to
from gatekeeper.stores.records import Service, User
from gatekeeper.upstream.client import PooledClient

Tenant = Literal["owner", "stranger"]
TENANTS: tuple[Tenant, Tenant] = ("owner", "stranger")
SILENCE_SECONDS = 60

_NAME = "checked"


class Stopped(Exception):
    """By Ctrl+C, between two requests, so that no record is made and not known."""


class Reasons(Log):
    """Keeps why the gateway refused the last request, which says more than its answer."""

    last = ""

    def __init__(self) -> None:
        super().__init__(LogSettings(level="error"), sys.stderr)

    def request(self, line: RequestLine) -> None:
        self.last = line.reason


class Outcome(Struct, dict=True):
    call: Call
    reply: Reply
    served: Served | None  # the last time that the call itself reached the service
    reason: str = ""  # if the answer is the gateway's own refusal

    @property
    def ok(self) -> bool:
        return is_success(self.reply.status)

    @property
    def served_status(self) -> int:
        return self.served.answer.status if self.served else 0

    @cached_property
    def json(self) -> Any:
        return trees.parsed(self.reply.body)

    @cached_property
    def marks(self) -> set[str]:
        return marks.found_in(f"{self.reply.body.decode(errors='replace')} {self.reply.headers}")

    def __str__(self) -> str:
        if self.served and self.served_status and not is_success(self.served_status):
            said = self.served.reply.body.decode(errors="replace") or self.reason
            said = "(HTML)" if said.lstrip().startswith("<") else re.sub(r"\s+", " ", said)
            return f"{self.call} got {self.served_status} from the service: {said}"
        return f"{self.call} got {self.reply.status}" + (f" from the gateway: {self.reason}" if self.reason else "")


def is_success(status: int) -> bool:
    return 200 <= status < 300 or status == 303


class Harness:
    def __init__(
        self, gateway: Gateway, policy: str, url: str, port: int, reasons: Reasons, stop: asyncio.Event
    ) -> None:
        self.policy = reading.read(policy)
        self.url = f"http://127.0.0.1:{port}/api/proxy/{_NAME}"
        self.upstream = gateway.registry.guard(url, [])
        self._stop = stop
        self.tokens: list[str] = []  # that must never be printed
        self._gateway = gateway
        self._text = policy
        self._service_url = url
        self._reasons = reasons
        self._users: dict[Tenant, User] = {}
        self._authorization: dict[Tenant, str] = {}
        self._media = self.policy.accept if self.policy.accept.endswith("+json") else bodies.JSON

    @asynccontextmanager
    async def opened(self, token: str = "") -> AsyncIterator[None]:
        """The service gets `token` in place of the tenants' own."""
        gateway = self._gateway
        self._client, self._recording = (
            gateway.client,
            RecordingClient(force_instance=True, silence_seconds=SILENCE_SECONDS),
        )
        self._recording.token = token if " " in token or not token else f"Bearer {token}"
        gateway.client = self._recording
        async with AsyncExitStack() as stack:
            stack.callback(self._client.close)
            self._service = await gateway.state.change(COMMAND_LINE, self._set_up)
            for who, user in self._users.items():
                self._authorization[who] = await stack.enter_async_context(short_session(gateway, user, seconds=3600))
            self.tokens = [one.split()[-1] for one in (token, *self._authorization.values()) if one]
            yield

    def _set_up(self, draft: Draft) -> Service:
        fields: services.ServiceFields = {"code": _NAME.upper(), "name": "The service", "proxy_name": _NAME}
        service = services.create(draft, fields | {"access": "open", "policy": self._text})
        for who in TENANTS:
            tenant = tenants.create(draft, {"code": who, "name": who})
            self._users[who] = users.create(draft, {"username": f"check-{who}", "tenant_id": tenant.id})
        for rule in self.policy.rules:
            methods = (rule.method, "HEAD", "OPTIONS") if rule.method == "GET" else (rule.method,)
            routes.save(draft, routes.Registration(self._service_url, _NAME, rule.path or "*", methods))
        return service

    async def send(self, who: Tenant, call: Call) -> Outcome:
        if self._stop.is_set():
            raise Stopped
        self._recording.served.clear()
        self._reasons.last = ""
        reply = await self._exchange(self._client, addresses.parse(self.url), who, call, call.accept or "*/*")
        method = (call.method or call.rule.method).replace("HEAD", "GET")
        # The gateway's own questions come before a read, and are all GETs.
        served = [one for one in self._recording.served if one.method.replace("HEAD", "GET") == method]
        return Outcome(call, reply, served[-1] if served else None, self._reasons.last)

    async def direct(self, who: Tenant, call: Call) -> Outcome:
        """Past the gateway: how things really are."""
        self._recording.served.clear()
        reply = await self._exchange(self._recording, self.upstream, who, call, strict_mode.accept_of(self.policy))
        return Outcome(call, reply, self._recording.served[-1], self._reasons.last if reply.status == 502 else "")

    async def _exchange(
        self, client: PooledClient, to: addresses.Upstream, who: Tenant, call: Call, accept: str
    ) -> Reply:
        media, body = call.encoded(self._media)
        headers = [("Authorization", self._authorization[who]), ("Accept", accept)]
        headers += [("Content-Type", media)] if media else []
        exchange = client.exchange(
            to.origin, call.method or call.rule.method, f"{to.path}/{call.target}", headers, body
        )
        try:
            return await reply_to(exchange, self._gateway.settings.limits.scoped_answer_bytes)
        except BadGateway as error:
            self._reasons.last = error.cause
            return Reply(502, [], b"")

    async def assign(self, collection: str, record_id: object, who: Tenant | None) -> None:
        """As a platform admin would."""
        tenant_id = self._users[who].tenant_id if who else None
        await self._gateway.state.change(
            COMMAND_LINE, ledger.assign, self._service.id, collection, [record_id], tenant_id
        )

    def has_owner(self, collection: str, record_id: object) -> bool:
        kept = self.policy.collections[collection]
        key = ledger.key_of(self._service, kept, kept.id_in(record_id) or "")
        return self._gateway.state.view.owners.get(key) is not None
