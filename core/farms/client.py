"""The gateway's own questions to FarmCalendar."""

from collections.abc import AsyncIterator, Sequence
from typing import Any
from urllib.parse import quote, urlencode

from msgspec import Raw

from gatekeeper.core.concurrency.pacing import in_slices, parsed, yield_to_loop
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.farmcalendar import Kind, Placement, UnreadableError
from gatekeeper.core.wall.replies import Reply
from gatekeeper.core.wall.sending import ask, refusal_for
from gatekeeper.upstream.client import PooledClient
from gatekeeper.upstream.connection import origin_and_target
from gatekeeper.upstream.errors import UpstreamError

LARGE_BYTES = 4 * 1024 * 1024


async def open_large(body: bytes) -> envelopes.Envelope:
    if len(body) < LARGE_BYTES:
        envelope = envelopes.open_usual(body)
    else:
        await yield_to_loop()
        envelope = envelopes.open_usual(body)
        await yield_to_loop()
    return envelope or await parsed(envelopes.open_odd, body)


class CalendarClient:
    def __init__(self, client: PooledClient, root: str, authorization: str, limit: int) -> None:
        """`root` is a URL such as http://calendar:8002/api/v1/."""
        self._client = client
        self._root = root
        self._authorization = authorization
        self._limit = limit

    async def record(self, *segments: str) -> Raw | None:
        """The record at a path below the root, or None if there is none."""
        envelope = await self._get(segments)
        try:
            return envelopes.only_record(envelope) if envelope else None
        except UnreadableError as error:
            raise refusal_for(error) from error

    async def records(self, collection: str, **filters: str) -> list[Raw] | None:
        """A collection, whole or as FarmCalendar filters it. None if there is no such collection."""
        envelope = await self._get([collection], **filters)
        if envelope and (envelope.shape == "record" or envelope.is_partial):
            raise refusal_for(UnreadableError(f"{self._root}{collection}/ is not a whole list"))
        return envelope.records if envelope else None

    async def placed(
        self, collection: str, kind: Kind, **filters: str
    ) -> AsyncIterator[tuple[dict[str, Any], Placement]]:
        """Each record of a collection that can be placed, with its place."""
        async for some in in_slices(await self.records(collection, **filters) or []):
            for raw in some:
                if found := envelopes.placed(kind, raw, collection):
                    yield found

    async def delete(self, *segments: str) -> int:
        """The answer's status."""
        return (await self._ask("DELETE", self._url(segments))).status

    def _url(self, segments: Sequence[str]) -> str:
        return self._root + "".join(f"{quote(segment, safe='')}/" for segment in segments)

    async def _ask(self, method: str, url: str) -> Reply:
        origin, target = origin_and_target(url)
        return await ask(self._client, origin, method, target, self._authorization, farmcalendar.JSON, self._limit)

    async def _get(self, segments: Sequence[str], **filters: str) -> envelopes.Envelope | None:
        url = self._url(segments)
        reply = await self._ask("GET", f"{url}?{urlencode({'format': 'json', **filters})}")
        if reply.status == 404:
            return None
        if reply.status != 200:
            hint = "; does it have the gateway's signing key?" if reply.status in (401, 403) else ""
            raise refusal_for(UpstreamError(f"{url} answered {reply.status}{hint}"))
        try:
            return await open_large(reply.body)
        except UnreadableError as error:
            raise refusal_for(UnreadableError(f"{url} is {error}")) from error
