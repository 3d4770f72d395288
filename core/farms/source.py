"""The gateway's own questions to FarmCalendar."""

from collections.abc import AsyncIterator, Sequence
from typing import Any
from urllib.parse import quote, urlencode

from msgspec import Raw

from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.farmcalendar import Kind, Placement, UnreadableError
from gatekeeper.core.pacing import breathe, in_slices, parsed
from gatekeeper.core.wall.sending import refusal_for
from gatekeeper.upstream.client import PooledClient
from gatekeeper.upstream.errors import UpstreamError

LARGE_BYTES = 4 * 1024 * 1024


async def open_large(body: bytes) -> envelopes.Envelope:
    if len(body) < LARGE_BYTES:
        envelope = envelopes.open_usual(body)
    else:
        await breathe()
        envelope = envelopes.open_usual(body)
        await breathe()
    return envelope or await parsed(envelopes.open_odd, body)


class Source:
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
                try:
                    record = envelopes.parse(raw)
                    place = farmcalendar.placement_of(kind, record, collection)
                except UnreadableError:
                    continue
                yield record, place

    async def delete(self, *segments: str) -> int:
        """The answer's status."""
        url, headers = self._request(segments)
        try:
            return (await self._client.fetch(url, method="DELETE", headers=headers, raise_error=False)).code
        except UpstreamError as error:
            raise refusal_for(error, self._limit) from error

    def _request(self, segments: Sequence[str]) -> tuple[str, dict[str, str]]:
        url = self._root + "".join(f"{quote(segment, safe='')}/" for segment in segments)
        return url, {"Authorization": self._authorization, "Accept": farmcalendar.JSON, "Accept-Encoding": "identity"}

    async def _get(self, segments: Sequence[str], **filters: str) -> envelopes.Envelope | None:
        url, headers = self._request(segments)
        try:
            query = urlencode({"format": "json", **filters})
            response = await self._client.fetch(f"{url}?{query}", headers=headers, raise_error=False)
            if response.code == 404:
                return None
            if response.code != 200:
                hint = "; does it have the gateway's signing key?" if response.code in (401, 403) else ""
                raise UpstreamError(f"{url} answered {response.code}{hint}")
            return await open_large(response.body)
        except UpstreamError as error:
            raise refusal_for(error, self._limit) from error
        except UnreadableError as error:
            raise refusal_for(UnreadableError(f"{url} is {error}")) from error
