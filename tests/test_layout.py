"""Imports run one way, and each driver has one home. Imports for types and inside functions count like any other."""

import ast
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.support.processes import ROOT
from tests.support.source import modules

MAY_IMPORT = {
    "commands": {"commands", "handlers", "core", "stores", "upstream"},
    "handlers": {"handlers", "core", "stores", "upstream"},
    "core": {"core", "stores", "upstream"},
    "stores": {"stores"},
    "upstream": {"upstream"},
}

# The layers of core, from the bottom. A part imports only those that are written before it.
CORE = [
    "languages", "errors", "concurrency", "text", "files", "urls",
    "settings", "memory", "policies", "directory", "audit",
    "access", "registry", "auth",
    "monitoring", "sharing", "mail", "https", "wall", "farms",
    "gateway",
    "owners", "places", "proxy", "transfer", "leaving", "operations", "policy_check",
]  # fmt: skip


@cache
def imported_in(tree):
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{ast.unparse(node)} is a relative import"
            stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            found += [stem + alias.name for alias in node.names]
    return found


def imports(trees):
    """Each as the importing module, and the full name of what it imports."""
    return [(module, name) for module, tree in trees.items() for name in imported_in(tree)]


def own_imports(trees):
    """Each as two modules."""
    for module, name in imports(trees):
        if name.startswith("gatekeeper."):
            name = name.removeprefix("gatekeeper.")
            yield module, name if name in trees else name.rpartition(".")[0]


def upward_in_core(trees):
    def height(module):
        return CORE.index(module.split(".")[1])

    within = (pair for pair in own_imports(trees) if all(module.startswith("core.") for module in pair))
    return {(module, other) for module, other in within if height(other) > height(module)}


def circle(trees):
    graph = defaultdict(set)
    for module, other in own_imports(trees):
        graph[module].add(other)
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def folder(module):
    return module.partition(".")[0]


def importers_of(*prefixes):
    return {module for module, name in imports(modules()) if name.startswith(prefixes)}


def test_imports_run_one_way():
    found = {(folder(module), folder(other)) for module, other in own_imports(modules())}
    assert found == {(layer, other) for layer, others in MAY_IMPORT.items() for other in others}


def test_each_part_of_core_has_its_layer_and_imports_nothing_above():
    assert sorted(CORE) == sorted({module.split(".")[1] for module in modules() if module.startswith("core.")})
    assert upward_in_core(modules()) == set()


def test_the_policy_engine_imports_nothing_of_farmcalendars():
    engine = [other for module, other in own_imports(modules()) if module.startswith(("core.owners", "core.policies"))]
    assert "core.wall.judge" in engine and not [other for other in engine if other.startswith("core.farms")]


def test_core_has_no_loose_files():
    loose = {path.name for path in (ROOT / "core").glob("*.py")}
    assert loose == {"__init__.py", "errors.py", "gateway.py"}


def test_no_modules_import_each_other_in_a_circle():
    assert circle(modules()) == []


@pytest.mark.parametrize(
    "form",
    [
        "import gatekeeper.{0}.{1}",
        "from gatekeeper.{0} import {1}",
        "if TYPE_CHECKING:\n    from gatekeeper.{0}.{1} import Something",
        "def later():\n    from gatekeeper.{0}.{1} import Something",
    ],
)
def test_a_wrong_import_is_noticed(form):
    upward = modules() | {"core.memory.view": ast.parse(form.format("core.directory", "users"))}
    assert upward_in_core(upward) == {("core.memory.view", "core.directory.users")}
    assert "handlers.base" in circle(modules() | {"handlers.base": ast.parse(form.format("handlers", "routes"))})


def test_only_commands_are_imported_by_a_computed_name():
    """These checks would not see such an import."""
    assert importers_of("importlib") == {"commands.cli", "core.files.unpacked"}  # which only empties its caches


def test_each_driver_is_imported_in_one_place():
    assert len(importers_of("motor")) == 1
    assert set(map(folder, importers_of("motor", "pymongo", "aiosqlite", "sqlite3"))) == {"stores"}


def test_core_has_no_handlers():
    assert set(map(folder, importers_of("tornado.web"))) <= {"handlers", "commands"}
