"""Gathers what is wrong with a file, so that one reading reports all of it."""

from gatekeeper.core.errors import Mistakes

MOST = 100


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
