"""What https.domain implies for the other settings, and what cannot go with it."""

import re
from collections.abc import Container, Iterator
from contextlib import suppress

from msgspec.structs import replace

from gatekeeper.core.errors import Invalid
from gatekeeper.core.settings import mailbox
from gatekeeper.core.settings.schema import HttpsSettings, Settings
from gatekeeper.core.urls import addresses
from gatekeeper.upstream.connection import Origin

EVERY_ADDRESS = ""  # of IPv4 and of IPv6, which the authority tries first

_DOMAIN = r"(?=.{,253}$)((?!-)[a-z0-9-]{1,63}(?<!-)\.)+[a-z][a-z0-9-]{,62}(?<!-)"


def _as_certificates_spell(domain: str) -> str | None:
    with suppress(UnicodeError):
        name = mailbox.ascii_domain(domain.strip()).lower().removesuffix(".")
        return name if re.fullmatch(_DOMAIN, name) else None
    return None


def implied(settings: Settings, given: Container[str]) -> Settings:
    """Whatever is `given`, by its key, still counts."""
    server, domain = settings.server, _as_certificates_spell(settings.https.domain)
    if domain is None:
        return settings
    host = server.host if "server.host" in given else EVERY_ADDRESS
    port = server.port if "server.port" in given else 443
    public_url = server.public_url or f"https://{Origin('https', domain, port or 443).authority}"
    server = replace(server, host=host, port=port, public_url=public_url)
    return replace(settings, server=server, https=replace(settings.https, domain=domain))


def internal_place(https: HttpsSettings) -> addresses.Place | None:
    found = re.fullmatch(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):(\d{1,5})", https.internal_address, re.ASCII)
    return (found[1].strip("[]"), int(found[2])) if found and 0 < int(found[2]) < 65536 else None


def problems(settings: Settings) -> Iterator[tuple[str, str]]:
    https, server, internal = settings.https, settings.server, internal_place(settings.https)
    if not https.domain:
        if https.internal_address:
            yield "https.internal_address", "needs https.domain."
        return
    if _as_certificates_spell(https.domain) is None:
        yield "https.domain", "must be one public name, such as farm.example.org: no URL, port, wildcard or IP address."
        return
    if server.tls_certificate:
        yield "https.domain", "gets its own certificate. Remove it, or server.tls_certificate and server.tls_key."
    with suppress(Invalid):  # which is reported with the other URLs
        origin = addresses.parse(server.public_url).origin
        if (origin.scheme, origin.host) != ("https", https.domain):
            yield "server.public_url", f"must begin with https://{https.domain}, or be left out."
    if https.email and not (mailbox.is_address(https.email) and https.email.isascii()):
        yield "https.email", "must be one address in ASCII, such as admin@example.org."
    if https.http_port == server.port:
        yield "https.http_port", "must differ from server.port."
    if https.internal_address and (internal is None or internal[1] in (server.port, https.http_port)):
        yield "https.internal_address", "must be an address and a port of its own, such as 127.0.0.1:8001."
