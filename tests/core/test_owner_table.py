"""The compact table of owners answers as a plain one does, in far less memory."""

import tracemalloc
import uuid

from hypothesis import given
from hypothesis import strategies as st

from gatekeeper.core.memory import state as state_module
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.memory.owners import OwnerTable
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.tables import Table
from gatekeeper.stores.records import Owner
from tests.support import properties
from tests.support.mongod import on_both_stores
from tests.support.stores import opened, put, tenant

KEYS = st.sampled_from([f"{service} c {name}" for service in "ST" for name in ("1", "a b", "", "gk0123456789-a")])
OWNERS = st.builds(
    Owner,
    id=KEYS,
    tenant_id=st.sampled_from([None, "t1", "t2"]),
    common=st.booleans(),
    maker_id=st.sampled_from([None, "u"]),
    fingerprint=st.sampled_from([None, 0, 5]),
    expires_at=st.sampled_from([None, 1.5]),
)


@properties.examples(60)
@given(st.lists(OWNERS | KEYS, max_size=25))
def test_it_answers_as_a_plain_table_does(steps):
    compact, plain = tables = OwnerTable(), Table(Owner, ("party_key",))
    for step in steps:
        for table in tables:
            table.remove(step) if isinstance(step, str) else table.put(step)
    assert (len(compact), set(compact)) == (len(plain), set(plain))
    assert {one for one in plain if one.expires_at} <= set(compact.expiring())
    assert set(compact.tenant_ids("S")) == {one.party for one in plain if one.id[0] == "S"} - {"*"}
    for owner in plain:
        assert (compact.get(owner.id), set(compact.where(party_key=owner.party_key))) == (
            owner,
            set(plain.where(party_key=owner.party_key)),
        )
    for owner in plain:
        compact.remove(owner.id)
    assert compact.collections == {}


def test_an_owner_takes_under_200_bytes():
    table, count = OwnerTable(), 20_000
    tracemalloc.start()
    for number in range(count):
        record_id = uuid.uuid4() if number % 2 else number + 10**6
        fields = {
            "tenant_id": f"{number % 20:032}",
            "maker_id": f"{number % 40:032}",
            "place": f"farm:{number % 40:036}",
        }
        table.put(Owner(id=f"IRM location {record_id}", fingerprint=2**59 + number, **fields))
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert used / count < 200


@on_both_stores
async def test_many_owners_are_loaded_whole_but_never_all_as_objects(store_url):
    owners = [Owner(id=f"IRM location {number}", tenant_id="t" * 32) for number in range(11_000)]
    async with opened(store_url) as store:
        await put(store, *owners)
        await put(store, Owner(id=owners[0].id, common=True), deletes=[("owner", owners[1].id)])
        tracemalloc.start()
        loaded = (await store.changes(0)).puts
        used = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert (len(loaded), set(loaded)) == (10_999, {Owner(id=owners[0].id, common=True), *owners[2:]})
    assert used / len(owners) < 100


async def test_a_slow_first_load_does_not_count_against_a_change(store_url, monkeypatch):
    monkeypatch.setattr(state_module, "PATIENCE_SECONDS", 0.2)
    async with opened(store_url) as store:
        changes = store.changes

        async def slowly(since):
            await state_module.asyncio.sleep(0.3)
            return await changes(since)

        monkeypatch.setattr(store, "changes", slowly)
        state = State(store, 60)
        await state.change(SYSTEM, lambda draft: draft.put(tenant("a")))
        assert len(state.view.tenants) == 1
