"""CSV as spreadsheets save it, and CSV that a spreadsheet can open safely."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise

from msgspec import Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.files.tables import did_you_mean

DELIMITERS = ",;\t|"
HEADER_WITHIN = 50  # lines: a title may stand above it
LONGEST_HEADER = 10_000  # characters

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# Read as Windows-1252, another code page gives a sign inside a word, or a word that is all accents.
_MISREAD = re.compile(r"[a-z][\xa1-\xb3\xb5-\xbfŠŽŒŸ×÷‚ƒ„†‡ˆ‰‹›˜™][a-z]|[\xc0-\xff]{4}")


class Row(Struct):
    line: int
    cells: dict[str, str]  # by column, as written


class Sheet(Struct):
    rows: list[Row]
    notes: list[str]  # what the reader assumed or passed over


class _Header(Struct):
    line: int
    delimiter: str
    headings: list[str]

    @property
    def is_padded(self) -> bool:
        """Whether spaces stand at each delimiter. Then they do in the rows too, and are no part of the values."""
        return all(left.endswith(" ") or right.startswith(" ") for left, right in pairwise(self.headings))


def read(data: bytes, name: str, required: Sequence[str], optional: Sequence[str], aliases: Mapping[str, str]) -> Sheet:
    """Every row has all of those columns. `aliases` are other headings for them, in lower case and as one word."""
    if data.startswith(_WORKBOOKS):
        raise Invalid(f"{name} is a workbook, not a CSV file. Save it as 'CSV UTF-8'.")
    notes: list[str] = []
    content = _decode(data, name, notes).rstrip("\x1a")  # DOS ends a file with it
    known = {_key(column): column for column in (*required, *optional)} | dict(aliases)
    header = _find_header(content, known)
    if header is None:
        raise Invalid(f"{name} has no header row. It needs the columns {', '.join(required)}.")
    columns = _columns(header.headings, known, required, name, notes)

    rows, mistakes = [], MistakeList()
    for line, cells in _records(content, header, name):
        if any(cell.strip() for cell in cells[len(columns) :]):
            mistakes.add(
                f"Row {line}: has more cells than the header. Quote any value that holds {header.delimiter!r}."
            )
        values = {column: cell for column, cell in zip(columns, cells, strict=False) if column}
        repeats_header = len(values) > 1 and all(known.get(_key(cell)) == column for column, cell in values.items())
        if any(cell.strip() for cell in cells) and not repeats_header:
            rows.append(Row(line, dict.fromkeys((*required, *optional), "") | values))
    mistakes.raise_any()
    return Sheet(rows, notes)


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _decode(data: bytes, name: str, notes: list[str]) -> str:
    try:
        return text.decode(data, name)
    except Invalid as not_utf_8:
        # Bytes that are UTF-8 in part were joined from two files, and neither reading would be right.
        if not data.decode(errors="ignore").isascii():
            raise
        try:
            content = text.decode(data, name, unless_stated="cp1252")
        except Invalid:
            raise not_utf_8 from None
    if misread := _MISREAD.search(content):
        line = content.count("\n", 0, misread.start()) + 1
        raise Invalid(f"{name}, line {line}: neither UTF-8 nor Windows-1252. Save the file as 'CSV UTF-8'.")
    notes.append(f"{name} is not UTF-8, so it was read as Windows-1252. Check the names that have accents.")
    return content


def _find_header(content: str, known: Mapping[str, str]) -> _Header | None:
    """The line and the delimiter that give the most known columns, and at least two."""
    best, most = None, 1
    for number, line in enumerate(content.split("\n", HEADER_WITHIN)[:HEADER_WITHIN], 1):
        for delimiter in DELIMITERS:
            headings = next(csv.reader([line[:LONGEST_HEADER]], delimiter=delimiter))
            count = len({known.get(_key(heading)) for heading in headings} - {None})
            if count > most:
                best, most = _Header(number, delimiter, headings), count
    return best


def _columns(
    headings: list[str], known: Mapping[str, str], required: Sequence[str], name: str, notes: list[str]
) -> list[str | None]:
    """The column under each heading, up to the last that is not blank. None is one that is ignored."""
    headings = [heading.strip() for heading in headings]
    while not headings[-1]:
        headings.pop()
    columns = [known.get(_key(heading)) for heading in headings]
    wanted = list(dict.fromkeys(known.values()))
    absent = [column for column in wanted if column not in columns]
    mistakes = MistakeList()
    for heading, column in zip(headings, columns, strict=True):
        if heading and column is None:
            if hint := did_you_mean(heading, absent, cutoff=0.8):
                mistakes.add(f"{name}: there is no column {heading!r}.{hint}")
            else:
                notes.append(f"The column {heading!r} is ignored.")
    for column in wanted:
        if columns.count(column) > 1:
            mistakes.add(f"{name}: the column {column} appears twice.")
        elif column in required and column in absent:
            mistakes.add(f"{name}: the column {column} is missing.")
    mistakes.raise_any()
    return columns


def _records(content: str, header: _Header, name: str) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, each with the line on which it begins."""
    body = "".join(islice(io.StringIO(content), header.line, None))
    # People type spaces around a quoted cell, which the csv module takes for text or for an error.
    body = re.sub(rf'(?<![^{header.delimiter}\n]) *+("(?:[^"]++|"")*+") *', r"\1", body)
    line, padded = header.line + 1, header.is_padded
    reader = csv.reader(io.StringIO(body), delimiter=header.delimiter, skipinitialspace=padded, strict=True)
    try:
        for cells in reader:
            yield line, [cell.strip(" ") for cell in cells] if padded else cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise Invalid(f"{name}, row {line}: {error}. Check its quotes.") from None


def write(rows: Iterable[Sequence[object]]) -> bytes:
    """A cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    output = io.StringIO()
    csv.writer(output, quoting=csv.QUOTE_ALL).writerows(map(_as_text, row) for row in rows)
    return output.getvalue().encode()


def _as_text(cell: object) -> str:
    content = "" if cell is None else str(cell)
    return f"'{content}" if _FORMULA.match(content) else content
