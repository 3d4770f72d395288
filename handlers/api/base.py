"""What the JSON routes share: the Bearer header, CORS, typed bodies and JSON refusals."""

import time
from collections.abc import Awaitable, Callable
from typing import Any, ClassVar, TypeVar

import msgspec
from msgspec import Struct

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import ACTION_OF, require_key_to_manage
from gatekeeper.core.auth.jwt.tokens import Claims, TokenType
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import NotFound, Refusal
from gatekeeper.handlers import refusals
from gatekeeper.handlers.api import parsing
from gatekeeper.handlers.base import Access, Handler

_KNOWN_SECONDS = 0.1  # a request asks for its caller at each verdict. What ends by the clock shows after this long

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])

# Any error from the first signs a dashboard user out. Services call the others at each start, and never retry.
_UNLIMITED = ("/api/me/", "/api/register_service/", "/api/delete_service/")


class Operation(Struct, frozen=True):
    """What /api/openapi.json says of one method, besides its docstring."""

    body: Any = None
    query: Any = None
    answer: Any = None
    statuses: tuple[int, ...] = (200,)
    media_type: str = "application/json"


def operation(**described: Any) -> Callable[[Method], Method]:
    def mark(method: Method) -> Method:
        method.operation = Operation(**described)  # type: ignore[attr-defined]
        return method

    return mark


class BearerHandler(Handler):
    """The base of the API and of the proxy. Cookies count only in forward auth, for web applications."""

    also_takes: ClassVar[tuple[TokenType, ...]] = ()  # besides access tokens and API keys
    claims: Claims
    _known: tuple[Caller, int, float] | None = None  # with the view's updates then, and until when it holds

    def set_default_headers(self) -> None:
        self.answer_headers["Vary"] = "Origin, Authorization"  # service workers heed this, and not Cache-Control
        if "Origin" in self.request.headers:
            self.answer_headers.update(self.application.cors.headers(self.request.headers["Origin"]))

    @property
    def is_preflight(self) -> bool:
        return self.request.method == "OPTIONS" and "Access-Control-Request-Method" in self.request.headers

    def answer_preflight(self) -> None:
        headers = self.request.headers
        requested = headers.get("Access-Control-Request-Headers", "")
        self.answer_headers.update(self.application.cors.preflight_headers(headers.get("Origin", ""), requested))
        self.finish()

    def read_credentials(self, authorization: str) -> Awaitable[Claims]:
        return self.gateway.credentials.authenticate(authorization, *self.also_takes)

    async def authenticate(self) -> Caller:
        self.claims = await self.read_credentials(self.request.headers.get("Authorization", ""))
        caller = self.caller()
        self.user = caller.user
        if self.application.request_limit and self.route not in _UNLIMITED:
            self.application.request_limit.count(caller)
        return caller

    def caller(self) -> Caller:
        """With their rights as they are at this moment."""
        updates, now = self.gateway.state.updates, time.monotonic()
        if self._known is None or self._known[1] != updates or now > self._known[2]:
            self._known = self.gateway.credentials.caller(self.claims), updates, now + _KNOWN_SECONDS
        return self._known[0]

    def authorization_for_services(self, caller: Caller, for_upload: bool = False) -> str:
        token = self.gateway.credentials.token_for_services(self.claims, caller, for_upload)
        return f"Bearer {token}" if token else self.request.headers["Authorization"]

    def write_refusal(self, refusal: Refusal) -> None:
        status = refusals.status_for(refusal, self.request.path)
        self.set_status(status)
        self.answer_headers.update(refusals.headers_for(refusal, status))
        self.finish(None if status == 204 else refusals.body_for(refusal))


class ApiHandler(BearerHandler):
    def initialize(self) -> None:
        # Hidden from Tornado, which would read a form before we have authenticated, and refuse a forward-auth
        # request that has an upload's Content-Type but not its body.
        self._content_type = self.request.headers.pop("Content-Type", "")

    async def prepare(self) -> None:
        if self.is_preflight:
            self.answer_preflight()
        elif self.access is not Access.ANYONE:
            caller = await self.authenticate()
            if self.access is not Access.USER:
                authority = Authority(self.gateway.state.view, self.actor)
                if self.access is Access.PLATFORM_ADMIN:
                    authority.require_platform("do this")
                if caller.key is None:
                    second_factor.require_enrolled(authority.view, self.gateway.settings.login, caller.user)
                require_key_to_manage(caller, ACTION_OF[str(self.request.method)])

    def parse(self, shape: type[T]) -> T:
        """The body, whether JSON, form or multipart."""
        return parsing.from_body(self.request.body, self._content_type, shape, self.gateway.settings.limits.json_depth)

    def parse_query(self, shape: type[T]) -> T:
        return parsing.from_query(self.request.query, shape)

    def reply(self, answer: object, status: int = 200) -> None:
        if status != 200:
            self.set_status(status)
        self.answer_headers["Content-Type"] = "application/json"
        self.answer_headers["Cache-Control"] = "no-store"
        self.finish(None if status == 204 else msgspec.json.encode(answer))


class NoSuchApi(ApiHandler):
    access = Access.ANYONE

    async def prepare(self) -> None:
        if not self.is_preflight:
            raise NotFound("There is no such route. /api/openapi.json lists them.")
        self.answer_preflight()
