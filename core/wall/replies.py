"""An answer that is held whole to be judged: under FarmCalendar's rules, or under a policy."""

from contextlib import suppress

import msgspec
from msgspec import Struct

from gatekeeper.core.errors import BadGateway, Hidden, NotFound, Refusal
from gatekeeper.upstream.answer import Headers

# The answer must be whole, uncompressed JSON, so the client has no say in these.
_WITHHELD = frozenset({
    "Accept", "Accept-Encoding", "Cookie", "If-Match", "If-Modified-Since", "If-None-Match", "If-Range",
    "If-Unmodified-Since", "Range",
})  # fmt: skip
# Any other header, an ETag or a count say, may describe records that were left out.
_PASSED = frozenset({"allow", "content-language", "content-type", "location", "retry-after", "www-authenticate"})


class Reply(Struct):
    status: int
    headers: Headers
    body: bytes


def asking_for(accept: str, headers: Headers) -> Headers:
    """A client's headers, for a request whose answer the gateway must read."""
    kept = [header for header in headers if header[0] not in _WITHHELD]
    return [*kept, ("Accept", accept), ("Accept-Encoding", "identity")]


def harmless(headers: Headers) -> Headers:
    """Those that an answer keeps when it is filtered."""
    return [header for header in headers if header[0].lower() in _PASSED]


def failure(reply: Reply) -> Reply:
    """An answer that is no success passes only as JSON: FarmCalendar's error pages show everyone's data."""
    if reply.status == 404:
        raise NotFound(Hidden().message)
    if reply.status < 400:
        return Reply(reply.status, [header for header in reply.headers if header[0].lower() == "location"], b"")
    if reply.status < 500:
        with suppress(ValueError, RecursionError):
            msgspec.json.decode(reply.body)
            return reply
    kind = Refusal if reply.status < 500 else BadGateway
    raise kind(f"The service answered {reply.status}.", status=reply.status, code="upstream_error")
