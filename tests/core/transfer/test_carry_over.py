"""A restore keeps the newer owners, and hides what it has forgotten."""

import asyncio

from msgspec.structs import replace

from gatekeeper.core.directory import tenants
from gatekeeper.core.transfer import backup
from gatekeeper.stores.records import Owner, Seeding, Service
from tests.handlers.proxy.test_access_cases import listed
from tests.handlers.proxy.test_doubts import make
from tests.support import processes
from tests.support.gateways import running
from tests.support.mongod import on_both_stores
from tests.support.stores import entry, held, opened, put, tenant
from tests.support.world import CALENDAR

A, B = tenant("a"), tenant("b")
NOTES, MAPS = (Service(id=name, code=name, name=name, proxy_name=name, policy="pdm") for name in ("notes", "maps"))


def owner(name, owned_by, service=NOTES):
    return Owner(id=f"{service.id} note {name}", tenant_id=owned_by and owned_by.id, common=owned_by is None)


@on_both_stores
async def test_the_later_stores_owners_count(store_url, tmp_path):
    same, passed_on, deleted, of_maps = owner(1, A), owner(2, A), owner(3, A), owner(1, A, MAPS)
    newer = [owner(2, B), owner(4, tenant("late")), owner(5, None), Seeding(id="notes note")]
    added = replace(NOTES, id="added", code="added", name="added", proxy_name="added")
    async with opened(store_url) as store:
        await put(store, A, B, replace(NOTES, policy=""), MAPS, same, passed_on, deleted, of_maps, audit=[entry("1")])
        await backup.write(store, tmp_path / "saved")
        gone = [(one.kind, one.id) for one in (deleted, MAPS, of_maps)]
        await put(
            store,
            *newer,
            NOTES,
            replace(A, farms_apart=True),
            added,
            owner(1, A, added),
            deletes=gone,
            audit=[entry("2")],
        )
        said = "\n".join((await backup.restore(store, backup.read(tmp_path / "saved"), True)).to_review)
        assert await held(store) == {A, B, replace(NOTES, policy=""), MAPS, same, of_maps, *newer}
    for words in ("the backup's: 3.", "backup lacks: 1.", "since the backup: 1.", "lacks added", "of notes is off"):
        assert words in said
    assert said.count("Keep its farms apart again") == 1


@on_both_stores
async def test_a_store_that_is_behind_the_backup_only_fills_its_gaps(store_url, tmp_path):
    saved = [A, B, NOTES, owner(1, B), owner(2, B)]
    async with opened(store_url) as store:
        await put(store, A, NOTES, owner(1, A), owner(3, A), owner(4, None), audit=[entry("1"), entry("3")])
        contents = await backup.restore(store, backup.Backup(saved, [entry("2"), entry("1")]), True)
        assert await held(store) == {*saved, owner(3, A)}
    assert "another owner: 1." in contents.to_review[-1]


@on_both_stores
async def test_farms_and_materials_keep_their_newer_tenants(make_world, store_url, tmp_path):
    world = await make_world(catalog={"default_tenant": "bees"})
    olives, bees, state = await world.as_("olives_admin"), await world.as_("bees_admin"), world.gateway.state
    common = world.records.add("Pesticides")
    await backup.write(state.store, tmp_path / "saved")
    await world.apply(
        tenants=[{"code": "late", "name": "Late"}],
        users=[{"username": "late", "email": "late@example.org", "tenant": "late", "tenant_admin": True}],
    )
    ours = {name: await make(olives, name) for name in ("Farm", "Pesticides", "Observations")}
    for name in ours:
        await make(await world.as_("late"), name)
    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
    await world.change(tenants.delete, world.tenant_id("olives"))
    done = await asyncio.to_thread(processes.run, tmp_path, "restore", "saved", "--replace", GATEKEEPER_STORE=store_url)
    assert "\n- Of those, owners whom the backup lacks: 3." in done.stdout
    await world.gateway.catalog.sync.run()
    assert [await listed(olives, f"{name}/") for name in ours] == [
        {world.ids["A"], ours["Farm"]}, {common, ours["Pesticides"]}, {ours["Observations"]},
    ]  # fmt: skip
    assert [await listed(bees, f"{name}/") for name in ours] == [{world.ids["B"], world.ids["C"]}, {common}, set()]


@on_both_stores
async def test_in_an_empty_store_what_is_newer_than_the_backup_is_hidden(world, tmp_path):
    older = {name: world.records.add(name) for name in ("Pesticides", "FarmAnimals")}
    await backup.write(world.gateway.state.store, tmp_path / "saved")
    for name in (*older, "Farm"):
        await make(await world.as_("olives_admin"), name)
    async with opened(url := f"sqlite:///{tmp_path}/new.db") as store:
        await backup.restore(store, backup.read(tmp_path / "saved"), False, has_default_tenant=True)
    async with running(url, catalog={"default_tenant": "bees"}) as restored:
        await restored.gateway.catalog.doubts.close_overdue()
        bees = await restored.client("bees_admin", CALENDAR)
        assert await listed(bees, "Farm/") == {world.ids["C"]}
        for name, record_id in older.items():
            later = world.records.add(name)
            assert await listed(bees, f"{name}/") == {record_id, later}
