"""Reads request bodies strictly: whatever two parsers could read in two ways is refused."""

import codecs
import gc
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any
from urllib.parse import unquote_to_bytes, urlencode

from gatekeeper.core.errors import Invalid, Refusal, TooLarge

JSON = "application/json"
FORM = "application/x-www-form-urlencoded"
MULTIPART = "multipart/form-data"

MAX_FORM_FIELDS = 1000

_PARAMETER = re.compile(r';[ \t]*([\w-]+)=(?:"([^"\\]*)"|([^\s;"\\]+))[ \t]*', re.ASCII)
# Not a JSON Patch, whose keys are in its values.
_PLUS_JSON = re.compile(r"application/(?!json-patch)[\w.-]+\+json", re.ASCII)
_ESCAPES = re.compile(rb"[^%]+|(?:%[^%]*){1,4096}")
_BOUNDARY = re.compile(r"[\w'()+,./:=? -]{0,69}[\w'()+,./:=?-]", re.ASCII)
_DISPOSITION = re.compile(
    rb'form-data; ?name=(?:"([^"\\;]*)"|([\w.@-]+))(; ?filename=(?:"[^"\\]*"|[\w.-]+))?(; ?filename\*=[\w\'%.~-]+)?'
)
_PART_HEADER = re.compile(rb"[A-Za-z-]+:[^\0\r\n]*")
_PLAIN_TRANSFER = (b"7bit", b"8bit", b"binary")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_AS_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # as signed bytes: one level down, or up
_STEPS_AT_ONCE = 65536
_SMALL_BYTES = 4096  # too few for the collector to matter
_ROW_BYTES_AT_ONCE = 32768
_skip_space = re.compile(r"[ \t\r\n]*").match

Form = dict[str, list[str | bytes]]  # bytes: an uploaded file


class Ambiguous(Invalid):
    code = "ambiguous_body"

    def __init__(self, what: str) -> None:
        super().__init__(f"The body could be read in two ways: {what}.")


def _malformed(what: str) -> Invalid:
    return Invalid(what, code="parse_error")


def media_type(content_type: str, any_json: bool = False) -> tuple[str, dict[str, str]]:
    """One of the three types above, and its parameters. With `any_json`, each type that ends in +json is JSON."""
    if content_type == JSON:
        return JSON, {}
    name, semicolon, rest = content_type.partition(";")
    name, rest = name.strip(" \t").lower(), (semicolon + rest).rstrip("; ")
    name = JSON if name == "application/ld+json" or (any_json and _PLUS_JSON.fullmatch(name)) else name
    if name not in (JSON, FORM, MULTIPART):
        raise Refusal(f"Send the body as {JSON}, {FORM} or {MULTIPART}.", status=415, code="unsupported_media_type")
    parameters: dict[str, str] = {}
    position = 0
    while position < len(rest):
        found = _PARAMETER.match(rest, position)
        if found is None or found[1].lower() in parameters:
            raise Ambiguous("its Content-Type has unclear parameters")
        parameters[found[1].lower()], position = found[2] or found[3] or "", found.end()
    _require_utf8(parameters.get("charset", "utf-8"))
    return name, parameters


def media_type_in(headers: Sequence[tuple[str, str]], any_json: bool = False) -> tuple[str, dict[str, str]]:
    """The same from a proxied request's headers, in Tornado's spelling."""
    if _only(headers, "Content-Encoding").strip().lower() not in ("", "identity"):
        raise Ambiguous("it is compressed")
    return media_type(_only(headers, "Content-Type"), any_json)


def _only(headers: Sequence[tuple[str, str]], name: str) -> str:
    """Of a repeated header, some servers take the first, some the last, and some join them."""
    values = [value for key, value in headers if key == name]
    if len(values) > 1:
        raise Ambiguous(f"it has {name} more than once")
    return values[0] if values else ""


def _require_utf8(charset: str) -> None:
    if charset.lower() not in ("utf-8", "utf8", "us-ascii"):
        raise Ambiguous("its charset is not UTF-8")


