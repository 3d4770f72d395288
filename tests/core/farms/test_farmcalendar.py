"""References are read as FarmCalendar reads them, or not at all."""

import json
import uuid

import msgspec
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.farms.farmcalendar import Resource, UnreadableError

ID = "0b0c5d1e-2f3a-4b4c-8d5e-6f708192a3b4"
QUICK = settings(max_examples=300, derandomize=True, deadline=None, database=None)
NOISE = st.lists(st.sampled_from([*"{}-:_+ \n/.٣", "urn:", "uuid:", "0x", "urn:farmcalendar:Parcel:", ID]), max_size=2)


@st.composite
def spellings(draw):
    """An id with noise around it and inside it, which may or may not leave it an id."""
    text = draw(st.sampled_from([str, lambda one: one.hex, lambda one: one.hex.upper()]))(draw(st.uuids()))
    at = draw(st.integers(0, len(text)))
    if draw(st.booleans()):
        text = text[:at] + "".join(draw(NOISE)) + text[at + draw(st.integers(0, 1)) :]
    return "".join([*draw(NOISE), text, *draw(NOISE)])


TEXTS = spellings() | st.text(max_size=40)
REFERENCES = st.one_of(
    TEXTS,
    st.dictionaries(st.sampled_from(["@id", "@type", "id"]), TEXTS | st.none() | st.integers()),
    st.sampled_from([None, True, 7, 1.5, [ID], {"@id": [ID]}, {"@id": {"@id": ID}}]),
)


def as_farmcalendar_reads(value):
    try:
        return str(uuid.UUID((value["@id"] if isinstance(value, dict) else value).split(":")[-1]))
    except (KeyError, AttributeError, ValueError):
        return None


@QUICK
@given(REFERENCES)
@example(f"{uuid.UUID(int=1)}:{{{ID}}}")
@example("0x" + "1_" * 14 + "1٣")
@example(f"{ID}:")
@example(f"{ID}\n")
@example("urn:" * 100 + ID)
def test_a_reference_names_the_record_that_farmcalendar_takes_it_for(value):
    expected = as_farmcalendar_reads(value)
    if expected is None:
        with pytest.raises(UnreadableError):
            farmcalendar.id_in(value)
    else:
        assert farmcalendar.id_in(value) == expected
        assert farmcalendar.has_reference({"field": [value]})


@QUICK
@given(st.fixed_dictionaries({}, optional=dict.fromkeys(["@id", "farm", "hasAgriParcel", "operatedOn"], REFERENCES)))
def test_a_records_anchor_holds_all_that_places_it(record):
    """So two records with one anchor may share a verdict."""

    def place(kind, fields):
        try:
            found = farmcalendar.placement_of(kind, fields)
        except UnreadableError:
            return None
        return (found.farm_id, found.parcel_ids) if found.farm_id or found.parcel_ids else None

    for kind, anchor_of in farmcalendar.ANCHOR_OF.items():
        try:
            anchor = anchor_of(json.dumps(record))
        except ValueError:
            continue
        assert place(kind, msgspec.to_builtins(anchor)) == place(kind, record)


@pytest.mark.parametrize(
    ("path", "resource"),
    [
        ("api/v1/Farm", Resource(("api", "v1"), "Farm")),
        ("api/Farm/1", Resource(("api",), "Farm", "1")),
        ("Farm/1.json", Resource((), "Farm", "1", None, "json")),
        ("api/v2/A/1/B", Resource(("api", "v2"), "B", None, ("A", "1"))),
        ("api/v1/A/1/B/2.api", Resource(("api", "v1"), "B", "2", ("A", "1"), "api")),
    ],
)
def test_a_url_names_a_collection_a_record_and_a_parent(path, resource):
    assert farmcalendar.resource_at(path.split("/")) == resource


@pytest.mark.parametrize("path", ["api", "api/v1", "api/v1/Farm.api", "api/v1/Farm/1.a.b", "A/1.json/B", "A/1/B/2/C"])
def test_any_other_url_is_unreadable(path):
    with pytest.raises(UnreadableError):
        farmcalendar.resource_at(path.split("/"))
