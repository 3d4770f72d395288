"""The rules on tenants, users, groups, roles, grants and services."""

import asyncio

import pytest

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.directory import grants, groups, roles, services, tenants, users
from gatekeeper.core.errors import Forbidden, Invalid, NotFound, Taken
from gatekeeper.core.memory.draft import Actor
from gatekeeper.stores.records import fold
from tests.support.mongod import on_both_stores


def as_user(world, name, edit, *arguments):
    return world.gateway.state.change(Actor(name, world.user(name).id), edit, *arguments)


def viewer_role(world, code):
    return world.view.roles.named(world.tenant_id(code), "FC", "Viewer").id


async def test_a_new_tenant_has_three_roles(world):
    tenant = await world.change(tenants.create, {"code": "figs", "name": "Figs"})
    assert {role.name: set(role.actions) for role in world.view.roles.where(tenant_id=tenant.id)} == {
        "Viewer": {"view"},
        "Contributor": {"view", "add", "edit"},
        "Manager": {"view", "add", "edit", "delete"},
    }


async def test_names_and_emails_share_one_namespace_whatever_their_case_or_encoding(world):
    await world.change(users.create, {"username": "zoë@home", "email": "zoë@home"})
    for fields in (
        {"username": "ZOE\u0308@home"},
        {"username": "new", "email": "Zoë@Home"},
        {"username": "ｖｉｅｗｅｒ"},
    ):
        with pytest.raises(Taken):
            await world.change(users.create, fields)


async def test_the_last_active_platform_admin_stays(world):
    admin, olives = world.user("admin").id, world.tenant_id("olives")
    await world.change(users.update, admin, {"tenant_id": olives})
    await world.apply(users=[{"username": "retired", "platform_admin": True, "active": False}])
    for step in [
        (users.delete, admin),
        (users.update, admin, {"active": False}),
        (users.update, admin, {"platform_admin": False}),
        (tenants.update, olives, {"active": False}),
    ]:
        with pytest.raises(Invalid, match="last active platform admin"):
            await world.change(*step)
    await world.change(tenants.delete, olives)
    assert (world.user("admin").tenant_id, world.user("viewer")) == (None, None)


@on_both_stores
async def test_two_admins_on_two_gateways_cannot_both_step_down(start):
    first, second = await start(), await start()
    for _ in range(5):
        await first.apply(users=[{"username": name, "platform_admin": True} for name in ("one", "two")])
        steps = (
            gateway.change(users.update, first.user(name).id, {"platform_admin": False})
            for gateway, name in ((first, "one"), (second, "two"))
        )
        outcomes = await asyncio.gather(*steps, return_exceptions=True)
        assert sum(isinstance(outcome, Invalid) for outcome in outcomes) == 1


async def test_a_grant_stays_within_one_tenant(world):
    sound = {
        "role_id": viewer_role(world, "olives"),
        "user_id": world.user("nobody").id,
        "scope_type": "farm",
        "scope_id": world.ids["A"],
    }
    for changes in [
        {"role_id": viewer_role(world, "bees")},
        {"user_id": world.user("loner").id},
        {"scope_id": world.ids["C"]},
        {"scope_type": "parcel", "scope_id": world.ids["c1"]},
    ]:
        with pytest.raises(Invalid):
            await world.change(grants.create, sound | changes)
        with pytest.raises(NotFound):
            await as_user(world, "olives_admin", grants.create, sound | changes)
    assert await as_user(world, "olives_admin", grants.create, sound) == await world.change(grants.create, sound)


async def test_a_user_who_changes_tenant_leaves_groups_and_grants_behind(world):
    for name in ("crewman", "viewer"):
        await world.change(users.update, world.user(name).id, {"tenant_id": world.tenant_id("bees")})
        assert (await (await world.as_(name)).get("Farm/")).status == 403
    assert world.user("crewman").group_ids == ()


async def test_deleting_takes_dependants_along(world):
    await world.apply(
        services=[{"code": "FILES"}, {"code": "RP", "tenants": ["bees"]}],
        roles=[{"tenant": "olives", "service": "FILES", "name": "Reader", "actions": ["view"]}],
        grants=[{"user": "nobody", "service": "FILES", "role": "Reader", "scope": "tenant"}],
    )
    view, olives = world.view, world.tenant_id("olives")
    for step, grants_left in [
        ((services.delete, view.services.named("code", "FILES").id), 6),
        ((groups.delete, view.groups.named(olives, "crew").id), 5),
        ((users.delete, world.user("plot").id), 4),
        ((roles.delete, viewer_role(world, "olives")), 2),
    ]:
        await world.change(*step)
        assert len(view.grants) == grants_left
    assert world.user("crewman").group_ids == ()
    await world.change(tenants.delete, world.tenant_id("bees"))
    assert view.services["RP"].tenant_ids == ()  # closed to all, not open to all


async def test_an_admin_s_powers_are_those_of_the_moment(world):
    await world.change(users.update, world.user("olives_admin").id, {"tenant_admin": False})
    with pytest.raises(Forbidden):
        await as_user(world, "olives_admin", users.create, {"username": "new"})


async def test_links_and_keys_die_when_their_user_leaves_the_tenant_admin_s_reach(world):
    viewer = world.user("viewer").id
    secret = await as_user(world, "olives_admin", links.for_password, viewer, 1)
    await as_user(world, "olives_admin", api_keys.create, viewer, "kept by the admin")
    await world.change(users.update, viewer, {"tenant_admin": True})
    assert len(world.view.api_keys) == len(world.view.links) == 1
    await world.change(users.update, viewer, {"platform_admin": True})
    assert len(world.view.api_keys) == 0
    with pytest.raises(NotFound):
        await world.change(links.set_password, secret, "a hash")


async def test_an_admin_s_session_alone_cannot_replace_their_own_credentials(world):
    own = world.user("admin").id
    for step in [(users.set_password, own, "a hash"), (links.for_password, own, 1), (second_factor.reset, own)]:
        with pytest.raises(Forbidden, match="account page"):
            await as_user(world, "admin", *step)


def test_text_longer_than_any_name_is_not_normalised():
    """That would take minutes for a megabyte of these accents."""
    assert fold("e\u0301" * 150) == "é" * 150
    assert fold("A" + "\u0301\u0316" * 1000) == "a" + "\u0301\u0316" * 1000
