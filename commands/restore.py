"""gatekeeper restore FILE [--replace]"""

import argparse
from pathlib import Path

from gatekeeper.core.gateway import open_gateway, open_store
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer import backup
from gatekeeper.stores.records import Service


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="a file that 'gatekeeper backup' wrote")
    parser.add_argument("--replace", action="store_true", help="replace a store that has users; only its owners stay")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    saved = backup.read(arguments.file, packed=True)
    if not arguments.replace:
        async with open_store(settings, upgrade=False) as store:  # an older release may be serving from it
            await backup.discardable(store, replace=False)
    async with open_store(settings) as store:
        contents = await backup.restore(store, saved, arguments.replace, bool(settings.catalog.default_tenant))
    if any(isinstance(record, Service) and not record.knows_strict for record in saved.records):
        async with open_gateway(settings):  # upgrades them now, before a running gateway takes in more routes
            pass
    print(f"Restored {contents}.")
    for line in contents.to_review:
        print(f"- {line}")
