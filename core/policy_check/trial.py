"""What every probe works with. Each answer that the stranger gets is searched for the owner's marks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import calls, marks, records, slots, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.fixtures import CannotTry, Fixtures
from gatekeeper.core.policy_check.harness import Harness, Outcome, Tenant
from gatekeeper.core.policy_check.records import Kind, Record
from gatekeeper.core.policy_check.report import Report, line
from gatekeeper.core.policy_check.slots import Slot

Facts = dict[trees.Steps, Any]

_FRAMING = ("age", "connection", "content-length", "etag", "keep-alive", "transfer-encoding")
_PASSING = re.compile(r"time|date|took|elapsed|duration|expires|request.?id|trace", re.I)
_MOMENT = re.compile(r"\d\d:\d\d:\d\d|^\d{10,}")


class Trial:
    def __init__(self, harness: Harness, report: Report) -> None:
        self.harness = harness
        self.report = report
        self.policy = harness.policy
        self.fixtures = Fixtures(harness)
        self.finder = self.fixtures.finder
        self.rules = list(harness.policy.rules)  # that can be tried
        self.working: set[str] = set()  # those that have answered a tenant's own request
        self.lent: list[Record] = []  # those of the owner's that are the stranger's for now

    @contextmanager
    def trying(self, rule: Rule) -> Iterator[None]:
        try:
            yield
        except CannotTry as reason:
            self.report.not_tried(rule, str(reason))

    def reads(self) -> list[Rule]:
        return [rule for rule in self.rules if slots.is_read(rule)]

    def writes(self) -> list[Rule]:
        return [rule for rule in self.rules if not slots.is_read(rule)]

    def subject_of(self, rule: Rule) -> Slot | None:
        """The record that a route is about: the one that it changes, or the last in its path."""
        subjects = [slot for slot in self.fixtures.slots[rule.name] if slot.is_subject]
        in_path = [slot for slot in subjects if slot.pointer.source == "path"]
        return max(in_path, key=lambda slot: rule.position(slot.pointer), default=next(iter(subjects), None))

    def kind_of(self, rule: Rule) -> Kind | None:
        """Of the record that a route makes, or is about."""
        slot = self.subject_of(rule)
        return self.fixtures.kind_of(rule) or (self.fixtures.kind_for(rule, slot) if slot else None)

    def saves(self) -> list[tuple[Rule, Kind]]:
        """The creates and edits that work."""
        rules = [rule for rule in self.writes() if rule.name in self.working and not slots.is_delete(rule)]
        return [(rule, kind) for rule in rules if (kind := self.kind_of(rule))]

    async def own_call(
        self, rule: Rule, who: Tenant = "stranger", subject: Record | None = None, links: bool | None = None
    ) -> Call:
        """A request that should work."""
        if kind := self.fixtures.kind_of(rule):
            return await self.fixtures.creating(kind, who, links is not False)
        is_read, kind = slots.is_read(rule), self.kind_of(rule)
        subject = subject or (await self.fixtures.first(kind, who) if kind else None)
        example = rule.example if is_read else marks.spellings(rule.example)[0]
        if rule.example is None and subject and rule.method in ("PUT", "PATCH"):
            example = _allowed(rule, subject.kind.example)
        call = calls.from_example(rule, example)
        if subject and rule.method in ("PUT", "PATCH"):
            call = _with_unjudged_references(call, subject)
        call = await self.fixtures.filled(call, who, not is_read if links is None else links, subject)
        if rule.shows and not rule.shows_list and not rule.needs:
            call = await self._finding_own(call, who, rule.shows.collection.name)
        for pointer in calls.placeholders(rule):
            if call.at(pointer) is None:
                if not is_read:
                    raise CannotTry("its example has no value for a placeholder.")
                call = call.having(pointer, _file_name(subject) or marks.word())
        return call

    async def _finding_own(self, call: Call, who: Tenant, collection: str) -> Call:
        """For a route that finds one record by the values that made it, such as its name."""
        keys = [Pointer("query", (key,)) for key in (call.rule.query.listed if call.rule.query else ())]
        for kind in [kind for kind in self.fixtures.kinds if kind.collection == collection][:1]:
            values = (await self.fixtures.first(kind, who)).marked_values
            for pointer in (*calls.placeholders(call.rule), *keys):
                call = call.having(pointer, values[pointer.steps[0]]) if pointer.steps[0] in values else call
        return call

    async def send(self, call: Call, mend: str = "") -> Outcome:
        return (await self.write(call, mend))[0]

    async def write(self, call: Call, mend: str = "") -> tuple[Outcome, Record | None]:
        """As the stranger. Also gives the record that it made. `mend` is the advice, should a mark show."""
        if not slots.is_read(call.rule):
            outcome, made = await self.fixtures.send("stranger", call)
        else:
            outcome, made = await self.harness.send("stranger", call), None
        shown = outcome.marks - call.marks
        for record in self.fixtures.records if shown else ():
            if record.who == "owner" and record not in self.lent and record.marks & shown:
                self._showed(outcome, record, mend)
        return outcome, made

    def _showed(self, outcome: Outcome, record: Record, mend: str) -> None:
        steps = records.id_steps(outcome.json, record, [mark for one in self.lent for mark in one.marks])
        rule, pointer = outcome.call.rule, trees.pointer_to(outcome.json, steps) if steps else ""
        if self.lent and not pointer and outcome.json is not None:
            advice = "If an admin links two tenants' records, it shows values of the other's that no pointer can judge."
            self.report.note(rule, advice)
            return
        key = f"shows.{record.kind.collection}"
        if rule.file and outcome.json is None and not mend:
            mend = "Remove file = true: the gateway does not look into such an answer."
        elif pointer and not mend:
            shown = [one for one in (rule.shows, *rule.embeds) if one and one.collection.name == record.kind.collection]
            both = list(dict.fromkeys([*(str(one.pointer) for one in shown), pointer]))
            mend = line(key, both if len(both) > 1 else pointer)
        how = ", embedded in a record that refers to it" if self.lent else ""
        what = f"{outcome}, with another tenant's {record.kind.collection}{how}."
        self.report.fault(rule, "showed", what, mend or advice_on_whole(rule))

    async def tell_apart(self, call: Call, control: Call, pointer: Pointer, mend: str = "") -> list[trees.Steps]:
        """Where the answers to two requests differ each time, other than by repeating what was asked."""
        given, other = (str(one.at(pointer)) for one in (call, control))
        lasting: set[trees.Steps] | None = None
        for _ in range(3):
            before, probed = facts_of(await self.send(control)), facts_of(await self.send(call, mend))
            found = {
                steps
                for steps in moved(before, probed)
                if str(before.get(steps)).replace(other, given) != str(probed.get(steps))
            }
            if found:
                found -= set(moved(before, facts_of(await self.send(control))))
            if not (lasting := found if lasting is None else lasting & found):
                break
        return sorted(lasting or (), key=str)


def facts_of(outcome: Outcome) -> Facts:
    headers = {name.lower(): value for name, value in outcome.reply.headers if name.lower() not in _FRAMING}
    return dict(trees.leaves({"status": outcome.reply.status, "header": headers, "answer": outcome.json}))


def moved(before: Facts, after: Facts) -> list[trees.Steps]:
    """Without what tells the time."""
    return [
        steps
        for steps in dict.fromkeys((*before, *after))
        if before.get(steps, ...) != after.get(steps, ...)
        and not _PASSING.search("".join(trees.keys_of(steps)[-1:]))
        and not _MOMENT.search(str(after.get(steps)))
    ]


def advice_on_whole(rule: Rule, told: trees.Steps = ()) -> str:
    """For an answer that tells of others' records, and not by an id. `told` is where."""
    keys = trees.keys_of(told)[1:]
    for kept in rule.keeps:
        if not keys or kept.split(".")[0] in keys:
            return f'Remove "{kept}" from keeps. Name a count or a link in [paging].'
    return "Say with uses, shows or masks whose records it gives, or else leave it to admins_only."


