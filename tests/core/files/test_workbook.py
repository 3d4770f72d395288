import io
import zipfile

import pytest

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import spreadsheet, workbook
from tests.support.workbooks import MAIN, ods, xlsx, zipped

either_kind = pytest.mark.parametrize("save", [xlsx, ods])


def read(data, **options):
    return spreadsheet.read(data, "f", ["name"], ["pin"], {}, **options)


def parts_of(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


@either_kind
def test_the_first_visible_sheet_with_a_header_is_read(save):
    members = [["Members"], [], ["Name", "PIN", "Paid"], ["Dąbrowska", 1234567890, True, "a remark"], [], ["007"]]
    sheet = read(save(hidden=["Old"], Old=[["name"], ["gone"]], Cover=[["Hello"]], Members=members, Empty=[]))
    assert [(row.line, row.cells) for row in sheet.rows] == [
        (4, {"name": "Dąbrowska", "pin": "1234567890"}),
        (6, {"name": "007", "pin": ""}),
    ]
    assert sheet.notes == ["The column 'Paid' is ignored.", "The sheet 'Cover' is ignored."]


@either_kind
def test_a_cell_that_is_no_longer_what_was_typed_is_refused(save):
    with pytest.raises(Invalid) as raised:
        read(save(One=[["name", "pin"], [True, "a"], ["b", 1.5], ["c", 12345678901234567]]))
    assert [line[:15] for line in raised.value.lines] == ["Row 2: The name", "Row 3: The pin ", "Row 4: The pin "]


def test_a_workbook_that_unpacks_to_too_much_is_not_parsed():
    with pytest.raises(Invalid, match="unpacks to more than 64 MB"):
        read(zipped({"content.xml": bytes(workbook.MOST_UNPACKED_BYTES + 1)}))


def test_a_tiny_workbook_with_a_huge_grid_is_refused_and_this_process_lives():
    data = xlsx(One=[["name"], ["a"]], more='<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>')
    with pytest.raises(Invalid, match="too many cells"):
        read(data)


def ods_row(text="a", rows=1, columns=1):
    kind = ' office:value-type="string"' if text else ""
    cell = (
        f'<table:table-cell table:number-columns-repeated="{columns}"{kind}><text:p>{text}</text:p></table:table-cell>'
    )
    return f'<table:table-row table:number-rows-repeated="{rows}">{cell}</table:table-row>'


HUGE = {
    "many rows": lambda: ['<row r="99000"/>' + "<row><c><v>1</v></c></row>" * 1001],
    "a far row": lambda: ['<row r="100001"><c><v>1</v></c></row>'],
    "a far corner": lambda: ['<row><c r="XFD200"><v>1</v></c></row>'],
    "many sheets": lambda: ['<sheetData><row r="60000"><c><v>1</v></c></row></sheetData>'] * 2,
    "one long text in many cells": lambda: ['<row><c t="s"><v>0</v></c></row>' * 2000],
    "deep nesting": lambda: ["<a>" * 200],
    "repeated rows": lambda: [ods_row(rows=100_001)],
    "repeated cells": lambda: [ods_row(rows=200, columns=16_000)],
    "repeated text": lambda: [ods_row("a" * 30_000, rows=2000)],
    "repeated spaces": lambda: [ods_row('<text:s text:c="400000000"/>')],
}


@pytest.mark.parametrize("kind", HUGE)
def test_what_would_be_huge_is_refused_before_it_is_parsed(kind):
    """These are sheets with no workbook around them, so the parser would call them damaged."""
    parts = {f"part{number}": f"<sheet>{xml}</sheet>" for number, xml in enumerate(HUGE[kind]())}
    with pytest.raises(Invalid, match="has too many cells, or too much text"):
        read(zipped(parts | {"xl/sharedStrings.xml": f"<sst {MAIN}><si><t>{'x' * 30_000}</t></si></sst>"}))


def test_a_sheet_that_cannot_be_measured_is_still_refused():
    data = xlsx(One=[["name"], ["a"]], more='<row a="1" a="1"/><row r="100001"><c r="A100001"><v>1</v></c></row>')
    with pytest.raises(Invalid, match="has too many cells, or too much text"):
        read(data)


def test_the_empty_rows_and_cells_that_spreadsheets_save_cost_nothing():
    parts = parts_of(ods(One=[["name"], ["a"]]))
    padding = ods_row("", rows=1_048_574, columns=16_384).replace("<text:p></text:p>", "")
    parts["content.xml"] = parts["content.xml"].replace("</table:table>", f"{padding}</table:table>")
    formatted = xlsx(One=[["name"], ["a"]], more='<row r="1048576"><c r="XFD1048576" s="0"/></row>')
    for data in (zipped(parts | {"picture.png": b"\x89PNG"}), formatted):
        assert [row.cells["name"] for row in read(data).rows] == ["a"]


def test_only_the_table_is_held_to_the_most_rows():
    rows = [["name"], ["a"], ["b"]]
    assert len(read(xlsx(Other=[["x"]] * 100, One=rows), most_rows=2).rows) == 2
    for data in (b"name\na\nb\nc", xlsx(One=[*rows, ["c"]]), xlsx(One=[*rows, *[[" "]] * 60, ["c"]])):
        with pytest.raises(spreadsheet.TooManyRows):
            read(data, most_rows=2)


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (zipped({"word/document.xml": "<a/>"}), "cannot be read"),
        (xlsx(One=[["name"]])[:-30], "cannot be read"),
        (xlsx(One=[["town"], ["Pau"]]), "has no header row. It needs the column name."),
        (b"\xd0\xcf\x11\xe0", "old .xls kind, or has a password"),
    ],
    ids=["another zip", "cut short", "no header", "xls"],
)
def test_other_files_are_refused_with_the_cause(data, said):
    with pytest.raises(Invalid, match=said):
        read(data)
