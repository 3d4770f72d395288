"""What can be wrong with settings beyond their types."""

import ipaddress
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from urllib.parse import urlsplit

from gatekeeper.core.errors import Invalid
from gatekeeper.core.settings import https, logo, mail_url, mailbox
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.urls import addresses

Problems = Iterator[tuple[str, str]]

_DATABASE_SERVER = re.compile(r"(mysql|mariadb|postgres|postgresql|postgis|pgsql|psql)[\w+]*://", re.I)
_LONGEST_NAME = 80
_STORE = re.compile(r"sqlite:///.+|mongodb(\+srv)?://[^/]+/[^/?]+(\?.*)?")


def problems(settings: Settings, environment: Mapping[str, str]) -> Problems:
    """Each as a key and what is wrong with it. Values that may hold a secret are never quoted."""
    yield from _server(settings)
    yield from https.problems(settings)
    if settings.https.domain and not is_protected(settings.https.directory):
        yield "https.directory", "must be the https URL of an ACME directory."
    yield from _urls(settings)
    yield from _cookie_domain(settings)
    yield from _sign_in(settings)
    yield from _mail(settings)
    yield from _site(settings)
    if settings.store.url and not _STORE.fullmatch(settings.store.url):
        yield "store.url", "must be sqlite:///PATH or mongodb://HOSTS/DATABASE."
    if not settings.store.url and _DATABASE_SERVER.match(environment.get("DATABASE_URL", "").strip()):
        yield (
            "DATABASE_URL",
            "names a database server that this GateKeeper does not read, so it would start empty. "
            "See docs/migrating.md, then set GATEKEEPER_STORE or remove DATABASE_URL.",
        )
    admin = settings.admin
    if admin.username and not admin.password:
        yield "admin.password", "is needed with admin.username. Set SUPERUSER_PASSWORD."
    if (admin.password or admin.email) and not admin.username:
        yield "admin.username", "is needed with admin.password or admin.email. Set SUPERUSER_USERNAME."
    if settings.tokens.algorithm.startswith("HS") and re.search("-----BEGIN|^ssh-", settings.tokens.signing_key):
        yield "tokens.signing_key", "is half of a key pair. Set JWT_ALG to RS256, ES256 or EdDSA."
    if not re.fullmatch(r"|[\w-]{32,}", settings.tokens.forward_auth_secret, re.ASCII):
        yield "tokens.forward_auth_secret", "needs 32 or more letters and digits, as from 'openssl rand -hex 32'."
    for entry in settings.proxy.allowed_upstreams:
        if not addresses.is_pattern(entry):
            yield "proxy.allowed_upstreams", f"{entry!r} is not a host, host:port, .domain or network."


def warnings(settings: Settings) -> Iterator[str]:
    """Of what is allowed, but can hardly be meant."""
    lists = {
        "server.allowed_hosts": settings.server.allowed_hosts,
        "catalog.shared_collections": settings.catalog.shared_collections,
    }
    for key, entries in lists.items():
        for entry in entries:
            if re.search(r"[\s;\"']", entry):
                yield f"{key}: {entry!r} counts as one name. Put commas between names."
    if re.match(r"/(run|var/run|etc)/\S+$", settings.tokens.signing_key):
        yield "tokens.signing_key looks like a path, and is itself the key. To read a file, set JWT_SIGNING_KEY_FILE."
    with suppress(Invalid):  # which `problems` reports
        if settings.mail.url and settings.site.logo and not logo.read(settings.site.logo).suits_mail:
            yield "site.logo is an SVG, which mail programs do not show. To have it in mails too, name a PNG or JPEG."


