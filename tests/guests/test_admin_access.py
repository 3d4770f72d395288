"""The admin of a guest's own tenant gets nothing of the host by acting as the guest."""

import pytest

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.one_time_links import invitations, links
from gatekeeper.core.directory import users
from gatekeeper.core.memory.draft import Actor
from gatekeeper.stores.records import Identity, SecondFactor
from tests.guests.asking import logged_in, parcels, trail, with_key
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.support.gateways import PASSWORD
from tests.support.http import Client
from tests.support.mongod import on_both_stores


def patch(**fields):
    async def step(world, admin):
        path = f"/api/admin/users/{world.user('plot').id}/"
        assert (await (await world.client(admin)).patch(path, fields)).status == 200

    return step


async def use_a_link(world, admin):
    page = await (await signed_in(world, admin)).post(f"/admin/users/{world.user('plot').id}/password-link/")
    assert await parcels(await world.as_("plot")) == ["a1", "c1"]  # nobody has got in yet
    await Visitor(world).post(page.secret.removeprefix(world.url), password=NEW_PASSWORD, again=NEW_PASSWORD)


async def remove_the_second_factor(world, admin):
    plot = world.user("plot").id
    await world.change(lambda draft: draft.put(SecondFactor(id=plot, secret="x", confirmed=True)))
    await (await signed_in(world, admin)).post(f"/admin/users/{plot}/reset-second-factor/", confirmed="yes")


STEPS = {
    "password": patch(password=NEW_PASSWORD),
    "email": patch(email="boss@example.org"),
    "username": patch(username="PLOT"),
    "link": use_a_link,
    "second factor": remove_the_second_factor,
}


def as_user(world, name, edit, *arguments):
    return world.gateway.state.change(Actor(name, world.user(name).id), edit, *arguments)


async def confirm(world, guest, **fields):
    return await (await world.client("bees_admin")).post(f"/api/admin/guests/{guest}/confirm/", fields)


@pytest.mark.parametrize("step", STEPS)
async def test_a_way_in_that_the_home_admin_sets_has_no_guest_rights_until_the_host_confirms(world, guest, step):
    await STEPS[step](world, "admin")
    assert await parcels(await world.as_("plot")) == ["a1", "c1"]
    await world.change(users.update, world.user("plot").id, {"username": "plot", "email": "plot@example.org"})

    await STEPS[step](world, "olives_admin")
    calendar, client = await world.as_("plot"), await world.client("plot")
    assert await parcels(calendar) == ["a1"]
    shown = [(await client.get(path)).text for path in ("/api/me/", "/api/farmcalendar-catalog/")]
    visitor = await signed_in(world, "plot")
    shown += [(await visitor.get("/account/")).text, (await visitor.post(f"/account/hosts/{guest}/leave/")).text]
    assert not [text for text in shown if "Beekeepers" in text or world.ids["c1"] in text]
    assert (await (await world.client("olives_admin")).post(f"/api/admin/guests/{guest}/confirm/")).status == 404
    assert (await confirm(world, guest)).json["state"] == "active"
    assert [await parcels(calendar), await parcels(await world.as_("plot"))] == [None, ["a1", "c1"]]


@on_both_stores
async def test_nothing_that_the_signed_in_user_or_apply_does_ends_the_wait(world, guest):
    await patch(password=NEW_PASSWORD)(world, "olives_admin")
    change = {"current_password": NEW_PASSWORD, "new_password": PASSWORD}
    assert (await (await world.client("plot")).post("/api/change-password/", change)).status == 200
    assert await world.apply(users=[{"username": "plot", "guest_of": ["bees"]}]) == []
    _, secret = await as_user(world, "bees_admin", invitations.create, {"email": "plot@example.org"})
    await as_user(world, "plot", invitations.accept, secret)
    assert await parcels(await logged_in(world, "plot", PASSWORD)) == ["a1"]
    waited = next(e for e in reversed(await trail(world, "bees_admin")) if e["event"] == "guest.updated")
    assert waited["after"]["waiting_since"] and waited["actor"] == "(outside this tenant)"
    assert "Waits to be confirmed" in (await (await signed_in(world, "bees_admin")).get("/admin/audit/")).text


