"""A share gives what its grant gives the sharer at that moment, and never more."""

import pytest
from msgspec.structs import replace

from gatekeeper.core.access.hand_over import require_may_enter
from gatekeeper.core.auth import api_keys
from gatekeeper.core.directory import admin_access, grants, guests, roles, services, shares, tenants, users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Forbidden
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.proxy.explain import explain_place
from gatekeeper.core.settings.schema import LoginSettings
from tests.guests.asking import parcels, trail
from tests.handlers.pages.visitor import signed_in, stored
from tests.handlers.proxy.test_websockets import connect, serve_echo
from tests.owners.test_irrigation import rows
from tests.owners.test_members import on
from tests.sharing.asking import LAST_DAY, about, grant, scope, share
from tests.support.http import Client, eventually
from tests.support.mongod import on_both_stores
from tests.support.world import CALENDAR


@on_both_stores
async def test_a_share_holds_in_every_service_and_on_every_gateway_until_it_is_taken_back(world, irrigation, start):
    other, editor = await start(), await world.client("editor")
    await (await irrigation.as_("editor")).post("dataset/", rows("soil"))
    guest, datasets = await other.client("loner", CALENDAR), await irrigation.as_("loner", at=other)
    made = await share(world, "editor", "loner", "A", email=" LONER@example.org")
    assert (made.status, made.json["role"], made.json["actions"]) == (201, "Viewer", ["view"])
    assert (await editor.get("/api/me/shares/")).json["results"] == [made.json]
    await eventually(lambda: len(other.view.shares))
    assert (await parcels(guest), (await datasets.get("dataset/")).json) == (["a1", "a2"], ["soil"])
    assert (await guest.delete(f"FarmParcels/{world.ids['a1']}/")).status == 403 and world.writes == []

    assert (await editor.delete(f"/api/me/shares/{made.json['id']}/")).status == 204
    await eventually(lambda: not len(other.view.shares))
    assert (await parcels(guest), (await datasets.get("dataset/")).json) == (None, [])
    entries = [
        (one["event"], one["actor"], one["target"]) for one in await trail(world, "olives_admin", "search=share.")
    ]
    assert entries == [
        (f"share.{what}", "editor", "Viewer for loner on farm A, shared by editor") for what in ("deleted", "created")
    ]


async def test_no_later_change_leaves_a_share_with_more_than_its_grant(world, clock):
    view, olives, bees, ids = world.view, world.tenant_id("olives"), world.tenant_id("bees"), world.ids
    crew, role = view.groups.named(olives, "crew").id, lambda name: view.roles.named(olives, "FC", name).id
    by_crew = {key: value for key, value in grant(world, "", "A", group="crew").items() if value}
    visitor = {"username": "bees_admin", "guest_of": ["olives"]}
    await world.apply(users=[visitor], grants=[by_crew, grant(world, "bees_admin", "A")])
    editor, crewman, guest = (world.user(name).id for name in ("editor", "crewman", "bees_admin"))
    own, stay = view.grants.where(user_id=editor)[0].id, view.guests.where(user_id=guest)[0].id
    holder, path = await world.as_("nobody"), f"FarmParcels/{ids['a1']}/"
    everything, soon = (200, 200), {"expires_at": clock.at(1)}
    nothing, viewing = (403, 403), (200, 403)

    async def reach():
        world.calendar.received.clear()
        statuses = (await holder.get(path)).status, (await holder.patch(path, {"description": "x"})).status
        assert len(world.writes) == (statuses[1] == 200)
        authority, place = Authority(view, COMMAND_LINE), view.parcels[ids["a1"]]
        told = [explain_place(authority, world.user("nobody"), action, place).allowed for action in ("view", "edit")]
        assert told == [status == 200 for status in statuses]
        return statuses

    for sharer, change, left in [
        ("editor", (grants.delete, own), nothing),
        ("editor", (grants.update, own, soon), nothing),
        ("editor", (grants.update, own, {"may_share": False}), nothing),
        ("editor", (grants.update, own, {"scope_type": "parcel", "scope_id": ids["a2"]}), nothing),
        ("editor", (grants.update, own, {"scope_id": ids["B"]}), nothing),
        ("editor", (grants.update, own, {"user_id": world.user("viewer").id}), nothing),
        ("editor", (grants.update, own, {"role_id": role("Viewer")}), viewing),
        ("editor", (roles.update, role("Manager"), {"actions": ("view", "delete")}), viewing),
        ("editor", (roles.delete, role("Contributor")), nothing),
        ("editor", (users.update, editor, {"read_only": True}), viewing),
        ("editor", (users.update, editor, {"active": False}), nothing),
        ("editor", (users.update, editor, soon), nothing),
        ("editor", (users.update, editor, {"tenant_id": bees}), nothing),
        ("editor", (users.delete, editor), nothing),
        ("editor", (lambda draft: draft.put(replace(view.parcels[ids["a1"]], farm_id=ids["B"])),), nothing),
        ("editor", (tenants.assign_farms, [ids["A"]], bees), nothing),
        ("editor", (services.update, "FC", {"access": "roles"}), nothing),
        ("editor", (users.update, world.user("nobody").id, {"read_only": True}), viewing),
        ("crewman", (users.update, crewman, {"group_ids": ()}), nothing),
        ("crewman", (lambda draft: draft.delete(*draft.grants.where(group_id=crew)),), nothing),
        ("bees_admin", (guests.delete, stay), nothing),
        ("bees_admin", (guests.update, stay, soon), nothing),
        ("bees_admin", (admin_access.note_admin_access, guest), nothing),
        ("bees_admin", (tenants.update, bees, {"active": False}), nothing),
    ]:
        before, clock.hours = stored(world), 0
        assert (await share(world, sharer, "nobody", "a1", role="contributor")).status == 201
        assert await reach() == everything
        await world.change(*change)
        if soon in change:
            assert await reach() == everything
            clock.hours = 1
        assert await reach() == left, change
        await world.change(
            lambda draft, before=before: (draft.delete(*draft.shares), list(map(draft.put, before.values())))
        )


