"""Stands between the throwaway gateway and the service, and keeps what passed."""

from typing import Any

from gatekeeper.core.wall.replies import Reply
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.client import PooledClient
from gatekeeper.upstream.connection import Origin
from gatekeeper.upstream.exchange import Exchange


class Served(Exchange):
    """A request as it reached the service, and what the service really answered."""

    method = target = ""
    sent = _kept = b""

    async def read(self) -> bytes:
        chunk = await super().read()
        self._kept += chunk
        return chunk

    async def read_all(self, limit: int) -> bytes:
        self._kept = await super().read_all(limit)
        return self._kept

    @property
    def reply(self) -> Reply:
        return Reply(self.answer.status, self.answer.headers, self._kept + b"".join(self.answer.chunks))


class RecordingClient(PooledClient):
    token = ""  # for the service, in place of the caller's

    def initialize(self, *arguments: Any, **options: Any) -> None:
        super().initialize(*arguments, **options)
        self.served: list[Served] = []

    def exchange(
        self,
        origin: Origin,
        method: str,
        target: str,
        headers: Headers,
        body: bytes | None = b"",
        length: int | None = None,
    ) -> Served:
        if self.token:
            headers = [*(one for one in headers if one[0] != "Authorization"), ("Authorization", self.token)]
        served = Served(self.pool, origin, method, target, headers, body, length)
        served.method, served.target, served.sent = method, target, body or b""
        self.served.append(served)
        return served
