import io
import re
import zipfile

import pytest

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import spreadsheet, workbook
from tests.support.workbooks import MAIN, Raw, ods, xlsx, zipped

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


def problems(data):
    """By cell: the first words of what is said about it."""
    with pytest.raises(Invalid) as raised:
        read(data)
    return dict(re.search(r"in cell (\w+) (\w+ \w+ \w+)", line).groups() for line in raised.value.lines)


def pins(*cells):
    return [["name", "pin"], *(["a", cell] for cell in cells)]


def in_ods(kind, value, shown, more=""):
    return Raw(f'office:value-type="{kind}" office:value="{value}" {more}><text:p>{shown}</text:p>')


ERROR, FORMULA, FORMAT, MERGED = "shows a spreadsheet", "is a formula", "has become a", "is merged with"


def test_a_whole_number_is_read_as_it_is_shown():
    shown = {"00000": "00123", '"M-"0000': "M-0123", r"00\-00": "01-23", "0": "123", "#": "123", "[Blue]0_);(0)": "123"}
    cells = (Raw(f's="{style}"><v>123</v>') for style in range(1, len(shown) + 1))
    assert [row.cells["pin"] for row in read(xlsx(formats=list(shown), One=pins(*cells))).rows] == [*shown.values()]
    cells = (in_ods("float", 123, text) for text in shown.values())
    assert [row.cells["pin"] for row in read(ods(One=pins(*cells))).rows] == [*shown.values()]


def test_any_other_format_is_named():
    formats = ["0.00", "#,##0", "0%", "0.00E+00", "yyyy-mm-dd", "[h]:mm", "[<=99]00;0000", "0 ?/?", ";;;", '@".x"']
    cells = [Raw(f's="{style}"><v>123</v>') for style in range(1, 10)]
    cells += [Raw(f's="{style}" t="str"><v>a</v>') for style in (9, 10)]
    assert problems(xlsx(formats=formats, One=pins(*cells))) == {f"B{row}": FORMAT for row in range(2, 13)}
    cells = [in_ods("float", 1000, shown) for shown in ("1000.00", "1,000", "1E+03", "1k", "")]
    cells += [in_ods(kind, 1, "1") for kind in ("percentage", "currency", "date", "time")]
    assert problems(ods(One=pins(*cells))) == {f"B{row}": FORMAT for row in range(2, 11)}


def test_a_formula_counts_by_its_result_and_is_named_if_that_is_an_error_or_missing():
    good = [Raw('t="str"><f>A1</f><v>x</v>'), Raw('t="str"><f>""</f><v/>'), Raw("><f>1-1</f><v>0</v>")]
    assert [row.cells["pin"] for row in read(xlsx(One=pins(*good))).rows] == ["x", "", "0"]
    bad = [Raw('t="e"><f>NA()</f><v>#N/A</v>'), "#REF!", Raw("><f>A1</f><v/>"), Raw('t="str"><f>A1</f>')]
    named = {"B2": ERROR, "B3": ERROR, "B4": FORMULA, "B5": FORMULA}
    assert problems(xlsx(One=pins(*bad))) == named
    formula = 'table:formula="of:=A1"'
    bad = [in_ods("error", 0, "?", formula), "Err:502", Raw(f"{formula}>"), in_ods("float", 0, "", formula)]
    assert problems(ods(One=pins(*bad))) == named
    parts = parts_of(xlsx(One=pins(good[2], Raw('><f t="array" ref="B3:B4">C1:C2</f>'), "")))
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace("</sheets>", '</sheets><calcPr fullCalcOnLoad="1"/>')
    assert problems(zipped(parts)) == dict.fromkeys(("B2", "B3", "B4"), FORMULA)


def test_a_cell_under_a_merged_one_is_named_and_a_merged_title_does_no_harm():
    assert problems(xlsx(merged=["B2:B4"], One=pins("x", "", "hidden"))) == {"B3": MERGED, "B4": MERGED}
    assert problems(ods(One=pins(in_ods("string", "", "x", 'table:number-rows-spanned="2"'), ""))) == {"B3": MERGED}
    rows = [["Members"], ["name", "pin", "note"], [], ["a", "", Raw('t="e"><v>#N/A</v>')], ["b"]]
    sheet = read(xlsx(merged=["A1:XFD1", "A2:A3", "B2:B3", "B4:B5"], One=rows))
    assert [row.cells for row in sheet.rows] == [{"name": "a", "pin": ""}, {"name": "b", "pin": ""}]


def test_a_column_is_not_passed_over_for_an_unclear_heading():
    rows = [["name", "pin", "", Raw("><f>A9</f>"), "#REF!", 1.5], ["a", "", "x", "x", "x", "x"]]
    assert problems(xlsx(merged=["B1:C1"], One=rows)) == {"C1": MERGED, "D1": FORMULA, "E1": ERROR}


def test_errors_are_named_in_a_csv_file_too():
    errors = "#N/A #NV #N/D #Δ/Υ #Н/Д #DIV/0! #¡VALOR! #NAME? #ΤΙΜΗ! #SPILL! Err:502 #####".split()  # noqa: SIM905
    lines = "".join(f"a,{error}\n" for error in errors)
    assert problems(f"name,pin\n{lines}".encode()) == {f"B{row}": ERROR for row in range(2, len(errors) + 2)}
    assert len(read(b"name,pin,note\na,#1,#N/A\nb,#Secret!\nc,#AB12!\nd,N/A").rows) == 4


def test_a_markdown_fence_is_no_row():
    assert [row.cells["name"] for row in read(b"```csv\nname,pin\na,1\n```\n").rows] == ["a"]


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
    with pytest.raises(Invalid, match="too many cells"):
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
