import pytest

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
        f"olives,ZOE,b@example.org,{PASSWORD}": "'ZOE' is already taken",
        f"olives,c,viewer@example.org,{PASSWORD}": "'viewer@example.org' is already taken",
        f"olives,d,nowhere,{PASSWORD}": "Enter an email address",
        "olives,e,e@example.org,tiny": "at least 10 characters",
        "olives,,f@example.org": "no username, password",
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
        await load(world, ZOE, ZOE.replace("Olives", "olivs"), actor=Actor("bees_admin", world.user("bees_admin").id))
    assert raised.value.lines == ["Row 2: There is no tenant 'Olives'.", "Row 3: There is no tenant 'olivs'."]
