"""gatekeeper explain USER METHOD PATH. Exits with 0 for allow, 1 for deny, and 2 if it cannot tell."""

import argparse
import os

from gatekeeper.commands import terminal
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.proxy.explain import explain
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer import names

FAILURE = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", help="a name or an email")
    parser.add_argument("method", metavar="METHOD")
    parser.add_argument("path", metavar="PATH", help="such as /api/proxy/farmcalendar/api/v1/Farm/")
    parser.add_argument("--body", metavar="JSON", default="", help="the body of a write, which is checked but not sent")
    parser.add_argument(
        "--place", default="", help="the farm or parcel that a create asks for, by name or as farm:UUID"
    )


async def run(arguments: argparse.Namespace, settings: Settings) -> int:
    async with open_gateway(settings, upgrade=False) as gateway:
        user = names.user(gateway.state.view, arguments.user)
        await gateway.ensure_signing_key()
        request = (arguments.method, arguments.path, os.fsencode(arguments.body), getattr(arguments, "place", ""))
        explanation = await explain(gateway, COMMAND_LINE, user.id, *request)
    print("allow" if explanation.allowed else "deny")
    terminal.print_table([(f"{label}:", fact) for label, fact in explanation.facts_about(user)])
    return 0 if explanation.allowed else 1
