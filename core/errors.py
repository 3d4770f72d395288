"""The ways in which GateKeeper says no. Each has a stable code and a message that is fit to show."""

import math
from collections.abc import Mapping

from gatekeeper.core.languages import Joined, Text, durations, translate


class Refusal(Exception):
    status = 400
    code = "invalid"
    body: bytes | None = None  # sent in place of our own words
    audited = False  # it has its own entry in the audit trail already

    def __init__(
        self,
        message: str,
        *,
        code: str | None = None,
        status: int | None = None,
        fields: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        cause: str = "",
    ) -> None:
        self._texts = (message, *(fields or {}).values())
        self.message = str(message)  # plain English, for msgspec encodes no subclass of str
        super().__init__(self.message)
        self.code = code or self.code
        self.status = status or self.status
        self.fields = {name: str(problem) for name, problem in (fields or {}).items()}  # by the name of the input
        self.headers = dict(headers or {})
        self.cause = cause  # for operators only: may name what the caller must not learn

    def in_language(self, words: str, language: str) -> str:
        """`words` are its message, or the problem of one of its fields."""
        return translate(next((text for text in self._texts if text == words), words), language)

    @property
    def is_denial(self) -> bool:
        """Whether access was refused, as opposed to a request being malformed or a fault occurring."""
        return self.status in (401, 403, 429)


class Invalid(Refusal):
    @classmethod
    def field(cls, name: str, message: str) -> "Invalid":
        return cls(message, fields={name: message})


class Mistakes(Invalid):
    """Everything that is wrong with a file or with the settings, a line each."""

    def __init__(self, lines: list[str]) -> None:
        super().__init__("\n".join(lines))
        self.lines = lines


class Taken(Invalid):
    status = 409
    code = "conflict"


class Unauthenticated(Refusal):
    status = 401
    code = "token_not_valid"


class Forbidden(Refusal):
    status = 403
    code = "permission_denied"


class NotFound(Refusal):
    status = 404
    code = "not_found"


class Hidden(NotFound):
    """A record out of scope. To the caller it is one that does not exist."""

    is_denial: bool = True

    def __init__(self) -> None:
        super().__init__("Not found.", cause="The record is outside the caller's scopes.")


class TooLarge(Refusal):
    status = 413
    code = "too_large"

    def __init__(self, what: str, limit: int, setting: str, *, status: int | None = None) -> None:
        super().__init__(f"{what} is over the limit of {limit:,} bytes ({setting}).", status=status)


class Throttled(Refusal):
    status = 429
    code = "throttled"
    SIGN_INS = Text("Too many failed sign-ins.")

    def __init__(self, seconds: float, why: str = SIGN_INS) -> None:
        self.seconds = max(1, math.ceil(seconds))
        super().__init__(Joined(" ", (why, durations.try_again(seconds))), headers={"Retry-After": str(self.seconds)})


class BadGateway(Refusal):
    status = 502
    code = "bad_gateway"


class Unavailable(Refusal):
    status = 503
    code = "store_unavailable"

    def __init__(self, message: str, *, code: str | None = None, cause: str = "") -> None:
        super().__init__(message, code=code, cause=cause, headers={"Retry-After": "2"})
