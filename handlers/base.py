"""What every handler shares: who is asking, one log line, and refusals in place of tracebacks."""

import email.utils
import logging
import random
import time
from enum import Enum
from functools import lru_cache
from types import TracebackType
from typing import Any, ClassVar, cast

from tornado.http1connection import HTTP1Connection
from tornado.httputil import HTTPInputError
from tornado.iostream import StreamClosedError
from tornado.web import HTTPError, RequestHandler

from gatekeeper.core.audit.trail import Concern
from gatekeeper.core.errors import Refusal
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.memory.tenancy import managing_tenant
from gatekeeper.core.monitoring.logs import RequestLine
from gatekeeper.core.urls import addresses
from gatekeeper.handlers import refusals
from gatekeeper.handlers.http import trusted_proxies
from gatekeeper.handlers.http.streams import ClientStream
from gatekeeper.handlers.http.tornado_private import CheckedHeaders, ExposedHandler
from gatekeeper.handlers.shared import Shared
from gatekeeper.stores.records import User

log = logging.getLogger("gatekeeper")


class Access(Enum):
    """Who may call a route. A table with a route that does not say cannot be loaded."""

    ANYONE = "anyone"
    USER = "any signed-in user"
    ADMIN = "tenant admins and platform admins"
    PLATFORM_ADMIN = "platform admins"


def new_request_id() -> str:
    return f"{random.getrandbits(64):016x}"


@lru_cache(2)
def http_date(second: int) -> str:
    return email.utils.formatdate(second, usegmt=True)


