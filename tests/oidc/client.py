"""An OpenID Connect client whose every parameter a test can spoil."""

import base64
import hashlib
from urllib.parse import urlencode

import jwt

from gatekeeper.core.auth.oidc_server import clients
from tests.handlers.pages.visitor import signed_in
from tests.support.providers import query_of

CALLBACK, GOODBYE = "https://wiki.example.org/callback?site=a%20b", "https://wiki.example.org/goodbye"
VERIFIER = "v" * 43


def s256(verifier):
    challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).rstrip(b"=").decode()
    return {"code_challenge": challenge, "code_challenge_method": "S256"}


def basic(client_id, secret):
    return {"Authorization": f"Basic {base64.b64encode(f'{client_id}:{secret}'.encode()).decode()}"}


def given(values):
    return {name: value for name, value in values.items() if value is not None}


async def add_people(running, *services):
    """Ada of olives is an editor of WIKI, through her group. Bo of olives and Cy of bees are not."""
    await running.apply(
        tenants=[{"code": "olives", "name": "Olive growers"}, {"code": "bees", "name": "Beekeepers"}],
        services=list(services),
        groups=[{"tenant": "olives", "name": "crew"}],
        roles=[{"tenant": "olives", "service": "WIKI", "name": "editor", "actions": ["view", "edit"]}],
        users=[
            {
                "username": "ada",
                "email": "ada@example.org",
                "first_name": "Ada",
                "tenant": "olives",
                "groups": ["crew"],
            },
            {"username": "bo", "tenant": "olives"},
            {"username": "cy", "tenant": "bees", "tenant_admin": True},
            {"username": "admin", "platform_admin": True},
        ],
        grants=[{"group": "crew", "service": "WIKI", "role": "editor", "scope": "tenant"}],
    )


async def secret_of(running, code):
    return (await running.change(clients.make_secret, running.view.services.named("code", code).id))[1]


async def set_up(running):
    """The client WIKI, which has a secret. APP, beside it, has none and is open to all."""
    addresses = {"redirect_uris": [CALLBACK, f"{CALLBACK}2"], "post_logout_redirect_uris": [GOODBYE]}
    await add_people(
        running, {"code": "WIKI", "name": "Wiki", **addresses}, {"code": "APP", "access": "open", **addresses}
    )
    return Application(running, "WIKI", await secret_of(running, "WIKI"))


class Application:
    """A parameter that is given as None is left out."""

    def __init__(self, running, client_id, secret=None):
        self.running, self.client_id, self.secret, self.http = running, client_id, secret, running.anonymous

    def request(self, **changes):
        usual = {"client_id": self.client_id, "redirect_uri": CALLBACK, "response_type": "code", "state": "a b&c"}
        return given(usual | {"scope": "openid profile email"} | changes)

    def path(self, **changes):
        return f"/oidc/authorize/?{urlencode(self.request(**changes), doseq=True)}"

    def answer_in(self, page):
        assert page.status in (302, 303) and page.location.startswith(f"{CALLBACK}&"), (page.location, page.text)
        return query_of(page.location)

    async def ask(self, visitor, **changes):
        return self.answer_in(await visitor.get(self.path(**changes)))

    def post(self, headers=None, **form):
        form = {"client_id": self.client_id, "client_secret": self.secret} | form
        return self.http.post("/oidc/token/", form=given(form), headers=headers)

    def trade(self, code, **changes):
        return self.post(**{"grant_type": "authorization_code", "code": code, "redirect_uri": CALLBACK} | changes)

    def refresh(self, tokens, **changes):
        return self.post(grant_type="refresh_token", refresh_token=tokens["refresh_token"], **changes)

    def userinfo(self, tokens):
        return self.http.get("/oidc/userinfo/", headers={"Authorization": f"Bearer {tokens['access_token']}"})

    async def tokens(self, visitor=None, **changes):
        code = (await self.ask(visitor or await signed_in(self.running, "ada"), **changes))["code"]
        answer = await self.trade(code)
        assert answer.status == 200, answer.text
        return answer.json

    async def claims(self, tokens):
        """Of the ID token, checked as a client would."""
        token, keys = tokens["id_token"], jwt.PyJWKSet.from_dict((await self.http.get("/oidc/keys/")).json)
        key = keys[jwt.get_unverified_header(token)["kid"]]
        issuer = self.running.gateway.settings.server.public_url or self.running.url
        return jwt.decode(token, key, ["RS256"], audience=self.client_id, issuer=issuer)


def error_of(answer):
    return answer.status, answer.json.get("error")
