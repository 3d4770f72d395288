"""The audit trail, read through the admin API."""

import pytest

from gatekeeper.core.audit.trail import REFUSALS_KEPT
from gatekeeper.core.directory import tenants, users
from gatekeeper.core.errors import Taken
from gatekeeper.core.operations import background
from gatekeeper.stores import search
from gatekeeper.stores.records import AuditEntry
from tests.support.gateways import PASSWORD
from tests.support.http import Client, eventually
from tests.support.mongod import on_both_stores
from tests.support.stores import entry as make_entry
from tests.support.stores import put

pytestmark = on_both_stores


async def entries(world, query="", reader="admin"):
    await world.gateway.trail.flush()
    return (await (await world.client(reader)).get(f"/api/admin/audit/?limit=1000&{query}")).json["results"]


async def entry_of(world, answer):
    [entry] = await eventually(lambda: entries(world, f"search={answer.headers['X-Request-ID']}"))
    return entry


async def test_a_change_says_who_and_what_before_and_after(world):
    olives = await world.client("olives_admin")
    entry = await entry_of(
        world, await olives.patch(f"/api/admin/users/{world.user('viewer').id}/", {"read_only": True})
    )
    assert (entry["event"], entry["actor"], entry["target"], entry["address"]) == (
        "user.updated",
        "olives_admin",
        "viewer",
        "127.0.0.1",
    )
    assert entry["after"] == entry["before"] | {"read_only": True} != entry["before"]


async def test_sign_ins_writes_and_refusals_are_there_by_request_id(world):
    editor, post = await world.as_("editor"), world.anonymous.post
    for answer, event, actor in [
        (await post("/api/login/", {"username": "viewer", "password": PASSWORD}), "sign_in.succeeded", "viewer"),
        (await post("/api/login/", {"username": "viewer", "password": "wrong"}), "sign_in.failed", "viewer"),
        (await editor.patch(f"Farm/{world.ids['A']}/", {"name": "x"}), "proxy.write", "editor"),
        (await editor.patch(f"Farm/{world.ids['C']}/", {"name": "x"}), "refused.scope_missing", "editor"),
        (await editor.get(f"Farm/{world.ids['C']}/"), "refused.not_found", "editor"),
    ]:
        entry = await entry_of(world, answer)
        assert (entry["event"], entry["actor"], entry["tenant_id"]) == (event, actor, world.tenant_id("olives"))


async def test_it_holds_no_secret(world):
    admin = await world.client("admin")
    await admin.post("/api/admin/users/", {"username": "new", "password": PASSWORD})
    await world.anonymous.post("/api/login/", {"username": PASSWORD, "password": "new"})
    key = (await admin.post("/api/keys/", {"name": "script", "current_password": PASSWORD})).json
    trail = str(await entries(world))
    assert "api_key.created" in trail and "'new'" in trail
    assert not any(
        secret in trail for secret in (PASSWORD, "argon2", key["key"], world.view.api_keys[key["id"]].secret_hash)
    )


async def test_a_refused_change_leaves_no_entry_for_its_first_half(world):
    with pytest.raises(Taken):
        await world.change(lambda draft: [users.create(draft, {"username": name}) for name in ("first", "viewer")])
    assert (await entries(world, "search=first"), world.user("first")) == ([], None)


async def test_a_flood_of_refusals_is_counted(world):
    nobody = await world.as_("nobody")
    world.gateway.trail.close_floods()
    for _ in range(60):
        await nobody.get("Farm/")
    world.gateway.trail.close_floods()

    async def all_counted():
        found = await entries(world, "category=refusal")
        return sum(entry["count"] for entry in found) == 60 and found

    assert len(await eventually(all_counted)) == REFUSALS_KEPT + 1


async def test_a_tenant_admin_reads_only_their_tenant_and_no_outsider_s_name(world):
    await (await world.client("admin")).patch(f"/api/admin/users/{world.user('bees_admin').id}/", {"first_name": "B"})
    await world.change(tenants.assign_farms, [world.ids["A"]], world.tenant_id("bees"))
    await world.apply(users=[{"username": "outsider", "platform_admin": True}])
    await (await world.client("outsider")).patch(f"/api/admin/users/{world.user('bees_admin').id}/", {"last_name": "B"})
    assert await entries(world, "search=outsider", "bees_admin") == []
    await world.change(users.delete, world.user("outsider").id)
    found = await entries(world, f"tenant_id={world.tenant_id('olives')}", "bees_admin")
    assert {entry["tenant_id"] for entry in found} == {world.tenant_id("bees")}
    assert [(e["actor"], e["address"]) for e in found if e["event"] == "user.updated"] == [
        ("(outside this tenant)", "")
    ] * 2
    assert not any(text in str(found) for text in (world.tenant_id("olives"), world.user("admin").id))


async def test_a_tenant_admin_s_search_for_an_outsider_asks_the_store_once_and_gives_nothing_away(world, monkeypatch):
    store, asked = world.gateway.state.store, []
    bees, audit = await world.client("bees_admin"), store.audit
    outside = {"tenant_id": world.tenant_id("bees"), "actor": "outsider", "from_outside": True}
    monkeypatch.setattr(store, "audit", lambda query: asked.append(query) or audit(query))

    async def found():
        return [one["id"] for one in (await bees.get("/api/admin/audit/?limit=2&search=outsider")).json["results"]]

    await put(store, audit=[make_entry(f"1{n}", **outside) for n in range(9)])
    await put(store, audit=[make_entry("0", **outside, target="Outsíder")])
    assert (await found(), len(asked)) == (["0"], 1)

    monkeypatch.setattr(search, "stored_text", AuditEntry.search_text)  # as a gateway of format 1 writes
    await put(store, audit=[make_entry(f"2{n}", **outside) for n in range(9)])
    assert await found() == ["0"]


async def test_pages_follow_each_other_and_old_entries_go(make_world):
    world = await make_world(audit={"retention_days": 1e-9})
    admin, paged, url = await world.client("admin"), [], f"{world.url}/api/admin/audit/?limit=7&category=change"
    while url:
        page = (await Client(url, admin.token).get("")).json
        paged, url = paged + page["results"], page["next"]
    assert paged == await entries(world, "category=change") and len(paged) > 57
    await background.purge(world.gateway)
    assert await entries(world, "category=change") == []
