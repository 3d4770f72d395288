"""Creates users from a CSV file: all of its rows, or none."""

from collections.abc import Callable, Sequence

from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid, Mistakes, Refusal
from gatekeeper.core.files import spreadsheet
from gatekeeper.core.files.spreadsheet import Row, Sheet
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.transfer import names
from gatekeeper.stores.records import User

REQUIRED = ("tenant_code", "username", "email", "password")
OPTIONAL = ("first_name", "last_name")
MAX_MISTAKES = 100

_ALIASES = {"tenant": "tenant_code", "emailaddress": "email", "surname": "last_name"}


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
        authority, created, mistakes = Authority.of(draft), [], []
        for row, password_hash in zip(sheet.rows, hashes, strict=True):
            try:
                created.append(_create(draft, authority, row, tenant_admins, password_hash))
                _check_password(gateway, row)
            except Refusal as refusal:
                mistakes.append(f"Row {row.line}: {refusal.message}")
                if len(mistakes) == MAX_MISTAKES:
                    raise Mistakes([*mistakes, f"Stopped after {MAX_MISTAKES} mistakes."]) from None
        if mistakes:
            raise Mistakes(mistakes)
        return created

    checked = await gateway.state.preview(actor, create_all, [""] * len(sheet.rows))
    if dry_run:
        return checked
    hashes = await gateway.passwords.hash_all([row.cells["password"] for row in sheet.rows], progress)
    return await gateway.state.change(actor, create_all, hashes)


def _create(draft: Draft, authority: Authority, row: Row, tenant_admin: bool, password_hash: str) -> User:
    cells = row.cells
    if empty := [column for column in REQUIRED if not cells[column].strip()]:
        raise Invalid(f"has no {', '.join(empty)}.")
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


def _check_password(gateway: Gateway, row: Row) -> None:
    password = row.cells["password"]
    if password != password.strip():
        raise Invalid("The password begins or ends with a space, which may or may not be meant. Remove it.")
    if not password.isprintable():
        raise Invalid("The password holds a line break or an invisible character.")
    gateway.passwords.require_strong(password, row.cells["username"], row.cells["email"])
