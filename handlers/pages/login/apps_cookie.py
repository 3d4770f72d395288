"""What signing in and out does for web applications. Nothing, until a service is marked as one."""

from typing import Any

from gatekeeper.core.auth.mfa.second_factor import must_enrol
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.directory import public_urls
from gatekeeper.handlers.pages.base import SECOND_FACTOR, SESSION_COOKIE, PageHandler
from gatekeeper.handlers.pages.next_url import with_next
from gatekeeper.handlers.proxy.headers import APPS_COOKIE


def name_at(page: PageHandler, url: str) -> str:
    """Of the web application that a sign-in may return to at this URL. Empty if there is none."""
    service = public_urls.service_at(page.view, url)
    return service.name if service else ""


async def go_on(page: PageHandler, wanted: str, landing: str, secret: str = "") -> None:
    """Set the apps cookie, and redirect: to `wanted` if a web application is there, and else to the local `landing`.

    `secret` is that of a session which has just begun. Without one, it is the page's own session.
    """
    page.keep_next("")
    if any(service.browser for service in page.view.services):
        secret = secret or _carried_secret(page)
        page.set_cookie(APPS_COOKIE, await page.application.apps.cookie_for(secret), **_reach(page))
    if not name_at(page, wanted):
        page.go(landing)
    elif page.user and must_enrol(page.view, page.gateway.settings.login, page.user):
        page.go(with_next(SECOND_FACTOR, wanted))
    else:
        page.redirect(wanted)


def forget(page: PageHandler) -> None:
    if page.get_cookie(APPS_COOKIE):
        page.clear_cookie(APPS_COOKIE, **_reach(page))


def _carried_secret(page: PageHandler) -> str:
    assert page.session is not None
    return next(secret for secret in page.cookie_values(SESSION_COOKIE) if digest(secret) == page.session.id)


def _reach(page: PageHandler) -> dict[str, Any]:
    return {"path": "/", "domain": page.gateway.settings.login.cookie_domain or None}
