"""Reads mail.url. It may hold a password, so no message quotes any of it."""

import re
from typing import Literal
from urllib.parse import unquote, urlsplit

from msgspec import Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.settings.mailbox import ascii_domain
from gatekeeper.core.urls.addresses import is_loopback

Encryption = Literal["tls", "starttls", "starttls if offered", "none"]

_PORTS = {"smtp": 587, "smtps": 465}
_HOST = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?|[0-9a-f.]*:[0-9a-f:.]+")
_SHAPE = (
    "must be like smtp://USER:PASSWORD@HOST:587 or smtps://USER:PASSWORD@HOST:465. "
    "In the user and the password, write / ? # [ ] % as %2F %3F %23 %5B %5D %25."
)


class MailServer(Struct, frozen=True):
    host: str
    port: int
    encryption: Encryption
    username: str = ""
    password: str = ""

    def __repr__(self) -> str:
        return f"MailServer({self.host}:{self.port})"


def parse(url: str) -> MailServer:
    try:
        parts = urlsplit(url)
        host, port = ascii_domain(parts.hostname or ""), parts.port
        username, password = (unquote(part or "", errors="strict") for part in (parts.username, parts.password))
    except ValueError:
        raise Invalid(_SHAPE) from None
    in_clear = (parts.scheme, parts.query) == ("smtp", "starttls=no")
    more = parts.path.strip("/") or parts.fragment or (parts.query and not in_clear)
    if parts.scheme not in _PORTS or not _HOST.fullmatch(host) or port == 0 or more:
        raise Invalid(_SHAPE)
    if bool(username) != bool(password):
        raise Invalid("needs both a user and a password, or neither.")
    if in_clear and password and not is_loopback(host):
        raise Invalid("would send its password unencrypted to another machine. Remove ?starttls=no.")
    encryption: Encryption = "starttls"
    if parts.scheme == "smtps":
        encryption = "tls"
    elif in_clear:
        encryption = "none"
    elif is_loopback(host):
        encryption = "starttls if offered"
    return MailServer(host, port or _PORTS[parts.scheme], encryption, username, password)
