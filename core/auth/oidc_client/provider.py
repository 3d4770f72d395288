"""Asks an OpenID Connect provider who someone is: discovery, then the code flow with PKCE, state and nonce.

Nothing of the provider's is kept. Each sign-in reads its description and its keys anew, so a new key works at once,
a withdrawn one stops at once, and a provider that is down is noticed before anyone is sent there.
"""

import asyncio
import base64
import hashlib
import hmac
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import parse_qsl, quote_plus, urlencode

import msgspec
from msgspec import Struct
from tornado.httputil import url_concat

from gatekeeper.core.auth.challenges import Secret
from gatekeeper.core.auth.oidc_client import claims
from gatekeeper.core.auth.oidc_client.claims import CLOCK_SECONDS as CLOCK_SECONDS
from gatekeeper.core.auth.oidc_client.claims import Claims, is_issuer, listed
from gatekeeper.core.auth.oidc_client.claims import Person as Person
from gatekeeper.core.auth.secrets import base64url
from gatekeeper.core.errors import BadGateway
from gatekeeper.core.languages import Text
from gatekeeper.core.settings.checks import is_protected
from gatekeeper.core.settings.schema import MB, OidcSettings
from gatekeeper.upstream.client import PooledClient
from gatekeeper.upstream.connection import origin_and_target
from gatekeeper.upstream.errors import UpstreamError
from gatekeeper.upstream.forward_proxy import OutboundExchange

T = TypeVar("T")

WAIT_SECONDS = 10  # for each of its answers

log = logging.getLogger("gatekeeper.provider")


class _Description(Struct):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    userinfo_endpoint: Any = None
    token_endpoint_auth_methods_supported: Any = None
    id_token_signing_alg_values_supported: Any = None
    prompt_values_supported: Any = None
    authorization_response_iss_parameter_supported: Any = None


