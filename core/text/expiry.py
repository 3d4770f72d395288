"""When a grant, a guest or a user ends. People write ISO 8601, and the store holds seconds since 1970."""

import time
from collections.abc import Mapping
from datetime import UTC, date, datetime, tzinfo
from typing import Any

from gatekeeper.core.errors import Invalid
from gatekeeper.core.text.names import tidy
from gatekeeper.stores.records import Grant, Guest, Share, User

DAY = 86400
_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (2000, 3000))


def has_ended(record: Grant | Guest | Share | User) -> bool:
    return has_passed(record.expires_at)


def has_passed(moment: float | None) -> bool:
    return moment is not None and moment <= time.time()


def read(given: str | None, field: str = "expires_at", zone: tzinfo = UTC) -> float | None:
    """A date alone means the end of that day. With no offset, a time is in `zone`. Nothing means no end."""
    text = tidy(given or "").upper()
    if not text:
        return None
    try:
        written = datetime.fromisoformat(text)
    except ValueError:
        raise Invalid.field(field, "Write a date as 2027-10-31, or a time as 2027-10-31T18:00:00+02:00.") from None
    moment = end_of(written, zone) if _is_date(text) else written.replace(tzinfo=written.tzinfo or zone).timestamp()
    if not _EARLIEST <= moment <= _LATEST:
        raise Invalid.field(field, "Give a year from 2000 to 2999, or leave it empty for no end.")
    return moment


def end_of(day: date, zone: tzinfo) -> float:
    """The next midnight. When the clocks change, that is not 24 hours after the last."""
    following = min(day.toordinal() + 1, date.max.toordinal())
    return datetime.fromordinal(following).replace(tzinfo=zone).timestamp()


def is_midnight(moment: float, zone: tzinfo) -> bool:
    return moment == end_of(date.fromisoformat(last_day(moment, zone)), zone)


def _is_date(text: str) -> bool:
    try:
        date.fromisoformat(text)
    except ValueError:
        return False
    return True


def stored(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a change, with `expires_at` as a record holds it."""
    return {**fields, "expires_at": read(fields["expires_at"])} if "expires_at" in fields else dict(fields)


def written(moment: float | None) -> str | None:
    return None if moment is None else datetime.fromtimestamp(moment, UTC).isoformat().replace("+00:00", "Z")


def last_day(moment: float | None, zone: tzinfo = UTC) -> str:
    """The last day on which it counts. `read` undoes this for the end of a day."""
    return "" if moment is None else datetime.fromtimestamp(moment - 0.001, zone).date().isoformat()


def earliest(*moments: float | None) -> float | None:
    return min((moment for moment in moments if moment is not None), default=None)
