import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatekeeper.core.errors import Refusal
from gatekeeper.core.registry.router import METHODS
from tests.support.properties import examples

BASE_URL = "http://files.test"  # never connected to

shapes = st.lists(st.sampled_from(["a", "b", "{x}"]), min_size=1, max_size=3).map(tuple)
tables = st.dictionaries(shapes, st.sets(st.sampled_from(["GET", "POST", "PUT"]), min_size=1), min_size=1, max_size=12)
requests = st.lists(st.lists(st.sampled_from("abc"), min_size=1, max_size=4), min_size=5, max_size=10)


def expected(table, method, segments):
    """By trying every route."""
    fitting = {
        shape: methods | {"OPTIONS"} | ({"HEAD"} if "GET" in methods else set())
        for shape, methods in table.items()
        if len(shape) == len(segments) and all(part in ("{x}", got) for part, got in zip(shape, segments, strict=True))
    }
    if candidates := [shape for shape, methods in fitting.items() if method in methods]:
        return "/".join(min(candidates, key=lambda shape: [part == "{x}" for part in shape])) + "/"
    allowed = ", ".join(known for known in METHODS if any(known in methods for methods in fitting.values()))
    return (405, allowed) if fitting else (404, None)


@pytest.fixture
def running(io_loop, start):
    return io_loop.run_sync(start)


def test_the_router_chooses_as_a_search_of_all_routes_would(io_loop, running):
    def outcome(method, path):
        try:
            return running.gateway.router.match(method, path).route.endpoint
        except Refusal as refusal:
            return refusal.status, refusal.headers.get("Allow")

    async def register(table):
        await running.change(lambda draft: draft.delete(*running.view.routes))
        await running.register(BASE_URL, "files", [("/".join(shape), methods) for shape, methods in table.items()])

    @examples(80)
    @given(tables, requests, st.sampled_from(["", "/"]))
    def check(table, asked, ending):
        io_loop.run_sync(lambda: register(table))
        for segments in asked:
            for method in METHODS:
                assert outcome(method, f"files/{'/'.join(segments)}{ending}") == expected(table, method, segments)

    check()


async def test_matching_takes_no_more_steps_among_a_thousand_routes(running):
    def steps():
        events = []

        def trace(frame, event, argument):
            events.append(event)
            return trace

        running.gateway.router.match("GET", "files/c9/1")  # which builds the tree
        before = sys.gettrace()
        sys.settrace(trace)
        running.gateway.router.match("GET", "files/c9/1")
        sys.settrace(before)
        return len(events)

    await running.register(BASE_URL, "files", [(f"c{number}/{{id}}", ["GET"]) for number in range(10)])
    among_ten = steps()
    await running.register(BASE_URL, "files", [(f"b{number}/{{id}}", ["GET"]) for number in range(990)])
    assert 0 < steps() <= among_ten
