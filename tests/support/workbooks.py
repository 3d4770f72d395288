"""The smallest .xlsx and .ods files that spreadsheets open. A sheet is a list of rows."""

import io
import zipfile
from xml.sax.saxutils import escape, quoteattr

OFFICE = "http://schemas.openxmlformats.org"
RELATIONS = f"{OFFICE}/officeDocument/2006/relationships"
MAIN = f'xmlns="{OFFICE}/spreadsheetml/2006/main"'


class Raw(str):
    """The XML of a cell. In an .xlsx file it begins behind the cell's place, as in `t="e"><v>#N/A</v>`."""


def zipped(parts):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return output.getvalue()


def xlsx(hidden=(), more="", formats=(), merged=(), **sheets):
    """`more` is XML to put below the rows of each sheet. The `formats` are those of the styles from 1 on."""

    def cell(value, place):
        if isinstance(value, Raw):
            return f'<c r="{place}" {value}</c>'
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t xml:space="preserve">{escape(value)}</t></is></c>'
        return f'<c r="{place}" t="{"b" if value is True else "n"}"><v>{value + 0}</v></c>'

    def relations(*targets):
        each = (f'<Relationship Id="{i}" Type="{RELATIONS}/{kind}" Target="{to}"/>' for i, kind, to in targets)
        return f'<Relationships xmlns="{OFFICE}/package/2006/relationships">{"".join(each)}</Relationships>'

    listed = "".join(
        f'<sheet name="{name}" sheetId="{n}" r:id="{name}" state="{"hidden" if name in hidden else "visible"}"/>'
        for n, name in enumerate(sheets, 1)
    )
    codes = "".join(f'<numFmt numFmtId="{n}" formatCode={quoteattr(code)}/>' for n, code in enumerate(formats, 164))
    styles = "".join(f'<xf numFmtId="{n}"/>' for n, _ in enumerate(formats, 164))
    merges = "".join(f'<mergeCells><mergeCell ref="{area}"/></mergeCells>' for area in merged)
    parts = {
        "_rels/.rels": relations(("book", "officeDocument", "xl/workbook.xml")),
        "xl/workbook.xml": f'<workbook {MAIN} xmlns:r="{RELATIONS}"><sheets>{listed}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": relations(
            ("styles", "styles", "styles.xml"), *((name, "worksheet", f"worksheets/{name}.xml") for name in sheets)
        ),
        "xl/styles.xml": f"<styleSheet {MAIN}><numFmts>{codes}</numFmts><cellXfs><xf/>{styles}</cellXfs></styleSheet>",
    }
    for name, rows in sheets.items():
        body = "".join(
            f'<row r="{n}">{"".join(cell(value, f"{chr(65 + i)}{n}") for i, value in enumerate(row))}</row>'
            for n, row in enumerate(rows, 1)
        )
        parts[f"xl/worksheets/{name}.xml"] = (
            f"<worksheet {MAIN}><sheetData>{body}{more}</sheetData>{merges}</worksheet>"
        )
    return zipped(parts)


def ods(hidden=(), **sheets):
    def cell(value):
        if isinstance(value, Raw):
            return f"<table:table-cell {value}</table:table-cell>"
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{escape(value)}</text:p></table:table-cell>'
        kind, key = ("boolean", "boolean-value") if value is True else ("float", "value")
        return f'<table:table-cell office:value-type="{kind}" office:{key}="{str(value).lower()}"/>'

    tables = "".join(
        f'<table:table table:name="{name}" table:style-name="{"hidden" if name in hidden else "shown"}">'
        + "".join(
            f"<table:table-row>{''.join(map(cell, row)) or '<table:table-cell/>'}</table:table-row>" for row in rows
        )
        + "</table:table>"
        for name, rows in sheets.items()
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "style", "table", "text")
    )
    content = (
        f"<office:document-content {spaces}><office:automatic-styles>"
        '<style:style style:name="hidden" style:family="table"><style:table-properties table:display="false"/>'
        "</style:style></office:automatic-styles>"
        f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})
