"""How an exchange fails. Messages name internal addresses, so they are for the log alone."""


class UpstreamError(Exception):
    """The upstream is unreachable, or its answer is malformed or cut short."""


class UpstreamTimeoutError(UpstreamError):
    """The upstream was silent for too long."""


class AnswerTooLargeError(UpstreamError):
    """An answer that had to be held whole is over the caller's limit."""
