"""GateKeeper: a sign-in server and authorizing reverse proxy."""

import os
import sys
from importlib.machinery import ModuleSpec

__version__ = "0.3.0"

# This file doubles as the package's __init__, so the folders beside it import as gatekeeper.core,
# gatekeeper.stores and so on: in a checkout exactly as in the wheel.
__path__ = [os.path.dirname(os.path.abspath(__file__))]


class _MovedModules:
    """Python asks it last, and so only about modules that are not there."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if not name.startswith(("gatekeeper.core.", "gatekeeper.handlers.")):
            return None
        from gatekeeper.moved import spec_for

        return spec_for(name)


sys.meta_path.append(_MovedModules())


def main(arguments: list[str] | None = None) -> int:
    """Run one command and return its exit status."""
    from gatekeeper.commands import cli

    return cli.run(sys.argv[1:] if arguments is None else arguments, __version__)


if __name__ == "__main__":
    sys.exit(main())
