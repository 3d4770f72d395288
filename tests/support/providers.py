"""OpenID Connect providers: a real one as a process, and a strict stand-in that can be made to misbehave."""

import base64
import hashlib
import secrets
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import parse_qsl, unquote_plus, urlencode, urlsplit

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from tornado import web

from tests.support import http
from tests.support.processes import environment, free_port, is_listening, wait_for

CLIENT_ID = "gate:keeper"
CLIENT_SECRET = "a secret/with+marks"


@contextmanager
def real_provider(folder):
    """Yields its issuer."""
    port = free_port()
    command = [sys.executable, "-m", "oidc_provider_mock", "--port", str(port), "--require-nonce", "true"]
    with (folder / "provider.txt").open("w") as output:
        process = subprocess.Popen(
            [*command, "--require-registration", "true"], env=environment(folder), stdout=output, stderr=output
        )
    try:
        wait_for(lambda: is_listening(port), process)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()


def query_of(url):
    return dict(parse_qsl(urlsplit(url).query))


def new_key():
    return ec.generate_private_key(ec.SECP256R1())


class StandIn:
    """Checks the client's secret, PKCE and redirect URI, which the real one's tests cannot all show."""

    def __init__(self, cleanup, **serving):
        self.keys = {"first": new_key()}  # those that it publishes
        self.described = {}  # changes to its description
        self.userinfo = None
        self.takes = ""  # the client's secret only so: "post", or "raw" for a Basic header that it does not decode
        self.token_answer = dict  # makes the answer from the proper one
        self.answers = {}  # by path: a status and a body, in place of the proper ones
        self.asked = []
        self._codes = {}
        self.issuer = http.serve(web.Application([(".*", _Handler, {"provider": self})]), cleanup, **serving)
        self.settings = {"issuer": self.issuer, "client_id": CLIENT_ID, "client_secret": CLIENT_SECRET, "name": "Coop"}

    def approve(self, url, sign=None, **claims):
        """The path to which it sends a browser back that was sent to `url`. A claim of None is left out."""
        asked, code, now = query_of(url), secrets.token_hex(), int(time.time())
        assert url.startswith(f"{self.issuer}/authorize?")
        assert (asked["response_type"], asked["code_challenge_method"]) == ("code", "S256")
        usual = {"iss": self.issuer, "aud": CLIENT_ID, "iat": now, "exp": now + 300, "nonce": asked["nonce"]}
        usual |= {"auth_time": now} if "max_age" in asked else {}
        claims = usual | {"sub": "one", "email": "viewer@example.org", "email_verified": True} | claims
        claims = {name: value for name, value in claims.items() if value is not None}
        self._codes[code] = asked, (sign or self.signed)(claims)
        return f"{urlsplit(asked['redirect_uri']).path}?{urlencode({'code': code, 'state': asked['state']})}"

    def signed(self, claims):
        *_, (name, key) = self.keys.items()
        return jwt.encode(claims, key, "ES256", {"kid": name})

    def answer(self, request):
        self.asked.append(request.path)
        if request.path in self.answers:
            return self.answers[request.path]
        if request.path == "/token":
            return self._token(request)
        if request.path == "/keys":
            public = jwt.algorithms.ECAlgorithm.to_jwk
            return 200, {"keys": [public(key.public_key(), True) | {"kid": name} for name, key in self.keys.items()]}
        if request.path == "/userinfo":
            return (200, self.userinfo) if request.headers["Authorization"] == "Bearer for-userinfo" else (401, {})
        paths = {"authorization_endpoint": "/authorize", "token_endpoint": "/token", "jwks_uri": "/keys", "issuer": ""}
        paths |= {"userinfo_endpoint": "/userinfo"} if self.userinfo else {}
        return 200, {name: self.issuer + path for name, path in paths.items()} | self.described

    def _token(self, request):
        form = dict(parse_qsl(request.body.decode()))
        pair = base64.b64decode(request.headers.get("Authorization", "")[6:]).decode()
        if self.takes == "post" or self.described.get("token_endpoint_auth_methods_supported") == [
            "client_secret_post"
        ]:
            client = [form.get("client_id"), form.get("client_secret")]
        else:
            client = pair.rsplit(":", 1) if self.takes == "raw" else list(map(unquote_plus, pair.split(":")))
        if client != [CLIENT_ID, CLIENT_SECRET]:
            return 401, {"error": "invalid_client"}
        asked, id_token = self._codes.pop(form["code"], ({}, ""))
        hashed = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest()).decode().rstrip("=")
        if (hashed, form["redirect_uri"]) != (asked.get("code_challenge"), asked.get("redirect_uri")):
            return 400, {"error": "invalid_grant"}
        return 200, self.token_answer({"id_token": id_token, "access_token": "for-userinfo", "token_type": "Bearer"})


class _Handler(web.RequestHandler):
    def initialize(self, provider):
        self.provider = provider

    def get(self):
        status, body = self.provider.answer(self.request)
        self.set_status(status)
        self.set_header("Location", "/elsewhere")  # which counts only with a redirect's status
        self.write(body)

    post = get