async def test_what_cannot_be_shared_is_refused_and_nothing_is_stored(world, clock, monkeypatch):
    await world.apply(grants=[grant(world, "mixed", "A", role="Viewer", expires_at=clock.at(5))])
    assert (await share(world, "editor", "nobody", "A", role="Manager")).status == 201
    world.ids["Z"] = "00000000-0000-4000-8000-000000000000"
    answers = {}
    for case, by, to, place, fields, status in [
        ("shared on", "nobody", "viewer", "A", {}, 403),
        ("no may_share", "viewer", "nobody", "A", {}, 403),
        ("an admin with no grant", "olives_admin", "nobody", "A", {}, 403),
        ("the parcel's farm", "plot", "nobody", "A", {}, 403),
        ("another farm", "editor", "nobody", "B", {}, 403),
        ("another tenant's farm", "editor", "nobody", "C", {}, 404),
        ("no such farm", "editor", "nobody", "Z", {}, 404),
        ("the tenant", "editor", "nobody", "A", {"scope": "tenant"}, 400),
        ("a role held on another farm", "mixed", "nobody", "A", {"role": "Manager", "expires_at": clock.at(1)}, 403),
        ("no such role", "editor", "nobody", "A", {"role": "Owner"}, 400),
        ("beyond the grant's end", "mixed", "nobody", "A", {"expires_at": clock.at(6)}, 400),
        ("no end", "editor", "nobody", "A", {"expires_at": ""}, 400),
        ("a past end", "editor", "nobody", "A", {"expires_at": "2020-01-01"}, 400),
        ("oneself", "editor", "editor", "A", {}, 400),
        ("no such account", "editor", "stranger", "A", {}, 400),
        ("another tenant's account", "editor", "bees_admin", "A", {}, 400),
        ("a platform admin", "editor", "admin", "A", {}, 400),
    ]:
        answer = await share(world, by, to, place, **fields)
        answers[case] = answer.json["detail"]
        assert (answer.status, len(world.view.shares)) == (status, 1), case
    assert answers["no such account"] == answers["another tenant's account"] == answers["a platform admin"]
    assert answers["no such farm"] == answers["another tenant's farm"]
    monkeypatch.setattr(shares, "MAX_SHARES", 1)
    assert [(await share(world, "editor", to, "A")).status for to in ("viewer", "nobody")] == [400, 201]

    [made], editor = world.view.shares, world.user("editor").id
    key, adding = [
        Client(world.url, (await world.change(api_keys.create, editor, "k", None, None, actions))[1])
        for actions in (("view", "add", "edit", "delete"), ("add",))
    ]
    body = {"email": "viewer", "scope": scope(world, "A"), "expires_at": LAST_DAY}
    assert [
        (await one).json["code"]
        for one in (key.post("/api/me/shares/", body), key.delete(f"/api/me/shares/{made.id}/"))
    ] == ["key_limit"] * 2
    assert [(await one.get(f"/api/me/readers/?scope={body['scope']}")).status for one in (key, adding)] == [200, 403]
    assert (await about(world, "nobody", "readers", "A")).status == 403

    login = LoginSettings(targets={"FarmCalendar": "http://127.0.0.1/"}, hand_over="viewers")
    require_may_enter(world.view, login, world.gateway.callers.get(editor), "FarmCalendar")
    with pytest.raises(Forbidden):  # FarmCalendar's own pages show every farm
        require_may_enter(world.view, login, world.gateway.callers.get(made.user_id), "FarmCalendar")


