"""The admin API."""

from tests.support.gateways import PASSWORD
from tests.support.http import Client
from tests.support.mongod import on_both_stores
from tests.support.world import CALENDAR, id_of


def admin_of(world, name="admin"):
    return world.client(name, "/api/admin/")


async def created(client, path, **fields):
    answer = await client.post(path, fields)
    assert answer.status == 201, answer.text
    return answer.json


@on_both_stores
async def test_a_script_sets_up_a_tenant_and_takes_it_down(world):
    admin = await admin_of(world)
    tenant = await created(admin, "tenants/", code="figs", name="Fig growers")
    assert (await admin.post(f"tenants/{tenant['id']}/farms/", {"farm_ids": [world.ids["B"]]})).status == 204
    group = await created(admin, "groups/", tenant_id=tenant["id"], name="pickers")
    user = await created(
        admin, "users/", username="picker", password=PASSWORD, tenant_id=tenant["id"], group_ids=[group["id"]]
    )
    role = await created(admin, "roles/", tenant_id=tenant["id"], service_id="FC", name="Looker", actions=["view"])
    grant = await created(
        admin, "grants/", role_id=role["id"], group_id=group["id"], scope_type="farm", scope_id=world.ids["B"]
    )
    assert not any("password" in name for name in user)

    token = (await world.anonymous.post("/api/login/", {"username": "picker", "password": PASSWORD})).json["access"]
    picker = Client(world.url + CALENDAR, token)
    assert [id_of(farm) for farm in (await picker.get("Farm/")).records] == [world.ids["B"]]
    assert (await admin.delete(f"grants/{grant['id']}/")).status == 204
    assert (await picker.get("Farm/")).status == 403
    assert (await admin.delete(f"tenants/{tenant['id']}/")).status == 204
    assert (await picker.get("Farm/")).status == 401
    for kind, record in {"users": user, "groups": group, "roles": role, "tenants": tenant}.items():
        assert (await admin.get(f"{kind}/{record['id']}/")).status == 404
    assert world.view.farms[world.ids["B"]].tenant_id is None


async def test_patch_changes_only_what_it_names(world):
    admin, viewer, path = await admin_of(world), await world.client("viewer"), f"users/{world.user('viewer').id}/"
    before = (await admin.get(path)).json
    assert (await admin.patch(path, {"first_name": "Vi", "id": "other", "password_hash": "x"})).json == before | {
        "first_name": "Vi"
    }
    assert (await viewer.get("/api/me/")).status == 200
    assert (await admin.patch(path, {"password": "another password"})).status == 200
    assert (await viewer.get("/api/me/")).status == 401


async def test_a_mistake_names_its_field(world):
    admin = await admin_of(world)
    for path, body, status, field in [
        ("users/", {"username": "VIEWER"}, 409, "username"),
        ("users/", {"username": "viewer@example.org"}, 409, "username"),
        ("users/", {"username": "new", "email": "nonsense"}, 400, "email"),
        ("users/", {"username": "new", "tenant_admin": True}, 400, "tenant_id"),
        ("users/", {"username": "new", "platform_admin": True, "read_only": True}, 400, "read_only"),
        ("users/", {"username": "new", "password": "short"}, 400, "password"),
        (
            "roles/",
            {"tenant_id": world.tenant_id("bees"), "service_id": "FC", "name": "x", "actions": []},
            400,
            "actions",
        ),
        ("grants/", {"user_id": world.user("viewer").id}, 400, "scope_type"),
        ("services/", {"code": "NEW", "name": "New", "proxy_name": "FarmCalendar"}, 409, "proxy_name"),
    ]:
        answer = await admin.post(path, body)
        assert (answer.status, field in answer.json) == (status, True), answer.text
    taken = await admin.post("tenants/", {"code": "OLIVES", "name": "x"})
    assert (taken.json["code"], list(taken.json["fields"])) == ("conflict", ["code"])


async def test_lists_are_paged_and_searched(world):
    admin, names, url = await admin_of(world), [], f"{world.url}/api/admin/users/?limit=4"
    while url:
        page = (await Client(url, admin.token).get("")).json
        names, url = names + [user["username"] for user in page["results"]], page["next"]
    assert (names, page["count"]) == (sorted(user.username for user in world.view.users), 11)
    found = (await admin.get(f"users/?search=ADMIN&tenant_id={world.tenant_id('bees')}")).json
    assert [user["username"] for user in found["results"]] == ["bees_admin"]
    assert (await admin.get("users/?limit=1001")).status == 400


async def test_a_tenant_admin_stays_in_the_tenant(world):
    olives = await admin_of(world, "olives_admin")
    user = await created(olives, "users/", username="new")
    assert user["tenant_id"] == world.tenant_id("olives")
    for changes, status in [
        ({"platform_admin": True}, 403),
        ({"may_register": ["pdm"]}, 403),
        ({"tenant_id": None}, 403),
        ({"tenant_id": world.tenant_id("bees")}, 404),
    ]:
        assert (await olives.patch(f"users/{user['id']}/", changes)).status == status
    assert (await olives.get(f"users/{user['id']}/")).json == user
    assert [tenant["code"] for tenant in (await olives.get("tenants/")).json["results"]] == ["olives"]
    assert (await olives.patch("services/FC/", {"access": "open"})).status == 403
