import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import spreadsheet
from tests.support.files import WAYS, every_way_of_saving

COLUMNS = ("user_name", "email", "town")
TABLE = 'user_name,email,town\nzoë,z@example.org,"Pau, ""Sud"""\n007,b@example.org,\n'
ROWS = [("zoë", "z@example.org", 'Pau, "Sud"'), ("007", "b@example.org", "")]

quickly = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def read(data):
    return spreadsheet.read(data if isinstance(data, bytes) else data.encode(), "f.csv", COLUMNS[:2], COLUMNS[2:], {})


def cells(sheet):
    return [tuple(row.cells[column] for column in COLUMNS) for row in sheet.rows]


def separated(delimiter):
    return TABLE.replace(",", delimiter).replace(f"Pau{delimiter}", "Pau,")


@every_way_of_saving
def test_the_encoding_makes_no_difference(save):
    assert cells(read(save(TABLE))) == ROWS


SHAPES = {
    "semicolons": separated(";"),
    "tabs": separated("\t"),
    "Excel's hint": "sep=;\n" + separated(";"),
    "spaces after commas": separated(", "),
    "spaces on both sides": separated(" ; "),
    "headings as typed": TABLE.replace("user_name,email", '"USER Name ", E-Mail'),
    "a title": "Members, 2026\n\n" + TABLE,
    "a title that names columns": "To import: town, user name, email\n" + TABLE,
    "empty rows": TABLE.replace("\n", "\n,,\n\n"),
    "empty columns": TABLE.replace("\n", ",,\n"),
    "row numbers": "," + TABLE.replace("\n", "\n1,").removesuffix("1,"),
    "a header on each page": TABLE.replace("\n007", "\n\ufeffuser_name,email,town\n007"),
    "a short last row": TABLE.removesuffix(",\n"),
    "DOS's end mark": TABLE + "\x1a",
    "Windows-1252": TABLE.encode("cp1252"),
}


@pytest.mark.parametrize("data", SHAPES.values(), ids=SHAPES)
def test_the_layout_makes_no_difference(data):
    assert cells(read(data)) == ROWS


def test_what_was_assumed_or_passed_over_is_said():
    code_page, column = read("user_name,email,phone\nzoë,z@example.org,1".encode("cp1252")).notes
    assert "read as Windows-1252" in code_page
    assert column == "The column 'phone' is ignored."


def test_rows_are_known_by_the_line_on_which_they_begin():
    assert [row.line for row in read('Title\nuser_name,email\n\na,"two\nlines"\nb,c').rows] == [4, 6]


def test_one_stray_space_in_the_header_does_not_trim_the_cells():
    assert cells(read("user_name,email,town \n a ,b,c")) == [(" a ", "b", "c")]


REFUSED = {
    "has no header row. It needs the columns user_name, email": "zoe,z@example.org",
    "the column email is missing": "user_name,town\na,b",
    "no column 'towns'. Did you mean town?": "user_name,email,towns\na,b,c",
    "the column email appears twice": "user_name,email,E-mail\na,b,c",
    "Row 2: has more cells than the header": "user_name,email\na,b,c",
    "row 2: unexpected end of data": 'user_name, email, note\na, b, "open\nc, d, e',
    "row 3: ',' expected": 'user_name,email\na,b\n"c"d,e',
    "line 2: neither UTF-8 nor Windows-1252": "user_name,email\nΓιώργος,g@example.org".encode("cp1253"),
    "line 3: neither UTF-8 nor Windows-1252": "user_name,email\n\nMałgorzata,m@example.org".encode("cp1250"),
    "line 3: not UTF-8": "user_name,email\nzoë,a\n".encode() + "josé,b".encode("cp1252"),
    "not UTF-16-LE text": TABLE.encode("utf-16")[:-1],
    "is a workbook": b"PK\x03\x04",
    "is compressed": b"\x1f\x8b\x08",
    "Stopped after 100 mistakes": "user_name,email\n" + "a,b,c\n" * 200,
}


@pytest.mark.parametrize("said", REFUSED)
def test_a_file_that_is_in_doubt_is_refused_with_the_cause(said):
    with pytest.raises(Invalid) as raised:
        read(REFUSED[said])
    assert said in raised.value.message


awkward = st.text(
    st.sampled_from("ab ,;|\t\n\"'=+-@\\\0é＝") | st.characters(codec="utf-8", exclude_characters="\r\x1a")
)
tables = st.lists(st.tuples(awkward.map("x{}".format), awkward, awkward), max_size=4)


@quickly
@given(
    tables,
    st.sampled_from(spreadsheet.DELIMITERS),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    st.sampled_from(list(WAYS)),
)
def test_any_table_is_read_back_exactly(rows, delimiter, quoting, way):
    output = io.StringIO()
    csv.writer(output, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows([COLUMNS, *rows])
    assert cells(read(WAYS[way](output.getvalue()))) == rows


@quickly
@given(tables)
def test_what_is_written_is_never_a_formula_and_loses_nothing(rows):
    for row, back in zip(rows, cells(read(spreadsheet.write([COLUMNS, *rows]))), strict=True):
        for cell, written in zip(row, back, strict=True):
            dangerous = cell.startswith(("\t", "\n")) or cell.lstrip().startswith(tuple("=+-@＝＋－＠"))
            assert written == (f"'{cell}" if dangerous else cell)


@quickly
@given(
    st.sampled_from([b"", b"\xff\xfe", b"user_name,email\n", b"user_name ; email\n"]),
    st.binary() | awkward.map(str.encode),
)
def test_any_bytes_give_whole_rows_or_a_refusal(start, rest):
    try:
        sheet = read(start + rest)
    except Invalid as refusal:
        assert refusal.message.startswith(("f.csv", "Row "))
    else:
        assert all(set(row.cells) == set(COLUMNS) for row in sheet.rows)
