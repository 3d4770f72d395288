"""gatekeeper user add|list|passwd|disable|enable|unlock|reset-otp|lost-device|erase|mail-link|import"""

import argparse
import asyncio
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gatekeeper.commands import terminal
from gatekeeper.core.access import lacking
from gatekeeper.core.auth import throttle
from gatekeeper.core.auth.mfa import passkeys, second_factor
from gatekeeper.core.auth.one_time_links.links import why_no_mail
from gatekeeper.core.directory import listing, users
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text
from gatekeeper.core.files.headings import Choices
from gatekeeper.core.gateway import Gateway, open_gateway
from gatekeeper.core.languages import durations
from gatekeeper.core.leaving import erasure
from gatekeeper.core.leaving.report import WHAT_STAYS
from gatekeeper.core.mail.mailer import Queued
from gatekeeper.core.memory.draft import COMMAND_LINE, Draft
from gatekeeper.core.operations import lost_device
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.text import expiry
from gatekeeper.core.transfer import names, user_table
from gatekeeper.core.transfer.members import columns
from gatekeeper.core.transfer.members.plan import Options
from gatekeeper.stores.records import User

_SIMPLE = {
    "disable": "lock a user out, and end their sessions",
    "enable": "let a disabled user sign in again",
    "unlock": "forget a user's failed sign-ins",
    "reset-otp": "remove a user's second factor and passkeys",
    "lost-device": "end a user's sessions and links, and remove their second factor, passkeys and API keys",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)
    add = verbs.add_parser("add", help="create a user")
    passwd = verbs.add_parser("passwd", help="set a user's password, and end their sessions")
    for verb in (add, passwd, *(verbs.add_parser(name, help=summary) for name, summary in _SIMPLE.items())):
        verb.add_argument("name", metavar="NAME", help="the user's name" + ("" if verb is add else " or email"))
    for verb in (add, passwd):
        verb.add_argument("--password-env", metavar="VARIABLE", help="take the password from this variable")
    add.add_argument("--email", default="", help="signs in as well as the name")
    add.add_argument("--first-name", metavar="NAME", default="")
    add.add_argument("--last-name", metavar="NAME", default="")
    add.add_argument("--tenant", metavar="CODE", help="the tenant that the user is in")
    add.add_argument("--platform-admin", action="store_true", help="may do everything")
    add.add_argument("--tenant-admin", action="store_true", help="manages the tenant")
    add.add_argument("--read-only", action="store_true", help="views all of the tenant's farms, and changes nothing")
    add.add_argument(
        "--may-register", metavar="SERVICE", action="append", default=[], help="may register its routes; repeatable"
    )
    show = verbs.add_parser("list", help="list users")
    show.add_argument("--tenant", metavar="CODE", help="only this tenant's")
    show.add_argument("--without", choices=("access", "password"), help="only those who have none")
    erase = verbs.add_parser("erase", help="delete a user, and take their names and addresses out of the audit trail")
    erase.add_argument("name", metavar="NAME", help="the user's name or email, also of one who was deleted earlier")
    erase.add_argument("--deleted", action="store_true", help="a deleted user, and not whoever has the name now")
    erase.add_argument("--yes", action="store_true", help="do it: it cannot be undone")
    mail = verbs.add_parser("mail-link", help="mail users a link that sets their password")
    mail.add_argument("names", metavar="NAME", nargs="*", help="a user's name or email")
    mail.add_argument("--failed", action="store_true", help="all whose last link could not be sent")
    mail.add_argument("--no-password", action="store_true", help="all who have no password yet, and can get a mail")
    load = verbs.add_parser("import", help="add a spreadsheet's users and their farms: all of its rows, or none")
    load.add_argument("file", metavar="FILE", type=Path, help="CSV, .xlsx or .ods, with the column username or email")
    load.add_argument("--tenant", metavar="CODE", default="", help="the tenant of the rows that name none")
    load.add_argument("--role", metavar="NAME", default="", help="for the rows with a farm and no role; else Viewer")
    load.add_argument(
        "--column", metavar="HEADING=COLUMN", action="append", default=[], help="what a heading stands for; repeatable"
    )
    load.add_argument("--sheet", metavar="NAME", default="", help="the workbook's sheet to read")
    load.add_argument("--dates", choices=("day-first", "month-first"), default="", help="how to read 01/02/2027")
    load.add_argument("--skip-row", metavar="N", type=int, action="append", default=[], help="leave it out; repeatable")
    load.add_argument("--skip-hidden", action="store_true", help="leave out the workbook's hidden rows")
    load.add_argument("--encoding", metavar="NAME", help="the CSV file's code page, such as windows-1250")
    load.add_argument("--links", metavar="FILE", type=Path, help="write the password links to this new CSV file")
    load.add_argument("--mail", action="store_true", help="mail the password links to those who have an email")
    load.add_argument("--tenant-admins", action="store_true", help="make each an admin of their tenant")
    load.add_argument("--give-back", action="store_true", help="also give access that has ended or was taken away")
    load.add_argument("--dry-run", action="store_true", help="check and print, but change nothing")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    only_reads = arguments.verb == "list" or getattr(arguments, "dry_run", False)
    async with open_gateway(settings, upgrade=not only_reads) as gateway:
        verbs = {"add": _add, "list": _list, "passwd": _passwd, "mail-link": _mail_link, "import": _import}
        verbs["erase"] = _erase
        await verbs.get(arguments.verb, _simple)(gateway, arguments)


