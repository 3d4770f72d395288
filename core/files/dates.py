"""Dates as people type them into a table."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from typing import Literal

from gatekeeper.core.errors import Invalid
from gatekeeper.core.text.names import tidy

Order = Literal["", "day-first", "month-first"]

_MONTHS = "january february march april may june july august september october november december"
_EDGE_OF_DAY = re.compile(r"[ t](0?0:00(:00(\.0+)?)?|12:00(:00)? am|23:59(:59)?)$")  # as programs write a day
_THREE_PARTS = re.compile(r"([0-9]{1,4}|[a-z]{3,9})[-/., ]+([0-9]{1,2}|[a-z]{3,9})[-/., ]+([0-9]{1,4})\.?")


def read(text: str, order: Order) -> date:
    """01/02/2027 needs an `order`."""
    readings = _readings(text)
    if order and "" not in readings:
        readings = {order: readings[order]} if order in readings else {}
    days = sorted(set(readings.values()))
    if not days:
        how = f" with the {order.replace('-', ' ')}" if order and _readings(text) else ""
        raise Invalid(f"{text[:40]!r} is not a date{how}. Write it as 2027-10-31.")
    if len(days) > 1:
        either = " or ".join(f"{day.day} {day:%B}" for day in days)
        raise Invalid(f"{text!r} may be {either}. Say whether the day or the month comes first (--dates).")
    if not order and "" not in readings and not re.search("[0-9]{4}", text):
        raise Invalid(f"{text!r} has a short year. Write it in full, or say what comes first (--dates).")
    return days[0]


def orders_in(texts: Iterable[str]) -> set[Order]:
    """Those that some date of a column proves, as 31/10/2027 does."""
    each = (_readings(text) for text in texts if re.search("[0-9]{4}", text))
    return {order for readings in each if len(readings) == 1 for order in readings if order}


def _readings(text: str) -> dict[Order, date]:
    """By the order that each assumes. The empty one assumes nothing."""
    text = unicodedata.normalize("NFKC", tidy(text[:60])).lower()
    text = re.sub("[\u2010-\u2015\u2212]", "-", re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text))
    if not (found := _THREE_PARTS.fullmatch(_EDGE_OF_DAY.sub("", text))):
        return {}
    first, second, third = found.groups()
    ways: dict[Order, tuple[str, str, str]]
    if len(first) == 4 and first.isdecimal():
        ways = {"": (first, second, third)}
    elif len(third) == 4 and (first.isalpha() or second.isalpha()):
        ways = {"": (third, first, second) if first.isalpha() else (third, second, first)}
    else:
        ways = {"day-first": (third, second, first), "month-first": (third, first, second)}
    readings = {}
    for order, (year, month, day) in ways.items():
        with suppress(ValueError):
            if 2000 <= (number := int(f"20{year}" if len(year) == 2 else year)) < 3000:
                readings[order] = date(number, _month(month), int(day))
    return readings


def _month(text: str) -> int:
    return next((number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(text)), 0) or int(text)
