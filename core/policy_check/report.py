"""What the check found, and how that reads."""

import json
from collections.abc import Iterator, Sequence
from typing import Literal

from msgspec import Struct

from gatekeeper.core.policies.rules import Rule

Harm = Literal["showed", "changed", "linked", "lost", "failed", "unguarded"]

_LONGEST = 600


class Fault(Struct, frozen=True):
    route: str  # empty for the policy as a whole
    harm: Harm
    what: str
    mend: str


class Report:
    def __init__(self) -> None:
        self.faults: dict[tuple[str, str], Fault] = {}
        self.notes: dict[str, list[str]] = {}  # each with the routes that it is about
        self.untried: dict[str, list[str]] = {}  # by the reason
        self.left: list[str] = []  # records that could not be removed
        self.secrets: Sequence[str] = ()  # a service may quote a token in an error

    def fault(self, rule: Rule | None, harm: Harm, what: str, mend: str) -> None:
        """One for each line to mend, however many requests show it."""
        route = rule.name if rule else ""
        self.faults.setdefault((route, mend), Fault(route, harm, what, mend))

    def has_fault(self, rule: Rule, harm: Harm) -> bool:
        return any((fault.route, fault.harm) == (rule.name, harm) for fault in self.faults.values())

    def note(self, rule: Rule | None, text: str) -> None:
        self.notes.setdefault(text, []).extend([rule.name] if rule else [])

    def not_tried(self, rule: Rule, why: str) -> None:
        if not any(rule.name in routes for routes in self.untried.values()):
            self.untried.setdefault(why, []).append(rule.name)

    def lines(self) -> Iterator[str]:
        for line in self._lines():
            for secret in self.secrets:
                line = line.replace(secret, "(token)")
            line = "".join(character if character.isprintable() else " " for character in line)
            yield line if len(line) <= _LONGEST or line.startswith("  mend") else f"{line[:_LONGEST]}..."

    def _lines(self) -> Iterator[str]:
        for title, section in (("Note", self.notes), ("Not tried", self.untried)):
            for text, routes in section.items():
                yield f"{title}: {text}"
                yield from (f"  {route}" for route in dict.fromkeys(routes))
        if self.left:
            yield "Left in the service, for you to remove:"
            yield from (f"  {record}" for record in self.left)
        for fault in self.faults.values():
            yield f'FAULT in [routes."{fault.route}"]' if fault.route else "FAULT"
            yield f"  {fault.harm}: {fault.what}"
            yield f"  mend: {fault.mend}"


def line(key: str, value: object) -> str:
    """Of a policy."""
    return f"{key} = {json.dumps(value if isinstance(value, list) else str(value), ensure_ascii=False)}"