class Provider:
    def __init__(self, settings: OidcSettings, client: PooledClient, callback_url: str) -> None:
        self._settings = settings
        self._client = client
        self._callback_url = callback_url

    async def address_for(self, secret: Secret, *, afresh: bool, choose: bool = False, joins: bool = False) -> str:
        """Where to send the browser.

        With `afresh`, the provider is not to rely on an earlier sign-in. With `choose`, it is to ask which account to
        use. With `joins`, an account may be made, for which we want their name.
        """
        query = {
            "response_type": "code",
            "client_id": self._settings.client_id,
            "redirect_uri": self._callback_url,
            "scope": "openid email profile" if joins or self._settings.join_tenant else "openid email",
            "state": secret.value,
            "nonce": _derived(secret, "nonce"),
            "code_challenge": base64url(hashlib.sha256(_derived(secret, "verifier").encode()).digest()),
            "code_challenge_method": "S256",
        }
        described = await self._describe()
        if afresh:
            query |= {"prompt": "login", "max_age": "0"}
        elif choose:  # Keycloak has no list of accounts, but its sign-in form lets one be changed
            prompts = listed(described.prompt_values_supported)
            query["prompt"] = "login" if prompts and "select_account" not in prompts else "select_account"
        return url_concat(described.authorization_endpoint, query)

    async def person(
        self, secret: Secret, code: str, named_issuer: str, is_enough: Callable[[Person], bool] = lambda _: False
    ) -> Person:
        """Who came back with this code. `named_issuer` is the `iss` that came with it, if any (RFC 9207).

        Userinfo is asked unless what the ID token says `is_enough`. It can add to that, but never stop a sign-in.
        """
        settings, described = self._settings, await self._describe()
        names_itself = named_issuer or claims.is_yes(described.authorization_response_iss_parameter_supported)
        if names_itself and not is_issuer(named_issuer, settings.issuer):
            raise self._failure(f"The code came from the issuer {named_issuer[:200]!a}.")
        tokens = await self._redeem(described, secret, code)
        try:
            said = await self._signed(described, tokens["id_token"])
            claims.require_ours(said, settings.issuer, settings.client_id, _derived(secret, "nonce"))
            person = claims.person_in(said)
        except ValueError as error:
            raise self._failure(f"Its ID token was refused: {str(error)[:200]!a}.") from None
        if not described.userinfo_endpoint or is_enough(person):
            return person
        try:
            return person.completed_by(await self._userinfo(described, tokens.get("access_token"), person.sub))
        except (BadGateway, ValueError) as error:  # ADFS answers 401, unless the token was asked for that alone
            cause = error.cause if isinstance(error, BadGateway) else ascii(str(error)[:200])
            log.warning("The provider's userinfo was left out: %s", cause)
            return person

    async def _userinfo(self, described: _Description, access_token: object, subject: str) -> Person:
        """A provider may keep claims out of the ID token (OpenID Connect Core, 5.4)."""
        if not (isinstance(access_token, str) and access_token.isascii() and access_token.isprintable()):
            raise ValueError("There is no access token")
        body = await self._get(self._checked(described.userinfo_endpoint), f"Bearer {access_token}")
        if body.lstrip().startswith(b"ey"):
            said = await self._signed(described, body.decode().strip())
            issuer, client_id = self._settings.issuer, self._settings.client_id
            if not is_issuer(said.get("iss", issuer), issuer) or client_id not in listed(said.get("aud", client_id)):
                raise ValueError("It was signed for another client")
        else:
            said = claims.parsed(body)
        told = claims.person_in(said)
        if told.sub != subject:
            raise ValueError("It is about another subject than the ID token")
        return told

    async def _describe(self) -> _Description:
        issuer = self._settings.issuer
        url = f"{issuer.rstrip('/')}/.well-known/openid-configuration"
        try:
            described = msgspec.convert(claims.parsed(await self._get(url)), _Description)
        except ValueError as error:
            raise self._failure(f"{url}: {error}.") from None
        if "{tenantid}" in described.issuer.lower():
            raise self._failure(
                "Its issuer has {tenantid}, so it would sign in people of any organisation. In oidc.issuer, put your "
                "directory (tenant) ID in place of common or organizations."
            )
        if not is_issuer(described.issuer, issuer):
            raise self._failure(f"It calls itself {described.issuer[:200]!a}. oidc.issuer must be exactly that.")
        for endpoint in (described.authorization_endpoint, described.token_endpoint, described.jwks_uri):
            self._checked(endpoint)
        return described

    def _checked(self, endpoint: object) -> str:
        url = str(endpoint)
        is_downgrade = url.lower().startswith("http:") and not self._settings.issuer.lower().startswith("http:")
        if is_downgrade or not (is_protected(url) and url.isascii() and " " not in url):
            raise self._failure(f"Its endpoint {url[:200]!a} is no https URL.")
        return url

    async def _redeem(self, described: _Description, secret: Secret, code: str) -> Claims:
        """Its answer, which has an `id_token`."""
        form = {
            "grant_type": "authorization_code",
            "code": code,
            "redirect_uri": self._callback_url,
            "code_verifier": _derived(secret, "verifier"),
        }
        refusals = []
        for method, authorization, fields in self._credentials(described):
            status, body = await self._exchange(described.token_endpoint, authorization, form | fields)
            answer = _fields_in(body)
            if 200 <= status < 300 and isinstance(answer.get("id_token"), str):
                return answer
            # Only OAuth's code for it: the rest may quote what was sent.
            error = answer["error"][:40] if isinstance(answer.get("error"), str) else ""
            refusals.append(f"{status} ({error or 'no ID token'!a}) to {method}")
            if error == "invalid_grant" or not (error or 400 <= status < 500):  # then our credentials were not at fault
                break
        raise self._failure(f"{described.token_endpoint} answered {', and '.join(refusals)}.")

    def _credentials(self, described: _Description) -> Iterator[tuple[str, str, dict[str, str]]]:
        """Each way to send them, likeliest first. A description says what the provider can do, and not our client."""
        client_id, secret, chosen = self._settings.client_id, self._settings.client_secret, self._settings.client_auth
        offered = listed(described.token_endpoint_auth_methods_supported)
        methods = sorted(("client_secret_basic", "client_secret_post"), key=lambda method: method not in offered)
        for method in methods if chosen == "auto" else [chosen]:
            if method == "client_secret_post":
                yield method, "", {"client_id": client_id, "client_secret": secret}
                continue
            # RFC 6749, 2.3.1 has them encoded, which some providers do not undo.
            for pair in dict.fromkeys((f"{quote_plus(client_id)}:{quote_plus(secret)}", f"{client_id}:{secret}")):
                yield method, f"Basic {base64.b64encode(pair.encode()).decode()}", {}

    async def _signed(self, described: _Description, token: str) -> Claims:
        offered = listed(described.id_token_signing_alg_values_supported)
        if offered and all(algorithm in claims.SHARED_KEYS for algorithm in offered):
            # As authentik with no signing key. Never a key of the key set, which is public.
            shared = {"kty": "oct", "k": base64url(self._settings.client_secret.encode())}
            return await asyncio.to_thread(claims.signed, token, [shared], claims.SHARED_KEYS)
        keys = listed(claims.parsed(await self._get(described.jwks_uri)).get("keys"))
        return await asyncio.to_thread(claims.signed, token, keys, claims.KEY_PAIRS)

    async def _get(self, url: str, authorization: str = "") -> bytes:
        status, body = await self._exchange(url, authorization, {})
        if status != 200:
            raise self._failure(f"{url} answered {status}.")
        return body

    async def _exchange(self, url: str, authorization: str, form: dict[str, str]) -> tuple[int, bytes]:
        """Follows no redirect, which could take a secret elsewhere."""
        headers = [("Accept", "application/json"), ("Accept-Encoding", "identity"), ("User-Agent", "GateKeeper")]
        if authorization:
            headers.append(("Authorization", authorization))
        if form:
            headers.append(("Content-Type", "application/x-www-form-urlencoded"))
        origin, target = origin_and_target(url)
        method, body = "POST" if form else "GET", urlencode(form).encode()
        exchange = OutboundExchange(self._client.pool, origin, method, target, headers, body)
        try:
            async with asyncio.timeout(WAIT_SECONDS):
                await exchange.start()
                return (await exchange.head()).status, await exchange.read_all(MB)
        except (UpstreamError, TimeoutError) as error:
            raise self._failure(f"{url}: {str(error) or 'no answer in time'}.") from None
        finally:
            exchange.close()

    def _failure(self, cause: str) -> BadGateway:
        message = Text(
            "Signing in with {provider} does not work just now. Try later, or use your password.",
            provider=self._settings.label,
        )
        return BadGateway(message, code="provider_failed", cause=cause)


def _fields_in(body: bytes) -> Claims:
    """Of a token answer. Some providers send it as a form, as drafts of OAuth 2 had it."""
    with suppress(ValueError):
        return claims.parsed(body)
    with suppress(ValueError):
        return dict(parse_qsl(body.decode().strip(), max_num_fields=100))
    return {}


def _derived(secret: Secret, use: str) -> str:
    """Known to nobody who lacks the browser's cookie, and stored nowhere."""
    return base64url(hmac.digest(secret.browser.encode(), f"{use} {secret.value}".encode(), "sha256"))
