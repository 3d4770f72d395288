"""What handlers hand to the shared templates: form fields, table cells and pages of a list."""

import time
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, tzinfo
from typing import Generic, Literal, TypeVar

from msgspec import Struct

from gatekeeper.core.access.places import IN_ORDER
from gatekeeper.core.languages import Joined, Plural, Text
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import Session

T = TypeVar("T")

PAGE_SIZE = 50

Options = Sequence[tuple[str, str]]  # each a value and its label
Kind = Literal["text", "email", "password", "number", "date", "file", "lines", "switch", "select", "radios", "checks"]
Tone = Literal["", "good", "warn", "bad", "plain"]

ACTION_NAMES = {"view": Text("view"), "add": Text("add"), "edit": Text("edit"), "delete": Text("delete")}
ACTION_OPTIONS: Options = [
    ("view", Text("View")),
    ("add", Text("Add")),
    ("edit", Text("Edit")),
    ("delete", Text("Delete")),
]

# Marks in a User-Agent header, and their names. Each browser also claims to be those after it.
_BROWSERS = {"Edg/": "Edge", "Firefox/": "Firefox", "Chrome/": "Chrome", "Safari/": "Safari"}
_SYSTEMS = {
    "Android": "Android",
    "iPhone": "iPhone",
    "iPad": "iPad",
    "Windows": "Windows",
    "Mac": "Mac",
    "X11": "Linux",
}


class Field(Struct, frozen=True):
    name: str
    label: str
    kind: Kind = "text"
    value: str | bool | Sequence[str] = ""  # what it starts with; a rejected form shows what was typed instead
    hint: str = ""
    options: Options = ()
    required: bool = False
    autocomplete: str = "off"

    @property
    def values(self) -> Sequence[str]:
        """`value` as a browser would send it."""
        if isinstance(self.value, bool):
            return ["on"] if self.value else []
        return [self.value] if isinstance(self.value, str) else self.value


class Cell(Struct, frozen=True):
    text: str
    link: str = ""  # a path on the gateway
    note: str = ""  # a second, smaller line
    tone: Tone = ""  # any but "" draws the text as a badge


class Row(Struct, frozen=True):
    id: str
    cells: Sequence[Cell]


class Page(Struct, Generic[T], frozen=True):
    items: Sequence[T]
    number: int
    total: int

    @property
    def first(self) -> int:
        return (self.number - 1) * PAGE_SIZE + 1

    @property
    def last(self) -> int:
        return self.first + len(self.items) - 1


def page_of(items: Sequence[T], wanted: str) -> Page[T]:
    number = int(wanted) if wanted.isascii() and wanted.isdecimal() and len(wanted) < 10 else 1
    number = max(1, min(number, -(-len(items) // PAGE_SIZE)))
    return Page(items[(number - 1) * PAGE_SIZE : number * PAGE_SIZE], number, len(items))


def state_cell(active: bool) -> Cell:
    return Cell("Active", tone="good") if active else Cell("Disabled", tone="plain")


def client_of(session: Session) -> str:
    """Such as "Firefox on Windows", so that people know their own sessions again."""
    agent = session.user_agent
    browser = next((name for mark, name in _BROWSERS.items() if mark in agent), "")
    system = next((name for mark, name in _SYSTEMS.items() if mark in agent), "")
    if browser and system:
        return Text("{browser} on {system}", browser=browser, system=system)
    return agent[:40] or (Text("A browser") if session.browser else Text("A program"))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def in_order(actions: Iterable[str]) -> str:
    return Joined(", ", (ACTION_NAMES[action] for action in IN_ORDER if action in actions))


def when(moment: float | None, zone: tzinfo = UTC) -> str:
    return datetime.fromtimestamp(moment, zone).strftime("%Y-%m-%d %H:%M %Z") if moment else "never"


def until(moment: float | None, zone: tzinfo = UTC) -> str:
    """An end: the last day, if it lasts through that day. UTC is named, for it may not be the viewer's own zone."""
    if moment is None:
        return "No end"
    if not expiry.is_midnight(moment, zone):
        return when(moment, zone)
    return expiry.last_day(moment, zone) + (" UTC" if zone is UTC else "")


def ago(moment: float) -> str:
    minutes = int(time.time() - moment) // 60
    if minutes >= 24 * 60:
        return Plural("{count} day ago", "{count} days ago", minutes // (24 * 60))
    if minutes >= 60:
        return Plural("{count} hour ago", "{count} hours ago", minutes // 60)
    return Plural("{count} minute ago", "{count} minutes ago", minutes) if minutes > 0 else Text("just now")
