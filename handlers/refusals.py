"""A refusal on the wire: the same JSON from a handler as from the connection beneath it."""

from typing import Any

import msgspec

from gatekeeper.core.errors import Refusal

VALIDATE_TOKEN = "/api/validate_token"


def client_left() -> Refusal:
    """For the log alone. The status is nginx's."""
    return Refusal("The client closed the connection.", status=499, code="client_left")


def status_for(refusal: Refusal, path: str) -> int:
    # Two services take any other status from validate_token to mean that the token is valid.
    if path.rstrip("/").endswith(VALIDATE_TOKEN) and "/api/proxy/" not in path:
        return 500 if refusal.status >= 500 else 400
    return refusal.status


def headers_for(refusal: Refusal, status: int) -> dict[str, str]:
    headers = {"Content-Type": "application/json", "Cache-Control": "no-store", **refusal.headers}
    if status == 401:
        headers.setdefault("WWW-Authenticate", 'Bearer realm="api"')
    return headers


def body_for(refusal: Refusal) -> bytes:
    """Clients read either `detail` or `error`, and look for a field's problems under the field's name."""
    if refusal.body is not None:
        return refusal.body
    problems = {name: [problem] for name, problem in refusal.fields.items()}
    body: dict[str, Any] = {**problems, "code": refusal.code, "detail": refusal.message, "error": refusal.message}
    if not problems.keys().isdisjoint(("code", "detail", "error")):
        body["fields"] = problems
    return msgspec.json.encode(body)
