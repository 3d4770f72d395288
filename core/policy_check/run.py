"""The whole check, in its order: probes while there are few records, and long lists last."""

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies import warnings
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import embedding, fingerprints, foreign, links, long_lists, making, own, searches
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.harness import Harness, Stopped
from gatekeeper.core.policy_check.report import Report
from gatekeeper.core.policy_check.trial import Trial

PROBES = (
    own.read_own,
    searches.search,
    embedding.read_across_links,
    foreign.name_foreign_records,
    foreign.claim_foreign_ids,
    foreign.repeat_foreign_values,
    links.link_to_foreign_records,
    long_lists.try_long_lists,
    fingerprints.compare_fingerprints,
)


async def check(harness: Harness, report: Report) -> None:
    """Whatever ends it, the records that it made are removed, or listed in the report."""
    if not harness.policy.strict:
        report.fault(None, "unguarded", f"The policy {warnings.what_passes([])}", "strict = true")
        return
    reached = await harness.direct("owner", Call(Rule(method="GET", path=harness.policy.base)))
    if not reached.served_status:
        raise Invalid(f"The service cannot be reached: {reached.reason}")
    trial = Trial(harness, report)
    try:
        own.choose_routes(trial)
        await trial.finder.note_existing()
        await making.make_first_records(trial)
        await own.write_own(trial)
        if trial.fixtures.kinds:
            for probe in PROBES:
                await probe(trial)
        elif not report.faults:
            mend = "Give each route that creates a record its creates line, and an example."
            report.fault(None, "failed", "No record could be made, so nothing is proven.", mend)
    except Stopped:
        report.fault(None, "failed", "The check was stopped before its end.", "Run it again.")
    finally:
        for record in await trial.fixtures.clear():
            if record.is_new or not (record.address or record.listing):
                report.left.append(f"{record}, made by {record.kind.rule.name}")
