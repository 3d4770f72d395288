"""The page that a client asks for, counted in the caller's own records, and what the answer says about it."""

import base64
import re
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import quote, unquote_plus, urlsplit

import msgspec

from gatekeeper.core.errors import Invalid
from gatekeeper.core.owners.reads import documents
from gatekeeper.core.owners.reads.answers import Row
from gatekeeper.core.owners.reads.page_walk import told
from gatekeeper.core.policies.paging import LINKS, POSITIONS, Paging
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Collection, Rule
from gatekeeper.core.urls import paths
from gatekeeper.core.wall.replies import Reply

# A service's cursor may hold a hidden record's values. Ours holds a place, and the id of the record that was there.
_CURSOR = re.compile(r"gk([0-9]{1,9})-([\w-]*)", re.ASCII)


class Page:
    def __init__(self, paging: Paging, collection: Collection, query: str) -> None:
        roles = {key: role for role, key in paging.keys.items()}
        pairs = list(filter(None, query.split("&")))
        self.pairs = [pair for pair in pairs if paths.query_key(pair) not in roles]  # the rest of the query
        self._query = query
        self._paging = paging
        self._collection = collection
        self._given = {
            roles[key]: value
            for pair in pairs
            if (key := paths.query_key(pair)) in roles and (value := unquote_plus(pair.partition("=")[2]))
        }
        self._position = next((role for role in POSITIONS if role in self._given), paging.position)
        self._start = self._number("offset", 0) if self._position == "offset" else 0
        self.size = self._size()  # None: all
        if self._position == "page":
            self._start = (self._number("page", paging.first_page) - paging.first_page) * (self.size or 2**40)

    def _number(self, role: str, least: int) -> int:
        text = self._given.get(role, str(least))
        if not (text.isascii() and text.isdecimal() and len(text) < 19 and int(text) >= least):
            raise Invalid(f"{self._paging.keys[role]} must be a whole number, {least} or more.", code="invalid_page")
        return int(text)

    def _size(self) -> int | None:
        paging = self._paging
        if "size" in self._given:
            size = self._number("size", 1)
        elif "end" in self._given:
            size = self._number("end", self._start + 1) - self._start
        else:
            size = (paging.default_size if self._given else 0) or self._collection.list_limit
        return min(size, paging.max_size or size) if size and paging.position else None

    @property
    def needed(self) -> int | None:
        """How many records from the list's start show this page, and whether another follows. None: all."""
        return None if self.size is None or "cursor" in self._given else self._start + self.size + 1

    @property
    def needs_total(self) -> bool:
        return any(map(self._paging.where, ("total", "pages", "last")))

    def without_search(self, rule: Rule) -> list[str] | None:
        """The pairs that only say whose list it is. None if the path or the body may search too."""
        named = [*(mention.pointer for mention in rule.needs), *rule.parcels]
        judged = {(pointer.source, pointer.steps[0]) for pointer in named}
        if rule.method != "GET" or any(("path", part[1:-1]) not in judged for part in rule.segments if "{" in part):
            return None
        return [pair for pair in self.pairs if ("query", paths.query_key(pair)) in judged]

    def is_search(self, rule: Rule) -> bool:
        return self.without_search(rule) != self.pairs

    def restore_query(self, reply: Reply) -> None:
        """A redirect repeats the query that the gateway sent, which asks for another page than the client did."""
        reply.headers = [
            (name, _url(value.partition("?")[0], self._query) if name.lower() == "location" else value)
            for name, value in reply.headers
        ]

    def cut(self, rows: list[Row]) -> list[Row]:
        if cursor := self._given.get("cursor"):
            self._start = self._place_of(cursor, [record_id for record_id, _ in rows])
        return rows[self._start :][: self.size]

    def _place_of(self, cursor: str, record_ids: list[str]) -> int:
        with suppress(ValueError):
            if ours := _CURSOR.fullmatch(cursor):
                record_id = base64.urlsafe_b64decode(f"{ours[2]}==").decode()
                return record_ids.index(record_id) if record_id in record_ids else int(ours[1])
            return record_ids.index(self._collection.id_in(cursor) or "") + 1  # some clients name their last record
        raise Invalid(f"{self._paging.keys['cursor']} is no cursor of this list.", code="invalid_page")

    def describe(self, reply: Reply, first: bytes, rows: list[Row], total: int, url: str) -> None:
        """Says in the reply what the service would, if it held only `rows`. `first` is its own first page."""
        paging, start, size = self._paging, self._start, self.size or max(total, 1)
        pages, more = max(-(-total // size), 1), start + size < total
        starts = {"first": 0, "self": start, "last": (pages - 1) * size}
        starts |= {"next": start + size} if more else {}
        starts |= {"previous": max(min(start, pages * size) - size, 0)} if start else {}
        values: dict[str, object] = {
            "page": self._number("page", paging.first_page) if "page" in self._given else self._page_at(start, size),
            "offset": start,
            "cursor": self._cursor(start + size, rows) if more else None,
            "size": size,
            "total": total,
            "pages": pages,
            "returned": max(min(size, total - start), 0),
            "more": more,
        }
        values |= {name: self._link(url, starts[name], size, rows) if name in starts else None for name in LINKS}
        # Many services repeat the query's keys in their answer, and their clients go by those.
        echoes = [(role, Pointer("answer", (key,))) for role, key in paging.keys.items() if role in values]
        echoes = [echo for echo in echoes if echo[0] != "cursor" and documents.find(first, echo[1].steps)]
        for name, pointer in (*echoes, *paging.told):
            _say(reply, pointer, name, values[name])

    def _page_at(self, start: int, size: int) -> int:
        return start // size + self._paging.first_page

    def _cursor(self, start: int, rows: list[Row]) -> str:
        record_id = rows[start][0] if start < len(rows) else ""
        return f"gk{start}-{base64.urlsafe_b64encode(record_id.encode()).decode().rstrip('=')}"

    def _link(self, url: str, start: int, size: int, rows: list[Row]) -> str:
        keys, pairs = self._paging.keys, list(self.pairs)
        if self._position and self.size:
            place = {"page": self._page_at(start, size), "offset": start, "cursor": self._cursor(start, rows)}
            pairs.append(f"{quote(keys[self._position])}={place[self._position]}")
            if "end" in self._given:
                pairs.append(f"{quote(keys['end'])}={start + size}")
            elif "size" in keys:
                pairs.append(f"{quote(keys['size'])}={size}")
        return _url(url, "&".join(pairs))


def _url(url: str, query: str) -> str:
    return quote(f"{url}{query and '?'}{query}".encode("latin-1", "replace"), safe="%/:?=&,@+!$()*~[]")


def _say(reply: Reply, pointer: Pointer, name: str, value: object) -> None:
    if pointer.source == "answer":
        if documents.opening(reply.body) == b"{":  # a bare list has no room for it
            reply.body = documents.put(reply.body, pointer.steps, msgspec.json.encode(value))
    elif value is not None:
        header = pointer.steps[0]
        text = f'<{value}>; rel="{LINKS[name]}"' if header.lower() == "link" and name in LINKS else str(value)
        earlier = [value for key, value in reply.headers if key == header]
        reply.headers = [*(one for one in reply.headers if one[0] != header), (header, ", ".join([*earlier, text]))]


def relink(reply: Reply, paging: Paging, url: str) -> None:
    """For a caller who sees everything, and so gets the service's own pages: their links lead through the gateway."""
    links: Sequence[tuple[str, Pointer, object]] = [
        (name, pointer, told(reply, pointer, name)) for name, pointer in paging.told if name in LINKS
    ]
    named = {pointer.steps[0].lower() for _, pointer, _ in links if pointer.source == "header"}
    reply.headers = [header for header in reply.headers if header[0].lower() not in (*named, "content-length", "etag")]
    for name, pointer, link in links:
        if isinstance(link, str) and link:
            _say(reply, pointer, name, _url(url, urlsplit(link).query))
