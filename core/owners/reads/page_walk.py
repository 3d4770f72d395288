"""Goes through a service's list page by page, whole or only for some ids."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from urllib.parse import parse_qs, quote, urlsplit

from gatekeeper.core.errors import BadGateway
from gatekeeper.core.owners.reads import answers, documents
from gatekeeper.core.owners.reads.answers import Row
from gatekeeper.core.policies.paging import LINKS, IdFilter, Paging
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Mention
from gatekeeper.core.wall.replies import Reply

ASKED_SIZE = 100  # of a page, where the policy gives no max_size
_PAST_THE_END = (400, 404, 416, 422)
_BAD_CURSOR = (400, 422)  # it has expired, or is not the service's: the list may well go on
_CUT_SHORT = "The service did not give its whole list."
_LINK = re.compile(r'<([^<>]*)>[^<]*?\brel="?([\w ]+)')


class NoList(Exception):
    """The service's first answer was no success. It is for the client to hear."""

    def __init__(self, reply: Reply) -> None:
        self.reply = reply


class TooLong(BadGateway):
    code = "list_too_long"

    def __init__(self, pages: int) -> None:
        super().__init__(
            f"This list takes more than {pages:,} of the service's pages (limits.list_pages). Narrow it, or ask "
            "an admin to give the service's policy an id_filter or a max_size."
        )


class _Unfiltered(Exception):
    """The service does not heed the filter by ids."""


