"""Reads a file as text, however its editor saved it."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from gatekeeper.core.errors import Invalid, TooLarge

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > limit else file.read(limit + 1)
            if len(data) > limit or path.stat().st_size > limit:
                raise TooLarge(str(path), limit, "limits.file_bytes")
            return data
    except OSError as error:
        raise Invalid(f"{path} cannot be read: {error.strerror}.") from error


def is_marked(data: bytes) -> bool:
    return data.startswith(tuple(mark for mark, _ in _MARKS))


def decode(data: bytes, name: str) -> str:
    """UTF-8, UTF-16 or UTF-32 as text with plain newlines."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        encoding = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Invalid(f"{name}, line {line}: not {encoding.upper()} text. Save the file as UTF-8.") from error
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path, limit: int) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(read_bytes(path, limit), str(path)))
    except ValueError as error:
        raise Invalid(f"{path} is not valid TOML: {error}.") from error
    except RecursionError as error:
        raise Invalid(f"{path} is nested too deeply.") from error
