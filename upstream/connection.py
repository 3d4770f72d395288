"""One socket to an upstream. It carries one exchange at a time, and trusts no byte that comes between two."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol, cast


class Origin(NamedTuple):
    scheme: str
    host: str
    port: int

    @property
    def authority(self) -> str:
        """As the Host header has it."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == (443 if self.scheme == "https" else 80) else f"{host}:{self.port}"


class Listener(Protocol):
    def received(self, data: bytes) -> None: ...
    def writable(self) -> None: ...
    def disconnected(self, error: Exception | None) -> None: ...


class Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, origin: Origin, on_lost: Callable[["Connection"], None]) -> None:
        self.origin = origin
        self.listener: Listener | None = None
        self.congested = False
        self.idle_since = 0.0
        self._on_lost = on_lost

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self.listener is None:
            self.close()
        else:
            self.listener.received(data)

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        if self.listener is not None:
            self.listener.writable()

    def eof_received(self) -> None:
        # Said now: connection_lost would wait for an upload that the upstream no longer reads.
        if self.listener is not None:
            self.listener.disconnected(None)

    def connection_lost(self, error: Exception | None) -> None:
        if error is not None and self.origin.scheme == "http":
            self._read_last_words()
        if self.listener is not None:
            self.listener.disconnected(error)
        self._on_lost(self)

    def _read_last_words(self) -> None:
        """An upstream that refuses an upload and hangs up fails our write before its answer is read."""
        with suppress(OSError, AttributeError):
            descriptor = self.transport.get_extra_info("socket").fileno()
            while self.listener is not None and (data := os.read(descriptor, 65536)):
                self.listener.received(data)

    def close(self) -> None:
        self.listener = None
        self.transport.abort()
