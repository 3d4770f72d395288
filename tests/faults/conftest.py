"""Faults, tried on real processes. GATEKEEPER_LONG_TESTS=1 makes each test its long version."""

import asyncio

import pytest

from tests.faults.stage import LONG, Stage


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "faults" and asyncio.iscoroutinefunction(item.obj):
            item.add_marker(pytest.mark.gen_test(timeout=900 if LONG else 180), append=False)


@pytest.fixture
def stage_on(cleanup, tmp_path):
    """`await stage_on(store_url)`"""
    return lambda url: Stage.build(url, tmp_path, cleanup)


@pytest.fixture
def report(capsys, request):
    """Prints what a long run measured."""

    def print_figures(text):
        if LONG:
            with capsys.disabled():
                print(f"\n{request.node.name}: {text}")

    return print_figures
