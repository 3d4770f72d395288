"""The protections that an install has yet to turn on."""

from collections import Counter
from collections.abc import Iterator

from gatekeeper.core.access.open_routes import undescribed
from gatekeeper.core.auth.jwt.keys import is_shared
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.view import View
from gatekeeper.core.operations.warnings import SetupWarning, about_farms, about_materials, setup_warnings
from gatekeeper.core.places import placeable
from gatekeeper.core.policies import reading
from gatekeeper.core.settings.checks import is_protected
from gatekeeper.core.settings.schema import Settings
from gatekeeper.stores.records import Service


def visible_warnings(authority: Authority, settings: Settings) -> list[SetupWarning]:
    view = authority.view
    return list(setup_warnings(view, settings) if authority.platform else about_farms(authority.visible(view.tenants)))


def needed(authority: Authority, settings: Settings) -> list[SetupWarning]:
    """While these are off, people can reach what is not theirs."""
    return [warning for warning in visible_warnings(authority, settings) if warning.effect]


async def left_open(gateway: Gateway, authority: Authority) -> list[SetupWarning]:
    """What passes by a wall that is on. Only an admin can tell whether that is meant."""
    view = authority.view
    services = sorted((one for one in authority.visible(view.services) if one.active), key=lambda one: one.name)
    found = [one for service in services if authority.platform for one in _unfiltered(view, service)]
    tenants = {one.id: one for one in authority.visible(view.tenants) if one.active and one.farms_apart}
    counts = Counter[str]()
    for batch in await placeable.batches_of(gateway, services, list(tenants), lambda item: item.is_from_before):
        counts[batch.sample.owner.tenant_id or ""] += len(batch.ids)
    for tenant_id, count in counts.items():
        text = f"Older records that all members of {tenants[tenant_id].name} see, until they have a place: {count:,}."
        found.append(SetupWarning(text, "Move them", f"/admin/records/?tenant={tenant_id}&where=none"))
    return found


def _unfiltered(view: View, service: Service) -> Iterator[SetupWarning]:
    if allowed := [f"{one.method} {one.endpoint}" for one in undescribed(view, service) if one.allowed]:
        text = f"These routes of {service.name} are allowed, and pass unfiltered: {', '.join(allowed)}."
        yield SetupWarning(text, "See the policy", f"/admin/services/{service.id}/policy/")
    has_no_wall = not (service.policy or reading.shipped_for(service) or service.id == FARM_CALENDAR)
    if has_no_wall and view.routes.where(service_id=service.id):
        text = f"{service.name} has no policy, so all who may use it reach the same records."
        yield SetupWarning(text, "See the service", f"/admin/services/{service.id}/")


def optional(authority: Authority, settings: Settings) -> Iterator[SetupWarning]:
    if not authority.platform:
        return
    if len(authority.view.tenants) <= 1:
        yield from about_materials(authority.view, "A second tenant would see the first one's")
    if not settings.tokens.separate:
        yield SetupWarning(
            "A user's token also works at a service's own port, for whoever can reach that.",
            effect="Services get short-lived tokens of their own, and only admins are handed over to FarmCalendar's "
            "pages. First read “Close the side door” in docs/deployment.md.",
            setting="tokens.separate = true",
        )
    if not (is_protected(settings.server.public_url) or settings.server.tls_certificate or settings.https.domain):
        yield SetupWarning(
            "The gateway has no https address.",
            effect="Passwords and tokens cross the network encrypted. Behind a proxy that does this, set "
            "server.public_url instead.",
            setting='https.domain = "gate.example.org"',
        )
    if not settings.backup.folder:
        yield SetupWarning(
            "No backups are made.",
            effect="One is made at once, and then every day.",
            setting='backup.folder = "FOLDER"',
        )
    if not settings.login.require_otp_for_admins:
        yield SetupWarning(
            "A password alone can open an admin's account.",
            effect="Admins must set up a second factor. A service that signs in as an admin stops working, so first "
            "give it an account of its own.",
            setting="login.require_otp_for_admins = true",
        )
    if is_shared(settings.tokens.algorithm):
        yield SetupWarning(
            "Each service that holds the signing key can forge tokens.",
            effect="Services need only a public key, and must be set up for it. Everyone signs in again.",
            setting='tokens.algorithm = "RS256"',
        )
    if not settings.proxy.allowed_upstreams:
        yield SetupWarning(
            "A service's account may point its routes at almost any address.",
            effect="New routes must point at the listed hosts.",
            setting='proxy.allowed_upstreams = ["HOST"]',
        )
    if not settings.limits.requests_per_minute:
        yield SetupWarning(
            "One user can send any number of requests.",
            effect="Past the limit, a user or an API key gets 429 for a while.",
            setting="limits.requests_per_minute = 600",
        )
