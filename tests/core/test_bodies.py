"""Our readers against other people's: what we accept, they must read in the same way."""

import email
import gc
import json
import tracemalloc
from contextlib import suppress
from urllib.parse import parse_qs, urlencode

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tornado.httputil import HTTPInputError, parse_multipart_form_data

from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.text import bodies
from tests.support.properties import examples

BOUNDARY = {"boundary": "XX"}


def made_of(*pieces, most=10):
    return st.lists(st.sampled_from(pieces), max_size=most).map(b"".join)


strings = st.text('[]{}"\\aé\n', max_size=5)
documents = st.recursive(
    st.none() | strings, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(strings, inner, max_size=3)
)


def depth_of(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth_of, value.values() if isinstance(value, dict) else value), default=0)


@examples(300)
@given(documents, st.booleans())
def test_json_passes_at_its_own_depth_and_not_at_one_less(document, ascii_only):
    body, depth = json.dumps([document], ensure_ascii=ascii_only).encode(), depth_of([document])
    assert bodies.strict_json(body, depth) == [document]
    with pytest.raises(Invalid, match=r"limits\.json_depth"):
        bodies.strict_json(body, depth - 1)


def test_depth_is_carried_through_a_long_body():
    body = b"[" * 32 + b"[]," * 100_000 + b"[" * 32 + b"]" * 64
    assert bodies.strict_json(body, 64)
    assert gc.isenabled()
    with pytest.raises(Invalid):
        bodies.require_depth(body, 63)


def deepest_reached(text):
    """By Python's own parser, before it finishes or fails."""
    decoder, levels = json.JSONDecoder(), [0]

    def counted(parse):
        def parse_nested(*arguments):
            levels.append(levels[-1] + 1)
            result = parse(*arguments)
            levels.append(levels[-1] - 1)
            return result

        return parse_nested

    decoder.parse_array, decoder.parse_object = counted(decoder.parse_array), counted(decoder.parse_object)
    decoder.scan_once = json.scanner.py_make_scanner(decoder)
    with suppress(ValueError):
        decoder.decode(text)
    return max(levels)


@examples(600)
@given(made_of(b"[", b"[", b"[[", b"]", b'{"a":', b"}", b",", b'"]",', b'"\\"]",', b'"\\\\",', b'"', b"\\", most=16))
def test_broken_json_cannot_lead_a_parser_deeper_than_the_limit(body):
    if reached := deepest_reached(body.decode()):
        with pytest.raises(Invalid):
            bodies.require_depth(body, reached - 1)


@pytest.mark.parametrize(
    "body",
    [b'{"a": 1, "\\u0061": 2}', b"NaN", b"[-Infinity]", b"\xef\xbb\xbf{}", b'"\xff"', b"{} {}", b"1" * 5000, b""],
)
def test_json_that_parsers_disagree_on_is_refused(body):
    with pytest.raises(Invalid):
        bodies.strict_json(body, 64)


@examples(500)
@given(made_of(b"a", b"=", b"&", b"+", b"%", b"%2", b"%26", b"%2B", b"%C3", b"%A9", b"\xc3", b"\xa9", b";"))
def test_a_form_is_read_as_urllib_reads_it(body):
    try:
        theirs = parse_qs(body.decode(), keep_blank_values=True, errors="strict")
    except UnicodeError:
        with pytest.raises(Invalid, match="UTF-8"):
            bodies.form(bodies.FORM, {}, body)
    else:
        assert bodies.form(bodies.FORM, {}, body) == theirs


def test_a_long_value_is_unescaped_whole_and_in_little_memory():
    value = "€" * 30_000
    body = urlencode({"a": value}).encode()
    tracemalloc.start()
    try:
        assert bodies.form(bodies.FORM, {}, body) == {"a": [value]}
        assert tracemalloc.get_traced_memory()[1] < 10 * len(body)
    finally:
        tracemalloc.stop()


def multipart_of(parts):
    heads = [f'name="{name}"' + ('; filename="a;b.txt"' if isinstance(value, bytes) else "") for name, value in parts]
    values = [value if isinstance(value, bytes) else value.encode() for _, value in parts]
    pieces = [
        b"--XX\r\nContent-Disposition: form-data; %b\r\n\r\n%b\r\n" % (head.encode(), value)
        for head, value in zip(heads, values, strict=True)
    ]
    return b"".join(pieces) + b"--XX--\r\n"


