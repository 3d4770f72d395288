"""What applications call themselves: discovery, keys, tokens and userinfo. No cookie counts here."""

import base64
from urllib.parse import unquote_plus

import msgspec

from gatekeeper.core.auth.oidc_server import admission, authorizations, clients, protocol
from gatekeeper.core.auth.oidc_server.id_tokens import ALGORITHM, IdTokens
from gatekeeper.core.auth.oidc_server.protocol import OAuthError, Parameters
from gatekeeper.core.auth.oidc_server.requests import SCOPES
from gatekeeper.core.directory import public_urls
from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.urls.addresses import is_loopback
from gatekeeper.handlers.base import Access, Handler, methods_of


def require_issuer(handler: Handler) -> None:
    """Without `server.public_url` the Host header would name the issuer. That will do only for a try on localhost."""
    if not (handler.gateway.settings.server.public_url or is_loopback(handler.request.host_name.strip("[]"))):
        raise Invalid("OpenID Connect needs the setting server.public_url, which is the issuer.", code="no_public_url")


class Endpoint(Handler):
    access = Access.ANYONE
    scheme = ""  # of the Authorization header that it takes. With none, it tells only what is public

    def initialize(self, id_tokens: IdTokens) -> None:
        self.id_tokens = id_tokens

    def prepare(self) -> None:
        require_issuer(self)

    def set_default_headers(self) -> None:
        self.answer_headers.update({"Cache-Control": "no-store", "Pragma": "no-cache", "Vary": "Origin"})
        if origin := self._allowed_origin():
            self.set_header("Access-Control-Allow-Origin", origin)
            self.set_header("Access-Control-Expose-Headers", "WWW-Authenticate")

    def _allowed_origin(self) -> str:
        """Scripts may call from where a client has a redirect address."""
        if not self.scheme:
            return "*"
        origin = self.request.headers.get("Origin", "")
        addresses = (address for service in self.gateway.state.view.services for address in service.redirect_uris)
        return origin if origin and origin in map(public_urls.origin_of_redirect, addresses) else ""

    def options(self) -> None:
        self.set_header("Access-Control-Allow-Methods", ", ".join(methods_of(type(self))))
        self.set_header("Access-Control-Allow-Headers", "Authorization, *")
        self.set_header("Access-Control-Max-Age", "600")
        self.set_status(204)

    @property
    def credentials(self) -> str:
        scheme, _, value = self.request.headers.get("Authorization", "").partition(" ")
        return value.strip() if scheme.lower() == self.scheme.lower() else ""

    def reply(self, answer: object) -> None:
        self.set_header("Content-Type", "application/json")
        self.finish(msgspec.json.encode(answer))

    def write_refusal(self, refusal: Refusal) -> None:
        self.set_status(refusal.status)
        self.answer_headers.update(refusal.headers)
        if refusal.status == 401:
            error = ', error="invalid_token"' if refusal.code == "invalid_token" else ""
            self.set_header("WWW-Authenticate", f'{self.scheme} realm="oidc"{error}')
        if not isinstance(refusal, OAuthError):
            code = {500: "server_error", 503: "temporarily_unavailable"}.get(refusal.status, "invalid_request")
            refusal = OAuthError(code, refusal.message)
        self.reply(refusal.parameters)


class DiscoveryHandler(Endpoint):
    def get(self) -> None:
        issuer = self.public_url
        self.reply(
            {
                "issuer": issuer,
                "authorization_endpoint": issuer + clients.AUTHORIZE,
                "token_endpoint": issuer + clients.TOKEN,
                "userinfo_endpoint": issuer + clients.USERINFO,
                "jwks_uri": issuer + clients.KEYS,
                "end_session_endpoint": issuer + clients.LOGOUT,
                "scopes_supported": SCOPES,
                "claims_supported": ("iss", "aud", "iat", "exp", "auth_time", "nonce", "sid", *admission.CLAIMS),
                "response_types_supported": ["code"],
                "response_modes_supported": ["query"],
                "grant_types_supported": ["authorization_code", "refresh_token"],
                "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": [ALGORITHM],
                "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post", "none"],
                "code_challenge_methods_supported": ["S256"],
                "authorization_response_iss_parameter_supported": True,
                "request_uri_parameter_supported": False,  # which is true unless it is said
            }
        )


class KeysHandler(Endpoint):
    async def get(self) -> None:
        await self.id_tokens.ensure_key()
        self.reply({"keys": self.id_tokens.public_jwks()})


class TokenHandler(Endpoint):
    scheme = "Basic"

    async def post(self) -> None:
        parameters, gateway = protocol.read(self.request.body_arguments), self.gateway
        client_id, secret = self._client(parameters)
        await self.id_tokens.ensure_key()  # first, for the code is then spent
        issued = await gateway.state.change(
            self.actor, authorizations.trade, gateway.settings, client_id, secret, parameters
        )
        if isinstance(issued, OAuthError):
            raise issued
        self.user = issued.user
        self.reply(
            {
                "token_type": "Bearer",
                "access_token": issued.access_token,
                "expires_in": issued.seconds,
                "refresh_token": issued.refresh_token,
                "id_token": self.id_tokens.sign({"iss": self.public_url, **issued.claims}),
                "scope": " ".join(issued.scopes),
            }
        )

    def _client(self, parameters: Parameters) -> tuple[str, str]:
        """Its id and its secret, from the header or from the body."""
        if not self.credentials:
            return parameters.get("client_id", ""), parameters.get("client_secret", "")
        try:
            client_id, secret = map(unquote_plus, base64.b64decode(self.credentials).decode().split(":", 1))
        except ValueError:
            raise OAuthError("invalid_client", "The Authorization header cannot be read.", 401) from None
        if "client_secret" in parameters or parameters.get("client_id", client_id) != client_id:
            raise OAuthError("invalid_request", "Send the client's id and secret in the header or the body, not both.")
        return client_id, secret


class UserinfoHandler(Endpoint):
    scheme = "Bearer"

    async def get(self) -> None:
        await self._answer(self.credentials)

    async def post(self) -> None:
        in_body = protocol.read(self.request.body_arguments).get("access_token", "")
        if in_body and self.credentials:
            raise OAuthError("invalid_request", "Send the access token in the header or the body, not both.")
        await self._answer(in_body or self.credentials)

    async def _answer(self, token: str) -> None:
        if not token:
            raise OAuthError("invalid_request", "Send an access token, as Authorization: Bearer TOKEN.", 401)
        state = self.gateway.state
        await state.catch_up_unless_away()  # another gateway may have issued it a moment ago
        state.require_fresh()
        self.user, claims = authorizations.userinfo(state.view, self.gateway.settings.login, token)
        self.reply(claims)
