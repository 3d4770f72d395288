"""Users."""

from typing import Any

from gatekeeper.core.access import lacking
from gatekeeper.core.auth import common_passwords, throttle
from gatekeeper.core.directory import users
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.text import expiry
from gatekeeper.handlers.pages.console.expiry_fields import active_cell, end_field, ended_cell, sent_end
from gatekeeper.handlers.pages.console.operations.mail import language_field
from gatekeeper.handlers.pages.console.section import Section, deletion, switches
from gatekeeper.handlers.pages.my_account.access_summary import summary_of
from gatekeeper.handlers.pages.widgets import (
    Cell,
    Field,
    state_cell,
)
from gatekeeper.stores.records import User
from gatekeeper.stores.search import plain

HINTS = {
    "password": "Leave it empty to send the user a link to choose one. Else at least 10 characters.",
    "read_only": "Opens every farm of the tenant, with no grant. To open only some, leave this off and grant Viewer.",
    "tenant_admin": "Manages the tenant's users, grants and farms.",
    "platform_admin": "May do everything, in every tenant.",
    "may_register": "Only for a service's own account: the proxy names that it may register, with commas between.",
}


class Users(Section[User]):
    name, record_type, new_label, template = "users", User, "New user", "console/user.html"
    about = "People and programs that can sign in."
    when_empty = "Create a user, or import many from a spreadsheet."
    headings = ("Username", "Email", "Tenant", "Kind", "State")
    lacks = (("access", "No access"), ("password", "No password"))
    steps = (
        *switches(users.update, "They cannot sign in, and their API keys stop working, until they are enabled again."),
        deletion(users.delete, "Their records in FarmCalendar stay."),
    )

    def filtered(self, found: list[User]) -> list[User]:
        lack: Any = self.page.asked("without")
        return lacking.only(self.authority, found, lack if lack in dict(self.lacks) else None)

    def _is_throttled(self, record: User) -> bool:
        return throttle.is_throttled(self.view, self.page.gateway.settings.login, record.id)

    def cells(self, record: User) -> list[Cell]:
        state = active_cell(self.page, record.expires_at) if record.active else state_cell(False)
        if record.active and expiry.has_ended(record):
            state = ended_cell(self.page, record.expires_at)
        elif record.active and self._is_throttled(record):
            state = Cell("Locked", tone="warn")
        elif record.active and not record.password_hash:
            state = Cell("No password", tone="warn")
        return [
            Cell(record.username, self.link(record), record.full_name),
            Cell(record.email),
            self.tenant_cell(record.tenant_id),
            Cell(
                users.kind_of(record).capitalize(),
                note="Sees every farm" if record.read_only and record.tenant_id else "",
            ),
            state,
        ]

    def exported(self, record: User) -> list[object]:
        return [*super().exported(record), record.first_name, record.last_name]

    def export_headings(self) -> list[str]:
        return [*super().export_headings(), "first_name", "last_name"]

    def fields(self, record: User | None) -> list[Field]:
        user = record or User(id="", username="", email="", tenant_id=self.authority.tenant_id)
        fields = [
            Field("username", "Username", value=user.username, required=True),
            Field("email", "Email", "email", user.email),
            Field("first_name", "First name", value=user.first_name),
            Field("last_name", "Last name", value=user.last_name),
            *self.tenant_field((user.tenant_id or "") if record else None, optional=True),
        ]
        if self.page.gateway.mailer.is_set_up:
            fields.append(language_field(self.page.gateway.settings, user.language))
        if record is None:
            fields.append(
                Field("password", "Password", "password", hint=HINTS["password"], autocomplete="new-password")
            )
        if groups := self.view.groups.where(tenant_id=user.tenant_id or ""):
            options = sorted(((group.id, group.name) for group in groups), key=lambda option: plain(option[1]))
            fields.append(Field("group_ids", "Groups", "checks", user.group_ids, options=options))
        fields += [
            end_field(self.page, user.expires_at),
            Field("read_only", "Sees every farm, read-only", "switch", user.read_only, HINTS["read_only"]),
            Field("tenant_admin", "Tenant admin", "switch", user.tenant_admin, HINTS["tenant_admin"]),
        ]
        if self.authority.platform:
            fields += [
                Field("platform_admin", "Platform admin", "switch", user.platform_admin, HINTS["platform_admin"]),
                Field("may_register", "May register", "text", ", ".join(user.may_register), HINTS["may_register"]),
            ]
        return fields

    def warning(self, record: User) -> str:
        if self.authority.platform and record.tenant_id not in (None, self.page.sent("tenant_id")):
            return "On leaving the tenant the user leaves its groups too, and the user's grants stop counting."
        return ""

    async def save(self, record: User | None) -> User:
        page = self.page
        fields = self.texts("username", "email", "first_name", "last_name")
        fields |= self.flags("read_only", "tenant_admin", "platform_admin")
        fields |= sent_end(page, record.expires_at if record else None)
        if page.sent_all("language"):
            fields |= self.texts("language")
        fields["may_register"] = tuple(page.sent("may_register").replace(",", " ").split())
        fields["group_ids"] = tuple(page.sent_all("group_ids"))
        if self.authority.platform:
            fields["tenant_id"] = page.sent("tenant_id") or None
            if record and record.tenant_id != fields["tenant_id"]:  # the form showed the old tenant's groups
                fields["group_ids"] = ()
        password_hash = ""
        if record is None and (password := page.sent("password")):
            common_passwords.refuse(password)
            password_hash = await page.gateway.passwords.hash_new(password, fields["username"], fields["email"])

        def create(draft: Draft, values: users.UserFields) -> User:
            return users.create(draft, values, password_hash)

        return await self.store(create, users.update, record, fields)

    def extras(self, record: User) -> dict[str, Any]:
        summary = summary_of(self.view, record, self.page.asked("page"), self.authority.tenant_id)
        return {"summary": summary, "throttled": self._is_throttled(record), "has_ended": expiry.has_ended(record)}
