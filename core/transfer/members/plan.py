"""What importing a member list adds. The preview and the import run this same code, each on a draft."""

import hashlib
from collections.abc import Callable, Mapping
from datetime import UTC, tzinfo
from functools import cache, partial

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.concurrency.pacing import yield_to_loop
from gatekeeper.core.directory import grants, groups, users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid, Mistakes, Refusal
from gatekeeper.core.files.mistakes import MistakeList, in_rows
from gatekeeper.core.files.spreadsheet import Row
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.text import expiry
from gatekeeper.core.text.names import tidy
from gatekeeper.core.transfer import names
from gatekeeper.core.transfer.members import people
from gatekeeper.core.transfer.members.lookup import Lookup
from gatekeeper.core.transfer.members.people import Member
from gatekeeper.stores.records import Farm, Role, User, unique_name

USUAL_ROLE = "Viewer"
MEMBERS_AT_ONCE = 25  # between two turns of the event loop
_SAME_DAY = 14 * 3600  # how far the end of one day may be from its end in UTC
_PUT_OFF = "The last day is put off."


class Options(Struct, frozen=True, kw_only=True):
    tenant: str = ""  # the code or name of the tenant for rows that name none
    role: str = ""  # likewise
    tenant_admins: bool = False  # for new users, as are the next two
    by_mail: bool = False
    language: str = ""  # of their mails, until they sign in
    zone: tzinfo = UTC  # in which a last day ends
    refuse_common_passwords: bool = False
    give_back: bool = False  # access that has ended, or that was taken away since a list named it


class Entry(Struct):
    """What the import does for one member."""

    rows: list[int]
    user: User
    is_new: bool
    changes: list[str] = []  # besides a new account
    listed: list[str] = []  # for `User.listed`

    def list_again(self, *parts: str) -> bool:
        """Notes that the list names this for the user, and tells whether an earlier one did."""
        self.listed.append(hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12])
        return self.listed[-1] in self.user.listed


class Plan(Struct):
    entries: list[Entry] = []
    notes: list[str] = []
    mistakes: list[str] = []  # with any, the draft must not be stored
    grants: int = 0  # how many are new
    held_back: bool = False  # `Options.give_back` would add more
    digest: str = ""  # the same for two plans that store the same

    @property
    def added_to(self) -> list[Entry]:
        """Those who were here already, and are given more."""
        return [entry for entry in self.entries if entry.changes and not entry.is_new]


PasswordCheck = Callable[[str, User], None]


