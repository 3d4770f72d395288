"""Admits a proxied request, hands it to a relay, and ends it when its client or its right is gone."""

import time
from collections.abc import Awaitable
from typing import TYPE_CHECKING, Any

from tornado.web import stream_request_body

from gatekeeper.core.access import admission
from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.access.trace import Trace
from gatekeeper.core.audit.trail import Concern
from gatekeeper.core.errors import BadGateway, Forbidden, Refusal
from gatekeeper.core.monitoring.metrics import Contact
from gatekeeper.core.proxy.engines import judged
from gatekeeper.core.registry.router import Match
from gatekeeper.core.sharing.read_log import unfiltered
from gatekeeper.core.urls import paths
from gatekeeper.core.wall.interface import Judged
from gatekeeper.core.wall.placing import HEADER as PLACE_HEADER
from gatekeeper.handlers import refusals
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.proxy import headers
from gatekeeper.handlers.proxy.answering import AnsweringHandler
from gatekeeper.handlers.proxy.relays import Held, Relay, Streamed
from gatekeeper.stores.records import Action, Service, User
from gatekeeper.upstream.answer import Headers

if TYPE_CHECKING:
    from gatekeeper.core.auth.jwt.separate.masking import Mask
    from gatekeeper.handlers.proxy.websocket import Handshake, WebSocket

_EXPOSED = "Access-Control-Expose-Headers"
_QUICK_BYTES = 256 * 1024  # of a body that arrives within a short token's time over the slowest link
_PLAIN = ("allow", "cache-control", "content-language", "content-length", "content-type", "location", "set-cookie")


