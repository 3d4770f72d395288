"""A policy, for requests that another proxy forwards: the gateway sees neither their bodies nor their answers."""

from gatekeeper.core.access import admission
from gatekeeper.core.access.callers import Caller
from gatekeeper.core.errors import Forbidden
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners import targets
from gatekeeper.core.policies import reading
from gatekeeper.core.urls import paths
from gatekeeper.stores.records import Service


def is_exempt(view: View, caller: Caller) -> bool:
    """Whether no service's policy keeps anything from this caller."""
    return all(targets.sees_everything(view, caller, service) for service in view.services)


def require_nothing_to_judge(
    view: View, caller: Caller, service: Service, method: str, segments: list[str], has_path: bool, is_websocket: bool
) -> None:
    policy = reading.read(service.policy)
    if caller.user.platform_admin:
        return
    if targets.sees_everything(view, caller, service):  # which leaves only the routes that are closed to everyone
        passes = not any(rule.admins_only and not rule.shared for rule in policy.resembled(segments))
    else:
        rule = policy.described(method, segments)
        passes = not policy.is_within(segments) and not (is_websocket and rule is None)
        # With no routes, an upgrade finds none to allow. Whoever wrote strict = true has asked for them to be closed.
        chose_strict = policy.strict and service.policy not in reading.SHIPPED
        if passes and (chose_strict or view.routes.where(service_id=service.id)):
            start = f"{method.replace('HEAD', 'GET')} "
            allowed = tuple(route.removeprefix(start) for route in service.allowed_routes if route.startswith(start))
            only_reads = not policy.strict and admission.action_of(service, method, segments) == "view"
            passes = has_path and (rule is not None or paths.is_listed(segments, allowed) or only_reads)
    if not passes:
        raise Forbidden(
            f"{service.name} has a policy that must judge this request, so it works only through /api/proxy/.",
            code="scoped_service",
        )
