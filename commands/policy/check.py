"""gatekeeper policy check: a throwaway gateway before the real service, and two tenants who try it."""

import argparse
import asyncio
import os
import signal
import sys
import tempfile
from pathlib import Path

from msgspec.structs import replace

from gatekeeper.commands import serve
from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.policies import reading
from gatekeeper.core.policy_check.harness import Harness, Reasons
from gatekeeper.core.policy_check.making import TOKEN_VARIABLE
from gatekeeper.core.policy_check.report import Report
from gatekeeper.core.policy_check.run import check
from gatekeeper.core.settings import values
from gatekeeper.core.settings.schema import Settings, StoreSettings, TokenSettings
from gatekeeper.core.urls import addresses


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the policy, or the name of a shipped one")
    parser.add_argument("--url", required=True, help="the service's address, without the policy's base")
    parser.add_argument("--yes", action="store_true", help="write to the service without asking first")
    parser.add_argument("--port", default="0", help="for a service that asks its gateway about tokens: listen there")


async def run(arguments: argparse.Namespace, settings: Settings) -> int:
    policy, report = _policy_in(arguments.file), Report()
    try:
        addresses.parse(arguments.url)
    except Invalid as error:
        raise Invalid(f"--url {error.message}") from None
    token = values.read(os.environ, TOKEN_VARIABLE).strip()
    if not (token.isascii() and token.isprintable()):
        raise Invalid(f"{TOKEN_VARIABLE} must be one line of ASCII.")
    if not arguments.yes:
        _ask(arguments.url)
    settings = replace(settings, tokens=TokenSettings(signing_key=values.read(os.environ, "JWT_SIGNING_KEY")))
    stop = serve.stop_signal()
    try:
        await try_policy(policy, arguments.url, settings, report, stop, token)
    finally:
        sys.stdout.writelines(f"{line}\n" for line in report.lines())
    count = len(report.faults)
    print(f"{count} fault{'s' * (count > 1)}." if count else "No fault was found.")
    return 130 if stop.is_set() else int(count > 0)


async def try_policy(
    policy: str, url: str, settings: Settings, report: Report, stop: asyncio.Event, token: str = ""
) -> None:
    log = Reasons()
    with tempfile.TemporaryDirectory(prefix="gatekeeper-check-") as folder, log:
        proxy = replace(settings.proxy, check_seconds=0)  # the service gets only the calls that are being judged
        settings = replace(settings, store=StoreSettings(data_dir=folder), proxy=proxy)
        async with open_gateway(settings) as gateway, serve.serving(gateway, log) as port:
            harness = Harness(gateway, policy, url, port, log, stop)
            async with harness.opened(token):
                report.secrets = harness.tokens
                await check(harness, report)


def _policy_in(name: str) -> str:
    is_shipped = name in reading.SHIPPED and not Path(name).is_file()
    policy = name if is_shipped else text.decode(text.read_bytes(Path(name), 4 * reading.LONGEST), name)
    reading.read(policy)
    return policy


def _ask(url: str) -> None:
    warning = f"The check creates, changes and deletes records of its own at {url}."
    if not sys.stdin.isatty():
        raise Invalid(f"{warning} To agree to that without a terminal, add --yes. Nothing was sent.")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # the event loop's would wait for a line first
    try:
        answer = input(f"{warning} Go on? [y/N] ")
    except EOFError:
        answer = ""
    if answer.strip().lower() not in ("y", "yes"):
        raise Invalid("Nothing was sent.")