def advice_on_lost(trial: Trial, outcome: Outcome) -> str:
    """For an answer that lacks a tenant's own record. `outcome` has what the service gave."""
    rule, answer = outcome.call.rule, trees.parsed(outcome.served.reply.body) if outcome.served else None
    shown = [(one.collection.name, str(one.pointer)) for one in (rule.shows, *rule.embeds, *rule.returns) if one]
    for record in sorted(trial.fixtures.records, key=lambda record: record.kind.rule.shape != rule.shape):
        if steps := records.id_steps(answer, record):
            name, pointer = record.kind.collection, trees.pointer_to(answer, steps)
            if shown and (name, pointer) not in shown:
                return line(f"shows.{name}", pointer)
    if rule.shows and rule.shows_list and (pointer := records.listed_id(answer)) not in ("", str(rule.shows.pointer)):
        return line(f"shows.{rule.shows.collection.name}", pointer)
    return "Check the pointers of this route, [paging], and the ids and the fingerprint of its collection."


def _allowed(rule: Rule, example: Any) -> Any:
    """As much of a create's example as an edit takes."""
    kept: Any = {}
    for steps, _ in trees.leaves(example if isinstance(example, dict) else {}):
        keys = trees.keys_of(steps[: next((i for i, step in enumerate(steps) if isinstance(step, int)), None)])
        more = trees.put(kept, keys, trees.at(example, keys))
        kept = more if allows(rule, more) else kept
    return kept


def _with_unjudged_references(edit: Call, record: Record) -> Call:
    """Those that made the record. The service may need one that this route only lists."""
    for pointer in record.kind.rule.body_pointers:
        value = record.call.at(pointer)
        is_open = pointer not in edit.rule.body_pointers and value is not None and edit.at(pointer) is None
        if is_open and allows(edit.rule, (longer := edit.having(pointer, value)).values["body"]):
            edit = longer
    return edit


def allows(rule: Rule, body: Any) -> bool:
    try:
        if rule.body:
            rule.body.require(body)
    except Invalid:
        return False
    return True


def _file_name(record: Record | None) -> str:
    names = [value for _, value in trees.leaves(record.seen if record else None) if isinstance(value, str)]
    return next((name for name in names if re.fullmatch(r"[\w-]+\.[a-z]{2,4}", name)), "")
