"""Deletes a user, and takes their names and addresses out of all that the store holds.

A tenant admin's erasure changes only what is certainly about that user, in that tenant's trail. If more is found, it
waits for a platform admin, and the tenant admin is not told: that would tell of a guest's hosts.

Each step stores how far it has come, so a later call finishes an erasure that was cut off.
"""

import asyncio
import time
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.auth.throttle import network_of
from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.fields import new_id
from gatekeeper.core.errors import Forbidden, NotFound, Unavailable
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.leaving import holdings
from gatekeeper.core.leaving.history import Account, History, Period, pages, sides_of, widened
from gatekeeper.core.leaving.person import Person, names_of
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import SYSTEM, Actor, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.tenancy import managing_tenant
from gatekeeper.core.text.expiry import DAY
from gatekeeper.core.text.names import tidy
from gatekeeper.stores.interface import UnavailableError
from gatekeeper.stores.records import (
    AuditEntry,
    Erasure,
    HeldName,
    Invitation,
    PendingErasure,
    Record,
    UnsentMail,
    fold,
)

_locks: WeakKeyDictionary[State, asyncio.Lock] = WeakKeyDictionary()


def begin(draft: Draft, user_id: str) -> None:
    """The first step for a user who still has an account. `finish` must follow."""
    user = Authority.of(draft).find(draft.users, user_id)
    if user.id == draft.actor.user_id:
        raise Forbidden("Another admin must erase your own account.")
    users.delete(draft, user.id)
    _note_begun(draft, user.id, user.username, time.time(), managing_tenant(user), user.created_at)


def _note_begun(
    draft: Draft, user_id: str, username: str, deleted_at: float, tenant_id: str | None, created_at: float = 0
) -> None:
    by_platform = Authority.of(draft).platform
    draft.put(Erasure(id=user_id, at=time.time(), tenant_id=tenant_id))
    draft.put(
        PendingErasure(
            id=user_id, username=username, created_at=created_at, deleted_at=deleted_at, by_platform=by_platform
        )
    )
    _note_entry(draft, user_id, tenant_id)


def _note_entry(draft: Draft, user_id: str, tenant_id: str | None) -> None:
    """With the id, so that the trail tells who took the name off which deeds."""
    entries.for_tenant(draft, "user.erased", tenant_id, entries.ERASED, f"Their entries keep the id {user_id}.")


def _require_power_over(authority: Authority, account: Account | None) -> None:
    """Or a tenant's admins could take each other's names off all that they have done."""
    if account and account.was_admin:
        authority.require_platform("erase someone who is or was an admin")


async def erase(gateway: Gateway, actor: Actor, user_id: str, vacuum: bool = False) -> None:
    """`vacuum` is for the command line: on SQLite it holds up every tenant's writes."""
    state = gateway.state
    await state.catch_up()
    if user_id not in _unfinished(gateway, actor):
        authority = Authority(state.view, actor)
        authority.find(state.view.users, user_id)
        if not authority.platform:
            _require_power_over(authority, (await History.read(state)).of(user_id))
        await state.change(actor, begin, user_id)
    await finish(gateway, user_id, vacuum)


async def erase_deleted(gateway: Gateway, actor: Actor, name: str, vacuum: bool = False) -> None:
    """The account that last had this username or email, among those that were deleted.

    This also finishes the actor's unfinished erasures, whose names may be gone from the trail.
    """
    state, name = gateway.state, tidy(name)
    await state.catch_up()
    authority = Authority(state.view, actor)
    if not (authority.platform and await state.change(actor, _extend_to_all_trails, name)):
        history, unfinished = await History.read(state), _unfinished(gateway, actor)
        found = history.deleted(name) if name else []
        account = next((one for one in found if authority.platform or one.managed_by == authority.tenant_id), None)
        if account is None and not unfinished:
            raise NotFound("The audit trail has no deleted user with that name or email. They may be erased already.")
        begun = [_account_of(history, one) for one in state.view.pending_erasures if one.id in unfinished]
        if account is not None and account not in begun:
            _require_power_over(authority, account)
            user_id, username = await _id_of(state, history, account), account.periods[0].username
            deleted_at = min(account.deleted_at, time.time())
            await state.change(actor, _note_begun, user_id, username, deleted_at, account.managed_by)
    for user_id in _unfinished(gateway, actor):
        await finish(gateway, user_id, vacuum)


