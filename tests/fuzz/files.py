"""What an admin hands in. Nothing but a refusal may come of a bad file."""

import codecs
import csv
import hashlib
import io
import json
import random
import tempfile
import tomllib
from pathlib import Path

import yaml

from gatekeeper.core.files import spreadsheet, text
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.drafting.draft import Draft
from gatekeeper.core.transfer import backup as backups
from gatekeeper.core.transfer import user_table
from gatekeeper.core.transfer.restore import checks
from gatekeeper.core.transfer.restore.carry_over import CarryOver
from gatekeeper.stores import codec
from tests.fuzz.targets import REFUSED, depth_of, target, unless_refused

ROOT = Path(__file__).parents[2]
NAME = "The file"


@target(
    'a.b."c.d" = [1.5, {e = \'[{\'}] # [[ a.b\n[f . g]\nh = """\n"[\\""""\ni = \'\'\'.\'\'\'\'\n[[j]]\nk = 01:02:03\n',
    "a" + ".a" * 15 + " = " + "[" * 32 + "]" * 32,
    "b = '" + "[a." * 40 + "' # " + "{a." * 40,
)
def toml(data):
    """The guard lets nothing deep through, and stops nothing that is shallow."""
    if (content := unless_refused(text.decode, data, NAME)) is REFUSED:
        return
    ours = unless_refused(text.parse_toml, content, NAME)
    theirs = unless_refused(tomllib.loads, content, by=(ValueError, RecursionError))
    if ours is REFUSED:
        assert theirs is REFUSED or depth_of(theirs) > text.MOST_KEY_PARTS
    else:
        assert repr(ours) == repr(theirs) and _deepest_list(ours) <= text.MOST_NESTING


def _deepest_list(value, within=0):
    if isinstance(value, list):
        return max((_deepest_list(one, within + 1) for one in value), default=within + 1)
    return max(map(_deepest_list, value.values()), default=within) if isinstance(value, dict) else within


@target(
    *(path.read_bytes() for path in sorted(ROOT.glob("examples/policies/*.toml"))),
    *(reading.text_of(name) for name in ("irrigation", "reporting", "weather")),
)
def policy(data):
    if (content := unless_refused(text.decode, data, NAME)) is not REFUSED:
        unless_refused(reading.read.__wrapped__, content)


OPENAPI = """
openapi: 3.0.3
servers: [{url: "https://example.org/{v}", variables: {v: {default: api}}}]
paths:
  /fields/:
    get:
      parameters:
      - {name: page, in: query, schema: {type: integer}}
      - {name: page_size, in: query, schema: {type: integer, default: 10}}
      - {name: ids, in: query, explode: false, schema: {type: array, items: {type: integer}}}
      responses:
        "200":
          content:
            application/json:
              schema:
                properties:
                  count: {type: integer}
                  next: {type: string}
                  results: {type: array, items: {$ref: "#/components/schemas/Field"}}
    post:
      requestBody: &field {content: {application/json: {schema: {$ref: "#/components/schemas/Field"}}}}
      responses: {"201": *field}
  /fields/{id}/:
    parameters: [{name: id, in: path, required: true, schema: {type: integer}}]
    get: {responses: {"200": *field}}
    patch: {requestBody: *field, responses: {"200": *field}}
    delete: {responses: {"204": {}}}
components:
  schemas:
    Field:
      required: [name, area]
      properties:
        id: {type: integer, readOnly: true}
        name: {type: string, example: north, maxLength: 9, enum: [north]}
        area: {type: number, minimum: 1, maximum: 5}
        field_id: {oneOf: [{type: integer}, {type: "null"}]}
        parent: {allOf: [{$ref: "#/components/schemas/Field"}]}
"""
SWAGGER = """
swagger: "2.0"
basePath: /v1
paths:
  /notes:
    post:
      parameters: [{name: title, in: formData, type: string, format: date, required: true}]
      responses: {201: {headers: {Location: {}}}}
  /notes/{slug}:
    get: {produces: [application/pdf], responses: {200: {schema: {type: file}}}}
    put: {parameters: [{name: note, in: body, schema: {properties: {slug: {type: string, format: uuid}}}}]}
"""


