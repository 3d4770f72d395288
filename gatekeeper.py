"""GateKeeper: a sign-in server and authorizing reverse proxy."""

import os
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

__version__ = "0.2.0"

# This file doubles as the package's __init__, so the folders beside it import as gatekeeper.core,
# gatekeeper.stores and so on: in a checkout exactly as in the wheel.
__path__ = [os.path.dirname(os.path.abspath(__file__))]

# Modules that a release offered under another name. Old imports go on working.
MOVED = {
    "gatekeeper.core.farms.replies": "gatekeeper.core.wall.replies",
}


class _MovedModules:
    """Python asks it last, and so only about modules that are not there."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


sys.meta_path.append(_MovedModules())


def main(arguments: list[str] | None = None) -> int:
    """Run one command and return its exit status."""
    from gatekeeper.commands import cli

    return cli.run(sys.argv[1:] if arguments is None else arguments, __version__)


if __name__ == "__main__":
    sys.exit(main())
