"""Access that ends. The clock moves on, and nothing is written to the store."""

import tomllib

import pytest

from gatekeeper.core.auth import api_keys
from gatekeeper.core.directory import users
from gatekeeper.core.errors import Invalid, Mistakes
from gatekeeper.core.text import expiry
from gatekeeper.core.transfer.apply import apply
from tests.guests.asking import parcels, trail, with_key
from tests.handlers.pages.visitor import signed_in
from tests.support import wire
from tests.support.front import Front
from tests.support.gateways import PASSWORD
from tests.support.http import eventually
from tests.support.mongod import on_both_stores


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ("2027-10-31", "2027-11-01T00:00:00Z"),
        (" 2027-10-31t18:00:00z ", "2027-10-31T18:00:00Z"),
        ("2027-10-31T18:00:00+02:00", "2027-10-31T16:00:00Z"),
        ("2027-10-31 18:00", "2027-10-31T18:00:00Z"),
        ("2027-10-31T00:00:00", "2027-10-31T00:00:00Z"),
        ("", None),
    ],
)
def test_an_end_is_read_as_meant(given, stored):
    assert expiry.written(expiry.read(given)) == stored


@pytest.mark.parametrize("given", ["31/10/2027", "2027-02-30", "0027-10-31", "9999-12-31", "1825000000", "soon"])
def test_what_is_no_date_is_refused(given):
    with pytest.raises(Invalid):
        expiry.read(given)


@on_both_stores
async def test_a_grant_a_guest_and_a_user_each_end_on_time_for_tokens_keys_and_cookies(world, guest, clock):
    plot, admin = world.user("plot").id, await world.client("admin")
    [at_home] = [one for one in world.view.grants.where(user_id=plot) if one.scope_id == world.ids["a1"]]
    for hour, path in enumerate((f"grants/{at_home.id}", f"guests/{guest}", f"users/{plot}"), 1):
        answer = await admin.patch(f"/api/admin/{path}/", {"expires_at": clock.at(hour)})
        assert answer.json["expires_at"] == clock.at(hour)
    assert [entry["after"]["expires_at"] for entry in await trail(world, "admin", "category=change&limit=3")] == [
        clock.at(hour) for hour in (3, 2, 1)
    ]
    clients = [await world.as_("plot"), with_key(world, (await world.change(api_keys.create, plot, "key"))[1])]
    tokens, visitor = await world.tokens("plot"), await signed_in(world, "plot")

    async def ways_in():
        return [
            (await world.anonymous.post("/api/validate_token/", {"token": tokens.access})).status,
            (await world.anonymous.post("/api/token/refresh/", {"refresh": tokens.refresh})).status,
            (await clients[1].get("Farm/")).status,
            (await visitor.get("/account/")).status,
        ]

    for clock.hours, shown in enumerate((["a1", "c1"], ["c1"], None)):
        assert [await parcels(client) for client in clients] == [shown, shown]
    assert await ways_in() == [200, 200, 403, 200]
    clock.hours = 3
    assert await ways_in() == [400, 401, 401, 302]
    assert (await world.anonymous.post("/api/login/", {"username": "plot", "password": PASSWORD})).status == 401
    await admin.patch(f"/api/admin/users/{plot}/", {"expires_at": None})
    assert await ways_in() == [400, 401, 403, 302]  # the key is back, and the old sessions are not


@pytest.mark.parametrize("what", ["user", "grant"])
async def test_an_open_stream_ends_with_its_right(start, cleanup, clock, what):
    async def endless(request, connection):
        await connection.send(wire.head("HTTP/1.1 200 OK", "Content-Length: 1000") + b"begun")
        await connection.rest()

    front = await Front.build(await start(), await wire.Upstream(endless).listen(cleanup), cleanup)
    ending = {name: {"expires_at": clock.at(1)} if name == what else {} for name in ("user", "grant")}
    await front.running.apply(
        services=[{"code": "FILES", "access": "roles"}],
        roles=[{"tenant": "olives", "service": "FILES", "name": "Reader", "actions": ["view"]}],
        users=[{"username": "ada", **ending["user"]}],
        grants=[{"user": "ada", "service": "FILES", "role": "Reader", "scope": "tenant", **ending["grant"]}],
    )
    client = await front.begin("GET", "x")
    assert (await client.head()).status == 200
    clock.hours = 1
    await eventually(lambda: ("token_not_valid" if what == "user" else "action_missing") in front.running.log())


@pytest.mark.parametrize(("end", "shown"), [("2020-01-31", None), ("2999-01-31", ["c1"])])
async def test_a_guest_who_moves_into_the_host_keeps_their_end_on_the_grants(world, guest, end, shown):
    await (await world.client("bees_admin")).patch(f"/api/admin/guests/{guest}/", {"expires_at": end})
    await (await world.client("admin")).patch(
        f"/api/admin/users/{world.user('plot').id}/", {"tenant_id": world.tenant_id("bees")}
    )
    assert await parcels(await world.as_("plot")) == shown
    assert [
        expiry.last_day(grant.expires_at) for grant in world.view.grants.where(tenant_id=world.tenant_id("bees"))
    ] == [end]


