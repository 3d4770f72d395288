"""Keeps, of FarmCalendar's answers, only what the caller may view."""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any

import msgspec
from msgspec import Raw

from gatekeeper.core.access.decision import Target
from gatekeeper.core.access.sight import Home
from gatekeeper.core.access.viewing import sight_of
from gatekeeper.core.concurrency.pacing import RECORDS_AT_ONCE, in_slices
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.farmcalendar import Kind, Placement, UnreadableError
from gatekeeper.core.farms.judge import Judge, farm_place, parcel_place

Kept = list[Raw | bytes]


async def visible(judge: Judge, kind: Kind, records: Sequence[Raw], collection: str = "") -> Kept:
    """The records to show, in their order. One that cannot be placed is left out."""
    if kind is Kind.SHARED:
        return list(records) if judge.decide("view", Target(judge.service, "shared")).allowed else []
    if kind is Kind.FARM:
        await settle_outlines(judge)
    if len(records) <= RECORDS_AT_ONCE:
        return await _visible_among(judge, kind, records, collection)
    return [one async for some in in_slices(records) for one in await _visible_among(judge, kind, some, collection)]


async def settle_outlines(judge: Judge) -> None:
    """A parcel that the mirror has yet to see may be what shows its farm."""
    rights = judge.caller().rights_on(judge.service.id).all
    await judge.settle(parcel_place(r.scope_id) for r in rights if r.scope_type == "parcel")


async def _visible_among(judge: Judge, kind: Kind, records: Sequence[Raw], collection: str) -> Kept:
    anchors = _anchors(kind, records)
    verdicts = _by_their_homes(judge, kind, anchors)
    if None not in verdicts:
        return list(compress(records, verdicts))

    places = {at: _place(kind, records[at], collection) for at, verdict in enumerate(verdicts) if verdict is None}
    await judge.settle({place for place in places.values() if place})
    kept: Kept = []
    # Anew: rights may have changed during the wait, and parcels moved.
    for index, verdict in enumerate(_by_their_homes(judge, kind, anchors)):
        record = records[index]
        if verdict:
            kept.append(record)
        elif verdict is None and (place := places.get(index) or _place(kind, record, collection)):
            _note_home(judge, anchors[index], place)
            if shown := record if judge.shows(place) else _outline(judge, place, record):
                kept.append(shown)
    return kept


def _by_their_homes(judge: Judge, kind: Kind, anchors: Sequence[Hashable]) -> list[bool | None]:
    """Whether each record is in the caller's sight. None where it takes the whole record to tell."""
    if judge.findings is not None:
        return [None] * len(anchors)
    sight = sight_of(judge.catalog.state.view, judge.caller(), judge.service)
    homes = list(map(judge.catalog.homes.get, anchors))
    if kind is Kind.FARM:
        homes = [None if home and home.farm_id in sight.outlines else home for home in homes]
    verdicts = sight.covers(homes)
    judge.note_shown(compress(homes, verdicts))  # type: ignore[arg-type]  # no verdict is true of None
    return verdicts


def _note_home(judge: Judge, anchor: Hashable, place: Placement) -> None:
    if anchor is not None and (place.farm_id or place.parcel_ids) and judge.catalog.is_settled(place):
        target, *others = judge.targets(place)
        if not others and judge.catalog.doubts.is_known(target.farm_id, target.tenant_id):
            judge.catalog.homes.note(anchor, Home(target.tenant_id, target.farm_id, target.parcel_id))


def _anchors(kind: Kind, records: Sequence[Raw]) -> Sequence[Hashable]:
    try:
        return list(map(farmcalendar.ANCHOR_OF[kind], records))
    except (ValueError, RecursionError):
        return [_anchor(kind, record) for record in records]


def _anchor(kind: Kind, record: Raw) -> Hashable:
    """None for an unusual shape: that record is then read in full."""
    try:
        return farmcalendar.ANCHOR_OF[kind](record)
    except (ValueError, RecursionError):
        return None


def _place(kind: Kind, record: Raw, collection: str) -> Placement | None:
    found = envelopes.placed(kind, record, collection)
    return found[1] if found else None


def _outline(judge: Judge, place: Placement, record: Raw) -> bytes | None:
    """A farm in reduced form, for a caller who may view a parcel in it."""
    if place.kind is not Kind.FARM:
        return None
    target = Target(judge.service, "farm_outline", judge.owner_of_farm(place.id), place.id)
    if not judge.decide("view", target).allowed:
        return None

    def is_own(parcel_id: str) -> bool:
        return judge.verdict_now("view", parcel_place(parcel_id)).allowed

    try:
        return msgspec.json.encode(farmcalendar.outline_of(envelopes.parse(record), is_own))
    except (UnreadableError, RecursionError):
        return None


async def visible_form(judge: Judge, body: bytes) -> bytes:
    """An OPTIONS answer, without any drop-down entry that names someone else's record."""
    described = envelopes.parse(body)
    form = {key: value for key, value in described.items() if key in farmcalendar.FORM_KEYS}
    if not form:
        raise UnreadableError("not the description of a form")
    unchanged = len(form) == len(described)
    for name, field in farmcalendar.fields_with_choices(form):
        values = [choice.get("value") if isinstance(choice, dict) else choice for choice in field["choices"]]
        kept = list(compress(field["choices"], await _may_offer(judge, name, values)))
        unchanged = unchanged and len(kept) == len(field["choices"])
        field["choices"] = kept
    return body if unchanged else msgspec.json.encode(form)


async def _may_offer(judge: Judge, name: str, values: list[Any]) -> list[bool]:
    """For each value in the drop-down of this field."""
    if name == farmcalendar.FARM_FIELD or name in farmcalendar.PARCEL_FIELDS:
        places = [_place_chosen(name, value) for value in values]
        await judge.settle(filter(None, places))
        return [place is not None and judge.verdict_now("view", place).allowed for place in places]
    if collection := judge.catalog.references.get(name):
        kind = judge.kind_of(collection)
        if kind is Kind.MATERIAL:
            offered = (Raw(msgspec.json.encode(v if isinstance(v, dict) else {"@id": v})) for v in values)
            places = [_place(kind, record, collection) for record in offered]
            await judge.settle(filter(None, places))
            return [place is not None and judge.verdict_now("view", place).allowed for place in places]
        return [kind is Kind.SHARED] * len(values)
    return [not farmcalendar.has_reference(value) for value in values]


def _place_chosen(name: str, value: Any) -> Placement | None:
    try:
        chosen = farmcalendar.id_in(value)
    except UnreadableError:
        return None
    return farm_place(chosen) if name == farmcalendar.FARM_FIELD else parcel_place(chosen)