class Planner:
    """Adds, and never takes away. A farm or role that is in doubt grants nothing, and stops nobody else.

    Each user keeps a note of what lists have named for them. So what an admin has taken away since is not new.
    """

    def __init__(self, draft: Draft, options: Options, hashes: Mapping[int, str], check: PasswordCheck) -> None:
        """`hashes` are those of the passwords, by each member's first row."""
        self._draft, self._options, self._hashes, self._check = draft, options, hashes, check
        self._authority = Authority.of(draft)
        self._tenant = cache(partial(names.tenant_among, self._authority.visible(draft.tenants)))
        self._lookup = cache(partial(Lookup, draft))
        self._plan = Plan()
        self._notes: dict[str, dict[int, None]] = {}  # each with its rows
        self._facts: list[object] = [options.by_mail]  # all that is stored, without new ids and times

    async def make(self, members: list[Member]) -> Plan:
        plan, mistakes = self._plan, MistakeList()
        usual_id = self._tenant(self._options.tenant).id if self._options.tenant else self._authority.tenant_id
        have_emails = 2 * sum(bool(member.cells["email"].strip()) for member in members) > len(members)
        try:
            for done, member in enumerate(members, 1):
                if done % MEMBERS_AT_ONCE == 0:
                    await yield_to_loop()
                try:
                    self._add(member, usual_id)
                except Refusal as refusal:
                    mistakes.add(f"{in_rows(member.lines)}: {refusal.message}")
                if have_emails and not any(member.cells[one].strip() for one in ("email", "password", "last_name")):
                    self._note("No email and no last name. Is it a member, or a total or a remark?", *member.rows)
            mistakes.raise_any()
        except Mistakes as raised:
            plan.mistakes = raised.lines
        plan.notes[:0] = [f"{in_rows(sorted(rows))}: {note}" for note, rows in self._notes.items()]
        unchanged = [entry.user.username for entry in plan.entries if not (entry.is_new or entry.changes)]
        by_line = {member.lines[0]: member.cells.get("kind", "").strip().lower() for member in members}
        demoted = [
            entry.user.username
            for entry in plan.entries
            if entry.is_new and by_line[entry.rows[0]] not in ("", "user", users.kind_of(entry.user))
        ]
        new = [entry.user.username for entry in plan.entries if entry.is_new]
        grown = [entry.user.username for entry in plan.added_to]
        plan.notes += _about(new if len(new) < len(plan.entries) else [], "New, or deleted earlier")
        plan.notes += _about(grown, "Here already, and given more")
        plan.notes += _about(unchanged, "Here already, and left unchanged")
        plan.notes += _about(demoted, "The column 'kind' gives no rights. Set them in the console for")
        plan.digest = hashlib.sha256(msgspec.json.encode(self._facts)).hexdigest()[:32]
        return plan

    def _note(self, note: str, *rows: Row) -> None:
        self._notes.setdefault(note, {}).update(dict.fromkeys(row.line for row in rows))

    def _add(self, member: Member, usual_tenant_id: str | None) -> None:
        people.require_as_meant(member)
        named = {self._tenant(code).id for row in member.rows if (code := row.cells["tenant_code"]).strip()}
        if len(named) > 1:
            raise Invalid(f"{member.username!r} has more than one tenant. Give each person their own username.")
        tenant_id = named.pop() if named else usual_tenant_id
        if tenant_id is None and not member.cells.get("id", "").strip():
            raise Invalid(
                "It has no tenant. Give one in the column tenant, or choose one for the whole file (--tenant)."
            )
        rows = []
        for row in member.rows:
            if expiry.has_passed(self._end(row)):
                self._note("The last day has passed. Nothing is added, and nothing is taken away.", row)
            else:
                rows.append(row)
        if not rows:
            return
        user = people.account_of(member, self._draft.base, self._authority, tenant_id)
        entry = Entry(member.lines, user or self._create(member, tenant_id, self._latest_end(rows)), user is None)
        self._facts.append(user.id if user else None)
        if user is None or self._may_add_to(user, rows):
            if user:
                self._compare(member, entry, rows)
            if tenant_id is not None and tenant_id == entry.user.tenant_id:
                self._join_groups(entry, rows, tenant_id)
                self._grant_farms(entry, rows, tenant_id)
            elif any(row.cells.get(column, "").strip() for row in rows for column in ("farm", "group")):
                raise Invalid("Only a member of the row's tenant can be given a farm or a group.")
        entry.user = self._draft.users[entry.user.id]
        if entry.listed:
            entry.user = self._draft.put(replace(entry.user, listed=tuple(sorted({*entry.user.listed, *entry.listed}))))
        self._facts.append(entry.changes)
        self._plan.entries.append(entry)

    def _may_add_to(self, user: User, rows: list[Row]) -> bool:
        if not user.active:
            self._note("The account stays disabled, and gets nothing.", *rows)
        elif not expiry.has_ended(user):
            return True
        elif self._latest_end(rows) is None:
            self._note("The account has ended, and gets nothing without a new last day.", *rows)
        else:
            return self._gives_back("The account has ended", rows)
        return False

    def _gives_back(self, loss: str, rows: list[Row]) -> bool:
        asked = self._options.give_back
        self._note(f"{loss}. {'Given back, as asked' if asked else 'Not given back, unless you ask for that'}.", *rows)
        self._plan.held_back |= not asked
        return asked

    def _end(self, row: Row) -> float | None:
        return expiry.read(row.cells.get("last_day"), "last_day", self._options.zone)

    def _latest_end(self, rows: list[Row]) -> float | None:
        """None if one of them has no end."""
        moments = list(map(self._end, rows))
        return None if None in moments else max(filter(None, moments))

    def _until(self, end: float | None) -> str:
        return f" until {expiry.last_day(end, self._options.zone)}" if end else ""

    def _create(self, member: Member, tenant_id: str | None, end: float | None) -> User:
        cells = member.cells
        fields: users.UserFields = {
            "tenant_id": tenant_id,
            "username": member.username,
            "email": cells["email"],
            "first_name": cells["first_name"],
            "last_name": cells["last_name"],
            "tenant_admin": self._options.tenant_admins,
            "language": self._options.language,
            "active": cells.get("state", "").strip().lower() not in ("disabled", "ended"),
            "expires_at": expiry.written(end),
        }
        user = users.create(self._draft, fields, self._hashes.get(member.lines[0], ""))
        if cells["password"]:
            self._check(cells["password"], user)
        self._facts.append((fields, bool(cells["password"])))
        return user

    def _compare(self, member: Member, entry: Entry, rows: list[Row]) -> None:
        """Of an account that exists, only the end can change."""
        user, end = entry.user, self._latest_end(rows)
        if people.has_other_name(member, user) or (member.cells["email"].strip() and not user.email):
            self._note("The account keeps the name and email that it has.", *rows)
        # The grant of a farm has an end of its own, so such a row asks for no earlier end of the account.
        is_of_account = any(row.cells.get("group", "").strip() or not row.cells.get("farm", "").strip() for row in rows)
        if _is_later(end, user.expires_at):
            self._note(_PUT_OFF, *rows)
            users.update(self._draft, user.id, {"expires_at": expiry.written(end)})
            entry.changes.append(f"Account extended{self._until(end)}")
        elif is_of_account and _is_earlier(end, user.expires_at):
            self._note("The account does not end sooner by an import. Set its last day on its page.", *rows)
        elif end is None and user.expires_at is not None and "id" not in member.cells:
            self._note("The account keeps the last day that it has.", *rows)

    def _join_groups(self, entry: Entry, rows: list[Row], tenant_id: str) -> None:
        draft, latest, group_ids = self._draft, self._latest_end(rows), set(entry.user.group_ids)
        for row in rows:
            if not (name := tidy(row.cells.get("group", ""))):
                continue
            group = self._lookup(tenant_id).group(name)
            if group is None:
                self._lookup(tenant_id).add(group := groups.create(draft, {"tenant_id": tenant_id, "name": name}))
            if not (stored := draft.base.groups.get(group.id)):
                self._note(f"The group {group.name!r} is new.", row)
            was_listed = entry.list_again(group.id)
            if group.id not in group_ids:
                if was_listed and not self._gives_back(f"The member was taken out of {group.name!r}", [row]):
                    continue
                group_ids.add(group.id)
                entry.changes.append(f"Joins {group.name}")
                self._facts.append(stored and stored.id)
            if self._end(row) != latest:
                self._note("The member stays in the group after this day, as another of their rows lasts longer.", row)
        if len(group_ids) > len(entry.user.group_ids):
            users.update(draft, entry.user.id, {"group_ids": tuple(group_ids)})

    def _grant_farms(self, entry: Entry, rows: list[Row], tenant_id: str) -> None:
        asked: dict[tuple[Farm, Role], list[Row]] = {}
        for row in rows:
            farm, role = (tidy(row.cells.get(column, "")) for column in ("farm", "role"))
            if not farm:
                if role or row.cells.get("may_share"):
                    self._note("Nothing is granted, as no farm is named.", row)
                continue
            lookup = self._lookup(tenant_id)
            try:
                wanted = lookup.farm(farm), lookup.role(role or self._options.role or USUAL_ROLE)
            except Invalid as doubt:
                self._note(f"Nothing is granted. {doubt.message}", row)
            else:
                asked.setdefault(wanted, []).append(row)
        for wanted, its_rows in asked.items():
            self._grant(entry, *wanted, its_rows)

    def _grant(self, entry: Entry, farm: Farm, role: Role, rows: list[Row]) -> None:
        draft, user_id = self._draft, entry.user.id
        end, may_share = self._latest_end(rows), any(row.cells.get("may_share") for row in rows)
        held = draft.grants.holder_of(unique_name(user_id, role.id, "farm", farm.id))
        was_listed, could_share = (
            entry.list_again(role.id, farm.id),
            may_share and entry.list_again(role.id, farm.id, "share"),
        )
        if held is None and was_listed and not self._gives_back("The grant was taken away", rows):
            return
        if held and end and expiry.has_ended(held) and not self._gives_back("The grant has ended", rows):
            return
        if held and could_share and not held.may_share:
            may_share = self._gives_back("The right to share was taken away", rows)
        fields: grants.GrantFields = {}
        if end and (held is None or _is_later(end, held.expires_at)):
            fields["expires_at"] = expiry.written(end)
            if held:
                self._note(_PUT_OFF, *rows)
        if may_share and not (held and held.may_share):
            fields["may_share"] = True
        what = f"{role.name} on {farm.name or farm.id}"
        how = self._until(end if "expires_at" in fields else None) + ", may share" * ("may_share" in fields)
        if held is None:
            if any(one.scope_id == farm.id for one in draft.base.grants.where(user_id=user_id)):
                self._note("The member also keeps the other role that they have on this farm.", *rows)
            grants.create(
                draft, {"user_id": user_id, "role_id": role.id, "scope_type": "farm", "scope_id": farm.id, **fields}
            )
            self._plan.grants += 1
            entry.changes.append(what + how)
        elif fields:
            grants.update(draft, held.id, fields)
            entry.changes.append(f"Has {what}, now{how if 'expires_at' in fields else how[1:]}")
        if held and (_is_earlier(end, held.expires_at) or (end is None and held.expires_at)):
            self._note("The grant keeps the end that it has. To change that, open it under Grants.", *rows)
        self._facts.append((farm.id, role.id, fields))


def _is_later(end: float | None, stored: float | None) -> bool:
    """`end` has not passed."""
    return end is not None and stored is not None and (end > stored + _SAME_DAY or expiry.has_passed(stored))


def _is_earlier(end: float | None, stored: float | None) -> bool:
    return end is not None and (stored is None or end < stored - _SAME_DAY)


def _about(usernames: list[str], what: str) -> list[str]:
    more = f" and {len(usernames) - 10:,} more" if len(usernames) > 10 else ""
    return [f"{what}: {', '.join(usernames[:10])}{more}."] if usernames else []
