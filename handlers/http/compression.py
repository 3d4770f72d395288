"""Whether an answer goes out as gzip. That depends only on what the client asked, and on what it would get anyway."""

import re
import zlib
from enum import Enum
from functools import lru_cache

from tornado.httputil import HTTPHeaders

from gatekeeper.core.wall.replies import Reply

GZIP = 16 + zlib.MAX_WBITS  # as zlib's `wbits`. Its header has no time in it, so equal answers stay equal
SMALLEST = 1024  # a shorter answer fits one packet as it is
STEP_BYTES = 64 * 1024  # compressed between two turns of the event loop
WORKING_BYTES = 320 * 1024  # that zlib holds meanwhile

_LONGEST_OFFER = 200
_CODING = re.compile(r"\s*([\w*-]+)\s*(?:;\s*q=(0(?:\.\d*)?|1(?:\.0*)?)\s*)?", re.ASCII)
# Each of these is a secret, or speaks of the bytes as they are.
_AS_IT_IS = frozenset({
    "accept-ranges", "content-digest", "content-encoding", "content-md5", "content-range", "digest", "repr-digest",
    "set-cookie", "signature",
})  # fmt: skip
# Key, token, secret, credential or password in the name of a field or of a URL's parameter; or a JWT. One pattern for
# all would take several times as long: `re` is quick only with a fixed start.
_NAME_ENDS = rb'[\w-]{0,20}+(?:"\s{0,9}:|=)'
_SECRETS = [
    re.compile(pattern).search
    for pattern in (
        rb"ke(?:y|n(?<=token))" + _NAME_ENDS,
        rb"cre(?:t(?<=secret)|dential)" + _NAME_ENDS,
        rb"w(?<=passw)" + _NAME_ENDS,
        rb"j(?<=eyj)[\w-]{12}",
    )
]
_OVERLAP = 64  # more than any of those spans


class Wish(Enum):
    PLAIN = "it has not asked for gzip, or likes that less"
    GZIP = "it takes either"
    ONLY_GZIP = "it refuses a plain answer"

    def is_worth_it(self, size: int) -> bool:
        return self is not Wish.PLAIN and size >= (SMALLEST if self is Wish.GZIP else 1)


def wish_in(request: HTTPHeaders) -> Wish:
    offer = request.get("Accept-Encoding", "")
    return _wish(offer) if len(offer) <= _LONGEST_OFFER else Wish.PLAIN


@lru_cache(64)
def _wish(offer: str) -> Wish:
    """RFC 9110, 12.5.3. A client that takes nothing that we have gets a plain answer, and no 406."""
    weights: dict[str, float] = {}
    for item in filter(str.strip, offer.lower().split(",")):
        if (found := _CODING.fullmatch(item)) is None:
            return Wish.PLAIN
        name = "gzip" if found[1] == "x-gzip" else found[1]
        weights[name] = min(weights.get(name, 1), float(found[2] or 1))
    gzip, plain = (weights.get(name, weights.get("*")) for name in ("gzip", "identity"))
    if not gzip or (plain or 0) > gzip:
        return Wish.PLAIN
    return Wish.ONLY_GZIP if plain == 0 else Wish.GZIP


def suits(reply: Reply) -> bool:
    """By its status and headers. A strong ETag names these very bytes, and must come back unchanged with an edit."""
    is_json = False
    for name, value in reply.headers:
        name = name.lower()
        if name in _AS_IT_IS or (name == "etag" and not value.startswith("W/")):
            return False
        if name == "cache-control" and "no-transform" in value.lower():
            return False
        is_json |= name == "content-type" and value.partition(";")[0].strip().lower().endswith("json")
    return is_json and reply.status == 200


def may_hold_secret(body: bytes, start: int) -> bool:
    """In the step from there. Whoever can put text beside a secret can guess it by the compressed length (BREACH)."""
    piece = body[max(0, start - _OVERLAP) : start + STEP_BYTES].lower()
    return any(search(piece) for search in _SECRETS)
