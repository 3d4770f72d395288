"""Imports run one way, and each driver has one home."""

import ast

from tests.support.processes import ROOT

MAY_IMPORT = {
    "commands": {"commands", "handlers", "core", "stores", "upstream"},
    "handlers": {"handlers", "core", "stores", "upstream"},
    "core": {"core", "stores", "upstream"},
    "stores": {"stores"},
    "upstream": {"upstream"},
}


def imports():
    """Each as the file's path from the root, and the full name of what it imports."""
    for layer in MAY_IMPORT:
        for path in (ROOT / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    assert not getattr(node, "level", 0), f"{path} has a relative import"
                    stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    yield from ((path.relative_to(ROOT), stem + alias.name) for alias in node.names)


def importers_of(*prefixes):
    return {path for path, name in imports() if name.startswith(prefixes)}


def test_imports_run_one_way():
    found = {(path.parts[0], name.split(".")[1]) for path, name in imports() if name.startswith("gatekeeper.")}
    assert found == {(layer, other) for layer, others in MAY_IMPORT.items() for other in others}


def test_each_driver_is_imported_in_one_place():
    assert len(importers_of("motor")) == 1
    assert {path.parts[0] for path in importers_of("motor", "pymongo", "aiosqlite", "sqlite3")} == {"stores"}


def test_core_has_no_handlers():
    assert {path.parts[0] for path in importers_of("tornado.web")} <= {"handlers", "commands"}
