"""Takes records out of an answer, and puts those that stay back in, each with its own bytes."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

import msgspec
from msgspec import Raw, Struct, field

from gatekeeper.core.farms.farmcalendar import Kind, Placement, UnreadableError, placement_of
from gatekeeper.core.wall import splitting

Shape = Literal["array", "graph", "results", "record"]


class _Wrapper(Struct):
    """Other keys are dropped: they might tell of the records that were left out."""

    context: Raw = field(name="@context", default=Raw())
    graph: list[Raw] | None = field(name="@graph", default=None)
    id: Raw = field(name="@id", default=Raw())  # only a record has one, and its own fields may have any name
    results: Raw = Raw()
    next: Any = None
    previous: Any = None


_decode = msgspec.json.Decoder(list[Raw] | _Wrapper).decode
_is_array = re.compile(rb"\s*\[").match
_decode_record = msgspec.json.Decoder(dict[str, Any]).decode
_NO_WRAPPER = _Wrapper()


class Envelope(Struct):
    shape: Shape
    records: list[Raw]
    wrapper: _Wrapper
    is_odd: bool = False  # a strict parser refuses something in it

    @property
    def is_partial(self) -> bool:
        return bool(self.wrapper.next or self.wrapper.previous)

    def around(self, records: Sequence[Raw | bytes], relocate: Callable[[str], str] = str) -> bytes:
        """The same envelope around other records. `relocate` turns links to other pages into the gateway's."""
        if self.shape == "record":
            return bytes(records[0])
        start, end = b"[", b"]"
        if self.shape == "graph":
            context = b'"@context":%b,' % bytes(self.wrapper.context) if self.wrapper.context else b""
            start, end = b'{%b"@graph":[' % context, b"]}"
        elif self.shape == "results":
            following, previous = (
                msgspec.json.encode(relocate(url) if isinstance(url, str) else None)
                for url in (self.wrapper.next, self.wrapper.previous)
            )
            start = b'{"count":%d,"next":%b,"previous":%b,"results":[' % (len(records), following, previous)
            end = b"]}"
        if len(records) < 2:
            return b"".join((start, *records, end))
        return b",".join((start + bytes(records[0]), *records[1:-1], bytes(records[-1]) + end))


def open_envelope(body: bytes) -> Envelope:
    return open_usual(body) or open_odd(body)


def open_usual(body: bytes) -> Envelope | None:
    """None if it takes `open_odd`, which is much slower."""
    try:
        return _envelope(_decode(body), body)
    except (ValueError, RecursionError):
        return None


def open_odd(body: bytes) -> Envelope:
    try:
        envelope = _envelope(splitting.items(body) if _is_array(body) else _odd_wrapper(body), body)
    except ValueError:
        raise UnreadableError("not JSON records") from None
    envelope.is_odd = True
    return envelope


def _odd_wrapper(body: bytes) -> _Wrapper:
    members = splitting.members(body)
    graph = splitting.items(members["@graph"]) if "@graph" in members else None
    context, record_id, results = (members.get(name, Raw()) for name in ("@context", "@id", "results"))
    links = (splitting.mended(members.get(name, b"null")) for name in ("next", "previous"))
    return _Wrapper(context, graph, record_id, results, *links)


def _envelope(content: list[Raw] | _Wrapper, body: bytes) -> Envelope:
    if isinstance(content, list):
        return Envelope("array", content, _NO_WRAPPER)
    if content.graph is not None:
        return Envelope("graph", content.graph, content)
    if content.results and not content.id:
        return Envelope("results", splitting.items(content.results), content)
    return Envelope("record", [Raw(body)], _NO_WRAPPER)


def parse(record: Raw | bytes) -> dict[str, Any]:
    """A value that cannot be read is mended. It is then no reference, so it puts the record nowhere."""
    try:
        return _decode_record(record)
    except (ValueError, RecursionError):
        fields = splitting.mended(record)
    if not isinstance(fields, dict):
        raise UnreadableError("not a record")
    return fields


def placed(kind: Kind, record: Raw, collection: str = "") -> tuple[dict[str, Any], Placement] | None:
    """Its fields and its place. None if it cannot be placed, and so is nobody's."""
    try:
        fields = parse(record)
        return fields, placement_of(kind, fields, collection)
    except UnreadableError:
        return None


def legible(record: Raw | bytes) -> Raw | bytes:
    """Its own bytes if any parser can read them, and otherwise the record mended."""
    try:
        _decode_record(record)
    except (ValueError, RecursionError):
        return msgspec.json.encode(splitting.mended(record))
    return record


def only_record(envelope: Envelope) -> Raw:
    if len(envelope.records) != 1:
        raise UnreadableError("not one record")
    return envelope.records[0]
