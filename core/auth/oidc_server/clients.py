"""A service with `redirect_uris` is a client, and its code is its client id."""

import hmac
import time

from gatekeeper.core.auth.secrets import digest, new_secret
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import ClientSecret, Service

# Below the issuer, which is the gateway's public URL.
DISCOVERY = "/.well-known/openid-configuration"
AUTHORIZE = "/oidc/authorize/"
TOKEN = "/oidc/token/"
USERINFO = "/oidc/userinfo/"
KEYS = "/oidc/keys/"
LOGOUT = "/oidc/logout/"
PATHS = {path.removesuffix("/") for path in (DISCOVERY, AUTHORIZE, TOKEN, USERINFO, KEYS, LOGOUT)}


def any_in(view: View) -> bool:
    return any(service.redirect_uris for service in view.services)


def find(view: View, client_id: str) -> Service | None:
    service = view.services.named("code", client_id)
    return service if service and service.code == client_id and service.redirect_uris else None


def is_public(view: View, client: Service) -> bool:
    return view.client_secrets.get(client.id) is None


def authenticated(view: View, client_id: str, secret: str) -> Service | None:
    """A public client must send no secret: whoever sends one takes it for a protection."""
    client = find(view, client_id)
    stored = view.client_secrets.get(client.id) if client else None
    return client if (hmac.compare_digest(stored.secret_hash, digest(secret)) if stored else not secret) else None


def make_secret(draft: Draft, service_id: str) -> tuple[Service, str]:
    """In place of any earlier one."""
    authority = Authority.of(draft)
    service = authority.find(draft.services, service_id)
    authority.require_platform("make a client secret")
    if not service.redirect_uris:
        raise Invalid(f"{service.name} is no OpenID Connect client. Give it redirect addresses (redirect_uris) first.")
    secret = new_secret()
    draft.put(ClientSecret(id=service.id, secret_hash=digest(secret), created_at=time.time()))
    return service, secret
