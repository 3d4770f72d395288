"""Why may this user make this request, or why not? Runs the proxy's own steps, and never sends a write."""

from collections.abc import Iterator
from urllib.parse import quote, urlsplit

from msgspec import Struct

from gatekeeper.core import bodies, ends
from gatekeeper.core.access import admission
from gatekeeper.core.access.audience import target_of
from gatekeeper.core.access.callers import Caller, caller_for
from gatekeeper.core.access.decision import Target, Verdict, decide
from gatekeeper.core.directory import guests, scopes
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.errors import BadGateway, Forbidden, Invalid, Refusal, Unavailable
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.judging import judged
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.memory.entries import describe
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.registry.router import METHODS, Match
from gatekeeper.core.short_session import short_session
from gatekeeper.core.wall.judge import Finding
from gatekeeper.stores.records import ACTIONS, Farm, Parcel, Record, User

MAX_FINDINGS = 12

_GUEST_NOTES = {
    "waiting": "The guest has yet to be confirmed, so their grants do not count.",
    "ended": "Their time as a guest has ended.",
}


class _NotForHosts(Invalid):
    """What a guest may do in other services depends on their own tenant, so a host gets no verdict on it."""


class Explanation(Struct):
    allowed: bool = False
    facts: list[tuple[str, str]] = []  # a label and its text, in the order in which the proxy meets them


async def explain(
    gateway: Gateway, actor: Actor, user_id: str, method: str, url: str, body: bytes = b""
) -> Explanation:
    """`body` is JSON. Raises, and does not guess, if the service or the store cannot be reached."""
    authority = Authority(gateway.state.view, actor)
    user = gateway.state.view.users.get(user_id)
    if user is None or not authority.knows(user):
        user = authority.find(gateway.state.view.users, user_id, "user")
    method = method.strip().upper()
    if method not in METHODS:
        raise Invalid.field("method", f"The method must be one of {', '.join(METHODS)}.")
    path, query = _split(url)
    inquiry = _Inquiry(gateway, authority, user)
    try:
        await inquiry.follow(method, path, query, body)
    except (BadGateway, Unavailable, _NotForHosts):
        raise
    except Refusal as refusal:
        return Explanation(False, [*inquiry.facts, ("answer", f"{refusal.status} {refusal.message}")])
    return Explanation(True, inquiry.facts)


def explain_place(authority: Authority, user: User, action: str, place: Farm | Parcel) -> Explanation:
    """For FarmCalendar's records on a farm or parcel. The user must be one whom the authority knows."""
    view = authority.view
    known = next((one for one in ACTIONS if one == action), None)
    if known is None:
        raise Invalid.field("action", "Choose one of view, add, edit and delete.")
    facts = [("record", f"{action} on {place.kind} {scopes.full_name(view, place)}")]
    try:
        caller = _caller_of(authority, user)
    except Forbidden as refusal:
        return Explanation(False, [*facts, ("missing", refusal.message)])
    target = target_of(view, place)
    verdict = decide(caller, known, target)
    facts.append(_ground(view, verdict))
    if not verdict.allowed:
        facts += (("note", note) for note in _near_misses(view, user, target))
    return Explanation(verdict.allowed, facts)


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
            and role.service_id == target.service.id
            and grant.scope_id in ("", target.farm_id, target.parcel_id)
        ):
            gives = (
                f"ended at {ends.written(grant.expires_at)}"
                if ends.has_ended(grant)
                else f"has {', '.join(role.actions)}"
            )
            yield f"The grant {describe(view, grant)} {gives}."


def _caller_of(authority: Authority, user: User) -> Caller:
    """A tenant admin is told only of what their own tenant gives."""
    view = authority.view
    if not can_sign_in(view, user):
        if not authority.covers(user):
            raise Forbidden("The guest cannot sign in.", status=401)
        why = (
            "The user's account has ended." if ends.has_ended(user) else "The user, or the user's tenant, is disabled."
        )
        raise Forbidden(why, status=401)
    return caller_for(view, user, within=authority.tenant_id)


