"""Tables as spreadsheets save them, and CSV that a spreadsheet can open safely."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice

from msgspec import Struct

from gatekeeper.core.errors import Invalid, Mistakes
from gatekeeper.core.files import headings, text
from gatekeeper.core.files.headings import ANY_NUMBER, Header, Wanted, key
from gatekeeper.core.files.mistakes import MistakeList, in_rows
from gatekeeper.core.files.unclear import Unclear, unless_error
from gatekeeper.stores.search import plain

DELIMITERS = ",;\t|"
HEADER_WITHIN = 50  # lines: a title may stand above it
LONGEST_HEADER = 10_000  # characters

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # also what holds a workbook that has a password
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_FENCE = re.compile(r"\s*(```+|~~~+)\w*\s*")  # Markdown's, around a table that was copied from a page
_TOTAL = re.compile(
    r"(grand |sub-?|γενικο )?(totals?|totale|totaal|summe|gesamt(summe)?|insgesamt|razem|συνολ[οα])([ :].*)?"
    r"|suma?[ :][\d\W]*",  # which is also a name
    re.S,
)

_Record = tuple[int, Sequence[str | Unclear], bool]  # a row's number, its cells, and whether it is hidden


class TooManyRows(Invalid):
    def __init__(self, name: str, most_rows: int) -> None:
        super().__init__(f"{name} has more than {most_rows:,} rows.")


class Row(Struct):
    line: int
    cells: dict[str, str]  # by column, as written


class Column(Struct):
    heading: str
    name: str  # what it is read as; empty if it is ignored
    sample: str = ""  # its first value, unless that is a secret


class Sheet(Struct):
    rows: list[Row]
    notes: list[str]  # what the reader assumed or passed over
    mistakes: list[str] = []  # with any, the rows are not to be used
    columns: list[Column] = []
    header_line: int = 0
    hidden: list[int] = []  # the numbers of the table's hidden rows, read or not
    titles: list[str] = []  # of a workbook's sheets, beginning with this one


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
    known = {key(column): column for column in (*required, *optional)} | dict(aliases)
    each = [[column] for column in required]
    wanted = Wanted(name=name, required=each, known=known, together=together, secret=secret, most_rows=most_rows)
    sheet = look_at(data, wanted, encoding)
    if sheet.mistakes:
        raise Mistakes(sheet.mistakes)
    return sheet


def look_at(data: bytes, wanted: Wanted, encoding: str | None = None) -> Sheet:
    """As `read`, for a person who can still choose otherwise: once there is a header, mistakes are not raised."""
    if data.startswith(_OLD_EXCEL):
        raise Invalid(
            f"{wanted.name} is a workbook of the old .xls kind, or has a password. Save it as a plain .xlsx file."
        )
    return _read_workbook(data, wanted) if data.startswith(_ZIP) else _read_csv(data, wanted, encoding)


def _read_workbook(data: bytes, wanted: Wanted) -> Sheet:
    from gatekeeper.core.files import workbook  # here, as code_pages is: a gateway that only exports needs neither

    cut_at, chosen = HEADER_WITHIN + wanted.most_rows + 1, wanted.choices.sheet
    sheets = {title: rows for title, rows in workbook.read_shown(data, wanted.name, cut_at).items() if rows}
    if chosen and chosen not in sheets:
        raise Invalid(f"{wanted.name} has no sheet {chosen[:80]!r}. It has {', '.join(map(repr, sheets))}.")
    headers = {
        title: header
        for title, rows in sheets.items()
        if chosen in ("", title)
        and (header := headings.best((Header(n, "", row) for n, row, _ in rows[:HEADER_WITHIN]), wanted))
    }
    if not headers:
        raise wanted.missing()
    title = max(headers, key=lambda title: tuple(map(bool, headings.fit(headers[title], wanted))))
    header, rows = headers[title], sheets.pop(title)
    if len(rows) == cut_at:
        raise TooManyRows(wanted.name, wanted.most_rows)
    sheet = _table(header, (row for row in rows if row[0] > header.line), wanted)
    sheet.notes += [f"The sheet {other!r} is ignored." for other in sheets]
    sheet.titles = [title, *sheets]
    return sheet


def _read_csv(data: bytes, wanted: Wanted, encoding: str | None) -> Sheet:
    from gatekeeper.core.files import code_pages

    name, secret = wanted.name, wanted.secret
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
    if wanted.shows_headings or wanted.choices.columns or not layout.rows:
        foreign = (one.heading for one in layout.columns if not one.heading.isascii())
        cells += [(layout.header_line, "", one[: code_pages.LONGEST_CELL].encode("latin-1")) for one in foreign]
    names = list(dict.fromkeys(cell for _, column, cell in cells if column not in secret))
    passwords = list(dict.fromkeys(cell for _, column, cell in cells if column in secret))
    if not cells:
        return layout
    if not code_pages.is_western(data, names, passwords):
        raise code_pages.uncertain(f"{name}, line {cells[0][0]}", data, names, passwords)
    sheet = _parse(text.decode(data, name, code_pages.WESTERN), wanted)
    sheet.notes.insert(0, f"{name} is not UTF-8, so it was read as Windows-1252. Check the names that have accents.")
    return sheet


def _parse(content: str, wanted: Wanted) -> Sheet:
    content = content.rstrip("\x1a")  # DOS ends a file with it
    candidates = (
        Header(number, delimiter, next(csv.reader([line[:LONGEST_HEADER]], delimiter=delimiter)))
        for number, line in enumerate(content.split("\n", HEADER_WITHIN)[:HEADER_WITHIN], 1)
        for delimiter in DELIMITERS
    )
    if header := headings.best(candidates, wanted):
        return _table(header, _records(content, header, wanted.name), wanted)
    raise wanted.missing()


def _table(header: Header, records: Iterator[_Record], wanted: Wanted) -> Sheet:
    names = headings.columns_under(header, wanted)
    columns = [Column(heading.strip(), name) for heading, name in zip(header.headings, names, strict=False)]
    sheet = Sheet([], [], columns=columns, header_line=header.line)
    first = list(islice(records, 1)) if wanted.shows_headings else []
    for column, cell in zip(columns, first[0][1] if first else (), strict=False):
        heading = key(column.heading)
        if {column.name, wanted.known.get(heading), wanted.likely.get(heading)}.isdisjoint(wanted.secret):
            column.sample = (cell if isinstance(cell, str) else cell.text).strip()[:40]
    try:
        headings.check(header, names, wanted, sheet.notes)
        _add_rows(sheet, header, _meant(chain(first, records), sheet, wanted), wanted)
    except Mistakes as mistakes:
        sheet.mistakes = mistakes.lines
    except TooManyRows:
        raise
    except Invalid as refusal:
        sheet.mistakes = [refusal.message]
    return sheet


def _meant(records: Iterable[_Record], sheet: Sheet, wanted: Wanted) -> Iterator[_Record]:
    """Without empty rows, totals, and those that the person leaves out."""
    choices, totals = wanted.choices, []
    secrets = [index for index, column in enumerate(sheet.columns) if column.name in wanted.secret]
    for line, cells, hidden in records:
        filled = list(filter(_is_filled, cells))
        if not filled or (len(filled) == 1 and _FENCE.fullmatch(str(cells[0]))):
            continue
        sheet.hidden += [line] * hidden
        if line in choices.skip_rows or (hidden and choices.skip_hidden):
            continue
        words = " ".join(cell.strip()[:300] if isinstance(cell, str) else "0" for cell in filled)
        has_secret = any(_is_filled(cells[index]) for index in secrets if index < len(cells))
        if "@" not in words and not has_secret and _TOTAL.fullmatch(plain(words)):
            totals.append(line)
        else:
            yield line, cells, hidden
    if totals:
        sheet.notes.append(f"{in_rows(totals)}: Left out, as a total.")
    if sheet.hidden:
        fate = "left out" if choices.skip_hidden else "read all the same"
        sheet.notes.append(f"{in_rows(sheet.hidden)}: Hidden in the sheet, and {fate}.")


def _add_rows(sheet: Sheet, header: Header, records: Iterable[_Record], wanted: Wanted) -> None:
    columns, blank, mistakes = sheet.columns, dict.fromkeys(wanted.columns, ""), MistakeList()
    known = {**wanted.likely, **wanted.known} | {key(column.heading): column.name for column in columns if column.name}
    typed = {"date": wanted.dates, "truth": wanted.truths}
    # Such a heading may stand for a column that is wanted, whose cells must not pass for empty.
    doubtful = {
        index: cell
        for index, cell in enumerate(map(unless_error, header.cells))
        if isinstance(cell, Unclear) and (cell.kind in ("error", "formula") or (cell.text and key(cell.text) in known))
    }
    for line, cells, _ in records:
        for index in [index for index in doubtful if any(map(_is_filled, cells[index : index + 1]))]:
            mistakes.add(f"Row {header.line}: The heading {doubtful.pop(index).at(header.line, index)}")
        if not header.delimiter:  # in a workbook no cell can slip, so what stands beside the table does no harm
            cells = cells[: len(columns)]
        if any(map(_is_filled, cells[len(columns) :])):
            mistakes.add(
                f"Row {line}: has more cells than the header. Quote any value that holds {header.delimiter!r}."
            )
        elif header.delimiter and len(cells) == 1 < len(columns) and set(DELIMITERS) & set(str(cells[0])):
            # Else the whole line, password and all, would pass for the first column's value.
            mistakes.add(f"Row {line}: its cells are not separated as the header's are.")
        values = {}
        for index, (column, cell) in enumerate(zip(columns, map(unless_error, cells), strict=False)):
            if isinstance(cell, Unclear) and column.name in typed.get(cell.kind, ()):
                values[column.name] = cell.text
            elif column.name and isinstance(cell, Unclear):
                mistakes.add(f"Row {line}: The {column.name} {cell.at(line, index)}")
            elif column.name:
                values[column.name] = str(cell)
        repeats_header = len(values) > 1 and all(known.get(key(cell)) == name for name, cell in values.items())
        if not repeats_header and any(isinstance(cell, str) and cell.strip() for cell in cells):
            sheet.rows.append(Row(line, blank | values))
            if len(sheet.rows) > wanted.most_rows:
                raise TooManyRows(wanted.name, wanted.most_rows)
    mistakes.raise_any()


def _is_filled(cell: str | Unclear) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell.kind != "merged"


def _records(content: str, header: Header, name: str) -> Iterator[_Record]:
    """The rows below the header, each with the line on which it begins."""
    body = "".join(islice(io.StringIO(content), header.line, None))
    # People type spaces around a quoted cell, which the csv module takes for text or for an error.
    body = re.sub(rf'(?<![^{header.delimiter}\n]) *+("(?:[^"]++|"")*+") *', r"\1", body)
    line, padded = header.line + 1, header.is_padded
    reader = csv.reader(io.StringIO(body), delimiter=header.delimiter, skipinitialspace=padded, strict=True)
    try:
        for cells in reader:
            yield line, [cell.strip(" ") for cell in cells] if padded else cells, False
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