def names_in(pending: PendingErasure) -> list[str]:
    """The last username comes first."""
    return list(dict.fromkeys([pending.username, *sorted(name.text for name in pending.names)]))


def _extend_to_all_trails(draft: Draft, name: str) -> bool:
    """Whether a tenant admin has begun an erasure of that name, which is now a platform admin's."""
    Authority.of(draft).require_platform("erase a user from other tenants' trails")
    pendings = [one for one in draft.pending_erasures if not one.by_platform and fold(name) in map(fold, names_in(one))]
    for pending in pendings:
        draft.put(replace(pending, by_platform=True))
        draft.put(replace(draft.erasures[pending.id], at=time.time(), finished=False))
        _note_entry(draft, pending.id, None)
    return bool(pendings)


def _unfinished(gateway: Gateway, actor: Actor) -> list[str]:
    authority = Authority(gateway.state.view, actor)
    unfinished = (one for one in authority.view.erasures if not one.finished)
    return [one.id for one in unfinished if authority.platform or one.tenant_id == authority.tenant_id]


async def _id_of(state: State, history: History, account: Account) -> str:
    """From what they did, or were granted. If no entry has their id, any will do."""
    usernames = {period.username for one in history.accounts for period in one.periods}

    def named_in(entry: AuditEntry) -> set[str]:
        """A role, a farm or a user may be so named that a grant seems to be for several."""
        return {name for name in usernames if f" for {name} on " in entry.target}

    for period in account.periods:
        async for page in pages(state, period.username):
            for entry in (one for one in page if period.since <= one.at <= period.until):
                ids = [entry.actor_id] if entry.actor == period.username else []
                if (entry.event.startswith("guest.") and entry.target == period.username) or (
                    entry.event.startswith("grant.") and named_in(entry) == {period.username}
                ):
                    ids += [side.get("user_id") for side in sides_of(entry)]
                for user_id in filter(None, ids):
                    if state.view.users.get(user_id) is None:
                        return user_id
    return new_id()


def _account_of(history: History, pending: PendingErasure) -> Account:
    found = [one for one in history.deleted(pending.username) if one.periods[0].username == pending.username]
    forgotten = Account([Period(pending.username, "", "", "", None, pending.deleted_at, pending.deleted_at)])
    return min(found, key=lambda account: abs(account.deleted_at - pending.deleted_at), default=forgotten)


async def resume(gateway: Gateway, begun: Erasure) -> None:
    """Of the gateways that find it unfinished, one goes on. If that fails too, the next try is as far off again."""

    def claim(draft: Draft) -> bool:
        return draft.erasures.get(begun.id) == begun and bool(draft.put(replace(begun, at=time.time())))

    if await gateway.state.change(SYSTEM, claim):
        await finish(gateway, begun.id)


async def finish(gateway: Gateway, user_id: str, vacuum: bool = False) -> None:
    """One at a time, for each reads the whole trail."""
    async with _locks.setdefault(gateway.state, asyncio.Lock()):
        begun = gateway.state.view.erasures.get(user_id)
        if begun and not begun.finished:
            await _finish(gateway, begun, vacuum)


async def _finish(gateway: Gateway, begun: Erasure, vacuum: bool) -> None:
    """Every step bears repeating, also by two gateways at once."""
    state, user_id = gateway.state, begun.id
    try:
        await gateway.trail.flush()
        if pending := state.view.pending_erasures.get(user_id):
            if not pending.names:
                pending = await state.change(SYSTEM, _note_names, await _with_names(state, pending))
            within, is_complete = None if pending.by_platform else begun.tenant_id, True
            pending = await _clear_records(state, pending, within)
            person = Person(user_id, pending.names, pending.addresses)
            async for page in pages(state):
                changed, is_clear = await asyncio.to_thread(person.rewritten, page, within)
                is_complete &= is_clear
                if changed:
                    await state.store.rewrite_audit(changed)
            if is_complete:
                await state.change(SYSTEM, lambda draft: draft.delete(draft.pending_erasures.get(user_id)))
        await state.store.compact(vacuum=vacuum)
        await state.change(SYSTEM, _note_finished, user_id)
    except (Unavailable, UnavailableError) as error:
        message = "The erasure is not finished, since the store failed. Run it again, with the user's name."
        raise Unavailable(message, cause=getattr(error, "cause", str(error))) from error


