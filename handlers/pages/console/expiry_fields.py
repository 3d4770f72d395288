"""The console's date picker for access that ends, and the overview's list of what ends soon."""

import heapq
import time
from datetime import UTC, tzinfo
from typing import Any

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.entries import describe
from gatekeeper.core.text import expiry
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.widgets import Cell, Field, Row, until, when
from gatekeeper.stores.records import Grant, Guest, User

SOON_DAYS = 14
SOON_SHOWN = 10


def end_field(page: PageHandler, moment: float | None = None) -> Field:
    zone = page.zone
    hint = (
        f"Access ends after this day, at midnight {'UTC' if zone is UTC else f'in {zone}'}. Leave it empty for no end."
    )
    if moment is not None and not expiry.is_midnight(moment, zone):
        hint = f"It is now set to {when(moment, zone)}, which stays unless you change the day. {hint}"
    return Field("expires_at", "Last day", "date", expiry.last_day(moment, zone), hint)


def sent_end(page: PageHandler, before: float | None = None) -> Any:
    """The field for `core`, or nothing if the day is as it was: the stored end may be at any time of that day."""
    day = page.sent("expires_at").strip()
    if not page.sent_all("expires_at") or (day and day == expiry.last_day(before, page.zone)):
        return {}
    moment = expiry.read(day, zone=page.zone)
    if expiry.has_passed(moment):
        raise Invalid.field("expires_at", "That day has passed.")
    return {"expires_at": expiry.written(moment)}


def active_cell(page: PageHandler, moment: float | None) -> Cell:
    return Cell("Active", note=f"Until {until(moment, page.zone)}" if moment else "", tone="good")


def ended_cell(page: PageHandler, moment: float | None) -> Cell:
    return Cell("Ended", note=until(moment, page.zone), tone="plain")


def ending_soon(authority: Authority, zone: tzinfo) -> tuple[list[Row], int]:
    """The first to end, and how many more do."""
    view, now = authority.view, time.time()
    records: list[User | Guest | Grant] = [*view.users, *view.guests, *view.grants]
    soon = [one for one in records if one.expires_at and now < one.expires_at <= now + SOON_DAYS * expiry.DAY]
    soon = list(filter(authority.covers, soon))
    first = heapq.nsmallest(SOON_SHOWN, soon, key=lambda one: (one.expires_at, one.id))
    rows = [
        Row(
            one.id,
            [
                Cell(describe(view, one), f"/admin/{one.kind}s/{one.id}/"),
                Cell(one.kind.title()),
                Cell(until(one.expires_at, zone)),
            ],
        )
        for one in first
    ]
    return rows, len(soon) - len(rows)
