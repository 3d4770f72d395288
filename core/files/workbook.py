"""Reads the cells of an .xlsx or .ods file."""

import io
import os
import subprocess
import sys
import zipfile

import msgspec

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import workbook_process
from gatekeeper.core.files.unclear import Unclear

MOST_UNPACKED_BYTES = 64 * 1024 * 1024
MOST_SECONDS = 60
MOST_PARTS = 10_000

Rows = list[tuple[int, list[str | None]]]  # those that are not empty, each with its number. None is not text.
ShownRows = list[tuple[int, list[str | Unclear], bool]]  # and with whether it is hidden


def read(data: bytes, name: str, first_rows: int = workbook_process.MOST_ROWS) -> dict[str, Rows]:
    """`read_shown`, without the reasons why cells are unclear."""
    return {
        title: [(number, [cell if isinstance(cell, str) else None for cell in row]) for number, row, _ in rows]
        for title, rows in read_shown(data, name, first_rows).items()
    }


def read_shown(data: bytes, name: str, first_rows: int) -> dict[str, ShownRows]:
    """The visible sheets, by name, each with its first rows. It blocks until they are parsed."""
    unreadable = Invalid(
        f"{name} is a workbook that cannot be read: it is damaged, is not .xlsx or .ods, or has too many cells. "
        "Copy the table into a new one, or save it as 'CSV UTF-8'."
    )
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise unreadable from None
    if len(parts) > MOST_PARTS:
        raise unreadable
    # A file that understates its sizes runs into the limits of the process.
    if sum(part.file_size for part in parts) > MOST_UNPACKED_BYTES:
        raise Invalid(f"{name} unpacks to more than {MOST_UNPACKED_BYTES >> 20} MB. Save the table as 'CSV UTF-8'.")
    # The binary cannot run a script, so deploy/launch.py does it.
    arguments = ["--read-workbook"] if getattr(sys, "frozen", False) else ["-P", "-m", workbook_process.__name__]
    command = [sys.executable, *arguments, str(first_rows)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}  # a checkout need not be installed
    try:
        done = subprocess.run(command, input=data, capture_output=True, timeout=MOST_SECONDS, env=environment)
    except subprocess.SubprocessError:
        raise unreadable from None
    if done.returncode == workbook_process.TOO_LARGE:
        raise Invalid(
            f"{name} has too many cells, or too much text. Its sheets may together reach down "
            f"{workbook_process.MOST_ROWS:,} rows, and span {workbook_process.MOST_CELLS:,} cells. "
            "Copy the table into a new workbook, or save it as 'CSV UTF-8'."
        )
    if done.returncode:
        raise unreadable
    return msgspec.json.decode(done.stdout, type=dict[str, ShownRows])
