"""HTTP byte by byte, for clients and upstreams that must misbehave, or see exactly what was sent."""

import asyncio
import json
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass

LAST_CHUNK = b"0\r\n\r\n"


def as_bytes(text):
    return text.encode("latin-1") if isinstance(text, str) else text


def head(first_line, *headers):
    return b"".join(as_bytes(line) + b"\r\n" for line in (first_line, *headers, ""))


def answer(body=b"ok", *headers, status="200 OK"):
    return head(f"HTTP/1.1 {status}", f"Content-Length: {len(body)}", *headers) + body


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


CHUNKED = head("HTTP/1.1 200 OK", "Transfer-Encoding: chunked")


@dataclass
class Message:
    """A request or an answer. Its text is Latin-1, so that each character is a byte."""

    line: str
    headers: list
    body: bytes = b""

    @property
    def method(self):
        return self.line.split(" ")[0]

    @property
    def target(self):
        return self.line.split(" ")[1]

    @property
    def status(self):
        return int(self.target)

    @property
    def json(self):
        assert self["Content-Type"] == "application/json"
        return json.loads(self.body)

    def all(self, name):
        return [value for key, value in self.headers if key.lower() == name.lower()]

    def __getitem__(self, name):
        """None if it is absent."""
        (value,) = self.all(name) or [None]
        return value


class Wire:
    """Either end of a connection. What is cut short raises IncompleteReadError, and a reset ConnectionError."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    @classmethod
    async def to(cls, port, cleanup, **options):
        wire = cls(*await asyncio.open_connection("127.0.0.1", port, limit=2**18, **options))
        cleanup.callback(wire.close)
        return wire

    async def send(self, *pieces):
        for piece in pieces:
            if self.writer.is_closing():
                raise ConnectionResetError
            self.writer.write(as_bytes(piece))
            await self.writer.drain()
            await asyncio.sleep(0)

    async def head(self):
        line, *lines = (await self.reader.readuntil(b"\r\n\r\n"))[:-4].decode("latin-1").split("\r\n")
        return Message(line, [(name, value.strip(" ")) for name, _, value in (one.partition(":") for one in lines)])

    async def chunk(self):
        size = int(await self.reader.readuntil(b"\r\n"), 16)
        return (await self.reader.readexactly(size + 2))[:-2]

    async def pieces(self, message):
        if message["Transfer-Encoding"]:
            while piece := await self.chunk():
                yield piece
        elif message["Content-Length"]:
            length = int(message["Content-Length"])
            for start in range(0, length, 2**18):
                yield await self.reader.readexactly(min(2**18, length - start))
        elif message.line.startswith("HTTP/") and message.status not in (204, 304):
            yield await self.reader.read()

    async def whole(self, message=None):
        message = message or await self.head()
        message.body = b"".join([piece async for piece in self.pieces(message)])
        return message

    async def rest(self):
        """All that comes until the other end closes, in whichever way."""
        with suppress(ConnectionError):
            return await self.reader.read()
        return b""

    def close(self):
        self.writer.transport.abort()

    def reset(self):
        self.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()


def replying(*pieces, close=False):
    """A script that reads the whole request, and then sends these."""

    async def script(request, wire):
        await wire.whole(request)
        await wire.send(*pieces)
        if close:
            wire.writer.close()

    return script


def stalling(*pieces):
    """A script that sends these, and then nothing more."""

    async def script(request, wire):
        await wire.send(*pieces)
        await wire.rest()

    return script


class Upstream:
    """A server that runs `await script(request, wire)` for each request, as soon as it has the head."""

    def __init__(self, script=None):
        self.script = script or replying(answer())
        self.requests = []
        self.connections = 0
        self.open = {}  # each wire, with the task that serves it

    async def listen(self, cleanup, host="127.0.0.1", port=0, **options):
        self._server = await asyncio.start_server(self._serve, host, port, limit=2**18, backlog=1024, **options)
        cleanup.callback(self.stop)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"{'https' if 'ssl' in options else 'http'}://{host}:{self.port}"
        return self

    def stop(self):
        self._server.close()
        for wire, task in self.open.items():
            wire.close()
            task.cancel()

    async def _serve(self, reader, writer):
        wire = Wire(reader, writer)
        self.connections += 1
        self.open[wire] = asyncio.current_task()
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while not writer.is_closing():
                self.requests.append(request := await wire.head())
                await self.script(request, wire)
        del self.open[wire]
        writer.close()
