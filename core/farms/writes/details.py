"""OpenAgri's Weather names a record's parcel only in a line of its `details`. This fills the parcel in."""

import re
from typing import Any

import msgspec
from msgspec import Raw

from gatekeeper.core.errors import Invalid
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import UnreadableError
from gatekeeper.core.wall.sending import refusal_for

COLLECTIONS = ("Observations", "Alerts")

_PARCEL_LINE = "Parcel Identifier:"
_NEXT_LINE = "Location:"
_IDENTIFIER = re.compile(r"[^\0\ud800-\udfff]{1,255}")  # what FarmCalendar can store


def lacks_its_parcel(fields: dict[str, Any]) -> bool:
    details = fields.get("details")
    has_line = isinstance(details, str) and f"\n{_PARCEL_LINE}" in f"\n{details}"
    return has_line and fields.get(farmcalendar.PARCEL_FIELD) in (None, "")


def identifier_in(details: str) -> str | None:
    """None if it is in doubt.

    Weather copies farms' and parcels' names into the text, and those may hold line breaks. With one, a tenant
    could have Weather's account write on another tenant's parcel.
    """
    _, *named = f"\n{details}".split(f"\n{_PARCEL_LINE}", 2)
    if len(named) != 1:
        return None
    identifier, _, rest = named[0].partition("\n")
    if f"\n{_NEXT_LINE}" in rest or not _IDENTIFIER.fullmatch(identifier.strip()):
        return None
    return identifier.strip()


async def parcel_in(source: CalendarClient, details: str) -> str | None:
    """The parcel's id. FarmCalendar is asked, because the catalog may not know of a new or renamed one yet."""
    identifier = identifier_in(details)
    found = await source.records(farmcalendar.PARCELS, identifier=identifier) if identifier else None
    try:
        parcels = [one for one in map(envelopes.parse, found or []) if farmcalendar.name_of(one) == identifier]
        return farmcalendar.id_in(parcels[0]) if len(parcels) == 1 else None
    except UnreadableError as error:
        raise refusal_for(error) from error


def with_parcel(body: bytes, parcel_id: str) -> bytes:
    """Every other value keeps its bytes."""
    try:
        fields = msgspec.json.decode(body, type=dict[str, Raw])
    except ValueError:  # Python's parser takes half a surrogate pair, and this one does not
        raise Invalid("The body is not valid JSON.") from None
    return msgspec.json.encode({**fields, farmcalendar.PARCEL_FIELD: farmcalendar.parcel_reference(parcel_id)})
