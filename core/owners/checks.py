"""All that is checked of a request under a policy, before anything of it is forwarded."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

from gatekeeper.core.access import admission
from gatekeeper.core.errors import BadGateway, Forbidden, Hidden, Invalid, NotFound, Refusal
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import ledger, strict_mode
from gatekeeper.core.owners.client import ServiceClient
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.owners.ids.naming import Names
from gatekeeper.core.owners.inputs import Inputs, unjudgeable
from gatekeeper.core.owners.reads.filters import AnswerFilter
from gatekeeper.core.owners.reconciler import Reconciler
from gatekeeper.core.owners.writes import placing
from gatekeeper.core.owners.writes.recording import Recorder
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.rules import Collection, Mention, Policy, Rule
from gatekeeper.core.registry.router import Match
from gatekeeper.core.wall.judge import Judge
from gatekeeper.core.wall.placing import across_tenants
from gatekeeper.stores.records import Owner, tag_of
from gatekeeper.upstream.answer import Headers


class CheckedRequest:
    def __init__(
        self,
        gateway: Gateway,
        judge: Judge,
        match: Match,
        method: str,
        query: str,
        headers: Headers,
        has_body: bool,
        place: str,
    ) -> None:
        service, segments, shape = match.service, match.segments, match.route.shape
        self._gateway = gateway
        self._match = match
        self._method = method
        self._headers = headers
        self._place = place
        self._policy = policy = reading.offered_for(service)
        self._guard = guard = Guard(judge, admission.action_of(service, method, segments, shape))
        rule = policy.described(method, segments, shape) or policy.by_path(method, segments, shape, guard.action)
        self._is_on = bool(service.policy)
        self.rule = rule = rule if self._is_on else _while_off(policy, rule)
        self._is_bound = self._is_on and not guard.user.platform_admin
        self._strict = strict = policy.strict and rule.described and self._is_bound
        # To some servers a semicolon begins another key, which nobody would have checked.
        self._inputs = Inputs(rule, segments, query.replace(";", "%3B") if strict else query)
        self._tagged = [one for one in rule.collections if one in policy.tagged] if policy.tagged else []
        judges_body = self._is_bound and bool(rule.body_pointers or (has_body and (rule.body or rule.takes)))
        self._edited = rule.refingerprints if has_body or not rule.file else []
        self._fresh: set[str] = set()  # the keys of the tagged names that this request begins
        fills = rule.all_if_empty and not guard.exempt
        self.streams = not (
            rule.changes_owners or judges_body or fills or self._edited or (self._tagged and rule.body_pointers)
        )

    @cached_property
    def _lists(self) -> ServiceClient:
        authorization = next(value for name, value in self._headers if name == "Authorization")
        return ServiceClient(self._gateway, self._match.service, self._policy, authorization, self._match.upstream)

    @cached_property
    def _reconciler(self) -> Reconciler:
        return Reconciler(self._guard.state, self._match.service, self._lists, may_be_partial=bool(self._inputs.query))

    @cached_property
    def _answer_filter(self) -> AnswerFilter:
        return AnswerFilter(self._guard, self._lists, self._policy, self.rule, self._inputs, self._reconciler)

    def confirm(self) -> None:
        if self.rule.keeps_apart or self._policy.strict or not self.rule.described:
            self._guard.confirm()

    async def check_url(self) -> None:
        guard, rule = self._guard, self.rule
        if not guard.exempt or (self._policy.strict and self._is_bound):
            self._inputs.require_plain()
            self._require_open_route()
        if self._strict and rule.query:
            rule.query.require(self._inputs.query)
        if self._policy.seeded and self._is_on and (not guard.exempt or guard.action != "view" or rule.changes_owners):
            await self._find_seeds()
        if rule.needs or rule.parcels:
            await self._check_named(in_body=False)
        if self.streams and rule.needs:
            await self._verify()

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
        guard, inputs, rule = self._guard, self._inputs, self.rule
        for mention in rule.needs:
            if (mention.pointer.source == "body") == in_body:
                await self._require(mention)
        for pointer in rule.parcels:
            if (pointer.source == "body") == in_body:
                if not guard.user.platform_admin:
                    is_placed = guard.judge.caller().apart and any(one.kind for one in rule.made)
                    stored = (guard.action != "view" or rule.changes_owners) and not is_placed
                    await guard.require_parcels(inputs.given(pointer), stored)
                guard.note_parcels(inputs.given(pointer))
        if guard.action != "view" and self._is_bound and len(guard.tenants_named()) > 1:
            raise across_tenants()

    async def _require(self, mention: Mention) -> None:
        if self._strict and mention.pointer.source != "path" and mention != self.rule.all_if_empty:
            self._inputs.require_given(mention.pointer)
        if mention.collection in self._tagged:
            await self._resolve(mention)
        if self._guard.exempt:
            self._guard.note_shown(self._owners_at(mention).values())
        else:
            with self._as_missing(mention):
                await self._guard.require(mention.action, mention.collection, self._ids_at(mention))

    @contextmanager
    def _as_missing(self, mention: Mention) -> Iterator[None]:
        try:
            yield
        except Hidden:
            is_reference = mention.pointer.source != "path" and mention.action != "delete"
            named = next(iter(self._inputs.given(mention.pointer)), "")
            raise strict_mode.as_missing(self._policy, self.rule, mention.collection, is_reference, named) from None

    def _ids_at(self, mention: Mention) -> list[str | None]:
        collection, pointer = mention.collection, mention.pointer
        values = self._inputs.given(pointer)
        if not values and mention == self.rule.all_if_empty:
            return []
        if collection.ids in ("text", "caseless") and not self._policy.strict:  # where even an empty one is a name
            values = [value for value in self._inputs.at(pointer) if value is not None]
        may_mean_all = mention.action != "view" or mention == self.rule.all_if_empty
        if may_mean_all and values and "" in self._inputs.at(pointer) and "" not in values:  # some read only one
            raise Invalid(f"{pointer} has an empty value beside its ids.", code="unjudgeable")
        if not values and mention.action != "view" and not pointer.optional:
            raise Invalid(f"{pointer} must name the record to change.", code="unjudgeable")  # or it may mean all
        return [collection.id_in(value) for value in values]

    async def _verify(self) -> None:
        """A number may have passed to another record. Where the answer is that record, it is the answer that shows."""
        guard, rule = self._guard, self.rule
        for mention in rule.needs:
            collection = mention.collection
            is_shown = rule.shows and rule.shows.collection == collection and not rule.shows_list
            if collection.fingerprint and not (is_shown and guard.action == "view" and len(rule.needs) == 1):
                if not guard.exempt:
                    is_lacking = await self._compare(collection, filter(None, self._ids_at(mention)))
                    with self._as_missing(mention):
                        if is_lacking:
                            raise Hidden
                        guard.confirm()
                elif mention in self._edited:  # or an old owner would get the fingerprint of the record that is there
                    await self._compare(collection, self._owners_at(mention))

    async def _compare(self, collection: Collection, record_ids: Iterable[str]) -> bool:
        """With their fingerprints. Returns whether the service lacks one of them."""
        wanted = [*dict.fromkeys(record_ids)]
        records = await self._lists.by_ids(collection, wanted) if wanted else {}
        await self._reconciler.go_through(collection, list(records.items()))
        if doubted := {one: raw for one, raw in records.items() if not self._guard.matches(collection, one, raw)}:
            await self._answer_filter.look_again(collection, doubted)
        return len(records) < len(wanted)

    def _owners_at(self, mention: Mention) -> dict[str, Owner]:
        """Of those records that have one."""
        record_ids = filter(None, map(mention.collection.id_in, self._inputs.at(mention.pointer)))
        return {one: owner for one in record_ids if (owner := self._guard.owner_of(mention.collection, one))}

    # Names

    def _names_at(self, mention: Mention) -> dict[str, str]:
        """Each text, with its one spelling."""
        texts = (value for value in self._inputs.at(mention.pointer) if isinstance(value, str))
        return {text: name for text in texts if (name := mention.collection.id_in(text)) is not None}

    def _rename(self, mention: Mention, meant: dict[str, str]) -> None:
        """A name keeps its spelling behind its tag."""
        given = self._names_at(mention)
        changed = {
            text: tag_of(one) + text if tags.bare(one) == given[text] else one
            for text, one in meant.items()
            if one != given[text]
        }
        if changed:
            self._inputs.rename(mention.pointer, changed)

    async def _resolve(self, mention: Mention) -> None:
        guard, collection = self._guard, mention.collection
        given = self._names_at(mention)
        meant = Names(guard, collection).resolve_each(given)
        if guard.action != "view" or not all(guard.owner_of(collection, one) for one in meant.values()):
            await self._reconciler.once(collection)
            await guard.state.catch_up_unless_away()
            meant = Names(guard, collection).resolve_each(given)
        self._rename(mention, meant)

    async def _choose(self, mention: Mention, owner: Owner) -> None:
        guard, collection = self._guard, mention.collection
        await self._reconciler.once(collection)
        await guard.state.catch_up_unless_away()
        names, new = Names(guard, collection), ledger.like(owner, "", collection)
        found = {
            text: (name, names.existing(name, new, bool(self._place))) for text, name in self._names_at(mention).items()
        }
        # Whoever sees records that have no owner goes on adding to those.
        sees_unowned = not all(one for _, one in found.values()) and guard.reaches(None)
        listed = await self._lists.of(collection) if sees_unowned and self._is_on else {}

        def fresh(name: str) -> str:
            is_from_before = name in listed and guard.owner_of(collection, name) is None
            return name if is_from_before or not self._is_on else names.fresh(name, new)

        begun = {text: fresh(name) for text, (name, one) in found.items() if not one}
        self._fresh.update(ledger.key_of(guard.service, collection, one) for one in begun.values())
        self._rename(mention, {text: one or begun[text] for text, (_, one) in found.items()})

    # The body

    async def _check_all(self, body: bytes) -> Recorder | None:
        await self.check_url()
        guard, inputs, rule = self._guard, self._inputs, self.rule
        inputs.body = body
        try:
            if self._strict and rule.takes:
                self._headers = strict_mode.taken_as(rule.takes, self._headers)
            await inputs.read_body(self._headers, self._gateway.settings.limits, self._policy.strict, self._strict)
        except Refusal:
            if self._strict or not guard.exempt or (rule.parcels and self._is_bound):
                raise
        await self._check_named(in_body=True)
        owner = await placing.new_owner(guard, rule.made, self._place) if rule.made else None
        if not self.streams:
            await self._verify()
        if (mention := rule.all_if_empty) and not guard.exempt and not self._ids_at(mention):
            await self._name_all(mention)
        for mention in rule.chooses:
            if owner and mention.collection in self._tagged:
                await self._choose(mention, owner)
            if mention.collection.fingerprint:
                await self._compare(mention.collection, self._owners_at(mention))
        if not rule.changes_owners:
            return None
        doubt_seconds = self._gateway.settings.proxy.silence_seconds
        return Recorder(guard, self._lists, self._policy, rule, inputs, doubt_seconds, owner, self._fresh)

    async def _name_all(self, mention: Mention) -> None:
        guard, collection = self._guard, mention.collection
        in_sight = await self._answer_filter.in_sight(collection)
        allowed = [one for one in in_sight if guard.verdict(mention.action, guard.owner_of(collection, one)).allowed]
        if not allowed:
            raise NotFound(f"There is no {collection.name} to run this on.")
        self._inputs.fill(mention, allowed)
        guard.note_listed(collection, allowed)

    async def check(self, body: bytes) -> None:
        if recorder := await self._check_all(body):
            await recorder.check()


def _while_off(policy: Policy, rule: Rule) -> Rule:
    """What is left to do while a policy is off: tagged names still open their records, and writes are noted."""
    chooses = tuple(one for one in rule.chooses if one.collection in policy.tagged)
    shows = rule.shows if rule.shows and rule.shows.collection in policy.tagged else None
    noted = (*rule.deletes, *rule.refingerprints)
    needs = tuple(one for one in rule.needs if one in noted or one.collection in policy.tagged)
    return Rule(method=rule.method, path=rule.path, needs=needs, chooses=chooses, shows=shows, described=rule.described)


def matters_while_off(view: View, match: Match, method: str) -> bool:
    """Only where there are owners to keep true."""
    service = match.service
    if not (service.former_policy and view.holdings.has_service(service.id)):
        return False
    policy = reading.offered_for(service)
    rule = policy.described(method, match.segments, match.route.shape)
    return rule is not None and bool(_while_off(policy, rule).collections)
