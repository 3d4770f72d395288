"""What is wrong with a policy that is valid: for `apply`, the start-up log and the console."""

import re
from collections.abc import Iterator, Sequence

from gatekeeper.core.policies.rules import Policy, Rule
from gatekeeper.core.urls import paths
from gatekeeper.stores.records import Route

_NAMED_AT_MOST = 5
_COUNT = re.compile(r"count|total|matched|returned|pages|hits|^num|^next|more$|^(links|meta|pagination)$", re.I)


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMED_AT_MOST
    return ", ".join(names[:_NAMED_AT_MOST]) + (f" and {more} more" if more > 0 else "")


def what_passes(reads: Sequence[str]) -> str:
    """Of a policy that is not strict. `reads` are the registered ones that it does not describe."""
    named = f" ({_some(reads)})" if reads else ""
    return (
        f"is not strict. Reads that it does not describe pass unfiltered{named}. So do any key of a query or a "
        "body, and answers that are not JSON. Add strict = true, and run gatekeeper policy check."
    )


def kept_counts(policy: Policy) -> Iterator[str]:
    for rule in policy.rules:
        told = {pointer.steps[0] for _, pointer in (rule.paging.told if rule.paging else ()) if pointer.is_list}
        told |= {".".join(pointer.steps) for _, pointer in (rule.paging.told if rule.paging else ())}
        for key in rule.keeps:
            if key not in told and _COUNT.search(key.rpartition(".")[2]):
                yield f'keeps {key} on "{rule.name}", which may count or tell of hidden records. Name it in [paging].'


def unmatched(policy: Policy, routes: Sequence[Route]) -> Iterator[str]:
    """Before a service has registered anything, there is nothing to go by."""
    names = [f'"{rule.name}"' for rule in policy.rules if not any(_covers(route, rule) for route in routes)]
    if routes and names:
        yield f"has rules that match no registered route: {_some(names)}. Check their spelling."


def _covers(route: Route, rule: Rule) -> bool:
    segments = rule.shape.split("/")
    is_wildcard = paths.is_wildcard(route.endpoint, route.shape)
    fits = paths.is_listed(segments, (route.shape,)) if is_wildcard or "*" not in route.shape else False
    return fits and rule.method in route.methods
