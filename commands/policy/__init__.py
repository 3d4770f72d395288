"""gatekeeper policy draft|check"""

import argparse

from gatekeeper.commands.policy import check, draft
from gatekeeper.core.settings.schema import Settings

THROWAWAY = True  # it reads no settings file, and opens no store of yours

VERBS = {
    "draft": (draft, "print a strict policy, from a service's OpenAPI document"),
    "check": (check, "prove a policy against the real service, as two tenants"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)
    for name, (module, summary) in VERBS.items():
        verb = verbs.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        verb.hide_shared_flags()  # type: ignore[attr-defined]
        module.add_arguments(verb)


async def run(arguments: argparse.Namespace, settings: Settings) -> int | None:
    status: int | None = await VERBS[arguments.verb][0].run(arguments, settings)
    return status
