"""A tenant's admins choose their users' names and can sign in as them. That must reach nothing that is not theirs."""

from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.directory import admin_access, roles, services, users
from gatekeeper.core.memory.draft import Actor
from gatekeeper.stores.records import Authorization, Owner
from tests.handlers.pages.visitor import signed_in
from tests.leaving.conftest import trail
from tests.leaving.person import HOME, live, log_in
from tests.support.stores import put


async def add(world, name, **fields):
    await world.apply(users=[{"username": name, "tenant": "olives", **fields}])
    return world.user(name)


async def erase(world, user_id, by="olives_admin"):
    return (await (await world.client(by)).post(f"/api/admin/users/{user_id}/erase/")).status


async def test_a_chosen_name_erases_nobody_elses_entry_invitation_or_throttle(world):
    request, bees = "DELETE /api/proxy/wiki/7/", world.tenant_id("bees")

    def write(user):
        world.gateway.trail.note_write(Actor(user.username, user.id), user, request, 204)

    write(world.user("bees_admin"))
    puppet = await add(world, request, email="adviser@example.org", first_name="Answered", last_name="204")
    for user in (world.user("olives_admin"), world.user("bees_admin"), puppet):
        write(user)
    await world.change(invitations.create, {"tenant_id": bees, "email": puppet.email})
    await log_in(world, "unknown", HOME, "guess")
    await log_in(world, "viewer", HOME, "guess")
    await log_in(world, puppet.email, HOME)
    before, failures = await trail(world), set(world.view.login_failures)

    assert await erase(world, puppet.id) == 204
    after = await trail(world)
    changed = {entry.event: entry.actor_id for key, entry in before.items() if after[key] != entry}
    assert changed.keys() <= {"user.created", "user.password_set", "sign_in.succeeded", "proxy.write"}
    assert changed["proxy.write"] == puppet.id
    writes = [(entry.target, entry.detail) for entry in after.values() if entry.event == "proxy.write"]
    assert writes == [(request, "Answered 204.")] * 4
    assert len(world.view.invitations) == 1 and set(world.view.login_failures) == failures
    assert [puppet.id in entry.detail for entry in after.values() if entry.event == "user.erased"] == [True]
    office = await world.client("olives_admin")
    assert (await office.post("/api/admin/users/", {"username": "(erased)"})).status == 400


async def test_what_other_trails_say_of_a_guest_waits_for_a_platform_admin(world):
    user_id, olives = await live(world), world.tenant_id("olives")
    plain, console = await add(world, "plain"), await signed_in(world, "admin")
    before = await trail(world)
    assert [await erase(world, one) for one in (user_id, plain.id)] == [204, 204]
    after = await trail(world)
    assert {entry.tenant_id for key, entry in before.items() if after[key] != entry} == {olives}

    office = await signed_in(world, "olives_admin")
    for name in ("mpapad", "plain"):  # alike, so that they learn nothing of a host
        assert (await office.post("/admin/audit/erase/", username=name)).status == 404
    assert "mkowalczyk" not in (await office.get("/admin/audit/erase/")).text
    assert "Finish erasing" not in (await office.get("/admin/")).text
    assert "Finish erasing" in (await console.get("/admin/")).text
    waiting = (await console.get("/admin/audit/erase/")).text
    assert "mkowalczyk" in waiting and "plain," not in waiting
    assert (await console.post("/admin/audit/erase/", username="mpapad")).status == 302
    assert "mpapad" not in repr(await trail(world)) and not list(world.view.pending_erasures)


async def test_only_a_platform_admin_erases_someone_who_has_been_an_admin(world):
    former, office = await add(world, "former", tenant_admin=True), await world.client("olives_admin")
    await world.change(users.update, former.id, {"tenant_admin": False})
    assert await erase(world, former.id) == 403 and world.user("former")

    # Nor by way of a deleted user whose name seems to be in a grant of theirs.
    puppet = await add(world, "puppet")
    role = {"tenant_id": puppet.tenant_id, "service_id": "FC", "actions": ("view",)}
    role = await world.change(roles.create, role | {"name": "x for puppet on farm y"})
    await world.apply(grants=[{"user": "former", "service": "FC", "role": role.name, "scope": "tenant"}])
    await log_in(world, "former", HOME)
    for user in (former, puppet):
        await world.change(users.delete, user.id)
    assert (await office.post("/api/admin/audit/erase/", {"name": "puppet"})).status == 204
    assert (await office.post("/api/admin/audit/erase/", {"name": "former"})).status == 403
    assert {entry.actor for entry in (await trail(world)).values() if entry.actor_id == former.id} == {"former"}
    assert (await (await world.client("admin")).post("/api/admin/audit/erase/", {"name": "former"})).status == 204


async def test_the_export_of_an_account_that_they_hold_tells_of_no_other_tenant(world):
    bees, olives = world.tenant_id("bees"), world.tenant_id("olives")

    async def exported(user):
        await world.change(admin_access.note_admin_access, user.id)
        return (await (await world.client(user.username)).get("/api/me/export/")).text

    mover = await add(world, "mover", tenant="bees")
    await world.apply(grants=[{"user": "mover", "service": "FC", "role": "Viewer", "scope": f"farm:{world.ids['C']}"}])
    await world.change(users.update, mover.id, {"tenant_id": olives})
    text = await exported(mover)
    assert [one for one in (bees, "Beekeepers", world.ids["C"]) if one in text] == []

    guest = await add(world, "guest", guest_of=["bees"])
    await log_in(world, "guest", HOME)
    [session] = world.view.sessions.where(user_id=guest.id)
    scales = await world.change(
        services.create, {"code": "hives", "proxy_name": "hives", "name": "Scales", "tenant_ids": (bees,)}
    )
    opened = {"redirect_uri": "", "scopes": (), "nonce": "", "code_challenge": "", "auth_time": 0, "expires_at": 4e9}
    opened = Authorization(id="a", user_id=guest.id, session_id=session.id, service_id=scales.id, **opened)
    await put(world.gateway.state.store, Owner(id="IRM dataset hives", user_id=guest.id), opened)
    world.gateway.trail.note_refusal(Actor("guest", guest.id), None, "GET /hives/", "forbidden", "No.")
    await world.gateway.state.catch_up()
    text = await exported(guest)
    assert [one for one in ("hives", "Scales", "was_guest", "confirmed_at") if one in text] == []

    for tenant_id in (bees, world.tenant_id("olives")):
        await world.change(lambda draft, to: draft.put(Owner(id="IRM location 7", tenant_id=to)), tenant_id)
    [target] = {entry.target for entry in (await trail(world, text="owner.updated")).values()}
    await add(world, target)
    assert "owner." not in (await (await world.client(target)).get("/api/me/export/")).text