def _server(settings: Settings) -> Problems:
    server = settings.server
    for entry in server.trusted_proxies:
        try:
            ipaddress.ip_network(entry, strict=False)
        except ValueError:
            yield "server.trusted_proxies", f"{entry!r} is not an address or a network such as 10.0.0.0/8."
    if bool(server.tls_certificate) != bool(server.tls_key):
        yield "server.tls_key", "must be set together with server.tls_certificate."
    files = {
        "server.tls_certificate": server.tls_certificate,
        "server.tls_key": server.tls_key,
        "proxy.ca_file": settings.proxy.ca_file,
        "mail.ca_file": settings.mail.ca_file,
        "https.ca_file": settings.https.ca_file,
    }
    for key, path in files.items():
        if "-----BEGIN" in path:
            yield key, "must be the path of a file, not what is in it."
        elif path and not (os.path.isfile(path) and os.access(path, os.R_OK)):
            yield key, f"{path} is not a readable file."


def _urls(settings: Settings) -> Problems:
    for key, url in (("server.public_url", settings.server.public_url), ("catalog.source", settings.catalog.source)):
        try:
            if url:
                addresses.parse(url)
        except Invalid as error:
            yield key, error.message
    for name, url in settings.login.targets.items():
        if not _is_web_address(url):
            yield f"login.targets.{name}", "must be a full http or https URL."
    for origin in settings.server.cors_origins:
        if not _is_web_address(origin) or urlsplit(origin).path.strip("/"):
            yield "server.cors_origins", f"{origin!r} is not an origin such as https://app.example.org."


def _sign_in(settings: Settings) -> Problems:
    oidc, public_url = settings.oidc, settings.server.public_url
    if oidc.issuer or oidc.client_id or oidc.client_secret or oidc.join_tenant:
        for name in ("issuer", "client_id", "client_secret"):
            if not getattr(oidc, name):
                yield f"oidc.{name}", "is needed with the other oidc settings."
    if oidc.issuer and (not is_protected(oidc.issuer) or re.search(r"[?#\s]|/\.well-known/", oidc.issuer)):
        yield "oidc.issuer", "must be the provider's https URL, with no query and no /.well-known/ part."
    # Browsers tie a passkey to a host name, and offer none at an IP address.
    if settings.login.passkeys and not (is_protected(public_url) and _address_in(public_url) is None):
        yield "login.passkeys", "needs server.public_url: https with a host name, or http://localhost."


def is_protected(url: str) -> bool:
    """Whether nobody on the network can read or change what goes to this URL: it is https, or on this machine."""
    if not _is_web_address(url):
        return False
    parts = urlsplit(url)
    return parts.scheme == "https" or addresses.is_loopback(parts.hostname or "")


def _address_in(url: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(urlsplit(url).hostname or "")
    except ValueError:
        return None


def _mail(settings: Settings) -> Problems:
    mail = settings.mail
    if not mail.url:
        return
    try:
        mail_url.parse(mail.url)
    except Invalid as error:
        yield "mail.url", error.message
    if mailbox.NOT_IN_HEADERS.search(mail.sender) or not mailbox.is_address(mailbox.name_and_address(mail.sender)[1]):
        yield "mail.sender", "is needed with mail.url, as gate@example.org or Olive growers <gate@example.org>."
    if not settings.server.public_url:
        yield "server.public_url", "is needed with mail.url: the links in mails begin with it."


def _site(settings: Settings) -> Problems:
    site = settings.site
    if len(site.name) > _LONGEST_NAME or mailbox.NOT_IN_HEADERS.search(site.name):
        yield "site.name", f"must be one line of at most {_LONGEST_NAME} characters."
    if "://" in site.logo:
        yield "site.logo", "must be the path of a file, not a URL. Pages and mails load nothing from elsewhere."
    elif site.logo:
        try:
            logo.read(site.logo)
        except Invalid as error:
            yield "site.logo", error.message


def _cookie_domain(settings: Settings) -> Problems:
    """A browser drops a cookie for any other domain, and would be sent to sign in for ever."""
    domain, url = settings.login.cookie_domain.lower().removeprefix("."), settings.server.public_url
    host = urlsplit(url).hostname if _is_web_address(url) else ""
    if settings.login.cookie_domain and not ("." in domain and f".{host}".endswith(f".{domain}")):
        yield "login.cookie_domain", "must be the host of server.public_url or a domain above it, such as example.org."


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    return parts.scheme in ("http", "https") and bool(parts.hostname) and url.isprintable()
