"""FarmCalendar's vocabulary. No other module knows its collections, fields or URLs."""

import re
import uuid
from collections.abc import Callable, Collection, Hashable, Iterator
from enum import Enum
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Struct, field

FARMS = "Farm"
PARCELS = "FarmParcels"
ACTIVITIES = "FarmCalendarActivities"  # every kind of activity appears here too, under the same id
TYPES = "FarmCalendarActivityTypes"
SCHEMA = "schema"

MATERIAL_COLLECTIONS = ("Fertilizers", "Pesticides")
SHARED_COLLECTIONS = (TYPES, *MATERIAL_COLLECTIONS)
# These outlive their parcel. Activities are deleted with it.
ASSET_COLLECTIONS = ("AgriculturalMachines", "FarmAnimals", "FarmCrops", "GenericFarmAssets")
ACTIVITY_COLLECTIONS = frozenset({
    ACTIVITIES, "AddRawMaterialOperations", "Alerts", "AnimalActivities", "AnimalLactatingActivities",
    "CompostOperations", "CompostTurningOperations",
    "CropGrowthStageObservations", "CropProtectionOperations", "CropStressIndicatorObservations",
    "DiseaseDetection", "FertilizationOperations", "IrrigationOperations", "Observations",
    "SprayingRecommendation", "VigorEstimation", "YieldPrediction",
})  # fmt: skip
KNOWN_COLLECTIONS = frozenset({FARMS, PARCELS, *SHARED_COLLECTIONS, *ASSET_COLLECTIONS, *ACTIVITY_COLLECTIONS})

FARM_FIELD = "farm"
PARCEL_FIELD = "hasAgriParcel"
PARCEL_FIELDS = (PARCEL_FIELD, "operatedOn")
STATUS_FIELD = "status"
PRICE_FIELDS = ("hasCost", "isPricePer")  # of a material
PARENT_FIELD = "isPartOfActivity"  # what a nested URL sets
REFERENCE_FIELDS = {  # and the collections that they point into; catalog.references adds to these
    "activityType": TYPES,
    "hasAgriCrop": "FarmCrops",
    "hasAnimal": "FarmAnimals",
    "hasMeasurement": ACTIVITIES,
    "hasNestedOperation": ACTIVITIES,
    PARENT_FIELD: ACTIVITIES,
    "relatedObservation": "Observations",
    "usesAgriculturalMachinery": "AgriculturalMachines",
    "usesFertilizer": "Fertilizers",
    "usesPesticide": "Pesticides",
}
IDENTITY_FIELDS = ("@id", "@type", "@context", "id")  # FarmCalendar ignores them in a body
READ_ONLY_FIELDS = {  # and these, by collection: each lists the records that name this one
    PARCELS: ("hasAgriCrop",),
    "AnimalActivities": ("hasMeasurement",),
    "AnimalLactatingActivities": ("hasMeasurement",),
    "CompostOperations": ("hasMeasurement", "hasNestedOperation"),
}


class Link(Struct, frozen=True):
    """How other records name a record."""

    field: str
    collections: tuple[str, ...]  # of those that have the field
    cascades: bool = False  # they are deleted with the record; otherwise the field is cleared
    filter: str = ""  # the parameter that lists just them


# By the collection of the record that is named. A farm takes its parcels along too, and a parcel its activities,
# but whoever may delete the one may delete the others.
LINKS_TO = {
    TYPES: Link("activityType", (ACTIVITIES,), cascades=True, filter="activity_type"),
    "FarmCrops": Link("hasAgriCrop", ("CropGrowthStageObservations", "CropStressIndicatorObservations"), cascades=True),
    "Fertilizers": Link("usesFertilizer", ("FertilizationOperations",)),
    "Pesticides": Link("usesPesticide", ("CropProtectionOperations", "SprayingRecommendation")),
}


