"""What a service's policy leaves unguarded, going by the routes that the service has registered."""

from collections.abc import Iterator

from gatekeeper.core.access.open_routes import undescribed
from gatekeeper.core.memory.view import View
from gatekeeper.core.policies import reading, warnings
from gatekeeper.stores.records import Service


def guards_nothing(view: View, service: Service) -> bool:
    shapes = [route.shape for route in view.routes.where(service_id=service.id)] if service.policy else []
    return bool(shapes) and not reading.read(service.policy).guards_any(shapes)


def about_policy(view: View, service: Service) -> Iterator[str]:
    """Not about a shipped one. Those are strict, and made for several versions, so some rules may match nothing."""
    if not service.policy or service.policy in reading.SHIPPED:
        return
    policy = reading.read(service.policy)
    found = list(warnings.kept_counts(policy))
    if not policy.strict:
        passing = (one for one in undescribed(view, service) if not (one.writes or one.names_record))
        found.insert(0, warnings.what_passes([f"{one.method} {one.endpoint}" for one in passing]))
    found += warnings.unmatched(policy, view.routes.where(service_id=service.id))
    yield from (f"The policy of {service.name} {text}" for text in found)
