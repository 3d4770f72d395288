"""Which account had which name when, by the audit trail. Entries name users by username, and names change hands."""

import math
from collections.abc import AsyncIterator, Iterator
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.concurrency.pacing import in_slices, yield_to_loop
from gatekeeper.core.directory.authority import is_admin
from gatekeeper.core.memory.entries import ERASED
from gatekeeper.core.memory.state import State, store_away
from gatekeeper.core.memory.view import View
from gatekeeper.stores.interface import AuditQuery, UnavailableError
from gatekeeper.stores.records import AuditEntry, fold

ENTRIES_AT_ONCE = 500
LAG_SECONDS = 60  # by which an entry may be older or newer than the change that it belongs to
_MOMENT = 1e-5
_FIELDS = ("username", "email", "first_name", "last_name", "tenant_id")


class Period(Struct, gc=False):
    """In which none of an account's names changed."""

    username: str
    email: str
    first_name: str
    last_name: str
    tenant_id: str | None
    since: float = 0
    until: float = math.inf

    def has(self, name: str) -> bool:
        return fold(name) in (fold(self.username), fold(self.email))

    @property
    def full_names(self) -> list[str]:
        """One word alone is too many people's."""
        first, last = self.first_name, self.last_name
        return [f"{first} {last}", f"{last} {first}"] if first and last else []


class Account(Struct, eq=False):
    periods: list[Period]  # newest first
    user_id: str | None = None  # None: it has been deleted
    managed_by: str | None = None  # of a deleted one: the tenant whose admins could see it then
    created_at: float = 0  # if that is known. No older entry is about it
    was_admin: bool = False  # at any time

    @property
    def deleted_at(self) -> float:
        return self.periods[0].until


async def pages(state: State, text: str | None = None) -> AsyncIterator[list[AuditEntry]]:
    """The whole trail, or the entries with this text, newest first."""
    query = AuditQuery(text=text, limit=ENTRIES_AT_ONCE)
    try:
        while page := await state.store.audit(query):
            yield page
            query = replace(query, before_id=page[-1].id)
            await yield_to_loop()
    except UnavailableError as error:
        raise store_away(error) from error


class History:
    def __init__(self) -> None:
        self.accounts: list[Account] = []
        self._holders: dict[str, Account] = {}  # by username, at the moment that has been reached
        self._taken_at: dict[str, float] = {}  # by username or email: when an account next took it, from that moment

    @classmethod
    async def read(cls, state: State) -> "History":
        """Goes back from the present through each change of a user."""
        history = cls()
        await state.catch_up()
        async for some in in_slices(list(state.view.users)):
            for user in some:
                period = Period(*(getattr(user, name) for name in _FIELDS))
                account = Account([period], user.id, created_at=user.created_at, was_admin=is_admin(user))
                history.accounts.append(account)
                history._holders[user.username] = account
        async for page in pages(state, "user."):
            for entry in page:
                if entry.event in ("user.created", "user.updated", "user.deleted") and entry.target != ERASED:
                    history._undo(entry, state.view)
        for account in history.accounts:
            account.periods[-1].since = max(account.periods[-1].since, account.created_at)
        return history

    def _undo(self, entry: AuditEntry, view: View) -> None:
        """After a restore the trail has changes that the records have not, so the earlier name may be the known one."""
        known = [self._holders.pop(side["username"], None) for side in (entry.after, entry.before) if side]
        account = next((one for one in known if one and one.created_at <= entry.at), None)
        if account is None:
            account = Account([], managed_by=entry.tenant_id, created_at=_creation_before(entry, view))
            self.accounts.append(account)
        account.was_admin |= any(side.get("tenant_admin") or side.get("platform_admin") for side in sides_of(entry))
        if entry.after:
            if account.periods and account.periods[-1].username == entry.after["username"]:
                account.periods[-1].since = entry.at
            else:  # a restore has ended this period, with no entry. That was before anyone else took its names
                taken = (self._taken_at.get(name, math.inf) - _MOMENT for name in _names(entry.after))
                account.periods.append(_period(entry.after, entry.at, min(taken)))
            self._taken_at |= dict.fromkeys(_names(entry.after) - _names(entry.before or {}), entry.at)
        if entry.before:
            account.periods.append(_period(entry.before, until=entry.at))
            self._holders[entry.before["username"]] = account

    def of(self, user_id: str) -> Account | None:
        return next((one for one in self.accounts if one.user_id == user_id), None)

    def deleted(self, name: str) -> list[Account]:
        """Those that ever had this username or email. The last to have it comes first."""
        gone = (account for account in self.accounts if account.user_id is None)
        had = [(period.until, account) for account in gone for period in account.periods if period.has(name)]
        return [account for _, account in sorted(had, key=lambda pair: -pair[0])]

    def others(self, account: Account) -> Iterator[Period]:
        return (period for other in self.accounts if other is not account for period in other.periods)


def _creation_before(deletion: AuditEntry, view: View) -> float:
    """For an account that is erased a second time, after a restore: the entry of its creation has no name any more."""
    fitting = (one for one in view.pending_erasures if one.username == deletion.target)
    return next((one.created_at for one in fitting if 0 <= deletion.at - one.deleted_at <= LAG_SECONDS), 0)


def sides_of(entry: AuditEntry) -> Iterator[dict[str, Any]]:
    return filter(None, (entry.before, entry.after))


def _names(side: dict[str, Any]) -> set[str]:
    return {fold(side[name]) for name in ("username", "email") if side.get(name)}


def _period(side: dict[str, Any], since: float = 0, until: float = math.inf) -> Period:
    return Period(since=since, until=until, **{name: side[name] for name in _FIELDS})


def widened(since: float, until: float, others: list[Period]) -> tuple[float, float]:
    """While no account has a name, it counts for the one that had it nearest in time. `others` have had it too."""
    earlier = [(other.until + since) / 2 for other in others if other.until <= since]
    later = [(other.since + until) / 2 for other in others if other.since >= until]
    return max(earlier, default=0), min(later, default=math.inf)
