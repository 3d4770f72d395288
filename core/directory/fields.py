"""Checks on the values that people type. A form's mistakes are gathered, and reported together."""

import re
import uuid
from collections.abc import Iterable

from gatekeeper.core.errors import Invalid, Taken
from gatekeeper.core.languages import NAMES, Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tables import R
from gatekeeper.core.text.names import tidy
from gatekeeper.stores.records import ACTIONS, Action, Record

# Control characters, line separators, overrides of the writing direction, and halves of surrogate pairs.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_CODE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]*")
_EMAIL = re.compile(r"[^\s@<>,;]+@[^\s@<>,;]+")  # those marks are left from a pasted list of recipients


def new_id() -> str:
    return str(uuid.uuid4())


def as_uuid(text: str, field: str) -> str:
    """A farm's, parcel's or record's id in its usual spelling. Its URN will do too."""
    try:
        return str(uuid.UUID(tidy(text).rpartition(":")[2]))
    except ValueError:
        raise Invalid.field(field, f"{text[:80]!r} is not a UUID.") from None


class Checks:
    def __init__(self, before: Record | None = None) -> None:
        """What is as it was in `before` passes untouched: it may be older than a rule, and others know it so."""
        self.problems: dict[str, str] = {}
        self._before = before

    def _is_kept(self, field: str, value: str) -> bool:
        return getattr(self._before, field, None) == value

    def add(self, field: str, problem: str) -> None:
        self.problems.setdefault(field, problem)

    def text(self, field: str, value: str, *, required: bool = True, longest: int = 150) -> str:
        if self._is_kept(field, value):
            return value
        value = tidy(value)
        if required and not value:
            self.add(field, Text("This field is required."))
        elif len(value) > longest:
            self.add(field, Text("Use at most {most} characters.", most=longest))
        elif _UNPRINTABLE.search(value):
            self.add(field, Text("Use no line breaks or control characters."))
        return value

    def code(self, field: str, value: str) -> str:
        value = self.text(field, value, longest=100)
        if not _CODE.fullmatch(value):
            self.add(field, "Use letters, digits, '-', '_' and '.', starting with a letter or digit.")
        return value

    def email(self, field: str, value: str) -> str:
        value = self.text(field, value, required=False, longest=254)
        if value and not (self._is_kept(field, value) or _EMAIL.fullmatch(value)):
            self.add(field, Text("Enter an email address, such as name@example.org."))
        return value

    def language(self, field: str, value: str) -> str:
        if value and value not in NAMES and not self._is_kept(field, value):
            self.add(field, f"Choose one of {', '.join(NAMES)}.")
        return value

    def actions(self, field: str, values: Iterable[str]) -> tuple[Action, ...]:
        chosen = set(values)
        if not chosen or not chosen <= set(ACTIONS):
            self.add(field, Text("Choose one or more of view, add, edit and delete."))
        return tuple(action for action in ACTIONS if action in chosen)

    def done(self) -> None:
        if self.problems:
            summary = " ".join(f"{field}: {problem}" for field, problem in self.problems.items())
            raise Invalid(summary, fields=self.problems)


def require_free(draft: Draft, record: R, field: str, *name: str) -> None:
    holder = draft.tables[record.kind].named(*name)
    if holder is not None and holder.id != record.id:
        raise Taken.field(field, Text("{name!r} is already taken.", name=name[-1]))