async def _add(gateway: Gateway, arguments: argparse.Namespace) -> None:
    def add(draft: Draft, password_hash: str) -> User:
        fields: users.UserFields = {
            "username": arguments.name,
            "email": arguments.email,
            "first_name": arguments.first_name,
            "last_name": arguments.last_name,
            "tenant_id": names.tenant(draft, arguments.tenant).id if arguments.tenant else None,
            "platform_admin": arguments.platform_admin,
            "tenant_admin": arguments.tenant_admin,
            "read_only": arguments.read_only,
            "may_register": tuple(arguments.may_register),
        }
        return users.create(draft, fields, password_hash)

    await gateway.state.preview(COMMAND_LINE, add, "")  # before anyone types a password twice
    password = terminal.read_password(arguments.password_env)
    password_hash = await gateway.passwords.hash_new(password, arguments.name, arguments.email)
    print(f"Added {(await gateway.state.change(COMMAND_LINE, add, password_hash)).username}.")


async def _passwd(gateway: Gateway, arguments: argparse.Namespace) -> None:
    user = names.user(gateway.state.view, arguments.name)
    password = terminal.read_password(arguments.password_env)
    password_hash = await gateway.passwords.hash_new(password, user.username, user.email)
    await gateway.state.change(COMMAND_LINE, users.set_password, user.id, password_hash)
    print(f"Set the password of {user.username}, and ended their sessions.")


async def _simple(gateway: Gateway, arguments: argparse.Namespace) -> None:
    state, user = gateway.state, names.user(gateway.state.view, arguments.name)
    if arguments.verb == "unlock":
        await state.change(COMMAND_LINE, users.unlock, user.id)
        print(f"Unlocked {user.username}.")
    elif arguments.verb == "reset-otp":
        await state.change(COMMAND_LINE, second_factor.reset, user.id)
        await state.change(COMMAND_LINE, passkeys.reset, user.id)
        print(f"{user.username} now has no second factor.")
    elif arguments.verb == "lost-device":
        left = lost_device.what_is_left(state.view, user)
        await state.change(COMMAND_LINE, lost_device.lock_out, user.id)
        print(f"{user.username} is signed out everywhere, and has no second factor, passkey, API key or password link.")
        print(left)
    else:
        await state.change(COMMAND_LINE, users.update, user.id, {"active": arguments.verb == "enable"})
        print(f"{arguments.verb.title()}d {user.username}.")


async def _erase(gateway: Gateway, arguments: argparse.Namespace) -> None:
    user = None if arguments.deleted else gateway.state.view.users.named(arguments.name.strip())
    if not arguments.yes:
        who = f"delete {user.username}, and take their" if user else "take a deleted user's"
        raise Invalid(f"This would {who} names and addresses out of the audit trail, for good. To do it, add --yes.")
    if user:
        await erasure.erase(gateway, COMMAND_LINE, user.id, vacuum=True)
    else:
        await erasure.erase_deleted(gateway, COMMAND_LINE, arguments.name, vacuum=True)
    print(f"The user is erased. {WHAT_STAYS}")


async def _list(gateway: Gateway, arguments: argparse.Namespace) -> None:
    view = gateway.state.view
    tenant_id = names.tenant(view, arguments.tenant).id if arguments.tenant else None
    rows = [("NAME", "EMAIL", "TENANT", "KIND", "STATE")]
    authority = Authority(view, COMMAND_LINE)
    for user in lacking.only(authority, listing.search(authority, view.users, tenant_id=tenant_id), arguments.without):
        tenant = view.tenants.get(user.tenant_id)
        if not can_sign_in(view, user):
            state = "ended" if user.active and expiry.has_ended(user) else "disabled"
        else:
            state = "throttled" if throttle.is_throttled(view, gateway.settings.login, user.id) else "active"
        rows.append((user.username, user.email or "-", tenant.code if tenant else "-", users.kind_of(user), state))
    terminal.print_table(rows)


