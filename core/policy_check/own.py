"""A tenant's own requests must work: a slip in a policy more often hides a record than shows one."""

import json

from gatekeeper.core.owners import strict_mode
from gatekeeper.core.policies import pointers
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import calls, finding, making, records, slots, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.harness import Outcome, is_success
from gatekeeper.core.policy_check.report import line
from gatekeeper.core.policy_check.trial import Trial, advice_on_lost


def choose_routes(trial: Trial) -> None:
    """Leaves those that can be tried, and are safe to."""
    trial.rules = [rule for rule in trial.rules if _can_try(trial, rule)]


def _can_try(trial: Trial, rule: Rule) -> bool:
    report, in_rule = trial.report, trial.fixtures.slots[rule.name]
    if rule.admins_only:
        report.not_tried(rule, "it is for platform admins.")
        return False
    if rule.parcels:
        report.not_tried(rule, "it needs a parcel of FarmCalendar's.")
        return False
    for slot in in_rule:
        is_in_path = slot.pointer.source == "path"
        home = slots.home_of(trial.policy, slots.above(rule, slot.pointer)) if is_in_path else None
        named = slots.named_by(trial.policy, slot.pointer.steps) or (slots.created_by(home)[0] if home else "")
        if slot.mention and named and named != slot.collection:
            what = f"{slot.pointer} is judged as a {slot.collection}, but its name or its path says {named}."
            key = {"edit": "changes", "delete": "deletes"}.get(slot.mention.action, "uses")
            other = f', unless "{home.name}" has the wrong collection in creates' if home else ""
            report.fault(rule, "unguarded", what, line(f"{key}.{named}", slot.pointer) + other)
            return False
    names_none = not (slots.is_read(rule) or slots.created_by(rule) or any(slot.is_subject for slot in in_rule))
    if names_none and (rule.method != "POST" or rule.example is None):
        mend = 'Say what it creates, changes or deletes. If it only reads, action = "view". Otherwise, admins_only.'
        report.fault(rule, "unguarded", "Any tenant may send this write, which names no record. It was not sent.", mend)
        return False
    return True


async def write_own(trial: Trial) -> None:
    for rule in trial.writes():
        if not slots.created_by(rule):
            with trial.trying(rule):
                await _write(trial, rule)


async def _write(trial: Trial, rule: Rule) -> None:
    fixtures, slot = trial.fixtures, trial.subject_of(rule)
    kind, is_delete = trial.kind_of(rule), slots.is_delete(rule)
    record = await (fixtures.make if is_delete else fixtures.first)(kind, "stranger") if kind else None
    for links in (True, False):
        outcome, made = await trial.write(await trial.own_call(rule, subject=record, links=links))
        if outcome.served_status not in (400, 409, 422):
            break
    if made and outcome.served:
        what = f"{outcome}, and made a record that is nobody's."
        pointer = finding.id_pointer(made, outcome.served.reply)
        trial.report.fault(rule, "lost", what, line(f"creates.{made.kind.collection or 'COLLECTION'}", pointer))
        await fixtures.done_with(made)
    elif _judge(trial, outcome, is_sure=True) and slot is None:
        trial.report.note(rule, "It names no record. If it changes what all tenants use, give it shared.")
    if not (record and slot and outcome.ok):
        return
    record.marks |= outcome.call.marks
    record.call = record.call.updated_by(outcome.call)
    state = await trial.finder.state_of(record)
    if state is None:
        if trial.harness.has_owner(record.kind.collection, record.stored):
            what = f"{outcome}. The record is gone, but its id stays the tenant's, and may be given out again."
            trial.report.fault(rule, "unguarded", what, line(f"deletes.{slot.collection}", slot.pointer))
        await fixtures.review()
    elif rule.deletes and state and rule.method != "DELETE":
        what = f"{outcome}. The record is still there, but no longer the tenant's."
        trial.report.fault(rule, "lost", what, line(f"changes.{slot.collection}", slot.pointer))
        await fixtures.assign(record, "stranger")
    if is_delete:
        await fixtures.done_with(record)


async def read_own(trial: Trial) -> None:
    """After the edits, which must not have hidden anything."""
    for rule in trial.reads():
        with trial.trying(rule):
            outcome = await trial.send(await trial.own_call(rule))
            if rule.paging and outcome.served and await _fails_by_paging(trial, outcome):
                mend = "Mend the keys in [paging] or id_filter. If the service refuses so large a page, give max_size."
                trial.report.fault(rule, "lost", f"As {outcome.served.target}, {outcome}", mend)
                continue
            explained = [slot.pointer.steps[0] for slot in trial.fixtures.slots[rule.name] if slot.mention]
            is_sure = all(one.steps[0] in explained for one in calls.placeholders(rule))
            if _judge(trial, outcome, is_sure and (rule.shows_list or not rule.shows or bool(explained))):
                _require_filtered(trial, outcome)
                await _require_whole(trial, outcome)
                await _compare_missing(trial, outcome.call)


