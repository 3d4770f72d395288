"""A zip file that is given out while it is written."""

import asyncio
import io
import zipfile
from typing import IO, Any

PIECE_BYTES = 256 * 1024  # compressed at once, on a thread


class _Buffer(io.RawIOBase):
    def __init__(self) -> None:
        self.written = bytearray()

    def write(self, data: Any) -> int:
        self.written += data
        return len(data)


class Archive:
    """Each method returns the bytes that are ready. Without those of `finish`, no program opens the file."""

    def __init__(self) -> None:
        self._buffer = _Buffer()
        self._zip = zipfile.ZipFile(self._buffer, "w", zipfile.ZIP_DEFLATED)
        self._name = ""
        self._file: IO[bytes] | None = None
        self._held = bytearray()

    async def add(self, name: str, data: bytes) -> bytes:
        """To the end of the file that was last added to, or as a new one."""
        if name != self._name:
            await asyncio.to_thread(self._end_file)
            self._name, self._file = name, self._zip.open(name, "w", force_zip64=True)
        self._held += data
        if len(self._held) >= PIECE_BYTES:
            await asyncio.to_thread(self._compress)
        return self._ready()

    async def finish(self) -> bytes:
        await asyncio.to_thread(self._end_file)
        await asyncio.to_thread(self._zip.close)
        return self._ready()

    def close(self) -> None:
        """Whether or not it was finished. What this writes is given to nobody."""
        self._held.clear()
        self._end_file()
        self._zip.close()

    def _compress(self) -> None:
        if self._file:
            self._file.write(self._held)
        self._held.clear()

    def _end_file(self) -> None:
        self._compress()
        if self._file:
            self._file.close()
        self._file = None

    def _ready(self) -> bytes:
        ready, self._buffer.written = bytes(self._buffer.written), bytearray()
        return ready
