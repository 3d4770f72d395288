"""What the cells of an .xlsx or .ods file show. Only the process that parses a workbook imports this.

The libraries that read both kinds give values without their formats, and an error or a missing result as an empty cell.
"""

import posixpath
import re
from collections.abc import Iterator
from datetime import date, timedelta
from functools import lru_cache
from itertools import product
from typing import NamedTuple
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

Cell = str | dict[str, str]  # its text, or the fields of workbook.Unclear

_ERROR, _NO_RESULT, _NOT_TEXT = ({"kind": kind} for kind in ("error", "formula", "format"))
# The others are times, fractions and the like.
_BUILT_IN_FORMATS = {"0": "General", "1": "0", "49": "@"} | dict.fromkeys(("14", "15", "16", "22"), "d-m-y")
_FORMAT_PART = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]|.', re.S)
_DECORATION = re.compile(r"_.|\[(black|blue|cyan|green|magenta|red|white|yellow|color ?\d+|\$-[0-4]?\w{1,3})\]", re.I)
_ESCAPE = re.compile(r"_x(?!D[89A-F])([0-9A-F]{4})_", re.I)


class Placed(NamedTuple):
    row: int  # from 1, as the column
    column: int
    cell: Cell
    hidden: bool  # its row is


class Spread(NamedTuple):
    """An area that shows what its first cell holds."""

    top: int
    left: int
    bottom: int
    right: int


Content = Iterator[Placed | Spread]


def visible_sheets(archive: ZipFile) -> Iterator[tuple[str, Content]]:
    """Each with its name. Read a sheet's content before asking for the next."""
    return _ods_sheets(archive) if "content.xml" in archive.namelist() else _Xlsx(archive).sheets()


def column_number(letters: str) -> int:
    number = 0
    for letter in letters[:8].upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number


@lru_cache(1024)
def _plain(name: str) -> str:
    return name.rpartition("}")[2]


def _elements(archive: ZipFile, part: str, *tags: str) -> Iterator[Element]:
    """Each once it is whole, with no namespaces in its names, and emptied afterwards."""
    with archive.open(part) as file:
        for _, element in iterparse(file):
            element.tag = _plain(element.tag)
            if element.attrib:  # LibreOffice's own value-type comes after the standard's, and so wins
                element.attrib = {_plain(name): value for name, value in element.items()}
            if element.tag in tags:
                yield element
                element.clear()


def _digits(stored: str) -> str | None:
    """Of a whole number. Spreadsheets keep no more than 15."""
    number = float(stored)
    return str(int(number)) if abs(number) < 1e15 and number.is_integer() else None


def _date(stored: str) -> Cell:
    return {"kind": "date", "text": stored[:10]}


