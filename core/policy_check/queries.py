"""The values to try under a route's allowed keys."""

import re

from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import slots, trees
from gatekeeper.core.policy_check.trial import Trial

# For a route that allows any key: what services commonly call these.
EMBEDDING = ("expand", "_expand", "_embed", "embed", "include", "populate", "with")
SEARCHING = ("q", "search", "name")
FORMATS = {"format": ("api", "html", "csv"), "f": ("html", "csv"), "depth": ("2",), "callback": ("f",)}

_NEVER_EMBEDS = re.compile(r"sort|order|search|^q$|date|^l(at|on)|^bbox$|^id$", re.I)


def open_keys(rule: Rule, if_any: tuple[str, ...]) -> list[str]:
    """Those that take any value, and that nothing judges."""
    return list(if_any) if rule.query is None else [key for key in rule.query.listed if "=" not in key]


def variations(trial: Trial, rule: Rule, more: tuple[str, ...] = ()) -> list[dict[str, str]]:
    """Queries that may make an answer say more."""
    fixed = {key: sorted(values) for key, values in (rule.query.values if rule.query else {}).items()}
    keys = [key for key in open_keys(rule, (*EMBEDDING, *FORMATS)) if not _NEVER_EMBEDS.search(key)]
    words = [*dict.fromkeys((*more, *_relations(trial))), "true", "all"]
    tried = {key: FORMATS.get(key) or words for key in keys}
    return [{key: value} for key, values in (fixed | tried).items() for value in values]


def _relations(trial: Trial) -> list[str]:
    policy, words = trial.policy, []
    for kind in trial.fixtures.kinds:
        names = [*slots.words_for(policy, kind.collection), f"{kind.collection}s"]
        keys = [key for pointer in kind.rule.body_pointers for key in trees.keys_of(pointer.steps)]
        keys = [key for key in keys if key not in ("data", "id", "relationships")]
        words += [*names, *keys]
        for key in keys:  # backwards, and there and back
            words += [f"{names[-1]}_via_{key}", f"{key}.{names[-1]}_via_{key}", f"{key}.{names[-1]}"]
    return [word for word in words if re.fullmatch(r"[\w.-]+", word)]