async def test_each_sharer_and_the_office_keep_their_own(world):
    granted, viewer = list(world.view.grants), await world.as_("viewer")
    first, second, again = [
        (await share(world, by, "viewer", "a1", role=role)).json
        for by, role in (("editor", "Manager"), ("plot", ""), ("editor", ""))
    ]
    assert first["id"] == again["id"] != second["id"] and again["actions"] == ["view"]
    for name, path in (("plot", "me"), ("viewer", "me"), ("bees_admin", "admin")):
        assert (await (await world.client(name)).delete(f"/api/{path}/shares/{first['id']}/")).status == 404
    assert (await (await world.client("editor")).delete(f"/api/me/shares/{granted[0].id}/")).status == 404
    assert (await (await world.client("bees_admin")).get("/api/admin/shares/")).json["count"] == 0

    office, console = await world.client("olives_admin"), await signed_in(world, "olives_admin")
    assert (await office.get("/api/admin/shares/?search=plot")).json["results"] == [second]
    assert "viewer Viewer view Parcel a1 plot Active" in (await console.get("/admin/shares/")).text
    assert "Viewer, shared by editor" in (await console.get(f"/admin/catalog/{world.ids['a1']}/")).text
    assert (await office.delete(f"/api/admin/shares/{first['id']}/")).status == 204
    await console.post("/admin/shares/", step="delete", ids=second["id"], confirmed="yes")
    assert (list(world.view.shares), list(world.view.grants), await parcels(viewer)) == ([], granted, ["a1", "a2"])


async def test_a_guest_who_is_invited_back_has_no_share(world):
    await share(world, "editor", "loner", "A")
    for hosts in ([], ["olives"]):
        await world.apply(users=[{"username": "loner", "guest_of": hosts}])
    assert await parcels(await world.as_("loner")) is None


async def test_an_open_websocket_ends_with_the_grant_behind_its_share(world, cleanup):
    policy = '[collections]\n[routes]\n"GET live/{id}".parcels = "path.id"\n'
    await serve_echo(world, cleanup)
    await world.change(services.update, world.view.services.named("code", "LIVE").id, {"policy": policy})
    await share(world, "editor", "nobody", "A")
    socket = await connect(world, "nobody", f"live/live/{world.ids['a1']}")
    await world.apply(grants=[grant(world, "editor", "A", may_share=False)])
    assert (await socket.read_message(), socket.close_code) == (None, 1008)


async def test_the_office_sets_may_share_and_granting_again_keeps_it(world):
    office, console = await world.client("olives_admin"), await signed_in(world, "olives_admin")
    role, nobody = world.view.roles.named(world.tenant_id("olives"), "FC", "Viewer").id, world.user("nobody").id
    form = {"who": f"user:{nobody}", "role_id": role, "where": scope(world, "B")}
    for ticked in ({"may_share": "on"}, {}):
        await console.post("/admin/grants/new/", **form, **ticked)
        [made] = world.view.grants.where(user_id=nobody)
        assert made.may_share
    assert "Farm B May share" in (await console.get("/admin/grants/")).text
    assert (await office.patch(f"/api/admin/grants/{made.id}/", {"may_share": False})).json["may_share"] is False
    [entry, *_] = await trail(world, "olives_admin", "search=grant.updated")
    assert (entry["before"]["may_share"], entry["after"]["may_share"]) == (True, False)
    other = await office.post("/api/admin/roles/", {"service_id": "IRM", "name": "Any", "actions": ["view"]})
    refused = await office.patch(f"/api/admin/grants/{made.id}/", {"role_id": other.json["id"], "may_share": True})
    assert refused.status == 400 and "FarmCalendar" in refused.text


