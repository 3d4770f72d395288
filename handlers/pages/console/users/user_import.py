"""Imports a member list: the upload, a preview in which the admin says how to read it, and the result."""

import base64
import hashlib
import re
from typing import TYPE_CHECKING

from gatekeeper.core.errors import Invalid, Mistakes
from gatekeeper.core.files.headings import Choices
from gatekeeper.core.files.spreadsheet import Sheet
from gatekeeper.core.transfer.members import MOST_UPLOADED
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import SESSION_COOKIE
from gatekeeper.handlers.pages.console.operations.mail import language_field
from gatekeeper.handlers.pages.console.section import tenant_options
from gatekeeper.handlers.pages.console.users import password_links
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import Field, counted

if TYPE_CHECKING:  # the rest is loaded with the first import
    from cryptography.fernet import Fernet

    from gatekeeper.core.transfer.members.plan import Options
    from gatekeeper.core.transfer.user_table import Outcome, Reading

MAX_UPLOADED_USERS = MOST_UPLOADED
CHOICE_SECONDS = 3600  # for picking an encoding, and for reading the preview

_FORM_BYTES = 20_000  # the preview's other fields, at most


class ImportPage(FormPage):
    access = Access.ADMIN

    async def show(self, *path: str) -> None:
        fields = [Field("file", "CSV, .xlsx or .ods file", "file", required=True), *self.shared_fields()]
        self.render("console/import.html", fields=fields)

    def shared_fields(self) -> list[Field]:
        """Those of the upload, which the preview has again."""
        fields = []
        if self.authority.platform:
            options = [("", "As the file says"), *tenant_options(self)]
            fields.append(Field("tenant_id", "Tenant", "select", hint="For rows that name none.", options=options))
        if self.gateway.mailer.is_set_up:
            hint = "To each new user who has an email and no password. For the others you get the links."
            fields.append(Field("by_mail", "Mail the password links", "switch", True, hint))
            fields.append(language_field(self.gateway.settings))
        return [*fields, Field("tenant_admins", "Make new users tenant admins", "switch", False)]

    async def submit(self, *path: str) -> None:
        from gatekeeper.core.files.code_pages import UncertainEncoding
        from gatekeeper.core.transfer import user_table

        (name, data), options = self._upload(), self._options()
        dry_run, digest = bool(self.sent("dry_run")), self.sent("plan")
        try:
            sheet = await user_table.look_at_upload(data, name, self._reading())
        except UncertainEncoding as uncertain:
            self.set_status(uncertain.status)
            self.render("console/import_encoding.html", uncertain=uncertain, name=name, sealed=self._sealed(data))
            return
        if self.sent("preview"):
            await self._show_preview(name, data, sheet, options)
            return
        try:
            outcome = await user_table.import_members(self.gateway, self.actor, sheet, options, dry_run, digest)
        except (user_table.Outdated, Mistakes) as refusal:
            if not digest:
                raise
            self.set_status(refusal.status)
            await self._show_preview(name, data, sheet, options, user_table.Outdated().message)
        else:
            self._report(outcome, [] if digest else [*sheet.notes, *outcome.notes], dry_run)

    def _options(self) -> "Options":
        from gatekeeper.core.transfer.members.plan import Options

        tenant_id = self.sent("tenant_id")
        return Options(
            tenant=self.authority.find(self.view.tenants, tenant_id, "tenant_id").code if tenant_id else "",
            role=self.sent("role"),
            tenant_admins=bool(self.sent("tenant_admins")),
            by_mail=bool(self.sent("by_mail")),
            language=self.sent("language"),
            give_back=bool(self.sent("give_back")),
            zone=self.zone,
            refuse_common_passwords=True,
        )

    def _reading(self) -> "Reading":
        from gatekeeper.core.transfer.user_table import Reading

        sheet, order = self.sent("sheet"), self.sent("dates")
        choices = Choices(sheet=sheet)
        if sheet == self.sent("previewed_sheet"):  # another sheet has other columns and rows
            skipped = {int(number) for number in re.findall("[0-9]{1,9}", self.sent("skip_rows"))}
            choices = Choices(dict(enumerate(self.sent_all("columns"))), sheet, skipped, bool(self.sent("skip_hidden")))
        return Reading(
            self.sent("encoding"),
            choices,
            "day-first" if order == "day-first" else "month-first" if order == "month-first" else "",
            shows_headings=bool(self.sent("preview") or self.sent("plan")),
        )

    async def _show_preview(self, name: str, data: bytes, sheet: Sheet, options: "Options", warning: str = "") -> None:
        from gatekeeper.core.transfer import user_table
        from gatekeeper.handlers.pages.console.users import import_preview

        plan = await user_table.preview(self.gateway, self.actor, sheet, options)
        shown = import_preview.values(self, sheet, plan, options)
        shown["fields"] += self.shared_fields()
        self.render("console/import_preview.html", name=name, sealed=self._sealed(data), warning=warning, **shown)

    def _report(self, outcome: "Outcome", notes: list[str], dry_run: bool) -> None:
        plan = outcome.plan
        what = counted(len(outcome.created), "user") + f" and {counted(plan.grants, 'grant')}" * bool(plan.grants)
        summary = f"The file is good: it would create {what}." if dry_run else f"Created {what}."
        if changed := len(plan.added_to):
            summary += f" It adds to {counted(changed, 'user')} from before."
        summary = f"{summary} {password_links.mailing(len(outcome.mails))}".strip()
        if outcome.secrets:
            password_links.show_links(self, outcome.links(self.public_url), summary, notes)
        else:
            self.go("/admin/users/import/" if dry_run else "/admin/users/", " ".join((summary, *notes)))

    def _upload(self) -> tuple[str, bytes]:
        """The file's name and content: just chosen, or sent back by the preview or the question about its encoding."""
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

    def _sealed(self, data: bytes) -> bytes:
        sealed = self._seal().encrypt(data)
        if len(sealed) + _FORM_BYTES > self.gateway.settings.limits.body_bytes:  # it could not be sent back
            raise Invalid.field("file", "The file is too large. Copy only the list into a new one, and upload that.")
        return sealed