async def test_a_token_does_not_outlast_its_user(world, clock):
    await world.change(users.update, world.user("viewer").id, {"expires_at": clock.at(0.1)})
    answer = await world.anonymous.post("/api/validate_token/", {"token": (await world.tokens("viewer")).access})
    assert answer.json["remaining_time_in_seconds"] <= 360


async def test_no_admin_lifts_their_own_end_and_one_platform_admin_has_none(world):
    for name in ("olives_admin", "admin"):
        answer = await (await world.client(name)).patch(
            f"/api/admin/users/{world.user(name).id}/", {"expires_at": "2999-01-01"}
        )
        assert (answer.status, "expires_at" in answer.json, world.user(name).expires_at) == (400, True, None)


async def test_the_console_sets_ends_keeps_their_hour_and_shows_what_ends_soon(world, guest, clock):
    admin, nobody = await signed_in(world, "olives_admin"), world.user("nobody").id
    role, day = world.view.roles.named(world.tenant_id("olives"), "FC", "Viewer").id, clock.at(48)[:10]
    form = {"who": f"user:{nobody}", "role_id": role, "where": "tenant"}
    assert (await admin.post("/admin/grants/new/", **form, expires_at="2020-01-01")).errors == {
        "expires_at": "That day has passed."
    }
    assert (await admin.post("/admin/grants/new/", **form, expires_at="2999-01-01")).notice == "Made 1 grant."
    assert "Ends within" not in (await admin.get("/admin/")).text
    assert "Changed 1 grant" in (await admin.post("/admin/grants/new/", **form, expires_at=day)).notice

    await world.change(users.update, nobody, {"expires_at": clock.at(5.5)})
    await admin.post(f"/admin/users/{nobody}/", **(await admin.get(f"/admin/users/{nobody}/")).form("Save"))
    assert expiry.written(world.user("nobody").expires_at) == clock.at(5.5)
    host = await signed_in(world, "bees_admin")
    await host.post(f"/admin/guests/{guest}/", expires_at=day)
    overview = (await admin.get("/admin/")).text
    assert f"nobody User {clock.at(5.5)[:10]}" in overview and f"the whole tenant Grant {day}" in overview
    assert "plot Guest" not in overview and f"plot Guest {day}" in (await host.get("/admin/")).text

    clock.hours = 6
    for section in ("users", "grants"):
        assert "Ended" in (await admin.get(f"/admin/{section}/?q=nobody")).text


async def test_a_disabled_users_grant_does_not_read_active(world, guest):
    admins = [await signed_in(world, name) for name in ("olives_admin", "bees_admin")]
    await world.change(users.update, world.user("plot").id, {"active": False})
    for admin in admins:
        text = (await admin.get("/admin/grants/?q=plot")).text
        assert "Disabled" in text and "Active" not in text


FILE = """
[[users]]
username = "viewer"
expires_at = 2999-01-31
guest_of = [{ tenant = "bees", expires_at = 2998-01-31T12:00:00+02:00 }]

[[grants]]
user = "viewer"
tenant = "bees"
service = "FC"
role = "Viewer"
scope = "tenant"
expires_at = "2020-01-31"
"""


@on_both_stores
async def test_apply_takes_guests_and_ends_and_a_second_run_changes_nothing(world):
    def run(text):
        return apply(world.gateway, tomllib.loads(text), {})

    assert await run(FILE) == [
        "update user viewer: expires_at",
        "create guest viewer in bees",
        "create grant Viewer for viewer on the whole tenant in bees",
    ]
    assert await run(FILE) == [] == await world.apply(users=[{"username": "viewer", "guest_of": ["BEES"]}])
    assert [expiry.written(guest.expires_at) for guest in world.view.guests] == ["2998-01-31T10:00:00Z"]
    assert await parcels(await world.as_("viewer")) == ["a1", "a2"]
    for right, wrong, said in [
        ('{ tenant = "bees", e', '{ tenant = "bees", xe', "a table with the keys tenant, expires_at"),
        ('{ tenant = "bees"', '{ tenant = "olives"', "belongs to that tenant already"),
        ('"2020-01-31"', '"31.1.2020"', "Write a date as"),
        ('\nuser = "viewer"', '\nuser = "plot"', "nor its guest"),
    ]:
        with pytest.raises(Mistakes, match=said):
            await run(FILE.replace(right, wrong))
    assert await world.apply(users=[{"username": "viewer", "guest_of": []}]) == [
        "remove guest viewer in bees",
        "remove grant Viewer for viewer on the whole tenant in bees",
    ]
