"""A throwaway authority, and a server's certificate from it."""

import ipaddress
import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_PEM = serialization.Encoding.PEM
_SIGNS_CERTIFICATES = x509.KeyUsage(False, False, False, False, False, True, True, False, False)


class Certificates:
    """`authority`, `certificate` and `key` are paths of PEM files."""

    def __init__(self, folder, address="127.0.0.1", days_left=1):
        self._signer, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
        authority = self._sign("authority", self._signer, 1, x509.BasicConstraints(True, None), _SIGNS_CERTIFICATES)
        names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))])
        files = {
            "authority.pem": authority,
            "certificate.pem": self._sign("server", key, days_left, names),
            "key.pem": key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
        }
        for name, content in files.items():
            (folder / name).write_bytes(content)
        self.authority, self.certificate, self.key = (str(folder / name) for name in files)

    def _sign(self, name, key, days_left, *extensions):
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string("CN=authority"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(days=7),
            not_valid_after=now + timedelta(days=days_left),
        )
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._signer.public_key()),
        )
        for extension in (*extensions, *identifiers):
            builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
        return builder.sign(self._signer, hashes.SHA256()).public_bytes(_PEM)

    def for_server(self):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(self.certificate, self.key)
        return context

    def for_client(self):
        return ssl.create_default_context(cafile=self.authority)
