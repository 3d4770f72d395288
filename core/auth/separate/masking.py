"""Overwrites services' tokens in what a service says, be it this request's token or one that it has kept.

The length stays, and no byte is held back, so framing and streams are as they were.
"""

import re
from collections.abc import Iterable

from gatekeeper.core.auth.secrets import base64url
from gatekeeper.core.auth.tokens import UNTIL

# How the payload of each begins. These are 12 bytes, so in base64 they do not depend on what follows.
_START_TEXT = "." + base64url(f'{{"{UNTIL}":'.encode())
_START = _START_TEXT.encode()
_REST = re.compile(rb"[\w.-]*").match


class Mask:
    """For one answer."""

    _before = b""  # the end of what has gone by, in which a token may have begun

    def over_text(self, text: str) -> str:
        return Mask().over(text.encode()).decode() if _START_TEXT in text else text

    def over_headers(self, headers: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        return [(name, self.over_text(value)) for name, value in headers]

    def over(self, piece: bytes) -> bytes:
        """Over the next piece of its body."""
        seen = self._before + piece
        offset, self._before = len(self._before), seen[-len(_START) :]
        found = seen.find(_START)
        if found < 0:
            return piece
        result = bytearray(seen)
        while found >= 0:
            rest = _REST(seen, found + len(_START))
            assert rest
            start, end = rest.span()
            result[start:end] = b"*" * (end - start)
            if end == len(seen):  # it may go on in the next piece
                self._before = _START
            found = seen.find(_START, end)
        return bytes(result[offset:])
