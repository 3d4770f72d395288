"""What a service sends."""

import json
import random
from io import BytesIO

import msgspec

from gatekeeper.core.owners.ids import tags
from gatekeeper.core.owners.reads import documents
from gatekeeper.core.policies import pointers
from gatekeeper.core.wall import splitting
from gatekeeper.handlers.proxy.frames import Frames
from tests.fuzz.requests import JSON_TEXTS
from tests.fuzz.targets import REFUSED, depth_of, target, unless_refused


def _in_pieces(data):
    rng, stream = random.Random(data), BytesIO(data)
    return iter(lambda: stream.read(rng.choice((1, 1, 2, 3, 9, 200))), b"")


def _may_close_after(data):
    """Reads the frames from the start, field by field."""
    stream = BytesIO(data)
    while head := stream.read(2):
        if len(head) < 2 or head[0] % 16 == 8:
            return False
        length = head[1] % 128
        if length > 125:
            size = 2 if length == 126 else 8
            if len(field := stream.read(size)) < size:
                return False
            length = int.from_bytes(field)
        if length > len(data) or len(stream.read(length)) < length:
            return False
    return True


@target(
    b"\x81\x02hi\x89\x00\x02\x7e\x00\x80" + b"\x88" * 128 + b"\x80\x7f" + (3).to_bytes(8) + b"abc\x88\x02\x03\xe8",
    b"\x01\x01a\x80\x00",
)
def frames(data):
    ours, passed = Frames(), b""
    for piece in _in_pieces(data):
        ours.follow(piece)
        passed += piece
        assert bool(ours.closing(1008, "over")) == _may_close_after(passed)


def _loaded(raw):
    """By Python's parser, which takes the NaN and the half pairs that msgspec refuses."""
    value = unless_refused(lambda: json.loads(bytes(raw).decode()), by=(ValueError, RecursionError))
    return REFUSED if depth_of(value) > 200 else value


def _same(one, other):
    return json.dumps(one) == json.dumps(other)


def _has_plain_keys(value):
    if isinstance(value, dict):
        return all(key.isprintable() for key in value) and all(map(_has_plain_keys, value.values()))
    return not isinstance(value, list) or all(map(_has_plain_keys, value))


@target(
    *JSON_TEXTS,
    r'[NaN, {"a": "\ud83d]", "b": [-Infinity, {"c": "\\"}]}, 1e999]',
    '{"a": NaN, "b": ' + '[{"]": ' * 40 + "1" + "}]" * 40 + ', "a": 2}',
)
def split(data):
    whole = _loaded(data)
    items, members = (unless_refused(one, data, by=ValueError) for one in (splitting.items, splitting.members))
    assert REFUSED in (items, members)
    if whole is not REFUSED:
        assert (items is not REFUSED, members is not REFUSED) == (isinstance(whole, list), isinstance(whole, dict))
        if items is not REFUSED:
            assert _same(list(map(_loaded, items)), whole)
        if members is not REFUSED and _has_plain_keys(whole):
            assert _same({key: _loaded(value) for key, value in members.items()}, whole)
    if items is not REFUSED:  # what is put together from the members has no others
        kept = list(map(bytes, items[::2]))
        assert list(map(bytes, splitting.items(documents.array(kept)))) == kept
    mended = splitting.mended(data)
    if depth_of(mended) < 200:
        assert json.loads(msgspec.json.encode(mended)) == mended


def _found(value, steps):
    """`documents.find`, on parsed JSON."""
    if not steps:
        return [value]
    if not pointers.is_items(steps[0]):
        below = [value[steps[0]]] if isinstance(value, dict) and steps[0] in value else []
    else:
        below = value if isinstance(value, list) else []
        if wanted := pointers.selector(steps[0]):
            below = [one for one in below if wanted[1] in (str(_plain(two)) for two in _found(one, wanted[:1]))]
    return [found for one in below for found in _found(one, steps[1:])]


def _plain(value):
    return None if isinstance(value, list | dict) else value


@target(
    'answer.items[*].id\n{"items": [{"id": "a", "n": NaN}, {"id": 2}, [], {"id": {"id": "a"}}], "total": 3}',
    'answer.links[rel=next].href\n{"links": [{"rel": "self", "href": "a"}, {"rel": "next", "href": "a"}, 1]}',
    'answer."a.b".c?\n {"a.b": {"c": "a", "\\u0063": "b"}}',
    "answer[*]\n" + JSON_TEXTS[1],
)
def document(data):
    line, _, text = data.partition(b"\n")
    pointer, whole = unless_refused(pointers.parse, line.decode(errors="replace")), _loaded(text)
    if pointer is REFUSED or pointer.source != "answer":
        return
    steps = pointer.steps
    found = unless_refused(documents.find, text, steps, by=ValueError)
    if whole is REFUSED or not _has_plain_keys(whole):
        unless_refused(documents.renamed, text, steps, {"a": "b"}, by=ValueError)
        unless_refused(documents.value_at, text, steps, by=ValueError)
        return
    expected = _found(whole, steps)
    assert _same(list(map(_loaded, found)), expected)
    assert _same(documents.value_at(text, steps), _plain(expected[0]) if expected else None)
    assert _same(_loaded(documents.renamed(text, steps, {})), whole)
    if not any(map(pointers.selector, steps)):
        renamed = _found(_loaded(documents.renamed(text, steps, {"a": "b"})), steps)
        assert _same(renamed, ["b" if one == "a" else one for one in expected])
    picked_by = {wanted[0] for wanted in map(pointers.selector, steps) if wanted}
    if pointers.EACH not in steps and not picked_by & set(steps) and not pointers.is_items(steps[-1]):
        assert _found(_loaded(documents.put(text, steps, b'"new"')), steps) == ["new"]


def _untagged(data):
    kept, at = bytearray(), 0
    while at < len(data):
        for digits in (10, 22):
            middle, end = data[at + 2 : at + 2 + digits], at + 3 + digits
            if data[at : at + 2] == b"gk" and data[end - 1 : end] == b"-" and not middle.strip(b"0123456789abcdef"):
                at = end
                break
        else:
            kept.append(data[at])
            at += 1
    return kept


@target('{"id": "gk0123456789-north", "url": "/a/gk0123456789abcdef012300-b/"} ggk gk01 gkgk0123456789-0123456789-')
def tag(data):
    remover = tags.Remover()
    streamed = b"".join(remover(piece, False) for piece in _in_pieces(data)) + remover(b"", True)
    assert streamed == tags.removed(data) == _untagged(data)
    name = data.decode("latin-1")
    assert tags.bare(f"gk0123456789-{name}") == name