class Handler(ExposedHandler):
    access: ClassVar[Access]

    application: Shared
    user: User | None = None
    refusal: Refusal | None = None
    service_code = ""  # for /metrics
    _reported = False

    def __init__(self, application: Shared, request: Any, route: str, **arguments: Any) -> None:
        self.gateway: Gateway = application.gateway
        self.route = route  # its pattern in the route table
        self.stream = cast(ClientStream, cast(HTTP1Connection, request.connection).stream)
        self.stream.hand_to(self)
        self.address: str = request.remote_ip
        self.via_trusted_proxy = application.proxies.include(self.address)
        request_id = None
        if self.via_trusted_proxy:
            self.address = application.proxies.client_address(self.address, request.headers)
            request.protocol = trusted_proxies.scheme_in(request.headers) or request.protocol
            request_id = trusted_proxies.request_id_in(request.headers)
        self.request_id = request_id or new_request_id()
        super().__init__(application, request, **arguments)

    def clear(self) -> None:
        """As Tornado's, without its Server and Content-Type headers, and with the date made once a second."""
        self.start_answer(CheckedHeaders((f"Date: {http_date(int(time.time()))}", f"X-Request-ID: {self.request_id}")))
        self.set_default_headers()

    def head(self, *path: str) -> Any:
        return self.get(*path)

    def compute_etag(self) -> None:
        return None

    def check_etag_header(self) -> bool:
        return False

    @property
    def actor(self) -> Actor:
        user = self.user
        return Actor(user.username if user else "", user.id if user else None, self.address, self.request_id)

    @property
    def public_url(self) -> str:
        """Where this client finds the gateway, with no final slash."""
        configured = self.gateway.settings.server.public_url
        return configured.rstrip("/") or f"{self.request.protocol}://{self.request.host}"

    @property
    def own_places(self) -> set[addresses.Place]:
        """The gateway's addresses, with those by which this request has reached it."""
        host, port = self.stream.local_address
        names = (host, self.request.host_name.strip("[]"))
        return self.application.own_places | {(addresses.canonical(name), port) for name in names}

    # Refusals

    def log_exception(
        self, typ: type[BaseException] | None, value: BaseException | None, tb: TracebackType | None
    ) -> None:
        if not isinstance(value, Refusal | HTTPError | StreamClosedError):  # Tornado's own report would quote the query
            log.error("Request %s failed.", self.request_id, exc_info=value)

    def send_error(self, status_code: int = 500, **kwargs: Any) -> None:
        error = kwargs["exc_info"][1] if "exc_info" in kwargs else None
        if isinstance(error, StreamClosedError):
            self.abort(refusals.client_left())
        elif isinstance(error, Refusal):
            self.refuse(error.with_traceback(None))
        else:
            self.refuse(self._as_refusal(status_code, error))

    def _as_refusal(self, status: int, error: BaseException | None) -> Refusal:
        if status == 405:
            message = Text("Method {method} not allowed for this endpoint.", method=self.request.method)
            return Refusal(
                message, status=405, code="method_not_allowed", headers={"Allow": ", ".join(methods_of(type(self)))}
            )
        if status == 404:
            return Refusal(Text("Not found."), status=404, code="not_found")
        if error is not None and isinstance(error.__cause__, HTTPInputError):  # Tornado's limits, and its parser
            message = Text(
                "The form could not be read. It may have 1,000 fields, or 100 parts, and no Content-Encoding."
            )
            return Refusal(message, code="parse_error")
        if status < 500:
            return Refusal(Text("The request could not be read."), status=status, code="parse_error")
        return Refusal(
            Text("The gateway failed. Its log has more, under {request_id}.", request_id=self.request_id),
            status=500,
            code="server_error",
        )

    def refuse(self, refusal: Refusal) -> None:
        self.refusal = refusal
        for write in (self.write_refusal, self._write_plainly):
            if self.headers_sent:
                break
            try:
                self.clear()
                write(refusal)
                return
            except Exception as fault:  # Tornado would leave the client waiting
                fault.__suppress_context__ = True  # what was being refused may quote the query
                log.exception("The error page of request %s failed.", self.request_id)
        self.abort(refusal)

    def _write_plainly(self, refusal: Refusal) -> None:
        """With no template and no translation, for those may be what has failed."""
        self.set_status(refusals.status_for(refusal, self.request.path))
        self.answer_headers.update({"Content-Type": "text/plain; charset=utf-8", "Cache-Control": "no-store"})
        self.finish(refusal.message.encode(errors="replace"))

    def write_refusal(self, refusal: Refusal) -> None:
        """Set the status, and finish."""
        raise NotImplementedError

    def interrupt(self, refusal: Refusal) -> None:
        """The server gives this request up. The method may be at work still, so no other answer is put in."""
        self.abort(refusal)

    def abort(self, refusal: Refusal) -> None:
        """Hang up, in a way that the client cannot take for an answer's proper end. The refusal goes to the log."""
        self.refusal = refusal
        if not self.headers_sent:
            self.set_status(refusal.status)
        self.stream.hang_up()
        self.report()

    # The log

    def report(self) -> None:
        """Log, count and audit this request, once."""
        if self._reported:
            return
        self._reported = True
        request, user, refusal, gateway = self.request, self.user, self.refusal, self.gateway
        status, seconds, method = self.get_status(), request.request_time(), str(request.method)
        code = reason = ""
        if refusal is not None:
            code, reason = refusal.code, f"{refusal.message} {refusal.cause}".rstrip()
        name = user.username if user else ""
        self.application.log.request(
            RequestLine(
                time.time(), status, method, request.path, seconds, self.request_id, self.address, name, code, reason
            )
        )
        denied = refusal is not None and refusal.is_denial
        concern = self.concern() if denied or (user is not None and user.was_guest) else None
        tenant_id = concern.tenant_id if concern else managing_tenant(user)
        gateway.meter.count(self.route, self.service_code, status, seconds, tenant_id or "", denied)
        if refusal is not None and denied and not refusal.audited:
            gateway.trail.note_refusal(self.actor, user, f"{method} {request.path}", code, refusal.message, concern)

    def concern(self) -> Concern:
        """Whose admins may learn of this request."""
        return Concern(managing_tenant(self.user))


def methods_of(handler: type[RequestHandler]) -> list[str]:
    methods = [name for name in handler.SUPPORTED_METHODS if getattr(handler, name.lower()) is not RequestHandler.get]
    return methods if "GET" in methods else [name for name in methods if name != "HEAD"]
