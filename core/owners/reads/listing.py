"""A paged list as the caller would get it from a service that held only their records.

A search that has found nothing of the caller's within `limits.list_pages` is empty, as is one that the service answers
with 404. So neither can be told from a search that matches only hidden records.
"""

import logging
import sys
from collections.abc import Awaitable, Callable

from gatekeeper.core.owners import strict_mode
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.reads.answers import Row
from gatekeeper.core.owners.reads.filters import AnswerFilter
from gatekeeper.core.owners.reads.page_walk import NoList, TooLong, Walk
from gatekeeper.core.owners.reads.pages import Page
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.text import bodies
from gatekeeper.core.wall.replies import Reply, harmless

log = logging.getLogger("gatekeeper")


class Listing:
    def __init__(
        self,
        guard: Guard,
        answer_filter: AnswerFilter,
        rule: Rule,
        query: str,
        ask: Callable[[str], Awaitable[Reply]],
        most_pages: int,
    ) -> None:
        assert rule.shows and rule.paging
        self._guard = guard
        self._answer_filter = answer_filter
        self._id_filter = rule.id_filter
        self._rule = rule
        self._shows = rule.shows
        self._page = Page(rule.paging, rule.shows.collection, query)
        self._ask = ask
        self._walk = Walk(rule.shows, rule.paging, self._ask_and_note, most_pages)

    async def _ask_and_note(self, query: str) -> Reply:
        reply = await self._ask(query)
        if reply.status < 300:
            self._answer_filter.note_beside(reply.body)
        return reply

    async def reply(self, url: str, media_type: str) -> Reply:
        """`url` is the list's own, at the gateway. Raises NoList with an answer that is no success."""
        page, is_search = self._page, self._page.is_search(self._rule)
        try:
            rows, total = await self._rows()
        except NoList as failure:
            if failure.reply.status != 404 or not is_search:
                page.restore_query(failure.reply)
                raise
            rows, total = [], 0  # some services say so when a search finds nothing
        first = self._walk.first
        if is_search and not rows:  # the answer to it may look otherwise if hidden records match
            pairs = page.without_search(self._rule)
            first = None if pairs is None else await self._walk.sample(pairs)
        if first is None or not first.body:
            first = Reply(200, [("Content-Type", media_type or bodies.JSON)], b"null")
        body = await self._answer_filter.finished(self._answer_filter.around(first.body, self._shows, page.cut(rows)))
        reply = Reply(200, strict_mode.as_json(harmless(first.headers)), body)
        page.describe(reply, first.body, rows, total, url)
        return reply

    async def _rows(self) -> tuple[list[Row], int]:
        """The caller's records up to the page's end, and how many there are."""
        page, id_filter, collection = self._page, self._id_filter, self._shows.collection
        if self._guard.verdict("view", None).allowed:  # records that have no owner too
            rows = await self._scan(sys.maxsize)
            return rows, len(rows)
        own = sorted(self._guard.ids_in_sight(collection), key=lambda record_id: (len(record_id), record_id))
        narrows = own and id_filter and id_filter.fits(page.pairs, own)
        if id_filter and narrows and (found := await self._walk.among(page.pairs, id_filter, own, page.needed)):
            first, everything = [await self._answer_filter.visible(collection, rows) for rows in found]
            return first, len(everything)
        rows = await self._scan(len(own))
        return rows, len(rows)

    async def _scan(self, at_most: int) -> list[Row]:
        page, rows = self._page, list[Row]()
        enough = at_most if page.needs_total or page.needed is None else min(at_most, page.needed)
        try:
            async for some in self._walk.pages(page.pairs):
                rows += await self._answer_filter.visible(self._shows.collection, some)
                if len(rows) >= enough:
                    break
        except TooLong as error:
            log.warning("%s: %s", self._guard.service.name, error.message)
            if rows or not page.is_search(self._rule):  # or the refusal would tell that hidden records match the search
                raise
        return rows
