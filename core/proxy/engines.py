"""Chooses what judges a service's records: FarmCalendar's rules, or a policy."""

from collections.abc import Callable
from typing import NoReturn

from gatekeeper.core.access import admission
from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.trace import Trace
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.farms.request import ScopedRequest
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.owners.checks import matters_while_off
from gatekeeper.core.owners.request import PolicyRequest
from gatekeeper.core.proxy import wildcards
from gatekeeper.core.registry.router import Match
from gatekeeper.core.wall.interface import Judged
from gatekeeper.core.wall.judge import Finding
from gatekeeper.upstream.answer import Headers


class _CalendarRequest(ScopedRequest):
    streams = False
    body_setting = "scoped_write_bytes"

    def _never_streams(self, *_: object) -> NoReturn:
        raise NotImplementedError

    confirm = forwarded = require_passable = rewriting = _never_streams


def judged(
    gateway: Gateway,
    caller: Callable[[], Caller],
    match: Match,
    method: str,
    query: str,
    headers: Headers,
    findings: list[Finding] | None = None,
    trace: Trace | None = None,
    has_body: bool = True,
    public_url: Callable[[], str] = str,
    place: str = "",
) -> Judged | None:
    """None if admission is all that the request needs. `findings` and `trace` get each verdict on a record."""
    service = match.service
    is_scoped = service.access == "scoped" and admission.needs_scope_policy(caller(), service, method)
    if not (service.policy or is_scoped or matters_while_off(gateway.state.view, match, method)):
        return None
    if match.by_wildcard and (service.policy or is_scoped):
        wildcards.require_known(caller(), match, method)
    judge = Judge(gateway.catalog, gateway.callers, service, caller)
    judge.findings, judge.trace = findings, trace
    if not is_scoped:
        return PolicyRequest(gateway, judge, match, method, query, headers, has_body, public_url, place)
    return _CalendarRequest(gateway.client, gateway.settings.limits, judge, match, method, query, headers, place)
