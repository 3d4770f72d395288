"""Deletes a user, and takes their names and addresses out of all that the store holds.

Each step stores how far it has come, so a later call finishes an erasure that was cut off.
"""

import asyncio
import re
import time
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from gatekeeper.core.auth import invitations
from gatekeeper.core.auth.throttle import network_of
from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.fields import new_id
from gatekeeper.core.ends import DAY
from gatekeeper.core.errors import Forbidden, NotFound, Unavailable
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.leaving import holdings
from gatekeeper.core.leaving.history import Account, History, Period, pages, widened
from gatekeeper.core.leaving.person import Person, names_of, sides_of
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import SYSTEM, Actor, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.tenancy import managing_tenant
from gatekeeper.core.names import tidy
from gatekeeper.stores.interface import UnavailableError
from gatekeeper.stores.records import Erasure, HeldName, Invitation, PendingErasure, Record

_turns: WeakKeyDictionary[State, asyncio.Lock] = WeakKeyDictionary()


def begin(draft: Draft, user_id: str) -> None:
    """The first step for a user who still has an account. `finish` must follow."""
    user = Authority.of(draft).find(draft.users, user_id)
    if user.id == draft.actor.user_id:
        raise Forbidden("Another admin must erase your own account.")
    users.delete(draft, user.id)
    _note_begun(draft, user.id, user.username, time.time(), managing_tenant(user))


def _note_begun(draft: Draft, user_id: str, username: str, deleted_at: float, tenant_id: str | None) -> None:
    by_platform = Authority.of(draft).platform
    draft.put(Erasure(id=user_id, at=time.time(), tenant_id=tenant_id))
    draft.put(PendingErasure(id=user_id, username=username, deleted_at=deleted_at, by_platform=by_platform))
    entries.for_tenant(draft, "user.erased", tenant_id, target=entries.ERASED)


async def erase(gateway: Gateway, actor: Actor, user_id: str) -> None:
    await gateway.state.catch_up()
    if user_id not in _unfinished(gateway, actor):
        await gateway.state.change(actor, begin, user_id)
    await finish(gateway, user_id)


async def erase_deleted(gateway: Gateway, actor: Actor, name: str) -> None:
    """The account that last had this username or email, among those that were deleted.

    While one of the actor's erasures is unfinished, this finishes it first. Its name may be gone from the trail.
    """
    state = gateway.state
    await state.catch_up()
    authority, unfinished = Authority(state.view, actor), _unfinished(gateway, actor)
    history = await History.read(state)
    found = history.deleted(tidy(name)) if tidy(name) else []
    account = next((one for one in found if authority.platform or one.managed_by == authority.tenant_id), None)
    begun = [_account_of(history, pending) for pending in state.view.pending_erasures]
    if account is None and not unfinished:
        raise NotFound("The audit trail has no deleted user with that name or email. They may be erased already.")
    if account is not None and account not in begun:
        user_id = await _id_of(state, account)
        username = account.periods[0].username
        await state.change(
            actor, _note_begun, user_id, username, min(account.deleted_at, time.time()), account.managed_by
        )
        unfinished.append(user_id)
    for user_id in unfinished:
        await finish(gateway, user_id)


def _unfinished(gateway: Gateway, actor: Actor) -> list[str]:
    authority = Authority(gateway.state.view, actor)
    unfinished = (one for one in authority.view.erasures if not one.finished)
    return [one.id for one in unfinished if authority.platform or one.tenant_id == authority.tenant_id]