class _Xlsx:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
        self._book = next(path for _, kind, path in self._related("") if kind == "officeDocument")
        self._texts: list[str] = []
        self._formats = {"0": "General"}  # by the number of a style
        self._is_uncalculated = False
        self._day_zero = date(1899, 12, 30)
        for _, kind, path in self._related(self._book):
            if kind == "sharedStrings" and path in self._parts:
                self._texts = [_rich_text(item) for item in self._read(path, "si")]
            elif kind == "styles" and path in self._parts:
                self._read_styles(path)

    def _read(self, path: str, *tags: str) -> Iterator[Element]:
        return _elements(self._archive, self._parts[path], *tags)

    def _related(self, path: str) -> Iterator[tuple[str, str, str]]:
        """The id, the kind and the path of each part that this one refers to."""
        folder, name = posixpath.split(path)
        for relation in self._read(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship"):
            target = posixpath.normpath(posixpath.join(folder, relation.attrib["Target"])).lstrip("/").lower()
            yield relation.attrib["Id"], posixpath.basename(relation.attrib["Type"]), target

    def _read_styles(self, path: str) -> None:
        codes = dict(_BUILT_IN_FORMATS)
        for group in self._read(path, "numFmts", "cellXfs"):
            for number, entry in enumerate(group):
                if group.tag == "numFmts":
                    codes[entry.attrib["numFmtId"]] = entry.get("formatCode") or "General"
                else:
                    self._formats[str(number)] = codes.get(entry.get("numFmtId", "0"), "?")

    def sheets(self) -> Iterator[tuple[str, Content]]:
        paths = {key: path for key, kind, path in self._related(self._book) if kind == "worksheet"}
        listed = [dict(element.attrib) for element in self._read(self._book, "sheet", "calcPr", "workbookPr")]
        if any(entry.get("date1904") in ("1", "true") for entry in listed):
            self._day_zero = date(1904, 1, 1)
        self._is_uncalculated = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in listed)
        for entry in listed:
            if entry.get("id") in paths and entry.get("state", "visible") == "visible":
                yield entry["name"], self._content(paths[entry["id"]])

    def _content(self, path: str) -> Content:
        row = 0
        for element in self._read(path, "row", "mergeCell"):
            if element.tag == "mergeCell":
                yield _area(element.attrib["ref"])
                continue
            row, column = int(element.get("r", row + 1)), 0
            for stored in element.findall("c"):
                row, column = _place(stored.attrib["r"]) if "r" in stored.attrib else (row, column + 1)
                if cell := self._shown(stored):
                    yield Placed(row, column, cell, element.get("hidden") in ("1", "true"))
                if cell is _NO_RESULT and (formula := stored.find("f[@t='array'][@ref]")) is not None:
                    yield _area(formula.attrib["ref"])

    def _shown(self, cell: Element) -> Cell:
        kind, value, code = cell.get("t", "n"), cell.findtext("v"), self._formats.get(cell.get("s", "0"), "?")
        if (inline := cell.find("is")) is not None:
            return _as_formatted_text(_rich_text(inline), code)
        # Libraries that calculate nothing store no result, or a stand-in.
        is_stand_in = self._is_uncalculated and value in ("", "0")
        if cell.find("f") is not None and (value is None or is_stand_in or (not value and kind != "str")):
            return _NO_RESULT
        if kind == "e":
            return _ERROR
        if not value:
            return ""
        if kind in ("s", "str", "inlineStr"):
            return _as_formatted_text(self._texts[int(value)] if kind == "s" else _unescaped(value), code)
        if kind == "b":
            return {"kind": "truth", "text": "true" if value in ("1", "true") else "false"}
        if kind == "d":
            return _date(value)
        if kind == "n" and {"d", "D"} & set(_sections(code)[0]) and 0 < float(value) < 10**6:
            return _date((self._day_zero + timedelta(int(float(value)))).isoformat())
        digits = _digits(value) if kind == "n" else None
        return (digits and _as_formatted_number(digits, code)) or _NOT_TEXT


def _place(reference: str) -> tuple[int, int]:
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]), column_number(letters)


def _area(reference: str) -> Spread:
    corners = reference.replace("$", "").split(":")
    return Spread(*_place(corners[0]), *_place(corners[-1]))


def _rich_text(item: Element) -> str:
    return _unescaped("".join(run.text or "" for run in (*item.findall("t"), *item.findall("r/t"))))


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)


@lru_cache(256)
def _sections(code: str) -> list[list[str]]:
    """A format's parts for positive numbers, negative ones, zero and text."""
    sections: list[list[str]] = [[]]
    for part in _FORMAT_PART.findall(code):
        if part == ";":
            sections.append([])
        elif not _DECORATION.fullmatch(part):
            sections[-1].append(part)
    return sections


def _as_formatted_text(text: str, code: str) -> Cell:
    sections = _sections(code)
    is_altered = (len(sections) > 3 or "@" in sections[-1]) and "".join(sections[-1]).lower() not in ("@", "general")
    return _NOT_TEXT if text and is_altered else text


