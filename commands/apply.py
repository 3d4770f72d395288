"""gatekeeper apply FILE [--dry-run]"""

import argparse
import os
import sys
from pathlib import Path

from gatekeeper.commands import terminal
from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer import apply


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="a TOML file")
    parser.add_argument("--dry-run", action="store_true", help="check and print, but change nothing")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    document = text.read_toml(arguments.file, settings.limits.file_bytes)
    if not document:
        raise Invalid(f"{arguments.file} is empty.")
    async with open_gateway(settings, upgrade=not arguments.dry_run) as gateway:
        changes = await apply.apply(
            gateway, document, os.environ, arguments.dry_run, terminal.HashingProgress(), arguments.file.parent, _warn
        )
    for change in changes:
        print(change)
    terminal.print_outcome(len(changes), arguments.dry_run)


def _warn(warning: str) -> None:
    print(f"Warning: {warning}", file=sys.stderr)
