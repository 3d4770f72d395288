"""Sends a request to a scoped service, asks for JSON, and filters what a read brings back."""

from collections.abc import Awaitable, Callable, Sequence
from functools import cached_property, partial
from urllib.parse import quote

from msgspec import Raw

from gatekeeper.core.access.decision import ACTION_OF
from gatekeeper.core.concurrency.pacing import in_slices, yield_to_loop
from gatekeeper.core.errors import Forbidden, Hidden
from gatekeeper.core.farms import envelopes, farmcalendar, filters
from gatekeeper.core.farms.catalog import root_url
from gatekeeper.core.farms.client import LARGE_BYTES, CalendarClient, open_large
from gatekeeper.core.farms.farmcalendar import Resource, UnreadableError
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.farms.lists.fan_out import FanOut
from gatekeeper.core.farms.lists.planner import ListPlanner, can_narrow
from gatekeeper.core.farms.materials.referenced import ReferencedMaterials
from gatekeeper.core.registry.router import Match
from gatekeeper.core.settings.schema import LimitSettings
from gatekeeper.core.urls import paths
from gatekeeper.core.wall.replies import Reply, asking_for, failure, harmless
from gatekeeper.core.wall.sending import Sender, refusal_for
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.client import PooledClient


class ScopedRead:
    """All that a read needs. `request.ScopedRequest` adds the checks of a write."""

    def __init__(
        self,
        client: PooledClient,
        limits: LimitSettings,
        judge: Judge,
        match: Match,
        method: str,
        query: str,
        headers: Headers,
        place: str = "",
    ) -> None:
        """`headers` are those that an unscoped request would carry upstream, in Tornado's spelling.

        `place` is the one that the client asks for, for a new record.
        """
        self._place = place
        self._limits = limits
        self._judge = judge
        self._match = match
        self._method = method
        self._query = query
        self._headers = headers
        self._sender = Sender(client, match.upstream.origin, limits.scoped_answer_bytes)
        self.is_write = ACTION_OF[method] != "view"
        self._unchecked = judge.caller().user.platform_admin
        try:
            self._resource = farmcalendar.resource_at(match.segments)
        except UnreadableError:
            if not self._unchecked:
                raise Forbidden("The gateway cannot tell whose records this path names.", code="unjudgeable") from None
            self._resource = Resource((), "")
        self._kind = judge.kind_of(self._resource.collection)

    def _header(self, name: str) -> str:
        return ",".join([value for key, value in self._headers if key == name])

    @cached_property
    def _source(self) -> CalendarClient:
        root = root_url(self._match.upstream, self._resource)
        return self._judge.catalog.source_at(root, self._header("Authorization"))

    @property
    def written(self) -> bool:
        return self._sender.written

    def abandon(self) -> None:
        self._sender.abandon()

    # Reading

    async def read(self, relocate: Callable[[str], str]) -> Reply:
        resource, judge = self._resource, self._judge
        if self._method == "OPTIONS" and resource.id is not None:  # its answer would tell that the record exists
            record = await self._source.record(*resource.segments)
            if record is None or not await self._visible([record]):
                raise Hidden
        whole = partial(self._send, self._method.replace("HEAD", "GET"), b"")
        planner = self._planner_for(judge, resource, self._format()[0], whole) if self.is_list else None
        reply = await (planner.fetch() if planner else whole())
        if reply.status >= 300:
            return failure(reply)
        try:
            if self._method == "OPTIONS":
                reply.body = reply.body and await filters.visible_form(judge, reply.body)
            elif self._is_schema:
                envelopes.parse(reply.body)
            else:
                reply.body = await self._filtered(reply.body, relocate, planner)
        except UnreadableError as error:
            raise refusal_for(error) from error
        return reply

    @property
    def is_list(self) -> bool:
        return self._resource.id is None and self._method in ("GET", "HEAD") and not self._is_schema

    @property
    def _is_schema(self) -> bool:
        resource = self._resource
        return resource.collection == farmcalendar.SCHEMA and resource.id is None and resource.parent is None

    def _planner_for(
        self, judge: Judge, resource: Resource, query: str, whole: Callable[[], Awaitable[Reply]]
    ) -> ListPlanner | None:
        if not can_narrow(judge, resource, query):
            return None
        limit = self._limits.scoped_answer_bytes
        fan_out = FanOut(judge.catalog, self._get, resource.collection, query, limit, self._head, judge.party)
        return ListPlanner(judge, self._match.route, fan_out, whole)

    async def _visible(self, records: Sequence[Raw]) -> filters.Kept:
        collection = self._resource.collection
        kept = await filters.visible(self._judge, self._kind, records, collection)
        if len(kept) == len(records) or collection not in farmcalendar.MATERIAL_COLLECTIONS:
            return kept
        referenced = ReferencedMaterials(self._judge, self._source, collection, self._other_list)
        return await referenced.added_to(kept, records, self.is_list)

    async def _other_list(self, judge: Judge, collection: str) -> list[Raw]:
        """As the caller's own request for it would be fetched, and not yet filtered."""
        whole = partial(self._get, collection, "")
        planner = self._planner_for(judge, Resource(self._resource.root, collection), "", whole)
        reply = await (planner.fetch() if planner else whole())
        if reply.status == 404:  # this FarmCalendar has no such collection
            return []
        if reply.status != 200:
            raise UnreadableError(f"{collection} answered {reply.status}")
        records = (await open_large(reply.body)).records
        if planner:
            planner.note_length(len(records))
        return records

    async def _filtered(self, body: bytes, relocate: Callable[[str], str], planner: ListPlanner | None) -> bytes:
        envelope = await open_large(body)
        if self.is_list and envelope.shape == "record":
            raise UnreadableError("not a list")
        if planner:
            planner.note_length(len(envelope.records))
        kept = await self._visible(envelope.records)
        if envelope.is_odd and self._kind is farmcalendar.Kind.SHARED:  # or one tenant's would spoil everyone's list
            kept = [envelopes.legible(record) async for some in in_slices(kept) for record in some]
        if not self.is_list and not kept:
            for record in envelope.records[:1]:
                self._judge.note_hidden(self._kind, record)
            raise Hidden
        if len(body) >= LARGE_BYTES:
            await yield_to_loop()
        return envelope.around(kept, relocate)

    # Sending

    def _send(self, method: str, body: bytes) -> Awaitable[Reply]:
        """To the client's own path."""
        path = self._match.path.rstrip("/")
        if self._resource.suffix:
            path = f"{path.rpartition('/')[0]}/{quote(self._resource.id or '', safe='')}"
        return self._exchange(method, path, *self._format(), body)

    def _get(self, path: str, query: str) -> Awaitable[Reply]:
        """Another path below the same root, in the same format."""
        return self._exchange("GET", self._below_root(path), query, self._format()[1], b"")

    def _head(self, path: str, query: str) -> Awaitable[Reply]:
        """For the gateway's own use: in plain JSON, and with every header."""
        return self._exchange("HEAD", self._below_root(path), query, farmcalendar.JSON, b"")

    def _below_root(self, path: str) -> str:
        return quote("/".join((*self._resource.root, path)))

    async def _exchange(self, method: str, path: str, query: str, accept: str, body: bytes) -> Reply:
        target = f"{self._match.upstream.path}/{path}/{query and '?'}{query}"
        reply = await self._sender.send(method, target, asking_for(accept, self._headers), [body], len(body))
        if method != "HEAD":
            reply.headers = harmless(reply.headers)
        return reply

    def _format(self) -> tuple[str, str]:
        """The query and the Accept header that get JSON: plain if the client asked for that, else JSON-LD."""
        query, asked = self._query, self._resource.suffix
        if query:
            pairs = query.split("&")
            formats = [pair for pair in pairs if paths.query_key(pair) == "format"]
            asked = formats[-1].partition("=")[2] if formats else asked
            if formats != ["format=json"] or ";format" in query:
                query = "&".join(pair.replace(";format", "%3Bformat") for pair in pairs if pair not in formats)
        accept = self._header("Accept")
        if self._is_schema:
            return query, farmcalendar.SCHEMA_JSON
        plain = asked == "json" or (farmcalendar.JSON in accept and farmcalendar.JSON_LD not in accept)
        return query, farmcalendar.JSON if plain else farmcalendar.JSON_LD
