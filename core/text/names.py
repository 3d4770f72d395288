"""Text that looks the same to people, and is spelled differently."""

import re
import unicodedata
from collections.abc import Callable

LONGEST = 300  # no name is longer, and normalising takes time that grows with the square of a run of accents

# Unicode's default ignorable code points, and the blank of Braille. Overrides of the writing direction are left
# out: they change how the rest looks, so a name that has one is refused.
_UNSEEN = (
    "\u00ad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u2060-\u2065\u206a-\u206f\u2800\u3164"
    "\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufffb\U0001bca0-\U0001bca3\U0001d173-\U0001d17a\U000e0000-\U000e0fff"
)
_UNSEEN_RUN = re.compile(f"[{_UNSEEN}]+")
_SHAPING = re.compile("[\u180b-\u180f\u200c\u200d\ufe00-\ufe0f\U000e0020-\U000e01ef]+")
_SPACES = re.compile("[ \u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]+")


def tidy(name: str) -> str:
    """As it is stored: composed, with single plain spaces, and without what a paste brings along unseen."""
    if len(name) > LONGEST or (name.isascii() and "  " not in name):
        return name.strip()
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _UNSEEN_RUN.sub(_if_it_shapes, name))).strip()


def _if_it_shapes(unseen: re.Match[str]) -> str:
    """Joiners and selectors change the look of emoji and of scripts such as Persian. In Europe's they do nothing."""
    before = unseen.string[max(unseen.start() - 1, 0) : unseen.start()]
    is_european = before < "\u0590" or "\u1d00" <= before < "\u2190"
    return unseen[0] if _SHAPING.fullmatch(unseen[0]) and not is_european else ""


def other_spellings(name: str) -> list[str]:
    """Under which a name may be stored, if not as it was typed. An email's domain may be in Unicode or punycode."""
    tidied = tidy(name)
    spellings = dict.fromkeys((tidied, _with_domain(tidied, _in_unicode), _with_domain(tidied, _in_punycode)))
    return [spelling for spelling in spellings if spelling != name]


def in_one_spelling(name: str) -> str:
    """The same for a name and for each of its other spellings."""
    return _with_domain(tidy(name), _in_unicode)


def _with_domain(name: str, spell: Callable[[str], str]) -> str:
    mailbox, at, domain = name.rpartition("@")
    if not at or len(name) > LONGEST:
        return name
    return f"{mailbox}@{'.'.join(map(spell, domain.lower().split('.')))}"


def _in_punycode(label: str) -> str:
    return label if label.isascii() else "xn--" + label.encode("punycode").decode()


def _in_unicode(label: str) -> str:
    try:
        decoded = label[4:].encode().decode("punycode") if label.startswith("xn--") else label
    except UnicodeError:
        return label
    return label if decoded.isascii() else decoded
