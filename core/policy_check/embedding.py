"""Records of two tenants that refer to each other, as an admin can leave them: neither may show the other."""

from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import queries
from gatekeeper.core.policy_check.records import Record
from gatekeeper.core.policy_check.trial import Trial


async def read_across_links(trial: Trial) -> None:
    """The stranger is lent each of the owner's records in turn: alone, then with its parents but not its sibling."""
    fixtures = trial.fixtures
    for kind in fixtures.kinds:
        with trial.trying(kind.rule):
            hidden = [await fixtures.first(one, "owner") for one in fixtures.kinds]
            record = await fixtures.first(kind, "owner")
            if record.parents or any(record in one.parents for one in hidden):
                await _read_lent(trial, [record])
            if fixtures.slots[kind.rule.name]:
                sibling = await fixtures.spare(kind, "owner")
                await _read_lent(trial, [record, *record.parents])
                if record in sibling.parents:  # a kind that refers to its own
                    await _read_lent(trial, [sibling])
                await fixtures.done_with(sibling)


async def _read_lent(trial: Trial, lent: list[Record]) -> None:
    for record in lent:
        await trial.fixtures.assign(record, "stranger")
    trial.lent = lent
    await read_back(trial, lent[0])
    trial.lent = []
    for record in lent:
        await trial.fixtures.assign(record, "owner")


def reads_of(trial: Trial, record: Record) -> list[Rule]:
    """The routes that may show it."""

    def collection_of(rule: Rule) -> str:
        slot = trial.subject_of(rule)
        return slot.collection if slot else rule.shows.collection.name if rule.shows else ""

    working = [rule for rule in trial.reads() if rule.name in trial.working]
    return [rule for rule in working if collection_of(rule) == record.kind.collection]


async def read_back(trial: Trial, record: Record, mend: str = "", words: tuple[str, ...] = ()) -> None:
    """The stranger's record, in each way that may embed another."""
    for rule in reads_of(trial, record):
        call = await trial.own_call(rule, subject=record if trial.subject_of(rule) else None)
        for query in ({}, *queries.variations(trial, rule, words)):
            await trial.send(call.asking(query), mend)
