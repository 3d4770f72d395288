"""Makes each tenant a record of each kind, and says what is wrong with a create that does not work."""

import re

from gatekeeper.core.errors import Invalid
from gatekeeper.core.owners import strict_mode
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import finding, marks, slots, trees
from gatekeeper.core.policy_check.fixtures import CannotTry
from gatekeeper.core.policy_check.harness import Outcome, is_success
from gatekeeper.core.policy_check.records import Kind, Record
from gatekeeper.core.policy_check.report import line
from gatekeeper.core.policy_check.trial import Trial, advice_on_lost

TOKEN_VARIABLE = "GATEKEEPER_SERVICE_TOKEN"
TOKEN_ADVICE = (
    "If it checks tokens by the shared key, set JWT_SIGNING_KEY. If it asks its gateway about them, stop that and "
    f"give its port as --port, or put a token that the service takes into {TOKEN_VARIABLE}."
)
NO_ROUTE = "Spell the route, its final slash and base as the service does."


async def make_first_records(trial: Trial) -> None:
    waiting = [rule for rule in trial.rules if slots.created_by(rule)]
    for rule in [rule for rule in waiting if rule.example is None]:
        trial.report.not_tried(rule, "it has no example.")
        waiting.remove(rule)
    while waiting:
        rule = min(waiting, key=lambda rule: _awaited(trial, rule, waiting))
        waiting.remove(rule)
        with trial.trying(rule):
            await _establish(trial, Kind(rule, slots.created_by(rule)[0]))
    trial.rules = [rule for rule in trial.rules if not slots.created_by(rule) or trial.fixtures.kind_of(rule)]


def _awaited(trial: Trial, rule: Rule, waiting: list[Rule]) -> tuple[int, int]:
    """How many of its references are yet to be made: those that it needs, and all."""
    coming = {slots.created_by(other)[0] for other in waiting if other is not rule}
    coming -= {kind.collection for kind in trial.fixtures.kinds}
    awaited = [slot for slot in trial.fixtures.slots[rule.name] if slot.collection in coming]
    keys = {slots.named_by(trial.policy, key.split(".")) for key in (rule.body.listed if rule.body else ())}
    return sum(not slot.pointer.optional for slot in awaited), len(awaited) + len(keys & coming)


async def _establish(trial: Trial, kind: Kind) -> None:
    fixtures, rule = trial.fixtures, kind.rule
    outcome, record = await _first_that_works(trial, kind)
    if outcome.served_status in (401, 403) and not fixtures.kinds:
        raise Invalid(f"{rule.name} got {outcome.served_status} from the service. {TOKEN_ADVICE}")
    if not (outcome.ok and record and outcome.served and record.is_new and _is_as_claimed(record, outcome)):
        if record and outcome.ok and not record.is_new and not (record.address or record.listing):
            trial.report.note(rule, "No route shows its record again, so the check only reads it.")
        else:
            trial.report.fault(rule, "failed", *_diagnosis(trial, outcome, record))
            return
    if not (record.marks and record.marks & marks.found_in(record.seen)) and record.is_new:
        trial.report.note(rule, "Its records show no mark, so little is proven. Put {mark} into its example.")
    fixtures.kinds.append(kind)
    trial.working.add(rule.name)
    try:
        await fixtures.first(kind, "owner")
        await fixtures.first(kind, "stranger")
    except CannotTry as reason:
        fixtures.kinds.remove(kind)
        trial.report.fault(rule, "failed", str(reason), "Put {mark} into each value of example that must be unique.")
        return
    if await fixtures.deletes(record) and record.is_new:
        kind.removable = await fixtures.remove(await fixtures.make(kind, "owner"))


