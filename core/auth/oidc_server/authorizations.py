"""Codes, and the tokens that they are traded for. One stored record holds the hashes of all that one code gave.

A code's hash names its family, and the hash of that is the record's id. A refresh token is "FAMILY.SECRET", so one
that was replaced long ago still leads to the record. An access token is "ID.SECRET", and so cannot end its family.
"""

import hashlib
import hmac
import re
import time
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.auth.oidc_server import admission, clients, protocol
from gatekeeper.core.auth.oidc_server.protocol import OAuthError, Parameters
from gatekeeper.core.auth.oidc_server.requests import SCOPES, SignInRequest, auth_time
from gatekeeper.core.auth.secrets import base64url, digest, new_secret
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.errors import Forbidden, Unauthenticated
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tenancy import managing_tenant
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import LoginSettings, Settings
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import AccessToken, Authorization, Service, User

CODE_SECONDS = 60
MOST_OF_A_CLIENT = 20  # in one session: so many codes, and so many that were traded
MOST_ACCESS_TOKENS = 3  # a refresh leaves the last ones working, for requests that are under way

_VERIFIER = re.compile(r"[\w.~-]{43,128}", re.A)


class Issued(Struct, frozen=True):
    user: User
    access_token: str
    refresh_token: str
    scopes: tuple[str, ...]
    seconds: int
    claims: dict[str, Any]  # of the ID token, but for its issuer


def issue_code(draft: Draft, settings: LoginSettings, request: SignInRequest, session_id: str) -> str:
    admission.admit(draft, settings, session_id, draft.services.get(request.client.id) or request.client)
    session, code = draft.sessions[session_id], new_secret()
    authorization = Authorization(
        id=digest(digest(code)),
        service_id=request.client.id,
        user_id=session.user_id,
        session_id=session.id,
        scopes=request.scopes,
        redirect_uri=request.redirect_uri,
        nonce=request.parameters.get("nonce", ""),
        code_challenge=request.parameters.get("code_challenge", ""),
        auth_time=auth_time(session),
        used_at=time.time(),
        expires_at=time.time() + CODE_SECONDS,
    )
    _save(draft, authorization)
    return code


def _save(draft: Draft, saved: Authorization) -> None:
    """Codes make room only among codes, so that a flood of them takes nobody's tokens."""
    theirs = draft.authorizations.where(user_id=saved.user_id)
    draft.delete(*(one for one in theirs if draft.sessions.get(one.session_id) is None))
    others = [
        one
        for one in theirs
        if one.id != saved.id
        and (one.session_id, one.service_id) == (saved.session_id, saved.service_id)
        and bool(one.refresh_hash) == bool(saved.refresh_hash)
    ]
    draft.delete(*sorted(others, key=lambda one: one.used_at, reverse=True)[MOST_OF_A_CLIENT - 1 :])
    draft.put(saved)


def trade(draft: Draft, settings: Settings, client_id: str, secret: str, parameters: Parameters) -> Issued | OAuthError:
    """A code or a refresh token for new tokens. A refusal that ends its family is returned, so that this is stored."""
    client = clients.authenticated(draft, client_id, secret)
    if client is None:
        raise OAuthError("invalid_client", "The client is unknown, or its secret is wrong.", 401)
    grant_type = protocol.required(parameters, "grant_type")
    if grant_type not in ("authorization_code", "refresh_token"):
        raise OAuthError("unsupported_grant_type", "The grant types are authorization_code and refresh_token.")
    is_code = grant_type == "authorization_code"
    given = protocol.required(parameters, "code" if is_code else "refresh_token")
    family = digest(given) if is_code else given.partition(".")[0]
    found = draft.authorizations.get(digest(family))
    if found is None or found.service_id != client.id or found.expires_at <= time.time():
        raise OAuthError("invalid_grant", "The code or token is unknown, has ended, or is another client's.")
    try:
        caller = _admit(draft, settings.login, found, client, "invalid_grant", 400)
        draft.actor = replace(draft.actor, name=caller.user.username, user_id=caller.user.id)
        if not hmac.compare_digest(found.refresh_hash, "" if is_code else digest(given)):
            _note(draft, "sign_in.token_reused", caller.user, client)
            raise OAuthError("invalid_grant", "The code or token was used before. All that it gave has now ended.")
        if is_code:
            _require_same_request(draft, found, client, parameters)
            _note(draft, "sign_in.application_opened", caller.user, client)
    except OAuthError as refusal:
        draft.delete(found)
        return refusal
    scopes = found.scopes if is_code else _narrowed(found.scopes, parameters)
    return _issue_tokens(draft, settings, found, family, caller, client, scopes)


