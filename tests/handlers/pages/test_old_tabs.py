"""A form saves only what was changed in it, or says that the record has changed."""

import pytest

from gatekeeper.core.directory import grants, groups, roles, services, tenants, users
from gatekeeper.handlers.pages.console.sections.users import Users
from gatekeeper.handlers.pages.edits import BEGAN_WITH
from tests.handlers.pages.probing import own_ids
from tests.handlers.pages.visitor import signed_in, stored


@pytest.fixture
def admin(io_loop, world):
    return io_loop.run_sync(lambda: signed_in(world, "admin"))


async def old_tab(admin, kind, record_id):
    url = f"/admin/{kind}s/{record_id}/"
    return url, (await admin.get(url)).form("Save")


async def test_an_untouched_form_of_any_kind_undoes_nothing(world, admin):
    own = await own_ids(world) | {"user": world.user("crewman").id, "service": "WD"}
    manager = world.view.roles.named(own["tenant"], "FC", "Manager").id
    await world.change(services.update, "WD", {"view_posts": ("a/", "b/")})
    for kind, update, fields in [
        ("tenant", tenants.update, {"name": "Other", "code": "other"}),
        ("group", groups.update, {"name": "other"}),
        ("role", roles.update, {"actions": ("view", "delete")}),
        ("grant", grants.update, {"role_id": manager}),
        ("service", services.update, {"access": "roles", "tenant_ids": (own["tenant"],), "view_posts": ("c/",)}),
        ("user", users.update, {"tenant_id": world.tenant_id("bees"), "read_only": True, "may_register": ("pdm",)}),
    ]:
        url, form = await old_tab(admin, kind, own[kind])
        newer = await world.change(update, own[kind], fields)
        assert (await admin.post(url, **form)).notice == "Saved.", kind
        assert world.view.tables[kind][own[kind]] == newer


async def test_each_box_of_a_list_is_a_change_of_its_own(world, admin):
    role_id = (await own_ids(world))["role"]  # view, add and edit
    url, form = await old_tab(admin, "role", role_id)
    await world.change(roles.update, role_id, {"actions": ("view", "add")})
    await admin.post(url, **form | {"actions": ["view", "edit", "delete"]})
    assert world.view.roles[role_id].actions == ("delete", "view")


async def test_two_changes_to_one_field_are_told_of_and_the_second_save_stands(world, admin):
    user_id = world.user("olives_admin").id
    url, form = await old_tab(admin, "user", user_id)
    newer = await world.change(users.update, user_id, {"last_name": "Kowalska", "tenant_admin": False})
    page = await admin.post(url, **form | {"last_name": "Nowak", "first_name": "Ewa"})
    assert (page.status, list(page.errors), world.view.users[user_id]) == (409, ["last_name"], newer)
    assert "“Kowalska”" in page.errors["last_name"]
    await admin.post(url, **page.form("Save"))
    user = world.view.users[user_id]
    assert (user.first_name, user.last_name, user.tenant_admin) == ("Ewa", "Nowak", False)


@pytest.mark.parametrize("step", ["a mistake", "a question"])
async def test_a_change_made_during_a_second_step_stays_too(world, admin, step):
    user_id = world.user("olives_admin").id
    url, form = await old_tab(admin, "user", user_id)
    typed = {"email": "nowhere"} if step == "a mistake" else {"tenant_id": world.tenant_id("bees")}
    form = (await admin.post(url, **form | typed)).form("Save")
    await world.change(users.update, user_id, {"tenant_admin": False})
    assert (await admin.post(url, **form | {"email": "ewa@example.org"})).notice == "Saved."
    assert (world.view.users[user_id].email, world.view.users[user_id].tenant_admin) == ("ewa@example.org", False)


async def test_a_change_that_lands_while_the_form_is_being_saved_stays(world, admin, monkeypatch):
    user_id, save = world.user("olives_admin").id, Users.save

    async def overtaken(section, record):
        await world.change(users.update, user_id, {"tenant_admin": False})
        return await save(section, record)

    monkeypatch.setattr(Users, "save", overtaken)
    url, form = await old_tab(admin, "user", user_id)
    page = await admin.post(url, **form | {"last_name": "Nowak"})
    assert (page.status, "changed elsewhere" in page.text) == (409, True)
    assert (await admin.post(url, **page.form("Save"))).notice == "Saved."
    assert (world.view.users[user_id].last_name, world.view.users[user_id].tenant_admin) == ("Nowak", False)


async def test_a_garbled_form_saves_nothing(world, admin):
    url, form = await old_tab(admin, "user", world.user("viewer").id)
    before = stored(world)
    for junk in ("", "[1]", '{"username": 1}', b'{"a": ["\xff"]}', "[" * 5000):
        assert (await admin.post(url, **form | {BEGAN_WITH: junk, "last_name": "Nowak"})).status == 400
    assert stored(world) == before
