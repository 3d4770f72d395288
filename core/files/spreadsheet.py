"""CSV as spreadsheets save it, and CSV that a spreadsheet can open safely."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice

from msgspec import Struct

from gatekeeper.core.errors import Invalid, Mistakes
from gatekeeper.core.files import text
from gatekeeper.core.files.tables import did_you_mean

DELIMITERS = ",;\t|"
HEADER_WITHIN = 50  # lines: a title may stand above it

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")


class Row(Struct):
    line: int
    cells: dict[str, str]  # by column, as written


class Sheet(Struct):
    rows: list[Row]
    notes: list[str]  # what the reader assumed or passed over


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def read(data: bytes, name: str, required: Sequence[str], optional: Sequence[str], aliases: Mapping[str, str]) -> Sheet:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Invalid(f"{name} is a workbook, not a CSV file. Save it as 'CSV UTF-8'.")
    notes: list[str] = []
    content = _decode(data, name, notes).rstrip("\x1a")
    known = {_key(column): column for column in (*required, *optional)} | dict(aliases)
    delimiter, header_line, headings = _find_header(content, name, known, required)
    columns = _columns(headings, known, required, name, notes)
    # Where the headings are padded, so are the cells, and the padding is no part of their values.
    padded = any(heading != heading.strip() for heading in headings)

    rows, mistakes = [], []
    for line, cells in _records(content, delimiter, name, header_line, padded):
        if not any(cell.strip() for cell in cells) or list(map(_key, cells)) == list(map(_key, headings)):
            continue
        if any(cell.strip() for cell in cells[len(columns) :]):
            mistakes.append(f"Row {line}: has more cells than the header. Quote any value that holds {delimiter!r}.")
        values = {
            column: cell.strip() if padded else cell for column, cell in zip(columns, cells, strict=False) if column
        }
        rows.append(Row(line, dict.fromkeys((*required, *optional), "") | values))
    if mistakes:
        raise Mistakes(mistakes)
    return Sheet(rows, notes)


def _decode(data: bytes, name: str, notes: list[str]) -> str:
    try:
        return text.decode(data, name)
    except Invalid as not_unicode:
        # Bytes that are UTF-8 in part were joined from two files, and neither reading would be right.
        if text.is_marked(data) or not data.decode(errors="ignore").isascii():
            raise
        try:
            content = text.decode(data.decode("cp1252").encode(), name)
        except UnicodeDecodeError:
            raise not_unicode from None
    # Another code page turns letters into signs, or whole words into accents.
    for number, line in enumerate(content.split("\n"), 1):
        if re.search(r"[a-z][\x80-\xbfŠŽŒŸ×÷‚ƒ„†‡ˆ‰‹›˜™](?<![\xa0\xb4])[a-z]|[\xc0-\xff]{4}", line):
            raise Invalid(f"{name}, line {number}: neither UTF-8 nor Windows-1252. Save the file as 'CSV UTF-8'.")
    notes.append(f"{name} is not UTF-8, so it was read as Windows-1252. Check the names that have accents.")
    return content


def _records(content: str, delimiter: str, name: str, after: int, padded: bool) -> Iterator[tuple[int, list[str]]]:
    """Each with the line on which it begins."""
    reader = csv.reader(
        islice(io.StringIO(content), after, None), delimiter=delimiter, strict=not padded, skipinitialspace=padded
    )
    line = after + 1
    try:
        for cells in reader:
            yield line, cells
            line = after + reader.line_num + 1
    except csv.Error as error:
        raise Invalid(f"{name}, row {line}: {error}. Check its quotes.") from None


def _find_header(
    content: str, name: str, known: Mapping[str, str], required: Sequence[str]
) -> tuple[str, int, list[str]]:
    """The first line that names two columns, the delimiter that makes it do so, and its headings."""
    for number, line in enumerate(islice(io.StringIO(content), HEADER_WITHIN), 1):
        for delimiter in DELIMITERS:
            headings = [heading.strip('"') for heading in line.rstrip("\n").split(delimiter)]
            if len({known.get(_key(heading)) for heading in headings} - {None}) >= 2:
                return delimiter, number, next(csv.reader([line[:100_000]], delimiter=delimiter))
    raise Invalid(f"{name} has no header row. It needs the columns {', '.join(required)}.")


def _columns(
    headings: list[str], known: Mapping[str, str], required: Sequence[str], name: str, notes: list[str]
) -> list[str | None]:
    columns = [known.get(_key(heading)) for heading in headings]
    absent = [column for column in dict.fromkeys(known.values()) if column not in columns]
    mistakes = [f"{name}: the column {c} appears twice." for c in dict.fromkeys(columns) if c and columns.count(c) > 1]
    for heading, column in zip(headings, columns, strict=True):
        if column is None and heading.strip():
            if hint := did_you_mean(heading.strip(), absent, cutoff=0.8):
                mistakes.append(f"{name}: there is no column {heading.strip()!r}.{hint}")
            else:
                notes.append(f"The column {heading.strip()!r} is ignored.")
    mistakes += [f"{name}: the column {column} is missing." for column in required if column in absent]
    if mistakes:
        raise Mistakes(mistakes)
    while not headings[len(columns) - 1].strip():
        columns.pop()
    return columns


def write(rows: Iterable[Sequence[object]]) -> bytes:
    """A cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    output = io.StringIO()
    texts = (["" if cell is None else str(cell) for cell in row] for row in rows)
    csv.writer(output, quoting=csv.QUOTE_ALL).writerows(
        [f"'{c}" if _FORMULA.match(c) else c for c in row] for row in texts
    )
    return output.getvalue().encode()
