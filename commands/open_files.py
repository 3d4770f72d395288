"""How many clients the system leaves room for."""

import sys
from typing import NamedTuple

from gatekeeper.handlers.http.slow_clients import LINGERING_FILES

SPARE = 512  # files for the store, idle connections to upstreams, and sockets that are being closed
# Tornado waits for its sockets with select() on Windows, which raises past 512 of them.
MOST_ON_WINDOWS = 500


class Room(NamedTuple):
    connections: int
    lingering_files: int
    bound: str  # a sentence on what allows no more


def room_for(connections: int) -> Room:
    """Raises this process's limit on open files as far as is needed and allowed. A proxied request takes two."""
    files = _raise_limit(connections * 2 + SPARE)
    if sys.platform == "win32":
        return Room(min(connections, MOST_ON_WINDOWS), LINGERING_FILES, "Windows allows no more.")
    allowed = min(connections, (files - min(SPARE, files // 3)) // 2)
    advice = f"The limit on open files is {files}: raise it with ulimit -n, or LimitNOFILE under systemd."
    return Room(allowed, min(LINGERING_FILES, (files - allowed * 2) * 3 // 4), advice)


def _raise_limit(wanted: int) -> int:
    """macOS calls its hard limit infinite and refuses anything above a cap of its own, so this searches for that."""
    if sys.platform == "win32":
        return wanted
    import resource

    granted, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if granted == resource.RLIM_INFINITY:
        return wanted
    attempt = highest = wanted
    while granted < highest:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (attempt, hard))
            granted = attempt
        except (ValueError, OSError, OverflowError):
            highest = attempt - 1
        attempt = (granted + highest + 1) // 2
    return granted