def links_to(collection: str) -> list[Link]:
    """With those that put a record on a farm or a parcel."""
    if collection == FARMS:
        return [Link(FARM_FIELD, (PARCELS,), cascades=True, filter="farm")]
    if collection == PARCELS:
        return [Link(PARCEL_FIELD, (ACTIVITIES, *ASSET_COLLECTIONS), filter="parcel")]
    return [LINKS_TO[collection]] if collection in LINKS_TO else []


JSON = "application/json"
JSON_LD = "application/ld+json"
SCHEMA_JSON = "application/vnd.oai.openapi+json, application/json"

_VERSION = re.compile(r"v\d+")
_LETTER = re.compile(r"[^\W\d]")
_SUFFIXED = re.compile(r"([^.]+)\.(\w+)")


class Kind(Enum):
    FARM = "farm"
    PARCEL = "parcel"
    SHARED = "shared"
    MATERIAL = "material"  # its tenant's own if it has one, and otherwise shared
    LINKED = "linked"


class UnreadableError(ValueError):
    """A record, reference or URL that cannot be placed, and so cannot be allowed."""


def kind_of(collection: str, shared: Collection[str], private_materials: bool = False) -> Kind:
    if collection in (FARMS, PARCELS):
        return Kind.FARM if collection == FARMS else Kind.PARCEL
    if collection not in shared:
        return Kind.LINKED
    return Kind.MATERIAL if private_materials and collection in MATERIAL_COLLECTIONS else Kind.SHARED


def placing_fields(kind: Kind) -> tuple[str, ...]:
    """The fields that put a record somewhere. A farm's list of parcels is read-only, so is not one."""
    return PARCEL_FIELDS if kind is Kind.LINKED else (FARM_FIELD,) if kind is Kind.PARCEL else ()


# URLs


class Resource(Struct, frozen=True):
    """What a URL names."""

    root: tuple[str, ...]  # the segments before the first collection, such as api and v1
    collection: str
    id: str | None = None
    parent: tuple[str, str] | None = None  # its collection and id, in a nested URL
    suffix: str = ""  # a format suffix, cut off the id

    @property
    def segments(self) -> list[str]:
        """Below the root, and without the suffix."""
        return [*(self.parent or ()), self.collection, *([] if self.id is None else [self.id])]


def resource_at(segments: list[str]) -> Resource:
    start = 1 if segments[0] == "api" else 0
    if start < len(segments) and _VERSION.fullmatch(segments[start]):
        start += 1
    rest, suffix = segments[start:], ""
    if len(rest) in (2, 4) and "." in rest[-1] and (suffixed := _SUFFIXED.fullmatch(rest[-1])):
        rest[-1], suffix = suffixed.groups()
    if not 0 < len(rest) <= 4 or "." in "".join(rest):
        raise UnreadableError("not a collection or a record")
    for collection, record_id in zip(rest[::2], rest[1::2], strict=False):
        if collection not in KNOWN_COLLECTIONS and is_word(record_id):
            raise UnreadableError("an operation, such as bulk/animal-lactating-activities")
    parent = (rest.pop(0), rest.pop(0)) if len(rest) > 2 else None
    return Resource(tuple(segments[:start]), rest[0], rest[1] if len(rest) > 1 else None, parent, suffix)


def is_word(segment: str) -> bool:
    """Whether a segment in an id's place is neither a UUID nor a number, and so names no record."""
    try:
        uuid.UUID(segment)
    except ValueError:
        return _LETTER.search(segment) is not None
    return False


def id_in_url(segment: str) -> str:
    """One spelling for all that Django takes for the same id: braces, urn:uuid:, any case, any hyphens."""
    try:
        return str(uuid.UUID(segment))
    except ValueError:
        return segment


def api_root(source: str) -> str:
    """From catalog.source, which may end in /api/ or in /api/v1/."""
    source = source.rstrip("/")
    last = source.rpartition("/")[2]
    return f"{source}/" if _VERSION.fullmatch(last) else f"{source}/v1/" if last == "api" else f"{source}/api/v1/"


# References


def _uuid_in(text: str) -> str:
    try:
        return str(uuid.UUID(text.rpartition(":")[2]))
    except ValueError:
        raise UnreadableError("not a reference") from None


