"""An array that is read a piece at a time reads as it does whole."""

import json
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.text import bodies

SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text('a"\\,][ ελ', max_size=5)
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text("ab"), inner), max_leaves=6)


def read(body, piece=7, row_bytes=10**6):
    with patch.object(bodies, "_ROW_BYTES_AT_ONCE", piece):
        return [row for rows in bodies.json_rows(body, 64, row_bytes) for row in rows]


@settings(max_examples=300, deadline=None, database=None)
@given(st.lists(VALUES, max_size=5), st.sampled_from([None, 1]), st.integers(1, 20), st.data())
def test_it_agrees_with_the_whole_parser_on_good_and_damaged_bodies(rows, indent, piece, data):
    body = json.dumps(rows, indent=indent, ensure_ascii=False).encode()
    assert read(body, piece) == rows
    cut = data.draw(st.integers(1, len(body)))
    damaged = body[:cut] + data.draw(st.sampled_from([b"", b",", b"]", b"[", b'"', b" 1"])) + body[cut + 1 :]
    try:
        expected = json.loads(damaged.decode(), object_pairs_hook=bodies._without_repeats)
    except (ValueError, Invalid):
        with pytest.raises(Invalid):
            read(damaged, piece)
    else:
        assert read(damaged, piece) == expected


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b"[" * 70 + b"]" * 70, "too_deep"),
        (b"[" * 5000 + b"]" * 5000, "parse_error too_deep"),
        (b'["' + b"x" * 50_000 + b'"]', "too_large"),
    ],
    ids=["deep", "deeper", "long"],
)
def test_one_item_has_limits(body, code):
    with pytest.raises(Refusal) as raised:
        read(body, 20_000, 30_000)
    assert raised.value.code in code.split()  # how deep the parser goes depends on the version of Python