async def test_a_share_goes_by_the_email_alone_and_not_to_a_guest_who_has_ended(world, clock):
    """Or a username would buy its owner's email, and one that looks like an email would get that person's shares."""
    await world.change(users.update, world.user("loner").id, {"username": "vet@example.org"})
    await world.change(users.create, {"username": "offline", "tenant_id": world.tenant_id("olives")})
    for email, status in (("nobody", 400), ("vet@example.org", 400), ("loner@example.org", 201), ("offline", 201)):
        assert (await share(world, "editor", "", "A", email=email, role=None)).status == status, email
    await world.change(guests.update, next(iter(world.view.guests)).id, {"expires_at": clock.at(0)})
    assert (await share(world, "editor", "loner", "A")).status == 400


async def test_a_guests_own_admin_cannot_tell_where_the_guest_may_share(world):
    await world.apply(users=[{"username": "bees_admin", "guest_of": ["olives"]}])
    await world.apply(grants=[grant(world, "bees_admin", "A")])
    guest = world.user("bees_admin").id
    key, text = await world.change(api_keys.create, guest, "k")
    await world.change(lambda draft: draft.put(replace(key, by_admin=True)))
    assert (await Client(world.url, text).get(f"/api/me/viewers/?scope={scope(world, 'A')}")).status == 404
    assert (await about(world, "bees_admin", "viewers", "A")).status == 200
    await world.change(admin_access.note_admin_access, guest)
    assert (await about(world, "bees_admin", "viewers", "A")).status == 404


async def test_a_share_that_nobody_asked_for_draws_no_new_records_to_the_sharer(world, irrigation):
    sharer = await irrigation.as_("editor")
    for name in ("nobody", "loner"):
        await share(world, "editor", name, "A", role="Contributor")
        holder = await irrigation.as_(name)
        await holder.post("dataset/", rows(f"{name}-own"))
        await holder.post("dataset/", rows(f"{name}-placed"), **on(world, "A"))
        assert f"{name}-own" in (await holder.get("dataset/")).json
    assert sorted((await sharer.get("dataset/")).json) == ["loner-placed", "nobody-placed"]

    await share(world, "editor", "mixed", "A", role="Contributor")  # whose own go to farm B, as before
    await (await irrigation.as_("mixed")).post("dataset/", rows("soil"))
    assert [one.place for one in world.view.owners if one.maker_id == world.user("mixed").id] == [scope(world, "B")]


async def test_a_share_moves_nothing_out_of_what_was_shared(world, irrigation):
    await world.apply(grants=[grant(world, "nobody", "B"), grant(world, "nobody", "a2")])
    await share(world, "plot", "nobody", "a1", role="Manager")
    holder, goat = await world.as_("nobody"), f"FarmAnimals/{world.plant('FarmAnimals', 'a1')}/"
    await (await irrigation.as_("nobody")).post("dataset/", rows("soil"), **on(world, "a1"))
    [dataset], account = world.view.owners, await signed_in(world, "nobody")

    async def statuses(parcel):
        moved = await account.post("/account/records/", ids=dataset.id, where=scope(world, parcel))
        return (await holder.patch(goat, {"hasAgriParcel": world.ref(parcel)})).status, moved.status

    def take_parcel():
        return holder.patch(f"FarmParcels/{world.ids['a1']}/", {"farm": world.ref("B")})

    assert await statuses("a2") == (403, 403)
    await share(world, "editor", "nobody", "A", role="Manager")
    assert (await statuses("b1"), (await take_parcel()).status, world.writes) == ((403, 403), 403, [])
    assert await statuses("a2") == (200, 302)
    await share(world, "editor", "nobody", "a2", role="Manager")  # which is nearer than the grant below
    await world.apply(grants=[grant(world, "nobody", "A")])
    assert (await statuses("b1"), (await take_parcel()).status) == ((200, 302), 200)
