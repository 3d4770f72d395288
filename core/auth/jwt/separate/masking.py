"""Overwrites services' tokens in what a service says, be it this request's token or one that it has kept.

The length stays, and no byte is held back, so framing and streams are as they were. It takes an answer that is whole
and plain to find a token, so the client may ask for no other.
"""

import re
from collections.abc import Iterable

from gatekeeper.core.auth.jwt.tokens import UNTIL
from gatekeeper.core.auth.secrets import base64url
from gatekeeper.core.errors import BadGateway

# How the payload of each begins. These are 12 bytes, so in base64 they do not depend on what follows.
_START_TEXT = base64url(f'{{"{UNTIL}":'.encode())
_START = _START_TEXT.encode()
_REST = re.compile(rb"[\w.-]*").match

_NOT_ASKED = frozenset({"accept-charset", "accept-encoding", "request-range", "sec-websocket-extensions"})
_CHARSET = re.compile(r";\s*charset\s*=[^,;]*", re.I)


class Mask:
    """For one answer."""

    _before = b""  # the end of what has gone by, in which a token may have begun

    @staticmethod
    def asking(headers: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        """A client's headers, less its wishes for compression, another charset or a range of bytes."""
        kept = [("Accept-Encoding", "identity")]
        for name, value in headers:
            lower = name.lower()
            if lower not in _NOT_ASKED and not (lower == "range" and "bytes" in value.lower()):
                kept.append((name, _CHARSET.sub("", value) if lower == "accept" else value))
        return kept

    def over_head(self, headers: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        """Over the headers of an answer whose body is to follow."""
        kept = []
        for name, value in headers:
            lower = name.lower()
            if lower == "content-encoding" and value.strip().lower() not in ("", "identity"):
                raise BadGateway(
                    "The service compressed its answer unasked.", cause="Under tokens.separate, answers must be plain."
                )
            if lower != "accept-ranges":
                kept.append((name, self.over_text(value)))
        return kept

    def over_text(self, text: str) -> str:
        return Mask().over(text.encode()).decode() if _START_TEXT in text else text

    def over_messages(self, piece: bytes, parts: Iterable[tuple[int, int, bool]]) -> bytes:
        """Over a WebSocket's next piece. Each part has its start, its end, and whether a message begins with it."""
        result = bytearray(piece)
        for start, end, is_new in parts:
            if is_new:
                self._before = b""
            result[start:end] = self.over(piece[start:end])
        return bytes(result)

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
