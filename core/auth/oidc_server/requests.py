"""Reads an application's request to sign someone in, or out."""

import re
import time

from msgspec import Struct

from gatekeeper.core.auth.oidc_server import clients, protocol
from gatekeeper.core.auth.oidc_server.id_tokens import IdTokens
from gatekeeper.core.auth.oidc_server.protocol import Arguments, OAuthError, Parameters
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.auth.sign_in import is_recent
from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import Joined, Text
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Service, Session

SCOPES = ("openid", "profile", "email", "groups", "roles")
LONGEST_NONCE = 512  # it is stored

# Ours, in the address to which the sign-in page leads back. They need no signature: whoever could alter them could
# as well leave out `prompt`, and the ID token says truly who signed in, and when.
_EXPECTED_USER = "gatekeeper_user"
_EARLIER_SESSION = "gatekeeper_earlier"

_S256 = re.compile(r"[\w-]{43}", re.A)
_SECONDS = re.compile(r"[0-9]{1,12}")


class SignInRequest(Struct, frozen=True):
    client: Service
    redirect_uri: str
    scopes: tuple[str, ...]
    prompts: frozenset[str]
    max_age: int | None
    user_id: str  # if not empty, no other will do
    parameters: Parameters

    @property
    def is_silent(self) -> bool:
        return "none" in self.prompts

    @property
    def minds_age(self) -> bool:
        return "login" in self.prompts or self.max_age is not None

    def accepts(self, session: Session) -> bool:
        """False if a new sign-in may mend that. Raises if one has been tried."""
        is_theirs = self.user_id in ("", session.user_id)
        if self.parameters.get(_EARLIER_SESSION) not in (None, _mark(session)):
            if not is_theirs:
                raise OAuthError("login_required", "Someone else than the user of id_token_hint has signed in.")
            if self.minds_age and session.remembered:
                raise OAuthError("login_required", "The user's own provider does not say that it has asked for proof.")
            if is_recent(session) or not self.minds_age:
                return True
        proved_at = auth_time(session)
        if self.max_age is not None and (proved_at is None or time.time() - proved_at > self.max_age):
            return False
        return is_theirs and self.prompts.isdisjoint(("login", "select_account"))

    def path_after_sign_in(self, earlier: Session | None) -> str:
        """With no ID token in it, for the steps on the way may store it."""
        ours = {"id_token_hint": "", _EXPECTED_USER: self.user_id, _EARLIER_SESSION: _mark(earlier)}
        return protocol.with_parameters(clients.AUTHORIZE, self.parameters | ours)


def auth_time(session: Session) -> int | None:
    """When the user last gave proof, here or at the gateway's own provider. None if that one does not say."""
    moment = session.proved_at or (None if session.remembered else session.created_at)
    return None if moment is None else int(moment)


def _mark(session: Session | None) -> str:
    return digest(session.id)[:12] if session else "none"


def wrongly_set_up(problem: str) -> Invalid:
    message = Text("The application that sent you here is not set up correctly. Tell whoever runs it.")
    return Invalid(Joined(" ", (message, problem)), code="client_not_set_up")


def _unknown(parameter: str) -> Invalid:
    return wrongly_set_up(Text("This gateway does not know its {parameter}.", parameter=parameter))


def client_and_redirect(view: View, arguments: Arguments) -> tuple[Service, str]:
    """The client, and the address at which it is answered. Without both, the browser is sent nowhere."""
    client = clients.find(view, protocol.single(arguments, "client_id"))
    if client is None:
        raise _unknown("client_id")
    redirect_uri = protocol.single(arguments, "redirect_uri")
    if redirect_uri not in client.redirect_uris:
        raise _unknown("redirect_uri")
    return client, redirect_uri


def for_sign_in(view: View, id_tokens: IdTokens, arguments: Arguments) -> SignInRequest:
    client, redirect_uri = client_and_redirect(view, arguments)
    parameters = protocol.read(arguments)
    _require_code_flow(parameters)
    _require_pkce(parameters, clients.is_public(view, client))
    scopes, prompts = parameters.get("scope", "").split(), frozenset(parameters.get("prompt", "").split())
    if "openid" not in scopes:
        raise OAuthError("invalid_scope", "The scope must include openid.")
    if "none" in prompts and len(prompts) > 1:
        raise OAuthError("invalid_request", "The prompt none goes with no other.")
    if not _SECONDS.fullmatch(parameters.get("max_age", "0")):
        raise OAuthError("invalid_request", "max_age must be a whole number of seconds.")
    if len(parameters.get("nonce", "")) > LONGEST_NONCE:
        raise OAuthError("invalid_request", f"The nonce may have at most {LONGEST_NONCE} characters.")
    user_id = parameters.get(_EXPECTED_USER, "")
    if "id_token_hint" in parameters:
        hint = id_tokens.read(parameters["id_token_hint"])
        if hint is None or hint.aud != client.code:
            raise OAuthError("invalid_request", "id_token_hint is no ID token that this client was given.")
        user_id = hint.sub
    max_age = int(parameters["max_age"]) if "max_age" in parameters else None
    known = tuple(scope for scope in SCOPES if scope in scopes)
    return SignInRequest(client, redirect_uri, known, prompts, max_age, user_id, parameters)


def _require_code_flow(parameters: Parameters) -> None:
    for name in ("request", "request_uri", "registration"):
        if name in parameters:
            raise OAuthError(f"{name}_not_supported", f"The parameter {name} is not supported.")
    if protocol.required(parameters, "response_type") != "code":
        raise OAuthError("unsupported_response_type", "The only response_type is code.")
    if parameters.get("response_mode", "query") != "query":
        raise OAuthError("invalid_request", "The only response_mode is query.")


def _require_pkce(parameters: Parameters, is_public: bool) -> None:
    challenge, method = parameters.get("code_challenge", ""), parameters.get("code_challenge_method", "")
    if is_public and not challenge:
        raise OAuthError("invalid_request", "A client with no secret must use PKCE: send a code_challenge.")
    if (challenge or method) and not (method == "S256" and _S256.fullmatch(challenge)):
        raise OAuthError("invalid_request", "PKCE takes a code_challenge of 43 characters, by the method S256.")


class SignOutRequest(Struct, frozen=True):
    session_id: str = ""  # the one in which the application has shown that it was given an ID token
    leads_to: str = ""


def for_sign_out(view: View, id_tokens: IdTokens, arguments: Arguments) -> SignOutRequest:
    try:
        parameters = protocol.read(arguments)
    except OAuthError:
        raise wrongly_set_up(Text("The request could not be read.")) from None
    client_id, authorization = parameters.get("client_id", ""), None
    if "id_token_hint" in parameters:
        hint = id_tokens.read(parameters["id_token_hint"])
        if hint is None or client_id not in ("", hint.aud):
            raise _unknown("id_token_hint")
        client_id, authorization = hint.aud, view.authorizations.get(hint.sid)
    address, client = parameters.get("post_logout_redirect_uri", ""), clients.find(view, client_id)
    if address and not (client and address in (*client.post_logout_redirect_uris, *client.redirect_uris)):
        raise _unknown("post_logout_redirect_uri")
    return SignOutRequest(
        authorization.session_id if authorization else "",
        address and protocol.with_parameters(address, {"state": parameters.get("state", "")}),
    )