async def _fails_by_paging(trial: Trial, outcome: Outcome) -> bool:
    """The service gives the list, but not with the keys that the gateway adds."""
    return outcome.served_status >= 400 and (await trial.harness.direct("stranger", outcome.call)).ok


def _judge(trial: Trial, outcome: Outcome, is_sure: bool) -> bool:
    """`is_sure`: none of its values is a guess."""
    rule, status, report = outcome.call.rule, outcome.served_status, trial.report
    is_plain = rule.shows_list or (bool(rule.needs) and "{" in rule.segments[-1] and len(calls.placeholders(rule)) == 1)
    # A search that finds nothing is given as an empty list, whatever the service said.
    if outcome.ok and (is_success(status) or not status):
        trial.working.add(rule.name)
        return True
    if is_success(status) and (is_sure or outcome.reply.status == 502):
        is_json = outcome.served and trees.parsed(outcome.served.reply.body) is not None
        mend = "file = true" if "file = true" in outcome.reason and not is_json else advice_on_lost(trial, outcome)
        report.fault(rule, "lost", str(outcome), mend)
    elif not status and is_sure:
        is_hidden = outcome.reply.status in (404, 502)
        report.fault(
            rule,
            "lost",
            str(outcome),
            advice_on_lost(trial, outcome) if is_hidden else making.advice_on_refusal(outcome),
        )
    elif status == 405 or (is_sure and is_plain and status in (301, 307, 308, 404)):
        report.fault(rule, "lost", str(outcome), making.NO_ROUTE)
    elif status in (301, 307, 308, 404) and is_sure:
        report.not_tried(rule, f"the service answered {status}. {making.NO_ROUTE}")
    elif status in (401, 403):
        report.not_tried(rule, f"the service answered {status}. {making.TOKEN_ADVICE}")
    elif rule.example is None:
        report.not_tried(rule, "the service refused the check's own request. Give it an example.")
    else:
        report.not_tried(rule, str(outcome))
    return False


def _require_filtered(trial: Trial, outcome: Outcome) -> None:
    """Where the service had records already, no mark may be on the first page of a list that has no `shows`."""
    rule, pointer = outcome.call.rule, records.listed_id(outcome.json)
    if rule.shows or rule.needs or not pointer:
        return
    row = trees.at(outcome.json, pointers.parse(pointer).steps[:-1])
    names = [slots.listed_at(trial.policy, rule.shape)]
    for record in trial.fixtures.records:
        steps = records.id_steps(record.seen, record)
        is_named = record.kind.collection in (slots.named_by(trial.policy, [one]) for one in rule.segments)
        if steps and is_named and set(trees.at(record.seen, steps[:-1])) == set(row or ()):
            names.append(record.kind.collection)
    for name in list(filter(None, names))[:1]:
        what = f"{outcome}, with the service's records unfiltered."
        trial.report.fault(rule, "showed", what, line(f"shows.{name}", pointer))


async def _require_whole(trial: Trial, plain: Outcome) -> None:
    """Also with each value that the policy names, such as include=asset. A list's own records come later."""
    rule = plain.call.rule
    listed = rule.shows.collection.name if rule.shows and rule.shows_list else ""
    named = [{key: value} for key, values in (rule.query.values if rule.query else {}).items() for value in values]
    for outcome in [plain] * (not listed) + [await trial.send(plain.call.asking(query)) for query in named]:
        served = trees.parsed(outcome.served.reply.body) if outcome.served and outcome.ok and not rule.masks else None
        for record in trial.fixtures.records:
            is_expected = record.who == "stranger" and record.kind.collection != listed and not record.gone
            if is_expected and not record.marks & outcome.marks and (steps := records.id_steps(served, record)):
                name = record.kind.collection
                mend = line(f"shows.{name}", trees.pointer_to(served, steps))
                trial.report.fault(rule, "lost", f"{outcome}, without the tenant's own {name}.", mend)


async def _compare_missing(trial: Trial, call: Call) -> None:
    slot = trial.subject_of(call.rule)
    if slot is None or trial.policy.read_of(trial.policy.collections[slot.collection]) is not call.rule:
        return
    unused = records.unused_id(call.at(slot.pointer))
    call = call.having(slot.pointer, unused)
    ours, theirs = await trial.send(call), await trial.harness.direct("stranger", call)
    is_json = "json" in strict_mode.header(theirs.reply.headers, "content-type") and theirs.json is not None
    if (ours.reply.status, ours.json) != (theirs.reply.status, theirs.json) and is_json and theirs.reply.status < 500:
        body = json.dumps(theirs.json, ensure_ascii=False).replace(str(unused), "{id}")
        quotes = "'''" if "'" in body else "'"
        missing = f"missing = {{ status = {theirs.reply.status}, body = {quotes}{body}{quotes} }}"
        trial.report.note(None, f"For the service's own words on a missing {slot.collection}, give it {missing}")
