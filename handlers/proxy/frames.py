"""Follows a WebSocket's frames (RFC 6455, 5.2) just far enough to find its messages, and a place for a closing one."""

_LENGTH_BYTES = {126: 2, 127: 8}
_CONTINUATION, _CLOSE = 0x0, 0x8


class Frames:
    """Of a server, and so not masked."""

    def __init__(self) -> None:
        self._head = b""  # of a frame, while it is not whole
        self._payload = 0  # bytes of it that are still to come
        self._is_control = False
        self._closed = False

    def follow(self, data: bytes) -> list[tuple[int, int, bool]]:
        """The parts of messages in `data`: the start and the end of each, and whether a message begins with it."""
        parts = [(0, min(self._payload, len(data)), False)] if self._payload and not self._is_control else []
        held = len(self._head)
        data, position, self._head = self._head + data, self._payload, b""
        while position < len(data):
            length = data[position + 1] & 0x7F if position + 1 < len(data) else 0
            start = position + 2 + _LENGTH_BYTES.get(length, 0)
            if start > len(data):
                self._head, position = data[position:], len(data)
                break
            opcode = data[position] & 0x0F
            self._is_control = opcode >= _CLOSE
            self._closed |= opcode == _CLOSE
            position = start + (int.from_bytes(data[position + 2 : start]) if length in _LENGTH_BYTES else length)
            if not self._is_control:
                parts.append((start - held, min(position, len(data)) - held, opcode != _CONTINUATION))
        self._payload = position - len(data)
        return parts

    def closing(self, code: int, reason: str) -> bytes:
        """Empty within a frame, and after the server's own."""
        if self._head or self._payload or self._closed:
            return b""
        payload = code.to_bytes(2) + reason.encode()
        return bytes((0x80 | _CLOSE, len(payload))) + payload
