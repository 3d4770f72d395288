"""The view, drafts, and State, which keeps the one level with the store and writes the other to it."""

import asyncio
import gc
import time

import pytest
from msgspec.structs import replace

from gatekeeper.core.errors import Invalid, Taken, Unavailable
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.stores.interface import UnavailableError
from gatekeeper.stores.records import KINDS, Group, Tenant, Traffic, User
from tests.support.mongod import on_both_stores
from tests.support.stores import audit_ids, held, opened, put, tenant

ANN = User(id="1", username="ann", email="ann@example.org", tenant_id="a", group_ids=("crew", "office"))
BOB = User(id="2", username="bob", email="bob@example.org", tenant_id="a")
CREW = Group(id="crew", tenant_id="a", name="crew")


@pytest.fixture
def new_state(cleanup, store_url):
    async def new():
        state = State(await cleanup.enter_async_context(opened(store_url)), stale_seconds=60)
        await state.catch_up()
        return state

    return new


def store_all(draft, *records):
    for record in records:
        draft.put(record)


class Held:
    """The next call of a store's method does its work, and then its answer waits for `release`."""

    def __init__(self, store, method):
        self.done, self.release = asyncio.Event(), asyncio.Event()
        real = getattr(store, method)

        async def call(*arguments):
            setattr(store, method, real)
            answer = await real(*arguments)
            self.done.set()
            await self.release.wait()
            return answer

        setattr(store, method, call)


def test_the_view_has_a_table_for_every_kind():
    assert View().tables.keys() == KINDS.keys()


def test_names_and_indexes_follow_each_put_and_delete():
    view = View()
    view.apply([ANN, BOB], [])
    assert (view.users.named("ANN@example.org"), view.users.where(group_ids="crew")) == (ANN, [ANN])

    ann, bob = replace(ANN, username="bob", tenant_id=None, group_ids=("office",)), replace(BOB, username="ann")
    view.apply([ann, bob], [])
    assert (view.users.named("bob"), view.users.named("ann")) == (ann, bob)
    assert (view.users.where(tenant_id="a"), view.users.where(group_ids="crew")) == ([bob], [])

    assert view.apply([], [("user", "1"), ("user", "never there")]) == {"user"}
    assert (view.users.named("bob"), view.users.where(group_ids="office"), list(view.users)) == (None, [], [bob])


def test_a_draft_shows_its_own_writes_and_leaves_the_view_alone():
    view = View()
    view.apply([ANN, BOB, CREW], [])
    draft, anna = Draft(view, SYSTEM), replace(ANN, username="anna", tenant_id="b")
    store_all(draft, anna, CREW, tenant("fleeting"))
    draft.delete(BOB, None, tenant("fleeting"))
    users = draft.users
    assert (list(users), len(users), users.get("2")) == ([anna], 1, None)
    assert [users.named(name) for name in ("anna", "ann", "bob")] == [anna, None, None]
    assert (users.where(tenant_id="a"), users.where(tenant_id="b")) == ([], [anna])
    assert list(draft.differences()) == [(ANN, anna), (BOB, None)]
    assert list(view.users) == [ANN, BOB]


@pytest.mark.parametrize(
    "use",
    [list, len, lambda t: t.get("x"), lambda t: t.named("x"), lambda t: t.where(tenant_id="x"), lambda t: t.put(ANN)],
    ids=["list", "len", "get", "named", "where", "put"],
)
def test_a_draft_depends_on_each_kind_that_it_consults_even_in_vain(use):
    draft = Draft(View(), SYSTEM)
    use(draft.users)
    assert draft.used == {"user"}


async def test_a_change_shows_at_once_and_is_stored_with_its_audit_entry(new_state):
    state = await new_state()
    heard = []
    state.on_change([Tenant], lambda: heard.append(len(state.view.tenants)))
    for record in (tenant("a"), tenant("a"), ANN):
        await state.change(SYSTEM, store_all, record)
    assert (state.view.users.named("ann"), heard, state.revision) == (ANN, [1], 2)
    assert (await held(state.store), len(await audit_ids(state.store))) == ({tenant("a"), ANN}, 2)


async def test_a_refused_or_previewed_change_leaves_no_trace(new_state):
    def refuse(draft):
        draft.put(BOB)
        raise Invalid("No.")

    state = await new_state()
    await state.change(SYSTEM, store_all, ANN)
    for error, edit in [
        (Invalid, refuse),
        (Taken, lambda draft: draft.put(replace(BOB, username="Ann"))),
        (Invalid, lambda draft: draft.put(replace(BOB, first_name="\ud800"))),
    ]:
        with pytest.raises(error):
            await state.change(SYSTEM, edit)
    assert await state.preview(SYSTEM, lambda draft: draft.put(BOB)) == BOB
    assert (list(state.view.users), await held(state.store), state.revision) == ([ANN], {ANN}, 1)
    state.require_store()


