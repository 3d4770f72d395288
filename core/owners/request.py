"""One request to a service with a policy, from the check before it to the filtered answer after it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from gatekeeper.core.access.sight import ANYWHERE
from gatekeeper.core.concurrency.pacing import SLICE_BYTES
from gatekeeper.core.errors import BadGateway, Hidden
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import SYSTEM, Actor
from gatekeeper.core.owners import strict_mode
from gatekeeper.core.owners.checks import CheckedRequest
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.owners.ids.naming import Names
from gatekeeper.core.owners.reads import answers, pages
from gatekeeper.core.owners.reads.listing import Listing
from gatekeeper.core.owners.reads.page_walk import NoList
from gatekeeper.core.owners.writes.recording import Recorder
from gatekeeper.core.policies.paging import LINKS
from gatekeeper.core.policies.rules import Policy, Rule
from gatekeeper.core.registry.router import Match
from gatekeeper.core.text import bodies
from gatekeeper.core.wall.interface import Rewrite
from gatekeeper.core.wall.judge import Judge
from gatekeeper.core.wall.replies import Reply, asking_for, harmless
from gatekeeper.core.wall.sending import Sender
from gatekeeper.stores.records import TAG
from gatekeeper.upstream.answer import Headers


def _may_show_any_farm(policy: Policy, rule: Rule) -> bool:
    """Whether an answer that is not filtered may hold farms' records besides those that the request names."""
    if not rule.described:
        return any(one.kind == "farm" for one in policy.collections.values())
    is_named = rule.needs and not rule.shows_list
    unnamed = (None if is_named else rule.shows, rule.all_if_empty, *rule.embeds)
    return any(one.collection.kind == "farm" for one in unnamed if one)