def _as_formatted_number(digits: str, code: str) -> str | None:
    """For formats of digits and fixed text, such as 00000 or "M-"000. The others depend on the reader's country."""
    sections = _sections(code)
    parts = sections[2 if digits == "0" and len(sections) > 2 else 0]
    if "".join(parts).lower() in ("general", "@") and (len(sections) == 1 or digits.isdecimal()):
        return digits
    places = [index for index, part in enumerate(parts) if part in ("0", "#")]
    if not (places and digits.isdecimal()):
        return None
    shown, rest = "", digits.lstrip("0")
    for index, part in reversed(list(enumerate(parts))):
        if index in places:
            cut = 0 if index == places[0] else -1
            shown, rest = (rest[cut:] or part.strip("#")) + shown, rest[:cut]
        elif part[0] in '"\\':
            shown = (part[1:-1] if part[0] == '"' else part[1:]) + shown
        elif part in " -+()":
            shown = part + shown
        else:
            return None
    return shown


def _ods_sheets(archive: ZipFile) -> Iterator[tuple[str, Content]]:
    hidden, row = set(), 0
    runs: list[tuple[range, range, Cell, bool]] = []  # of like cells. A table's name is known only at its end
    spreads: list[Spread] = []
    for element in _elements(archive, "content.xml", "style", "table", "table-row"):
        if element.tag == "table-row":
            rows, column = range(row + 1, row + 1 + int(element.get("number-rows-repeated", 1))), 0
            for stored in element:
                columns = range(column + 1, column + 1 + int(stored.get("number-columns-repeated", 1)))
                if cell := _ods_cell(stored):
                    runs.append((rows, columns, cell, element.get("visibility", "visible") != "visible"))
                    spanned = "number-matrix-{}-spanned" if cell is _NO_RESULT else "number-{}-spanned"
                    height, width = (int(stored.get(spanned.format(way), 1)) for way in ("rows", "columns"))
                    if height * width > 1:
                        spreads += [Spread(top, column + 1, top + height - 1, column + width) for top in rows]
                column += len(columns)
            row += len(rows)
        elif element.tag == "table":
            if element.get("style-name") not in hidden:
                yield element.get("name", ""), _ods_content(runs, spreads)
            row, runs, spreads = 0, [], []
        elif element.find("table-properties[@display='false']") is not None:
            hidden.add(element.attrib["name"])


def _ods_content(runs: list[tuple[range, range, Cell, bool]], spreads: list[Spread]) -> Content:
    for rows, columns, cell, hidden in runs:
        yield from (Placed(row, column, cell, hidden) for row, column in product(rows, columns))
    yield from spreads


def _ods_cell(cell: Element) -> Cell:
    """The file holds the text that is shown, beside the value."""
    kind, paragraphs = cell.get("value-type", "string"), cell.findall("p")
    shown = "\n".join(map(_ods_text, paragraphs)) if paragraphs else cell.get("string-value")
    if kind == "error":
        return _ERROR
    if "formula" in cell.attrib and (shown is None or (not shown and kind != "string")):
        return _NO_RESULT
    if kind in ("string", "void"):
        return _NOT_TEXT if cell.get("string-value") and not shown else shown or ""
    if kind == "boolean":
        return {"kind": "truth", "text": cell.get("boolean-value", "?")}
    if kind == "date" and "date-value" in cell.attrib:
        return _date(cell.attrib["date-value"])
    if not (digits := _digits(cell.attrib["value"]) if kind == "float" else None):
        return _NOT_TEXT
    if shown is None:
        return _NOT_TEXT if "style-name" in cell.attrib else digits
    is_whole = re.sub(r"\D", "", shown).endswith(digits.lstrip("-")) and not re.search(r"\d([.,]|E[+-]?)\d", shown)
    return shown if is_whole else _NOT_TEXT


def _ods_text(element: Element) -> str:
    if element.tag == "s":
        return " " * int(element.get("c", 1))
    inside = "".join(_ods_text(child) + (child.tail or "") for child in element)
    return {"tab": "\t", "line-break": "\n"}.get(element.tag, element.text or "") + inside
