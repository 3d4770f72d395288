"""What a policy's lines must say together, once each has been read."""

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies.rules import Collection, Policy, Rule


def only_reads(rule: Rule) -> bool:
    return rule.action == "view" or (rule.action is None and rule.method == "GET")


def check_route(policy: Policy, rule: Rule) -> None:
    """A description takes the place of what would protect a route without one, so it must not do less."""
    if not rule.path and rule.keeps_apart:
        raise Invalid("The service's root can only be described as a route with nothing to judge.")
    if len({bool(collection.kind) for collection in rule.made}) > 1:
        raise Invalid("Give a kind to all of the collections that this route creates in, or to none.")
    changing = [mention for mention in rule.needs if mention.action != "view"]
    if changing and all(mention.pointer.optional for mention in changing) and not rule.all_if_empty:
        raise Invalid("The record that this route changes or deletes cannot be left out. Remove the ?.")
    if rule.admins_only or (rule.shows and only_reads(rule) and not policy.strict):
        return
    mentions = (*rule.needs, *rule.chooses)
    judged = {rule.position(mention.pointer) for mention in mentions if mention.pointer.source == "path"}
    shape = rule.shape
    for mention in policy.by_path(rule.method, shape.split("/"), shape, "view").needs:
        is_shown = rule.shows and rule.shows.collection == mention.collection and not rule.shows_list
        is_shown = is_shown and bool(rule.find_by or mention.collection not in policy.tagged)  # a name needs its tag
        if (index := int(mention.pointer.steps[0])) not in judged and not (is_shown and only_reads(rule)):
            name = mention.collection.name
            raise Invalid(f"{rule.segments[index]} is a {name} on other routes. Say what this one does with it.")
    changes = rule.changes_owners or any(mention.action != "view" for mention in rule.needs)
    if rule.method in ("PUT", "PATCH", "DELETE") and rule.collections and not (changes or only_reads(rule)):
        raise Invalid("Say which record this route changes or deletes: uses and shows do not stop a write.")


def check_collection(policy: Policy, collection: Collection) -> None:
    looked_up = [rule.all_if_empty or (rule.shows if rule.find_by else None) for rule in policy.rules]
    listing = policy.list_of(collection)
    reasons = {
        "it is seeded": collection.seeded,
        "clients choose its ids": collection in policy.chosen,
        "a route creates its records and gives no id": collection in policy.counted,
        "all_if_empty or find_by looks into it": any(one and one.collection == collection for one in looked_up),
    }
    for reason, holds in reasons.items():
        if holds and listing is None:
            raise Invalid(f"Since {reason}, a GET route with no placeholder must show it as a list.")
        if holds and listing and listing.keeps and not (collection.list_limit or listing.paging):
            raise Invalid(f"Since {reason}, and its list may come in pages, give a page's size as list_limit.")
    read = policy.read_of(collection)
    if collection.fingerprint and not (listing or (read and read.shows)):
        raise Invalid("For its fingerprint, a GET route must show its list, or show one record by its id.")
    if collection.parent and not policy.parent_key(collection):
        raise Invalid(f'With a parent, the route that lists it needs uses.{collection.parent} = "query.NAME?".')
