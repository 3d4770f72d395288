"""A fingerprint must name fields that each record has, that differ between records, and that stay as they are."""

from typing import Any

from gatekeeper.core.policies.rules import Collection
from gatekeeper.core.policy_check import records, trees
from gatekeeper.core.policy_check.records import Kind, Record
from gatekeeper.core.policy_check.report import line
from gatekeeper.core.policy_check.trial import Trial

_ABSENT = object()


async def compare_fingerprints(trial: Trial) -> None:
    """Last, when the owner's first records have had children, and time to change by themselves."""
    for kind in {kind.collection: kind for kind in trial.fixtures.kinds}.values():
        collection = trial.policy.collections[kind.collection]
        if collection.fingerprint:
            with trial.trying(kind.rule):
                await _compare(trial, kind, collection)
        elif collection.ids == "integer":
            advice = "A restored service gives old numbers to new records."
            trial.report.note(None, f"[collections.{collection.name}] has no fingerprint. {advice}")


def _fields(tree: Any, record: Record, names: tuple[str, ...]) -> dict[str, Any]:
    """Empty if the record is not there."""
    steps = records.id_steps(tree, record)
    holder = trees.at(tree, steps[:-1]) if steps else None
    if not isinstance(holder, dict):
        return {}
    outer = {name: holder if name in holder else trees.at(holder, name.split(".")[:-1]) for name in names}
    return {
        name: fields.get(name, fields.get(name.rpartition(".")[2], _ABSENT)) if isinstance(fields, dict) else _ABSENT
        for name, fields in outer.items()
    }


async def _compare(trial: Trial, kind: Kind, collection: Collection) -> None:
    record, other = await trial.fixtures.first(kind, "owner"), await trial.fixtures.first(kind, "stranger")
    names, where = collection.fingerprint, f"[collections.{collection.name}]"
    then, now = _fields(record.seen, record, names), _fields(await trial.finder.state_of(record), record, names)
    absent = [name for name, value in now.items() if value is _ABSENT]
    changed = [name for name, value in now.items() if then.get(name, _ABSENT) not in (value, _ABSENT)]
    if wrong := absent or changed:
        why = "which its records do not have" if absent else "which changed with no edit, and so hides the record"
        rest = [name for name in names if name not in wrong]
        mend = line("fingerprint", rest) if rest else "give fingerprint a field that stays, such as a time of creation"
        what = f"The fingerprint of a {collection.name} names {wrong[0]}, {why}."
        trial.report.fault(None, "lost", what, f"Under {where}, {mend}")
    elif now and now == _fields(other.seen, other, names):
        trial.report.note(None, f"Two records had the same fingerprint. Under {where}, add a field that differs.")