@on_both_stores
async def test_changes_from_several_processes_are_serializable(new_state):
    def count(draft):
        before = draft.traffic.get("n") or Traffic(id="n", hour=0, tenant_id="", expires_at=0)
        return draft.put(replace(before, requests=before.requests + 1)).requests

    def add_one_if_there_is_neither(draft, record):
        if not draft.users and not draft.groups:
            draft.put(record)

    states = [await new_state() for _ in range(3)]
    counted = await asyncio.gather(*(state.change(SYSTEM, count) for state in states * 8))
    assert sorted(counted) == list(range(1, 25))
    rivals = zip(states, (ANN, CREW, BOB), strict=True)
    await asyncio.gather(*(state.change(SYSTEM, add_one_if_there_is_neither, record) for state, record in rivals))
    assert len(await held(states[0].store) & {ANN, CREW, BOB}) == 1


async def test_a_slow_read_does_not_undo_a_later_write_of_our_own(new_state):
    state, other = await new_state(), await new_state()
    await other.change(SYSTEM, store_all, ANN)
    commit = Held(state.store, "commit")
    await state.catch_up()
    stale = await state.store.changes(0)
    deleting = asyncio.create_task(state.change(SYSTEM, lambda draft: draft.delete(ANN)))
    await commit.done.wait()

    async def answer_from_before_the_commit(since):
        del state.store.changes
        commit.release.set()
        await deleting
        return stale

    state.store.changes = answer_from_before_the_commit
    await state.catch_up()
    assert state.view.users.get(ANN.id) is None


async def test_a_slow_write_does_not_undo_a_later_one_that_was_read_meanwhile(new_state):
    state, other = await new_state(), await new_state()
    commit = Held(state.store, "commit")
    adding = asyncio.create_task(state.change(SYSTEM, store_all, ANN))
    await commit.done.wait()
    await other.change(SYSTEM, lambda draft: draft.delete(draft.users[ANN.id]))
    await state.catch_up()
    commit.release.set()
    await adding
    assert state.view.users.get(ANN.id) is None


async def test_catching_up_never_settles_for_a_read_that_began_before_the_call(new_state):
    state, other = await new_state(), await new_state()
    read = Held(state.store, "changes")
    early = asyncio.create_task(state.catch_up())
    await read.done.wait()
    await other.change(SYSTEM, store_all, ANN)
    reads, changes = [], state.store.changes
    state.store.changes = lambda since: reads.append(since) or changes(since)
    late = asyncio.gather(*(state.catch_up() for _ in range(20)))
    await asyncio.sleep(0)
    read.release.set()
    await asyncio.gather(early, late)
    assert (state.view.users.get(ANN.id), len(reads)) == (ANN, 1)


async def test_a_view_that_missed_purged_deletions_forgets_those_records(new_state):
    state, other = await new_state(), await new_state()
    await state.change(SYSTEM, store_all, ANN, BOB)
    await put(other.store, deletes=[("user", ANN.id)])
    await other.store.purge(time.time() + 1, 0)
    await state.catch_up()
    assert list(state.view.users) == [BOB]


async def test_a_change_whose_caller_has_left_is_finished_and_its_refusal_is_not_logged(new_state, caplog):
    state = await new_state()
    commit = Held(state.store, "commit")
    callers = [asyncio.create_task(state.change(SYSTEM, store_all, user)) for user in (ANN, replace(ANN, id="twin"))]
    await commit.done.wait()
    for caller in callers:
        caller.cancel()
    await asyncio.wait(callers)
    commit.release.set()
    await state.finish_changes()
    del callers, caller
    gc.collect()
    assert (list(state.view.users), caplog.records) == ([ANN], [])


async def test_a_commit_whose_answer_was_lost_is_seen_before_the_next_change(new_state):
    state = await new_state()

    async def store_and_fail(*arguments):
        del state.store.commit
        await state.store.commit(*arguments)
        raise UnavailableError("The connection broke.")

    state.store.commit = store_and_fail
    with pytest.raises(Unavailable):
        await state.change(SYSTEM, store_all, ANN)
    with pytest.raises(Unavailable):
        state.require_store()
    assert await state.change(SYSTEM, lambda draft: draft.users.get(ANN.id)) == ANN
    await state.probe_writes()
    state.require_store()