class PolicyRequest(CheckedRequest):
    body_setting = "judged_write_bytes"

    def __init__(
        self,
        gateway: Gateway,
        judge: Judge,
        match: Match,
        method: str,
        query: str,
        headers: Headers,
        has_body: bool = True,
        public_url: Callable[[], str] = str,
        place: str = "",
    ) -> None:
        """`headers` are those that an unjudged request would carry upstream, in Tornado's spelling."""
        super().__init__(gateway, judge, match, method, query, headers, has_body, place)
        guard, rule = self._guard, self.rule
        self._public_url = public_url
        self._filters = not guard.exempt and bool(rule.shows or rule.embeds or rule.masks)
        self._relinks = guard.exempt and rule.paging is not None and any(map(rule.paging.where, LINKS))
        self._labels = rule.shows_list and rule.shows is not None and rule.shows.collection in self._tagged
        self.streams: bool = self.streams and not (self._filters or self._relinks or self._labels)
        self.is_write = method not in ("GET", "HEAD", "OPTIONS") or guard.action != "view" or rule.changes_owners
        self.is_list = self._filters and rule.shows_list
        if guard.user.platform_admin and guard.action == "view" and _may_show_any_farm(self._policy, rule):
            judge.note_shown([ANYWHERE])
        self._sender = Sender(gateway.client, match.upstream.origin, gateway.settings.limits.scoped_answer_bytes)

    @property
    def written(self) -> bool:
        return self._sender.written

    @property
    def reads_for_url(self) -> bool:
        return False

    def abandon(self) -> None:
        self._sender.abandon()

    async def read(self, relocate: Callable[[str], str]) -> Reply:
        return await self.write(SYSTEM, b"")

    async def write(self, actor: Actor, body: bytes) -> Reply:
        recorder = await self._check_all(body)
        for collection in self.rule.made:
            await self._reconciler.seal(collection)
        try:
            reply = await (self._paged() if self._filters and self.rule.paging else self._whole(actor, recorder))
        except NoList as failure:
            reply = self._failure(failure.reply)
        if self._policy.tagged and (self._labels or tags.may_be_in(reply)):
            await self._remove_tags(reply)
        if self._guard.action == "view":
            self.confirm()
        return reply

    async def _remove_tags(self, reply: Reply) -> None:
        shows = self.rule.shows
        if shows and self._labels and reply.status == 200:
            with suppress(BadGateway):  # a platform admin may have asked for another format
                if not self._filters:
                    rows = await answers.rows_of(answers.listed_in(reply.body, shows.pointer), shows)
                    await self._reconciler.go_through(shows.collection, rows)
                reply.body = await Names(self._guard, shows.collection).in_list(reply.body, shows)
        reply.headers, rewrite = self.rewriting(reply.status, reply.headers)
        if rewrite and reply.body:
            starts, pieces = range(0, len(reply.body), SLICE_BYTES), []
            for start in starts:
                pieces.append(rewrite(reply.body[start : start + SLICE_BYTES], start == starts[-1]))
                if start != starts[-1]:
                    await asyncio.sleep(0)
            reply.body = b"".join(pieces)

    async def _paged(self) -> Reply:
        await self._guard.state.catch_up_unless_away()  # the caller's ids say what to ask for, and where to stop
        for collection in self._tagged:
            await self._reconciler.once(collection)
        most_pages = self._gateway.settings.limits.list_pages
        listing = Listing(self._guard, self._answer_filter, self.rule, self._inputs.query, self._send, most_pages)
        return await listing.reply(self._own_url(), self._policy.accept)

    def _own_url(self) -> str:
        return f"{self._public_url()}/api/proxy/{self._match.service.proxy_name}/{self._match.path}"

    async def _whole(self, actor: Actor, recorder: Recorder | None) -> Reply:
        rule = self.rule
        reply = await (recorder.around(actor, self._send) if recorder else self._send())
        if reply.status >= 300:
            return self._failure(reply)
        if self._strict:
            strict_mode.screen(rule, reply)
        if self._relinks and rule.paging:
            pages.relink(reply, rule.paging, self._own_url())
        if self._filters:
            reply.headers = strict_mode.kept(rule, reply.headers)
            if self._strict and rule.shows_list and not (reply.body or self.is_write):
                reply = Reply(200, [("Content-Type", bodies.JSON)], b"null")
            try:
                reply.body = reply.body and await self._answer_filter.shown(reply.body)
            except Hidden:
                raise self._not_shown() from None
        return reply

    def _not_shown(self) -> Hidden:
        assert self.rule.shows
        named = next(
            (got for want, got in zip(self.rule.segments, self._match.segments, strict=True) if want != got), ""
        )
        return strict_mode.as_missing(self._policy, self.rule, self.rule.shows.collection, False, named)

    def _failure(self, reply: Reply) -> Reply:
        """A redirect is one too, unless it follows a create."""
        rule = self.rule
        if rule.shows and self._filters and reply.status in strict_mode.missing_statuses(self._policy, rule):
            refusal = self._not_shown()
            refusal.is_denial, refusal.cause = False, ""
            raise refusal
        if self._filters:
            reply.headers = harmless(reply.headers)
        if self._strict:
            strict_mode.screen(rule, reply)
            if self._filters:
                strict_mode.require_no_detour(rule, reply, self._match.path)
            if not self._guard.exempt and self._answer_filter.shows_hidden(reply.body):
                raise strict_mode.withheld(reply.status, reply.headers)
        return reply

    async def _send(self, query: str | None = None) -> Reply:
        inputs, length = self._inputs, await self._inputs.length()
        self.confirm()
        self._sender.require_client()
        edited = [(one.collection, owners) for one in self._edited if (owners := self._owners_at(one))]
        self._sender.written = self.is_write
        method, target = self._method.replace("HEAD", "GET"), self._target(inputs.query if query is None else query)
        try:
            return await self._sender.send(method, target, self._outgoing(), inputs.pieces(), length, self.is_write)
        finally:  # a write that fails may have taken effect
            for collection, owners in edited:
                await self._reconciler.renew(collection, owners)

    def _target(self, query: str) -> str:
        return f"{self._match.upstream.path}/{self._inputs.path(self._match.path)}{query and '?'}{query}"

    def _outgoing(self) -> Headers:
        headers = self._headers
        if self._strict:
            headers = strict_mode.sent(self._policy, self.rule, headers)
        elif self._filters or self._relinks or self.rule.returns:
            headers = asking_for(strict_mode.accept_of(self._policy), headers)
        if self._tagged:
            headers = [*(one for one in headers if one[0] != "Accept-Encoding"), ("Accept-Encoding", "identity")]
        if self._inputs.body and not any(name == "Content-Type" for name, _ in headers):  # `fill` has made it
            headers = [*headers, ("Content-Type", bodies.JSON)]
        return headers

    # Streaming

    def forwarded(self) -> tuple[str, Headers]:
        return self._target(self._inputs.query), self._outgoing()

    def require_passable(self, status: int, headers: Headers) -> None:
        if self._strict:
            strict_mode.require_passable(self.rule, status, headers)

    def rewriting(self, status: int, headers: Headers) -> tuple[Headers, Rewrite | None]:
        if not self._policy.tagged:
            return headers, None
        headers = [(name, TAG.sub("", value)) for name, value in headers]
        if status == 206 or not strict_mode.is_plain_text(headers):
            return headers, None
        return [header for header in headers if header[0].lower() != "content-length"], tags.Remover()
