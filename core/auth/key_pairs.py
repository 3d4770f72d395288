"""Keys for RS256, ES256 and EdDSA. Imported only when one is used: the libraries are slow to load."""

from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from gatekeeper.core.errors import Invalid


def generate_pem(algorithm: str) -> str:
    private: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey
    if algorithm == "RS256":
        private = rsa.generate_private_key(65537, 2048)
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
        return jwt.get_algorithm_by_name(algorithm).prepare_key(private)
    except (ValueError, TypeError, UnsupportedAlgorithm, jwt.InvalidKeyError):
        raise Invalid(f"tokens.signing_key: is not an unencrypted private key for {algorithm}.") from None


def public_pem(public: Any) -> str:
    pem: bytes = public.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    return pem.decode().strip()


def public_jwk(public: Any, algorithm: str, key_id: str) -> dict[str, Any]:
    jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(public, as_dict=True)
    jwk.pop("key_ops", None)  # RFC 7517 advises against having both this and "use"
    return {**jwk, "kid": key_id, "alg": algorithm, "use": "sig"}
