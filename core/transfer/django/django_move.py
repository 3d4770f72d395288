"""The state of one import from the Django GateKeeper: which record became which, and what was left out."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from msgspec import Struct

from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.transfer.django.django_dump import ACTIVE, DELETED, Dump, Key, Row
from gatekeeper.stores.records import Record


class Report(Struct):
    changed: dict[str, int] = {}  # by kind of record
    left_out: list[str] = []  # each with its reason
    notes: list[str] = []  # brought over, but not quite as it was


class Move:
    def __init__(self, draft: Draft, dump: Dump) -> None:
        self.draft = draft
        self.dump = dump
        self.report = Report()
        # From Django's primary keys to our ids, for what was brought over now or earlier.
        self.tenants: dict[Key | None, str] = {}
        self.services: dict[Key | None, str] = {}
        self.users: dict[Key | None, str] = {}

    @contextmanager
    def trying(self, what: str) -> Iterator[None]:
        """A refusal inside leaves this one thing out."""
        try:
            yield
        except Refusal as refusal:
            self.leave_out(what, refusal.message)

    def leave_out(self, what: str, why: str) -> None:
        self.report.left_out.append(_printable(f"{what}: {why}"))

    def note(self, what: str, difference: str) -> None:
        self.report.notes.append(_printable(f"{what}: {difference}"))

    def is_new(self, record: Record) -> bool:
        return self.draft.base.tables[record.kind].get(record.id) is None


def _printable(line: str) -> str:
    """Names in a dump are users' text, which must not add lines to the report or steer a terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in line)


def one_line(name: str | None) -> str:
    """A name that is only shown. Django let it hold tabs and line breaks, which is no reason to leave its owner out."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", name or "").strip()


def require_present(row: Row) -> None:
    if row.status == DELETED:
        raise Invalid("It was deleted.")


def require_active(row: Row) -> None:
    require_present(row)
    if row.status != ACTIVE:
        raise Invalid("It was inactive.")
