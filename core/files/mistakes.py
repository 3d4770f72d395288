"""Gathers what is wrong with a file, so that one reading reports all of it."""

from collections.abc import Sequence

from gatekeeper.core.errors import Mistakes

MOST = 100


def in_rows(lines: Sequence[int]) -> str:
    """Such as "Rows 4, 9", to begin a message with."""
    more = f" and {len(lines) - 10:,} more" if len(lines) > 10 else ""
    return f"Row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:10]))}{more}"


class MistakeList:
    def __init__(self) -> None:
        self._lines: list[str] = []

    def add(self, line: str) -> None:
        """Raises once there are more than anyone would read."""
        self._lines.append(line)
        if len(self._lines) == MOST:
            raise Mistakes([*self._lines, f"Stopped after {MOST} mistakes."]) from None

    def raise_any(self) -> None:
        if self._lines:
            raise Mistakes(self._lines)
