"""gatekeeper policy check: a throwaway gateway before the real service, and two tenants who try it."""

import argparse

from gatekeeper.core.errors import Invalid
from gatekeeper.core.settings.schema import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the policy, or the name of a shipped one")
    parser.add_argument("--url", required=True, help="the service's address, without the policy's base")
    parser.add_argument("--yes", action="store_true", help="write to the service without asking first")
    parser.add_argument("--port", default="0", help="for a service that asks its gateway about tokens: listen there")


async def run(arguments: argparse.Namespace, settings: Settings) -> int:
    raise Invalid("This build cannot check a policy.")