_remembered_uuid_in = lru_cache(maxsize=16384)(_uuid_in)


def id_in(reference: object) -> str:
    """As FarmCalendar reads one: an object with @id, a URN or a bare id; what follows the last colon counts."""
    text = reference.get("@id") if isinstance(reference, dict) else reference
    if not isinstance(text, str):
        raise UnreadableError("not a reference")
    return _remembered_uuid_in(text) if len(text) <= 200 else _uuid_in(text)


def ids_in(value: object) -> list[str]:
    """The ids in a field that holds one reference, several or none."""
    if isinstance(value, list):
        return [id_in(item) for item in value if item not in (None, "")]
    return [] if value in (None, "") else [id_in(value)]


def ids_held(record: dict[str, Any], name: str) -> set[str]:
    """The ids in one field of a record; no ids, if it holds anything but references."""
    try:
        return set(ids_in(record.get(name)))
    except UnreadableError:
        return set()


def parcel_reference(parcel_id: str) -> dict[str, str]:
    return {"@type": "Parcel", "@id": f"urn:farmcalendar:Parcel:{parcel_id}"}


def has_reference(value: object) -> bool:
    """Whether anything in a value of unknown meaning might point at another record."""
    if isinstance(value, dict):
        return bool(value.get("@id")) or any(map(has_reference, value.values()))
    if isinstance(value, list):
        return any(map(has_reference, value))
    if not isinstance(value, str):
        return False
    try:
        uuid.UUID(value.rpartition(":")[2])
    except ValueError:
        return value.lstrip().lower().startswith("urn:") or '"@id"' in value
    return True


# Records


class Placement(Struct, frozen=True):
    """Where a record says that it is."""

    kind: Kind
    id: str | None
    farm_id: str | None = None
    parcel_ids: tuple[str, ...] = ()
    # Of a record that no parcel places: where it was met, and when it says that it was made.
    collection: str = ""
    created: str = ""


def placement_of(kind: Kind, record: object, collection: str = "") -> Placement:
    if not isinstance(record, dict):
        raise UnreadableError("not a record")
    if kind is Kind.FARM:
        return Placement(kind, id_in(record), id_in(record), (), FARMS, _created(record))
    if kind is Kind.PARCEL:
        farm = record.get(FARM_FIELD)
        return Placement(kind, id_in(record), None if farm is None else id_in(farm), (id_in(record),))
    parcel_ids = tuple(found for name in placing_fields(kind) for found in ids_in(record.get(name)))
    if not parcel_ids:
        return Placement(kind, id_in(record), None, (), collection, _created(record))
    try:
        return Placement(kind, id_in(record), None, parcel_ids)
    except UnreadableError:
        return Placement(kind, None, None, parcel_ids)


def _created(record: dict[str, Any]) -> str:
    """Activities and their types do not say."""
    created = record.get("dateCreated") or record.get("created_at")
    return created if isinstance(created, str) else ""


def widest_list(collection: str) -> str:
    """The collection that has all records of this one, and all that they may be listed with."""
    return ACTIVITIES if collection in ACTIVITY_COLLECTIONS else collection


def name_of(record: dict[str, Any]) -> str:
    name = record.get("identifier") or record.get("name") or record.get("hasCommercialName") or record.get("title")
    return name if isinstance(name, str) else ""


def identity_of(record: dict[str, Any]) -> dict[str, Any]:
    return {name: record[name] for name in ("@id", "@type") if name in record}


def is_marked_deleted(record: dict[str, Any]) -> bool:
    """FarmCalendar takes 2 and "2". Any other spelling of that number counts too, in case a later one does."""
    try:
        return float(record.get(STATUS_FIELD, 0)) == 2
    except (TypeError, ValueError, OverflowError):
        return False


def parcels_of(farm: dict[str, Any]) -> set[str]:
    return ids_held(farm, "hasAgriParcel")


