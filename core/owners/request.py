"""One request to a service with a policy, from the check before it to the filtered answer after it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

from gatekeeper.core import bodies
from gatekeeper.core.access import admission
from gatekeeper.core.errors import BadGateway, Forbidden, Hidden, Invalid, NotFound, Refusal
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import SYSTEM, Actor
from gatekeeper.core.owners import pages, screening
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.inputs import Inputs, unjudgeable
from gatekeeper.core.owners.listing import Listing
from gatekeeper.core.owners.lists import Lists
from gatekeeper.core.owners.recording import Recorder
from gatekeeper.core.owners.showing import Sieve
from gatekeeper.core.owners.walking import NoList
from gatekeeper.core.pacing import SLICE_BYTES
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.paging import LINKS
from gatekeeper.core.policies.rules import Mention
from gatekeeper.core.registry.router import Match
from gatekeeper.core.wall.judge import Judge
from gatekeeper.core.wall.replies import Reply, asking_for, harmless
from gatekeeper.core.wall.sending import reply_to
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.exchange import Exchange


class PolicyRequest:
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
    ) -> None:
        """`headers` are those that an unjudged request would carry upstream, in Tornado's spelling."""
        service, segments, shape = match.service, match.segments, match.route.shape
        self._gateway = gateway
        self._match = match
        self._method = method
        self._headers = headers
        self._public_url = public_url
        self._policy = policy = reading.read(service.policy)
        self._guard = guard = Guard(judge, admission.action_of(service, method, segments, shape))
        rule = policy.described(method, segments, shape) or policy.by_path(method, segments, shape, guard.action)
        self.rule = rule
        is_admin = guard.user.platform_admin
        self._strict = strict = policy.strict and rule.described and not is_admin
        # To some servers a semicolon begins another key, which nobody would have checked.
        self._inputs = Inputs(rule, segments, query.replace(";", "%3B") if strict else query)
        self._exchange: Exchange | None = None
        self._abandoned = False
        self._filters = not guard.exempt and bool(rule.shows or rule.embeds or rule.masks)
        self._relinks = guard.exempt and rule.paging is not None and any(map(rule.paging.where, LINKS))
        judges_body = not is_admin and bool(rule.body_pointers or (has_body and (rule.body or rule.takes)))
        fills = rule.all_if_empty and not guard.exempt
        self.streams = not (rule.changes_owners or self._filters or self._relinks or judges_body or fills)
        self.is_write = method not in ("GET", "HEAD", "OPTIONS") or guard.action != "view" or rule.changes_owners
        self.is_list = self._filters and rule.shows_list
        self.written = False  # it has been forwarded: from then on it is seen through, whatever happens

    @cached_property
    def _lists(self) -> Lists:
        authorization = next(value for name, value in self._headers if name == "Authorization")
        return Lists(self._gateway, self._match.service, self._policy, authorization, self._match.upstream)

    @cached_property
    def _sieve(self) -> Sieve:
        return Sieve(self._guard, self._lists, self._policy, self.rule, self._inputs)

    def abandon(self) -> None:
        self._abandoned = True
        if self._exchange is not None and not self.written:
            self._exchange.close()

    def confirm(self) -> None:
        if self.rule.keeps_apart or self._policy.strict or not self.rule.described:
            self._guard.confirm()

    # Checking

    async def check_url(self) -> None:
        guard, rule = self._guard, self.rule
        if not guard.exempt or (self._policy.strict and not guard.user.platform_admin):
            self._inputs.require_plain()
            self._require_open_route()
        if self._strict and rule.query:
            rule.query.require(self._inputs.query)
        if self._policy.seeded and (not guard.exempt or guard.action != "view" or rule.changes_owners):
            await self._find_seeds()
        if rule.needs or rule.parcels:
            await self._check_named(in_body=False)

    def _require_open_route(self) -> None:
        rule, match, strict = self.rule, self._match, self._policy.strict
        if rule.admins_only:
            self._require_admin(rule.admins_only, unless_alone=rule.shared)
        if rule.described or (rule.needs and not strict):
            return
        if not rule.needs and self._policy.resembles(self._method, match.segments, match.route.shape):
            raise unjudgeable("its path is nearly that of another route")
        route = f"{self._method.replace('HEAD', 'GET')} {match.route.shape}"
        if (strict or self._guard.action != "view") and route not in match.service.allowed_routes:
            why = "The service's policy does not describe this route, and no admin has allowed it."
            self._require_admin(why, unless_alone=not strict)

    def _require_admin(self, why: str, unless_alone: bool) -> None:
        if not self._guard.may_change_what_is_common(unless_alone):
            raise Forbidden(f"Only a platform admin may do this. {why}", code="admins_only")

    async def _find_seeds(self) -> None:
        """They must be known before a record is judged, and before one may be added."""
        rule, seeded = self.rule, self._policy.seeded
        related = {name for one in rule.collections for name in (one.name, one.parent) if name}
        await self._lists.find_seeds(one for one in seeded if one.name in related or one.parent in related)
        if self._guard.action != "view" and not (rule.described and related):  # it may add to any of them
            for collection in seeded:
                with suppress(BadGateway):  # which this version of the service may lack
                    await self._lists.find_seeds([collection])

    async def _check_named(self, in_body: bool) -> None:
        guard, inputs = self._guard, self._inputs
        for mention in self.rule.needs if self._strict or not guard.exempt else ():
            if (mention.pointer.source == "body") == in_body:
                await self._require(mention)
        for pointer in () if guard.user.platform_admin else self.rule.parcels:
            if (pointer.source == "body") == in_body:
                await guard.require_parcels(inputs.given(pointer), guard.action != "view" or self.rule.changes_owners)

    async def _require(self, mention: Mention) -> None:
        pointer = mention.pointer
        if self._strict and pointer.source != "path" and mention != self.rule.all_if_empty:
            self._inputs.require_given(pointer)
        try:
            if not self._guard.exempt:
                await self._guard.require(mention.action, mention.collection, self._ids_at(mention))
        except Hidden:
            is_reference = pointer.source != "path" and mention.action != "delete"
            named = next(iter(self._inputs.given(pointer)), "")
            raise screening.as_missing(self._policy, self.rule, mention.collection, is_reference, named) from None

    def _ids_at(self, mention: Mention) -> list[str | None]:
        collection, pointer = mention.collection, mention.pointer
        values = self._inputs.given(pointer)
        if not values and mention == self.rule.all_if_empty:
            return []
        if collection.ids in ("text", "caseless") and not self._policy.strict:  # where even an empty one is a name
            values = [value for value in self._inputs.at(pointer) if value is not None]
        if not values and mention.action != "view" and not pointer.optional:
            raise Invalid(f"{pointer} must name the record to change.", code="unjudgeable")  # or it may mean all
        return [collection.id_in(value) for value in values]

    async def _check_all(self, body: bytes) -> Recorder | None:
        await self.check_url()
        inputs, exempt = self._inputs, self._guard.exempt
        inputs.body = body
        try:
            if self._strict and self.rule.takes:
                self._headers = screening.taken_as(self.rule.takes, self._headers)
            await inputs.read_body(self._headers, self._gateway.settings.limits, self._policy.strict)
        except Refusal:
            if self._strict or not exempt or (self.rule.parcels and not self._guard.user.platform_admin):
                raise
        await self._check_named(in_body=True)
        mention = self.rule.all_if_empty
        if mention and not exempt and not self._ids_at(mention):
            await self._name_all(mention)
        if not self.rule.changes_owners:
            return None
        doubt_seconds = self._gateway.settings.proxy.silence_seconds
        return Recorder(self._guard, self._lists, self._policy, self.rule, inputs, doubt_seconds)

    async def _name_all(self, mention: Mention) -> None:
        guard, collection = self._guard, mention.collection
        in_sight = await self._sieve.in_sight(collection)
        allowed = [one for one in in_sight if guard.verdict(mention.action, guard.owner_of(collection, one)).allowed]
        if not allowed:
            raise NotFound(f"There is no {collection.name} to run this on.")
        self._inputs.fill(mention, allowed)

    async def check(self, body: bytes) -> None:
        if recorder := await self._check_all(body):
            await recorder.check()

    # Forwarding

    async def read(self, relocate: Callable[[str], str]) -> Reply:
        return await self.write(SYSTEM, b"")

    async def write(self, actor: Actor, body: bytes) -> Reply:
        recorder = await self._check_all(body)
        try:
            reply = await (self._paged() if self._filters and self.rule.paging else self._whole(actor, recorder))
        except NoList as failure:
            reply = self._failure(failure.reply)
        if self._guard.action == "view":
            self.confirm()
        return reply

    async def _paged(self) -> Reply:
        most_pages = self._gateway.settings.limits.list_pages
        listing = Listing(self._guard, self._sieve, self.rule, self._inputs.query, self._send, most_pages)
        return await listing.reply(self._own_url(), self._policy.accept)

    def _own_url(self) -> str:
        return f"{self._public_url()}/api/proxy/{self._match.service.proxy_name}/{self._match.path}"

    async def _whole(self, actor: Actor, recorder: Recorder | None) -> Reply:
        rule = self.rule
        reply = await (recorder.around(actor, self._send) if recorder else self._send())
        if reply.status >= 300:
            return self._failure(reply)
        if self._strict:
            screening.screen(rule, reply)
        if self._relinks and rule.paging:
            pages.relink(reply, rule.paging, self._own_url())
        if self._filters:
            reply.headers = screening.kept(rule, reply.headers)
            if self._strict and rule.shows_list and not (reply.body or self.is_write):
                reply = Reply(200, [("Content-Type", bodies.JSON)], b"null")
            try:
                reply.body = reply.body and await self._sieve.shown(reply.body)
            except Hidden:
                raise self._not_shown() from None
        return reply

    def _not_shown(self) -> Hidden:
        assert self.rule.shows
        named = next(
            (got for want, got in zip(self.rule.segments, self._match.segments, strict=True) if want != got), ""
        )
        return screening.as_missing(self._policy, self.rule, self.rule.shows.collection, False, named)

    def _failure(self, reply: Reply) -> Reply:
        """A redirect is one too, unless it follows a create."""
        rule = self.rule
        if rule.shows and self._filters and reply.status in screening.missing_statuses(self._policy, rule):
            refusal = self._not_shown()
            refusal.is_denial, refusal.cause = False, ""
            raise refusal
        if self._filters:
            reply.headers = harmless(reply.headers)
        if self._strict:
            screening.screen(rule, reply)
            if self._filters:
                screening.require_no_detour(rule, reply, self._match.path)
            if not self._guard.exempt and self._sieve.shows_hidden(reply.body):
                raise screening.withheld(reply.status, reply.headers)
        return reply

    async def _send(self, query: str | None = None) -> Reply:
        self.confirm()
        if self._abandoned and not self.written:
            raise Refusal("The request ended before it was forwarded.")
        self.written = self.is_write
        body = self._inputs.body
        is_large = len(body) > SLICE_BYTES
        exchange = self._exchange = self._gateway.client.exchange(
            self._match.upstream.origin,
            "GET" if self._method == "HEAD" else self._method,
            self._target(self._inputs.query if query is None else query),
            self._outgoing(),
            None if is_large else body,
            len(body) if is_large else None,
        )
        if self.is_write:
            exchange.send_once()
        return await reply_to(exchange, self._gateway.settings.limits.scoped_answer_bytes, body if is_large else None)

    def _target(self, query: str) -> str:
        return f"{self._match.upstream.path}/{self._match.path}{query and '?'}{query}"

    def _outgoing(self) -> Headers:
        headers = self._headers
        if self._strict:
            headers = screening.sent(self._policy, self.rule, headers)
        elif self._filters or self._relinks or self.rule.returns:
            headers = asking_for(screening.accept_of(self._policy), headers)
        if self._inputs.body and not any(name == "Content-Type" for name, _ in headers):  # `fill` has made it
            headers = [*headers, ("Content-Type", bodies.JSON)]
        return headers

    # Streaming

    def forwarded(self) -> tuple[str, Headers]:
        return self._target(self._inputs.query), self._outgoing()

    def require_passable(self, status: int, headers: Headers) -> None:
        if self._strict:
            screening.require_passable(self.rule, status, headers)
