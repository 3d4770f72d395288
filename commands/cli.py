"""Reads the command line, runs one command, and turns its failure into plain words."""

import argparse
import asyncio
import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from gatekeeper.core.settings.schema import Settings

COMMANDS = {
    "serve": "run the gateway",
    "demo": "run a gateway and two sample services on throwaway data",
    "apply": "create or update tenants, services, groups, roles, users and grants from a file",
    "sync": "bring the catalog level with FarmCalendar now",
    "user": "add, list, import and look after users",
    "backup": "write everything in the store to one file",
    "restore": "load a backup into the store",
    "import-django": "bring everything over from the Django GateKeeper's dumpdata",
    "explain": "say whether a user may make a request, and why",
    "policy": "draft a service's policy, or prove one against the service",
    "keys": "show or rotate the key that signs tokens",
}
FLAGS = {
    "domain": "https.domain",
    "host": "server.host",
    "port": "server.port",
    "data_dir": "store.data_dir",
    "store": "store.url",
}


class Parser(argparse.ArgumentParser):
    """Takes the shared flags too, so that they may stand before or after a subcommand."""

    def __init__(self, **options: object) -> None:
        # No abbreviations: --password would pass for --password-env, and put a password in an argument.
        super().__init__(**options, allow_abbrev=False)  # type: ignore[arg-type]
        group = self.add_argument_group("where settings and data are")
        add = partial(group.add_argument, default=argparse.SUPPRESS)
        variables = "a file of NAME=value lines to read as variables, such as .env"
        self._shared = [
            add("--config", metavar="FILE", help="the settings file (default: settings.toml, if there is one)"),
            add("--data-dir", metavar="FOLDER", help="the folder for the SQLite store"),
            add("--store", metavar="URL", help="sqlite:///PATH or mongodb://HOSTS/DATABASE"),
            add("--env-file", metavar="FILE", type=Path, action="append", help=variables),
        ]

    def hide_shared_flags(self) -> None:
        """For a command that ignores them. They stay accepted, since a script may give them to every command."""
        for flag in self._shared:
            flag.help = argparse.SUPPRESS

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments") and "--password" in message:
            message = "a password is never an argument: give it at the prompt, on stdin or in GATEKEEPER_PASSWORD"
        self.exit(2, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")


def parser_for(wanted: list[str], version: str = "") -> Parser:
    """Only the commands in `wanted` are imported: start-up time counts."""
    parser = Parser(prog="gatekeeper", description="A sign-in server and authorizing reverse proxy.")
    parser.add_argument("--version", action="version", version=f"gatekeeper {version}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name in wanted:
            module = importlib.import_module(f"gatekeeper.commands.{name.replace('-', '_')}")
            module.add_arguments(subparser)
            subparser.set_defaults(module=module)
            if getattr(module, "THROWAWAY", False):
                subparser.hide_shared_flags()
    return parser


def run(argv: list[str], version: str) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        gc.disable()  # imports make many objects and no garbage
        arguments = parser_for(argv, version).parse_args(argv)
        gc.freeze()
        gc.enable()
        return _run(arguments)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:  # such as a full disk under `> file`
        print(f"gatekeeper: {error}", file=sys.stderr)
        return 1


def _run(arguments: argparse.Namespace) -> int:
    from gatekeeper.core.errors import Mistakes, Refusal
    from gatekeeper.stores.interface import StoreError

    command = arguments.module
    try:
        settings = _settings(arguments)
        with asyncio.Runner(loop_factory=_loop_factory()) as runner:
            return int(runner.run(command.run(arguments, settings)) or 0)
    except Mistakes as mistakes:
        problem = mistakes.message
    except Refusal as refusal:
        problem = refusal.cause if refusal.cause and refusal.status == 503 else f"{refusal.message} {refusal.cause}"
    except StoreError as error:
        problem = str(error)
    except MemoryError:
        problem = "There is not enough memory for that."
    print(problem.strip(), file=sys.stderr)
    return int(getattr(command, "FAILURE", 1))


def _settings(arguments: argparse.Namespace) -> "Settings":
    from gatekeeper.core.errors import Refusal
    from gatekeeper.core.monitoring.logs import Log
    from gatekeeper.core.settings import env_file, loading, values

    flags = {key: getattr(arguments, name, None) for name, key in FLAGS.items()}
    if getattr(arguments.module, "THROWAWAY", False):
        return loading.from_flags(flags)
    warnings: list[str] = []
    try:
        if paths := getattr(arguments, "env_file", None):
            env_file.add_to_environment(paths, warnings.append)
        else:
            env_file.warn_if_unread(os.environ, warnings.append)
        config = getattr(arguments, "config", None) or values.unquoted(os.environ.get("GATEKEEPER_CONFIG", ""))
        settings = loading.load(
            Path(os.path.expanduser(config)) if config else None, os.environ, flags, warnings.append
        )
    except Refusal:
        sys.stderr.writelines(f"{warning}\n" for warning in warnings)  # one of them may be the cause
        raise
    if flags["store.data_dir"] and settings.store.url:
        warnings.append("--data-dir is ignored, because a URL names the store. To choose another, use --store.")
    if warnings:
        with Log(settings.log, sys.stderr):
            for warning in warnings:
                logging.getLogger("gatekeeper").warning("%s", warning)
    return settings


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop
    return uvloop.new_event_loop
