import posixpath
import unicodedata
from urllib.parse import parse_qsl, quote, unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatekeeper.core.errors import Invalid
from gatekeeper.core.registry import paths
from tests.support.properties import examples


def made_of(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=8).map("".join)


TRICKY = ("a", "/", ".", "..", "%2e", "%2E", "%2f", "%5c", "\\", "%00", "%0A", "%c2%85", "%", "%25", ";", "#", "\xff")


@examples(600)
@given(made_of(*TRICKY), st.booleans())
def test_a_path_that_passes_leads_where_it_was_judged_to_lead(path, encoded_slashes):
    try:
        segments = paths.segments_of(path, encoded_slashes)
    except Invalid:
        return
    decoded = unquote(path.removesuffix("/").encode("latin-1"))
    assert "/".join(segments) == decoded
    assert encoded_slashes or segments == decoded.split("/")
    assert not any(character == "\\" or unicodedata.category(character) == "Cc" for character in decoded)
    as_java_reads_it = [name for part in decoded.split("/") if (name := part.partition(";")[0])]
    assert posixpath.normpath("/" + "/".join(as_java_reads_it)) == "/" + "/".join(as_java_reads_it)
    assert "#" not in path


names = st.text(st.characters(exclude_categories=["Cc", "Cs"], exclude_characters="/\\"), min_size=1, max_size=6)


@examples(200)
@given(st.lists(names.filter(lambda name: name.partition(";")[0] not in (".", "..")), min_size=1), st.booleans())
def test_any_harmless_name_passes_once_it_is_quoted(segments, trailing_slash):
    assert paths.segments_of("/".join(map(quote, segments)) + "/" * trailing_slash) == segments


@examples(600)
@given(
    made_of("a", "/", "/", "{id}", "{", "}", "%7B%7D", "%2F", "%2e", ".", "%41", "é", " ", "?") | st.text(max_size=5)
)
def test_an_endpoint_that_passes_can_be_reached_and_is_its_own_normal_form(endpoint):
    try:
        shown, shape = paths.normal_endpoint(endpoint)
    except Invalid as refusal:
        assert list(refusal.fields) == ["endpoint"]
        return
    assert paths.normal_endpoint(f"/{shown}") == (shown, shape)
    spelled = shown.removesuffix("/").split("/")
    request = paths.segments_of("/".join("value" if "{" in part else quote(part, safe="%") for part in spelled))
    assert [part == paths.PLACEHOLDER for part in shape.split("/")] == ["{" in part for part in spelled]
    assert shape.replace(paths.PLACEHOLDER, "value").split("/") == request


@examples(300)
@given(made_of("a", "b", "%61", "=", "=", "&", "&", "+", "%20", "%26"))
def test_last_values_are_those_that_a_dict_keeps_spelled_as_before(query):
    kept = paths.last_values(query)
    assert parse_qsl(kept, True) == list(dict(parse_qsl(query, True)).items())
    assert not kept or set(kept.split("&")) <= set(query.split("&"))


@pytest.mark.parametrize(
    ("pattern", "listed", "unlisted"),
    [
        ("report/{id}/", ["report/1"], ["report", "report/1/pdf", "reports/1"]),
        ("report/*", ["report", "report/1/pdf"], ["reports", "other/report"]),
        ("*", ["a", "a/b"], []),
    ],
)
def test_a_pattern_names_whole_segments(pattern, listed, unlisted):
    assert [path for path in listed + unlisted if paths.is_listed(path.split("/"), (pattern,))] == listed
