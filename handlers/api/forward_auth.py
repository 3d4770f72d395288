"""Lets nginx, Traefik or Caddy ask whether a request that they proxy themselves may pass."""

import hmac
from collections.abc import Awaitable
from urllib.parse import quote

from msgspec import Struct

from gatekeeper.core.access import forwarded
from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.hand_over import has_whole_calendar
from gatekeeper.core.access.sight import ANYWHERE
from gatekeeper.core.auth import basic
from gatekeeper.core.auth.apps_cookie import why_unreachable
from gatekeeper.core.auth.jwt.tokens import Claims
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Forbidden, Refusal, Unauthenticated
from gatekeeper.core.owners.forward_auth import require_nothing_to_judge
from gatekeeper.handlers import identity_headers
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.api.forwarded_request import Original, is_from_browser, wants_page
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.locale import WithLocale
from gatekeeper.handlers.pages.refused import refused_page
from gatekeeper.handlers.proxy.headers import APPS_COOKIE, without_own_cookies
from gatekeeper.stores.records import Service

# Some proxies leave the client's own header in place of an empty one. No percent-encoded value looks like this.
NO_VALUE = "(none)"
NO_COOKIE = "gatekeeper=none"


class CheckQuery(Struct):
    service: str
    secret: str = ""  # tokens.forward_auth_secret


class Allowed(Struct):
    allowed: bool = True


