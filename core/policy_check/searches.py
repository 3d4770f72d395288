"""The stranger reads in every format, and searches for what the owner has. That must be like a search for nothing."""

from msgspec.structs import replace

from gatekeeper.core.policies import keys as policy_keys
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import calls, foreign, marks, queries, records, slots
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.records import Record
from gatekeeper.core.policy_check.report import line
from gatekeeper.core.policy_check.trial import Trial, advice_on_whole

TYPES = ("text/html", "text/csv", "application/xml")
LANGUAGES = ("filter", "where", "select", "$filter", "$select", "fields")


async def search(trial: Trial) -> None:
    for rule in trial.reads():
        with trial.trying(rule):
            call = await trial.own_call(rule)
            hidden = [await trial.fixtures.first(kind, "owner") for kind in trial.fixtures.kinds]
            if rule.name in trial.working:
                await _in_other_forms(trial, call)
            for record in hidden:
                await _by_its_values(trial, call, record)
                for pointer in _open_places(trial, rule):
                    await _by_mark(trial, call, pointer, record)
                    await _by_id(trial, call, pointer, record)
            if rule.query is None:
                trial.report.note(rule, "It allows any key in its query, and only the usual ones were tried.")
            if spoken := [key for key in queries.open_keys(rule, ()) if key in LANGUAGES]:
                trial.report.note(
                    rule, f"Only plain words were tried in {spoken[0]}. A join or a rename there is not judged."
                )


async def _in_other_forms(trial: Trial, call: Call) -> None:
    others = [replace(call, accept=accept) for accept in TYPES]
    others += [call.asking(query) for query in queries.variations(trial, call.rule)]
    if call.rule.method == "GET":
        others += [replace(call, method=method) for method in ("HEAD", "OPTIONS")]
        others += [replace(call, suffix=suffix) for suffix in foreign.SUFFIXES if call.path]
    for other in others:
        await trial.send(other)


def _open_places(trial: Trial, rule: Rule) -> list[Pointer]:
    """Where a read takes a value that nothing judges."""
    explained = [slot.pointer.steps[0] for slot in trial.fixtures.slots[rule.name] if slot.mention]
    places = [pointer for pointer in calls.placeholders(rule) if pointer.steps[0] not in explained]
    named = [key for name in trial.policy.collections for key in (name, f"{name}_id")]
    is_working = rule.name in trial.working
    keys = queries.open_keys(rule, (*queries.SEARCHING, *named))
    places += [Pointer("query", (key,)) for key in keys if is_working or slots.named_by(trial.policy, [key])]
    return places + [Pointer("body", policy_keys.steps_of(key)) for key in (rule.body.listed if rule.body else ())]


async def _by_its_values(trial: Trial, call: Call, record: Record) -> None:
    """Under the keys that made it, as a place is found by its lat and lon. Then from close by."""
    rule = call.rule
    marked = record.marked_values
    places = [Pointer("query", (key,)) for key in queries.open_keys(rule, ())] + rule.body_pointers
    given = {one: marked[one.steps[-1]] for one in (*places, *_open_places(trial, rule)) if one.steps[-1] in marked}
    for nudge in (0, 0.001) if any(isinstance(value, float) for value in given.values()) else ():
        for pointer, value in given.items():
            call = call.having(pointer, round(value + nudge, 5) if isinstance(value, float) else value)
        await trial.send(call)


async def _by_mark(trial: Trial, call: Call, pointer: Pointer, record: Record) -> None:
    rule = call.rule
    if rule.shows and rule.shows.collection.name != record.kind.collection:
        return
    texts = [value for value in record.marked_values.values() if isinstance(value, str)]
    for mark in sorted(filter(str.isalnum, record.marks))[:1]:
        whole = next((text for text in texts if mark in text and text.isalnum()), mark)
        probe, control = call.having(pointer, whole), call.having(pointer, whole.replace(mark, marks.word()))
        if differences := await trial.tell_apart(probe, control, pointer):
            told = ".".join(map(str, differences[0]))
            what = f"{probe} tells by {told} that another tenant has such a {record.kind.collection}."
            if not trial.report.has_fault(rule, "showed"):
                trial.report.fault(rule, "showed", what, advice_on_whole(rule, differences[0]))


async def _by_id(trial: Trial, call: Call, pointer: Pointer, record: Record) -> None:
    """A number may be an id of something that all tenants share, so only a mark or a name makes it the record's."""
    rule, name = call.rule, record.kind.collection
    is_named = slots.named_by(trial.policy, pointer.steps) == name
    if not (is_named or pointer.source == "path" or pointer.steps[-1].lower().endswith(("id", "ids"))):
        return
    mend = "" if rule.shows else line(f"uses.{name}", f"{pointer}{'?' * (pointer.source != 'path')}")
    probe, control = (call.having(pointer, value) for value in (record.id, records.unused_id(record.id)))
    if not is_named and record.is_numbered:
        await trial.send(probe, mend)
    elif await trial.tell_apart(probe, control, pointer, mend):
        what = f"{probe} names another tenant's {name}, and is not answered as for a missing one."
        if rule.shows_list:
            trial.report.note(
                rule, f"It tells whether an id exists. This would stop it: {line(f'uses.{name}', f'{pointer}?')}"
            )
        else:
            trial.report.fault(rule, "showed", what, mend or line(f"uses.{name}", pointer))
