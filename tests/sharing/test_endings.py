"""A share that has ended with its grant stays ended."""

from msgspec.structs import replace

from gatekeeper.core.directory import grants, guests, tenants, users
from gatekeeper.core.transfer import backup
from tests.guests.asking import parcels
from tests.sharing.asking import grant, readers, share
from tests.support.mongod import on_both_stores


async def test_what_brings_a_grant_back_brings_back_no_share(world, clock):
    view, olives, bees, ids = world.view, world.tenant_id("olives"), world.tenant_id("bees"), world.ids
    by_crew = {key: value for key, value in grant(world, "", "A", group="crew").items() if value}
    visitor = {"username": "bees_admin", "guest_of": ["olives"]}
    await world.apply(users=[visitor], grants=[by_crew, grant(world, "bees_admin", "A")])
    editor, crewman, nobody = (world.user(name) for name in ("editor", "crewman", "nobody"))
    own = view.grants.where(user_id=editor.id)[0].id
    sharers_stay, holders_stay = (
        view.guests.where(user_id=world.user(one).id)[0].id for one in ("bees_admin", "loner")
    )
    ending = [{"expires_at": clock.at(1)}, {"expires_at": None}]

    def move(draft, farm):
        draft.put(replace(draft.parcels[ids["a1"]], farm_id=ids[farm]))

    for sharer, holder, step, there_and_back, left in [
        ("editor", "nobody", (grants.update, own), ending, None),
        ("editor", "nobody", (grants.update, own), [{"may_share": False}, {"may_share": True}], None),
        ("editor", "nobody", (grants.update, own), [{"scope_id": ids["B"]}, {"scope_id": ids["A"]}], None),
        ("editor", "nobody", (grants.update, own), [{"user_id": crewman.id}, {"user_id": editor.id}], None),
        ("editor", "nobody", (tenants.assign_farms, [ids["A"]]), [bees, olives], None),
        ("editor", "nobody", (move,), ["B", "A"], None),
        ("editor", "nobody", (users.update, editor.id), [{"tenant_id": bees}, {"tenant_id": olives}], None),
        ("editor", "nobody", (users.update, nobody.id), [{"tenant_id": bees}, {"tenant_id": olives}], None),
        ("crewman", "nobody", (users.update, crewman.id), [{"group_ids": ()}, {"group_ids": crewman.group_ids}], None),
        ("bees_admin", "nobody", (guests.update, sharers_stay), ending, None),
        ("editor", "loner", (guests.update, holders_stay), ending, None),
        ("editor", "nobody", (grants.update, own), [{"expires_at": clock.at(2)}, {"expires_at": None}], ["a1"]),
        ("editor", "nobody", (users.update, editor.id), [{"active": False}, {"active": True}], ["a1"]),
    ]:
        clock.hours = 0
        assert (await share(world, sharer, holder, "a1")).status == 201
        for value in there_and_back:
            await world.change(*step, value)
            clock.hours = 1
        assert await parcels(await world.as_(holder)) == left, (step, there_and_back)
        assert len(view.shares) == bool(left)


@on_both_stores
async def test_a_restore_brings_back_no_share_and_forgets_no_reader(world, tmp_path):
    state, editor = world.gateway.state, await world.client("editor")
    ended, kept = [(await share(world, "editor", to, "A")).json["id"] for to in ("nobody", "loner")]
    await backup.write(state.store, tmp_path / "saved")
    assert await parcels(await world.as_("nobody")) == ["a1", "a2"]
    await world.gateway.read_log.save()
    await editor.delete(f"/api/me/shares/{ended}/")

    await backup.restore(state.store, backup.read(tmp_path / "saved"), replace=True)
    await state.catch_up()
    assert await parcels(await world.as_("nobody")) is None
    assert [one.id for one in world.view.shares] == [kept]
    assert await readers(world, "editor", "A") == {"nobody FC"}
