"""Why may this user make this request, or why not? Runs the proxy's own steps, and never sends a write."""

import re
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import quote, urlsplit

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access import admission
from gatekeeper.core.access.audience import services_by_place, target_of
from gatekeeper.core.access.callers import Caller, caller_for
from gatekeeper.core.access.decision import Target, Verdict, decide
from gatekeeper.core.auth.short_session import short_session
from gatekeeper.core.directory import grants, guests, scopes, shares
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import BadGateway, Forbidden, Invalid, Refusal, Unavailable
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.farms.farmcalendar import Kind
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.entries import describe
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import targets
from gatekeeper.core.owners.request import PolicyRequest
from gatekeeper.core.places import placeable
from gatekeeper.core.places.placeable import Item
from gatekeeper.core.policies import reading
from gatekeeper.core.proxy.engines import judged
from gatekeeper.core.registry.router import METHODS, Match
from gatekeeper.core.text import bodies, expiry
from gatekeeper.core.wall.judge import Finding
from gatekeeper.core.wall.placing import tenant_of
from gatekeeper.stores.records import ACTIONS, Action, Farm, Parcel, Record, Role, Service, User

MAX_FINDINGS = 12

_GUEST_NOTES = {
    "waiting": "The guest has yet to be confirmed, so their grants do not count.",
    "ended": "Their time as a guest has ended.",
}


_OURS_ALONE = (
    "Only this tenant's grants are counted. If they may add in other tenants too, what names no place is theirs alone."
)
_ELSEWHERE = "elsewhere"  # for a guest's own tenant, of which a host is told nothing

# A refusal's words are those that the caller gets. Here someone else reads them.
_ABOUT_THEM = {
    "you do not have": "{} does not have",
    "you have": "{} has",
    "you may": "{} may",
    "you make": "{} makes",
    "your tenant": "their tenant",
    "your host": "their host",
    "your rights": "{}'s rights",
    "the user": "{}",
}
_TO_THEM = re.compile(rf"\b({'|'.join(_ABOUT_THEM)})\b", re.I)


class _NotForHosts(Invalid):
    """What a guest may do outside the host's records depends on their own tenant, so a host gets no verdict on it."""


class Explanation(Struct):
    allowed: bool = False
    facts: list[tuple[str, str]] = []  # a label and its text, in the order in which the proxy meets them
    refused: tuple[Action, Target] | None = None  # what `decide` said no to, if the asking admin may know it

    def facts_about(self, user: User) -> list[tuple[str, str]]:
        """As an admin reads them: with the user's name in place of "you"."""
        name, sentences = user.full_name or user.username, ("missing", "reason", "answer", "note")
        return [(label, about(name, fact) if label in sentences else fact) for label, fact in self.facts]


class MissingGrant(Struct, frozen=True):
    role: Role
    scope: str  # "tenant", "farm:UUID" or "parcel:UUID". Empty: any will do, so the admin must choose


def about(name: str, words: str) -> str:
    return _TO_THEM.sub(lambda found: _ABOUT_THEM.get(found[0].lower(), found[0]).format(name), words)


async def explain(
    gateway: Gateway, actor: Actor, user_id: str, method: str, url: str, body: bytes = b"", place: str = ""
) -> Explanation:
    """`body` is JSON, and `place` the farm or parcel that a create asks for, by scope or by name.

    Raises, and does not guess, if the service or the store cannot be reached.
    """
    authority = Authority(gateway.state.view, actor)
    user = gateway.state.view.users.get(user_id)
    if user is None or not authority.knows(user):
        user = authority.find(gateway.state.view.users, user_id, "user")
    method = method.strip().upper()
    if method not in METHODS:
        raise Invalid.field("method", f"The method must be one of {', '.join(METHODS)}.")
    path, query = _split(url)
    inquiry = _Inquiry(
        gateway, authority, user, scopes.scope_of(scopes.named(authority, place, "place")) if place else ""
    )
    try:
        await inquiry.follow(method, path, query, body)
    except (BadGateway, Unavailable, _NotForHosts):
        raise
    except Refusal as refusal:
        return Explanation(False, [*inquiry.facts, ("answer", f"{refusal.status} {refusal.message}")], inquiry.refused)
    return Explanation(True, inquiry.facts)


