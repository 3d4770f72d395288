"""The applications that someone may open in a browser."""

from collections.abc import Callable
from urllib.parse import quote

from msgspec import Struct

from gatekeeper.core.access import forwarded, hand_over
from gatekeeper.core.access.callers import Caller
from gatekeeper.core.errors import Refusal
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import Settings
from gatekeeper.stores.search import plain


class Link(Struct, frozen=True):
    name: str
    url: str


def applications_of(view: View, settings: Settings, caller: Caller) -> list[Link]:
    """Login targets and web applications, each by the very check that would turn the caller away from it."""
    links = [
        Link(name, f"{settings.server.prefix}/login/?next={quote(name, safe='')}")
        for name in settings.login.targets
        if _passes(hand_over.require_may_enter, view, settings.login, caller, name)
    ]
    links += [
        Link(service.name, service.public_urls[0])
        for service in view.services
        if (service.browser or service.redirect_uris)
        and service.public_urls
        and _passes(forwarded.require_admitted, view, caller, service, ("view",))
    ]
    return sorted(links, key=lambda link: plain(link.name))


def _passes(check: Callable[..., object], *arguments: object) -> bool:
    try:
        check(*arguments)
    except Refusal:
        return False
    return True
