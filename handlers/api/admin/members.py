"""Importing a member list, and password links for many, in the admin API."""

from typing import Literal

from msgspec import Struct

from gatekeeper.core.files.headings import Choices
from gatekeeper.handlers.api.admin import AdminHandler
from gatekeeper.handlers.api.base import operation


class ImportRequest(Struct):
    file: bytes  # in base64, or as a file in a multipart form
    tenant_id: str = ""
    role: str = ""
    columns: list[str] = []  # each as "Member no.=username"
    sheet: str = ""
    encoding: str = ""
    dates: Literal["", "day-first", "month-first"] = ""
    skip_rows: list[int] = []
    skip_hidden: bool = False
    tenant_admins: bool = False
    give_back: bool = False  # access that has ended, or was taken away since an earlier import
    mail: bool = False
    language: str = ""
    dry_run: bool = False
    plan: str = ""  # from a dry run: nothing else is stored


class ImportedMember(Struct):
    rows: list[int]
    user_id: str | None  # None for a new user in a dry run
    username: str
    new: bool
    changes: list[str]
    link: str | None  # that sets the password, unless it goes by mail


class ImportResult(Struct):
    plan: str
    notes: list[str]
    members: list[ImportedMember]


class LinksRequest(Struct):
    user_ids: list[str]
    mail: bool = False


class UserLink(Struct):
    user_id: str
    link: str


class Links(Struct):
    mailed: int
    links: list[UserLink]  # those that were not mailed
    passed_over: list[str]  # the caller, and users who cannot sign in


class ImportHandler(AdminHandler):
    @operation(body=ImportRequest, answer=ImportResult)
    async def post(self) -> None:
        """Add the users, groups and grants of a CSV, .xlsx or .ods file that are not there yet."""
        from gatekeeper.core.transfer import user_table
        from gatekeeper.core.transfer.members import columns, plan

        asked, tenants = self.parse(ImportRequest), self.gateway.state.view.tenants
        options = plan.Options(
            tenant=self.authority.find(tenants, asked.tenant_id, "tenant_id").code if asked.tenant_id else "",
            role=asked.role,
            tenant_admins=asked.tenant_admins,
            give_back=asked.give_back,
            by_mail=asked.mail,
            language=asked.language,
        )
        choices = Choices(columns.chosen(asked.columns), asked.sheet, set(asked.skip_rows), asked.skip_hidden)
        reading = user_table.Reading(asked.encoding, choices, asked.dates)
        sheet = await user_table.look_at_upload(asked.file, "The file", reading)
        outcome = await user_table.import_members(self.gateway, self.actor, sheet, options, asked.dry_run, asked.plan)
        links = {user.id: link for user, link in outcome.links(self.public_url)}
        members = [
            ImportedMember(
                one.rows,
                None if one.is_new and asked.dry_run else one.user.id,
                one.user.username,
                one.is_new,
                one.changes,
                links.get(one.user.id),
            )
            for one in outcome.plan.entries
        ]
        self.reply(ImportResult(outcome.plan.digest, [*sheet.notes, *outcome.notes], members))


class LinksHandler(AdminHandler):
    @operation(body=LinksRequest, answer=Links)
    async def post(self) -> None:
        """Make new password links for these users, and answer with them or mail them."""
        asked = self.parse(LinksRequest)
        issued = await self.gateway.password_links.send_again(self.actor, asked.user_ids, asked.mail)
        links = [UserLink(user.id, link) for user, link in issued.links(self.public_url)]
        self.reply(Links(len(issued.letters), links, [user.id for user in issued.passed_over]))
