"""The granting page, as it works without a script."""

import pytest

from gatekeeper.core.directory import grants, groups, tenants, users
from gatekeeper.core.directory.fields import new_id
from gatekeeper.handlers.pages.console.access import picker
from gatekeeper.stores.records import Parcel
from tests.handlers.pages.visitor import signed_in, stored

URL = "/admin/grants/new/"


@pytest.fixture
def office(io_loop, world):
    return io_loop.run_sync(lambda: signed_in(world, "olives_admin"))


def role_id(world, name):
    return world.view.roles.named(world.tenant_id("olives"), "FC", name).id


def labels(page, name):
    return [field["data-label"] for field in page.find("input", name=name)]


async def parcels_seen_by(world, name):
    return sorted(parcel["identifier"] for parcel in (await (await world.as_(name)).get("FarmParcels/")).records)


async def test_several_people_get_several_places_at_once_and_only_once(world, office):
    crew = world.view.groups.named(world.tenant_id("olives"), "crew")
    form = {
        "who": [f"user:{world.user('nobody').id}", f"group:{crew.id}"],
        "role_id": role_id(world, "Viewer"),
        "where": [f"farm:{world.ids['B']}", f"parcel:{world.ids['a2']}"],
    }
    assert (await office.post(URL, **form)).notice == "Made 4 grants."
    assert await parcels_seen_by(world, "nobody") == ["a2", "b1"]
    assert await parcels_seen_by(world, "crewman") == ["a1", "a2", "b1"]
    assert (await office.post(URL, **form)).notice == "All of that was granted already."


async def test_a_users_page_leads_to_the_grant_where_it_is_changed_and_revoked(world, office):
    nobody = world.user("nobody").id
    done = await office.post(URL, who=f"user:{nobody}", role_id=role_id(world, "Viewer"), where="tenant")
    [grant] = world.view.grants.where(user_id=nobody)
    grant_page = f"/admin/grants/{grant.id}/"
    assert len((await office.get(done.location)).find("a", href=grant_page, text="Viewer on the whole tenant")) == 2
    await office.post(grant_page, role_id=role_id(world, "Contributor"))
    assert "B With its 1 parcel view add edit Contributor on the whole tenant" in (await office.get(done.location)).text
    await office.post("/admin/grants/", ids=grant.id, step="delete", confirmed="yes")
    assert (await (await world.as_("nobody")).get("Farm/")).status == 403


async def test_an_incomplete_or_partly_foreign_choice_keeps_its_ticks_and_grants_nothing(world, office):
    who, parcel, before = f"user:{world.user('nobody').id}", f"parcel:{world.ids['b1']}", stored(world)
    page = await office.post(URL, who=who, where=parcel)
    assert (page.status, "Choose a role" in page.text) == (400, True)
    assert (page.ticked("who"), page.ticked("where")) == ([who], [parcel])
    page = await office.post(URL, who=who, role_id=role_id(world, "Viewer"), where=[parcel, f"farm:{world.ids['C']}"])
    assert (page.status, page.ticked("role_id")) == (404, [role_id(world, "Viewer")])
    assert stored(world) == before


async def test_a_search_finds_what_a_long_list_leaves_out_and_loses_no_tick(world, office):
    def crowd(draft):
        for n in range(100):
            users.create(draft, {"username": f"hand{n:02}", "tenant_id": world.tenant_id("olives")})
            groups.create(draft, {"name": f"team{n}", "tenant_id": world.tenant_id("olives")})
            draft.put(Parcel(id=new_id(), name=f"plot-{n}", farm_id=world.ids["B"], synced_at=1))

    await world.change(crowd)
    page = await office.get(URL)
    assert len(labels(page, "who")) == picker.GROUPS_SHOWN + picker.SHOWN
    assert labels(page, "where") == ["the whole tenant", "A", "a1", "a2", "B", "b1", *(f"plot-{n}" for n in range(29))]
    ticks = {"who": f"user:{world.user('viewer').id}", "where": f"parcel:{world.ids['a1']}"}
    page = await office.post(URL, search="who", find_who="HAND99", find_where="plot 99", **ticks)
    assert labels(page, "who") == ["hand99", "viewer"]
    assert labels(page, "where") == ["the whole tenant", "A", "a1", "B", "plot-99"]
    assert {name: page.ticked(name)[0] for name in ticks} == ticks


async def test_a_platform_admin_chooses_the_tenant_first(world):
    admin = await signed_in(world, "admin")
    assert (await admin.get(URL)).find("select", name="tenant")
    assert labels(await admin.get(f"{URL}?tenant={world.tenant_id('bees')}"), "where") == [
        "the whole tenant",
        "C",
        "c1",
    ]


async def test_a_grant_whose_farm_has_left_is_shown_as_dormant(world, office):
    await world.change(tenants.assign_farms, [world.ids["B"]], None)
    assert (await office.get("/admin/grants/?q=mixed")).text.count("Dormant") == 1


async def test_a_dormant_grant_takes_the_same_end_twice(world):
    await world.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
    grant = next(one for one in world.view.grants if one.scope_id == world.ids["B"])
    given = [await world.change(grants.update, grant.id, {"expires_at": "2099-01-01"}) for _ in range(2)]
    assert given[0] == given[1] != grant
