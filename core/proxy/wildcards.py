"""A route that ends in * also leads to paths that nobody registered. Where records are judged, it covers known ones."""

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.errors import Forbidden
from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.policies import reading
from gatekeeper.core.registry.router import Match


def require_known(caller: Caller, match: Match, method: str) -> None:
    """For a request that a wildcard matched, to a service that is scoped or has a policy."""
    policy = match.service.policy
    if policy:
        is_known = reading.read(policy).described(method, match.segments, match.route.shape) is not None
    else:
        is_known = _names_known_collections(match.segments)
    if not is_known and not caller.user.platform_admin:
        known = "what its policy describes" if policy else "the collections that the gateway knows"
        raise Forbidden(
            f"On {match.service.name}, a route that ends in * covers only {known}. This path needs a route of its own.",
            code="unjudgeable",
        )


def _names_known_collections(segments: list[str]) -> bool:
    try:
        resource = farmcalendar.resource_at(segments)
    except farmcalendar.UnreadableError:
        return False
    return farmcalendar.KNOWN_COLLECTIONS.issuperset(resource.segments[::2])