async def _import(gateway: Gateway, arguments: argparse.Namespace) -> None:
    settings, dry_run = gateway.settings, arguments.dry_run
    data = text.read_bytes(arguments.file, settings.limits.file_bytes)
    choices = Choices(columns.chosen(arguments.column), arguments.sheet, arguments.skip_row, arguments.skip_hidden)
    reading = user_table.Reading(arguments.encoding, choices, arguments.dates)
    table = await asyncio.to_thread(user_table.look_at, data, str(arguments.file), reading)
    options = Options(
        tenant=arguments.tenant,
        role=arguments.role,
        tenant_admins=arguments.tenant_admins,
        by_mail=arguments.mail,
        give_back=arguments.give_back,
    )
    if not any(column.name in ("username", "email") for column in table.columns):
        table.mistakes.append("Say what a heading stands for, as in --column 'Member no.=username'.")
    for note in table.notes:
        print(note, file=sys.stderr)
    with _links_file(None if dry_run else arguments.links) as file:
        outcome = await user_table.import_members(
            gateway, COMMAND_LINE, table, options, dry_run, progress=terminal.HashingProgress()
        )
        if file:
            file.write(outcome.links_as_csv(settings.server.url))
    for note in outcome.notes:
        print(note, file=sys.stderr)
    for entry in outcome.plan.entries:
        user = entry.user
        if entry.is_new:
            kind = f"{'' if user.active else 'disabled '}{users.kind_of(user)}"
            until = user.expires_at and f"until {expiry.last_day(user.expires_at)}"
            details = (user.username, user.email and f"<{user.email}>", user.first_name, user.last_name, until)
            print("create", kind, *filter(None, details))
        for change in entry.changes:
            print(f"  {user.username}: {change}")
    terminal.print_outcome(sum(entry.is_new + len(entry.changes) for entry in outcome.plan.entries), dry_run)
    if links := outcome.links(settings.server.url):
        lifetime = durations.lifetime(settings.login.link_hours * 3600)
        print(f"Send each user their password link. It works once, within {lifetime}.")
        if file:
            print(f"The links are in {arguments.links}.")
        else:
            terminal.print_table([(user.username, link) for user, link in links])
    await _wait_for(outcome.mails)


async def _mail_link(gateway: Gateway, arguments: argparse.Namespace) -> None:
    gateway.mailer.require_set_up()
    if not (arguments.names or arguments.failed or arguments.no_password):
        raise Invalid("Name one or more users, or give --failed or --no-password.")
    user_ids = [names.user(gateway.state.view, name).id for name in arguments.names]
    if arguments.failed:
        user_ids += gateway.password_links.failed(COMMAND_LINE)
    if arguments.no_password:
        view = gateway.state.view
        waiting = lacking.only(Authority(view, COMMAND_LINE), list(view.users), "password")
        user_ids += [user.id for user in waiting if not why_no_mail(view, user)]
    if not user_ids:
        print("No password link has failed." if arguments.failed else "Nobody who can get a mail lacks a password.")
    await _wait_for(await gateway.password_links.send(COMMAND_LINE, user_ids))


async def _wait_for(mails: list[Queued]) -> None:
    failed = 0
    for mail in mails:
        if error := await mail.outcome:
            failed += 1
            print(f"No link went to {mail.letter.recipient}. {error}", file=sys.stderr)
        else:
            print(f"Mailed a password link to {mail.letter.recipient}.")
    if failed:
        raise Invalid(f"{failed} of {len(mails)} mails failed. To try those again: gatekeeper user mail-link --failed")


@contextmanager
def _links_file(path: Path | None) -> Iterator[BinaryIO | None]:
    """Made before the import, so that no user is created whose link has nowhere to go. Only its owner can read it."""
    if path is None:
        yield None
        return
    try:
        descriptor = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY | getattr(os, "O_BINARY", 0), 0o600)
    except OSError as error:
        raise Invalid(f"{path} cannot be created: {error.strerror}.") from error
    try:
        with open(descriptor, "wb") as file:
            yield file
    except BaseException:
        path.unlink()
        raise
