"""A caller's rights and sight are kept, and must still be what `decide` would say afresh."""

import random

import pytest
from msgspec.structs import replace

from gatekeeper.core.access.callers import Callers, caller_for
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.access.sight import Home
from gatekeeper.core.access.viewing import sight_of
from gatekeeper.core.directory import grants, roles, tenants, users
from gatekeeper.core.directory.authority import can_sign_in
from gatekeeper.core.memory.state import State
from gatekeeper.stores.records import ACTIONS, ApiKey, Farm, Grant, Parcel, Role, Service, Tenant, User

TENANTS, USERS, GROUPS, ROLES, FARMS, PARCELS, GRANTS = (
    [f"{kind}{number}" for number in range(count)]
    for kind, count in (("t", 2), ("u", 4), ("g", 2), ("r", 2), ("f", 4), ("p", 6), ("x", 14))
)


def any_record(pick):
    """Also such as the directory would refuse: imports and moves leave those behind."""

    def rarely():
        return pick.random() < 0.12

    def actions():
        return tuple(action for action in ACTIONS if not rarely())

    scope_type = pick.choice(["tenant", "farm", "farm", "parcel", "parcel", "parcel"])
    grant = Grant(
        id=pick.choice(GRANTS),
        tenant_id=pick.choice(TENANTS),
        role_id=pick.choice(ROLES),
        scope_type=scope_type,
        scope_id=pick.choice({"tenant": [""], "farm": FARMS, "parcel": PARCELS}[scope_type]),
        **pick.choice([{"user_id": pick.choice(USERS)}, {"group_id": pick.choice(GROUPS)}]),
    )
    name = pick.choice(USERS)
    user = User(
        id=name,
        username=name,
        email="",
        tenant_id=None if rarely() else pick.choice(TENANTS),
        group_ids=tuple(pick.sample(GROUPS, pick.randrange(3))),
        active=not rarely(),
        **{flag: rarely() for flag in ("platform_admin", "tenant_admin", "read_only")},
    )
    service = Service(
        id="FC",
        code="FC",
        name="Calendar",
        proxy_name="fc",
        access="open" if rarely() else "scoped",
        tenant_ids=(TENANTS[0],) if rarely() else None,
    )
    return pick.choice(
        [
            *[grant] * 3,
            user,
            service,
            Tenant(id=(code := pick.choice(TENANTS)), code=code, name=str(pick.random()), active=not rarely()),
            Role(id=(role := pick.choice(ROLES)), tenant_id="t0", service_id="FC", name=role, actions=actions()),
            Farm(id=pick.choice(FARMS), tenant_id=None if rarely() else pick.choice(TENANTS), gone=rarely()),
            *[Parcel(id=pick.choice(PARCELS), farm_id=pick.choice(FARMS), gone=rarely())] * 2,
            ApiKey(id="k", user_id=USERS[0], name="", secret_hash="", actions=actions()),
        ]
    )


def homes_in(view):
    farms = [farm for farm in view.farms if not farm.gone]
    parcels = [(farm, parcel) for farm in farms for parcel in view.parcels.where(farm_id=farm.id) if not parcel.gone]
    return [Home(farm.tenant_id, farm.id) for farm in farms] + [Home(f.tenant_id, f.id, p.id) for f, p in parcels]


@pytest.mark.parametrize("seed", range(4))
def test_after_any_change_each_sight_is_what_decide_says(seed):
    pick, state = random.Random(seed), State(None, 1)
    view, callers, seen = state.view, Callers(state), set()
    for _ in range(1200):
        record = any_record(pick)
        state._apply(*(([], [(record.kind, record.id)]) if pick.random() < 0.1 else ([record], [])))
        for user, key in [*((user, None) for user in view.users), *((view.users.get("u0"), k) for k in view.api_keys)]:
            kept, service = callers.get(user.id if user else "u0", key), view.services.get("FC")
            assert (kept is not None) == (user is not None and can_sign_in(view, user))
            if kept is None or service is None:
                continue
            fresh, sight, homes = caller_for(view, user, key), sight_of(view, kept, service), homes_in(view)
            assert (kept.user, kept.tenant, kept.key) == (fresh.user, fresh.tenant, fresh.key)
            assert set(kept.rights_on("FC").all) == set(fresh.rights_on("FC").all)
            for home, covered in zip(homes, sight.covers(homes), strict=True):
                kind = "parcel" if home.parcel_id else "farm"
                target = Target(service, kind, home.tenant_id, home.farm_id, home.parcel_id)
                assert covered == decide(fresh, "view", target).allowed
                if kind == "farm" and not covered:
                    outlined = decide(fresh, "view", replace(target, kind="farm_outline")).allowed
                    assert outlined == (home.farm_id in sight.outlines)
                seen.add((kind, covered, bool(sight.farms), bool(sight.parcels)))
    assert {("parcel", True, False, True), ("parcel", True, True, False), ("farm", False, False, True)} <= seen


def put(world, record, **changes):
    return world.change(lambda draft: draft.put(replace(record, **changes)))


def viewers_grant(world):
    [grant] = world.view.grants.where(user_id=world.user("viewer").id)
    return grant


CHANGES = {
    "a user's name": (lambda w: w.change(users.update, w.user("plot").id, {"first_name": "P"}), {"plot"}),
    "a grant": (lambda w: w.change(grants.delete, viewers_grant(w).id), {"viewer"}),
    "a role": (lambda w: w.change(roles.update, viewers_grant(w).role_id, {"name": "Guest"}), {"viewer", "crewman"}),
    "a tenant": (lambda w: w.change(tenants.update, w.tenant_id("bees"), {"name": "Bees"}), {"bees_admin"}),
    "a farm's owner": (lambda w: w.change(tenants.assign_farms, [w.ids["A"]], None), {"viewer", "crewman", "plot"}),
    "another farm's owner": (lambda w: w.change(tenants.assign_farms, [w.ids["B"]], None), set()),
    "a farm's name": (lambda w: put(w, w.view.farms[w.ids["A"]], name="Z"), set()),
    "a parcel's farm": (lambda w: put(w, w.view.parcels[w.ids["a1"]], farm_id=w.ids["B"]), {"plot"}),
    "a new parcel": (lambda w: put(w, w.view.parcels[w.ids["a1"]], id="new"), set()),
}


@pytest.mark.parametrize("change", CHANGES)
async def test_a_change_touches_only_whom_it_concerns(world, change):
    def callers():
        names = ("viewer", "crewman", "plot", "olives_admin", "bees_admin")
        return {name: world.gateway.callers.get(world.user(name).id) for name in names}

    before, (make, concerned) = callers(), CHANGES[change]
    await make(world)
    assert {name for name, caller in callers().items() if caller is not before[name]} == concerned


async def test_the_homes_that_are_kept_are_few_and_serve_every_caller(world, monkeypatch):
    monkeypatch.setattr("gatekeeper.core.farms.lists.home_cache.MAX_HOMES", 3)
    for parcel, user, kept in (("a1", "viewer", 1), ("a2", "plot", 2), ("b1", "bees_admin", 3)):
        world.plant("FarmCrops", parcel)
        await (await world.as_(user)).get("FarmCrops/")
        assert len(world.gateway.catalog.homes) == kept
    world.plant("FarmCrops", "c1")
    assert len((await (await world.as_("viewer")).get("FarmCrops/")).records) == 2
    assert len(world.gateway.catalog.homes) <= 3
