"""Which code page a file is in. Only Windows-1252 is ever assumed, and only when no other reads as well.

A byte-order mark settles the encoding, and so does valid UTF-8 unless it is that by chance (`is_utf_8`). Otherwise
each code page is scored by the words that fit none of its languages, and Windows-1252 must beat every page that
reads the imported cells differently:

    Søren      fits Danish, and Sřren fits nothing       Western
    José       ties, but is a very common name           Western
    Dvoøák     fits nothing, and Dvořák fits Czech       refused
    Brontë     ties with Lithuanian Brontė               refused
    D¹browska  has a sign inside                         refused

Passwords are weighed apart from names, and are never shown.

Spelling is evidence, and no proof. A file is misread if all its accented names make good Western names, and one
breaks its own language's rules: Lithuanian Zoė is read as Zoë, and under DOS Estonian Jõgi as Jägi. A lone short
Greek or Cyrillic name can also happen to be good UTF-8.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import accumulate

from msgspec import Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import spelling

WESTERN = "windows-1252"
MOST_SHOWN = 5  # readings
LONGEST_CELL = 256  # bytes that are weighed: no name is longer
_RANKED_BY = 60  # cells

_CENTRAL = ("Polish", "Czech, Slovak", "Hungarian", "Croatian, Slovene, Serbian", "Romanian")
_BALTIC = ("Estonian", "Latvian", "Lithuanian")

# Each with what people call it, and its languages besides the Western ones. The more common come first.
CODE_PAGES: dict[str, tuple[str, Sequence[str]]] = {
    WESTERN: ("Western, Windows", ("Czech, Slovak", "Estonian", "Romanian", "Turkish")),
    "windows-1250": ("Central European, Windows", _CENTRAL),
    "windows-1251": ("Cyrillic, Windows", ()),
    "windows-1253": ("Greek, Windows", ()),
    "windows-1254": ("Turkish, Windows", ("Turkish",)),
    "windows-1257": ("Baltic, Windows", _BALTIC),
    "mac-roman": ("Western, Mac", ("Turkish", "Estonian")),
    "mac-latin2": ("Central European, Mac", _CENTRAL + _BALTIC),
    "mac-cyrillic": ("Cyrillic, Mac", ()),
    "mac-greek": ("Greek, Mac", ()),
    "mac-turkish": ("Turkish, Mac", ("Turkish",)),
    "mac-croatian": ("Croatian, Mac", ("Croatian, Slovene, Serbian",)),
    "mac-romanian": ("Romanian, Mac", ("Romanian",)),
    "mac-iceland": ("Icelandic, Mac", ()),
    "cp850": ("Western, DOS", ("Turkish",)),
    "cp852": ("Central European, DOS", _CENTRAL),
    "cp866": ("Russian, DOS", ()),
    "cp737": ("Greek, DOS", ()),
    "cp857": ("Turkish, DOS", ("Turkish",)),
    "cp775": ("Baltic, DOS", ("Estonian under DOS", "Latvian", "Lithuanian")),
    "cp437": ("American, DOS", ()),
    "cp855": ("Cyrillic, DOS", ()),
    "cp860": ("Portuguese, DOS", ()),
    "cp861": ("Icelandic, DOS", ()),
    "cp865": ("Nordic, DOS", ()),
    "cp869": ("Modern Greek, DOS", ()),
    "iso-8859-2": ("Central European, ISO", _CENTRAL),
    "iso-8859-5": ("Cyrillic, ISO", ()),
    "iso-8859-7": ("Greek, ISO", ()),
    "iso-8859-15": ("Western, ISO", ("Estonian",)),
    "koi8-u": ("Cyrillic, KOI8", ()),
}
_KEYBOARD_SIGNS = "€£§°µ²³´¡¿¬¨".encode(WESTERN)  # in a password they need spell nothing


class Reading(Struct, frozen=True):
    encoding: str
    label: str
    sample: str  # some names in it, and never a password


class UncertainEncoding(Invalid):
    code = "uncertain_encoding"

    def __init__(self, problem: str, likely: Sequence[Reading], others: Sequence[Reading]) -> None:
        lines = [f"  --encoding {one.encoding:<13} {one.sample}  ({one.label})" for one in likely]
        advice = "Save it as 'CSV UTF-8', or add the --encoding that spells the names rightly:"
        super().__init__("\n".join((f"{problem} {advice}", *lines)))
        self.likely, self.others = likely, others


def require_known(encoding: str) -> None:
    """Python also calls things such as hex and unicode_escape encodings. A code page leaves ASCII as it is."""
    with suppress(LookupError, ValueError):
        if rb"a\u0062+-".decode(encoding) == r"a\u0062+-":
            return
    raise Invalid(f"There is no code page {encoding[:40]!r}. Try windows-1250, mac-roman or cp852.")


def is_utf_8(data: bytes) -> bool:
    """Whether it is, and not by chance: in Windows-1250, "PÓŁTORAK" is also the UTF-8 of "PӣTORAK"."""
    if not _decodes_as_utf_8(data):
        return False
    words = set() if data.isascii() else _words(data)
    if not words or any(_is_usual(text) or spelling.is_from_afar(text) for text in map(bytes.decode, words)):
        return True
    return not any(_oddness(words, page, at_most=0) == 0 for page in _able_to_read(data))


def is_partly_utf_8(data: bytes) -> bool:
    """Whether a name in it can only be UTF-8."""
    words = [word for word in _words(data) if _decodes_as_utf_8(word)]
    return any(
        _is_usual(word.decode()) and all(_oddness([word], page) for page in _able_to_read(word)) for word in words
    )


def _decodes_as_utf_8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _words(data: bytes) -> set[bytes]:
    """Those that are not plain ASCII."""
    words = re.findall(rb"[A-Za-z\x80-\xff]+", data)
    return {word for word in words if not word.isascii() and len(word) <= LONGEST_CELL}


def _is_usual(word: str) -> bool:
    return len(word) > 1 and not any(spelling.oddness(word, tuple(spelling.LANGUAGES)))


def is_western(data: bytes, names: Sequence[bytes], passwords: Sequence[bytes]) -> bool:
    """Whether these cells of the file are certain to be in Windows-1252."""
    pages = _able_to_read(data)
    if WESTERN not in pages or _decodes_as_utf_8(data):
        return False
    if any(spelling.IMPOSSIBLE in spelling.oddness(name.decode(WESTERN), _languages(WESTERN)) for name in names):
        return False
    alike = [page for page in pages if _reads_alike(names, page)]
    if _has_rival(names, set(pages) - set(alike), _oddness(names, WESTERN)):
        return False
    # The names have ruled the other pages out. Many a password is no word in any page, and such a tie says nothing.
    words = [password.translate(None, _KEYBOARD_SIGNS) for password in passwords]
    others = {page for page in alike if not _reads_alike(words, page)}
    return not _has_rival(words, others, max(0, _oddness(words, WESTERN) - 1))


def _reads_alike(cells: Iterable[bytes], page: str) -> bool:
    return all(cell.decode(page) == cell.decode(WESTERN) for cell in cells)


def _has_rival(cells: Sequence[bytes], pages: Iterable[str], at_most: int) -> bool:
    """Whether one of the pages reads the cells with so little oddness. A well-known name that it alters counts too."""
    known = [word for word in _words(b" ".join(cells)) if spelling.is_well_known(word.decode(WESTERN))]
    return any(
        sum(not _reads_alike([word], page) for word in known) + _oddness(cells, page, at_most) <= at_most
        for page in pages
    )


def uncertain(where: str, data: bytes, names: Sequence[bytes], passwords: Sequence[bytes]) -> UncertainEncoding:
    """The refusal of a file, with its different readings, the best first."""
    cells = [*names[:_RANKED_BY], *passwords[:_RANKED_BY]]
    pages = _able_to_read(data)
    oddness = {page: _oddness(names[:_RANKED_BY] or cells, page) for page in pages}
    least = min(oddness.values())
    # Among the best, one whose names are all of one language comes first.
    mixture = {page: _mixture(names[:_RANKED_BY], page) for page in pages if oddness[page] == least}
    if _decodes_as_utf_8(data):
        oddness["utf-8"] = least + 1
    whole = b" ".join((*names, *passwords))
    by_text: dict[str, str] = {}
    for page in sorted(oddness, key=lambda page: (oddness[page], mixture.get(page, 0))):
        by_text.setdefault(whole.decode(page, "replace"), page)
    ranked = list(by_text.values())
    count = sum(oddness[page] <= least + 1 + len(cells) // 10 for page in ranked[:MOST_SHOWN])
    shown = _telling(names, ranked[:count])
    readings = [
        Reading(page, CODE_PAGES.get(page, ("Unicode",))[0], _sample(shown, page) or "(only passwords differ)")
        for page in ranked
    ]
    if "utf-8" in oddness or oddness.get(WESTERN) == least:
        problem = f"{where}: the text can be read in more than one way."
    else:
        problem = f"{where}: neither UTF-8 nor Windows-1252, it seems."
    return UncertainEncoding(problem, readings[:count], readings[count:])


def _mixture(names: Sequence[bytes], page: str) -> int:
    text = b", ".join(names).decode(page)
    return min(sum(spelling.oddness(text, [language])) for language in _languages(page))


def _telling(names: Sequence[bytes], pages: Sequence[str]) -> list[bytes]:
    """A few names, and among them those that tell each reading from the others."""
    shown: list[bytes] = []
    told_apart = 1
    for name in names:
        if told_apart == len(pages):
            break
        distinct = len({b" ".join((*shown, name)).decode(page, "replace") for page in pages})
        if distinct > told_apart:
            shown.append(name)
            told_apart = distinct
    return list(dict.fromkeys((*shown, *names[:4])))[: max(4, len(shown))]


def _sample(names: Iterable[bytes], page: str) -> str:
    text = ", ".join(name.decode(page, "replace").strip(" ")[:40] for name in names)
    return "".join(character if character.isprintable() else "\ufffd" for character in text)


def _able_to_read(data: bytes) -> list[str]:
    used = bytes(set(data))
    return [page for page in CODE_PAGES if "\ufffd" not in used.decode(page, "replace")]


def _languages(page: str) -> tuple[str, ...]:
    return (*spelling.WESTERN, *CODE_PAGES[page][1])


def _oddness(cells: Iterable[bytes], page: str, at_most: float = float("inf")) -> int:
    """Stops counting beyond `at_most`."""
    total, languages = 0, _languages(page)
    for total in accumulate(sum(spelling.oddness(cell.decode(page), languages)) for cell in cells):
        if total > at_most:
            break
    return total