async def _id_of(state: State, account: Account) -> str:
    """From what they did, or were granted. If no entry has their id, any will do."""
    for period in account.periods:
        granted = re.compile(f" for {re.escape(period.username)} on (the whole tenant|farm |parcel )")
        async for page in pages(state, period.username):
            for entry in (one for one in page if period.since <= one.at <= period.until):
                ids = [entry.actor_id] if entry.actor == period.username else []
                if entry.event.startswith(("grant.", "guest.")) and (
                    entry.target == period.username or granted.search(entry.target)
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


async def take_over(gateway: Gateway, begun: Erasure) -> None:
    """Of the gateways that find it unfinished, one goes on. If that fails too, the next try is as far off again."""

    def claim(draft: Draft) -> bool:
        return draft.erasures.get(begun.id) == begun and bool(draft.put(replace(begun, at=time.time())))

    if await gateway.state.change(SYSTEM, claim):
        await finish(gateway, begun.id)


async def finish(gateway: Gateway, user_id: str) -> None:
    """One at a time: each reads the whole trail, and on SQLite holds up every tenant's writes at its end."""
    async with _turns.setdefault(gateway.state, asyncio.Lock()):
        begun = gateway.state.view.erasures.get(user_id)
        if begun and not begun.finished:
            await _finish(gateway, user_id)


async def _finish(gateway: Gateway, user_id: str) -> None:
    """Every step bears repeating, also by two gateways at once."""
    state = gateway.state
    try:
        await gateway.trail.flush()
        if pending := state.view.pending_erasures.get(user_id):
            if not pending.names:
                pending = await state.change(SYSTEM, _note_names, await _with_names(state, pending))
            pending = await _clear_records(state, pending)
            person = Person(user_id, pending.names, pending.addresses)
            async for page in pages(state):
                if changed := await asyncio.to_thread(person.rewritten, page):
                    await state.store.rewrite_audit(changed)
            await state.change(SYSTEM, lambda draft: draft.delete(draft.pending_erasures.get(user_id)))
        await state.store.compact()
        await state.change(SYSTEM, _note_finished, user_id)
    except (Unavailable, UnavailableError) as error:
        message = "The erasure is not finished, since the store failed. Run it again, with the user's name."
        raise Unavailable(message, cause=getattr(error, "cause", str(error))) from error


def _note_names(draft: Draft, pending: PendingErasure) -> PendingErasure:
    """The first reading counts. A later one may be of a trail that has been rewritten in part."""
    stored = draft.pending_erasures.get(pending.id)
    return draft.put(pending) if stored and not stored.names else stored or pending


def _note_finished(draft: Draft, user_id: str) -> None:
    if erasure := draft.erasures.get(user_id):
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
        rivals = [other for other in history.others(account) if email and other.has(email)]
        if email and not any(other.since <= at <= other.until for other in rivals):
            since, until = widened(at, at, rivals)
            names.add(HeldName(email, since, min(until, time.time()), (tenant_id,)))
    addresses = tuple(one for one in signed_in_from if users_at.get(one) == pending.id)
    return replace(pending, names=tuple(names), addresses=addresses)


async def _clear_records(state: State, pending: PendingErasure) -> PendingErasure:
    """Those that deleting a user leaves: the ones with their id, and the ones with just an address of theirs."""
    view, person, networks = state.view, Person(pending.id, pending.names), set(map(network_of, pending.addresses))
    doomed: list[Record] = [one for one in view.login_failures if one.address in networks]
    for record_type, personal in holdings.PERSONAL.items():
        if not personal.stays and view.users.get(person.id) is None:
            doomed += [record async for record in holdings.held(view, record_type, person.id)]
    doomed += [one for one in view.unsent_mails if person.had_email(one.recipient, one.queued_at, one.tenant_id)]
    for invitation in view.invitations:
        if person.had_email(invitation.email, invitation.expires_at - invitations.DAYS * DAY, invitation.tenant_id):
            doomed.append(invitation)

    def clear(draft: Draft) -> PendingErasure:
        draft.delete(*(draft.tables[one.kind].get(one.id) for one in doomed))
        now, stored = time.time(), draft.pending_erasures.get(pending.id)
        if stored is None:  # another gateway has finished it
            return pending
        # For the entries that this very change makes.
        more = [HeldName(one.email, now, now + 5, (one.tenant_id,)) for one in doomed if isinstance(one, Invitation)]
        return draft.put(replace(stored, names=(*stored.names, *(name for name in more if name.text))))

    return await state.change(SYSTEM, clear)
