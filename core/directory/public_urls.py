"""Where browsers reach web applications. A URL is compared as text, so that no parser can read it otherwise."""

import re
from urllib.parse import quote

from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.view import View
from gatekeeper.core.urls import addresses, paths
from gatekeeper.stores.records import Service

_VISIBLE = "".join(map(chr, range(0x21, 0x7F)))
_AS_SENT = re.compile(r"[!-~]+")


def normal(url: str) -> str:
    """As it is stored: the origin as browsers spell it, and a final slash."""
    return f"{addresses.parse(url).url}/"


def origin_of(url: str) -> str:
    return "/".join(url.split("/", 3)[:3])


def origin_of_redirect(url: str) -> str:
    """Raises Invalid unless an OpenID Connect client may be answered at this address."""
    if not _AS_SENT.fullmatch(url) or any(sign in url for sign in "#*\\"):
        raise Invalid("must be one exact address, with no wildcard, fragment, space or letter beyond ASCII.")
    place = addresses.parse(origin_of(url.partition("?")[0]))
    host = place.origin.host
    if place.origin.scheme != "https" and not (addresses.is_loopback(host) or host.endswith(".localhost")):
        raise Invalid("must start with https://, unless it is on localhost.")
    return place.url


def joined(scheme: str, host: str, target: str) -> str:
    """The URL of a request, from the parts that a proxy has put into headers."""
    host = host.lower().removesuffix(":443" if scheme == "https" else ":80")
    return quote(f"{scheme}://{host}{target}", safe=_VISIBLE, encoding="latin-1")


def covers(service: Service, url: str) -> bool:
    """Whether the URL is below one of the service's public addresses, and stays there when a browser resolves it."""
    place = re.split("[?#]", url, maxsplit=1)[0]
    if not (service.browser and _AS_SENT.fullmatch(url) and f"{place}/".startswith(service.public_urls)):
        return False
    try:
        paths.segments_of(place.removeprefix(origin_of(place)), allow_encoded_slashes=True)
    except Invalid:
        return False
    return True


def service_at(view: View, url: str) -> Service | None:
    return next((service for service in view.services if service.active and covers(service, url)), None)