def explain_place(authority: Authority, user: User, action: str, place: Farm | Parcel) -> Explanation:
    """For the records on a farm or parcel. The user must be one whom the authority knows."""
    view = authority.view
    what = f"{place.kind} {scopes.full_name(view, place)}"
    explanation = _explain_target(authority, user, action, target_of(view, place), what)
    tenant = view.tenants.get(tenant_of(view, place))
    if tenant and tenant.farms_apart and can_sign_in(view, user):
        caller, by_word = _caller_of(authority, user), dict[str, list[str]]()
        for service in services_by_place(view, tenant.id):
            verdict = decide(caller, _action(action), targets.at_place(view, service, place))
            by_word.setdefault("Allowed" if verdict.allowed else "Refused", []).append(service.name)
        explanation.facts += [("elsewhere", f"{word} in {', '.join(names)}.") for word, names in by_word.items()]
    return explanation


def explain_record(gateway: Gateway, authority: Authority, user: User, action: str, item: Item) -> Explanation:
    """For a record that the authority manages."""
    target = placeable.target_of(gateway, item)
    what = f"{item.collection} {item.name} in {item.service.name}: {_in_words(authority, target)}"
    explanation = _explain_target(authority, user, action, target, what)
    if not (item.service.policy or placeable.is_calendar(item.service)):
        explanation.facts.append(("note", "That holds once the service's policy is on."))
    return explanation


def _action(action: str) -> Action:
    known = next((one for one in ACTIONS if one == action), None)
    if known is None:
        raise Invalid.field("action", "Choose one of view, add, edit and delete.")
    return known


def _explain_target(authority: Authority, user: User, action: str, target: Target, what: str) -> Explanation:
    view, known, facts = authority.view, _action(action), [("record", f"{action} on {what}")]
    try:
        caller = _caller_of(authority, user)
    except Forbidden as refusal:
        return Explanation(False, [*facts, ("missing", refusal.message)])
    verdict = decide(caller, known, target)
    facts.append(_ground(view, verdict, target))
    if not verdict.allowed:
        facts += (("note", note) for note in _near_misses(view, user, target))
    return Explanation(verdict.allowed, facts, None if verdict.allowed else (known, target))


def missing_grant(view: View, actor: Actor, user: User, action: Action, target: Target) -> MissingGrant | None:
    """The weakest role, on the narrowest scope, that would turn a refusal. Each is tried on a draft that is dropped."""
    tenant_id = target.tenant_id or Authority(view, actor).tenant_id or user.tenant_id
    place = view.parcels.get(target.parcel_id) or view.farms.get(target.farm_id)
    where: grants.GrantFields = {"scope_type": "tenant"}
    if place is not None:
        where = {"scope_type": "farm" if isinstance(place, Farm) else "parcel", "scope_id": place.id}
    for role in sorted(view.roles.where(tenant_id=tenant_id or ""), key=lambda role: (len(role.actions), role.name)):
        if role.service_id in (target.service.id, FARM_CALENDAR) and action in role.actions:
            draft = Draft(view, actor)
            with suppress(Refusal):
                grants.create(draft, {"role_id": role.id, "user_id": user.id, "expires_at": None, **where})
                if decide(_caller_of(Authority.of(draft), user), action, target).allowed:
                    is_open = target.kind == "service" and target.service.access == "scoped"
                    return MissingGrant(role, scopes.scope_of(place) if place else "" if is_open else "tenant")
    return None


def _near_misses(view: View, user: User, target: Target) -> Iterator[str]:
    """What the user has there that does not count, or does not suffice."""
    guest = guest_in(view, target.tenant_id, user.id)
    if guest is None and user.tenant_id != target.tenant_id:
        yield "The user is neither in that place's tenant nor its guest."
        return
    if guest and (note := _GUEST_NOTES.get(guests.state_of(view, guest))):
        yield note
    for grant in view.grants.where(tenant_id=target.tenant_id or ""):
        is_theirs = grant.user_id == user.id or grant.group_id in user.group_ids
        role = view.roles[grant.role_id]
        if (
            is_theirs
            and role.service_id in (target.service.id, FARM_CALENDAR)
            and grant.scope_id in ("", target.farm_id, target.parcel_id)
        ):
            gives = (
                f"ended at {expiry.written(grant.expires_at)}"
                if expiry.has_ended(grant)
                else f"has {', '.join(role.actions)}"
            )
            yield f"The grant {describe(view, grant)} {gives}."
    for share in view.shares.where(user_id=user.id):
        if share.tenant_id == target.tenant_id and share.scope_id in (target.farm_id, target.parcel_id):
            gives = ", ".join(shares.actions_of(view, share)) or "nothing: it has ended, or the sharer lacks that now"
            yield f"The share {describe(view, share)} gives {gives}."


