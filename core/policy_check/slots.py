"""Where a route takes ids: by the policy's pointers and, where those say nothing, by its path and its names."""

import re
from collections.abc import Sequence

from msgspec import Struct

from gatekeeper.core.policies import soundness
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Mention, Policy, Rule
from gatekeeper.core.policy_check import calls, trees

ID_KEYS = ("id", "uuid", "pk", "_id", "identifier", "key")


class Slot(Struct, frozen=True):
    pointer: Pointer
    collection: str
    mention: Mention | None = None  # None: the policy does not explain it

    @property
    def is_subject(self) -> bool:
        """Whether the request is about this record, and does not only refer to it."""
        return self.pointer.source == "path" or (self.mention is not None and self.mention.action != "view")


def created_by(rule: Rule) -> list[str]:
    made = [*(one.collection for one in (*rule.returns, *rule.chooses)), *(one for one, _ in rule.adds)]
    return [collection.name for collection in made]


def is_read(rule: Rule) -> bool:
    return soundness.only_reads(rule) and not created_by(rule)


def is_delete(rule: Rule) -> bool:
    return rule.method == "DELETE" or bool(rule.deletes)


def above(rule: Rule, pointer: Pointer) -> str:
    """The shape of the path before a placeholder."""
    return "/".join(rule.shape.split("/")[: rule.position(pointer)])


def _stem(name: str) -> str:
    name = re.sub(r"([_-][iI][dD]s?|I[dD]s?|_(uuid|pk|url))$", "", name.strip("+-@"))
    return re.sub(r"(ie|y|(?<=[sxho])e)$", "", re.sub(r"[\W_]", "", name).lower().removesuffix("s")).removesuffix("s")


def reference_in(keys: Sequence[str]) -> list[str]:
    """The keys to a whole reference, without those that lead on to its id, as in asset.data.id."""
    return reference_in(keys[:-1]) if keys and keys[-1] in (*ID_KEYS, "data", "connect", "set") else list(keys)


def named_by(policy: Policy, steps: Sequence[str | int]) -> str:
    """The collection that a key resembles, as field, fieldId, plots+ and asset.data.id do. Empty for none."""
    keys = [part for key in trees.keys_of(steps) for part in re.findall(r"[^\[\].]+", re.sub("__(in|id)$", "", key))]
    keys = reference_in(keys)
    for name in policy.collections if keys else ():
        if _stem(keys[-1]) in map(_stem, words_for(policy, name)):
            return name
    return ""


def words_for(policy: Policy, collection: str) -> list[str]:
    """Its name, and the segments of its list's path that spell it otherwise."""
    listing = policy.list_of(policy.collections[collection])
    others = {segment for rule in policy.rules if rule.shows_list and rule is not listing for segment in rule.segments}
    last = listing.segments[-1:] if listing else []
    return [collection, *(segment for segment in last if segment not in others and segment not in ("items", "records"))]


def home_of(policy: Policy, shape: str) -> Rule | None:
    """The route that creates at this path."""
    return next((rule for rule in policy.rules if rule.shape == shape and created_by(rule)), None)


def listed_at(policy: Policy, shape: str) -> str:
    """The collection that is created or listed at this path."""
    if home := home_of(policy, shape):
        return created_by(home)[0]
    shown = (rule.shows for rule in policy.rules if rule.shape == shape and rule.shows_list)
    return next((one.collection.name for one in shown if one), "")


def slots_of(policy: Policy, rule: Rule) -> list[Slot]:
    slots = [Slot(mention.pointer, mention.collection.name, mention) for mention in rule.needs]
    named = [*(mention.pointer for mention in (*rule.needs, *rule.chooses)), *rule.parcels]
    for pointer in calls.placeholders(rule):
        if not any(one.source == "path" and one.steps[0] == pointer.steps[0] for one in named):
            before = above(rule, pointer)
            collection = named_by(policy, pointer.steps) or listed_at(policy, before)
            collection = collection or named_by(policy, (before.rpartition("/")[2], *pointer.steps))
            slots += [Slot(pointer, collection)] if collection else []
    return slots
