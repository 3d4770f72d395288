"""Tables as spreadsheets save them, and CSV that a spreadsheet can open safely."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise

from msgspec import Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.files.tables import did_you_mean
from gatekeeper.core.files.unclear import Unclear, unless_error

DELIMITERS = ",;\t|"
HEADER_WITHIN = 50  # lines: a title may stand above it
LONGEST_HEADER = 10_000  # characters
ANY_NUMBER = 10**9  # of rows

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # also what holds a workbook that has a password
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_FENCE = re.compile(r"\s*(```+|~~~+)\w*\s*")  # Markdown's, around a table that was copied from a page


class TooManyRows(Invalid):
    def __init__(self, name: str, most_rows: int) -> None:
        super().__init__(f"{name} has more than {most_rows:,} rows.")


class Row(Struct):
    line: int
    cells: dict[str, str]  # by column, as written


class Sheet(Struct):
    rows: list[Row]
    notes: list[str]  # what the reader assumed or passed over


class _Header(Struct):
    line: int
    delimiter: str  # empty in a workbook
    cells: Sequence[str | Unclear]

    @property
    def headings(self) -> list[str]:
        return [cell if isinstance(cell, str) else "" for cell in self.cells]

    @property
    def is_padded(self) -> bool:
        """Whether spaces stand at each delimiter. Then they do in the rows too, and are no part of the values."""
        return all(left.endswith(" ") or right.startswith(" ") for left, right in pairwise(self.headings))


class _Wanted(Struct):
    """The table that a file should hold."""

    name: str  # the file's
    required: Sequence[str]
    optional: Sequence[str]
    known: dict[str, str]  # the columns, by their headings as `_key` has them
    together: Sequence[str]
    most_rows: int

    def missing(self) -> Invalid:
        columns = f"column{'s' if len(self.required) > 1 else ''} {', '.join(self.required)}"
        return Invalid(f"{self.name} has no header row. It needs the {columns}.")


def read(
    data: bytes,
    name: str,
    required: Sequence[str],
    optional: Sequence[str],
    aliases: Mapping[str, str],
    *,
    encoding: str | None = None,
    secret: Collection[str] = (),
    together: Sequence[str] = (),
    most_rows: int = ANY_NUMBER,
) -> Sheet:
    """The table in a CSV file or a workbook. It blocks, so a server calls it on a thread.

    Every row has all required and optional columns. `aliases` are other headings for them, in lower case and as one
    word. The columns in `together` are read only if all of them are there. No refusal quotes a `secret` column.
    Raises UncertainEncoding if the file needs an `encoding`, and TooManyRows as soon as it has passed `most_rows`.
    """
    known = {_key(column): column for column in (*required, *optional)} | dict(aliases)
    wanted = _Wanted(name, required, optional, known, together, most_rows)
    if data.startswith(_OLD_EXCEL):
        raise Invalid(f"{name} is a workbook of the old .xls kind, or has a password. Save it as a plain .xlsx file.")
    if data.startswith(_ZIP):
        return _read_workbook(data, wanted)
    return _read_csv(data, wanted, encoding, secret)


def _read_workbook(data: bytes, wanted: _Wanted) -> Sheet:
    from gatekeeper.core.files import workbook  # here, as code_pages is: a gateway that only exports needs neither

    cut_at = HEADER_WITHIN + wanted.most_rows + 1
    sheets = {title: rows for title, rows in workbook.read_shown(data, wanted.name, cut_at).items() if rows}
    headers = {
        title: _best_header((_Header(n, "", row) for n, row in rows[:HEADER_WITHIN]), wanted)
        for title, rows in sheets.items()
    }
    for title, header in headers.items():
        if header:
            if len(sheets[title]) == cut_at:
                raise TooManyRows(wanted.name, wanted.most_rows)
            sheet = _table(header, (row for row in sheets.pop(title) if row[0] > header.line), wanted)
            sheet.notes += [f"The sheet {other!r} is ignored." for other in sheets]
            return sheet
    raise wanted.missing()


def _read_csv(data: bytes, wanted: _Wanted, encoding: str | None, secret: Collection[str]) -> Sheet:
    from gatekeeper.core.files import code_pages

    name = wanted.name
    if text.stated_encoding(data) or code_pages.is_utf_8(data):
        sheet = _parse(text.decode(data, name), wanted)
        if encoding and not encoding.lower().startswith("utf") and not data.isascii():
            sheet.notes.append(f"{name} is Unicode, so it was not read as {encoding}.")
        return sheet
    if encoding:
        code_pages.require_known(encoding)
        return _parse(text.decode(data, name, encoding), wanted)
    if code_pages.is_partly_utf_8(data):  # joined from two files, so that no reading would be right
        text.decode(data, name)

    # Latin-1 gives each byte a character, so the table can be laid out before its code page is known.
    layout = _parse(text.decode(data, name, "latin-1"), wanted)
    cells = [
        (row.line, column, cell[: code_pages.LONGEST_CELL].encode("latin-1"))
        for row in layout.rows
        for column, cell in row.cells.items()
        if not cell.isascii()
    ]
    names = list(dict.fromkeys(cell for _, column, cell in cells if column not in secret))
    passwords = list(dict.fromkeys(cell for _, column, cell in cells if column in secret))
    if not cells:
        return layout
    if not code_pages.is_western(data, names, passwords):
        raise code_pages.uncertain(f"{name}, line {cells[0][0]}", data, names, passwords)
    sheet = _parse(text.decode(data, name, code_pages.WESTERN), wanted)
    sheet.notes.insert(0, f"{name} is not UTF-8, so it was read as Windows-1252. Check the names that have accents.")
    return sheet


def _parse(content: str, wanted: _Wanted) -> Sheet:
    content = content.rstrip("\x1a")  # DOS ends a file with it
    candidates = (
        _Header(number, delimiter, next(csv.reader([line[:LONGEST_HEADER]], delimiter=delimiter)))
        for number, line in enumerate(content.split("\n", HEADER_WITHIN)[:HEADER_WITHIN], 1)
        for delimiter in DELIMITERS
    )
    if header := _best_header(candidates, wanted):
        return _table(header, _records(content, header, wanted.name), wanted)
    raise wanted.missing()


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _best_header(candidates: Iterable[_Header], wanted: _Wanted) -> _Header | None:
    """The one with the most known columns: at least two, or else all that are required."""
    best, most = None, 0
    for header in candidates:
        columns = {wanted.known.get(_key(heading)) for heading in header.headings} - {None}
        if len(columns) > most and (len(columns) > 1 or columns.issuperset(wanted.required)):
            best, most = header, len(columns)
    return best


def _table(header: _Header, records: Iterable[tuple[int, Sequence[str | Unclear]]], wanted: _Wanted) -> Sheet:
    notes: list[str] = []
    known = wanted.known
    if {_key(heading) for heading in header.headings}.issuperset(wanted.together):
        known = known | {column: column for column in wanted.together}
    columns = _columns(header.headings, known, wanted.required, wanted.name, notes)
    blank = dict.fromkeys((*wanted.required, *wanted.optional), "")
    rows, mistakes = [], MistakeList()
    # Such a heading may stand for a column that is wanted, whose cells must not pass for empty.
    doubtful = {
        index: cell
        for index, cell in enumerate(map(unless_error, header.cells))
        if isinstance(cell, Unclear) and (cell.kind in ("error", "formula") or _key(cell.text) in known)
    }
    for line, cells in records:
        for index in [index for index in doubtful if any(map(_is_filled, cells[index : index + 1]))]:
            mistakes.add(f"Row {header.line}: The heading {doubtful.pop(index).at(header.line, index)}")
        if not header.delimiter:  # in a workbook no cell can slip, so what stands beside the table does no harm
            cells = cells[: len(columns)]
        filled = list(filter(_is_filled, cells))
        if not filled or (len(filled) == 1 and _FENCE.fullmatch(str(cells[0]))):
            continue
        if any(map(_is_filled, cells[len(columns) :])):
            mistakes.add(
                f"Row {line}: has more cells than the header. Quote any value that holds {header.delimiter!r}."
            )
        elif header.delimiter and len(cells) == 1 < len(columns) and set(DELIMITERS) & set(str(cells[0])):
            # Else the whole line, password and all, would pass for the first column's value.
            mistakes.add(f"Row {line}: its cells are not separated as the header's are.")
        values = {}
        for index, (column, cell) in enumerate(zip(columns, map(unless_error, cells), strict=False)):
            if column and isinstance(cell, Unclear):
                mistakes.add(f"Row {line}: The {column} {cell.at(line, index)}")
            elif column:
                values[column] = str(cell)
        repeats_header = len(values) > 1 and all(known.get(_key(cell)) == column for column, cell in values.items())
        if not repeats_header and any(isinstance(cell, str) for cell in filled):
            rows.append(Row(line, blank | values))
            if len(rows) > wanted.most_rows:
                raise TooManyRows(wanted.name, wanted.most_rows)
    mistakes.raise_any()
    return Sheet(rows, notes)


def _is_filled(cell: str | Unclear) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell.kind != "merged"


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


def as_before_writing(cell: str) -> str:
    """Without the apostrophe that `write` gave it."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell
