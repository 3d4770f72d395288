"""The owner makes more than a page of records. The stranger must not notice, and each must find all of their own."""

import time

from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import paging
from gatekeeper.core.policy_check.harness import Outcome
from gatekeeper.core.policy_check.records import Kind
from gatekeeper.core.policy_check.trial import Trial, advice_on_whole, facts_of, moved

MANY = 31  # more than most services put on a page
PATIENCE_SECONDS = 10  # for making them, where a list has no paging


async def try_long_lists(trial: Trial) -> None:
    fixtures, before = trial.fixtures, list[Outcome]()
    for kind in fixtures.kinds:  # or one that a fault did away with would be made in between
        with trial.trying(kind.rule):
            await fixtures.first(kind, "stranger")
    for rule in trial.reads():
        if rule.name in trial.working:
            with trial.trying(rule):
                before.append(await trial.send(await trial.own_call(rule)))
    kinds = {kind.collection: kind for kind in reversed(fixtures.kinds)}.values()
    lists = [outcome.call.rule for outcome in before if outcome.call.rule.shows_list]
    for kind in kinds:
        with trial.trying(kind.rule):
            await _fill(
                trial, kind, [rule for rule in lists if rule.shows and rule.shows.collection.name == kind.collection]
            )
    for outcome in before:
        await _require_unmoved(trial, outcome)
    for kind in kinds:
        if kind.removable:
            with trial.trying(kind.rule):
                await fixtures.make(kind, "stranger")
    for rule in lists:
        with trial.trying(rule):
            await paging.page_through(trial, rule)


async def _fill(trial: Trial, kind: Kind, lists: list[Rule]) -> None:
    is_paged = any(rule.paging and rule.paging.position for rule in lists)
    deadline, count = time.monotonic() + PATIENCE_SECONDS, 0
    while count < (MANY if kind.removable and lists else 1) and (is_paged or time.monotonic() < deadline):
        await trial.fixtures.make(kind, "owner")
        count += 1
    for rule in lists if count < MANY else ():
        why = "The service makes them slowly" if kind.removable else "They cannot be deleted"
        trial.report.note(rule, f"It was tried with few records. {why}.")


async def _require_unmoved(trial: Trial, before: Outcome) -> None:
    rule, after = before.call.rule, await trial.send(before.call)
    changes = moved(facts_of(before), facts_of(after))
    volatile = moved(facts_of(after), facts_of(await trial.send(before.call))) if changes else []
    for steps in changes:
        if steps not in volatile and not trial.report.has_fault(rule, "showed"):
            what = f"{after}, and {'.'.join(map(str, steps))} changed when another tenant added records."
            trial.report.fault(rule, "showed", what, advice_on_whole(rule, steps))
