"""Finds the keys of a write that refer to a record, and that the policy lets pass unjudged."""

import re
from collections.abc import Callable
from typing import Any

from gatekeeper.core.policies import keys as policy_keys
from gatekeeper.core.policies.pointers import EACH, Pointer
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import embedding, foreign, marks, queries, records, slots, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.records import Kind, Record
from gatekeeper.core.policy_check.report import line
from gatekeeper.core.policy_check.trial import Trial, allows

Form = tuple[tuple[str, ...], Callable[[Any], Any]]  # the steps from a key on to the id, and the value for an id

_ID_LIKE = re.compile(r"\d+|[\w-]*\d[\w-]{11,}|\S*/[\w-]+/?")
_ENDS_IN_ID = re.compile(r"([_-][iI][dD]|I[dD])s?$")


async def link_to_foreign_records(trial: Trial) -> None:
    for rule, kind in trial.saves():
        with trial.trying(rule):
            await _Links(trial, rule, kind).run()


class _Links:
    """Of one route, which writes the stranger's records of one kind."""

    def __init__(self, trial: Trial, rule: Rule, kind: Kind) -> None:
        self._trial = trial
        self._fixtures = trial.fixtures
        self._rule = rule
        self._kind = kind
        self._is_harmless = kind.removable or kind.rule is not rule  # to send: it leaves no record behind
        self._listed = [trees.keys_of(policy_keys.steps_of(key)) for key in (rule.body.listed if rule.body else ())]
        self._spare: Record | None = None  # for an edit, until it takes a value
        self._links = True  # whether to send the optional references, which may outweigh the key that is tried

    async def run(self) -> None:
        record, call = await self._fixtures.first(self._kind, "stranger"), await self._trial.own_call(self._rule)
        await self._find_ignored_pointers(record)
        told = self._told_keys(record, call)
        if any(pointer.optional for pointer in self._rule.body_pointers) and self._is_harmless:
            self._links = False
            self._links = await self._takes({}) is None
        for pointer in told:
            given = call.at(pointer)
            held = trees.at(record.seen, pointer.steps) if given is None else given
            if target := self._target(pointer):
                if not (marks.found_in(given) and isinstance(given, str)):
                    await self._named_key(pointer, target, is_guess=False, is_list=isinstance(held, list))
            elif self._may_refer(pointer, held):
                await self._other_key(pointer, isinstance(held, list), is_unknown=held in (None, "", []))
        for pointer in await self._worth_guessing(record, call):
            if pointer not in told and (target := self._target(pointer)):
                await self._named_key(pointer, target, is_guess=True)
        await self._fixtures.done_with(self._spare)

    def _target(self, pointer: Pointer) -> Kind | None:
        name = slots.named_by(self._trial.policy, pointer.steps)
        return next((kind for kind in self._fixtures.kinds if kind.collection == name), None)

    def _may_refer(self, pointer: Pointer, held: Any) -> bool:
        """By its value. To try it may make a record, so where that would stay, only by its name."""
        if _ENDS_IN_ID.search(pointer.steps[-1]):
            return not marks.found_in(held)
        value = held[0] if held and isinstance(held, list) else held or None
        is_id_like = value is None or (type(value) in (int, str) and bool(_ID_LIKE.fullmatch(str(value))))
        is_deep = any(
            len(listed) < len(pointer.steps) - 1 for listed in self._listed if pointer.steps[: len(listed)] == listed
        )
        return is_id_like and self._is_harmless and not (is_deep or marks.found_in(value))

    def _unjudged(self, record: Record, keys: list[tuple[str, ...]]) -> list[Pointer]:
        rule = self._rule
        judged = [trees.keys_of(one.steps) for one in (*rule.body_pointers, *foreign.id_keys(rule, record))]
        passing = [steps for steps in keys if steps and steps not in judged and allows(rule, trees.put({}, steps, 1))]
        return [Pointer("body", steps) for steps in dict.fromkeys(passing)]

    def _told_keys(self, record: Record, call: Call) -> list[Pointer]:
        """By this route, by the record, or by another route that writes it."""
        policy = self._trial.policy
        siblings = [other for other in policy.rules if other.shape.startswith(self._kind.rule.shape)]
        elsewhere = [trees.keys_of(one.steps) for other in siblings for one in other.body_pointers]
        in_query = [key for key in queries.open_keys(self._rule, ()) if slots.named_by(policy, [key])]
        in_body = self._unjudged(record, [*self._listed, *_keys_in(record, call), *elsewhere])
        return [*in_body, *(Pointer("query", (key,)) for key in in_query)]

    async def _worth_guessing(self, record: Record, call: Call) -> list[Pointer]:
        """Where any key may stand. All are sent at once first: most services take no notice of them."""
        objects = {steps[:depth] for steps in _keys_in(record, call) for depth in range(len(steps))}
        objects = {one for one in objects if one in self._listed or self._rule.body is None}
        names = [one.format(kind.collection) for kind in self._fixtures.kinds for one in ("{}", "{}s", "{}Id", "{}_id")]
        guesses = [(*above, name) for above in sorted(objects) for name in names]
        keys = (trees.keys_of(pointer.steps) for pointer in self._rule.body_pointers)
        found = self._unjudged(record, guesses + [(*steps[:-1], f"{steps[-1]}+") for steps in keys if steps])
        found = [pointer for pointer in found if call.at(pointer) is None]
        unused = records.unused_id(1)
        state = await self._takes(dict.fromkeys(found, unused)) if found else ""
        can_embed = any(queries.variations(self._trial, rule) for rule in embedding.reads_of(self._trial, record))
        return found if state is None or (can_embed and str(unused) in state) else []

    def _forms(self, pointer: Pointer, record: Record) -> list[Form]:
        """How services take a reference."""
        forms: list[Form] = [((), lambda value: self._fixtures.reference(record, value))]
        if pointer.source == "body":
            sort = trees.at(record.seen, ("data", "type"))
            forms += [((EACH,), lambda value: [self._fixtures.reference(record, value)])]
            forms += [(("id",), lambda value: {"id": value} | ({"type": sort} if sort else {}))]
            forms += [((), lambda value: f"/{record.call.path.rstrip('/')}/{value}/")]
        return forms

    async def _takes(self, values: dict[Pointer, Any], mend: str = "", direct: bool = False) -> str | None:
        """The record afterwards, as text. None if the values were refused. With `mend`, the record is read back."""
        fixtures, trial = self._fixtures, self._trial
        if self._kind.rule is not self._rule:
            self._spare = self._spare or await fixtures.spare(self._kind, "stranger")
        call = await trial.own_call(self._rule, subject=self._spare, links=self._links)
        for pointer, value in values.items():
            call = call.having(pointer, value)
        outcome, made = await (fixtures.send("stranger", call, direct=True) if direct else trial.write(call, mend))
        record, state = self._spare or made, None
        if outcome.ok and record:
            record.marks |= call.marks
            state = await trial.finder.state_of(record)
            if mend:
                key = trees.keys_of(next(iter(values)).steps)[-1].strip("+")
                await embedding.read_back(
                    trial, record, f'Under [routes."{self._rule.name}"]: {mend}', (key, _ENDS_IN_ID.sub("", key))
                )
            await fixtures.done_with(record)
            self._spare = None
        await fixtures.done_with(made)
        return str(state or "") if outcome.ok else None

    def _mend(self, pointer: Pointer, form: Form, target: Kind) -> str:
        name, given = target.collection, f"{Pointer(pointer.source, (*pointer.steps, *form[0]))}?"
        others = [
            f"{one.pointer}{'?' * one.pointer.optional}"
            for one in self._rule.needs
            if one.collection.name == name and one.action == "view"
        ]
        uses = line(f"uses.{name}", [*others, given] if others else given)
        return f"{foreign.without(self._rule, pointer)}. If clients need it, {uses}"

    def _linked(self, pointer: Pointer, form: Form, target: Kind) -> None:
        what = f"The service took another tenant's {target.collection} at {pointer}."
        self._trial.report.fault(self._rule, "linked", what, self._mend(pointer, form, target))

    async def _named_key(self, pointer: Pointer, target: Kind, is_guess: bool, is_list: bool = False) -> None:
        """One that resembles a collection. A service may also ignore it, or store any key that it is given."""
        record = await self._fixtures.first(target, "owner")
        unused = records.unused_id(record.stored)
        forms = self._forms(pointer, record)
        for form in forms[1:] + forms[:1] if is_list else forms:
            state = await self._takes({pointer: form[1](unused)})
            if state and str(unused) not in state:
                return
            if await self._takes({pointer: form[1](record.stored)}, self._mend(pointer, form, target)) is not None:
                is_own_name = target is self._kind and not _ENDS_IN_ID.search(pointer.steps[-1])  # a note's note
                if state is None or not (is_guess or is_own_name):
                    self._linked(pointer, form, target)
                return

    async def _other_key(self, pointer: Pointer, is_list: bool, is_unknown: bool) -> None:
        """A reference takes the owner's id, and refuses a missing one."""
        hidden = [await self._fixtures.first(kind, "owner") for kind in self._fixtures.kinds]
        # The highest number first: one that is refused there rules its collection out before a lower one, which
        # may be a stranger's record in that collection, is sent.
        hidden.sort(key=lambda record: -int(record.stored) if record.is_numbered else 0)
        for record in hidden:
            forms = self._forms(pointer, record)
            for form in forms[1:2] if is_list else forms if is_unknown else forms[:1]:
                unused = records.unused_id(record.stored)
                if (state := await self._takes({pointer: form[1](unused)})) is not None:
                    if str(unused) in state and is_unknown and self._kind.removable:
                        await self._unchecked(pointer, form, hidden)
                    return
                if await self._takes({pointer: form[1](record.stored)}) is not None and await self._follows(
                    pointer, form, record
                ):
                    self._linked(pointer, form, record.kind)
                    return

    async def _unchecked(self, pointer: Pointer, form: Form, hidden: list[Record]) -> None:
        """The service stores any value there. Only a read can tell whether it follows one."""
        for record in hidden:
            await self._takes({pointer: form[1](record.stored)}, self._mend(pointer, form, record.kind))
        if _ENDS_IN_ID.search(pointer.steps[-1]):
            self._trial.report.note(self._rule, f"{pointer} takes any value. If it names a record, it needs uses.")

    async def _follows(self, pointer: Pointer, form: Form, record: Record) -> bool:
        """A small number may just be in range, as a priority is. An id is refused until its record is made."""
        if not record.is_numbered:
            return True
        kind, fixtures = record.kind, self._fixtures
        latest = await fixtures.make(kind, "owner")
        early = await self._takes({pointer: form[1](type(latest.stored)(int(latest.stored) + 1))})
        following = await fixtures.make(kind, "owner")
        follows = early is None and await self._takes({pointer: form[1](following.stored)}) is not None
        await fixtures.done_with(following)
        await fixtures.done_with(latest)
        return follows

    async def _find_ignored_pointers(self, record: Record) -> None:
        """A pointer at a key that the service ignores, where its records have that reference under another."""
        policy, rule = self._trial.policy, self._rule
        held = [trees.keys_of(steps) for steps, _ in trees.leaves(record.seen)]
        judged = [trees.keys_of(pointer.steps) for pointer in rule.body_pointers]
        for slot in self._fixtures.slots[rule.name]:
            target, keys = self._fixtures.kind_for(rule, slot), trees.keys_of(slot.pointer.steps)
            others = [one for one in held if slots.named_by(policy, one) == slot.collection and one not in judged]
            if slot.pointer.source == "body" and not slot.is_subject and target and others and keys not in held:
                own = await self._fixtures.first(target, "stranger")
                unused = records.unused_id(own.stored)
                state = await self._takes({slot.pointer: self._fixtures.reference(own, unused)}, direct=True)
                if state and str(unused) not in state:
                    right = Pointer("body", others[0])
                    what = f"The service ignores {slot.pointer}, so a tenant cannot set its {slot.collection}."
                    self._trial.report.fault(
                        rule, "lost", what, line(f"uses.{slot.collection}", f"{right}{'?' * slot.pointer.optional}")
                    )


def _keys_in(record: Record, call: Call) -> list[tuple[str, ...]]:
    return [trees.keys_of(steps) for tree in (call.values.get("body"), record.seen) for steps, _ in trees.leaves(tree)]