def require_depth(body: bytes, limit: int) -> None:
    """Checked on the bytes, before any parser recurses into them."""
    if body.count(b"[") + body.count(b"{") <= limit:
        return
    skeleton = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_AS_STEPS, _NOT_STRUCTURE)
    # As text, because joining bytes takes 80 more for each piece. What is between two quotes is in a string.
    outside_strings = "".join(skeleton.decode("latin-1").replace('""', "").split('"')[::2])
    steps, depth = memoryview(outside_strings.encode("latin-1")).cast("b"), 0
    for start in range(0, len(steps), _STEPS_AT_ONCE):
        depths = list(accumulate(steps[start : start + _STEPS_AT_ONCE], initial=depth))
        if max(depths) > limit:
            raise Invalid(f"The body is nested more than {limit} deep (limits.json_depth).", code="too_deep")
        depth = depths[-1]


@contextmanager
def collector_paused() -> Iterator[None]:
    """Around a JSON parser, which makes no cycles. The collector would walk a body's lists again and again."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def strict_json(body: bytes, depth: int) -> Any:
    """By Python's own parser, which FarmCalendar uses too."""
    require_depth(body, depth)
    try:
        if len(body) < _SMALL_BYTES:
            return _decode_strictly(body.decode())
        with collector_paused():
            return _decode_strictly(body.decode())
    except ValueError:
        raise _malformed("The body is not valid JSON.") from None


def json_rows(body: bytes, depth: int, row_bytes: int) -> Iterator[list[Any]]:
    """The items of an array of any size, a few at a time, so that the caller can let other requests run."""
    return (rows for rows, _ in json_slices(body, depth, row_bytes))


def json_slices(body: bytes, depth: int, row_bytes: int) -> Iterator[tuple[list[Any], int]]:
    """The same, each time with the length of their text. That begins with the bracket or the comma before them."""
    read = json.JSONDecoder(object_pairs_hook=_without_repeats).raw_decode
    decoder, text, start = codecs.getincrementaldecoder("utf-8-sig")(), "", 0
    before = "["  # what must come ahead of the next item
    try:
        while start < len(body):
            piece = body[start : start + max(_ROW_BYTES_AT_ONCE, len(text))]  # more, while one item is unfinished
            start += len(piece)
            text += decoder.decode(piece, final=start == len(body))
            rows, end = [], 0
            while (mark := _after_space(text, end)) < len(text) and text[mark] == before:
                try:
                    row, after = read(text, _after_space(text, mark + 1))
                except ValueError:  # cut off by the end of this piece, or broken, which the body's end will show
                    break
                if text[(following := _after_space(text, after)) : following + 1] not in (",", "]"):
                    break  # a number may go on in the next piece
                rows.append(row)
                before, end = ",", after
            require_depth(taken := text[:end].encode(), depth)
            text = text[end:]
            if len(text) > row_bytes:
                raise TooLarge("An item of the body is not valid JSON, or", row_bytes, "limits.body_bytes")
            yield rows, len(taken)
    except (UnicodeError, RecursionError):
        raise _malformed("The body is not valid JSON.") from None
    if re.sub(r"[ \t\r\n]", "", text) != ("]" if before == "," else "[]"):
        raise _malformed("The body is not valid JSON.")


def _after_space(text: str, position: int) -> int:
    space = _skip_space(text, position)
    return space.end() if space else position


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) != len(pairs):
        raise Ambiguous("an object has the same key twice")
    return fields


def _no_constant(name: str) -> None:
    raise ValueError(name)


_decode_strictly = json.JSONDecoder(object_pairs_hook=_without_repeats, parse_constant=_no_constant).decode


def form(media: str, parameters: dict[str, str], body: bytes, max_fields: int = MAX_FORM_FIELDS) -> Form:
    fields: Form = {}
    try:
        pairs = _pairs(body, max_fields) if media == FORM else _parts(parameters.get("boundary", ""), body, max_fields)
    except UnicodeError:
        raise _malformed("The form is not UTF-8 text.") from None
    for name, value in pairs:
        fields.setdefault(name, []).append(value)
    return fields


