"""A passkey in software, which can give the answers that no browser would."""

import base64
import hashlib
import json
import secrets

import cbor2
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

PRESENT, VERIFIED, SYNCED, _HAS_KEY = 1, 4, 8 | 16, 64


def text(value):
    return base64.urlsafe_b64encode(value).decode().rstrip("=")


class Authenticator:
    def __init__(self, origin, flags=PRESENT | VERIFIED):
        self.origin, self.flags = origin, flags
        self.id, self.count, self.user_handle = secrets.token_bytes(16), 0, None
        self.key = ec.generate_private_key(ec.SECP256R1())

    def create(self, options, host=None, flags=None, **client_data):
        self.user_handle, point = options["user"]["id"], self.key.public_key().public_numbers()
        public_key = cbor2.dumps({1: 2, 3: -7, -1: 1, -2: point.x.to_bytes(32), -3: point.y.to_bytes(32)})
        data = self._data(host or options["rp"]["id"], (self.flags if flags is None else flags) | _HAS_KEY, 0)
        data += bytes(16) + len(self.id).to_bytes(2) + self.id + public_key
        attestation = cbor2.dumps({"fmt": "none", "attStmt": {}, "authData": data})
        client = self._client("webauthn.create", options, client_data)
        return self._answer(clientDataJSON=text(client), attestationObject=text(attestation))

    def get(self, options, host=None, flags=None, count=None, key=None, user_handle=None, **client_data):
        self.count += 1
        flags, count = self.flags if flags is None else flags, self.count if count is None else count
        data = self._data(host or options["rpId"], flags, count)
        client = self._client("webauthn.get", options, client_data)
        signature = (key or self.key).sign(data + hashlib.sha256(client).digest(), ec.ECDSA(hashes.SHA256()))
        return self._answer(
            clientDataJSON=text(client),
            authenticatorData=text(data),
            signature=text(signature),
            userHandle=self.user_handle if user_handle is None else user_handle,
        )

    def _data(self, host, flags, count):
        return hashlib.sha256(host.encode()).digest() + bytes([flags]) + count.to_bytes(4)

    def _client(self, step, options, changes):
        return json.dumps({"type": step, "challenge": options["challenge"], "origin": self.origin} | changes).encode()

    def _answer(self, **response):
        return json.dumps({"id": text(self.id), "rawId": text(self.id), "type": "public-key", "response": response})
