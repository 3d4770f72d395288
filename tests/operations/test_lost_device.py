"""One action ends all that a lost phone holds."""

import pytest
from msgspec.structs import replace

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.directory import grants
from gatekeeper.handlers.proxy.headers import APPS_COOKIE
from gatekeeper.stores.records import Identity, Passkey, SecondFactor
from tests.handlers.api.test_web_applications import SETTINGS, check, with_wiki
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.handlers.proxy.test_websockets import connect, serve_echo
from tests.support.gateways import PASSWORD
from tests.support.http import Client, eventually


def by_api(admin, user):
    return admin.post(f"/api/admin/users/{user.id}/lost-device/")


def enrol(draft, user):
    draft.put(SecondFactor(id=user.id, secret="x", confirmed=True))
    draft.put(Passkey(id=user.id, user_id=user.id, name="phone", credential_id="a", public_key="b"))


@pytest.mark.parametrize(
    ("way", "store_url"), [("console", "sqlite"), ("api", "mongodb"), ("command", "sqlite")], indirect=["store_url"]
)
async def test_nothing_that_the_phone_holds_works_afterwards(way, make_world, cleanup, command):
    world = await with_wiki(await make_world(**SETTINGS))
    await serve_echo(world, cleanup)
    user, bystander = world.user("viewer"), await world.client("editor")
    browser, tokens = await signed_in(world, "viewer"), await world.tokens("viewer")
    apps_cookie = (await browser.get("/login/")).cookies[APPS_COOKIE].value
    key = (await world.change(api_keys.create, user.id, "app"))[1]
    link = links.path(await world.change(links.for_password, user.id, 1))
    socket = await connect(world, "viewer")
    await world.change(enrol, user)

    async def what_works():
        answers = [
            await browser.get("/account/"),
            await check(world, apps_cookie),
            await Client(world.url, tokens.access).get("/api/me/"),
            await world.anonymous.post("/api/token/refresh/", {"refresh": tokens.refresh}),
            await Client(world.url, key).get("/api/me/"),
            await Visitor(world).get(link),
        ]
        return [answer.status == 200 for answer in answers]

    assert all(await what_works())
    if way == "console":
        office, path = await signed_in(world, "olives_admin"), f"/admin/users/{user.id}/lost-device/"
        await world.change(grants.update, world.view.grants.where(user_id=user.id)[0].id, {"may_share": True})
        question = await office.post(path)
        assert "look at their shares" in question.text
        assert "3 sessions 1 API key" in question.text and all(await what_works())
        assert "password alone still signs in" in (await office.confirm(path, question)).notice
    elif way == "api":
        assert (await by_api(await world.client("olives_admin"), user)).status == 204
    else:
        await command("user", "lost-device", "viewer@example.org")
        await eventually(lambda: not world.view.sessions.where(user_id=user.id))
    assert not any(await what_works())
    assert (await socket.read_message(), socket.close_code) == (None, 1008)
    assert (len(world.view.passkeys), (await bystander.get("/api/me/")).status) == (0, 200)
    assert (await world.anonymous.post("/api/login/", {"username": "viewer", "password": PASSWORD})).status == 200
    trail = await (await world.client("olives_admin")).get("/api/admin/audit/?search=device_lost")
    assert [entry["target"] for entry in trail.json["results"]] == ["viewer"]


async def test_a_host_cannot_do_it_and_a_home_admin_gains_nothing_at_the_host(world):
    await world.apply(users=[{"username": "plot", "guest_of": ["bees"]}])
    plot, home, host = world.user("plot"), await world.client("olives_admin"), await world.client("bees_admin")

    def waits():
        return world.view.guests.where(user_id=plot.id)[0].waiting_since is not None

    assert [(await by_api(home, plot)).status, waits()] == [204, False]  # it opened no way in
    await world.change(enrol, plot)
    refused = [(host, plot), (home, world.user("admin")), (home, world.user("olives_admin"))]
    assert [(await by_api(*pair)).status for pair in refused] == [404, 404, 403]
    assert len(world.view.second_factors) == 1
    assert [(await by_api(home, plot)).status, waits()] == [204, True]
    assert (await host.get("/api/admin/audit/?search=device_lost")).json["results"] == []


@pytest.mark.parametrize(
    ("password_hash", "subject", "stays"),
    [("a hash", "finder", False), ("", "owner", True), ("a hash", "", True)],
    ids=["the password could have made it", "it is the only way in", "the user has undone it"],
)
async def test_a_link_to_the_provider_goes_if_the_finder_could_have_made_it(world, password_hash, subject, stays):
    user = world.user("viewer")
    link = Identity(id=user.id, issuer="https://id.test", subject=subject)
    await world.change(lambda draft: [draft.put(one) for one in (link, replace(user, password_hash=password_hash))])
    assert (await by_api(await world.client("olives_admin"), user)).status == 204
    assert (world.view.identities.get(user.id) == link) == stays
