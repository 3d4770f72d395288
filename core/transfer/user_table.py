"""Creates users from a spreadsheet: all of its rows, or none."""

import codecs
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial

from msgspec import Struct, field

from gatekeeper.core.auth import links
from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.files import spreadsheet
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.files.spreadsheet import Sheet
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.mail.mailer import Queued
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.transfer import names
from gatekeeper.stores.records import User, fold

REQUIRED = ("username",)
OPTIONAL = ("tenant_code", "email", "password", "first_name", "last_name")

_EXPORTED = ("id", "kind", "state")  # only the console's export has all three
_ALIASES = {
    "tenant": "tenant_code",
    "emailaddress": "email",
    "givenname": "first_name",
    "surname": "last_name",
    "familyname": "last_name",
}
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")  # what a spreadsheet makes of a long run of digits
_LOST_LETTER = re.compile(r"\w\?|\?[\w?]|\ufffd")  # and of a letter that its code page lacks

Cells = Mapping[str, str]


class Outcome(Struct):
    created: list[User]
    secrets: dict[str, str]  # of the password links that were not mailed, by user id
    notes: list[str]
    mails: list[Queued] = field(default_factory=list)

    def links(self, public_url: str) -> list[tuple[User, str]]:
        linked = (user for user in self.created if user.id in self.secrets)
        return [(user, public_url + links.path(self.secrets[user.id])) for user in linked]

    def links_as_csv(self, public_url: str) -> bytes:
        rows = [(u.username, u.email, u.first_name, u.last_name, link) for u, link in self.links(public_url)]
        return codecs.BOM_UTF8 + spreadsheet.write([("username", "email", "first_name", "last_name", "link"), *rows])


def read(data: bytes, name: str, encoding: str | None = None, most_rows: int = spreadsheet.ANY_NUMBER) -> Sheet:
    sheet = spreadsheet.read(
        data,
        name,
        REQUIRED,
        OPTIONAL,
        _ALIASES,
        encoding=encoding,
        secret=("password",),
        together=_EXPORTED,
        most_rows=most_rows,
    )
    if not sheet.rows:
        raise Invalid(f"{name} has a header, but no users below it.")
    for row in sheet.rows:
        if _is_exported(row.cells):
            row.cells |= {key: spreadsheet.as_before_writing(row.cells[key]) for key in row.cells if key != "password"}
    return sheet


async def import_users(
    gateway: Gateway,
    actor: Actor,
    sheet: Sheet,
    tenant_admins: bool,
    dry_run: bool,
    progress: Callable[[int, int], None] = lambda done, total: None,
    tenant: str = "",
    by_mail: bool = False,
    language: str = "",
) -> Outcome:
    """`tenant` is the code or name of the tenant for rows that name none.

    A user with no password gets a link. With `by_mail`, it is mailed to them if they have an email.
    `language` is that of their mails, until they sign in.
    """

    def create_all(draft: Draft, hashes: Mapping[int, str]) -> Outcome:
        authority, mistakes = Authority.of(draft), MistakeList()
        find_tenant = cache(partial(names.tenant_among, authority.visible(draft.tenants)))
        usual_tenant_id = find_tenant(tenant).id if tenant else authority.tenant_id
        created, passed_over, demoted = [], [], []
        for row in sheet.rows:
            cells = row.cells
            try:
                _require_as_meant(cells)
                tenant_id = find_tenant(cells["tenant_code"]).id if cells["tenant_code"].strip() else usual_tenant_id
                if _is_here_already(authority, draft, cells, tenant_id):
                    passed_over.append(cells["username"])
                    continue
                user = _create(draft, cells, tenant_id, tenant_admins, hashes.get(row.line, ""), language)
                if cells["password"]:
                    gateway.passwords.require_strong(cells["password"], user.username, user.email)
                created.append(user)
                if cells.get("kind", "").strip().lower() not in ("", "user", users.kind_of(user)):
                    demoted.append(user.username)
            except Refusal as refusal:
                mistakes.add(f"Row {row.line}: {refusal.message}")
        mistakes.raise_any()
        notes = _about(passed_over, "Here already, and left unchanged")
        notes += _about(demoted, "The column 'kind' gives no rights. Set them in the console for")
        return Outcome(created, {}, notes)

    def create_with_links(draft: Draft, hashes: Mapping[int, str]) -> tuple[Outcome, list[Letter]]:
        outcome, letters = create_all(draft, hashes), []
        for user in (user for user in outcome.created if user.active and not user.password_hash):
            if by_mail and not links.why_no_mail(draft, user):
                letters.append(gateway.password_links.letter_for(draft, user.id))
            else:
                outcome.secrets[user.id] = links.for_password(draft, user.id, gateway.settings.login.link_hours)
        return outcome, letters

    if by_mail:
        gateway.mailer.require_set_up()
    checked = await gateway.state.preview(actor, create_all, {})
    if dry_run:
        return checked
    passwords = {row.line: row.cells["password"] for row in sheet.rows if row.cells["password"]}
    hashes = await gateway.passwords.hash_all(list(passwords.values()), progress)
    outcome, letters = await gateway.state.change(actor, create_with_links, dict(zip(passwords, hashes, strict=True)))
    if letters:
        outcome.mails = await gateway.mailer.send(*letters)
    return outcome


