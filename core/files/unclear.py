"""Cells that cannot be taken as text. Read as empty, or by their stored value, they would mean something else."""

import re
from typing import Literal

from msgspec import Struct

_PROBLEMS = {
    "error": "shows a spreadsheet's error in place of a value. Mend its formula, or type the value.",
    "formula": "is a formula with no stored result. Open the file in a spreadsheet and save it, or type the value.",
    "format": "has become a date, a truth value or a formatted value. Format its column as text, and type it again.",
    "merged": "is merged with another cell. Unmerge them, and fill in each.",
}
# Spreadsheets translate their errors: #VALUE! is #WERT! and #¡VALOR!. Only #N/A and a few more end in no sign.
_ERROR = re.compile(
    r"#[¡¿]?(?P<word>[^\W\d_]+([ ./_][^\W\d_]+)*)(/0[!?]?|[!?])"
    r"|#([^\W\d_][/.][^\W\d_]\.?|NV|YOK|SAKNAS|HIÁNYZIK|NEDOSTUPNÝ|NENÍ_K_DISPOZICI|GETTING_DATA|NAME|REF|#{2,})"
    r"|(Err|Fehler|Errore|Fout|Błąd|Σφάλμα) ?: ?[57]\d\d"
)


class Unclear(Struct, frozen=True):
    kind: Literal["error", "formula", "format", "date", "truth", "merged"]
    text: str = ""  # such as "2027-10-31" or "true", or that of the cell that it is merged with

    def at(self, row: int, index: int) -> str:
        """What is wrong, and where. The cell is never quoted: it may be a password."""
        letters, number = "", index + 1
        while number:
            number, letter = divmod(number - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"in cell {letters}{row} {_PROBLEMS['format' if self.kind in ('date', 'truth') else self.kind]}"


def unless_error(cell: str | Unclear) -> str | Unclear:
    """In a CSV file, and once it is pasted as a value, an error is mere text."""
    found = _ERROR.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return Unclear("error") if found and (found["word"] or "A").isupper() else cell
