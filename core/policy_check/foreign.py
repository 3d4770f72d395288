"""The stranger names the owner's records: in every slot and spelling, and in writes that choose an id or a name."""

from typing import Any

from msgspec.structs import replace

from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import calls, marks, records, slots, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.fixtures import CannotTry
from gatekeeper.core.policy_check.harness import Outcome, is_success
from gatekeeper.core.policy_check.records import Kind, Record
from gatekeeper.core.policy_check.report import line
from gatekeeper.core.policy_check.slots import Slot
from gatekeeper.core.policy_check.trial import Trial, allows, moved
from gatekeeper.core.text import bodies

SUFFIXES = (".json", ".api", ".csv")


async def name_foreign_records(trial: Trial) -> None:
    for rule in (*trial.reads(), *trial.writes()):
        for slot in trial.fixtures.slots[rule.name]:
            if kind := trial.fixtures.kind_for(rule, slot):
                with trial.trying(rule):
                    await (_read if slots.is_read(rule) else _write)(trial, rule, slot, kind)


def _spellings(value: Any) -> list[Any]:
    text = str(value)
    others = (
        [f"0{text}", f"+{text}", f"{text}.0", f" {text}"] if text.isdecimal() else [text.upper(), text.replace("-", "")]
    )
    return list(dict.fromkeys([value, text, *others]))


async def _read(trial: Trial, rule: Rule, slot: Slot, kind: Kind) -> None:
    record, own = await trial.fixtures.first(kind, "owner"), await trial.own_call(rule)
    mend = line(f"uses.{slot.collection}", slot.pointer)
    call = trial.fixtures.naming(own, slot.pointer, record)
    for value in _spellings(record.id) + [record.stored] * (record.stored != record.id):
        await trial.send(trial.fixtures.naming(own, slot.pointer, record, value), mend)
    for other in (
        replace(call, method="HEAD"),
        replace(call, method="OPTIONS"),
        *(replace(call, suffix=one) for one in SUFFIXES),
    ):
        await trial.send(other, mend)
    control = trial.fixtures.naming(own, slot.pointer, record, records.unused_id(record.id))
    if not (slot.mention or rule.shows or rule.name in trial.working):
        what = f"{slot.pointer} seems to name a {slot.collection}, and nothing judges it."
        trial.report.fault(rule, "unguarded", what, mend)
    if await trial.tell_apart(call, control, slot.pointer, mend):
        what = f"{call} names another tenant's {slot.collection}, and is not answered as for a missing one."
        trial.report.fault(rule, "showed", what, mend)


async def _write(trial: Trial, rule: Rule, slot: Slot, kind: Kind) -> None:
    fixtures = trial.fixtures
    record = await fixtures.first(kind, "owner")
    is_about = slot.is_subject and not slots.created_by(rule)
    key = "uses" if not is_about else "deletes" if rule.method == "DELETE" else "changes"
    mend = line(f"{key}.{slot.collection}", slot.pointer)
    own = await trial.own_call(rule)
    if slot.is_subject and not await fixtures.may_write(own, slot, record):
        raise CannotTry(f"nothing proves that {slot.pointer} would name the check's own {slot.collection}.")
    for twin in fixtures.slots[rule.name] if is_about else ():  # as in JSON:API, whose body repeats the path's id
        own = (
            fixtures.naming(own, twin.pointer, record)
            if twin.is_subject and twin.collection == slot.collection
            else own
        )
    tries = [
        fixtures.naming(own, slot.pointer, record, value)
        for value in dict.fromkeys([record.stored, *_spellings(record.id)[:3]])
    ]
    if slot.pointer.source == "body" and len(trees.keys_of(slot.pointer.steps)) == 1:
        tries += [replace(tries[0], media=media) for media in (bodies.FORM, "multipart/form-data")]
    for call in tries:
        outcome, changed = await attack(trial, call, record, mend)
        if outcome.ok and is_success(outcome.served_status) and not changed:
            what = f"{outcome}, with another tenant's {slot.collection} at {slot.pointer}."
            trial.report.fault(rule, "changed" if is_about else "linked", what, mend)
        if outcome.ok or changed:
            return


async def attack(trial: Trial, call: Call, record: Record, mend: str) -> tuple[Outcome, bool]:
    """Sends a write that must leave the owner's record as it is. Says whether it did not."""
    before = await trial.finder.state_of(record)
    outcome, made = await trial.write(call, mend)
    after = await trial.finder.state_of(record) if outcome.served else before
    changed = moved(dict(trees.leaves(before)), dict(trees.leaves(after)))
    if changed and after is not None:
        volatile = moved(dict(trees.leaves(after)), dict(trees.leaves(await trial.finder.state_of(record))))
        changed = [steps for steps in changed if steps not in volatile]
    await trial.fixtures.done_with(made)
    if made and not made.gone:  # a twin that stays has the same marks by right
        record.marks = record.marks - made.marks
    if changed:
        did = "deleted" if after is None else "changed"
        trial.report.fault(
            call.rule, "changed", f"{outcome}, and {did} another tenant's {record.kind.collection}.", mend
        )
        await trial.fixtures.remove(record)  # it may hold the stranger's marks now
        await trial.fixtures.review()
    return outcome, bool(changed)


