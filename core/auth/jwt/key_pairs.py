"""Keys for RS256, ES256 and EdDSA. Imported only when one is used: the libraries are slow to load."""

import hashlib
import json
import logging
from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from gatekeeper.core.auth.secrets import base64url
from gatekeeper.core.errors import Invalid

RSA_BITS = 2048  # the fewest that RFC 7518 allows

log = logging.getLogger("gatekeeper")


def generate_pem(algorithm: str) -> str:
    private: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey
    if algorithm == "RS256":
        private = rsa.generate_private_key(65537, RSA_BITS)
    elif algorithm == "ES256":
        private = ec.generate_private_key(ec.SECP256R1())
    else:
        private = ed25519.Ed25519PrivateKey.generate()
    encoding = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private.private_bytes(*encoding).decode()


def load_private(pem: str, algorithm: str, *, is_ours: bool) -> Any:
    r"""A variable may hold the PEM on one line, with \n for each break."""
    try:
        # Validating an RSA key is slow, and needless for one that we made.
        private = serialization.load_pem_private_key(
            pem.replace("\\n", "\n").encode(), None, unsafe_skip_rsa_key_validation=is_ours
        )
        key = jwt.get_algorithm_by_name(algorithm).prepare_key(private)
    except (ValueError, TypeError, UnsupportedAlgorithm, jwt.InvalidKeyError):
        raise Invalid(f"tokens.signing_key: is not an unencrypted private key for {algorithm}.") from None
    if isinstance(key, rsa.RSAPrivateKey) and key.key_size < RSA_BITS:
        message = "The RSA signing key has only %d bits: it is weak, and jose refuses its tokens. Use %d or more."
        log.warning(message, key.key_size, RSA_BITS)
    return key


def public_pem(public: Any) -> str:
    pem: bytes = public.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    return pem.decode().strip()


def thumbprint(public: Any, algorithm: str) -> str:
    """As in RFC 7638."""
    jwk = public_jwk(public, algorithm, "")
    required = {name: jwk[name] for name in ("crv", "e", "kty", "n", "x", "y") if name in jwk}
    return base64url(hashlib.sha256(json.dumps(required, separators=(",", ":")).encode()).digest())


def public_jwk(public: Any, algorithm: str, key_id: str) -> dict[str, Any]:
    jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(public, as_dict=True)
    jwk.pop("key_ops", None)  # RFC 7517 advises against having both this and "use"
    return {**jwk, "kid": key_id, "alg": algorithm, "use": "sig"}