def _caller_of(authority: Authority, user: User) -> Caller:
    """A tenant admin is told only of what their own tenant gives."""
    view = authority.view
    if not can_sign_in(view, user):
        if not authority.covers(user):
            raise Forbidden("The guest cannot sign in.", status=401)
        why = (
            "The user's account has ended."
            if expiry.has_ended(user)
            else "The user, or the user's tenant, is disabled."
        )
        raise Forbidden(why, status=401)
    caller = caller_for(view, user, within=authority.tenant_id)
    if authority.platform:
        return caller
    seen_as = replace(caller.user, tenant_id=caller.user.tenant_id or _ELSEWHERE)
    return replace(caller, user=seen_as, maybe_admin=user.was_guest)  # which closes what is a guest's own


def _ground(view: View, verdict: Verdict, target: Target | None = None) -> tuple[str, str]:
    right = verdict.right
    if verdict.code == "not_owned" and target and target.sort:  # the caller is told less
        needed = "there" if target.farm_id else "in its tenant" if target.sort == "reference" else "on the whole tenant"
        return "missing", f"The user has no grant with 'view' {needed}, so to them the record does not exist."
    if right is None:
        return "reason" if verdict.allowed else "missing", verdict.reason
    if right.share_id:
        return "share", describe(view, view.shares.get(right.share_id))
    if right.grant_id is None:
        return ("reason", f"The user is {'read-only' if right.source == 'read_only' else 'a tenant admin'}.")
    return "grant", describe(view, view.grants.get(right.grant_id))


def _split(url: str) -> tuple[str, str]:
    """A whole URL will do, and so will a path that begins at the service's name."""
    try:
        parts = urlsplit(quote(url.strip(), safe="%/:?=&,@;+!$'()*[]~"))
    except ValueError:
        raise Invalid.field("path", "That is not a path or a URL.") from None
    before, found, after = f"/{parts.path}".partition("/api/proxy/")
    return (after if found else before.lstrip("/")), parts.query


class _Inquiry:
    def __init__(self, gateway: Gateway, authority: Authority, user: User, place: str) -> None:
        self._place = place
        self.facts: list[tuple[str, str]] = []
        self.refused: tuple[Action, Target] | None = None
        self._gateway = gateway
        self._view = gateway.state.view
        self._authority = authority
        self._user = user

    async def follow(self, method: str, path: str, query: str, body: bytes) -> None:
        caller = _caller_of(self._authority, self._user)
        match = self._gateway.router.match(method, path)
        service = match.service
        if not (self._authority.covers(self._user) or self._may_be_ours(method, match)):
            raise _NotForHosts.field("path", "For a guest, you can ask only about your own farms' records.")
        self.facts.append(("route", f"{match.route.endpoint} of {service.name} ({service.code}, {service.access})"))
        action = admission.action_of(service, method, match.segments, match.route.shape)
        self.facts.append(("action", action))
        verdict = admission.admit(caller, service, method, match.segments, match.route.shape)
        if verdict.allowed and (service.access == "scoped" or service.policy) and not caller.user.platform_admin:
            async with short_session(self._gateway, self._user, live=bool(service.policy)) as authorization:
                await self._follow_records(caller, match, method, query, body, authorization)
        if not any(label in ("grant", "share", "reason") for label, _ in self.facts):  # no record had to be judged
            self.facts.append(_ground(self._view, verdict))
        if not verdict.allowed:
            self.refused = action, self._aim_of(service, path)
        verdict.enforce()

    def _aim_of(self, service: Service, path: str) -> Target:
        """Of a request that was refused before any record was read."""
        ours = list(filter(self._authority.covers, scopes.places_in(self._view, path)))
        return target_of(self._view, ours[0]) if ours and service.id == FARM_CALENDAR else Target(service)

    def _may_be_ours(self, method: str, match: Match) -> bool:
        """Whether the request is about records, of which some may be the asking tenant's."""
        service = match.service
        if not (service.policy and self._authority.covers(service)):
            return service.access == "scoped"
        rule = reading.read(service.policy).described(method, match.segments, match.route.shape)
        return rule is not None and bool(rule.collections or rule.parcels)

    async def _follow_records(
        self, caller: Caller, match: Match, method: str, query: str, body: bytes, authorization: str
    ) -> None:
        findings: list[Finding] = []
        headers = [("Authorization", authorization), ("Content-Type", bodies.JSON)]
        request = judged(self._gateway, lambda: caller, match, method, query, headers, findings, place=self._place)
        assert request is not None
        new = None
        try:
            if request.streams:
                await request.check_url()
            else:
                await (request.check(body) if request.is_write else request.read(str))
            if isinstance(request, PolicyRequest):
                findings[:] = [one for one in findings if one[2].allowed]  # it only looked at the others
                new = _new_record(caller, match, request, findings) if request.rule.made else None
            elif method == "POST" and caller.apart:
                new = self._new_in_calendar(caller, match, findings)
        finally:
            self._report(findings, is_list=request.is_list)
            if request.is_write and not (request.streams or body) and method != "DELETE":
                self.facts.append(("note", "No body was given. What a body names is checked too."))
        if new is not None:
            self._report_new(new)

    def _new_in_calendar(self, caller: Caller, match: Match, findings: list[Finding]) -> Target | None:
        """For one that names no parcel. Only such a create asks for `add` in a tenant as a whole."""
        added = [target for action, target, _ in findings if action == "add"]
        whole = next((target for target in reversed(added) if target.kind == "tenant"), None)
        if whole is None or whole.tenant_id not in caller.apart:
            return whole
        if self._gateway.catalog.kind_of(farmcalendar.resource_at(match.segments).collection) is not Kind.LINKED:
            return replace(whole, sort="reference", maker_id=caller.user.id)
        return next((one for one in added if one.farm_id), replace(whole, sort="farm", maker_id=caller.user.id))

    def _report_new(self, new: Target) -> None:
        if not self._authority.platform and new.tenant_id != self._authority.tenant_id:
            raise _NotForHosts.field("place", "That would make no record of your tenant's. Name one of your places.")
        self.facts.append(("new", f"It would be {'on ' * bool(new.farm_id)}{_in_words(self._authority, new)}."))
        if not (self._authority.platform or self._place):
            self.facts.append(("note", _OURS_ALONE))

    def _report(self, findings: list[Finding], is_list: bool) -> None:
        if is_list:
            self.facts.append(("record", "A list: each record is judged, and only those in scope are kept."))
            self.facts += dict.fromkeys(_ground(self._view, verdict) for *_, verdict in findings if verdict.allowed)
            return
        outlines = [finding for finding in findings if finding[1].kind == "farm_outline" and finding[2].allowed]
        shown = outlines or list(filter(self._may_tell, findings))[-MAX_FINDINGS:]
        self.refused = next(((action, target) for action, target, verdict in shown[::-1] if not verdict.allowed), None)
        told = [
            (("record", f"{action} on {_in_words(self._authority, target)}"), _ground(self._view, verdict, target))
            for action, target, verdict in shown
        ]
        self.facts += (fact for pair in dict.fromkeys(told) for fact in pair)

    def _may_tell(self, finding: Finding) -> bool:
        """To a tenant admin, another tenant's record must look like one that does not exist."""
        _, target, verdict = finding
        known = self._authority.platform or target.tenant_id == self._authority.tenant_id or target.kind == "common"
        return verdict.allowed or (known and target.kind != "farm_outline")