@stream_request_body
class ProxyHandler(AnsweringHandler):
    """Tornado calls `prepare`, then `data_received` for each chunk of the body, then the method."""

    access = Access.USER
    also_takes = ("service",)

    _match: Match
    _action: Action
    _trace: Trace | None = None  # once the route is known
    _streamed: Judged | None = None  # what judged the records in a streamed request's URL
    _length: int | None = None  # of the request's body; None if chunked
    _received = 0
    _relay: Relay | None = None  # from admission to the end
    _websocket: "WebSocket | None" = None  # the relay, if it is one
    _mask: "Mask | None" = None  # with separate tokens: all that goes to the client passes it

    def initialize(self, spelled: str) -> None:
        self._spelled = spelled
        self.method = str(self.request.method)
        if self.application.new_mask:
            self._mask = self.application.new_mask()

    async def prepare(self) -> None:
        self._length = headers.body_length(self.request.headers)
        # Tornado closes the connection after an answer from here, so a request with no body is judged later.
        if self._length != 0 and (relay := await self._admit()):
            relay.require_size(self._length or 0)
            await relay.start()
            if self.request.headers.get("Expect", "").lower() == "100-continue":
                self.request.headers["Expect"] = "100-continue"  # the one spelling that Tornado knows

    def data_received(self, chunk: bytes) -> Awaitable[None] | None:
        if self._relay is None:
            return None
        self._received += len(chunk)
        try:
            self._relay.require_size(self._received)
        except Refusal as refusal:
            self.refuse(refusal)
            return None
        return self._relay.receive(chunk)

    async def _complete(self) -> None:
        self.body_read = True
        relay = await self._admit() if self._length == 0 else self._relay
        if self.stream.closed():  # Tornado does not tell of a client that left before its request was read
            raise refusals.client_left()
        if relay is not None:
            await relay.complete()

    get = head = options = post = put = patch = delete = _complete  # type: ignore[assignment]

    # Admission

    async def _admit(self) -> Relay | None:
        """Authenticate, match the route, decide. None for a preflight, which is answered here."""
        request = self.request
        if self.is_preflight:
            if not self.body_read:
                self.close_afterwards()
            self.answer_preflight()
            return None
        handshake = None
        if "Upgrade" in request.headers and headers.asks_for_websocket(request.headers):
            from gatekeeper.handlers.proxy.websocket import Handshake  # which most installs never need

            handshake = Handshake(request, self._length)
        caller = await self.authenticate()
        match = self._match = self.gateway.router.match(self.method, self._spelled)
        self.service_code = match.service.code
        self._action = admission.action_of(match.service, self.method, match.segments, match.route.shape)
        target, self._trace = Target(match.service), Trace(self.gateway.read_log.is_on)
        verdict = decide(caller, self._action, target)
        self._trace.note(self._action, target, verdict)
        verdict.enforce()
        relay = await self._relay_for(caller, match, handshake)
        if self.is_finished:  # while we looked up its session, or its records
            raise refusals.client_left()
        self._relay = relay
        self.stream.is_proxied = True
        self.application.proxying.add(self)
        return self._relay

    async def _relay_for(self, caller: Caller, match: Match, handshake: "Handshake | None") -> Relay:
        gateway, method = self.gateway, self.method
        query = paths.last_values(self.request.query) if match.service.last_query_value else self.request.query
        outgoing = self._headers_for_upstream(caller)
        if "Origin" in self.request.headers:
            outgoing = headers.with_origin_mapped(outgoing, self.public_url, match.upstream.origin)
        about = self._length != 0, self._own_url, self.request.headers.get(PLACE_HEADER, "")
        request = judged(gateway, self.caller, match, method, query, outgoing, None, self._trace, *about)
        if request is None and match.service.access == "scoped" and self._trace and self._trace.shown is not None:
            self._trace.shown.update(unfiltered(gateway.state.view, match.segments, query))
        if handshake is not None:
            handshake.require_passable(gateway.state.view, caller, match, request)
        target = f"{match.upstream.path}/{match.path}{query and '?'}{query}"
        if request is not None:
            if not request.streams:
                return Held(self, request)
            await request.check_url()
            self._streamed, (target, outgoing) = request, request.forwarded()
        if handshake is not None:
            self._websocket = handshake.relay(self, match, target, outgoing)
            return self._websocket
        body = b"" if self._length == 0 else None
        exchange = gateway.client.exchange(match.upstream.origin, method, target, outgoing, body, self._length)
        if self._action != "view":
            exchange.send_once()
        return Streamed(self, exchange)

    def _own_url(self) -> str:
        return self.public_url

    def _headers_for_upstream(self, caller: Caller) -> Headers:
        request = self.request
        hops = request.headers.get_list("X-Forwarded-For") if self.via_trusted_proxy else []
        passed = headers.for_upstream(request.headers, self.via_trusted_proxy)
        may_be_slow = self._length is None or self._length > _QUICK_BYTES
        return [
            *(passed if self._mask is None else self._mask.asking(passed)),
            ("Authorization", self.authorization_for_services(caller, may_be_slow)),
            ("X-Forwarded-For", ", ".join((*hops, self.stream.peer))),
            ("X-Forwarded-Proto", request.protocol),
            ("X-Request-ID", self.request_id),
            headers.via(request.version),
        ]

    def recheck(self) -> None:
        """Called twice a second: a stream ends once its session or its right does."""
        if self._relay is None or self._relay.must_finish:
            return
        service = self.gateway.state.view.services.get(self._match.service.id)
        try:
            if service is None:
                raise Refusal("The service has been removed.", status=404, code="no_route")
            if self.stream.closed():
                raise refusals.client_left()
            caller = self.caller()
            decide(caller, self._action, Target(service)).enforce()
            if isinstance(self._relay, Streamed):
                self._require_same_terms(caller.user, service)
            if self._streamed is not None:
                self._streamed.confirm()
            if self._websocket is not None:
                self._websocket.confirm(self.gateway.state.view)
        except Refusal as refusal:
            self.interrupt(refusal)

    def _require_same_terms(self, user: User, service: Service) -> None:
        """What is streamed is not looked into, and may go on for days on the terms of its admission."""
        before, judged_as = self.user or user, self._match.service
        if user.tenant_id != before.tenant_id or (before.platform_admin and not user.platform_admin):
            raise Forbidden("Your rights changed while this request was under way. Send it again.")
        now_scoped = service.access == "scoped" and judged_as.access != "scoped"
        if (
            now_scoped
            or service.policy != judged_as.policy
            or set(judged_as.allowed_routes) - {*service.allowed_routes}
        ):
            raise Forbidden(f"The rules for {service.name} have changed.", code="unjudgeable")

    # For the relays

    def begin_answer(self, status: int, upstream_headers: Headers, reason: str = "") -> None:
        if self._streamed is not None and self._action == "view":  # the record may have changed hands meanwhile
            self._streamed.confirm()
        problem = "It answers with errors." if status >= 500 else ""
        self.gateway.meter.contacts[self._match.service.id] = Contact(time.time(), problem)
        if self._mask is not None:
            upstream_headers, reason = self._mask.over_head(upstream_headers), self._mask.over_text(reason)
        passed = headers.for_client(upstream_headers, self.relocate, self._match.upstream.origin.host)
        if self._streamed is not None and status != 101:
            self._streamed.require_passable(status, passed)
            passed, self.rewrite = self._streamed.rewriting(status, passed)
        elif _EXPOSED in self.answer_headers and isinstance(self._relay, Held):  # a script may need its paging
            self.answer_headers[_EXPOSED] += "".join(f", {name}" for name, _ in passed if name.lower() not in _PLAIN)
        self.begin(status, passed, reason)
        shows_records = status < 400 and status != 204 and self.method != "OPTIONS"
        if shows_records and self._trace and self._trace.shown and self.user:
            self.gateway.read_log.note(self.user, bool(self.claims.key_id), self._match.service.id, self._trace.shown)

    def write(self, chunk: Any) -> None:
        super().write(chunk if self._mask is None else self._mask.over(chunk))

    def relocate(self, location: str) -> str:
        gateway_path = f"{self.application.prefix}/api/proxy/{self._match.service.proxy_name}"
        return headers.relocated(location, self._match.upstream, gateway_path)

    # Endings

    def interrupt(self, refusal: Refusal) -> None:
        if self._websocket is not None:
            self._websocket.announce_end(refusal)
        super().interrupt(refusal)

    def refuse(self, refusal: Refusal) -> None:
        if isinstance(refusal, BadGateway) and self._relay is not None:
            self.gateway.meter.contacts[self._match.service.id] = Contact(time.time(), refusal.message)
        if self._mask is not None:  # it may pass on a service's Location
            refusal.headers = {name: self._mask.over_text(value) for name, value in refusal.headers.items()}
        super().refuse(refusal)

    def on_connection_close(self) -> None:
        super().on_connection_close()
        if self._relay is None or not self._relay.must_finish:
            self.refuse(refusals.client_left())

    def report(self) -> None:
        """Every ending comes through here, so this is where the upstream is let go."""
        super().report()
        relay, self._relay, self._websocket = self._relay, None, None
        if relay is None:
            return
        self.application.proxying.discard(self)
        relay.close()
        if relay.forwarded and self.user and self._action != "view":
            request = f"{self.method} {self.request.path}"
            concern, view = self.concern(), self.gateway.state.view
            places = self._trace.places_written(view, str(self.request.uri), concern.tenant_id) if self._trace else ""
            self.gateway.trail.note_write(self.actor, self.user, request, self.get_status(), concern, places)

    def concern(self) -> Concern:
        if self.user is None:
            return super().concern()
        if self._trace is None:  # as at the request limit. A guest's URL may name a host's record
            return Concern(None) if self.user.was_guest else super().concern()
        return self._trace.concern(self.gateway.state.view, self.user, self._match.service, str(self.request.uri))