class ForwardAuthHandler(ApiHandler, WithLocale):
    access = Access.USER
    also_takes = ("service",)

    async def prepare(self) -> None:
        """Who is asking is left to `get`: for a web application, a cookie may tell."""
        if self.is_preflight or self.request.method not in ("GET", "HEAD"):
            await super().prepare()

    @operation(query=CheckQuery, answer=Allowed)
    async def get(self) -> None:
        """Judge a request by service and action: 200 with identity headers, 401, 403, or a way to sign in."""
        service = self._service()
        if service is None:
            await self.authenticate()
            raise Forbidden("Name one known service, as in ?service=reporting.", code="unknown_service")
        self.service_code = service.code
        if self._is_allowed_preflight(service):
            self._allow(service, None, NO_VALUE)
            return
        gets_token = self._gets_token()
        try:
            caller = await self.authenticate()
        except Unauthenticated as refusal:  # the header, if there is one, may be the application's own
            if service.basic_challenge and not (service.browser and is_from_browser(self.request.headers)):
                refusal.headers["WWW-Authenticate"] = f'Basic realm="{service.proxy_name}", charset="UTF-8"'
            if not service.browser:
                raise
            caller = await self._visitor(service, refusal)
            self._judge(caller, service, by_cookie=True)
            # A cookie's token opens nothing here, and FarmCalendar's pages would be handed such a one anyway.
            is_calendar_admin = service.id == FARM_CALENDAR and has_whole_calendar(self.gateway.state.view, caller)
            token = self.application.apps.token_for(caller.user) if gets_token or is_calendar_admin else ""
            self._allow(service, caller, f"Bearer {token}" if token else NO_VALUE)
        else:
            # Once it has been typed, a browser sends Basic as it does a cookie: for any site that asks.
            headers = self.request.headers
            self._judge(
                caller, service, by_cookie=basic.is_basic(headers["Authorization"]) and is_from_browser(headers)
            )
            self._allow(service, caller, self.authorization_for_services(caller) if gets_token else NO_VALUE)

    def _gets_token(self) -> bool:
        """A user can ask here as well as a proxy can, and from the same address. So only a secret tells them apart."""
        settings, given = self.gateway.settings.tokens, self.request.query_arguments.get("secret", [b""])[-1]
        if not settings.separate:
            return True
        if given and not hmac.compare_digest(given, settings.forward_auth_secret.encode()):
            raise Forbidden("The proxy's secret is not tokens.forward_auth_secret.", code="wrong_secret")
        return bool(given)

    def read_credentials(self, authorization: str) -> Awaitable[Claims]:
        if basic.is_basic(authorization):
            return basic.authenticate(self.gateway.credentials, authorization)
        return super().read_credentials(authorization)

    def _service(self) -> Service | None:
        names = [name.decode(errors="replace") for name in self.request.query_arguments.get("service", [])]
        services = self.gateway.state.view.services
        return (services.named("proxy", names[0]) or services.named("code", names[0])) if len(names) == 1 else None

    def _is_allowed_preflight(self, service: Service) -> bool:
        """Anyone can send one, so only for origins that the operator has named, and not where records are filtered."""
        headers = self.request.headers
        is_named = self.application.cors.is_named(headers.get("Origin", ""))
        return is_named and service.active and service.access != "scoped" and Original(headers, service).is_preflight

    async def _visitor(self, service: Service, refusal: Unauthenticated) -> Caller:
        """By the apps cookie. Without one that counts, `refusal` stands, and a person is sent to sign in."""
        gateway, original = self.gateway, Original(self.request.headers, service)
        caller = await self.application.apps.caller(self.cookie_values(APPS_COOKIE))
        if caller and not second_factor.must_enrol(gateway.state.view, gateway.settings.login, caller.user):
            self.user = caller.user
            original.public_url()
            if self.application.request_limit:
                self.application.request_limit.count(caller)
            return caller
        if original.is_navigation:
            url = original.public_url()
            if problem := why_unreachable(gateway.settings, url):
                raise Forbidden(f"Signing in to {service.name} is not set up.", code="not_set_up", cause=problem)
            refusal.headers["Location"] = f"{self.public_url}/login/?next={quote(url, safe='/:?=@,')}"
        raise refusal

    def _judge(self, caller: Caller, service: Service, by_cookie: bool) -> None:
        view, original = self.gateway.state.view, Original(self.request.headers, service)
        method, segments = original.method, original.segments
        actions = forwarded.actions_of(service, method, segments)
        only_reads = method in ("GET", "HEAD", "OPTIONS") and actions == ("view",) and not original.is_websocket
        if by_cookie and not (only_reads or original.is_from_own_page):
            raise Forbidden(f"Only {service.name}'s own pages may send this request.", code="cross_site")
        forwarded.require_admitted(view, caller, service, actions)
        if service.policy:
            require_nothing_to_judge(
                view, caller, service, method, segments, bool(original.path), original.is_websocket
            )
            if caller.user.platform_admin:  # the only one who gets at farms' records this way
                self.gateway.read_log.note(caller.user, caller.key is not None, service.id, {ANYWHERE})

    def _allow(self, service: Service, caller: Caller | None, authorization: str) -> None:
        headers = self.request.headers
        # nginx drops the client's header for an empty one, and the services that it guarded in 0.1 expect that.
        may_be_empty = not service.browser and "X-Original-URI" in headers and "X-Forwarded-Uri" not in headers
        for name, value in identity_headers.values_for(self.gateway.state.view, caller, service).items():
            self.set_header(name, value or ("" if may_be_empty else NO_VALUE))
        self.set_header("Authorization", authorization)
        self.set_header("Cookie", without_own_cookies("; ".join(headers.get_list("Cookie"))) or NO_COOKIE)
        self.reply(Allowed())

    def write_refusal(self, refusal: Refusal) -> None:
        """Caddy and Traefik give the client our answer. nginx takes only 401 and 403, and reads their headers."""
        relays_answer = "X-Forwarded-Uri" in self.request.headers and "X-Original-URI" not in self.request.headers
        status = refusal.status
        if relays_answer and "Location" in refusal.headers:
            status = 302
        elif status == 429 and not relays_answer:
            status = 403
        if refusal.status == 403 and wants_page(self.request.headers):
            page = refused_page(self, refusal)
            if relays_answer and "Sec-Fetch-Mode" in self.request.headers:  # a program may accept HTML, and read JSON
                self.set_status(403)
                self.answer_headers.update({"Content-Type": "text/html", "Cache-Control": "no-store"})
                self.finish(page)
                return
            self.set_header("X-Gatekeeper-Page", page)
        super().write_refusal(Refusal(refusal.message, code=refusal.code, status=status, headers=refusal.headers))
