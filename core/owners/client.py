"""The gateway's own questions to a service: which records does a collection hold?"""

import asyncio
import logging
from collections.abc import Callable, Iterable, Sequence
from urllib.parse import quote, urlencode

from msgspec import Raw

from gatekeeper.core.errors import BadGateway, Refusal
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.owners import ledger, strict_mode
from gatekeeper.core.owners.reads import answers, documents
from gatekeeper.core.owners.reads.page_walk import NoList, Walk
from gatekeeper.core.policies.paging import Paging
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Collection, Policy, Rule
from gatekeeper.core.urls.addresses import Upstream
from gatekeeper.core.wall.replies import Reply
from gatekeeper.core.wall.sending import ask, refusal_for
from gatekeeper.stores.records import Service
from gatekeeper.upstream.errors import UpstreamError

AT_ONCE = 6

Records = dict[str, Raw]  # by id, in the service's order

log = logging.getLogger("gatekeeper")


def is_cut(collection: Collection, count: int) -> bool:
    return 0 < collection.list_limit <= count


def _unexpected(path: str, reply: Reply) -> Refusal:
    return refusal_for(UpstreamError(f"GET {path} answered {reply.status}"))


class ServiceClient:
    def __init__(
        self, gateway: Gateway, service: Service, policy: Policy, authorization: str, near: Upstream | None = None
    ) -> None:
        """`near` is where to ask for a list whose route has not been registered."""
        self._gateway = gateway
        self._service = service
        self._policy = policy
        self._authorization = authorization
        self._near = near
        self._incomplete: set[Collection] = set()

    async def of(self, collection: Collection, parent_id: str | None = None) -> Records:
        """As far as the service's list goes."""
        rule = self._policy.list_of(collection)
        if rule is None or rule.shows is None:
            return {}
        path, records = quote(rule.path), Records()
        pairs = [] if parent_id is None else [urlencode({self._policy.parent_key(collection): parent_id})]
        most_pages = self._gateway.settings.limits.list_pages
        walk = Walk(rule.shows, rule.paging or Paging(), lambda query: self._get(path, query), most_pages)
        try:
            async for rows in walk.pages(pairs):
                records.update(rows)
        except NoList as failure:
            raise _unexpected(path, failure.reply) from None
        if walk.shifted:
            self._incomplete.add(collection)
        return records

    async def by_ids(self, collection: Collection, record_ids: Sequence[str]) -> Records:
        """Those of them that the service has, each as the object that holds its id."""
        read, listing = self._policy.read_of(collection), self._policy.list_of(collection)
        shown = (read and read.shows) or (listing and listing.shows)
        if read and shown and (len(record_ids) <= AT_ONCE or listing is None):
            to_id = answers.split(shown.pointer)[1]
            found = [await self._one(read, to_id, one, collection) for one in record_ids]
            if listing is None or all(is_clear for is_clear, _ in found):
                return {one: record for one, (_, record) in zip(record_ids, found, strict=True) if record}
        records, to_record = await self.whole(collection), answers.to_record(self._policy, collection)
        records = await self.of(collection) if records is None else records
        return {one: to_record(records[one]) for one in record_ids if one in records}

    async def _one(
        self, read: Rule, to_id: tuple[str, ...], record_id: str, collection: Collection
    ) -> tuple[bool, Raw | None]:
        """Whether the answer says if there is such a record, and the record."""
        path = quote(read.path).replace(quote(read.segments[-1]), quote(record_id, safe=""))
        reply = await self._get(path)
        if reply.status != 200:
            if reply.status not in (400, 404, 410, strict_mode.missing_of(read, collection, False).status):
                raise _unexpected(path, reply)
            return True, None
        with answers.expecting(Pointer("answer", to_id)):
            is_there = collection.id_in(documents.value_at(reply.body, to_id)) == record_id
            return is_there, documents.find(reply.body, to_id[:-1])[0] if is_there else None

    async def _get(self, path: str, query: str = "") -> Reply:
        return await self.ask("GET", path, query)

    async def ask(self, method: str, path: str, query: str = "", body: bytes = b"", takes: str = "") -> Reply:
        """`body` is JSON, and `takes` its media type if that is not the usual one."""
        upstream = self._upstream(method, path)
        target = f"{upstream.path}/{path}{query and '?'}{query}"
        client, limit = self._gateway.client, self._gateway.settings.limits.scoped_answer_bytes
        accept = strict_mode.accept_of(self._policy)
        return await ask(client, upstream.origin, method, target, self._authorization, accept, limit, body, takes)

    def is_cut(self, collection: Collection, count: int) -> bool:
        rule = self._policy.list_of(collection)
        return not (rule and rule.paging and rule.paging.position) and is_cut(collection, count)

    def _upstream(self, method: str, path: str) -> Upstream:
        try:
            return self._gateway.router.match(method, f"{self._service.proxy_name}/{path}").upstream
        except Refusal as refusal:
            if self._near is None:
                raise BadGateway(f"The service has not registered {method} {path}.") from refusal
            return self._near

    async def whole(self, collection: Collection) -> Records | None:
        """None if the list may have been cut short."""
        self._incomplete.discard(collection)
        records = await self.of(collection)
        if not self.is_cut(collection, len(records)):
            return None if collection in self._incomplete else records
        parent = self._policy.collections.get(collection.parent)
        parents = await self.of(parent) if parent else {}
        if parent is None or not parents or self.is_cut(parent, len(parents)):
            return None
        return records | await self.under(collection, parents)

    async def under(self, collection: Collection, parent_ids: Iterable[str]) -> Records:
        """Parent by parent, which a list's limit does not cut."""
        remaining, found = list(parent_ids), Records()
        for start in range(0, len(remaining), AT_ONCE):
            for part in await asyncio.gather(*(self.of(collection, one) for one in remaining[start : start + AT_ONCE])):
                found |= part
        return found

    async def completed(self, collection: Collection, parents: Callable[[Collection], Iterable[str]]) -> Records:
        """The list and, if that was cut short, all that is under these parents."""
        records = await self.of(collection)
        if collection.parent and self.is_cut(collection, len(records)):
            records |= await self.under(collection, parents(self._policy.collections[collection.parent]))
        return records

    async def find_seeds(self, collections: Iterable[Collection]) -> None:
        """What a seeded collection holds before the first request that could add to it is common."""
        state = self._gateway.state
        for collection in collections:
            key = ledger.key_of(self._service, collection)
            if not collection.seeded or state.view.seedings.get(key):
                continue
            records = await self.whole(collection)
            if records is None or len(records) > collection.seeded:  # then people have added some of them
                await state.catch_up()
                if state.view.seedings.get(key) is None:
                    log.warning(
                        "%s has more records in %s than it starts with. They are hidden until an admin assigns them.",
                        self._service.name,
                        collection.name,
                    )
                records = {}
            await state.change(SYSTEM, ledger.note_seeds, self._service, collection, list(records))
