"""gatekeeper backup FILE"""

import argparse
from pathlib import Path

from gatekeeper.core.gateway import open_store
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer import backup


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="where to write it; an older backup there is replaced")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    async with open_store(settings) as store:
        contents = await backup.write(store, arguments.file)
    print(f"Wrote {contents} to {arguments.file}.")
    print("It holds password hashes and the generated signing key: keep it private.")
