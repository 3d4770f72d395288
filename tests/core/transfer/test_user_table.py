import pytest

from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.errors import Mistakes
from gatekeeper.core.memory.draft import COMMAND_LINE, Actor
from gatekeeper.core.transfer import user_table
from tests.support.gateways import PASSWORD

HEADER = "tenant_code,username,email,password,first_name,last_name"
ZOE = f"Olives,zoe,zoe@example.org,{PASSWORD},Zoë,Müller"


def load(world, *rows, actor=COMMAND_LINE, tenant_admins=False, dry_run=False):
    sheet = user_table.read("\n".join([HEADER, *rows]).encode(), "users.csv")
    return user_table.load(world.gateway, actor, sheet, tenant_admins, dry_run)


@pytest.mark.parametrize("tenant_admins", [False, True])
async def test_an_imported_user_signs_in(world, tenant_admins):
    await load(world, ZOE, tenant_admins=tenant_admins, dry_run=True)
    assert world.user("zoe") is None
    await load(world, ZOE, tenant_admins=tenant_admins)
    zoe = world.user("zoe")
    assert (zoe.tenant_id, zoe.first_name, zoe.last_name) == (world.tenant_id("olives"), "Zoë", "Müller")
    assert zoe.tenant_admin == tenant_admins
    assert (await world.anonymous.post("/api/login/", {"username": "zoe", "password": PASSWORD})).status == 200


async def test_every_bad_row_is_named_and_no_row_is_stored(world):
    rows = {
        f"olivs,a,a@example.org,{PASSWORD}": "Did you mean olives?",
        f"olives,PLOT,b@example.org,{PASSWORD}": "'PLOT' is already taken",
        f"olives,c,viewer@example.org,{PASSWORD}": "'viewer@example.org' is already taken",
        f"olives,d,nowhere,{PASSWORD}": "Enter an email address",
        "olives,e,e@example.org,tiny": "at least 10 characters",
        "olives,,,,Fay": "It has no username or email.",
        f"olives,g,g@example.org, {PASSWORD}": "begins or ends with a space",
        f"olives,h\u200b,h@example.org,{PASSWORD}": "username holds a line break or an invisible character",
        "olives,i,i@example.org,1.23457E+11": "a spreadsheet has rounded",
    }
    with pytest.raises(Mistakes) as raised:
        await load(world, ZOE, *rows)
    for number, (line, said) in enumerate(zip(raised.value.lines, rows.values(), strict=True), 3):
        assert line.startswith(f"Row {number}: ")
        assert said in line
    assert PASSWORD not in raised.value.message
    assert world.user("zoe") is None


async def test_a_tenant_admin_learns_nothing_of_another_tenant(world):
    with pytest.raises(Mistakes) as raised:
        await load(
            world, ZOE, ZOE.replace("Olives,zoe", "olivs,zed"), actor=Actor("bees_admin", world.user("bees_admin").id)
        )
    assert raised.value.lines == ["Row 2: There is no tenant 'Olives'.", "Row 3: There is no tenant 'olivs'."]


def import_table(world, text, actor=COMMAND_LINE, dry_run=False, **options):
    sheet = user_table.read(text.encode(), "users.csv")
    return user_table.import_users(world.gateway, actor, sheet, False, dry_run, **options)


async def test_email_and_password_are_optional_and_no_password_gives_a_link(world):
    table = f"Tenant,username,email,password\nolives,ana,,{PASSWORD}\nolives,bo,,\nolives,cy,cy@example.org,"
    assert (await import_table(world, table, dry_run=True)).links("") == []
    assert list(world.view.links) == []
    outcome = await import_table(world, table)
    assert [(user.username, user.password_hash) for user, _ in outcome.links("")] == [("bo", ""), ("cy", "")]
    assert (await world.anonymous.post("/api/login/", {"username": "ana", "password": PASSWORD})).status == 200
    for user, link in outcome.links(""):
        assert links.find(world.view, link.removeprefix("/set-password/?token="), setup=False).user_id == user.id


async def test_a_tenant_is_found_by_its_code_before_its_name(world):
    await world.apply(tenants=[{"code": "one", "name": "bees"}, {"code": "two", "name": "Beekeepers"}])
    outcome = await import_table(world, "tenant,username\n olive  GROWERS ,a\nbees,b\n,c", tenant="two")
    assert [world.view.tenants[user.tenant_id].code for user in outcome.created] == ["olives", "bees", "two"]
    with pytest.raises(Mistakes) as raised:
        await import_table(world, "tenant,username\nBeekeepers,d\n,e\nOlive grower,f")
    several, none, misspelt = raised.value.lines
    assert several == "Row 2: Several tenants are named 'Beekeepers'. Give the code of one: bees, two."
    assert none.startswith("Row 3: It has no tenant.")
    assert misspelt.endswith("Did you mean Olive growers?")


async def test_a_tenant_admin_needs_only_usernames_and_finds_no_other_tenant_by_name(world):
    actor = Actor("bees_admin", world.user("bees_admin").id)
    assert (await import_table(world, "Username\nana", actor)).created[0].tenant_id == world.tenant_id("bees")
    with pytest.raises(Mistakes) as raised:
        await import_table(world, "tenant,username\nOlive growers,bo", actor)
    assert raised.value.lines == ["Row 2: There is no tenant 'Olive growers'."]


async def test_a_name_that_was_garbled_before_it_was_saved_is_refused(world):
    names = ["Wa??sa", "Micha?", "????", "MÃ¼ller", "DÄ…browska", "M\ufffdller"]
    rows = [f"u{number},{name}" for number, name in enumerate([*names, "ÅSA", "JOÃO", "Île", "?"])]
    with pytest.raises(Mistakes) as raised:
        await import_table(world, "\n".join(["username,surname", *rows]), tenant="bees")
    assert [line.split("'")[1] for line in raised.value.lines] == names


async def test_a_state_column_of_ones_own_is_not_taken_for_the_exports(world):
    outcome = await import_table(world, "username,state\nana,Disabled", tenant="bees")
    assert outcome.created[0].active


async def test_a_namesake_in_another_tenant_is_not_taken_for_an_exported_user(world):
    await import_table(world, "username\nana", tenant="bees")
    export = "id,username,tenant,kind,state\n1,ana,{},User,Active"
    assert (await import_table(world, export.format("bees"))).notes == ["Here already, and left unchanged: ana."]
    with pytest.raises(Mistakes, match="already taken"):
        await import_table(world, export.format("olives"))


def test_a_row_with_other_separators_does_not_become_a_username():
    with pytest.raises(Mistakes) as raised:
        user_table.read(f"username,password\nana;{PASSWORD}\nbo".encode(), "users.csv")
    assert raised.value.lines == ["Row 2: its cells are not separated as the header's are."]