def outline_of(farm: dict[str, Any], is_own_parcel: Callable[[str], bool]) -> dict[str, Any]:
    """A farm as the holder of a parcel in it sees it. It keeps every field, as clients expect them all."""
    parcels = farm.get("hasAgriParcel")
    own = [parcel for parcel in parcels if is_own_parcel(id_in(parcel))] if isinstance(parcels, list) else []
    return {**_blank(farm), **identity_of(farm), "name": farm.get("name"), "hasAgriParcel": own}


def without_price(material: dict[str, Any]) -> dict[str, Any]:
    return material | {name: _blank(material[name]) for name in PRICE_FIELDS if name in material}


def _blank(value: Any, depth: int = 8) -> Any:
    """Inner ids go too: FarmCalendar derives a contact's from the name, and an address's from its text."""
    if isinstance(value, dict) and depth:
        return {name: inner if name == "@type" else _blank(inner, depth - 1) for name, inner in value.items()}
    return [] if isinstance(value, list) else ""


class _Reference(Struct, frozen=True, gc=False):
    id: str = field(name="@id")


class _ParcelAnchor(Struct, frozen=True, gc=False):
    id: str = field(name="@id")
    farm: _Reference | str | None = None


class _LinkedAnchor(Struct, frozen=True, gc=False):
    hasAgriParcel: _Reference | str | None = None
    operatedOn: _Reference | str | None = None


# From a record's bytes, just the fields that place it. Two records with equal anchors that name a farm or
# a parcel are in the same place, so one verdict serves both.
ANCHOR_OF: dict[Kind, Callable[[msgspec.Raw], Hashable]] = {
    Kind.FARM: msgspec.json.Decoder(_Reference).decode,
    Kind.PARCEL: msgspec.json.Decoder(_ParcelAnchor).decode,
    Kind.LINKED: msgspec.json.Decoder(_LinkedAnchor).decode,
    Kind.MATERIAL: msgspec.json.Decoder(_Reference).decode,
}


# Lists

NO_ID = str(uuid.UUID(int=0))  # FarmCalendar makes its ids at random, so none has this one
LIST_METHODS = "GET, POST, HEAD, OPTIONS"  # its Allow header on a list
NARROWING_FILTER = {Kind.PARCEL: "farm", Kind.LINKED: "parcel"}
# Filters that leave a list's order alone, and may leave it long. They apply to one record's URL too.
BROAD_FILTERS = frozenset({
    "activity_type", "animal_group", "format", "fromDate", "growth_stage", "parcel_type", "responsible_agent",
    "severity", "species", "status", "toDate", "variety",
})  # fmt: skip


def order_fields(collection: str) -> tuple[str, ...]:
    """A list comes latest first, by whichever of these its records have."""
    if collection in ACTIVITY_COLLECTIONS:
        return ("hasStartDatetime", "phenomenonTime", "validFrom")
    return ("dateCreated",) if collection in ASSET_COLLECTIONS else ("created_at",)


def may_list(collection: str, other: str) -> bool:
    """Whether a record that was met in the other collection may be in this one too."""
    if other == collection or other not in KNOWN_COLLECTIONS:
        return True
    general = not {collection, other}.isdisjoint((ACTIVITIES, "Observations", "AnimalActivities"))
    return general and {collection, other} <= ACTIVITY_COLLECTIONS


# Forms, as OPTIONS describes them

FORM_KEYS = ("name", "description", "renders", "parses", "actions")


def fields_with_choices(form: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each drop-down in a form's description, with the name of the field that it fills."""
    actions = form.get("actions")
    if isinstance(actions, dict):
        for fields in actions.values():
            yield from _with_choices(fields)


def _with_choices(fields: object) -> Iterator[tuple[str, dict[str, Any]]]:
    if not isinstance(fields, dict):
        return
    for name, description in fields.items():
        while isinstance(description, dict):
            if isinstance(description.get("choices"), list):
                yield name, description
            yield from _with_choices(description.get("children"))  # of a nested object
            description = description.get("child")  # of a list