def _admit(
    view: View, settings: LoginSettings, found: Authorization, client: Service, error: str, status: int
) -> Caller:
    try:
        return admission.admit(view, settings, found.session_id, client)
    except (Unauthenticated, Forbidden) as refusal:
        description = "The user's session has ended, or they may no longer use this application."
        raise OAuthError(error, description, status, cause=refusal.message) from None


def _require_same_request(view: View, found: Authorization, client: Service, parameters: Parameters) -> None:
    if parameters.get("redirect_uri") != found.redirect_uri or found.redirect_uri not in client.redirect_uris:
        raise OAuthError("invalid_grant", "redirect_uri is not the one for which the code was given.")
    verifier = parameters.get("code_verifier", "")
    if verifier or found.code_challenge or clients.is_public(view, client):  # RFC 9700, 4.8: none without a challenge
        challenge = base64url(hashlib.sha256(verifier.encode()).digest())
        if not (_VERIFIER.fullmatch(verifier) and hmac.compare_digest(challenge, found.code_challenge)):
            raise OAuthError("invalid_grant", "code_verifier does not fit the request's code_challenge.")


def _narrowed(granted: tuple[str, ...], parameters: Parameters) -> tuple[str, ...]:
    """Scopes that we do not know are ignored, as they were when the code was asked for."""
    asked = tuple(scope for scope in SCOPES if scope in parameters.get("scope", "").split())
    if not set(asked) <= set(granted):
        raise OAuthError("invalid_scope", "A refresh cannot add to the scope.")
    return asked or granted


def _issue_tokens(
    draft: Draft,
    settings: Settings,
    found: Authorization,
    family: str,
    caller: Caller,
    client: Service,
    scopes: tuple[str, ...],
) -> Issued:
    now, session = time.time(), draft.sessions[found.session_id]
    end = int(expiry.earliest(now + settings.tokens.access_minutes * 60, session.expires_at, caller.until) or now)
    access, refresh = f"{found.id}.{new_secret()}", f"{family}.{new_secret()}"
    tokens = (AccessToken(digest(access), end, scopes), *found.access_tokens)[:MOST_ACCESS_TOKENS]
    renewed = replace(found, refresh_hash=digest(refresh), access_tokens=tokens, nonce="", used_at=now)
    _save(draft, replace(renewed, expires_at=session.expires_at))
    claims = {"aud": client.code, "iat": int(now), "exp": end, "sid": found.id}
    claims |= {name: value for name, value in (("auth_time", found.auth_time), ("nonce", found.nonce)) if value}
    claims |= admission.claims_of(draft, caller, client, scopes)
    return Issued(caller.user, access, refresh, scopes, end - int(now), claims)


def _note(draft: Draft, event: str, user: User, client: Service) -> None:
    """A guest's own admins do not learn of an application that only a host is offered."""
    readers = managing_tenant(user) if is_offered(client, user.tenant_id) else None
    entry = entries.entry(draft.actor, "sign_in", event, tenant_id=readers, target=user.username, detail=client.name)
    draft.audit.append(entry)


def userinfo(view: View, settings: LoginSettings, access_token: str) -> tuple[User, dict[str, Any]]:
    found, hashed = view.authorizations.get(access_token.partition(".")[0]), digest(access_token)
    client = view.services.get(found.service_id) if found else None
    if found and client:
        for token in found.access_tokens:
            if hmac.compare_digest(token.hash, hashed) and token.expires_at > time.time():
                caller = _admit(view, settings, found, client, "invalid_token", 401)
                return caller.user, admission.claims_of(view, caller, client, token.scopes)
    raise OAuthError("invalid_token", "The access token is unknown, or has ended.", 401)