class Walk:
    def __init__(self, shows: Mention, paging: Paging, ask: Callable[[str], Awaitable[Reply]], most_pages: int) -> None:
        """`ask` sends a query to the list's route."""
        self.first: Reply | None = None
        self.shifted = False  # one may be lacking: records were deleted meanwhile, or fewer came than it counts
        self._shows = shows
        self._paging = paging
        self._ask = ask
        self._most_pages = most_pages
        self._asked = 0

    async def pages(self, pairs: Sequence[str]) -> AsyncIterator[list[Row]]:
        """`pairs` are those of the query, without any for paging."""
        paging, seen, count, longest, total = self._paging, set[str](), 0, 0, 0
        size = paging.max_size or max(ASKED_SIZE, self._shows.collection.list_limit)
        position = self._start()
        while (reply := await self._page(self._query(pairs, position, size), is_first=not count)) is not None:
            records = answers.listed_in(reply.body, self._shows.pointer)
            rows = [row for row in await answers.rows_of(records, self._shows) if row[0] not in seen]
            yield rows
            if count and not rows and seen:  # it is at its end, or does not heed the position
                break
            seen.update(record_id for record_id, _ in rows)
            count, longest = count + len(records), max(longest, len(records))
            total, before = self._number("total", reply) or 0, total
            self.shifted |= total < before
            if not (paging.position and records and self._goes_on(reply, count, len(records) < longest)):
                break
            if (position := self._following(reply, position, count, rows)) is None:
                break
        self.shifted |= count < total

    async def sample(self, pairs: Sequence[str]) -> Reply | None:
        """A first page that is as short as can be, for what stands around its records."""
        reply = await self._ask(self._query(pairs, self._start(), 1))
        return reply if reply.status < 300 else None

    def _start(self) -> object:
        return {"page": self._paging.first_page, "offset": 0}.get(self._paging.position)

    def _query(self, pairs: Sequence[str], position: object, size: int) -> str:
        paging = self._paging
        values = {paging.position: position, "size": size}
        if "size" not in paging.keys and paging.position == "offset" and isinstance(position, int):
            values["end"] = position + size
        ours = [(key, values[role]) for role, key in paging.keys.items() if values.get(role) is not None]
        return "&".join([*pairs, *(f"{quote(key)}={quote(str(value), '')}" for key, value in ours)])

    async def _page(self, query: str, is_first: bool) -> Reply | None:
        self._asked += 1
        if self._asked > self._most_pages:
            raise TooLong(self._most_pages)
        reply = await self._ask(query)
        if reply.status < 300:
            self.first = self.first or reply
            return reply
        if is_first:
            raise NoList(reply)
        if reply.status not in _PAST_THE_END or (reply.status in _BAD_CURSOR and self._paging.position == "cursor"):
            raise BadGateway(_CUT_SHORT, cause=f"A page answered {reply.status}.")
        return None

    def _told(self, name: str, reply: Reply) -> object:
        return next((told(reply, pointer, name) for pointer in self._paging.where(name)), None)

    def _number(self, name: str, reply: Reply) -> int | None:
        text = str(self._told(name, reply))
        return int(text) if text.isascii() and text.isdecimal() and len(text) < 20 else None

    def _goes_on(self, reply: Reply, count: int, is_short: bool) -> bool:
        """A slip in the policy's pointers must not cut the list, so a sign that is absent says nothing."""
        if (total := self._number("total", reply)) is not None and total >= count:
            return count < total
        if self._told("more", reply) is False:
            return False
        return bool(self._told("next", reply)) or not is_short

    def _following(self, reply: Reply, position: object, count: int, rows: list[Row]) -> object:
        paging = self._paging
        if paging.position != "cursor":
            return position + 1 if paging.position == "page" and isinstance(position, int) else count
        if paging.where("cursor"):
            return self._told("cursor", reply) or None
        if not paging.where("next"):
            return rows[-1][0] if rows else None
        if not (link := self._told("next", reply)):
            return None
        with suppress(ValueError, KeyError):  # only the cursor is taken: the gateway goes to no other address
            return parse_qs(urlsplit(str(link)).query)[paging.keys["cursor"]][-1]
        raise BadGateway(_CUT_SHORT, cause=f"Its link to the next page has no {paging.keys['cursor']}.")

    async def among(
        self, pairs: Sequence[str], id_filter: IdFilter, record_ids: Sequence[str], needed: int | None
    ) -> tuple[list[Row], list[Row]] | None:
        """Of these records, the first `needed` in the service's order, and all in any order. None: ask without ids."""

        async def ordered(some: Sequence[str]) -> list[Row]:
            rows: list[Row] = []
            async for page in self.pages(id_filter.added_to(pairs, some)):
                rows += page
                if not set(some).issuperset(record_id for record_id, _ in page):
                    raise _Unfiltered
                if len(rows) >= len(some):
                    break
            return rows

        first: list[Row] = []
        everything: list[Row] = []
        try:
            for start in range(0, len(record_ids), id_filter.most):
                everything += (rows := await ordered(record_ids[start : start + id_filter.most]))
                first = await _merged(first, rows, ordered, id_filter.most // 2, needed)
        except _Unfiltered:
            return None
        return first, everything


async def _merged(
    left: list[Row],
    right: list[Row],
    ordered: Callable[[Sequence[str]], Awaitable[list[Row]]],
    at_once: int,
    needed: int | None,
) -> list[Row]:
    """Only the service knows its order, so it is asked for the heads of both lists together."""
    merged: list[Row] = []
    while left and right and (needed is None or len(merged) < needed):
        heads = left[:at_once], right[:at_once]
        rank = {row[0]: index for index, row in enumerate(await ordered([row[0] for row in (*heads[0], *heads[1])]))}
        # What comes after the last of a head cannot be placed before the rest of that list is known.
        ends = [max(rank.get(row[0], -1) for row in head) for head in heads]
        sure = min((end for end, whole in zip(ends, (left, right), strict=True) if len(whole) > at_once), default=None)
        taken = {row[0]: row for head in heads for row in head if sure is None or rank.get(row[0], -1) <= sure}
        merged += sorted(taken.values(), key=lambda row: rank.get(row[0], -1))
        left, right = ([row for row in rows if row[0] not in taken] for rows in (left, right))
    return [*merged, *left, *right][:needed]


def told(reply: Reply, pointer: Pointer, name: str = "") -> object:
    """What an answer says at a pointer. In a Link header, the link of that `name`."""
    if pointer.source == "answer":
        with suppress(ValueError):
            return documents.value_at(reply.body, pointer.steps)
        return None
    wanted = pointer.steps[0].lower()
    value = ", ".join(value for key, value in reply.headers if key.lower() == wanted)
    if wanted == "link" and name in LINKS:
        return next((url for url, rels in _LINK.findall(value) if {name, LINKS[name]} & {*rels.split()}), None)
    return value or None
