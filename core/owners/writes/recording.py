"""Keeps the owners in step with one write: claims names before it, and notes what it made or deleted after it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Container, Iterable

from gatekeeper.core.errors import BadGateway, Forbidden, Invalid, Refusal, Taken, Unavailable
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.retries import change_with_retries, not_recorded
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.client import Records, ServiceClient
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.inputs import Inputs, unjudgeable
from gatekeeper.core.owners.reconciler import Reconciler
from gatekeeper.core.owners.writes.create_queue import CreateQueue
from gatekeeper.core.owners.writes.created import SEE_OTHER, Finder, Made
from gatekeeper.core.owners.writes.leases import Lease
from gatekeeper.core.policies import ids
from gatekeeper.core.policies.rules import Collection, Mention, Policy, Rule
from gatekeeper.core.wall.replies import Reply
from gatekeeper.stores.records import Owner, tag_of

FREED_SECONDS = 1  # until every gateway has heard that a name is free, its last owner could read what is put there
LOST = (502, 504)  # from a proxy in front of the service, which may be at work still

Named = tuple[Collection, str]  # a record, by its collection and its id


log = logging.getLogger("gatekeeper")


class Recorder:
    def __init__(
        self,
        guard: Guard,
        lists: ServiceClient,
        policy: Policy,
        rule: Rule,
        inputs: Inputs,
        doubt_seconds: float,
        owner: Owner | None = None,
        fresh: Container[str] = (),
    ) -> None:
        """`owner` is what new records get, but for its id. `fresh` are the keys of the tagged names that are new."""
        self._fresh = fresh
        self._guard = guard
        self._lists = lists
        self._policy = policy
        self._owner = owner or ledger.own(guard.user)
        self._chosen = [named for mention in rule.chooses for named in self._named(inputs, mention, required=True)]
        self._doomed = [named for mention in rule.deletes for named in self._named(inputs, mention, required=False)]
        self._names = [named for named in (*self._chosen, *self._doomed) if named[0] in policy.chosen]
        # A tag keeps a name from ever changing hands. Any other is written to in turns.
        contested = [self._key(*named) for named in self._names if named[0] not in policy.tagged]
        self._turns = Lease(guard.state, list(dict.fromkeys(contested)), self._owner.party, doubt_seconds)
        counted = [self._key(one) for one in rule.made if one in policy.counted]
        self._line = CreateQueue(guard.state, counted, self._owner, bool(rule.adds), doubt_seconds)
        self._reconciler = Reconciler(guard.state, guard.service, lists)
        self._finder = Finder(guard.service, policy, rule, lists, self._line, self._reconciler)
        self._free: list[Named] = []

    def _key(self, collection: Collection, record_id: str | None = None) -> str:
        return ledger.key_of(self._guard.service, collection, record_id)

    def _named(self, inputs: Inputs, mention: Mention, required: bool) -> list[Named]:
        found = [mention.collection.id_in(value) for value in inputs.at(mention.pointer)]
        if required and not self._guard.exempt and (None in found or not (found or mention.pointer.is_list)):
            kind = f"{mention.collection.ids}, of at most {ids.LONGEST} characters"
            raise Invalid(f"{mention.pointer} must be an id ({kind}).", code="unjudgeable")
        return [(mention.collection, record_id) for record_id in found if record_id is not None]

    # Before

    async def check(self) -> None:
        """The checks that ask the service. They change nothing."""
        self._free = await self._free_names()
        await self._follow_deletes()

    async def _free_names(self) -> list[Named]:
        """Of the names that the request gives, those that nobody has. Refuses any that is someone else's."""
        guard, free = self._guard, []
        listed: dict[Collection, Records | None] = {}
        for collection, name in self._chosen:
            owner = guard.owner_of(collection, name)
            if owner is None and collection in self._policy.tagged:
                if tag_of(name):  # any other is from before, and its caller sees everything
                    free.append((collection, name))
                    continue
            elif owner is None:
                if collection not in listed:
                    listed[collection] = await self._lists.whole(collection)
                if (existing := listed[collection]) is None and not guard.exempt:
                    raise unjudgeable("the service's list is too long to show whether a name is free")
                in_doubt = self._turns.others_doubt(self._key(collection, name)) > FREED_SECONDS
                if existing is not None and name not in existing and not in_doubt:
                    free.append((collection, name))
                    continue
            self._require_own(name, owner)
        return free

    def _require_own(self, name: str, owner: Owner | None) -> None:
        verdict = self._guard.verdict(self._guard.action, owner)
        if verdict.code in ("not_owned", "common_record"):
            raise Taken(f"The name {name[:80]!r} is taken. Choose another. Nothing was stored.")
        verdict.enforce()
        if owner and owner.id in self._fresh and owner.place not in ("", self._owner.place):
            raise Unavailable("Another upload of this name has just begun. Try again.", code="busy")

    async def _follow_deletes(self) -> None:
        seen = set(self._doomed)
        for collection, record_id in self._doomed:  # which grows as children are found
            for child in self._policy.children_of(collection):
                for child_id in await self._lists.of(child, record_id):
                    if not self._guard.verdict("delete", self._guard.owner_of(child, child_id)).allowed:
                        raise Forbidden("This would also delete a record that you may not delete.", code="cascade")
                    if (child, child_id) not in seen:
                        seen.add((child, child_id))
                        self._doomed.append((child, child_id))

    def _claim(self, draft: Draft) -> None:
        for collection, name in self._free:
            if owner := draft.owners.get(self._key(collection, name)):  # an admin has assigned it meanwhile
                self._require_own(name, owner)
            else:
                draft.put(ledger.like(self._owner, self._key(collection, name), collection))

    # During

    async def around(self, actor: Actor, send: Callable[[], Awaitable[Reply]]) -> Reply:
        """`send` raises BadGateway if the request may have arrived, and any other refusal only if it has not."""
        state, turns, line = self._guard.state, self._turns, self._line
        state.require_store()
        for (_, name), owner in self._owners_of(self._chosen).items():  # or it would wait for its owner's writes
            if owner:
                self._require_own(name, owner)
        async with turns.taken(), line.joined():
            await self.check()
            await self._finder.look_before()
            if self._free:
                await asyncio.sleep(max(turns.others_doubt(self._key(*named)) for named in self._free))
                await state.change(actor, self._claim)
            owners = self._owners_of([*self._doomed, *self._chosen])
            turns.leave_doubt, line.lost = turns.doubt_seconds, True
            try:
                reply = await send()
            except BadGateway:
                raise
            except Refusal:
                turns.leave_doubt, line.lost = 0, False
                await self._forget(actor, owners, self._free)
                raise
            if reply.status not in LOST:
                turns.leave_doubt, line.lost = 0, False
                await self._record(actor, reply, owners)
            return reply

    def _owners_of(self, records: Iterable[Named]) -> dict[Named, Owner | None]:
        return {named: self._guard.owner_of(*named) for named in records}

    # After

    async def _record(self, actor: Actor, reply: Reply, owners: dict[Named, Owner | None]) -> None:
        succeeded, guard, line = reply.status < 300 or reply.status == SEE_OTHER, self._guard, self._line
        line.unaccounted = reply.status >= 500
        try:
            made = await self._finder.made(reply, succeeded)
            gone = self._doomed if succeeded else await self._unlisted()
        except BadGateway as error:
            line.unaccounted = True
            if not succeeded:
                return
            raise not_recorded(error.cause) from error
        if made:
            was_unaccounted, line.unaccounted = line.unaccounted, True
            await change_with_retries(guard.state, actor, lambda draft: self._note(draft, made, reply.status))
            line.unaccounted = was_unaccounted
        await self._forget(actor, owners, gone)
        if succeeded:
            await self._keep(actor, [owners[named] for named in self._chosen if tag_of(named[1]) and named not in gone])
        for one in () if guard.exempt else made:
            owner = guard.state.view.owners.get(self._key(one.collection, one.id))
            if owner is None and not one.was_there:
                raise not_recorded(f"Its id had another owner. A fingerprint would tell {one.collection.name}s apart.")
            if not (owner and ledger.is_like(owner, self._owner)) and not guard.verdict("view", owner).allowed:
                raise Taken("The service answered with a record that is not your tenant's.")
        if self._finder.unproven and succeeded and self._policy.strict and not guard.exempt:
            raise not_recorded(self._finder.unproven)  # and its answer may be about anything

    def _note(self, draft: Draft, made: list[Made], status: int) -> None:
        """A record that was there before keeps its owner. Where that cannot be told, it is nobody's."""
        keys = [self._key(one.collection, one.id) for one in made]
        for key, one in zip(keys, made, strict=True):
            new, old = ledger.like(self._owner, key, one.collection, one.fingerprint), draft.owners.get(key)
            has_lapsed = old and ledger.has_lapsed(draft, self._guard.service, one.collection, old.fingerprint)
            is_same = old is not None and one.is_same_as(old, status, bool(has_lapsed and one.collection.fingerprint))
            if old and is_same is None and not ledger.is_like(old, new):
                draft.delete(old)
            elif not (is_same or (one.was_there and old is None)):
                draft.put(new)
        self._line.tell(draft, keys)

    async def _unlisted(self) -> list[Named]:
        """After a failure: of the names that it claimed or was to delete, those that hold nothing."""
        names = [*self._free, *(named for named in self._doomed if named in self._names)]
        listed = {collection: await self._lists.whole(collection) for collection in {one for one, _ in names}}
        return [(one, name) for one, name in names if (records := listed[one]) is not None and name not in records]

    async def _keep(self, actor: Actor, owners: list[Owner | None]) -> None:
        """A tagged name takes no turns, so a delete or a failed upload may have let its owner go meanwhile."""

        def lost(view: View) -> list[Owner]:
            return [owner for owner in owners if owner and view.owners.get(owner.id) is None]

        if lost(self._guard.state.view):
            await change_with_retries(self._guard.state, actor, lambda draft: list(map(draft.put, lost(draft))))

    async def _forget(self, actor: Actor, owners: dict[Named, Owner | None], gone: list[Named]) -> None:
        """Only an owner that is still the same: a service may have given the id to a new record since."""

        def forget(draft: Draft) -> None:
            draft.delete(*(owner for owner in map(owners.get, gone) if owner and draft.owners.get(owner.id) == owner))

        for named in gone:
            self._reconciler.forget(*named)
        if gone:
            self._turns.leave_doubt = FREED_SECONDS if self._names else 0
            await change_with_retries(self._guard.state, actor, forget)