def _note_names(draft: Draft, pending: PendingErasure) -> PendingErasure:
    """The first reading counts. A later one may be of a trail that has been rewritten in part."""
    stored = draft.pending_erasures.get(pending.id)
    return draft.put(pending) if stored and not stored.names else stored or pending


def _note_finished(draft: Draft, user_id: str) -> None:
    """Unless a platform admin has extended it meanwhile."""
    erasure, pending = draft.erasures.get(user_id), draft.pending_erasures.get(user_id)
    if erasure and not (pending and pending.by_platform):
        draft.put(replace(erasure, at=time.time(), finished=True))


async def _with_names(state: State, pending: PendingErasure) -> PendingErasure:
    history = await History.read(state)
    account = _account_of(history, pending)
    reach = None if pending.by_platform else (account.managed_by, None)
    names = await asyncio.to_thread(names_of, history, account, reach)
    person, users_at = Person(pending.id, names), dict[str, str | None]()  # by address: its one user, or None
    signed_in_from, emails = set(), set()
    async for page in pages(state):
        for entry in page:
            if (
                entry.actor_id
                and entry.address
                and users_at.setdefault(entry.address, entry.actor_id) != entry.actor_id
            ):
                users_at[entry.address] = None
            if entry.actor_id == pending.id and entry.event != "sign_in.failed":
                signed_in_from.add(entry.address)
            if entry.event.startswith(("guest.", "identity.")) and person.is_subject_of(entry):
                readers = entry.tenant_id if entry.event.startswith("guest.") else None
                emails |= {(side.get("invited_as") or side.get("email"), entry.at, readers) for side in sides_of(entry)}
            elif entry.event == "invitation.created" and person.had_email(entry.target, entry.at, entry.tenant_id):
                emails.add((entry.target, entry.at, entry.tenant_id))
    for email, at, tenant_id in emails:  # at which a tenant invited them, or which their provider has for them
        namesakes = [other for other in history.others(account) if email and other.has(email)]
        if email and not any(other.since <= at <= other.until for other in namesakes):
            since, until = widened(at, at, namesakes)
            names.add(HeldName(email, since, min(until, time.time()), (tenant_id,)))
    addresses = tuple(one for one in signed_in_from if users_at.get(one) == pending.id)
    return replace(pending, names=tuple(names), addresses=addresses)


async def _clear_records(state: State, pending: PendingErasure, within: str | None) -> PendingErasure:
    """Those that deleting a user leaves: the ones with their id, and the ones with just an address of theirs."""
    view, person, networks = state.view, Person(pending.id, pending.names), set(map(network_of, pending.addresses))
    to_delete: list[Record] = [one for one in view.login_failures if one.address in networks and not within]
    for record_type, personal in holdings.PERSONAL.items():
        if not personal.stays and view.users.get(person.id) is None:
            to_delete += [record async for record in holdings.held(view, record_type, person.id)]
    addressed: list[tuple[UnsentMail | Invitation, str, float]] = [
        *((one, one.recipient, one.queued_at) for one in view.unsent_mails),
        *((one, one.email, one.expires_at - invitations.DAYS * DAY) for one in view.invitations),
    ]
    for record, email, at in addressed:
        if within in (None, record.tenant_id) and person.had_email(email, at, record.tenant_id):
            to_delete.append(record)

    def clear(draft: Draft) -> PendingErasure:
        draft.delete(*(draft.tables[one.kind].get(one.id) for one in to_delete))
        now, stored = time.time(), draft.pending_erasures.get(pending.id)
        if stored is None:  # another gateway has finished it
            return pending
        # For the entries that this very change makes.
        more = [HeldName(one.email, now, now + 5, (one.tenant_id,)) for one in to_delete if isinstance(one, Invitation)]
        return draft.put(replace(stored, names=(*stored.names, *(name for name in more if name.text))))

    return await state.change(SYSTEM, clear)
