"""Creates users from a CSV file: all of its rows, or none."""

import re
from collections.abc import Callable, Sequence

from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.files import spreadsheet
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.files.spreadsheet import Row, Sheet
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.transfer import names
from gatekeeper.stores.records import User

REQUIRED = ("tenant_code", "username", "email", "password")
OPTIONAL = ("first_name", "last_name")

_ALIASES = {
    "tenant": "tenant_code",
    "emailaddress": "email",
    "givenname": "first_name",
    "surname": "last_name",
    "familyname": "last_name",
}
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")  # what a spreadsheet makes of a long run of digits


def read(data: bytes, name: str) -> Sheet:
    sheet = spreadsheet.read(data, name, REQUIRED, OPTIONAL, _ALIASES)
    if not sheet.rows:
        raise Invalid(f"{name} has a header, but no users below it.")
    return sheet


async def load(
    gateway: Gateway,
    actor: Actor,
    sheet: Sheet,
    tenant_admins: bool,
    dry_run: bool,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[User]:
    def create_all(draft: Draft, hashes: Sequence[str]) -> list[User]:
        authority, created, mistakes = Authority.of(draft), [], MistakeList()
        for row, password_hash in zip(sheet.rows, hashes, strict=True):
            try:
                created.append(_create(draft, authority, row, tenant_admins, password_hash))
                gateway.passwords.require_strong(row.cells["password"], row.cells["username"], row.cells["email"])
            except Refusal as refusal:
                mistakes.add(f"Row {row.line}: {refusal.message}")
        mistakes.raise_any()
        return created

    checked = await gateway.state.preview(actor, create_all, [""] * len(sheet.rows))
    if dry_run:
        return checked
    hashes = await gateway.passwords.hash_all([row.cells["password"] for row in sheet.rows], progress)
    return await gateway.state.change(actor, create_all, hashes)


def _create(draft: Draft, authority: Authority, row: Row, tenant_admin: bool, password_hash: str) -> User:
    cells = row.cells
    _require_as_meant(cells)
    tenant = draft.tenants.named(cells["tenant_code"].strip())
    if tenant is None or not authority.covers(tenant):
        raise names.unknown("tenant", cells["tenant_code"], (t.code for t in authority.visible(draft.tenants)))
    fields: users.UserFields = {
        "tenant_id": tenant.id,
        "username": cells["username"],
        "email": cells["email"],
        "first_name": cells["first_name"],
        "last_name": cells["last_name"],
        "tenant_admin": tenant_admin,
    }
    return users.create(draft, fields, password_hash)


def _require_as_meant(cells: dict[str, str]) -> None:
    """Refuses what would make an account that its owner could not sign in to."""
    if empty := [column for column in REQUIRED if not cells[column].strip()]:
        raise Invalid(f"It has no {', '.join(empty)}.")
    if cells["password"] != cells["password"].strip():
        raise Invalid("The password begins or ends with a space, which may or may not be meant. Remove it.")
    for column in ("username", "email", "password"):
        value = cells[column].strip()
        if not value.isprintable():
            raise Invalid(f"The {column} holds a line break or an invisible character.")
        if _ROUNDED.fullmatch(value):
            raise Invalid(f"The {column} is a number that a spreadsheet has rounded. Format its column as text.")