async def test_an_account_that_an_admin_made_or_that_is_older_waits_from_the_start(world):
    await as_user(world, "olives_admin", users.create, {"username": "made"})
    await world.change(users.create, {"username": "imported"}, "", "its-old-id")
    for name in ("made", "imported", "viewer"):
        _, secret = await as_user(world, "bees_admin", invitations.create, {"email": "x@example.org"})
        assert ((await as_user(world, name, invitations.accept, secret)).waiting_since is None) == (name == "viewer")
    await world.apply(tenants=[{"code": "vines"}])
    [line] = await world.apply(users=[{"username": "made", "guest_of": ["bees", "vines"]}])
    assert line.startswith("create guest made in vines (the tenant must confirm")


async def test_only_a_key_that_the_guest_made_since_the_last_confirmation_has_guest_rights(world, guest):
    async def key_by(name):
        return with_key(world, (await as_user(world, name, api_keys.create, world.user("plot").id, "key"))[1])

    own, admins = await key_by("plot"), await key_by("olives_admin")
    assert [await parcels(own), await parcels(admins)] == [["a1", "c1"], ["a1"]]
    await patch(password=NEW_PASSWORD)(world, "olives_admin")
    planted = await key_by("plot")
    await confirm(world, guest)
    keys = (own, admins, planted, await key_by("olives_admin"), await key_by("plot"))
    assert [await parcels(key) for key in keys] == [None, None, None, ["a1"], ["a1", "c1"]]


async def test_an_admins_key_does_not_open_what_is_the_guests_own(world):
    grant = {"user": "viewer", "tenant": "bees", "service": "FC", "role": "Manager", "scope": "tenant"}
    await world.apply(users=[{"username": "viewer", "guest_of": ["bees"]}], grants=[grant])
    assert (await (await world.as_("viewer")).post("Observations/", {"title": "Foulbrood"})).status == 201
    for maker, shown in (("viewer", 1), ("olives_admin", 0)):
        _, key = await as_user(world, maker, api_keys.create, world.user("viewer").id, "key")
        assert len((await with_key(world, key).get("Observations/")).records) == shown


async def test_an_admins_key_for_a_fellow_admin_cannot_redirect_that_ones_email(world, guest):
    plot = await world.change(users.update, world.user("plot").id, {"tenant_admin": True})
    _, key = await as_user(world, "olives_admin", api_keys.create, plot.id, "key")
    assert (
        await Client(world.url, key).patch(f"/api/admin/users/{plot.id}/", {"email": "b@example.org"})
    ).status == 200
    assert "c1" not in await parcels(await world.as_("plot"))


async def test_putting_the_email_back_leaves_no_link_identity_or_session_behind(world, guest):
    plot = world.user("plot").id
    await patch(email="boss@example.org")(world, "olives_admin")
    await world.change(links.on_request, "plot", 60)
    await world.change(lambda draft: draft.put(Identity(id=plot, issuer="provider", subject="boss")))
    calendar = await world.as_("plot")
    await patch(email="plot@example.org")(world, "olives_admin")
    assert (await calendar.get("Farm/")).status == 401
    assert (len(world.view.links), len(world.view.identities)) == (0, 0)


async def test_the_host_confirms_only_what_it_saw(world, guest):
    await patch(password=NEW_PASSWORD)(world, "olives_admin")
    host = await signed_in(world, "bees_admin")
    assert "1 guest must be confirmed" in (await host.get("/admin/")).text
    api = await world.client("bees_admin")
    form = {"waiting_since": (await api.get(f"/api/admin/guests/{guest}/")).json["waiting_since"]}
    await patch(email="boss@example.org")(world, "olives_admin")
    assert (await host.post(f"/admin/guests/{guest}/confirm/", **form)).status == 409
    form = {"waiting_since": (await api.get(f"/api/admin/guests/{guest}/")).json["waiting_since"]}
    assert (await host.post(f"/admin/guests/{guest}/confirm/", **form)).status == 302
    assert await parcels(await world.as_("plot")) == ["a1", "c1"]
