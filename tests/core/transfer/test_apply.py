import re
import tomllib

import pytest

from gatekeeper.core.errors import Mistakes
from gatekeeper.core.files import text
from gatekeeper.core.transfer.apply import apply
from tests.support.files import every_way_of_saving
from tests.support.gateways import PASSWORD
from tests.support.mongod import on_both_stores

FARM, PARCEL = "11111111-1111-4111-8111-111111111111", "22222222-2222-4222-8222-222222222222"
FILE = f"""
[[grants]]
group = "pickers"
service = "FC"
role = "Scout"
scope = "farm:{FARM}"

[[grants]]
user = "ines@example.org"
service = "FC"
role = "manager"
scope = "parcel:{PARCEL}"

[[users]]
username = "ines"
email = "ines@example.org"
first_name = "Inês"
password_env = "HERS"
tenant = "vines"
groups = ["pickers"]

[[roles]]
tenant = "vines"
service = "FC"
name = "Scout"
actions = ["View", "add"]

[[groups]]
tenant = "vines"
name = "pickers"

[[services]]
code = "MAPS"
access = "open"
tenants = ["vines"]

[[tenants]]
code = "vines"
farms = ["{FARM}"]
"""


def run(served, file, dry_run=False):
    return apply(served.gateway, tomllib.loads(file), {"HERS": PASSWORD}, dry_run)


@on_both_stores
async def test_a_file_in_any_order_is_applied_once(start):
    served = await start()
    planned = await run(served, FILE, dry_run=True)
    assert served.user("ines") is None
    assert await run(served, FILE) == planned
    assert {"create tenant vines", "create user ines in vines", "create service MAPS"} < set(planned)
    assert await run(served, FILE) == []

    view = served.view
    granted = {(view.roles[grant.role_id].actions, grant.scope_type, grant.scope_id) for grant in view.grants}
    assert granted == {(("add", "view"), "farm", FARM), (("add", "delete", "edit", "view"), "parcel", PARCEL)}
    assert view.farms[FARM].tenant_id == served.user("ines").tenant_id == view.tenants.named("vines").id
    assert view.services.named("proxy", "maps").tenant_ids == (view.tenants.named("vines").id,)
    assert (await served.anonymous.post("/api/login/", {"username": "ines", "password": PASSWORD})).status == 200


async def test_what_a_file_does_not_name_stays_and_so_does_a_password(start):
    served = await start()
    await run(served, FILE)
    before = served.user("ines")
    changes = await run(served, "[[users]]\nusername = 'INES'\npassword = 'another password'\ngroups = []")
    assert changes == ["update user ines: groups"]
    after = served.user("ines")
    assert (after.password_hash, after.first_name, after.group_ids) == (before.password_hash, "Inês", ())
    assert len(served.view.grants) == 2


async def test_a_role_of_the_same_name_replaces_a_first_one(start):
    served = await start()
    await run(served, FILE.replace("Scout", "viewer"))
    roles = {role.name: role.actions for role in served.view.roles}
    assert (sorted(roles), roles["viewer"]) == (["Contributor", "Manager", "viewer"], ("add", "view"))


@every_way_of_saving
def test_the_file_means_the_same_however_it_was_saved(save, tmp_path):
    (tmp_path / "file.toml").write_bytes(save(FILE))
    assert text.read_toml(tmp_path / "file.toml", 10**6) == tomllib.loads(FILE)


async def test_a_mistake_is_named_by_its_entry_and_changes_nothing(start):
    served = await start()
    revision = served.gateway.state.revision
    for old, new, said in [
        ("[[users]]", "[[user]]", "user: no such section. Did you mean users?"),
        ("[[users]]", "[users]", "users: write each entry under [[users]]"),
        ("first_name", "firstname", "users[1].firstname: no such key. Did you mean first_name?"),
        ('username = "ines"', "", "users[1].username: is missing."),
        ('"View"', '"read"', "roles[1].actions: must be a list, each item one of add, delete, edit, view."),
        ('role = "Scout"', 'role = "Scot"', "Did you mean Scout?"),
        ('["pickers"]', '["picker"]', "users[1] (ines): There is no group in that tenant named 'picker'."),
        ('"HERS"', '"UNSET"', "The variable UNSET is not set."),
        ("password_env", "password", "at least 10 characters"),
        ("password_env", "password_hash", "password_hash must be an argon2 hash"),
        ('password_env = "HERS"', r'password = "long\tenough"', "'single quotes'"),
        ("first_name", "password", "Give only one of"),
        (f"farm:{FARM}", "farm", "grants[1] (pickers): '' is not a UUID."),
        (f"farm:{FARM}", FARM, 'scope must be "tenant"'),
        (f"farm:{FARM}", f"tenant:{FARM}", "names no farm or parcel"),
        ('group = "pickers"', "", "Give either user or group."),
        ("[[tenants]]", "[[tenants]]\ncode = 'VINES'\n[[tenants]]", "names this tenant twice"),
        ("[[tenants]]", f"[[tenants]]\ncode = 'figs'\nfarms = ['{FARM}']\n[[tenants]]", "to two tenants"),
    ]:
        with pytest.raises(Mistakes, match=re.escape(said)):
            await run(served, FILE.replace(old, new))
    assert (served.gateway.state.revision, len(served.view.tenants)) == (revision, 0)


async def test_a_group_name_that_two_tenants_have_needs_its_tenant(start):
    served = await start()
    both = FILE + "[[tenants]]\ncode = 'figs'\n[[groups]]\ntenant = 'figs'\nname = 'pickers'"
    with pytest.raises(Mistakes, match="Several tenants have a group 'pickers'"):
        await run(served, both)
    await run(served, both.replace('group = "pickers"', 'group = "pickers"\ntenant = "vines"'))
    assert {grant.tenant_id for grant in served.view.grants} == {served.view.tenants.named("vines").id}
