"""OAuth's parameters and errors."""

from collections.abc import Mapping, Sequence
from urllib.parse import quote, urlencode

from gatekeeper.core.errors import Refusal

Arguments = Mapping[str, Sequence[bytes]]
Parameters = dict[str, str]


class OAuthError(Refusal):
    """For the application's developer. RFC 6749 allows only ASCII in the description, so it quotes no input."""

    def __init__(self, code: str, description: str, status: int = 400, cause: str = "") -> None:
        super().__init__(description, code=code, status=status, cause=cause)

    @property
    def parameters(self) -> Parameters:
        return {"error": self.code, "error_description": self.message}


def single(arguments: Arguments, name: str) -> str:
    """Empty if it is missing, repeated or not text."""
    try:
        [value] = arguments.get(name, ())
        return value.decode()
    except ValueError:
        return ""


def read(arguments: Arguments) -> Parameters:
    """RFC 6749, 3.1: one with no value counts as left out, and none may be repeated."""
    parameters = {name: single(arguments, name) for name, values in arguments.items() if list(values) != [b""]}
    if not all(parameters.values()):
        raise OAuthError("invalid_request", "A parameter is repeated, or is not UTF-8.")
    return parameters


def required(parameters: Parameters, name: str) -> str:
    if name not in parameters:
        raise OAuthError("invalid_request", f"The parameter {name} is missing.")
    return parameters[name]


def with_parameters(address: str, parameters: Parameters) -> str:
    """The address keeps its own query, byte for byte."""
    query = urlencode({name: value for name, value in parameters.items() if value}, quote_via=quote)
    return f"{address}{'&' if '?' in address else '?'}{query}" if query else address
