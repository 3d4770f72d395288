"""Farms and parcels as admins name them: "parcel:UUID", or by name."""

import re
from collections.abc import Iterator

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.fields import as_uuid
from gatekeeper.core.directory.listing import fits, words_in
from gatekeeper.core.errors import Invalid, NotFound
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.names import tidy
from gatekeeper.stores.records import Farm, Parcel
from gatekeeper.stores.search import plain

NAMED_IN_AN_ERROR = 5

_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_IDS_READ = 8  # of one text


def scope_of(place: Farm | Parcel) -> str:
    return f"{place.kind}:{place.id}"


def place_at(view: View, scope: str) -> Farm | Parcel | None:
    """Undoes `scope_of`."""
    kind, _, place_id = scope.partition(":")
    return view.farms.get(place_id) if kind == "farm" else view.parcels.get(place_id) if kind == "parcel" else None


def ids_in(text: str) -> list[str]:
    return _UUID.findall(text.lower())[:_IDS_READ]


def places_in(view: View, text: str) -> list[Farm | Parcel]:
    """Those whose ids are in a URL or another text, whoever owns them."""
    return list(filter(None, (view.parcels.get(one) or view.farms.get(one) for one in ids_in(text))))


def farm_of(view: View, place: Farm | Parcel) -> Farm | None:
    return place if isinstance(place, Farm) else view.farms.get(place.farm_id)


def full_name(view: View, place: Farm | Parcel) -> str:
    """Such as "North grove / north-1". `named` takes it."""
    farm = view.farms.get(place.farm_id) if isinstance(place, Parcel) else None
    return " / ".join(one.name or one.id for one in (farm, place) if one)


def spelled(scope: str, field: str = "scope") -> str:
    """As `scope_of` would write it."""
    kind, _, place_id = tidy(scope).lower().partition(":")
    if kind not in ("farm", "parcel"):
        raise Invalid.field(field, 'Write "farm:UUID" or "parcel:UUID".')
    return f"{kind}:{as_uuid(place_id, field)}"


def find(authority: Authority, scope: str, field: str = "scope") -> Farm | Parcel:
    kind, _, place_id = spelled(scope, field).partition(":")
    place: Farm | Parcel = authority.find(authority.view.tables[kind], place_id, field)
    return place


def search(authority: Authority, text: str, tenant_id: str | None = None) -> Iterator[Farm | Parcel]:
    """The farms and parcels that have every word in their own name."""
    words = words_in(text)
    return (place for place in _places(authority, tenant_id) if words and fits(place.name, words))


def named(authority: Authority, text: str, field: str) -> Farm | Parcel:
    """By scope, id, name or full name."""
    view, wanted = authority.view, plain(tidy(text))
    if wanted.startswith(("farm:", "parcel:")):
        return find(authority, wanted, field)
    found = [
        place
        for place in _places(authority)
        if wanted in (place.id, plain(tidy(place.name))) or ("/" in wanted and wanted == plain(full_name(view, place)))
    ]
    if not found:
        message = "No farm or parcel has that name."
        raise NotFound(message, fields={field: message})
    if len(found) > 1:
        choices = ", ".join(f"{full_name(view, place)} ({scope_of(place)})" for place in found[:NAMED_IN_AN_ERROR])
        raise Invalid.field(field, f"Several have that name. Write one of these, or what is in its brackets: {choices}")
    return found[0]


def _places(authority: Authority, tenant_id: str | None = None) -> Iterator[Farm | Parcel]:
    view = authority.view
    for farm in authority.visible(view.farms):
        if not farm.gone and tenant_id in (None, farm.tenant_id):
            yield farm
            yield from view.parcels_on(farm.id)
