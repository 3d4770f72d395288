"""The records that the check has made, and how each is found in the service."""

import re
import secrets
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

from gatekeeper.core.policies.rules import Collection, Rule
from gatekeeper.core.policy_check import marks, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.harness import Tenant
from gatekeeper.core.policy_check.slots import ID_KEYS


class Kind:
    def __init__(self, rule: Rule, collection: str) -> None:
        self.rule = rule
        self.collection = collection  # empty if the policy has none for it
        self.example: Any = None  # the spelling that the service took
        self.media = ""
        self.links = True  # whether the service took the optional references too
        self.removable = False


class Record:
    def __init__(self, kind: Kind, who: Tenant, call: Call, stored: Any) -> None:
        self.kind = kind
        self.who = who
        self.call = call  # that made it
        self.id = stored  # as its tenant names it
        self.stored = stored  # as the service does
        self.marks = call.marks
        self.parents: list[Record] = []
        self.address: Call | None = None  # a GET at which the service shows it
        self.listing: Rule | None = None  # or else a list that does
        self.seen: Any = None  # as the service first showed it
        self.is_new = True  # False: nothing proves that it was not there before, so it is never written to
        self.gone = False

    @property
    def is_numbered(self) -> bool:
        """Then its id is some other record's too, in another collection."""
        return str(self.stored).isdecimal()

    @property
    def marked_values(self) -> dict[str | int, Any]:
        """Those that made it, by their keys."""
        return {steps[-1]: value for steps, value in trees.leaves(self.call.values) if marks.found_in(value)}

    def __str__(self) -> str:
        return f"{self.kind.collection or 'record'} {self.stored}"


def reference(collection: Collection | None, value: Any) -> Any:
    """An id as a body gives it."""
    return collection.url.replace("{id}", str(value)) if collection and collection.url else value


def unused_id(like: Any) -> Any:
    """One of the same form that no record has."""
    if str(like).isdecimal():
        return type(like)(900_000_000 + secrets.randbelow(10**8))
    if re.fullmatch(r"[0-9a-f]{8}-[0-9a-f-]{27}", str(like)):
        return str(uuid.uuid4())
    return str(like)[:-6] + secrets.token_hex(3)


def holders(tree: Any, wanted: set[str]) -> Iterator[trees.Steps]:
    """The way to each object that holds one of these marks, the innermost first."""
    for steps, value in trees.leaves(tree):
        if marks.found_in(value) & wanted:
            around = (steps[:depth] for depth in reversed(range(len(steps))))
            yield from (outer for outer in around if isinstance(trees.at(tree, outer), dict))


def ids_in(fields: dict[str, Any]) -> dict[str, Any]:
    """What may be an object's own id, by its key."""
    return {key: fields[key] for key in ID_KEYS if type(fields.get(key)) in (int, str) and fields[key] != ""}


def id_steps(tree: Any, record: Record, beside: Iterable[str] = ()) -> trees.Steps:
    """The way to the record's id, in an object that holds its mark and none of those `beside`. Empty if none does."""
    for steps in holders(tree, record.marks):
        holder = trees.at(tree, steps)
        for key, value in ids_in(holder).items() if marks.found_in(holder).isdisjoint(beside) else ():
            if str(value) in (str(record.stored), str(record.id)):
                return (*steps, key)
    is_its_own_mark = bool(marks.found_in(record.id))  # as in a list of names
    return next(
        (steps for steps, value in trees.leaves(tree) if is_its_own_mark and value in (record.id, record.stored)), ()
    )


def listed_id(tree: Any) -> str:
    """A pointer to the ids of the first list of records, whoever's they are. Empty if there is none."""
    for steps, _ in trees.leaves(tree):
        if len(steps) > 1 and isinstance(steps[-2], int) and steps[-1] in ID_KEYS:
            return trees.pointer_to(tree, steps)
    return ""
