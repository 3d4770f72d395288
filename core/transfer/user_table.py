"""Imports a member list from a spreadsheet: all of its rows, or none."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from msgspec import Struct, field

from gatekeeper.core.auth import common_passwords
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.errors import Invalid, Mistakes
from gatekeeper.core.files import dates, spreadsheet
from gatekeeper.core.files.headings import ANY_NUMBER, Choices, Wanted
from gatekeeper.core.files.spreadsheet import Sheet, TooManyRows
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.mail import password_links
from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.mail.mailer import Queued
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.transfer.members import MOST_UPLOADED, columns, people
from gatekeeper.core.transfer.members.plan import Options, Plan, Planner
from gatekeeper.stores.records import User

REQUIRED = columns.ACCOUNT[:1]  # unless there is an email
OPTIONAL = columns.ACCOUNT[1:]

_EXPORTED = ("id", "kind", "state")  # only the console's export has all three
_READER = ThreadPoolExecutor(1, thread_name_prefix="imports")  # one file at a time, which bounds the memory

Cells = Mapping[str, str]
Progress = Callable[[int, int], None]


class Outdated(Invalid):
    status = 409
    code = "conflict"

    def __init__(self) -> None:
        super().__init__("Nothing was imported, as it would now differ from the preview. Check it again.")


class Reading(Struct, frozen=True):
    """How to read a file, where it does not say so itself."""

    encoding: str | None = None
    choices: Choices = Choices()
    order: dates.Order = ""
    shows_headings: bool = False


class Outcome(Struct):
    created: list[User]
    secrets: dict[str, str]  # of the password links that were not mailed, by user id
    notes: list[str]
    mails: list[Queued] = field(default_factory=list)
    plan: Plan = field(default_factory=Plan)

    def links(self, public_url: str) -> list[tuple[User, str]]:
        linked = (user for user in self.created if user.id in self.secrets)
        return [(user, public_url + links.path(self.secrets[user.id])) for user in linked]

    def links_as_csv(self, public_url: str) -> bytes:
        return password_links.as_csv(self.links(public_url))


def look_at(data: bytes, name: str, reading: Reading, most_rows: int = ANY_NUMBER) -> Sheet:
    """With its mistakes, so that a preview can offer other choices. It blocks."""
    wanted = Wanted(
        name=name,
        required=[("username", "email")],
        known=columns.KNOWN,
        likely=columns.LIKELY,
        together=_EXPORTED,
        secret=("password",),
        dates=("last_day",),
        truths=("may_share",),
        most_rows=most_rows,
        choices=reading.choices,
        shows_headings=reading.shows_headings,
    )
    sheet = spreadsheet.look_at(data, wanted, reading.encoding)
    if not (sheet.rows or sheet.mistakes):
        sheet.mistakes = [f"{name} has a header, but no users below it."]
    for row in sheet.rows:
        if "id" in row.cells:
            row.cells |= {key: spreadsheet.as_before_writing(row.cells[key]) for key in row.cells if key != "password"}
    try:
        columns.read_values(sheet, reading.order)
    except Mistakes as mistakes:
        sheet.mistakes = sheet.mistakes or mistakes.lines
    return sheet


async def look_at_upload(data: bytes, name: str, reading: Reading) -> Sheet:
    try:
        return await asyncio.get_running_loop().run_in_executor(_READER, look_at, data, name, reading, MOST_UPLOADED)
    except TooManyRows:
        raise Invalid.field(
            "file", f"Upload at most {MOST_UPLOADED:,} users at a time, or use 'gatekeeper user import'."
        ) from None


def read(data: bytes, name: str, encoding: str | None = None, most_rows: int = ANY_NUMBER) -> Sheet:
    sheet = look_at(data, name, Reading(encoding), most_rows)
    if sheet.mistakes:
        raise Mistakes(sheet.mistakes)
    return sheet


async def _plan(draft: Draft, gateway: Gateway, sheet: Sheet, options: Options, hashes: Mapping[int, str]) -> Plan:
    def check(password: str, user: User) -> None:
        if options.refuse_common_passwords:
            common_passwords.refuse(password)
        gateway.passwords.require_strong(password, user.username, user.email)

    if sheet.mistakes:
        return Plan(mistakes=sheet.mistakes)
    return await Planner(draft, options, hashes, check).make(people.members_in(sheet.rows))


async def preview(gateway: Gateway, actor: Actor, sheet: Sheet, options: Options) -> Plan:
    """Stores nothing."""
    if options.by_mail:
        gateway.mailer.require_set_up()
    await gateway.state.catch_up()
    return await _plan(Draft(gateway.state.view, actor), gateway, sheet, options, {})


async def import_members(
    gateway: Gateway,
    actor: Actor,
    sheet: Sheet,
    options: Options,
    dry_run: bool,
    digest: str = "",
    progress: Progress = lambda done, total: None,
) -> Outcome:
    """With the `digest` of a preview, it stores what that showed, or nothing. New users with no password get links."""

    def outcome_of(plan: Plan) -> Outcome:
        if plan.mistakes:
            raise Mistakes(plan.mistakes)
        if digest not in ("", plan.digest):
            raise Outdated
        return Outcome([entry.user for entry in plan.entries if entry.is_new], {}, plan.notes, plan=plan)

    async def store(hashes: Mapping[int, str], draft: Draft) -> tuple[Outcome, list[Letter]]:
        outcome = outcome_of(await _plan(draft, gateway, sheet, options, hashes))
        waiting = (user for user in outcome.created if user.active and not user.password_hash)
        issued = gateway.password_links.issue(draft, waiting, options.by_mail)
        outcome.secrets = {user.id: secret for user, secret in issued.secrets}
        return outcome, issued.letters

    checked = outcome_of(await preview(gateway, actor, sheet, options))
    if dry_run:
        return checked
    digest = checked.plan.digest  # or someone could become new meanwhile, whose password has not been hashed
    typed = {row.line: row.cells["password"] for row in sheet.rows if row.cells["password"]}
    new = (entry for entry in checked.plan.entries if entry.is_new)
    passwords = {entry.rows[0]: typed[line] for entry in new for line in entry.rows if line in typed}
    hashes = await gateway.passwords.hash_all(list(passwords.values()), progress)
    outcome, letters = await gateway.state.long_change(actor, partial(store, dict(zip(passwords, hashes, strict=True))))
    if letters:
        outcome.mails = await gateway.mailer.send(*letters)
    return outcome


async def import_users(
    gateway: Gateway,
    actor: Actor,
    sheet: Sheet,
    tenant_admins: bool,
    dry_run: bool,
    progress: Progress = lambda done, total: None,
    tenant: str = "",
    by_mail: bool = False,
    language: str = "",
) -> Outcome:
    """`import_members`, with some of its options as arguments."""
    options = Options(tenant=tenant, tenant_admins=tenant_admins, by_mail=by_mail, language=language)
    return await import_members(gateway, actor, sheet, options, dry_run, progress=progress)


async def load(
    gateway: Gateway,
    actor: Actor,
    sheet: Sheet,
    tenant_admins: bool,
    dry_run: bool,
    progress: Progress = lambda done, total: None,
) -> list[User]:
    """`import_users`, for a caller that wants only the users."""
    return (await import_users(gateway, actor, sheet, tenant_admins, dry_run, progress)).created