def form_with(media: str, parameters: dict[str, str], body: bytes, name: str, values: dict[str, str]) -> bytes:
    """A form that has been read, with other values for these in one field."""
    if media == FORM:
        pairs = _pairs(body, MAX_FORM_FIELDS)
        return urlencode(
            [(key, values.get(str(value), value) if key == name else value) for key, value in pairs]
        ).encode()
    marker = b"--" + parameters["boundary"].encode()
    pieces = body.split(marker)
    for index, piece in enumerate(pieces[1:-1], 1):
        key, value = _part(piece)
        if key == name and isinstance(value, str) and value in values:
            pieces[index] = b"%b\r\n\r\n%b\r\n" % (piece.partition(b"\r\n\r\n")[0], values[value].encode())
            if marker in pieces[index]:
                raise Ambiguous("a name holds its boundary")
    return marker.join(pieces)


def _require_few(fields: int, max_fields: int) -> None:
    if fields > max_fields:
        raise _malformed(f"The form has more than {max_fields:,} fields.")


def _pairs(body: bytes, max_fields: int) -> list[tuple[str, str | bytes]]:
    _require_few(body.count(b"&") + 1, max_fields)
    body.decode()  # or an escape could complete a character that a bare byte began
    pairs = [pair.partition(b"=") for pair in body.replace(b"+", b" ").split(b"&") if pair]
    return [(_unescaped(name), _unescaped(value)) for name, _, value in pairs]


def _unescaped(text: bytes) -> str:
    """A few thousand escapes at a time: urllib takes 200 bytes of memory for each."""
    return b"".join(unquote_to_bytes(piece[0]) for piece in _ESCAPES.finditer(text)).decode()


def _parts(boundary: str, body: bytes, max_fields: int) -> list[tuple[str, str | bytes]]:
    if not _BOUNDARY.fullmatch(boundary):
        raise _malformed("The multipart body has no valid boundary.")
    # Django splits wherever the boundary occurs, and others only at the start of a line. So it may occur
    # nowhere else, and nothing may come before the first or after the last.
    marker = b"--" + boundary.encode()
    _require_few(body.count(marker) - 1, max_fields)
    pieces = body.split(marker)
    if len(pieces) < 2 or not pieces[-1].startswith(b"--"):
        raise _malformed("The multipart body does not end with its boundary.")
    if pieces[0].strip(b"\r\n") or pieces[-1].rstrip(b"\r\n") != b"--":
        raise Ambiguous("it has text outside its parts")
    return [_part(piece) for piece in pieces[1:-1]]


def _part(piece: bytes) -> tuple[str, str | bytes]:
    head, blank_line, content = piece.partition(b"\r\n\r\n")
    if not (head.startswith(b"\r\n") and blank_line and content.endswith(b"\r\n")) or len(head) > 1024:
        raise Ambiguous("a part is not framed by its boundary")
    headers: dict[bytes, bytes] = {}
    for line in head[2:].split(b"\r\n"):
        name, _, value = line.partition(b":")
        if not _PART_HEADER.fullmatch(line) or name.lower() in headers:
            raise Ambiguous("a part has unclear headers")
        headers[name.lower()] = value.strip()
    disposition = _DISPOSITION.fullmatch(headers.get(b"content-disposition", b""))
    if disposition is None or headers.get(b"content-transfer-encoding", b"binary").lower() not in _PLAIN_TRANSFER:
        raise Ambiguous("a part has an unclear name or encoding")
    field = (disposition[1] or disposition[2] or b"").decode()
    if field != field.strip():  # Django trims it, and others do not
        raise Ambiguous("a part's name begins or ends with a space")
    if disposition[3] or disposition[4]:
        return field, content[:-2]
    content_type = headers.get(b"content-type", b"").lower()
    if content_type.startswith(b"multipart/"):
        raise Ambiguous("a field has parts of its own")
    if charset := re.search(rb'charset\s*=\s*"?([\w-]*)', content_type):
        _require_utf8(charset[1].decode())
    return field, content[:-2].decode()
