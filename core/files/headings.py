"""Finds a table's header, and which column each of its headings stands for."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise

from msgspec import Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.files.tables import did_you_mean
from gatekeeper.core.files.unclear import Unclear
from gatekeeper.stores.search import plain

ANY_NUMBER = 10**9  # of rows


class Choices(Struct, frozen=True):
    """What a person says about their file."""

    columns: Mapping[str | int, str] = {}  # by heading, or by position from 0. Empty ignores what is there
    sheet: str = ""
    skip_rows: Collection[int] = ()
    skip_hidden: bool = False


class Wanted(Struct, frozen=True, kw_only=True):
    """The table that a file should hold. Headings are as `key` has them."""

    name: str  # the file's
    required: Sequence[Sequence[str]]  # one column of each of these
    known: Mapping[str, str]  # the columns, by their headings. One that is misspelt is refused
    likely: Mapping[str, str] = {}  # more headings, each of which counts only if its column has no better one
    together: Sequence[str] = ()  # columns that are read only if all of them are there
    secret: Collection[str] = ()  # columns that are never quoted
    dates: Collection[str] = ()  # columns that take a workbook's dates, as 2027-10-31
    truths: Collection[str] = ()  # and its truth values, as "true" and "false"
    most_rows: int = ANY_NUMBER
    choices: Choices = Choices()
    shows_headings: bool = False  # to a person: they need no notes, but each needs the right code page

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys((*self.known.values(), *self.likely.values())))

    def missing(self) -> Invalid:
        columns = ", ".join(" or ".join(group) for group in self.required)
        return Invalid(f"{self.name} has no header row. It needs the column{'s' * (len(self.required) > 1)} {columns}.")


class Header(Struct):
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


def key(heading: str) -> str:
    return re.sub(r"[\W_]", "", plain(heading))


def _chosen_by_heading(wanted: Wanted) -> dict[str, str]:
    return {key(heading): column for heading, column in wanted.choices.columns.items() if isinstance(heading, str)}


def fit(header: Header, wanted: Wanted) -> tuple[bool, bool, int]:
    """The greater, the surer it is the header. It must name two columns, or else all that are required."""
    named = {**wanted.likely, **wanted.known, **_chosen_by_heading(wanted)}
    columns = {named.get(key(heading), "") for heading in header.headings} - {""}
    is_enough = not any(map(columns.isdisjoint, wanted.required))
    return (
        all(group[0] in columns for group in wanted.required),
        is_enough,
        len(columns) * (is_enough or len(columns) > 1),
    )


def best(candidates: Iterable[Header], wanted: Wanted) -> Header | None:
    """The one that fits best. If none fits, the first that is about as wide as the table, unless it holds an email."""
    widths = [(header, sum(bool(heading.strip()) for heading in header.headings)) for header in candidates]
    found = max((header for header, _ in widths), key=lambda header: fit(header, wanted), default=None)
    if found is None or any(fit(found, wanted)):
        return found
    widest = max(width for _, width in widths)
    found = next((header for header, width in widths if 3 * width > 2 * widest), None)
    return found if found and "@" not in "".join(found.headings) else None


def columns_under(header: Header, wanted: Wanted) -> list[str]:
    """One for each heading, up to the last that is not blank. Empty for one that is ignored."""
    keys = [key(heading) for heading in header.headings]
    while not header.headings[len(keys) - 1].strip():
        keys.pop()
    known = dict(wanted.known)
    if set(keys).issuperset(wanted.together):
        known |= {column: column for column in wanted.together}
    by_heading = _chosen_by_heading(wanted)
    columns = [wanted.choices.columns.get(index, by_heading.get(one)) for index, one in enumerate(keys)]
    chosen = set(columns)
    for index, one in enumerate(keys):
        column = known.get(one) or wanted.likely.get(one)
        if columns[index] is None and column and column not in chosen and (one in known or one == key(column)):
            columns[index] = column
    likely = [wanted.likely.get(one) if column is None else None for one, column in zip(keys, columns, strict=True)]
    # A file that names its required columns exactly may be older than the likely headings, and keeps its meaning.
    is_settled = not wanted.shows_headings and all(key(group[0]) in keys for group in wanted.required)
    taken = {*columns, *(known.values() if is_settled else ())}
    return [
        column or (guess if guess and guess not in taken and likely.count(guess) == 1 else "")
        for column, guess in zip(columns, likely, strict=True)
    ]


def check(header: Header, columns: list[str], wanted: Wanted, notes: list[str]) -> None:
    """Refuses a header that cannot be meant, and notes what is ignored or assumed."""
    name, mistakes, by_heading = wanted.name, MistakeList(), _chosen_by_heading(wanted)
    absent = [column for column in wanted.columns if column not in columns]
    if not any(columns) and not wanted.shows_headings:
        raise wanted.missing()
    for index, (heading, column) in enumerate(zip(map(str.strip, header.headings), columns, strict=False)):
        if not heading or wanted.shows_headings or index in wanted.choices.columns or key(heading) in by_heading:
            continue
        if column:
            if key(heading) in wanted.likely and key(heading) != key(column):
                notes.append(f"The column {heading!r} is read as {column}.")
        elif hint := did_you_mean(heading, set(absent) & set(wanted.known.values()), cutoff=0.8):
            mistakes.add(f"{name}: there is no column {heading!r}.{hint}")
        else:
            notes.append(f"The column {heading!r} is ignored.{did_you_mean(heading, absent, cutoff=0.8)}")
    for place, column in wanted.choices.columns.items():
        if column and column not in (*wanted.columns, *wanted.together):
            mistakes.add(f"No column is called {column[:40]!r}. Choose among {', '.join(wanted.columns)}.")
        if isinstance(place, str) and key(place) not in map(key, header.headings):
            mistakes.add(f"{name}: there is no heading {place[:80]!r}.")
    for column in dict.fromkeys(columns):
        if column and columns.count(column) > 1:
            mistakes.add(f"{name}: the column {column} appears twice.")
    for group in wanted.required:
        if set(group).isdisjoint(columns):
            mistakes.add(f"{name}: the column {' or '.join(group)} is missing.")
    mistakes.raise_any()
