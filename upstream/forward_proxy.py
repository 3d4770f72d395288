"""Reaches an https server through the proxy that HTTPS_PROXY names, unless NO_PROXY spares it.

The proxy only relays bytes: TLS, and the check of the certificate, are with the server itself.
"""

import asyncio
import base64
import ipaddress
import os
import re
from contextlib import suppress
from urllib.parse import unquote_to_bytes, urlsplit

from gatekeeper.upstream.connection import Connection, Origin
from gatekeeper.upstream.errors import UpstreamError
from gatekeeper.upstream.exchange import Exchange

_LONGEST_HEAD = 65536


class OutboundExchange(Exchange):
    """For a server outside the deployment. The caller limits the time that `start` takes."""

    async def start(self) -> None:
        url = _variable("https_proxy")
        if self.origin.scheme != "https" or not url or _is_spared(self.origin):
            await super().start()
            return
        proxy, credentials = _parse(url)
        plain = await self._pool.connect(proxy)
        try:
            await _open_tunnel(plain, self.origin, credentials)
            connection = await self._pool.take_over(plain, self.origin)
        except BaseException as error:
            plain.close()
            if isinstance(error, OSError):
                raise UpstreamError(f"cannot connect through the proxy {proxy.authority}: {error}") from error
            raise
        connection.caller = "\nproxy"  # which is nobody's, so the pool hands it to no other request
        await self._send_on(connection)


def _variable(name: str) -> str:
    return (os.environ.get(name) or os.environ.get(name.upper(), "")).strip()


def _is_spared(origin: Origin) -> bool:
    host = origin.host.rstrip(".")
    for entry in _variable("no_proxy").lower().replace(",", " ").split():
        name = entry.removesuffix(f":{origin.port}").strip("[]")
        if name == "*" or f".{host}".endswith(f".{name.strip('*.')}"):
            return True
        with suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(name, strict=False):
                return True
    return False


def _parse(url: str) -> tuple[Origin, bytes]:
    """No error quotes the URL, which may hold a password."""
    with suppress(ValueError):
        parts = urlsplit(url if "://" in url else f"http://{url}")
        if parts.scheme == "http" and parts.hostname and "@" not in parts.path + parts.query + parts.fragment:
            credentials = f"{parts.username}:{parts.password or ''}" if parts.username else ""
            return Origin("http", parts.hostname, parts.port or 80), unquote_to_bytes(credentials)
    raise UpstreamError("HTTPS_PROXY must be like http://proxy:3128, with any password in percent-encoding")


async def _open_tunnel(connection: Connection, origin: Origin, credentials: bytes) -> None:
    place = origin._replace(port=443).authority + f":{origin.port}"  # CONNECT always names the port
    lines = [f"CONNECT {place} HTTP/1.1", f"Host: {place}"]
    if credentials:
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(credentials).decode()}")
    connection.listener = head = _Head()
    connection.write("\r\n".join([*lines, "", ""]).encode())
    await head.is_over.wait()
    status = re.match(rb"HTTP/1\.[01] (\d{3})", head.text)
    if not (status and status[1].startswith(b"2")):
        raise OSError(f"it answered {status[1].decode() if status else 'no HTTP'}")


class _Head:
    """Listens for the proxy's answer."""

    def __init__(self) -> None:
        self.text = b""
        self.is_over = asyncio.Event()

    def received(self, data: bytes) -> None:
        self.text += data
        if b"\r\n\r\n" in self.text or len(self.text) > _LONGEST_HEAD:
            self.is_over.set()

    def writable(self) -> None:
        pass

    def disconnected(self, cleanly: bool) -> None:
        self.is_over.set()
