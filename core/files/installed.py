"""The gateway's own files, of which many are read only at their first use."""

import threading
from pathlib import Path

_ONE_OF_THEM = Path(__file__).parents[2] / "templates" / "error.html"

some_are_missing = threading.Event()  # set by the binary, which watches all that it has unpacked


def are_there() -> bool:
    return not some_are_missing.is_set() and _ONE_OF_THEM.exists()
