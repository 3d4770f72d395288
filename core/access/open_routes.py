"""The routes that a service has registered and its policy does not describe."""

from msgspec import Struct

from gatekeeper.core.access import admission
from gatekeeper.core.memory.view import View
from gatekeeper.core.policies import reading
from gatekeeper.core.urls import paths
from gatekeeper.stores.records import Service


class OpenRoute(Struct, frozen=True):
    """One method of a registered route that the policy does not describe."""

    method: str
    endpoint: str
    key: str  # as it stands in the service's `allowed_routes`
    names_record: bool
    writes: bool
    allowed: bool
    needs_allowing: bool = False  # or it is for platform admins


def undescribed(view: View, service: Service) -> list[OpenRoute]:
    if not service.policy:
        return []
    policy, found = reading.read(service.policy), []
    for route in sorted(view.routes.where(service_id=service.id), key=lambda route: route.endpoint):
        if paths.is_wildcard(route.endpoint, route.shape):  # it covers only what is described
            continue
        segments = route.shape.split("/")
        skipped = ("OPTIONS", "HEAD") if "GET" in route.methods else ("OPTIONS",)
        for method in route.methods:
            if method not in skipped and policy.described(method, segments, route.shape) is None:
                action, key = (
                    admission.action_of(service, method, segments, route.shape),
                    f"{method.replace('HEAD', 'GET')} {route.shape}",
                )
                names_record = bool(policy.by_path(method, segments, route.shape, action).needs)
                allowed = key in service.allowed_routes
                writes = action != "view"
                needs_allowing = policy.strict or (writes and not names_record)
                found.append(OpenRoute(method, route.endpoint, key, names_record, writes, allowed, needs_allowing))
    return found