parts = st.lists(
    st.tuples(st.sampled_from(["farm", "a.b", "c"]), st.text("a-é\r\n", max_size=6) | st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)


@examples(150)
@given(parts)
def test_a_browsers_multipart_is_read_as_it_was_written(sent):
    expected = {name: [value for other, value in sent if other == name] for name, _ in sent}
    assert bodies.form(bodies.MULTIPART, BOUNDARY, multipart_of(sent)) == expected


def by_tornado(body):
    fields, files = {}, {}
    parse_multipart_form_data(b"XX", body, fields, files)
    found = [(name, value) for name, values in fields.items() for value in values]
    return sorted(found + [(name, file.body) for name, uploads in files.items() for file in uploads])


def by_email(body):
    message = email.message_from_bytes(b"Content-Type: multipart/form-data; boundary=XX\r\n\r\n" + body)
    return sorted(
        (part.get_param("name", header="Content-Disposition"), part.get_payload(decode=True))
        for part in message.get_payload()
    )


MISCHIEF = (
    b"", b"x", b" ", b'"', b";", b"\\", b"\r", b"\n", b"\r\n", b"--", b"--XX", b"\r\n--XX--", b"\n--XX\n",
    b'; name="c"', b"; name*=utf-8''c", b'\r\nContent-Disposition: form-data; name="c"', b"\r\nX-Other: 1",
    b"\r\nContent-Transfer-Encoding: base64",
)  # fmt: skip


@examples(8)
@given(parts)
def test_multipart_that_is_damaged_anywhere_is_refused_or_read_as_others_read_it(sent):
    whole = multipart_of(sent)
    for place in range(len(whole)):
        for added in MISCHIEF:
            body = whole[:place] + added + whole[place + (not added) :]
            try:
                form = bodies.form(bodies.MULTIPART, BOUNDARY, body)
            except Invalid:
                continue
            ours = [(name, v if isinstance(v, bytes) else v.encode()) for name, values in form.items() for v in values]
            assert sorted(ours) == by_email(body), body
            with suppress(HTTPInputError):  # to refuse is not to read in another way
                assert sorted(ours) == by_tornado(body), body


@pytest.mark.parametrize("content_type", [b"multipart/mixed; boundary=a", b"text/plain; Charset = UTF-16"])
def test_a_field_that_asks_to_be_read_in_another_way_is_refused(content_type):
    body = multipart_of([("farm", "1")]).replace(b"\r\n\r\n", b"\r\nContent-Type: %b\r\n\r\n" % content_type)
    with pytest.raises(bodies.Ambiguous):
        bodies.form(bodies.MULTIPART, BOUNDARY, body)


@pytest.mark.parametrize("media", [bodies.FORM, bodies.MULTIPART])
def test_a_form_may_have_so_many_fields_and_no_more(media):
    def read(count):
        fields = [("a", "1")] * count
        return bodies.form(
            media, BOUNDARY, urlencode(fields).encode() if media == bodies.FORM else multipart_of(fields)
        )

    assert len(read(1000)["a"]) == 1000
    with pytest.raises(Invalid, match="more than 1,000 fields"):
        read(1001)


@pytest.mark.parametrize(
    ("content_type", "expected"),
    [
        ("Application/JSON ; Charset=UTF-8;", (bodies.JSON, {"charset": "UTF-8"})),
        ("application/ld+json", (bodies.JSON, {})),
        ('multipart/form-data;boundary="a;b" ; x=""', (bodies.MULTIPART, {"boundary": "a;b", "x": ""})),
        ("text/plain", 415),
        ("", 415),
        ("application/json,application/json", 415),
        ("application/json; charset=utf-16", 400),
        ("multipart/form-data; boundary=a; BOUNDARY=b", 400),
        ("multipart/form-data; boundary*=utf-8''a", 400),
        ("multipart/form-data; boundary=a b", 400),
    ],
)
def test_a_content_type_is_clear_or_refused(content_type, expected):
    try:
        assert bodies.media_type(content_type) == expected
    except Refusal as refusal:
        assert refusal.status == expected
