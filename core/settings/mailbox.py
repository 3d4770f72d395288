"""Email addresses as mail.sender and an SMTP envelope may have them."""

import re

# No quotes, brackets, comments or encoded words: mail software reads those as syntax, and would deliver elsewhere.
_ATOM = r"""[^\s"(),.:;<>@\[\\\]]+"""
_ADDRESS = re.compile(rf"(?!.*=\?)(?=.{{3,254}}$){_ATOM}(\.{_ATOM})*@{_ATOM}(\.{_ATOM})*")
_NAMED = re.compile(r"(.*)<([^<>]*)>")
_QUOTED = re.compile(r'"((?:[^"\\]|\\.)*)"')
# Control codes, line breaks, and what overrides the direction of writing. Some scripts need the other invisible signs.
NOT_IN_HEADERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202d\u202e\ud800-\udfff]+")


def is_address(text: str) -> bool:
    return text.isprintable() and bool(_ADDRESS.fullmatch(text))


def name_and_address(sender: str) -> tuple[str, str]:
    """Of "Olive growers <gate@example.org>", or of a bare address."""
    named = _NAMED.fullmatch(sender.strip())
    name, address = (named[1].strip(), named[2].strip()) if named else ("", sender.strip())
    quoted = _QUOTED.fullmatch(name)
    return re.sub(r"\\(.)", r"\1", quoted[1]) if quoted else name, address


def ascii_domain(domain: str) -> str:
    """Raises UnicodeError if there can be no such domain."""
    if domain.isascii():
        return domain
    import idna  # the standard library's older rules would turn straße.de into another domain

    return idna.encode(domain, uts46=True).decode()
