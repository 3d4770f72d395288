"""Keeps, of a service's answer, only what the caller may view."""

from operator import itemgetter

from msgspec import Raw

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.errors import Hidden
from gatekeeper.core.owners.client import AT_ONCE, Records, ServiceClient, is_cut
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.ids import fingerprints
from gatekeeper.core.owners.inputs import Inputs
from gatekeeper.core.owners.reads import answers, documents, embedded
from gatekeeper.core.owners.reconciler import Reconciler
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Collection, Mention, Policy, Rule


class AnswerFilter:
    def __init__(
        self,
        guard: Guard,
        lists: ServiceClient,
        policy: Policy,
        rule: Rule,
        inputs: Inputs,
        reconciler: Reconciler | None = None,
    ) -> None:
        self._reconciler = reconciler
        self._guard = guard
        self._lists = lists
        self._policy = policy
        self._rule = rule
        self._inputs = inputs
        self._included: dict[tuple[Mention, str], Raw] = {}  # of those that came beside the list, the visible ones
        self._whole: dict[Collection, Records] = {}  # the caller's records, as they are without the query

    async def shown(self, body: bytes) -> bytes:
        rule = self._rule
        if rule.shows:
            body = await (self._list(body, rule.shows) if rule.shows_list else self._one(body, rule.shows))
        return await self.finished(body)

    async def finished(self, body: bytes) -> bytes:
        """Once the record or the list that it is about has been judged."""
        rule = self._rule
        if rule.embeds:
            subjects = (*filter(None, [rule.shows]), *rule.returns)
            with answers.expecting(rule.embeds[0].pointer):
                body = await embedded.pruned(body, subjects, rule.embeds, self._guard.shows)
        for masked, source in rule.masks:
            body = answers.masked(body, masked, self._inputs.at(source)[0])
        return body

    def shows_hidden(self, body: bytes) -> bool:
        """Of an error, which may quote the record that is in the way."""
        rule = self._rule
        for mention in (*filter(None, [rule.shows]), *rule.embeds, *rule.returns):
            for value in documents.find(body, mention.pointer.steps) if mention.pointer.source == "answer" else ():
                record_id = mention.collection.id_in(documents.plain(value))
                if record_id and not self._guard.sees(mention.collection, record_id):
                    return True
        return False

    async def visible(self, collection: Collection, rows: list[answers.Row]) -> list[answers.Row]:
        if self._reconciler:
            await self._reconciler.go_through(collection, rows)
        guard = self._guard
        kept = [row async for some in in_slices(rows) for row in guard.in_sight(collection, some)]
        if not collection.fingerprint:
            return kept
        to_record = answers.to_record(self._policy, collection)
        doubted = {
            record_id: record
            async for some in in_slices(kept)
            for record_id, row in some
            if not guard.matches(collection, record_id, record := to_record(row))
        }
        if not doubted:
            return kept
        await self.look_again(collection, doubted, may_be_partial=bool(self._inputs.query))
        return [
            row
            async for some in in_slices(kept)
            for row in some
            if row[0] not in doubted or guard.sees(collection, row[0])
        ]

    async def look_again(self, collection: Collection, doubted: Records, may_be_partial: bool = False) -> None:
        """At records that do not match. Another gateway may have edited one, or a query have left fields out."""
        lacking = [
            one
            async for some in in_slices(list(doubted) if may_be_partial else [])
            for one in some
            if fingerprints.of(collection, doubted[one], needs_all=True) is None
        ]
        if len(lacking) > AT_ONCE and collection not in self._whole:  # once, for all of a list's pages
            self._whole[collection] = await self._lists.by_ids(collection, self._guard.ids_in_sight(collection))
        whole = self._whole.get(collection) or (await self._lists.by_ids(collection, lacking) if lacking else {})
        records = {one: whole.get(one) or record for one, record in doubted.items()}
        if self._reconciler:
            await self._reconciler.hear_of_edits(collection, records)
        async for some in in_slices(list(records)):
            for record_id in some:
                self._guard.compare(collection, record_id, records[record_id])

    async def in_sight(self, collection: Collection) -> Records:
        """All that the service has and the caller may view."""
        records = await self._lists.completed(collection, self._guard.parents_in_sight)
        return dict(await self.visible(collection, list(records.items())))

    async def _list(self, body: bytes, shows: Mention) -> bytes:
        collection = shows.collection
        records = (answers.listed_in if self._policy.strict else answers.records_in)(body, shows.pointer)
        rows = await answers.rows_of(records, shows)
        if collection.parent and is_cut(collection, len(records)) and self._asks_for_all(collection):
            parents = self._guard.parents_in_sight(self._policy.collections[collection.parent])
            rows = list((dict(rows) | await self._lists.under(collection, parents)).items())
        self.note_beside(body)
        return self.around(body, shows, await self.visible(collection, rows))

    def _beside(self) -> list[Mention]:
        """What is embedded in the answer but outside its list. Of several in one array, each has its own items."""
        assert self._rule.shows
        keys = answers.split(self._rule.shows.pointer)[0]
        outside = [one for one in self._rule.embeds if one.pointer.steps[: len(keys)] != keys]
        outermost: dict[tuple[str, ...], Mention] = {}
        for mention in sorted(outside, key=lambda mention: len(mention.pointer.steps)):
            to_list, to_id = answers.split(mention.pointer)
            outermost.setdefault(mention.pointer.steps[: len(to_list) + 1] if to_list else to_id[:-1], mention)
        return list(outermost.values())

    def note_beside(self, page: bytes) -> None:
        for mention in self._beside() if self._rule.embeds and page else ():
            to_list, to_id = answers.split(mention.pointer)
            with answers.expecting(mention.pointer):
                for record in documents.find(page, mention.pointer.steps[: len(to_list) + 1]) if to_list else ():
                    record_id = mention.collection.id_in(documents.value_at(record, to_id))
                    if record_id and self._guard.sees(mention.collection, record_id, record):
                        self._included[mention, record_id] = record

    def around(self, first: bytes, shows: Mention, rows: list[answers.Row]) -> bytes:
        """The answer that lists these records. `first` is the service's own, or its first page."""
        records = [record for _, record in rows]
        self._guard.note_listed(shows.collection, map(itemgetter(0), rows))
        body = answers.with_records(first or b"null", shows.pointer, records, self._rule.keeps)
        arrays: dict[tuple[str, ...], list[Raw]] = {}
        for mention in self._beside() if self._rule.embeds else ():
            if to_list := answers.split(mention.pointer)[0]:
                arrays[to_list] = []
            elif steps := mention.pointer.steps[:-1] or mention.pointer.steps:
                body = documents.put(body, steps, next(iter(documents.find(first, steps)), documents.NULL))
        for mention, record in embedded.referred_to(records, self._included):
            arrays[answers.split(mention.pointer)[0]].append(record)
        for steps, included in arrays.items():
            body = documents.put(body, steps, documents.array(included))
        return body

    def _asks_for_all(self, collection: Collection) -> bool:
        narrowed = self._inputs.given(Pointer("query", (self._policy.parent_key(collection),)))
        return self._rule is self._policy.list_of(collection) and not narrowed

    async def _one(self, body: bytes, shows: Mention) -> bytes:
        collection, steps = shows.collection, shows.pointer.steps
        record_id = collection.id_in(answers.field_of(Raw(body), *steps))
        if record_id is not None and collection.fingerprint:
            record = documents.find(body, steps[:-1])[0] if len(steps) > 1 else Raw(body)
            if self._reconciler and not self._guard.has_fingerprint(collection, record_id):
                await self._reconciler.go_through(collection, [(record_id, record)])
            if not self._guard.matches(collection, record_id, record):
                await self.look_again(collection, {record_id: record}, may_be_partial=bool(self._inputs.query))
        try:
            await self._guard.require("view", collection, [record_id])
        except Hidden:
            return bytes(await self._namesake(shows.collection))
        return body

    async def _namesake(self, collection: Collection) -> Raw:
        """The service gives the first record of a name, whoever made it. The caller may have one too."""
        if field := self._rule.find_by:
            [name] = self._inputs.at(Pointer("path", (field,)))
            for record_id, record in (await self.in_sight(collection)).items():
                if answers.field_of(record, field) == name:
                    self._guard.note_listed(collection, [record_id])
                    return record
        raise Hidden
