"""A member that cannot be read leaves the others, and its own bytes, as they are."""

import json
import random

import msgspec
import pytest

from gatekeeper.core.wall import splitting
from tests.support.oddities import ODD_VALUES

PLAIN = [b'{"a": [1, {"b": "]}\\"\\\\"}]}', b'"x,y"', b"-1.5e+3", b"null", b"[]", b"{}"]


@pytest.mark.parametrize("odd", ODD_VALUES.values(), ids=ODD_VALUES)
def test_each_member_keeps_its_bytes(odd):
    values = [*PLAIN, odd, b'{"inner": %b}' % odd, *PLAIN]
    assert list(map(bytes, splitting.items(b" [ %b\n] " % b" ,\t".join(values)))) == values
    pairs = b",".join(b'"k%d" : %b' % pair for pair in enumerate(values))
    found = splitting.members(msgspec.Raw(b"{%b}" % pairs))
    assert {key: bytes(value) for key, value in found.items()} == {f"k{n}": one for n, one in enumerate(values)}


@pytest.mark.parametrize("odd", ODD_VALUES.values(), ids=ODD_VALUES)
def test_mending_changes_only_what_cannot_be_read(odd):
    mended = splitting.mended(b'{"id": 1, "odd": %b, "inner": [2, {"odd": NaN}]}' % odd)
    assert splitting.UNREADABLE in mended.pop("odd")
    assert mended == {"id": 1, "inner": [2, {"odd": splitting.UNREADABLE}]}


def test_an_odd_key_can_be_encoded_again_and_the_last_of_a_name_counts():
    found = splitting.members(b'{"\\ud83d": 1, "a\xff": 2, "\\u0069d": 3, "id": 4}')
    assert json.loads(msgspec.json.encode(found)) == {"\ufffd": 1, "a\ufffd": 2, "id": 4}


@pytest.mark.parametrize(
    "text",
    [b"", b"NaN", b'"[]"', b"<html>", b"[NaN", b"[NaN,]", b"[,NaN]", b"[NaN 1]", b"[NaN] 1", b"[NaN}", b'[NaN, "a]',
     b"[NaN, [1]", b'{"a": NaN', b'{"a" NaN}', b"{a: NaN}", b'{"a": NaN,}', b'{"a": NaN}{}', b'{"a":}'],
)  # fmt: skip
@pytest.mark.parametrize("split", [splitting.items, splitting.members])
def test_what_is_not_whole_is_refused(split, text):
    with pytest.raises(ValueError, match="JSON"):
        split(text)


def test_an_array_is_no_object_nor_the_reverse():
    for split, text in ((splitting.items, b"{}"), (splitting.members, b"[]")):
        with pytest.raises(ValueError, match="JSON lacks"):
            split(text)


def test_it_splits_as_pythons_parser_reads():
    rng = random.Random(1)

    def value(depth):
        text = "".join(rng.choices('"\\[]{},: \ud83dé', k=rng.randrange(5)))
        if not depth or rng.random() < 0.2:
            return rng.choice([text, 1.5, None])
        inner = [value(depth - 1) for _ in range(rng.randrange(1, 3))]
        return rng.choice([inner, {f"{text}{n}": one for n, one in enumerate(inner)}])

    for _ in range(100):
        values = [value(10), "\ud83d", value(10)]
        text = json.dumps(values, indent=rng.choice([None, 1])).encode()
        assert [json.loads(bytes(one)) for one in splitting.items(text)] == values
