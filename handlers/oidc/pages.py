"""Where applications send a browser, to sign in and to sign out."""

from urllib.parse import urlencode

from gatekeeper.core.audit.trail import Concern
from gatekeeper.core.auth.oidc_server import authorizations, protocol, requests
from gatekeeper.core.auth.oidc_server.id_tokens import IdTokens
from gatekeeper.core.auth.oidc_server.protocol import Arguments, OAuthError, Parameters
from gatekeeper.core.auth.oidc_server.requests import SignInRequest, SignOutRequest
from gatekeeper.core.errors import Forbidden, Invalid, Refusal
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.oidc.endpoints import require_issuer
from gatekeeper.handlers.pages.base import SECOND_FACTOR, PageHandler
from gatekeeper.handlers.pages.login.sign_in import LogoutPage
from gatekeeper.handlers.pages.next_url import with_next
from gatekeeper.stores.records import Service


class ClientPage(PageHandler):
    access = Access.ANYONE

    def initialize(self, id_tokens: IdTokens) -> None:
        self.id_tokens = id_tokens

    def repeat_as_get(self) -> None:
        """Browsers leave our cookies out of another site's POST, and add them to the GET that it leads to."""
        self.redirect(f"{self.url(self.route)}?{urlencode(self.request.body_arguments, doseq=True)}", status=303)


class AuthorizePage(ClientPage):
    _redirect_uri: str

    async def prepare(self) -> None:
        """A POST is the application's, and so has no XSRF token. It can do no more than a link."""
        require_issuer(self)
        await self.gateway.state.catch_up_unless_away()
        await self._find_session()

    @property
    def _arguments(self) -> Arguments:
        return self.request.body_arguments if self.request.method == "POST" else self.request.query_arguments

    async def get(self) -> None:
        client, self._redirect_uri = requests.client_and_redirect(self.view, self._arguments)
        self.service_code = client.code
        if self.request.method == "POST" and self.session is None:
            self.repeat_as_get()
            return
        try:
            await self._authorize(requests.for_sign_in(self.view, self.id_tokens, self._arguments))
        except OAuthError as refusal:
            self.refusal = refusal
            if self.session or protocol.single(self._arguments, "prompt") == "none":
                self._answer(refusal.parameters)
            else:  # RFC 9700, 4.11.2: a faulty link must not send a stranger on unasked
                self._explain(requests.wrongly_set_up(refusal.message), client, refusal)

    post = get

    async def _authorize(self, request: SignInRequest) -> None:
        session, login = self.session, self.gateway.settings.login
        if session is None or not request.accepts(session):
            if request.is_silent:
                raise OAuthError("login_required", "The user must sign in.")
            self.go(self._sign_in_path(request))
        elif self.must_enrol:
            if request.is_silent:
                raise OAuthError("interaction_required", "The user must set up a second factor.")
            self.go(with_next(SECOND_FACTOR, request.path_after_sign_in(None)))
        else:
            try:
                code = await self.gateway.state.change(
                    self.actor, authorizations.issue_code, login, request, session.id
                )
            except Forbidden as refusal:
                self._deny(request, refusal)
            else:
                self._answer({"code": code})

    def _sign_in_path(self, request: SignInRequest) -> str:
        login = "/login/?prompt=login" if self.session or request.minds_age else "/login/"
        return with_next(login, request.path_after_sign_in(self.session))

    def _deny(self, request: SignInRequest, refusal: Forbidden) -> None:
        """The reason is shown here: an application would show a code, or send the user straight back."""
        denied = OAuthError("access_denied", "The user may not use this application.", 403, refusal.message)
        if request.is_silent:
            raise denied
        self.refusal = refusal
        self._explain(refusal, request.client, denied, again=self._sign_in_path(request))

    def _explain(self, reason: Refusal, client: Service, answer: OAuthError, again: str = "") -> None:
        self.rejection = reason
        self.set_status(reason.status)
        self.render("oidc/refused.html", application=client.name, back=self._address_of(answer.parameters), again=again)

    def concern(self) -> Concern:
        """A guest's refusal may name an application of their host, which their own admins must not learn of."""
        return Concern(None) if self.user and self.user.was_guest else super().concern()

    def address_to_reopen(self) -> tuple[str, dict[str, list[bytes]]]:
        return self.route, {name: list(values) for name, values in self._arguments.items()}

    def _address_of(self, answer: Parameters) -> str:
        always = {"state": protocol.single(self._arguments, "state"), "iss": self.public_url}  # RFC 9207
        return protocol.with_parameters(self._redirect_uri, answer | always)

    def _answer(self, answer: Parameters) -> None:
        self.redirect(self._address_of(answer), status=303 if self.request.method == "POST" else 302)


class EndSessionPage(ClientPage, LogoutPage):
    async def prepare(self) -> None:
        if self.request.method == "POST" and "_xsrf" not in self.request.body_arguments:
            self.repeat_as_get()
        else:
            await super().prepare()

    def _request(self) -> SignOutRequest:
        """A faulty one leads nowhere, but keeps nobody from signing out."""
        try:
            return requests.for_sign_out(self.view, self.id_tokens, self.request.query_arguments)
        except Invalid as refusal:
            if self.session is None:
                raise
            self.refusal = self.rejection = refusal
            return SignOutRequest()

    async def get(self) -> None:
        """Only an ID token from this very session signs out at once. Any other link asks."""
        request = self._request()
        if self.session is None or (request.session_id == self.session.id and self.is_opened):
            await self.post()
        else:
            self.set_status(400 if self.rejection else 200)
            self.allow_leaving(request.leads_to)
            self.render("logout.html")

    def redirect_afterwards(self) -> None:
        if address := self._request().leads_to:
            self.redirect(address, status=303)
        else:
            super().redirect_afterwards()
