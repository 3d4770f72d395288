"""Names that a release offered, and where they are now. Only an import that would otherwise fail loads this file.

A key is a module, or `module:name` for something in a moved module that has another name now.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "core.audit.entries": "core.memory.entries",
    "core.farms.replies": "core.wall.replies",
    "core.farms.turns": "core.wall.locks",
    "core.registry.addresses": "core.urls.addresses",
    "core.registry.paths": "core.urls.paths",
}


def spec_for(name: str) -> ModuleSpec | None:
    return ModuleSpec(name, _Loader()) if name.removeprefix("gatekeeper.") in MOVED else None  # type: ignore[arg-type]


class _Loader:
    """The old name stands for the very same module, so that setting one of its constants works too."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        old = placeholder.__name__.removeprefix("gatekeeper.")
        module = sys.modules[placeholder.__name__] = import_module(f"gatekeeper.{MOVED[old]}")
        for key, now in MOVED.items():
            if key.startswith(f"{old}:"):
                _add_alias(module, key.partition(":")[2], now)


def _add_alias(module: ModuleType, old: str, now: str) -> None:
    holder, _, name = old.rpartition(".")
    if holder:
        alias = property(lambda self: getattr(self, now), lambda self, value: setattr(self, now, value))
        setattr(getattr(module, holder), name, alias)
    else:
        setattr(module, name, getattr(module, now))