def _new_record(caller: Caller, match: Match, request: PolicyRequest, findings: list[Finding]) -> Target:
    """Where farms are kept apart, the last thing that a create confirms is that its record may be there."""
    before = len(findings)
    request.confirm()
    if caller.apart and len(findings) > before:
        return findings[-1][1]
    user = caller.user
    return Target(match.service, "owned", user.tenant_id, user_id=None if user.tenant_id else user.id)


def _in_words(authority: Authority, target: Target) -> str:
    view = authority.view
    tenant = view.tenants.get(target.tenant_id)
    owner = f"tenant {tenant.code}" if tenant else "no tenant"
    if target.kind == "common":
        return "what is common to all tenants"
    if target.kind == "service":
        return target.service.name
    if target.farm_id is not None or target.parcel_id is not None:
        parcel = f"parcel {_named(view.parcels.get(target.parcel_id), target.parcel_id)}, " if target.parcel_id else ""
        outline = " (its name only)" if target.kind == "farm_outline" else ""
        return f"{parcel}farm {_named(view.farms.get(target.farm_id), target.farm_id)}{outline}, of {owner}"
    if target.sort:
        maker = view.users.get(target.maker_id)
        made = f", made by {maker.username}" if maker and authority.knows(maker) else ""
        what = "reference data" if target.sort == "reference" else "a record with no place"
        return f"{what}, of {owner}{made if target.maker_id else ', from before it kept its farms apart'}"
    if target.kind == "owned" or (target.kind == "tenant" and target.user_id):
        maker = view.users.get(target.user_id)
        return f"a record of {f'the user {maker.username}' if maker else owner}"
    if target.kind == "shared":
        return "a shared record"
    return f"{'a new farm' if target.kind == 'new_farm' else 'a record with no parcel'}, of {owner}"


def _named(record: Record | None, record_id: str | None) -> str:
    name = getattr(record, "name", "")
    return f"{name} ({record_id})" if name else record_id or "(none)"
