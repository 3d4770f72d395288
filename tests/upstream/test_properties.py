"""Answers that are split anywhere, cut short, damaged, or followed by more."""

import asyncio
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from hypothesis import given
from hypothesis import strategies as st

from gatekeeper.upstream.answer import Answer
from gatekeeper.upstream.errors import UpstreamError
from tests.support.properties import examples
from tests.support.wire import answer, chunk, head

FORGED = answer(b"forged")


class Sample(NamedTuple):
    wire: bytes
    headers: list
    body: bytes
    ends_by_closing: bool


@st.composite
def samples(draw):
    pieces = draw(st.lists(st.binary(min_size=1, max_size=20) | st.sampled_from([FORGED, b"0\r\n\r\n"]), max_size=3))
    body = b"".join(pieces)
    values = st.text("a:, \t\xa0\xff", max_size=6).map(lambda text: text.strip(" \t"))
    headers = draw(st.lists(st.tuples(st.sampled_from(["X-A", "x-a", "Set-Cookie"]), values), max_size=3))
    framing, content = draw(
        st.sampled_from(
            [
                ([("Content-Length", str(len(body)))], body),
                ([("Transfer-Encoding", "chunked")], b"".join(map(chunk, pieces)) + b"0\r\n\r\n"),
                ([("Transfer-Encoding", "Chunked")], b"".join(map(chunk, pieces)) + b"0;a=b\r\nX-Trailer: 1\r\n\r\n"),
                ([], body),
            ]
        )
    )
    headers = draw(st.permutations(headers + framing))
    interim = head("HTTP/1.1 103 Early Hints", "Link: </a>") * draw(st.integers(0, 2))
    lines = [f"{name}: {value}" for name, value in headers]
    return Sample(interim + head("HTTP/1.1 200 All Right", *lines) + content, headers, body, not framing)


def split(data, places):
    return [data[start:end] for start, end in pairwise([0, *sorted(places), len(data)]) if data[start:end]]


def parsed(pieces):
    got = Answer(to_head_request=False)
    for piece in pieces:
        got.feed(piece)
    return got


@examples(100)
@given(samples())
def test_an_answer_reads_the_same_wherever_it_is_split(sample):
    everywhere = range(len(sample.wire))
    for places in (everywhere, *([place] for place in everywhere)):
        got = parsed(split(sample.wire, places))
        assert got.complete == got.reusable == (not sample.ends_by_closing)
        assert (got.status, got.reason, got.headers, got.take()) == (200, "All Right", sample.headers, sample.body)


@examples(100)
@given(samples().filter(lambda sample: not sample.ends_by_closing))
def test_an_answer_that_is_cut_anywhere_is_not_whole(sample):
    for length in range(len(sample.wire)):
        got = parsed([sample.wire[:length]])
        got.end_of_input()
        assert not got.complete
        assert sample.body.startswith(got.take())


@examples(100)
@given(samples().filter(lambda sample: not sample.ends_by_closing), st.binary(max_size=5) | st.just(FORGED))
def test_bytes_after_an_answer_are_no_part_of_it_and_end_its_connection(sample, extra):
    got = parsed([sample.wire + extra])
    assert (got.complete, got.headers, got.take()) == (True, sample.headers, sample.body)
    assert got.reusable == (not extra.strip(b"\r\n"))


@examples(300)
@given(
    samples(), st.integers(0, 150), st.integers(0, 3), st.binary(max_size=3) | st.sampled_from([b"\r", b"\n", b"\0"])
)
def test_a_damaged_answer_is_an_upstream_error_or_has_headers_that_are_safe_to_pass_on(sample, place, lost, added):
    with suppress(UpstreamError):
        got = parsed([sample.wire[:place] + added + sample.wire[place + lost :]])
        assert not any(character in name + value for name, value in got.headers for character in "\r\n\0")
        assert not got.complete or got.length in (None, len(got.take())) or got.status in (204, 304)


plans = st.tuples(
    samples(),
    st.sampled_from(["whole", "whole", "cut", "extra", "garbage", "left"]),
    st.sets(st.integers(0, 200), max_size=4),
)


def test_callers_who_share_a_pool_get_their_own_answer_or_an_error(io_loop, client, upstream):
    """Each answer is marked with its request's target, which the upstream alone can have put there."""
    planned = {}

    async def script(request, wire):
        sample, fate, places = planned[request.target]
        data = sample.wire.replace(b"All Right", request.target.encode())
        pieces = split(data, places)
        if fate == "cut":
            pieces = split(data[: min(len(data) - 1, *places, 200)], places)
        elif fate == "garbage":
            pieces = [b"garbage", *pieces]
        elif fate == "extra":
            pieces[-1] += FORGED
        for piece in pieces:
            await wire.send(piece)
            await asyncio.sleep(0)
        if fate == "cut" or sample.ends_by_closing:
            wire.writer.close()

    def leave(line):
        raise UpstreamError("the caller left")

    async def call(sample, fate, places):
        fate = "whole" if sample.ends_by_closing and fate in ("cut", "extra") else fate
        target = f"/{len(planned)}"
        planned[target] = sample, fate, places
        try:
            got = await client.fetch(upstream.url + target, header_callback=leave if fate == "left" else None)
        except UpstreamError:
            assert fate in ("cut", "garbage", "left")
        else:
            assert fate in ("whole", "extra")
            assert (got.reason, got.body) == (target, sample.body)

    async def caller(turns):
        for plan in turns:
            await call(*plan)

    @examples(80)
    @given(st.lists(st.lists(plans, min_size=1, max_size=4), min_size=1, max_size=3))
    def check(callers):
        io_loop.run_sync(lambda: asyncio.gather(*map(caller, callers)), timeout=30)

    upstream.script = script
    check()
    assert upstream.connections < len(upstream.requests) * 0.9, "connections were hardly shared"