def _ground(view: View, verdict: Verdict) -> tuple[str, str]:
    right = verdict.right
    if right is None:
        return "reason" if verdict.allowed else "missing", verdict.reason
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
    def __init__(self, gateway: Gateway, authority: Authority, user: User) -> None:
        self.facts: list[tuple[str, str]] = []
        self._gateway = gateway
        self._view = gateway.state.view
        self._authority = authority
        self._user = user

    async def follow(self, method: str, path: str, query: str, body: bytes) -> None:
        caller = _caller_of(self._authority, self._user)
        match = self._gateway.router.match(method, path)
        service = match.service
        if service.access != "scoped" and not self._authority.covers(self._user):
            raise _NotForHosts.field("path", "For a guest, you can ask only about your own farms' records.")
        self.facts.append(("route", f"{match.route.endpoint} of {service.name} ({service.code}, {service.access})"))
        self.facts.append(("action", admission.action_of(service, method, match.segments, match.route.shape)))
        verdict = admission.admit(caller, service, method, match.segments, match.route.shape)
        if verdict.allowed and (service.access == "scoped" or service.policy) and not caller.user.platform_admin:
            async with short_session(self._gateway, self._user, live=bool(service.policy)) as authorization:
                await self._follow_records(caller, match, method, query, body, authorization)
        if not any(label in ("grant", "reason") for label, _ in self.facts):  # no record had to be judged
            self.facts.append(_ground(self._view, verdict))
        verdict.enforce()

    async def _follow_records(
        self, caller: Caller, match: Match, method: str, query: str, body: bytes, authorization: str
    ) -> None:
        findings: list[Finding] = []
        headers = [("Authorization", authorization), ("Content-Type", bodies.JSON)]
        request = judged(self._gateway, lambda: caller, match, method, query, headers, findings)
        assert request is not None
        try:
            if request.streams:
                await request.check_url()
            else:
                await (request.check(body) if request.is_write else request.read(str))
        finally:
            self._report(findings, is_list=request.is_list)
            if request.is_write and not (request.streams or body) and method != "DELETE":
                self.facts.append(("note", "No body was given. What a body names is checked too."))

    def _report(self, findings: list[Finding], is_list: bool) -> None:
        if is_list:
            self.facts.append(("record", "A list: each record is judged, and only those in scope are kept."))
            self.facts += dict.fromkeys(_ground(self._view, verdict) for *_, verdict in findings if verdict.allowed)
            return
        outlines = [finding for finding in findings if finding[1].kind == "farm_outline" and finding[2].allowed]
        for action, target, verdict in outlines or findings[-MAX_FINDINGS:]:
            # To a tenant admin, another tenant's record must look like one that does not exist.
            known = self._authority.platform or target.tenant_id == self._authority.tenant_id or verdict.allowed
            known = known or target.kind == "common"
            if known and (verdict.allowed or target.kind != "farm_outline"):
                self.facts += [("record", f"{action} on {self._place(target)}"), _ground(self._view, verdict)]

    def _place(self, target: Target) -> str:
        view = self._view
        tenant = view.tenants.get(target.tenant_id)
        owner = f"tenant {tenant.code}" if tenant else "no tenant"
        if target.kind == "common":
            return "what is common to all tenants"
        if target.kind == "owned" or (target.kind == "tenant" and target.user_id):
            maker = view.users.get(target.user_id)
            return f"a record of {f'the user {maker.username}' if maker else owner}"
        if target.kind == "service":
            return target.service.name
        if target.kind == "shared":
            return "a shared record"
        if target.farm_id is None and target.parcel_id is None:
            return f"{'a new farm' if target.kind == 'new_farm' else 'a record with no parcel'}, of {owner}"
        parcel = f"parcel {_named(view.parcels.get(target.parcel_id), target.parcel_id)}, " if target.parcel_id else ""
        outline = " (its name only)" if target.kind == "farm_outline" else ""
        return f"{parcel}farm {_named(view.farms.get(target.farm_id), target.farm_id)}{outline}, of {owner}"


def _named(record: Record | None, record_id: str | None) -> str:
    name = getattr(record, "name", "")
    return f"{name} ({record_id})" if name else record_id or "(none)"
