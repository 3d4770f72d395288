"""What an upgrade does to records, beyond the store's own migration. It runs at each start and after a restore."""

from msgspec.structs import replace

from gatekeeper.core.access.open_routes import undescribed
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.policies import reading


def upgrade_records(draft: Draft) -> None:
    """The shipped policies have become strict. The undescribed reads that passed until now stay allowed."""
    for service in draft.services:
        if not service.knows_strict:
            routes = undescribed(draft, service) if service.policy in reading.SHIPPED else []
            allowed = {*service.allowed_routes, *(route.key for route in routes if not route.writes)}
            draft.put(replace(service, allowed_routes=tuple(sorted(allowed)), knows_strict=True))
