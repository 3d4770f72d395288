"""Keeps the owners in step with one write: claims names before it, and notes what it made or deleted after it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from urllib.parse import unquote

from gatekeeper.core import waits
from gatekeeper.core.errors import BadGateway, Forbidden, Invalid, Refusal, Taken, Unavailable
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.insisting import insist, not_recorded
from gatekeeper.core.owners import answers, ledger
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.inputs import Inputs, unjudgeable
from gatekeeper.core.owners.lists import Lists, Records
from gatekeeper.core.owners.turns import Turns
from gatekeeper.core.owners.walking import told
from gatekeeper.core.policies import ids
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Collection, Mention, Policy, Rule
from gatekeeper.core.wall.replies import Reply
from gatekeeper.stores.records import Owner

FREED_SECONDS = 1  # until every gateway has heard that a name is free, its last owner could read what is put there
SEE_OTHER = 303  # how some services point at what a write has made
LOST = (502, 504)  # from a proxy in front of the service, which may be at work still

Named = tuple[Collection, str]  # a record, by its collection and its id

_LOCATION = Pointer("header", ("Location",))

log = logging.getLogger("gatekeeper")


class Recorder:
    def __init__(
        self, guard: Guard, lists: Lists, policy: Policy, rule: Rule, inputs: Inputs, doubt_seconds: float
    ) -> None:
        self._guard = guard
        self._lists = lists
        self._policy = policy
        self._rule = rule
        self._chosen = [named for mention in rule.chooses for named in self._named(inputs, mention, required=True)]
        self._doomed = [named for mention in rule.deletes for named in self._named(inputs, mention, required=False)]
        self._names = [named for named in (*self._chosen, *self._doomed) if named[0] in policy.chosen]
        # Where new records are told by comparing two lists, nothing else may be added between the two.
        made = [*(one.collection for one in (*rule.chooses, *rule.returns)), *(one for one, _ in rule.adds)]
        keys = [*(self._key(one) for one in made if one in policy.counted), *(self._key(*one) for one in self._names)]
        self._turns = Turns(guard.state, list(dict.fromkeys(keys)), ledger.party_of(guard.user), doubt_seconds)
        self._unproven = ""  # why nothing shows that it made a record
        self._free: list[Named] = []
        self._before: dict[Collection, Records | None] = {}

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
            if owner is None:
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
                draft.put(ledger.made_by(self._guard.user, self._key(collection, name), collection))

    async def _list_before(self) -> None:
        for collection, count in self._rule.adds:
            if count == "several" and (seconds := self._turns.others_doubt(self._key(collection))):
                message = f"An earlier write to this service got no answer. Try again in {waits.wait(seconds)}."
                raise Unavailable(message, code="busy")
            self._before[collection] = await self._lists.whole(collection)

    # During

    async def around(self, actor: Actor, send: Callable[[], Awaitable[Reply]]) -> Reply:
        """`send` raises BadGateway if the request may have arrived, and any other refusal only if it has not."""
        state, turns = self._guard.state, self._turns
        state.require_store()
        async with turns.taken():
            await self.check()
            await self._list_before()
            if self._free:
                await asyncio.sleep(max(turns.others_doubt(self._key(*named)) for named in self._free))
                await state.change(actor, self._claim)
            owners = self._owners_of([*self._doomed, *self._chosen])
            turns.leave_doubt = turns.doubt_seconds
            try:
                reply = await send()
            except BadGateway:
                raise
            except Refusal:
                turns.leave_doubt = 0
                await self._forget(actor, owners, self._free)
                raise
            if reply.status not in LOST:
                turns.leave_doubt = 0
                await self._record(actor, reply, owners)
            return reply

    def _owners_of(self, records: Iterable[Named]) -> dict[Named, Owner | None]:
        return {named: self._guard.owner_of(*named) for named in records}

    # After

    async def _record(self, actor: Actor, reply: Reply, owners: dict[Named, Owner | None]) -> None:
        succeeded = reply.status < 300 or reply.status == SEE_OTHER
        try:
            made = await self._made(reply, succeeded)
            gone = self._doomed if succeeded else await self._unlisted()
        except BadGateway as error:
            if not succeeded:
                return
            raise not_recorded(error.cause) from error
        # Numbers are given anew when a service's database is replaced. Any other id that has an owner is not new.
        owned = self._owners_of(made).items()
        known = {named: owner for named, owner in owned if owner and (self._policy.strict or named[0].ids != "integer")}
        if new := [named for named in made if named not in known]:
            await insist(self._guard.state, actor, lambda draft: self._note(draft, new))
        await self._forget(actor, owners, gone)
        if not all(self._guard.verdict("view", owner).allowed for owner in known.values()):
            raise Taken("The service answered with a record that is not your tenant's.")
        if self._unproven and succeeded and self._policy.strict and not self._guard.exempt:
            raise not_recorded(self._unproven)  # and its answer may be about anything

    async def _made(self, reply: Reply, succeeded: bool) -> list[Named]:
        made: list[Named] = []
        for mention in self._rule.returns if succeeded else ():
            found = await self._returned(reply, mention)
            if None in found:
                self._unproven = f"The answer has no id at {mention.pointer}."
                self._warn(mention.collection, self._unproven)
            made += [(mention.collection, record_id) for record_id in found if record_id is not None]
        for collection, count in self._rule.adds:
            if not succeeded and count == "one":  # of several, a failure may have left some
                continue
            before, after = self._before[collection], await self._lists.whole(collection)
            new = [] if before is None or after is None else [one for one in after if one not in before]
            if before is None or after is None or (count == "one" and len(new) != 1):
                self._warn(collection, why := "The service's list does not show which record this write made.")
                self._unproven = self._unproven or ("" if new else why)
            else:
                made += [(collection, record_id) for record_id in new]
        return made

    async def _returned(self, reply: Reply, mention: Mention) -> list[str | None]:
        """With None for a record whose id cannot be read."""
        collection, pointer = mention.collection, mention.pointer
        if pointer.source == "header" or reply.status == SEE_OTHER:
            given = str(told(reply, pointer if pointer.source == "header" else _LOCATION) or "")
            return [collection.id_in(_last_segment(given, self._policy.read_of(collection), self._policy.base))]
        if not pointer.is_list:
            return [collection.id_in(told(reply, pointer))]
        records = (answers.listed_in if self._policy.strict else answers.records_in)(reply.body or b"[]", pointer)
        found = [record_id for record_id, _ in await answers.rows_of(records, mention)]
        return [*found, *[None] * (len(found) < len(records))]

    def _warn(self, collection: Collection, why: str) -> None:
        service = self._guard.service.name
        log.warning("A new %s in %s is hidden until an admin assigns it. %s", collection.name, service, why)

    def _note(self, draft: Draft, made: list[Named]) -> None:
        if self._turns.are_held(draft) or not self._rule.adds:
            for collection, record_id in made:
                draft.put(ledger.made_by(self._guard.user, self._key(collection, record_id), collection))

    async def _unlisted(self) -> list[Named]:
        """After a failure: of the names that it claimed or was to delete, those that hold nothing."""
        names = [*self._free, *(named for named in self._doomed if named in self._names)]
        listed = {collection: await self._lists.whole(collection) for collection in {one for one, _ in names}}
        return [(one, name) for one, name in names if (records := listed[one]) is not None and name not in records]

    async def _forget(self, actor: Actor, owners: dict[Named, Owner | None], gone: list[Named]) -> None:
        """Only an owner that is still the same: a service may have given the id to a new record since."""

        def forget(draft: Draft) -> None:
            draft.delete(*(owner for owner in map(owners.get, gone) if owner and draft.owners.get(owner.id) == owner))

        if gone:
            self._turns.leave_doubt = FREED_SECONDS if self._names else 0
            await insist(self._guard.state, actor, forget)


def _last_segment(location: str, read: Rule | None, base: str) -> str | None:
    """A header may hold just the id, or the record's address. That must be the one at which it is read."""
    *above, last = location.partition("?")[0].partition("#")[0].rstrip("/").split("/")
    expected = read.path.removeprefix(base.strip("/")).strip("/").split("/")[:-1] if read else []
    return unquote(last) if last and (not above or above[len(above) - len(expected) :] == expected) else None
