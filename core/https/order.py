"""One ACME order, with the HTTP-01 challenge. Every call blocks, and the import alone takes time and memory."""

import email.utils
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from typing import Any

import requests
from acme import challenges, client, crypto_util, errors, messages
from cryptography import x509
from josepy.jwa import ES256
from josepy.jwk import JWKEC
from requests.adapters import HTTPAdapter

from gatekeeper.core.auth.jwt.key_pairs import generate_pem
from gatekeeper.core.https.certificates import DAY, HOUR, ORDER_SECONDS, Issued, OrderFailed
from gatekeeper.core.settings.schema import Settings
from gatekeeper.upstream.tls import client_context

SILENCE_SECONDS = 30
MAX_HOLD_SECONDS = 7 * DAY  # the span of Let's Encrypt's longest limit

_ADVICE: dict[str | None, str] = {
    "badCSR": "Check https.domain.",
    "caa": "Check that the name's CAA records allow this authority.",
    "externalAccountRequired": "Set https.directory to an authority that needs no external account.",
    "invalidContact": "Check https.email.",
    "rateLimited": "The gateway waits for as long as the authority asks.",
    "rejectedIdentifier": "Check that https.domain is a public name.",
    "unsupportedContact": "Check https.email.",
}
_OTHERWISE = "Check https.directory and https.domain, and whether the authority is down."


class _Trusting(HTTPAdapter):
    """With a path, `requests` would trust that file in place of the system's authorities, and not besides them."""

    def __init__(self, context: ssl.SSLContext) -> None:
        super().__init__()
        self._context = context

    def build_connection_pool_key_attributes(self, *args: Any, **kwargs: Any) -> Any:
        host, pool = super().build_connection_pool_key_attributes(*args, **kwargs)
        return host, {**pool, "ssl_context": self._context}


class Order:
    """Call `place`, publish the answer that it returns, and call `collect`. Both raise OrderFailed."""

    def __init__(self, settings: Settings, account_key: str) -> None:
        self._settings, self._https = settings, settings.https
        self.account_key = account_key or generate_pem("ES256")
        self._signer = JWKEC.load(self.account_key.encode())
        self._key = generate_pem("ES256")
        self._challenge: messages.ChallengeBody | None = None
        self._answer = ""
        self._deadline = datetime.now() + timedelta(seconds=ORDER_SECONDS)
        self._hold_seconds = 0.0
        self._network = client.ClientNetwork(self._signer, alg=ES256, user_agent="gatekeeper", timeout=SILENCE_SECONDS)
        self._network.session.hooks["response"].append(self._note_retry_after)

    def place(self) -> str:
        """The answer to the challenge. Empty if the authority still accepts an earlier one."""
        try:
            self._network.session.mount("https://", _Trusting(client_context(self._https.ca_file)))
        except OSError as error:
            raise OrderFailed("https.ca_file must be a readable file of certificates in PEM.") from error
        with self._explained():
            directory = client.ClientV2.get_directory(self._https.directory, self._network)
            self._client = client.ClientV2(directory, self._network)
            self._sign_up()
            self._order = self._client.new_order(crypto_util.make_csr(self._key.encode(), [self._https.domain]))
            [authorization] = self._order.authorizations
            if authorization.body.status != messages.STATUS_VALID:
                offered = (one for one in authorization.body.challenges if isinstance(one.chall, challenges.HTTP01))
                self._challenge = next(offered, None)
                if self._challenge is None:
                    raise OrderFailed("The authority offers no HTTP-01 challenge. Check https.directory.")
                self._answer = self._challenge.chall.validation(self._signer)
        return self._answer

    def _sign_up(self) -> None:
        contact = (f"mailto:{self._https.email}",) if self._https.email else ()
        try:
            self._client.new_account(messages.NewRegistration(contact=contact, terms_of_service_agreed=True))
        except errors.ConflictError as known:
            account = messages.RegistrationResource(uri=known.location, body=messages.Registration(contact=contact))
            self._client.update_registration(account)
        except messages.Error as error:
            if error.code == "unauthorized":  # RFC 8555, 7.3.6
                message = f"The authority refuses the gateway's account: {self._quoted(error.detail)}"
                raise OrderFailed(f"{message} The next try makes a new one.", ends_account=True) from error
            raise

    def collect(self) -> Issued:
        with self._explained():
            if self._challenge:
                self._client.answer_challenge(self._challenge, self._challenge.chall.response(self._signer))
            chain = self._client.poll_and_finalize(self._order, self._deadline).fullchain_pem
            leaf = x509.load_pem_x509_certificates(chain.encode())[0]
        self._network.session.close()
        return Issued(chain, self._key, leaf.not_valid_before_utc.timestamp(), leaf.not_valid_after_utc.timestamp())

    # Failures, in words that say what to check

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OrderFailed:
            raise
        except Exception as error:  # an answer that is not ACME raises nearly anything in the library
            self._network.session.close()
            raise OrderFailed(self._explain(error), self._hold_seconds) from error

    def _explain(self, error: Exception) -> str:
        https = self._https
        match error:
            case errors.ValidationError():
                said = next(one.error for one in error.failed_authzrs[0].body.challenges if one.error)
                advice = _ADVICE.get(said.code) or (
                    f"Check that every address of {https.domain} (A and AAAA) is this server's, and that port 80 there "
                    f"is open and leads to port {https.http_port} on {self._settings.server.host or 'the gateway'}."
                )
                return f"The authority could not verify the name. {advice} It said: {self._quoted(said.detail)}"
            case errors.IssuanceError():
                return self._explain(error.error)
            case messages.Error():
                advice = _ADVICE.get(error.code, _OTHERWISE)
                return f"The authority refused. {advice} It said: {self._quoted(error.detail)}"
            case requests.exceptions.SSLError():
                return f"The certificate of {https.directory} is not trusted. Check https.ca_file, and the clock."
            case requests.ConnectionError() | requests.Timeout() | errors.TimeoutError():
                return f"{https.directory} does not answer. Check https.directory, and that this server may reach it."
        return f"{https.directory} does not answer as an ACME authority ({type(error).__name__}). {_OTHERWISE}"

    def _quoted(self, detail: str | None) -> str:
        """On one line, and without the challenge: it goes into the log."""
        text = " ".join(str(detail or "nothing more").split())
        for part in filter(None, self._answer.split(".")):
            text = text.replace(part, "...")
        return "".join(filter(str.isprintable, text))[:500].rstrip(".") + "."

    def _note_retry_after(self, response: requests.Response, **_: Any) -> None:
        if response.status_code in (429, 503):
            asked, seconds = response.headers.get("Retry-After", ""), float(HOUR if response.status_code == 429 else 0)
            with suppress(ValueError, OverflowError):
                is_count = asked.isdecimal()
                seconds = int(asked) if is_count else email.utils.parsedate_to_datetime(asked).timestamp() - time.time()
            self._hold_seconds = min(seconds, MAX_HOLD_SECONDS)
