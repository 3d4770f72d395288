"""gatekeeper import-django FILE [--dry-run]"""

import argparse
from pathlib import Path

from gatekeeper.commands import terminal
from gatekeeper.core.files import text
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer.django import django_dump, django_import


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the output of manage.py dumpdata")
    parser.add_argument("--dry-run", action="store_true", help="print the report, but change nothing")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    dump = django_dump.read(text.read_bytes(arguments.file, settings.limits.file_bytes), str(arguments.file))
    async with open_gateway(settings, upgrade=not arguments.dry_run) as gateway:
        step = gateway.state.preview if arguments.dry_run else gateway.state.change
        report = await step(COMMAND_LINE, django_import.bring_over, dump, settings)
    if report.changed:
        print("Would bring over:" if arguments.dry_run else "Brought over:")
        terminal.print_table([("", f"{kind.replace('_', ' ')}s", str(count)) for kind, count in report.changed.items()])
    for title, lines in (("Left out", report.left_out), ("Check these", report.notes)):
        if lines:
            print(f"{title}:", *lines, sep="\n  ")
    terminal.print_outcome(sum(report.changed.values()), arguments.dry_run)
    if report.changed.get("session") and not settings.tokens.signing_key:
        print("Serve with the old JWT_SIGNING_KEY, or everyone will have to sign in again.")
