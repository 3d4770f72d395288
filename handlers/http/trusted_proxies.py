"""Who the client is. What a request says of itself counts only if it came from a trusted proxy."""

import ipaddress
import re
from functools import lru_cache

from tornado.httputil import HTTPHeaders

from gatekeeper.upstream.connection import unmapped

_FOR, _PROTO, _HOST = (re.compile(rf'(?:^|[;,])\s*{key}="?([^";,]*)', re.I) for key in ("for", "proto", "host"))
_REQUEST_ID = re.compile(r"[\w.-]{1,100}", re.ASCII)


class TrustedProxies:
    def __init__(self, networks: tuple[str, ...]) -> None:
        self._networks = [ipaddress.ip_network(network, strict=False) for network in networks]
        self.include = lru_cache(1024)(self._include)

    def _include(self, address: str) -> bool:
        ip = unmapped(address)
        return any(ip in network for network in self._networks)

    def client_address(self, peer: str, headers: HTTPHeaders) -> str:
        """From the right, the first hop that is no trusted proxy. Anything further left is its own claim."""
        hops = _listed(headers, "X-Forwarded-For", _FOR)
        address = peer
        while hops and self.include(address) and (hop := _address_in(hops.pop())):
            address = hop
        return address


def _listed(headers: HTTPHeaders, name: str, standard: re.Pattern[str] | None = None) -> list[str]:
    """What each proxy has added to this header or else to RFC 7239's, the outermost first."""
    listed = headers.get(name)
    values = listed.split(",") if listed else standard.findall(headers.get("Forwarded", "")) if standard else []
    return [plain for value in values if (plain := value.strip().lower())]


def scheme_in(headers: HTTPHeaders) -> str | None:
    """https if any hop saw it: those behind the one that ends TLS add http. Traefik names a WebSocket's own scheme."""
    named = set(_listed(headers, "X-Forwarded-Proto", _PROTO))
    return "https" if named & {"https", "wss"} else "http" if named & {"http", "ws"} else None


def hosts_in(headers: HTTPHeaders) -> list[str]:
    """What the client may have sent as Host. A port that is named apart may be its own, or an inner proxy's."""
    hosts, ports = _listed(headers, "X-Forwarded-Host", _HOST)[:1], _listed(headers, "X-Forwarded-Port")[:1]
    return [f"{host}:{port}" for host in hosts for port in ports if port.isdecimal()] + (hosts or [""])


def request_id_in(headers: HTTPHeaders) -> str | None:
    given = headers.get("X-Request-ID", "")
    return given if _REQUEST_ID.fullmatch(given) else None


def _address_in(hop: str) -> str | None:
    if hop.startswith("["):
        hop = hop[1:].partition("]")[0]
    elif hop.count(":") == 1:
        hop = hop.partition(":")[0]
    try:
        return str(unmapped(hop.partition("%")[0]))
    except ValueError:
        return None
