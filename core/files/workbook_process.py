"""The process that parses one workbook: the file on stdin, and its visible sheets as JSON on stdout.

A file of 2 KB with one cell in the far corner, or one that is repeated, would take hundreds of gigabytes as rows. So
the XML is measured first, in one pass that keeps no cell. A file that misleads that pass runs into the limits of this
process, which is not the gateway's.
"""

import io
import json
import sys
import zipfile
from contextlib import suppress
from itertools import product
from xml.parsers import expat

from gatekeeper.core.files.cells import Cell, Content, Placed, column_number, visible_sheets

MEMORY_BYTES = 384 * 1024 * 1024
MOST_CHARACTERS = 32 * 1024 * 1024  # many cells may share one long text
MOST_ROWS = 100_000  # over all sheets, each from A1 to its last cell that is filled
MOST_CELLS = 2_000_000  # likewise
TOO_LARGE = 3  # the exit status

_MOST_TAGS = 3 * MOST_CELLS
_DEEPEST = 100
_CHARACTERS_A_ROW = 4000  # on average, where only some rows are asked for
_ODS_CELLS = ("table-cell", "covered-table-cell")


class _TooLargeError(Exception):
    pass


def _require(holds: bool) -> None:
    if not holds:
        raise _TooLargeError


class _Measure:
    """Adds up what the parser would make of an .xlsx or .ods file. Empty rows and cells cost it nothing."""

    def __init__(self) -> None:
        self._rows = self._cells = self._characters = self._tags = self._depth = 0
        self._shared: list[int] = []  # the lengths of the texts that cells refer to by number
        self._begin_sheet()

    def _begin_sheet(self) -> None:
        self._height = self._width = 0  # as far as it is filled
        self._row = self._column = 0  # where the present cell ends
        self._row_repeats = self._cell_repeats = 1
        self._length = 0  # of the present cell's text
        self._number: str | None = None  # of its shared text, if it has one

    def add(self, archive: zipfile.ZipFile) -> None:
        """Any part may be a sheet, whatever its name."""
        for part in sorted(archive.infolist(), key=lambda part: "sharedstrings" not in part.filename.lower()):
            parser, self._depth = expat.ParserCreate(), 0
            parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
            parser.CharacterDataHandler = self._text
            parser.EntityDeclHandler = lambda *_: _require(False)
            with archive.open(part) as file, suppress(expat.ExpatError):  # a picture, say
                while piece := file.read(1024 * 1024):
                    parser.Parse(piece)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._tags += 1
        self._depth += 1
        if self._tags > _MOST_TAGS or self._depth > _DEEPEST:
            raise _TooLargeError
        name = tag.rpartition(":")[2]
        if name == "c":
            letters = (place := attributes.get("r", "")).rstrip("0123456789")
            self._row = _count(place[len(letters) :], self._row)
            self._column = column_number(letters) or self._column + 1
            self._length, self._number = 0, "" if attributes.get("t") == "s" else None
        elif name == "row":
            self._row, self._column = _count(attributes.get("r"), self._row + 1), 0
        elif name == "si":
            self._length = 0
        elif name in _ODS_CELLS:
            self._cell_repeats = _count(attributes.get("table:number-columns-repeated"), 1)
            self._column += self._cell_repeats
            self._length = len(attributes.get("office:string-value", "")) + ("office:value-type" in attributes)
        elif name == "table-row":
            self._row_repeats = _count(attributes.get("table:number-rows-repeated"), 1)
            self._row, self._column = self._row + self._row_repeats, 0
        elif tag == "text:s":  # so many spaces
            self._length += _count(attributes.get("text:c"), 1)
        elif name in ("sheetData", "table"):
            self._begin_sheet()

    def _text(self, text: str) -> None:
        self._length += len(text)
        if self._number is not None:
            self._number = (self._number + text).strip()[:20]

    def _end(self, tag: str) -> None:
        self._depth -= 1
        name = tag.rpartition(":")[2]
        if name == "si":
            self._shared.append(self._length)
            _require(len(self._shared) <= MOST_CELLS // 2)
        elif self._length and (name == "c" or name in _ODS_CELLS):
            self._count_cell()

    def _count_cell(self) -> None:
        number = _count(self._number, len(self._shared))
        length = self._shared[number] if number < len(self._shared) else self._length
        self._characters += length * self._row_repeats * self._cell_repeats
        height, width = max(self._height, self._row), max(self._width, self._column)
        self._rows += height - self._height
        self._cells += height * width - self._height * self._width
        self._height, self._width, self._length, self._number = height, width, 0, None
        _require(self._rows <= MOST_ROWS and self._cells <= MOST_CELLS and self._characters <= MOST_CHARACTERS)


def _count(digits: str | None, otherwise: int) -> int:
    return int(digits[:20]) if digits and digits.isdecimal() else otherwise


def main() -> int:
    """With a number as its last argument, it gives only so many filled rows of each sheet."""
    first_rows = _count(sys.argv[-1], MOST_ROWS)
    with suppress(ImportError, OSError, ValueError):  # not every system has such limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    data = sys.stdin.buffer.read()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _Measure().add(archive)
            sheets = {name: _rows(content, first_rows) for name, content in visible_sheets(archive)}
        output = json.dumps(sheets, ensure_ascii=False)
        _require(len(output) <= min(MOST_CHARACTERS, first_rows * _CHARACTERS_A_ROW))
    except _TooLargeError:
        return TOO_LARGE
    sys.stdout.buffer.write(output.encode())
    return 0


def _rows(content: Content, first_rows: int) -> list[tuple[int, list[Cell], bool]]:
    """Those that hold something of their own, each with its number and whether it is hidden."""
    hidden: dict[int, bool] = {}
    rows: dict[int, dict[int, Cell]] = {}
    spreads, height, width, covered = [], 0, 0, 0
    for item in content:
        if isinstance(item, Placed):
            rows.setdefault(item.row, {})[item.column] = item.cell
            hidden[item.row] = item.hidden
            height, width = max(height, item.row), max(width, item.column)
            _require(height <= MOST_ROWS and height * width <= MOST_CELLS)
        else:
            spreads.append(item)
    for top, left, bottom, right in spreads:
        first = rows.get(top, {}).get(left, "")
        cover = {"kind": "merged", "text": first} if first and isinstance(first, str) else first
        area = range(top, min(bottom, height) + 1), range(left, min(right, width) + 1)
        covered += len(area[0]) * len(area[1])
        _require(covered <= 2 * MOST_CELLS)
        for row, column in product(*area):
            if row in rows and (row, column) != (top, left):
                rows[row][column] = cover
    numbers = sorted(rows)[:first_rows]
    return [(row, [rows[row].get(column + 1, "") for column in range(max(rows[row]))], hidden[row]) for row in numbers]


if __name__ == "__main__":
    sys.exit(main())