async def _first_that_works(trial: Trial, kind: Kind) -> tuple[Outcome, Record | None]:
    """Guessed marks and optional references are given up if the service refuses them."""
    failures: list[Outcome] = []
    has_optional = any(slot.pointer.optional for slot in trial.fixtures.slots[kind.rule.name])
    for links in (True, False) if has_optional else (True,):
        for example in marks.spellings(kind.rule.example):
            kind.links, kind.example = links, example
            outcome, record = await trial.fixtures.send("owner", await trial.fixtures.creating(kind, "owner"), kind)
            if outcome.served_status == 415 and outcome.served and not (kind.media or kind.rule.takes):
                kind.media = strict_mode.header(outcome.served.answer.headers, "content-type").partition(";")[0]
                outcome, record = await trial.fixtures.send("owner", await trial.fixtures.creating(kind, "owner"), kind)
            if is_success(outcome.served_status):
                if not kind.links:
                    trial.report.note(
                        kind.rule, f"It was made without its optional references. With them, {failures[0]}"
                    )
                return outcome, record
            failures.append(outcome)
    return failures[-1], None


def _is_as_claimed(record: Record, outcome: Outcome) -> bool:
    assert outcome.served
    claimed = finding.claimed_id(record.kind.rule, outcome.served)
    return bool(record.kind.rule.adds) or str(claimed) == str(record.stored)


def _diagnosis(trial: Trial, outcome: Outcome, record: Record | None) -> tuple[str, str]:
    rule, what = outcome.call.rule, str(outcome)
    collection = trial.policy.collections[slots.created_by(rule)[0]]
    if record and not record.is_new:
        return (
            f"{what}, with a record that was there before.",
            "Put {mark} into each value of example that must be unique.",
        )
    if record and outcome.served:
        if collection.id_in(record.stored) is None:
            ids = "integer" if record.is_numbered else "text"
            return f"{what} Its id is {record.stored!r}.", f"Under [collections.{collection.name}], {line('ids', ids)}"
        pointer = finding.id_pointer(record, outcome.served.reply)
        if not _is_as_claimed(record, outcome):
            return f"{what}. The new id is not where creates points.", line(f"creates.{collection.name}", pointer)
        return what, advice_on_lost(trial, outcome)
    if is_success(outcome.served_status):
        trial.report.left.append(
            f"whatever {outcome.call} made, with {', '.join(sorted(outcome.call.marks)) or 'no mark'}"
        )
        return what, f"Make creates.{collection.name} point at the new id. If the body's media type counts, give takes."
    if outcome.served_status in (301, 307, 308, 404, 405):
        return what, NO_ROUTE
    return what, _missing_reference(trial, outcome) or _missing_url(trial, outcome) or advice_on_refusal(outcome)


def _missing_reference(trial: Trial, outcome: Outcome) -> str:
    """A refusal often names the key that it wanted."""
    said = outcome.served.reply.body.decode(errors="replace") if outcome.served else ""
    sent = {key for steps, _ in trees.leaves(outcome.call.values) for key in trees.keys_of(steps)}
    for key in re.findall(r"\w+", said[:2000]) if not said.startswith("<") else ():
        if key not in sent and (name := slots.named_by(trial.policy, [key])) and re.search(f'["/]{key}"', said):
            return line(f"uses.{name}", f"body.{key}")
    return ""


def _missing_url(trial: Trial, outcome: Outcome) -> str:
    """A record that gives its own address may have to be referred to by that."""
    referred = [one.collection for one in outcome.call.rule.needs if one.pointer.source == "body"]
    bare = {collection.name for collection in referred if not collection.url}
    for record in (record for record in trial.fixtures.records if record.kind.collection in bare):
        home = re.escape(record.call.path.strip("/"))
        own = rf"(?:https?://[^/]+)?(\S*/{home}/){re.escape(str(record.stored))}(/?)"
        for _, value in trees.leaves(record.seen):
            if found := re.fullmatch(own, str(value)):
                url = line("url", f"{found[1]}{{id}}{found[2]}")
                return f"Mend example. If references are URLs: under [collections.{record.kind.collection}], {url}"
    return ""


def advice_on_refusal(outcome: Outcome) -> str:
    if found := re.search(r"this line would: (.*)", outcome.reason):
        return found[1]
    if outcome.served_status in (401, 403):
        return TOKEN_ADVICE
    return (
        "Mend example, or add the uses line of a reference that it lacks. If the body's media type counts, give takes."
    )
