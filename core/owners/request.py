"""One request to a service with a policy, from the check before it to the filtered answer after it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

from gatekeeper.core.access import admission
from gatekeeper.core.errors import BadGateway, Forbidden, Hidden, Invalid, NotFound, Refusal
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import SYSTEM, Actor
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.inputs import Inputs, unjudgeable
from gatekeeper.core.owners.lists import Lists
from gatekeeper.core.owners.recording import Recorder
from gatekeeper.core.owners.showing import Sieve
from gatekeeper.core.pacing import SLICE_BYTES
from gatekeeper.core.policies import ids, reading
from gatekeeper.core.policies.rules import Mention
from gatekeeper.core.registry.router import Match
from gatekeeper.core.wall.judge import Judge
from gatekeeper.core.wall.replies import Reply, asking_for, harmless
from gatekeeper.core.wall.sending import reply_to
from gatekeeper.stores.records import Owner
from gatekeeper.upstream.answer import Headers
from gatekeeper.upstream.exchange import Exchange

_EVERYONES = Owner(id="", common=True)  # stands for all that a route may touch, where that cannot be told


class PolicyRequest:
    body_setting = "judged_write_bytes"

    def __init__(self, gateway: Gateway, judge: Judge, match: Match, method: str, query: str, headers: Headers) -> None:
        """`headers` are those that an unjudged request would carry upstream, in Tornado's spelling."""
        service, segments, shape = match.service, match.segments, match.route.shape
        self._gateway = gateway
        self._match = match
        self._method = method
        self._headers = headers
        self._policy = policy = reading.read(service.policy)
        self._guard = guard = Guard(judge, admission.action_of(service, method, segments, shape))
        rule = policy.described(method, segments, shape) or policy.by_path(method, segments, shape, guard.action)
        self.rule = rule
        self._inputs = Inputs(rule, segments, query)
        self._exchange: Exchange | None = None
        self._abandoned = False
        self._filters = not guard.exempt and bool(rule.shows or rule.masks)
        judges_body = bool(rule.body_pointers) and not guard.user.platform_admin
        self.streams = not (
            rule.changes_owners or self._filters or judges_body or (rule.all_if_empty and not guard.exempt)
        )
        self.is_write = method not in ("GET", "HEAD", "OPTIONS") or guard.action != "view" or rule.changes_owners
        self.is_list = self._filters and rule.shows is not None and rule.shows.pointer.is_list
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
        if self.rule.keeps_apart or not self.rule.described:
            self._guard.confirm()

    # Checking

    async def check_url(self) -> None:
        guard, rule = self._guard, self.rule
        if not guard.exempt:
            self._inputs.require_plain()
            self._require_open_route()
        if self._policy.seeded and (not guard.exempt or guard.action != "view" or rule.changes_owners):
            await self._find_seeds()
        if rule.needs or rule.parcels:
            await self._check_named(in_body=False)

    def _require_open_route(self) -> None:
        rule, match = self.rule, self._match
        if rule.admins_only:
            self._require_admin(rule.admins_only)
        if rule.described or rule.needs:
            return
        if self._policy.resembles(self._method, match.segments, match.route.shape):
            raise unjudgeable("its path is nearly that of another route")
        if self._guard.action != "view" and f"{self._method} {match.route.shape}" not in match.service.allowed_routes:
            self._require_admin("The service's policy does not describe this route, and no admin has allowed it.")

    def _require_admin(self, why: str) -> None:
        if not self._guard.verdict("edit", _EVERYONES).allowed:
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
        for mention in () if guard.exempt else self.rule.needs:
            if (mention.pointer.source == "body") == in_body:
                await guard.require(mention.action, mention.collection, self._ids_at(mention))
        for pointer in () if guard.user.platform_admin else self.rule.parcels:
            if (pointer.source == "body") == in_body:
                await guard.require_parcels(inputs.given(pointer), guard.action != "view" or self.rule.changes_owners)

    def _ids_at(self, mention: Mention) -> list[str | None]:
        collection, pointer = mention.collection, mention.pointer
        values = self._inputs.given(pointer)
        if not values and mention == self.rule.all_if_empty:
            return []
        if collection.ids in ("text", "caseless"):  # where even an empty one is a name
            values = [value for value in self._inputs.at(pointer) if value is not None]
        if not values and mention.action != "view":
            raise Invalid(f"{pointer} must name the record to change.", code="unjudgeable")  # or it may mean all
        return [ids.spelled(collection.ids, value) for value in values]

    async def _check_all(self, body: bytes) -> Recorder | None:
        await self.check_url()
        inputs, exempt = self._inputs, self._guard.exempt
        inputs.body = body
        try:
            await inputs.read_body(self._headers, self._gateway.settings.limits)
        except Refusal:
            if not exempt or (self.rule.parcels and not self._guard.user.platform_admin):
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
        reply = await (recorder.around(actor, self._send) if recorder else self._send())
        if not self._guard.exempt and self.rule.shows and reply.status in (404, self.rule.missing):
            raise NotFound(Hidden().message)
        if self._filters and reply.status < 300 and reply.body:
            reply.body = await self._sieve.shown(reply.body)
        if self._guard.action == "view":
            self.confirm()
        return reply

    async def _send(self) -> Reply:
        self.confirm()
        if self._abandoned:
            raise Refusal("The request ended before it was forwarded.")
        self.written = self.is_write
        match, query, body = self._match, self._inputs.query, self._inputs.body
        limit, is_large = self._gateway.settings.limits.scoped_answer_bytes, len(body) > SLICE_BYTES
        exchange = self._exchange = self._gateway.client.exchange(
            match.upstream.origin,
            "GET" if self._method == "HEAD" else self._method,
            f"{match.upstream.path}/{match.path}{query and '?'}{query}",
            self._outgoing(),
            None if is_large else body,
            len(body) if is_large else None,
        )
        if self.is_write:
            exchange.send_once()
        reply = await reply_to(exchange, limit, body if is_large else None)
        if self._filters:
            reply.headers = harmless(reply.headers)
        return reply

    def _outgoing(self) -> Headers:
        headers = self._headers
        if self._filters or self.rule.returns:
            headers = asking_for("application/json", headers)
        if self._inputs.body and not any(name == "Content-Type" for name, _ in headers):  # `fill` has made it
            headers = [*headers, ("Content-Type", "application/json")]
        return headers
