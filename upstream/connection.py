"""One socket to an upstream. It carries one exchange at a time, and trusts no byte that comes between two."""

import asyncio
import errno
import ipaddress
import os
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol, cast
from urllib.parse import urlsplit

_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def default_port(scheme: str) -> int:
    return 443 if scheme == "https" else 80


def unmapped(address: str | bytes) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """An IP address, with ::ffff:10.0.0.1 read as the 10.0.0.1 that it stands for."""
    ip = ipaddress.ip_address(address)
    return getattr(ip, "ipv4_mapped", None) or ip


class Origin(NamedTuple):
    scheme: str
    host: str
    port: int

    @property
    def authority(self) -> str:
        """As the Host header has it."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == default_port(self.scheme) else f"{host}:{self.port}"


def origin_and_target(url: str) -> tuple[Origin, str]:
    parts = urlsplit(url)
    origin = Origin(parts.scheme, parts.hostname or "", parts.port or default_port(parts.scheme))
    return origin, (parts.path or "/") + (f"?{parts.query}" if parts.query else "")


class Listener(Protocol):
    def received(self, data: bytes) -> None: ...
    def writable(self) -> None: ...
    def disconnected(self, cleanly: bool) -> None: ...


class Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, origin: Origin, on_lost: Callable[["Connection"], None]) -> None:
        self.origin = origin
        self.caller = ""  # the Authorization header of every request that it carries
        self.listener: Listener | None = None
        self.congested = False
        self.idle_since = 0.0
        self.recent_until = 0.0  # while idle: until then the upstream is not expected to close it
        self._on_lost = on_lost

    async def ready(self) -> None:
        """Wait until a request can be sent."""

    def is_quiet(self) -> bool:
        """Whether nothing has come that the event loop has yet to report. If something has, close the connection."""
        try:
            os.read(self.transport.get_extra_info("socket").fileno(), 1)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():  # uvloop would raise
            self.transport.write(data)

    def close(self) -> None:
        self.listener = None
        self.transport.abort()

    def reset(self) -> None:
        """Close an idle connection and free its port at once. A plain close would keep that for a minute."""
        if not self.transport.is_closing():
            with suppress(OSError):
                self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
        self.close()

    # What the event loop tells us.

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
        # And uvloop reports a reset as a plain end, when it comes together with the last bytes.
        error = self.transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        self._end(cleanly=error != errno.ECONNRESET)

    def connection_lost(self, error: Exception | None) -> None:
        if error is not None:
            self._read_last_words()
        self._end(cleanly=False)
        self._on_lost(self)

    def _read_last_words(self) -> None:
        """An upstream that refuses an upload and hangs up fails our write before its answer is read."""
        with suppress(OSError, AttributeError):
            descriptor = self.transport.get_extra_info("socket").fileno()
            while self.listener is not None and (data := os.read(descriptor, 65536)):
                self.data_received(data)

    def _end(self, cleanly: bool) -> None:
        if self.listener is not None:
            self.listener.disconnected(cleanly)
