"""Who is on a member list: which of its rows are one person, and whether that person has an account."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

from msgspec import Struct

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid, Taken
from gatekeeper.core.files.spreadsheet import Row
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.names import in_one_spelling, tidy
from gatekeeper.core.transfer.members.columns import ACCOUNT
from gatekeeper.stores.records import User, fold
from gatekeeper.stores.search import plain

Cells = Mapping[str, str]

_ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")  # what a spreadsheet makes of a long run of digits
_LOST_LETTER = re.compile(r"\w\?|\?[\w?]|\ufffd")  # and of a letter that its code page lacks


class Member(Struct):
    rows: list[Row]
    cells: dict[str, str]  # each from the first row that has it

    @property
    def lines(self) -> list[int]:
        return [row.line for row in self.rows]

    @property
    def username(self) -> str:
        return self.cells["username"].strip() or self.cells["email"].strip()


def members_in(rows: Iterable[Row]) -> list[Member]:
    """Rows are one person's by their username or, with none, by their email."""
    by_name: dict[str, Member] = {}
    members = []
    for row in sorted(rows, key=lambda row: not row.cells["username"].strip()):
        username, email = (_spelled(row.cells[column]) for column in ("username", "email"))
        member = by_name.get(username or email)
        if member is None:
            members.append(member := Member([], dict(row.cells)))
        member.rows.append(row)
        member.cells |= {column: cell for column, cell in row.cells.items() if not member.cells[column].strip()}
        for name in filter(None, (username, email)):
            by_name.setdefault(name, member)
    for member in members:
        member.rows.sort(key=lambda row: row.line)
    return sorted(members, key=lambda member: member.rows[0].line)


def require_as_meant(member: Member) -> None:
    """Refuses what would make an account that its owner could not sign in to, or would not know as theirs."""
    if not member.username:
        raise Invalid("It has no username or email.")
    for row in member.rows:
        _require_unspoilt(row.cells)
        for column in ACCOUNT:
            if column != "tenant_code" and _differ(column, row.cells[column], member.cells[column]):
                raise Invalid(f"{member.username!r} has more than one {column}. Give each person their own username.")


def account_of(member: Member, view: View, authority: Authority, tenant_id: str | None) -> User | None:
    """None if the name is free. Someone else's name is refused in the same words, wherever they are."""
    cells, user = member.cells, view.users.named(member.username)
    if user is None:
        return None
    if authority.covers(user):
        same_email = _spelled(user.email) == _spelled(cells["email"])
        if cells.get("id", "").strip() == user.id or (cells.get("id", "").strip() and same_email and user.email):
            return user  # by an export, perhaps of another gateway
        fits = tenant_id == user.tenant_id and not _differ("email", cells["email"], user.email)
        if fits and ((same_email and user.email) or not has_other_name(member, user)):
            return user
    raise Taken(f"{member.username!r} is already taken, by someone with another email, name or tenant.")


def has_other_name(member: Member, user: User) -> bool:
    return any(_differ(column, member.cells[column], getattr(user, column)) for column in ("first_name", "last_name"))


def _spelled(name: str) -> str:
    return fold(in_one_spelling(name))


def _differ(column: str, one: str, other: str) -> bool:
    """An empty cell contradicts nothing."""
    if not (one.strip() and other.strip()):
        return False
    if column in ("username", "email"):
        return _spelled(one) != _spelled(other)
    return one != other if column == "password" else plain(tidy(one)) != plain(tidy(other))


def _require_unspoilt(cells: Cells) -> None:
    if cells["password"] != cells["password"].strip():
        raise Invalid("The password begins or ends with a space, which may or may not be meant. Remove it.")
    for column in ("username", "email", "password"):
        value = cells[column].strip()
        if not value.isprintable():
            raise Invalid(f"The {column} holds a line break or an invisible character.")
        if _ROUNDED.fullmatch(value):
            raise Invalid(f"The {column} is a number that a spreadsheet has rounded. Format its column as text.")
    for column in ("username", "first_name", "last_name", "group"):
        if _is_garbled(value := cells.get(column, "")):
            raise Invalid(f"The {column} {value[:40]!r} was garbled when the file was saved. Type it again.")


def _is_garbled(name: str) -> bool:
    """As in "Wa??sa", or in "MÃ¼ller": UTF-8 that a spreadsheet opened as Windows-1252."""
    with suppress(UnicodeError):
        if re.search("[ÃÄÅÎÐ]", name) and name.encode("cp1252").decode():
            return True
    return bool(_LOST_LETTER.search(name))
