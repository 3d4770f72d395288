"""What crosses a strict route besides its keys: few headers one way, and only JSON the other."""

import json
import re

import msgspec

from gatekeeper.core.errors import BadGateway, Hidden, Refusal
from gatekeeper.core.policies.rules import Collection, Policy, Rule
from gatekeeper.core.policies.schema import Missing
from gatekeeper.core.text import bodies
from gatekeeper.core.wall.replies import Reply, harmless
from gatekeeper.core.wall.sending import unfilterable
from gatekeeper.core.wall.splitting import items, members
from gatekeeper.upstream.answer import Headers

# Any other may change what a request means, as Prefer and X-Fields do.
_SENT = frozenset({
    "accept-language", "authorization", "content-type", "forwarded", "if-match", "if-unmodified-since", "origin",
    "traceparent", "user-agent", "via", "x-forwarded-for", "x-forwarded-host", "x-forwarded-port",
    "x-forwarded-prefix", "x-forwarded-proto", "x-real-ip", "x-request-id",
})  # fmt: skip
_SENT_FOR_A_FILE = frozenset({
    "accept", "accept-encoding", "if-modified-since", "if-none-match", "if-range", "range", "sec-websocket-extensions",
    "sec-websocket-key", "sec-websocket-protocol", "sec-websocket-version",
})  # fmt: skip
_SAID_WITH_A_REFUSAL = ("allow", "location", "retry-after")
_is_json = re.compile(r"\s*application/([\w.+-]+\+)?json\s*(;|$)", re.I).match


def accept_of(policy: Policy) -> str:
    """The client has no say: a policy's pointers hold for one form of an answer."""
    return policy.accept or (f"{bodies.JSON}, */*;q=0.1" if policy.strict else bodies.JSON)


def sent(policy: Policy, rule: Rule, headers: Headers) -> Headers:
    kept = [
        (name, value)
        for name, value in headers
        if (lower := name.lower()) in _SENT
        or lower in policy.headers
        or (rule.file and lower in _SENT_FOR_A_FILE)
        or (lower == "content-encoding" and rule.body is None)
    ]
    if rule.file:
        return kept
    kept = [header for header in kept if header[0] not in ("Accept", "Accept-Encoding")]
    return [*kept, ("Accept", accept_of(policy)), ("Accept-Encoding", "identity")]


def taken_as(media_type: str, headers: Headers) -> Headers:
    """For a route on which another type, or only another spelling, would mean something else."""
    given = header(headers, "content-type")
    if given.partition(";")[0].strip().lower() != media_type.lower():
        raise Refusal(f"Send this body as {media_type}.", status=415, code="unsupported_media_type")
    if not _is_json(media_type):
        return headers
    bodies.media_type_in(headers, any_json=True)
    return [*(one for one in headers if one[0] != "Content-Type"), ("Content-Type", media_type)]


def kept(rule: Rule, headers: Headers) -> Headers:
    """Of a filtered answer. A whole record keeps its version, which some services want back with an edit."""
    versions = [] if rule.shows_list or rule.embeds or rule.masks or rule.find_by else headers
    return [*harmless(headers), *(one for one in versions if one[0].lower() == "etag")]


def header(headers: Headers, wanted: str) -> str:
    return ", ".join(value for name, value in headers if name.lower() == wanted)


def is_plain_text(headers: Headers) -> bool:
    media = header(headers, "content-type")
    is_text = bool(_is_json(media)) or media.lower().startswith("text/")
    return is_text and header(headers, "content-encoding").lower() in ("", "identity")


def require_passable(rule: Rule, status: int, headers: Headers) -> None:
    """Of an answer whose body is yet to come."""
    is_empty = status in (204, 304) or header(headers, "content-length") == "0"
    if not (is_empty or (rule.file and status < 300) or _is_json(header(headers, "content-type"))):
        raise withheld(status, headers)


def screen(rule: Rule, reply: Reply) -> None:
    """The same for one that is held, which is told by its content."""
    if not reply.body or (rule.file and reply.status < 300):
        return
    if 300 <= reply.status < 400:
        reply.body, reply.headers = b"", [one for one in reply.headers if one[0].lower() == "location"]
        return
    if not _parses(reply.body):
        raise withheld(reply.status, reply.headers)
    reply.headers = as_json(reply.headers)


def as_json(headers: Headers) -> Headers:
    """Of a body that has been read as JSON, and that a browser must not take for a page."""
    if _is_json(header(headers, "content-type")):
        return headers
    return [*(one for one in headers if one[0].lower() != "content-type"), ("Content-Type", bodies.JSON)]


def require_no_detour(rule: Rule, reply: Reply, path: str) -> None:
    """Where only the answer can be judged, a redirect might name the record that a search has found."""
    if 300 <= reply.status < 400 and rule.shows and not rule.returns:
        leads_to = header(reply.headers, "location").partition("?")[0]
        if not leads_to.rstrip("/").endswith(path.rstrip("/")):
            raise unfilterable(f"It answered {reply.status}, and a redirect cannot be judged.")


def _parses(body: bytes) -> bool:
    for parse in (members, items, msgspec.json.decode):
        try:
            parse(body)
            return True
        except (ValueError, RecursionError):
            continue
    return False


def withheld(status: int, headers: Headers) -> Refusal:
    """In place of an answer that may not pass. A failure keeps its status."""
    if status < 300:
        media = header(headers, "content-type")[:80] or "of no type"
        return unfilterable(f"The answer is {media}, not JSON. A route that gives a file needs file = true.")
    said = {name: value for name, value in headers if name.lower() in _SAID_WITH_A_REFUSAL}
    kind = Refusal if status < 500 else BadGateway
    return kind(f"The service answered {status}.", status=status, code="upstream_error", headers=said)


def as_missing(policy: Policy, rule: Rule, collection: Collection, is_reference: bool, named: object = "") -> Hidden:
    """The refusal of a record that the caller may not see, in the service's own words for one that is not there."""
    refusal, missing = Hidden(), missing_of(rule, collection, is_reference) if policy.strict else Missing()
    refusal.status = missing.status
    if missing.body is not None:
        refusal.body = missing.body.replace("{id}", json.dumps(str(named)[:200])[1:-1]).encode()
        refusal.headers["Content-Type"] = policy.accept if _is_json(policy.accept) else bodies.JSON
    return refusal


def missing_statuses(policy: Policy, rule: Rule) -> set[int]:
    """Those that must not be told from the refusal of a hidden record, on a route that shows some."""
    assert rule.shows
    if not policy.strict:
        return {404, rule.missing}
    if rule.shows_list or rule.needs:
        return set()
    return {400, 404, 410, missing_of(rule, rule.shows.collection, False).status}


def missing_of(rule: Rule, collection: Collection, is_reference: bool) -> Missing:
    reference = (rule.if_reference_missing or collection.missing_reference) if is_reference else None
    return reference or rule.if_missing or collection.missing or Missing()