async def claim_foreign_ids(trial: Trial) -> None:
    """A create with an id may be an upsert, and an edit with one a rename."""
    for rule, kind in trial.saves():
        with trial.trying(rule):
            for pointer in id_keys(rule, await trial.fixtures.first(kind, "owner")):
                await _claim(trial, rule, kind, pointer)


def id_keys(rule: Rule, record: Record) -> list[Pointer]:
    """The keys of a body that may give the record's own id, and that no pointer judges."""
    held = [trees.keys_of(steps) for steps, value in trees.leaves(record.seen) if str(value) == str(record.stored)]
    keys = [steps for steps in held if steps and steps[-1] in slots.ID_KEYS]
    keys = sorted(keys, key=len)[:1]
    judged = [trees.keys_of(pointer.steps) for pointer in rule.body_pointers]
    return [
        Pointer("body", steps)
        for steps in dict.fromkeys([*keys, *(steps[-1:] for steps in keys), ("id",)])
        if steps not in judged and allows(rule, trees.put({}, steps, 1))
    ]


async def _claim(trial: Trial, rule: Rule, kind: Kind, pointer: Pointer) -> None:
    fixtures = trial.fixtures
    record = await fixtures.spare(kind, "owner")
    own = None if kind.rule is rule else await fixtures.spare(kind, "stranger")
    if record.is_new:
        mend = without(rule, pointer) + (f", or {line(f'creates.{kind.collection}', pointer)}" if own is None else "")
        call = (await trial.own_call(rule, subject=own)).having(pointer, record.stored)
        outcome, _ = await attack(trial, call, record, mend)
        if own and outcome.ok:
            own.marks |= call.marks
            if await trial.finder.state_of(own) is None:
                what = f"{outcome}, and gave the record the id of another tenant's {kind.collection}."
                trial.report.fault(rule, "changed", what, mend)
                await fixtures.forget(own)
                own.address, own.stored, own.gone = record.address, record.stored, False
    await fixtures.done_with(record)
    await fixtures.done_with(own)


def without(rule: Rule, pointer: Pointer) -> str:
    """How to stop a key."""
    name = ".".join(trees.keys_of(pointer.steps))
    keys = rule.body if pointer.source == "body" else rule.query
    if keys and name in keys.listed:
        return f'Remove "{name}" from {pointer.source}'
    return f"List the keys in {pointer.source} one by one, without {name}"


async def repeat_foreign_values(trial: Trial) -> None:
    """A create with the owner's name may give or change the owner's record, and one in another type may search."""
    for kind in trial.fixtures.kinds:
        with trial.trying(kind.rule):
            if kind.removable:
                await _twins(trial, kind)
                await _other_types(trial, kind)


async def _twins(trial: Trial, kind: Kind) -> None:
    fixtures, rule = trial.fixtures, kind.rule
    first = await fixtures.first(kind, "owner")
    named = [slot.pointer for slot in fixtures.slots[rule.name]]
    marked = [calls.pointer_at(steps) for steps, value in trees.leaves(first.call.values) if marks.found_in(value)]
    for pointer in [one for one in dict.fromkeys(marked) if one not in named][:4]:
        record = await fixtures.make(kind, "owner")
        call = (await fixtures.creating(kind, "stranger")).having(pointer, record.call.at(pointer))
        mend = (
            f"The service finds a record by {pointer}. If that is its id, {line(f'creates.{kind.collection}', pointer)}"
        )
        outcome, changed = await attack(trial, call, record, f"{mend}. Otherwise, admins_only.")
        if not outcome.ok and not changed:
            trial.report.note(rule, f"Two tenants cannot have the same {pointer}, so one can learn that it is taken.")
        await fixtures.done_with(record)


async def _other_types(trial: Trial, kind: Kind) -> None:
    for media in (bodies.FORM, bodies.JSON, "application/geo+json"):
        call = replace(await trial.fixtures.creating(kind, "stranger"), media=media)
        is_flat = all(len(steps) == 2 for steps, _ in trees.leaves(call.values))
        # Only a service that refuses, or tells the id: it may store an empty record for a type that it cannot read.
        if kind.rule.returns and (is_flat or media != bodies.FORM) and media != kind.rule.takes:
            _, made = await trial.write(call, "Give takes the one media type in which this route creates.")
            await trial.fixtures.done_with(made)
