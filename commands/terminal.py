"""What commands ask of, and tell, the person at the terminal."""

import getpass
import os
import sys
from collections.abc import Sequence

from gatekeeper.core.errors import Invalid

PASSWORD_VARIABLE = "GATEKEEPER_PASSWORD"


def read_password(variable: str | None) -> str:
    """From the named variable, else GATEKEEPER_PASSWORD, else a prompt or the first line of stdin."""
    if password := os.environ.get(variable or PASSWORD_VARIABLE):
        return password
    if variable:
        raise Invalid(f"The variable {variable} is not set.")
    try:
        if not sys.stdin.isatty():
            password = sys.stdin.readline(100_000).rstrip("\r\n")
        elif (password := getpass.getpass("Password: ")) != getpass.getpass("Again: "):
            raise Invalid("The two passwords differ.")
    except (EOFError, UnicodeError):
        password = ""
    if not password:
        raise Invalid(f"No password was given. Type it at the prompt, pipe it in, or set {PASSWORD_VARIABLE}.")
    return password


def hashing_progress(done: int, total: int) -> None:
    if total >= 50 and sys.stderr.isatty():
        print(f"\rHashing passwords: {done} of {total}", end="\n" if done == total else "", file=sys.stderr)
    elif total >= 50 and done * 10 // total != max(done - 4, 0) * 10 // total:
        print(f"Hashing passwords: {done} of {total}", file=sys.stderr)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_outcome(count: int, dry_run: bool) -> None:
    changes = f"{count} change{'' if count == 1 else 's'}"
    print("Nothing to change." if not count else f"Dry run: {changes} not made." if dry_run else f"Made {changes}.")
