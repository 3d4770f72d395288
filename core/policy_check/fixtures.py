"""Makes the check's records, fills in the requests that name them, and removes them again."""

import uuid
from typing import Any

from msgspec.structs import replace

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import calls, marks, records, slots, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.finding import Finder
from gatekeeper.core.policy_check.harness import Harness, Outcome, Tenant, is_success
from gatekeeper.core.policy_check.records import Kind, Record
from gatekeeper.core.policy_check.slots import Slot


class CannotTry(Exception):
    """A request cannot be made. The text says why."""


class Fixtures:
    def __init__(self, harness: Harness) -> None:
        self.finder = Finder(harness)
        self.kinds: list[Kind] = []  # that can be made, parents first
        self.records: list[Record] = []  # in the order of their making
        self._harness = harness
        self._policy = policy = harness.policy
        self._first: dict[tuple[Kind, Tenant], Record] = {}
        self.slots = {rule.name: slots.slots_of(policy, rule) for rule in policy.rules}

    # Making

    async def send(
        self, who: Tenant, call: Call, kind: Kind | None = None, direct: bool = False
    ) -> tuple[Outcome, Record | None]:
        """Any write that may make a record goes through here, so that the record is removed in the end."""
        outcome = await (self._harness.direct if direct else self._harness.send)(who, call)
        may_create = call.rule.method == "POST" or slots.created_by(call.rule)
        if not (may_create and outcome.served and is_success(outcome.served_status)):
            return outcome, None
        kind = kind or self.kind_of(call.rule) or Kind(call.rule, slots.listed_at(self._policy, call.rule.shape))
        known = {str(one.stored) for one in self.records if not one.gone and one.kind.collection == kind.collection}
        if record := await self.finder.made_by(kind, who, call, outcome.served, known):
            if outcome.ok and not record.is_numbered:
                record.id = _as_told(call, outcome) or record.id
            record.parents = [one for one in self.records if not one.gone and self._names(call, one)]
            self.records.append(record)
        return outcome, record

    def _names(self, call: Call, record: Record) -> bool:
        given = [
            call.at(slot.pointer) for slot in self.slots[call.rule.name] if slot.collection == record.kind.collection
        ]
        return any(value in (record.id, self.reference(record)) for value in given)

    def kind_of(self, rule: Rule) -> Kind | None:
        return next((kind for kind in self.kinds if kind.rule is rule), None)

    def kind_for(self, rule: Rule, slot: Slot) -> Kind | None:
        """Of several in a collection, the one that is made at this path."""
        kinds = [kind for kind in self.kinds if kind.collection == slot.collection]
        above = slots.above(rule, slot.pointer) if slot.pointer.source == "path" else None
        return min(kinds, key=lambda kind: kind.rule.shape != above, default=None)

    async def creating(self, kind: Kind, who: Tenant, links: bool = True) -> Call:
        call = calls.from_example(kind.rule, kind.example)
        for mention in kind.rule.chooses:
            if not marks.found_in(call.at(mention.pointer)):
                ids = {"integer": records.unused_id(1), "uuid": str(uuid.uuid4()), "hex": uuid.uuid4().hex[:24]}
                call = call.having(mention.pointer, ids.get(mention.collection.ids) or marks.word())
        return await self.filled(replace(call, media=kind.media), who, links and kind.links)

    async def make(self, kind: Kind, who: Tenant) -> Record:
        outcome, record = await self.send(who, await self.creating(kind, who), kind)
        if record is None or not outcome.ok:
            raise CannotTry(f"another {kind.collection} could not be made: {outcome}")
        return record

    async def first(self, kind: Kind, who: Tenant) -> Record:
        """The record that most requests name. It is made again if a fault has done away with it."""
        record = self._first.get((kind, who))
        if record is None or record.gone:
            record = next((one for one in self.records if one.kind is kind and one.who == who and not one.gone), None)
            self._first.pop((kind, who), None)
            record = self._first[kind, who] = record or await self.make(kind, who)
        return record

    async def spare(self, kind: Kind, who: Tenant) -> Record:
        """One that may be spoilt, if it can be removed afterwards with `done_with`."""
        first = await self.first(kind, who)
        return await self.make(kind, who) if kind.removable else first

    async def done_with(self, record: Record | None) -> None:
        if record and record not in self._first.values():
            await self.remove(record)

    # Naming

    def reference(self, record: Record, value: Any = None) -> Any:
        return records.reference(
            self._policy.collections.get(record.kind.collection), record.id if value is None else value
        )

    def naming(self, call: Call, pointer: Pointer, record: Record, value: Any = None) -> Call:
        """With the record's id there, or with `value` in its place. A record's own id key takes no URL."""
        value = record.id if value is None else value
        is_bare = pointer.source != "body" or (len(pointer.steps) == 1 and pointer.steps[0] in slots.ID_KEYS)
        return call.having(pointer, value if is_bare else self.reference(record, value))

    async def filled(self, call: Call, who: Tenant, links: bool = False, subject: Record | None = None) -> Call:
        """With the tenant's own records in its slots. `links`: in those that may be left out, too."""
        rule, related = call.rule, [subject, *subject.parents] if subject else []
        for slot in self.slots[rule.name]:
            kind, is_optional = self.kind_for(rule, slot), slot.pointer.optional
            is_own_kind = kind is not None and kind.rule is rule and (kind, who) not in self._first
            if is_optional and not (links and kind and not is_own_kind):
                call = _without(call, slot.pointer)
                continue
            if not slot.mention and call.at(slot.pointer) and slots.is_read(rule):  # a write gets one of our own
                continue
            if kind is None or is_own_kind:
                call = self._with_common(call, slot)
                continue
            record = next((one for one in related if one.kind.collection == slot.collection), None)
            record = record or await self.first(kind, who)
            if slot.is_subject and not slots.is_read(rule) and not await self.may_write(call, slot, record):
                raise CannotTry(f"nothing proves that {slot.pointer} would name the check's own {slot.collection}.")
            call = self.naming(call, slot.pointer, record)
        return call

    def _with_common(self, call: Call, slot: Slot) -> Call:
        collection = self._policy.collections[slot.collection]
        listing = self._policy.list_of(collection)
        seeds = sorted(self.finder.before.get(listing.shape, ())) if listing and collection.seeded else []
        if not seeds or not slot.mention or (slot.is_subject and not slots.is_read(call.rule)):
            raise CannotTry(f"no {slot.collection} could be made.")
        return call.having(slot.pointer, int(seeds[0]) if collection.ids == "integer" else seeds[0])

    async def may_write(self, call: Call, slot: Slot, record: Record) -> bool:
        """Whether its id means this very record there. A number may be another collection's too."""
        rule, pointer = call.rule, slot.pointer
        if not (record.is_new and record.is_numbered):
            return record.is_new
        if pointer.source != "path":
            home = slots.home_of(self._policy, rule.shape) if not slots.created_by(rule) else None
            return home in (None, record.kind.rule)
        home = slots.home_of(self._policy, slots.above(rule, pointer))
        if home is record.kind.rule:
            return True
        path = "/".join(rule.segments[: rule.position(pointer) + 1]) + "/" * rule.path.endswith("/")
        address = Call(Rule(method="GET", path=path), {"path": call.having(pointer, record.stored).values["path"]})
        if await self.finder.shows(address, record) is not None:
            return True
        there = await self._harness.direct(record.who, address)
        return there.json == record.seen if there.ok else home is None and slot.mention is not None

    # Removing

    async def remove(self, record: Record) -> bool:
        """Past the gateway, so that it works under a wrong policy too."""
        if record.gone or not record.is_new:
            return record.gone
        state = await self.finder.state_of(record) if record.address else {}
        is_gone = state is None or bool(state and record.marks and not marks.found_in(state))  # its id is another's
        for call in [] if is_gone else await self.deletes(record):
            outcome = await self._harness.direct(record.who, call)
            if is_gone := outcome.ok or await self.finder.state_of(record) is None:
                break
        if is_gone:
            await self.forget(record)
        return is_gone

    async def forget(self, record: Record) -> None:
        record.gone = True
        if not any(one.stored == record.stored and one.kind is record.kind and not one.gone for one in self.records):
            await self.assign(record, None)

    async def assign(self, record: Record, who: Tenant | None) -> None:
        try:
            await self._harness.assign(record.kind.collection, record.stored, who)
        except Invalid:  # the policy has the wrong type for its id, or no collection
            return

    async def review(self) -> None:
        """After a write that may have deleted more than it named."""
        for record in self.records:
            if not record.gone and await self.finder.state_of(record) is None:
                await self.forget(record)

    async def deletes(self, record: Record) -> list[Call]:
        found = []
        for rule in self._policy.rules:
            in_rule = self.slots[rule.name]
            subjects = [slot for slot in in_rule if slot.is_subject and slot.collection == record.kind.collection]
            is_last = subjects and (subjects[0].pointer.source != "path" or "{" in rule.segments[-1] or rule.deletes)
            if not (is_last and slots.is_delete(rule)):
                continue
            call = calls.from_example(rule, rule.example)
            for slot in in_rule:
                named = (one for one in (record, *record.parents) if one.kind.collection == slot.collection)
                if one := next(named, None):
                    call = call.having(slot.pointer, one.stored)
            is_whole = all(call.at(pointer) is not None for pointer in calls.placeholders(rule))
            if is_whole and await self.may_write(call, subjects[0], record):
                found.append(call)
        if record.address:  # where it has just been seen. Few policies describe every route
            found.append(replace(record.address, method="DELETE"))
        return list({str(call): call for call in found}.values())

    async def clear(self) -> list[Record]:
        """Children first. Returns those that stay."""
        for record in reversed(self.records):
            await self.remove(record)
        left = [one for one in self.records if not one.gone and not await self.remove(one)]
        return [record for record in left if await self.finder.state_of(record) is not None]


def _as_told(call: Call, outcome: Outcome) -> Any:
    """The gateway may give the service another id than its client knows."""
    for mention in (*call.rule.chooses, *call.rule.returns):
        pointer = mention.pointer
        value = trees.at(outcome.json, pointer.steps) if pointer.source == "answer" else call.at(pointer)
        return value if isinstance(value, str) else None
    return None


def _without(call: Call, pointer: Pointer) -> Call:
    """An example may have the rest of a reference, such as its type."""
    keys = slots.reference_in(pointer.steps) if pointer.source == "body" else []
    return replace(call, values=call.values | {"body": trees.without(call.values.get("body"), keys)}) if keys else call
