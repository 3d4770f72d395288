"""The picture that site.logo names. Its kind is told by its content, whatever the file is called."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from gatekeeper.core.errors import Invalid, TooLarge
from gatekeeper.core.files import text
from gatekeeper.core.settings.schema import KB

LARGEST = 256 * KB  # it travels in every mail


class Logo(NamedTuple):
    content: bytes
    subtype: str  # of the media type image/…

    @property
    def suits_mail(self) -> bool:
        """Few mail programs show an SVG, and filters take one for an attack, since it can hold script."""
        return self.subtype != "svg+xml"


@lru_cache(1)
def read(path: str) -> Logo:
    """Once, when the settings are checked. What then becomes of the file breaks no page and no mail."""
    try:
        content = text.read_bytes(Path(path), LARGEST)
    except TooLarge:
        raise Invalid(f"{path} is over {LARGEST // KB} KB. Save it smaller: 400 pixels across are enough.") from None
    if content.startswith(b"\x89PNG\r\n\x1a\n") and b"IEND" in content:
        return Logo(content, "png")
    if content.startswith(b"\xff\xd8\xff") and b"\xff\xd9" in content:
        return Logo(content, "jpeg")
    if _is_svg(content):
        return Logo(content, "svg+xml")
    raise Invalid(f"{path} is not a whole PNG, JPEG or SVG picture.")


def _is_svg(content: bytes) -> bool:
    """As a browser has it, which shows nothing of one that is ill-formed or lacks the namespace."""
    from xml.etree import ElementTree

    with suppress(ElementTree.ParseError, ValueError, LookupError):
        return ElementTree.fromstring(content).tag == "{http://www.w3.org/2000/svg}svg"
    return False
