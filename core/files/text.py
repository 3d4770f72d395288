"""Reads a file as text, however its editor saved it."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from gatekeeper.core.errors import Invalid, TooLarge

_CHUNK = 1024 * 1024
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_GZIP = b"\x1f\x8b"

MOST_KEY_PARTS = 16  # of a dotted key or a table's heading: the parser's work grows with their square
MOST_NESTING = 32
_FREE_DOTS = 5000  # each dot in a key may make a table, which takes the parser most of a kilobyte
_CHARACTERS_A_DOT = 20  # for further ones

# A string that is never closed runs to its end, so that nothing is searched twice. The parser stops there anyway.
_KEY_PART = re.compile(r"""[A-Za-z0-9_-]++|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?""")
_TOML_TOKEN = re.compile(
    r"#.*"
    r'|"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r"|(?P<opens>[\[{])|(?P<closes>[\]}])"
    rf"|(?:{_KEY_PART.pattern})(?P<dotted>(?:[ \t]*\.[ \t]*(?:{_KEY_PART.pattern})){{1,{MOST_KEY_PARTS}}})?"
)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file that is too large is refused unread. A pipe has no size, so it is read up to the limit."""
    chunks: list[bytes] = []
    try:
        with path.open("rb") as file:
            size, received = path.stat().st_size, 0
            while max(size, received) <= limit:
                if not (chunk := file.read(_CHUNK)):
                    return b"".join(chunks)
                chunks.append(chunk)
                received += len(chunk)
    except OSError as error:
        raise Invalid(f"{path} cannot be read: {error.strerror}.") from error
    raise TooLarge(str(path), limit, "limits.file_bytes")


def stated_encoding(data: bytes) -> str | None:
    """By its byte-order mark or, for UTF-16 without one, by the zero in its first character."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if data[1:2] == b"\0" else None


def decode(data: bytes, name: str, unless_stated: str = "utf-8") -> str:
    """As text with plain newlines and no byte-order mark."""
    if data.startswith(_GZIP):
        raise Invalid(f"{name} is compressed. Unpack it first.")
    encoding = stated_encoding(data) or unless_stated
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _plain_newlines(data[: error.start].decode(encoding)).count("\n") + 1
        raise Invalid(f"{name}, line {line}: not {encoding.upper()} text. Save the file as UTF-8.") from error
    return _plain_newlines(text.lstrip("\ufeff"))


def _plain_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path, limit: int) -> dict[str, Any]:
    return parse_toml(decode(read_bytes(path, limit), str(path)), str(path))


def parse_toml(text: str, name: str) -> dict[str, Any]:
    _require_modest(text, name)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise Invalid(f"{name} is not valid TOML: {error}.{_likely_cause(text, str(error))}") from error


def _require_modest(text: str, name: str) -> None:
    """Refuse, in one pass, the TOML that would cost the parser far more time or memory than its length suggests."""
    depth, dots_left = 0, _FREE_DOTS + len(text) // _CHARACTERS_A_DOT
    for token in _TOML_TOKEN.finditer(text):
        if token.lastgroup is None:
            continue
        dots = len(_KEY_PART.findall(token["dotted"] or ""))
        depth += {"opens": 1, "closes": -1}.get(token.lastgroup, 0)
        if dots > 1 or not token[0].lstrip("-")[:1].isdecimal():  # else it is a number, or as harmless as one
            dots_left -= dots
        if depth > MOST_NESTING:
            problem = f"is nested too deeply: over {MOST_NESTING} brackets are open"
        elif dots >= MOST_KEY_PARTS:
            problem = f"has a key or a heading of more than {MOST_KEY_PARTS} parts"
        elif dots_left < 0:
            problem = "has too many dotted keys. Put them under [headings]"
        else:
            continue
        line = text.count("\n", 0, token.start()) + 1
        raise Invalid(f"{name}, line {line}: {problem}.")


def _likely_cause(text: str, error: str) -> str:
    """What the parser's words leave the reader to guess. The line is never quoted: it may hold a secret."""
    place = re.search(r"at line (\d+), column (\d+)", error)
    if place is None:
        return ""
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2]) - 1
    character = line[column : column + 1]
    if line.startswith("```"):
        return " Remove the lines that begin with ```."
    if "\\" in line[:column]:
        return " Put text that has a backslash in 'single quotes'."
    if not character.isascii() and not character.isalnum():
        return f" The character there is a {unicodedata.name(character, 'control code').lower()}: type a plain one."
    if error.startswith("Invalid value"):
        return ' Text needs "quotes", and true and false are in lower case.'
    return ""
