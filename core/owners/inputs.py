"""The values that a rule points at in a request. What a service might read otherwise is refused."""

import asyncio
import codecs
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import quote, unquote_plus

from gatekeeper.core.concurrency.pacing import SLICE_BYTES, parsed
from gatekeeper.core.errors import Forbidden, Invalid, Refusal, TooLarge
from gatekeeper.core.owners.reads import documents
from gatekeeper.core.policies import pointers
from gatekeeper.core.policies.keys import BodyKeys
from gatekeeper.core.policies.pointers import EACH, Pointer
from gatekeeper.core.policies.rules import Mention, Rule
from gatekeeper.core.settings.schema import LimitSettings
from gatekeeper.core.text import bodies
from gatekeeper.core.urls import paths
from gatekeeper.upstream.answer import Headers

MAX_IDS = 1000  # different ones at one place
_OPENS_ARRAY = re.compile(rb"(?:\xef\xbb\xbf)?\s*\[")


def unjudgeable(what: str) -> Forbidden:
    return Forbidden(f"The gateway cannot tell whose records this request names: {what}.", code="unjudgeable")


class Inputs:
    def __init__(self, rule: Rule, segments: Sequence[str], query: str) -> None:
        self.query = query
        self.body = b""
        self._rule = rule
        self._segments = segments
        self._document: dict[str, Any] = {}
        self._in_body: dict[Pointer, list[object]] = {}
        self._media: tuple[str, dict[str, str]] = bodies.JSON, {}
        self._slices: list[int] = []  # of a body that is an array: the lengths in which it was read
        self._renamed: dict[Pointer, dict[str, str]] = {}  # in such a body, as it is sent
        self._respelled: dict[int, str] = {}  # segments of the path

    def require_plain(self) -> None:
        if "/" in "".join(self._segments):  # many servers decode it first, and so find another route
            raise unjudgeable("its path has an encoded slash")
        if self.query and ("#" in self.query or "_method" in self._keys()):
            raise unjudgeable("its query has a '#', or overrides the method")

    def _keys(self) -> list[str]:
        """As the most lenient of servers would read them."""
        keys = map(paths.query_key, re.split("[&;]", self.query))
        return [key.partition("[")[0].strip().casefold() for key in keys]

    def at(self, pointer: Pointer) -> list[object]:
        """With None for each that the body lacks."""
        if pointer.source == "body":
            return self._in_body.get(pointer, [])
        name = pointer.steps[0]
        if pointer.source == "path":
            texts = [self._segments[self._rule.position(pointer)]]
        else:
            pairs = [pair for pair in self.query.split("&") if paths.query_key(pair) == name]
            if len(pairs) != self._keys().count(name.partition("[")[0].casefold()):
                raise unjudgeable(f"its query spells {name} in another way")
            texts = [unquote_plus(pair.partition("=")[2]) for pair in pairs]
        return _few([one for text in texts for one in text.split(",")] if pointer.is_list else list(texts))

    def given(self, pointer: Pointer) -> list[object]:
        """Without those that are left empty, as a form leaves a field that was not filled in."""
        return [value for value in self.at(pointer) if value is not None and value != ""]

    def require_given(self, pointer: Pointer) -> None:
        """A reference that is left out may mean "any", or stand under a key that the policy has wrong."""
        if not pointer.optional and not 0 < len(self.given(pointer)) == len(self.at(pointer)):
            raise Invalid(
                f"{pointer} must name a record. If it may be left out, the service's policy needs "
                f'"{pointer}?" under [routes."{self._rule.name}"].',
                code="reference_missing",
            )

    async def read_body(
        self, headers: Headers, limits: LimitSettings, strict: bool = False, checks_keys: bool = False
    ) -> None:
        """Under a `strict` policy it may be a form too."""
        wanted, keys = self._rule.body_pointers, self._rule.body if checks_keys else None
        if not wanted and (keys is None or not self.body):
            return
        media, parameters = bodies.media_type_in(headers, any_json=strict) if self.body else (bodies.JSON, {})
        self._media = media, parameters
        if media != bodies.JSON:
            if not strict:
                raise Refusal(f"Send this body as {bodies.JSON}.", status=415, code="unsupported_media_type")
            self._read_form(await parsed(_form, self.body, media, parameters), wanted, keys)
        elif _OPENS_ARRAY.match(self.body):
            await self._read_rows(wanted, keys, limits)
        else:
            await self._read_object(wanted, keys, limits)

    async def _read_object(self, wanted: list[Pointer], keys: BodyKeys | None, limits: LimitSettings) -> None:
        setting = "body_bytes" if wanted else "scoped_write_bytes"
        if len(self.body) > (limit := getattr(limits, setting)):
            raise TooLarge("A body that is checked and is no array", limit, f"limits.{setting}")
        document = await parsed(bodies.strict_json, self.body.removeprefix(codecs.BOM_UTF8) or b"{}", limits.json_depth)
        if not isinstance(document, dict) and (wanted or document is not None):
            raise pointers.wrong_shape(wanted[0] if wanted else Pointer("body", ("KEY",)))
        if "_method" in (document := document or {}):
            raise bodies.Ambiguous("it tries to override the method")
        if keys:
            keys.require(document)
        self._document = document
        self._in_body = {pointer: _few(pointers.values_at(pointer, document)) for pointer in wanted}

    async def _read_rows(self, wanted: list[Pointer], keys: BodyKeys | None, limits: LimitSettings) -> None:
        found: dict[Pointer, list[object]] = {pointer: [] for pointer in wanted}
        for pointer in wanted:
            if pointer.steps[0] != EACH:
                raise pointers.wrong_shape(pointer)
        for rows, length in bodies.json_slices(self.body, limits.json_depth, limits.body_bytes):
            self._slices += [length] if length else []
            if keys:
                keys.require_rows(rows, may_be_plain=any(pointer.steps == (EACH,) for pointer in wanted))
            for pointer in wanted:
                found[pointer] = _few(found[pointer] + pointers.values_at(pointer, rows))
            await asyncio.sleep(0)
        self._in_body = found

    def _read_form(self, form: bodies.Form, wanted: list[Pointer], keys: BodyKeys | None) -> None:
        """A form is flat: a pointer finds each value of its one key."""
        stems = {pointer.steps[0].casefold(): pointer.steps for pointer in wanted}
        for name in form:
            steps = stems.get(re.split(r"[.\[]", name)[0].strip().casefold())
            if name == "_method" or (steps and steps not in ((name,), (name, EACH))):
                raise bodies.Ambiguous(f"{name[:80]!r} is not a plain field")
        if keys:
            keys.require_fields(form)
        if any(pointer.steps[0] == EACH for pointer in wanted) or self._rule.all_if_empty or self._rule.masks:
            raise Refusal(f"Send this body as {bodies.JSON}.", status=415, code="unsupported_media_type")
        self._in_body = {pointer: _few([*form.get(pointer.steps[0], ())]) for pointer in wanted}

    def rename(self, pointer: Pointer, names: dict[str, str]) -> None:
        """The service gets other names for these. From here on, `at` gives those."""

        def each(text: str) -> str:
            parts = [names.get(one, one) for one in (text.split(",") if pointer.is_list else [text])]
            return ",".join(parts)

        if pointer.source == "path":
            index, self._segments = self._rule.position(pointer), list(self._segments)
            self._segments[index] = each(self._segments[index])
            self._respelled[index] = quote(self._segments[index], safe=",")
        elif pointer.source == "query":
            pairs = [pair.partition("=") for pair in self.query.split("&")]
            self.query = "&".join(
                f"{key}={quote(each(unquote_plus(value)), safe=',')}"
                if unquote_plus(key) == pointer.steps[0]
                else key + equals + value
                for key, equals, value in pairs
            )
        else:
            self._rename_in_body(pointer, names)

    def _rename_in_body(self, pointer: Pointer, names: dict[str, str]) -> None:
        self._in_body[pointer] = [names.get(one, one) if isinstance(one, str) else one for one in self.at(pointer)]
        if self._media[0] != bodies.JSON:
            self.body = bodies.form_with(*self._media, self.body, pointer.steps[0], names)
        elif self._slices:
            self._renamed[pointer] = names
        else:
            self.body = documents.renamed(self.body.removeprefix(codecs.BOM_UTF8), pointer.steps, names)
            self._document = json.loads(self.body) if self._rule.all_if_empty else {}

    def path(self, spelled: str) -> str:
        if not self._respelled:
            return spelled
        return "/".join(self._respelled.get(index, segment) for index, segment in enumerate(spelled.split("/")))

    def pieces(self) -> Iterator[bytes]:
        """The body as it is sent. A large one is renamed piece by piece, and so never held twice."""
        if not self._renamed:
            yield from (self.body[start : start + SLICE_BYTES] for start in range(0, len(self.body), SLICE_BYTES))
            return
        start = len(codecs.BOM_UTF8) * self.body.startswith(codecs.BOM_UTF8)
        for length in self._slices:
            text, start = self.body[start : start + length].lstrip(), start + length
            rows = b"[%b]" % text[1:]
            for pointer, names in self._renamed.items():
                rows = documents.renamed(rows, pointer.steps, names)
            yield text[:1] + rows[1:-1]
        yield b"]"

    async def length(self) -> int:
        total = 0 if self._renamed else len(self.body)
        for piece in self.pieces() if self._renamed else ():
            total += len(piece)
            await asyncio.sleep(0)
        return total

    def fill(self, mention: Mention, record_ids: list[str]) -> None:
        """Name these records, where the request named none."""
        pointer, name = mention.pointer, mention.pointer.steps[0]
        if pointer.source == "body":
            values = list(map(int, record_ids)) if mention.collection.ids == "integer" else record_ids
            self.body = json.dumps(self._document | {name: values}).encode()
            return
        spelled = [quote(record_id, safe="") for record_id in record_ids]
        if pointer.is_list:  # where an id with a comma would be read as two others
            spelled = [",".join(one for one in spelled if "%2C" not in one)]
        others = [pair for pair in self.query.split("&") if pair and paths.query_key(pair) != name]
        self.query = "&".join([*others, *(f"{quote(name)}={one}" for one in spelled)])


def _form(body: bytes, media: str, parameters: dict[str, str]) -> bodies.Form:
    if media == bodies.FORM and b";" in body:
        raise bodies.Ambiguous("it has an unencoded ';'")
    return bodies.form(media, parameters, body)


def _few(values: list[object]) -> list[object]:
    """Each once. An array or an object is no id, so one of those stands for them all."""
    distinct = {(type(value), None if isinstance(value, list | dict) else value): value for value in values}
    if len(distinct) > MAX_IDS:
        raise Invalid(f"One request may name at most {MAX_IDS:,} records of a kind.", code="unjudgeable")
    return list(distinct.values())