@target(OPENAPI, SWAGGER, *(json.dumps(yaml.safe_load(one)) for one in (OPENAPI, SWAGGER)))
def openapi(data):
    """A draft is TOML, with no table or question but its own."""
    if (draft := unless_refused(lambda: Draft(text.decode(data, NAME), NAME))) is REFUSED:
        return
    written = str(draft).encode().decode()
    parsed = tomllib.loads(written)
    assert parsed["strict"] is True
    tables = [parsed, *parsed.get("collections", {}).values(), *parsed.get("routes", {}).values()]
    questions = [table.get("question", []) for table in tables]
    assert sum(1 if isinstance(one, str) else len(one) for one in questions) == draft.questions
    assert unless_refused(reading.read.__wrapped__, written) is REFUSED or not draft.questions


@target(
    'username,email,password\nines,ines@example.org,"a,""b"""\n\nnikos,,\n',
    "Our people\r\nUsername ; Surname ; Tenant\r\nzoe ; Müller ; olives\r\n".encode("cp1252"),
    "username\tlast_name\nola\tŻółć\n".encode("utf-16"),
    "username|first name\nelena|Ελένη\n".encode("cp1253"),
    '"id","username","kind","state"\n"1","\'=a","user","active"\n',
)
def table(data):
    if data.startswith(b"PK"):  # a workbook, which a library reads in a process of its own
        return
    for encoding in (None, "cp1253"):
        if (sheet := unless_refused(user_table.read, data, NAME, encoding)) is not REFUSED:
            assert all(set(row.cells) >= {*user_table.REQUIRED, *user_table.OPTIONAL} for row in sheet.rows)


@target('ines|a "b", c|=1+1| @x\n y|\'-', "a|;|\t")
def table_written(data):
    """What we write, we and the csv module read back, and no cell of it is a formula."""
    cells = ["first", *data.decode(errors="replace").replace("\r", "").split("|")[:8]]
    columns = [f"column{number}" for number in range(len(cells))]
    written = spreadsheet.write([columns, cells])
    _, theirs = csv.reader(io.StringIO(written.decode(), newline=""))
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in theirs)
    assert all(cell in (one, spreadsheet.as_before_writing(one)) for cell, one in zip(cells, theirs, strict=True))
    (ours,) = spreadsheet.read(codecs.BOM_UTF8 + written, NAME, columns, (), {}).rows
    assert list(ours.cells.values()) == theirs


def _backup_seeds():
    """Each kind of line that our last format has, below its header."""
    header, *lines, _ = (ROOT / "tests/stores/format_2/gatekeeper.backup").read_bytes().splitlines(keepends=True)
    kinds = list({json.loads(line)["kind"]: line for line in lines}.values())
    return [header + b"".join(kinds[start::4]) for start in range(4)]


def _read_backup(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        return unless_refused(backups.read, Path(file.name))


@target(*_backup_seeds())
def backup(data):
    """With its checksum made right, or hardly any would be read to the end."""
    sealed = data + b'{"sha256":"%b"}\n' % hashlib.sha256(data).hexdigest().encode()
    if (read := _read_backup(sealed)) is REFUSED:
        return
    at = random.Random(data).randrange(len(sealed))
    assert (
        _read_backup(sealed[:at]) is _read_backup(sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :]) is REFUSED
    )
    assert all(codec.decode(record.kind, codec.encode(record)) == record for record in read.records)
    assert all(codec.decode_entry(codec.encode(entry)) == entry for entry in read.audit)
    succession = CarryOver(read.records, read.records[::2], True)
    succession.doubt_since(read.created_at, True)
    list(checks.lines(succession))