async def load(
    gateway: Gateway,
    actor: Actor,
    sheet: Sheet,
    tenant_admins: bool,
    dry_run: bool,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[User]:
    """`import_users`, for a caller that wants only the users."""
    return (await import_users(gateway, actor, sheet, tenant_admins, dry_run, progress)).created


def _create(
    draft: Draft, cells: Cells, tenant_id: str | None, tenant_admin: bool, password_hash: str, language: str
) -> User:
    if tenant_id is None and not (_is_exported(cells) and cells["id"].strip()):
        raise Invalid("It has no tenant. Give one in the column tenant, or choose one for the whole file (--tenant).")
    fields: users.UserFields = {
        "tenant_id": tenant_id,
        "username": cells["username"],
        "email": cells["email"],
        "first_name": cells["first_name"],
        "last_name": cells["last_name"],
        "tenant_admin": tenant_admin,
        "language": language,
        "active": cells.get("state", "").strip().lower() not in ("disabled", "ended"),
    }
    return users.create(draft, fields, password_hash)


def _is_exported(cells: Cells) -> bool:
    return "id" in cells


def _is_here_already(authority: Authority, draft: Draft, cells: Cells, tenant_id: str | None) -> bool:
    """Whether an export's row is a user of this gateway: by name, and by id, email or, with no email, tenant."""
    user = draft.base.users.named(cells["username"].strip())
    if user is None or not authority.covers(user) or not _is_exported(cells) or not cells["id"].strip():
        return False
    same_email = fold(user.email) == fold(cells["email"].strip())
    return user.id == cells["id"].strip() or (same_email and (bool(user.email) or user.tenant_id == tenant_id))


def _about(usernames: list[str], what: str) -> list[str]:
    more = f" and {len(usernames) - 10:,} more" if len(usernames) > 10 else ""
    return [f"{what}: {', '.join(usernames[:10])}{more}."] if usernames else []


def _require_as_meant(cells: Cells) -> None:
    """Refuses what would make an account that its owner could not sign in to, or would not know as theirs."""
    if not cells["username"].strip():
        raise Invalid("It has no username.")
    if cells["password"] != cells["password"].strip():
        raise Invalid("The password begins or ends with a space, which may or may not be meant. Remove it.")
    for column in ("username", "email", "password"):
        value = cells[column].strip()
        if not value.isprintable():
            raise Invalid(f"The {column} holds a line break or an invisible character.")
        if _ROUNDED.fullmatch(value):
            raise Invalid(f"The {column} is a number that a spreadsheet has rounded. Format its column as text.")
    for column in ("username", "first_name", "last_name"):
        if _is_garbled(value := cells[column]):
            raise Invalid(f"The {column} {value[:40]!r} was garbled when the file was saved. Type it again.")


def _is_garbled(name: str) -> bool:
    """As in "Wa??sa", or in "MÃ¼ller": UTF-8 that a spreadsheet opened as Windows-1252."""
    with suppress(UnicodeError):
        if re.search("[ÃÄÅÎÐ]", name) and name.encode("cp1252").decode():
            return True
    return bool(_LOST_LETTER.search(name))
