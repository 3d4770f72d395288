"""Creates users from an uploaded spreadsheet."""

import asyncio
import base64
import hashlib
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from gatekeeper.core import waits
from gatekeeper.core.auth import common_passwords
from gatekeeper.core.errors import Invalid
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.files.spreadsheet import Sheet, TooManyRows
from gatekeeper.core.transfer import user_table
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from gatekeeper.handlers.pages.console.mail import language_field
from gatekeeper.handlers.pages.console.section import tenant_options
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import Field, counted

if TYPE_CHECKING:
    from cryptography.fernet import Fernet

MAX_UPLOADED_USERS = 1000  # each password takes some 30 ms to hash, and the browser waits for them all
CHOICE_SECONDS = 3600  # for picking an encoding

_READER = ThreadPoolExecutor(1, thread_name_prefix="imports")  # one file at a time, which bounds the memory


class ImportPage(FormPage):
    access = Access.ADMIN

    async def show(self, *path: str) -> None:
        fields = [Field("file", "CSV, .xlsx or .ods file", "file", required=True)]
        if self.authority.platform:
            options = [("", "As the file says"), *tenant_options(self)]
            fields.append(Field("tenant_id", "Tenant", "select", hint="For rows that name none.", options=options))
        if self.gateway.mailer.is_set_up:
            hint = "To each who has an email and no password. For the others you get the links."
            fields.append(Field("by_mail", "Mail the password links", "switch", True, hint))
            fields.append(language_field(self.gateway.settings))
        fields += [
            Field("tenant_admins", "Make them tenant admins", "switch", False),
            Field("dry_run", "Only check the file", "switch", False),
        ]
        intro = (
            f"The file needs the column username. It may have {'tenant, ' if self.authority.platform else ''}email, "
            "password, first_name and last_name. Each user without a password gets a link to choose one. "
            "If any row is wrong, no user is created."
        )
        self.show_form("Import users", fields, "Import", "/admin/users/", intro)

    async def submit(self, *path: str) -> None:
        from gatekeeper.core.files.code_pages import UncertainEncoding  # its tables are for imports only

        (name, data), dry_run = self._upload(), bool(self.sent("dry_run"))
        tenant_id = self.sent("tenant_id")
        tenant = self.authority.find(self.view.tenants, tenant_id, "tenant_id").code if tenant_id else ""
        try:
            loop = asyncio.get_running_loop()
            sheet = await loop.run_in_executor(
                _READER, user_table.read, data, name, self.sent("encoding"), MAX_UPLOADED_USERS
            )
        except UncertainEncoding as uncertain:
            self.set_status(uncertain.status)
            self.render(
                "console/import_encoding.html", uncertain=uncertain, name=name, sealed=self._seal().encrypt(data)
            )
            return
        except TooManyRows:
            raise Invalid.field(
                "file", f"Upload at most {MAX_UPLOADED_USERS:,} users at a time, or use 'gatekeeper user import'."
            ) from None
        _refuse_common_passwords(sheet)
        tenant_admins, by_mail = bool(self.sent("tenant_admins")), bool(self.sent("by_mail"))
        outcome = await user_table.import_users(
            self.gateway,
            self.actor,
            sheet,
            tenant_admins,
            dry_run,
            tenant=tenant,
            by_mail=by_mail,
            language=self.sent("language"),
        )
        what, notes = counted(len(outcome.created), "user"), [*sheet.notes, *outcome.notes]
        summary = f"The file is good: it would create {what}." if dry_run else f"Created {what}."
        if outcome.mails:
            summary += f" Mailing {counted(len(outcome.mails), 'password link')}. Any that fail show under Mail."
        if outcome.secrets:
            self._show_links(outcome, summary, notes)
        else:
            self.go("/admin/users/import/" if dry_run else "/admin/users/", " ".join((summary, *notes)))

    def _upload(self) -> tuple[str, bytes]:
        """The file's name and content: just chosen, or sent back by the page that asks for its encoding."""
        if uploads := self.request.files.get("file"):
            return uploads[0].filename[:100], uploads[0].body
        if not self.sent("sealed"):
            raise Invalid.field("file", "Choose a file.")
        from cryptography.fernet import InvalidToken

        try:
            return self.sent("name")[:100], self._seal().decrypt(self.sent("sealed").encode(), CHOICE_SECONDS)
        except InvalidToken:
            raise Invalid.field("file", "That page has expired. Choose the file again.") from None

    def _seal(self) -> "Fernet":
        """The file may hold passwords, so a page carries it only under a key that is this session's."""
        from cryptography.fernet import Fernet

        key = hashlib.sha256(f"upload {self.get_cookie(SESSION_COOKIE)}".encode()).digest()
        return Fernet(base64.urlsafe_b64encode(key))

    def _show_links(self, outcome: user_table.Outcome, summary: str, notes: list[str]) -> None:
        self.render(
            "console/import_links.html",
            summary=summary,
            notes=notes,
            links=outcome.links(self.public_url),
            lifetime=waits.lifetime(self.gateway.settings.login.link_hours * 3600),
            download=base64.b64encode(outcome.links_as_csv(self.public_url)),
        )


def _refuse_common_passwords(sheet: Sheet) -> None:
    mistakes = MistakeList()
    for row in sheet.rows:
        try:
            common_passwords.refuse(row.cells["password"])
        except Invalid as refusal:
            mistakes.add(f"Row {row.line}: {refusal.message}")
    mistakes.raise_any()
