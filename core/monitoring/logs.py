"""The log. Requests only append to a queue: a thread formats and writes, so a stuck terminal stalls nobody."""

import json
import logging
import re
import threading
import time
import traceback
from collections import deque
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, TextIO

from gatekeeper.core.settings.schema import LogSettings

MAX_WAITING = 100_000  # lines; beyond that the oldest are dropped

_BARE = re.compile(r"[!#-\[\]-~]+")  # printable ASCII with no space, quote or backslash


class RequestLine(NamedTuple):
    time: float
    status: int
    method: str
    path: str  # never with its query, which may hold a token
    seconds: float
    id: str
    address: str
    user: str = ""
    code: str = ""
    reason: str = ""


class Log(logging.Handler):
    def __init__(self, settings: LogSettings, stream: TextIO) -> None:
        super().__init__(settings.level.upper())
        self._json = settings.format == "json"
        self._stream = stream
        self._waiting: deque[RequestLine | logging.LogRecord] = deque(maxlen=MAX_WAITING)
        self._stopping = threading.Event()
        self._writing = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)

    def __enter__(self) -> "Log":
        logging.root.addHandler(self)
        logging.root.setLevel(max(self.level, logging.WARNING))  # below that, libraries quote headers and queries
        logging.getLogger("gatekeeper").setLevel(self.level)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        logging.root.removeHandler(self)
        self._stopping.set()
        self._thread.join(2)

    def request(self, line: RequestLine) -> None:
        if self.level <= logging.INFO or line.status >= 500:
            self._waiting.append(line)

    def emit(self, record: logging.LogRecord) -> None:
        self._waiting.append(record)

    def _run(self) -> None:
        while not self._stopping.wait(0.05):
            self.drain()
        self.drain()

    def drain(self) -> None:
        """Write all that is waiting."""
        with self._writing:
            count = len(self._waiting)
            lines = [self._format(self._waiting.popleft()) for _ in range(count)]
            if count == MAX_WAITING:
                lines.insert(0, self._message(time.time(), "warning", "The log fell behind, and lost lines."))
            if lines:
                with suppress(OSError, ValueError):
                    self._stream.write("\n".join(lines) + "\n")
                    self._stream.flush()

    def _format(self, item: RequestLine | logging.LogRecord) -> str:
        if isinstance(item, logging.LogRecord):
            trace = "\n" + "".join(traceback.format_exception(*item.exc_info)).rstrip() if item.exc_info else ""
            return self._message(item.created, item.levelname.lower(), item.getMessage() + trace)
        moment, status, method, path, seconds, request_id, address, user, code, reason = item
        level = "error" if status >= 500 else "info"
        if self._json:
            fields = {"time": _stamp(moment), "level": level, "status": status, "method": method, "path": path}
            fields |= {"ms": round(seconds * 1000, 1), "id": request_id, "address": address, "user": user or None}
            return _as_json(fields | {"code": code, "reason": reason} if code else fields)
        line = (
            f"{_stamp(moment)} {level} {status} {method} {_quoted(path)} {seconds * 1000:.1f}ms "
            f"id={request_id} from={address} user={_quoted(user or '-')}"
        )
        return f"{line} code={code} reason={_quoted(reason)}" if code else line

    def _message(self, moment: float, level: str, message: str) -> str:
        if self._json:
            return _as_json({"time": _stamp(moment), "level": level, "message": message})
        return f"{_stamp(moment)} {level} {message}"


def _as_json(fields: dict[str, Any]) -> str:
    return json.dumps(fields, separators=(",", ":"))


def _quoted(text: str) -> str:
    return text if _BARE.fullmatch(text) else json.dumps(text)


def _stamp(moment: float) -> str:
    return f"{_second(int(moment))}.{int(moment % 1 * 1000):03}Z"


@lru_cache(4)
def _second(moment: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(moment))
