"""A program written against a release keeps working: each name is still there, and takes the same arguments."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from functools import cache
from inspect import Parameter
from pathlib import Path

import pytest
from tornado.web import RequestHandler

from gatekeeper.core.access import callers
from gatekeeper.core.directory import tenants
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.memory.state import State
from gatekeeper.moved import MOVED
from gatekeeper.stores.interface import AuditQuery
from gatekeeper.stores.records import User
from tests.released.names import defined_in
from tests.support.processes import ROOT
from tests.support.source import FOLDERS
from tests.support.stores import opened

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


@cache
def classes_in(module_name):
    tree = ast.parse(inspect.getsource(importlib.import_module(module_name)))
    return {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}


def has(owner, name):
    """Also what only an instance has."""
    ours = (base for base in getattr(owner, "__mro__", ()) if base.__module__.startswith("gatekeeper."))
    return hasattr(owner, name) or any(name in defined_in(classes_in(one.__module__)[one.__name__]) for one in ours)


def takes(function, arguments):
    """Whether the shortest call, the longest by position and the longest by name all mean what they did."""
    was = inspect.signature(eval(f"lambda {arguments.replace('=', '=None')}: None")).parameters.values()
    now = inspect.signature(function)
    stars = {Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD}
    if not {one.kind for one in was} & stars <= {one.kind for one in now.parameters.values()}:
        return False
    named = [one for one in was if one.kind not in stars]
    required = [one for one in named if one.default is one.empty]
    by_name, by_position = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
    for given, last_kind in ((required, by_position), (named, by_position), (named, by_name)):
        positional = [one.name for one in given if one.kind <= last_kind]
        try:
            bound = now.bind(*positional, **{one.name: one.name for one in given if one.kind > last_kind})
        except TypeError:
            return False
        if any(bound.arguments.get(name) != name for name in positional):
            return False
    return True


def is_kept(owner, written):
    name, arguments, is_async = re.fullmatch(r"(\w+)(?:\((.*)\)(async)?)?", written).groups()
    if arguments is None:
        return has(owner, name)
    function = getattr(owner, name, None)
    # Tornado calls these, and awaits those that need it.
    for_tornado = (
        inspect.isclass(owner) and issubclass(owner, RequestHandler) and name.upper() in owner.SUPPORTED_METHODS
    )
    return (
        callable(function)
        and takes(function, arguments)
        and (for_tornado or inspect.iscoroutinefunction(function) == bool(is_async))
    )


def broken(lines):
    module = None
    for line in lines:
        heading, *names = line.split()
        if line.startswith(" "):
            owner = getattr(module, heading, None)
        else:
            owner = module = importlib.import_module(heading)
        yield from (f"{heading}.{written}" for written in names if not is_kept(owner, written))


def test_every_released_name_is_kept():
    assert RELEASES
    lost = [name for release in RELEASES for name in broken(release.read_text().splitlines())]
    assert not lost, "\n".join(lost)


@pytest.mark.parametrize(
    "lines",
    [
        "gatekeeper.core.memory.state GONE",
        "gatekeeper.core.memory.state gone()",
        "gatekeeper.core.memory.state State(store)",
        "gatekeeper.core.memory.state State(stale_seconds,store)",
        "gatekeeper.core.memory.state State(store,seconds)",
        "gatekeeper.core.memory.state State(store,stale_seconds=)",
        "gatekeeper.core.memory.state State(store,stale_seconds,*,more=)",
        "gatekeeper.core.memory.state State(store,stale_seconds,**more)",
        "gatekeeper.core.memory.state\n  State view gone",
        "gatekeeper.core.memory.state\n  State catch_up(self)",
    ],
)
def test_a_break_is_noticed(lines):
    assert len(list(broken(lines.splitlines()))) == 1


async def test_a_state_of_its_own_audits_its_changes(store_url):
    async with opened(store_url) as store:
        await State(store, 60).change(SYSTEM, tenants.create, {"code": "north", "name": "North"})
        assert ("tenant.created", "north") in [(one.event, one.target) for one in await store.audit(AuditQuery())]


def test_what_a_program_remembers_of_callers_is_bounded(monkeypatch):
    monkeypatch.setattr(callers, "MAX_REMEMBERED", 3)
    state = State(None, 60)
    state.view.apply([User(id="1", username="ann", email="ann@example.org")], [])
    known = callers.Callers(state)
    for record, kept in enumerate((1, 2, 3, 0, 1)):
        known.get("1").may_view.setdefault("FC", {})[record] = True
        known.note_remembered(1)
        assert len(known.get("1").may_view.get("FC", {})) == kept


def test_an_old_name_is_the_same_thing_and_its_table_is_not_loaded_at_the_start():
    for old, now in MOVED.items():
        if ":" not in old:
            assert importlib.import_module(f"gatekeeper.{old}") is importlib.import_module(f"gatekeeper.{now}")
    script = "import sys, gatekeeper.commands.serve; print('gatekeeper.moved' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"


def test_the_product_itself_uses_no_old_name():
    old = "|".join(re.escape(name) for name in MOVED if ":" not in name)
    files = [*(ROOT / "templates").rglob("*.*"), *(file for one in FOLDERS for file in (ROOT / one).rglob("*.py"))]
    # `from package import module` is spelled as `package.module`.
    texts = {file: re.sub(r"(gatekeeper[\w.]+) import ", r"\1.", file.read_text()) for file in files}
    assert [file for file, text in texts.items() if re.search(rf"gatekeeper\.({old})\b", text)] == []
