import asyncio

from msgspec.structs import replace

from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.auth.throttle import ANYWHERE
from gatekeeper.core.directory import users
from gatekeeper.core.mail import password_links
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.stores.records import Guest, Identity
from tests.handlers.api.test_second_factor import enrol, outcome
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import Visitor, stored
from tests.mail.conftest import trail
from tests.support.mail_server import path_in
from tests.support.mongod import on_both_stores


async def ask(world, name, address="192.0.2.1", **headers):
    page = await Visitor(world, {"X-Forwarded-For": address, **headers}).post("/forgot-password/", username=name)
    await world.gateway.mailer.finish()
    return page


def set_password(world, path):
    return Visitor(world).post(path, password=NEW_PASSWORD, again=NEW_PASSWORD)


@on_both_stores
async def test_a_link_by_mail_sets_the_password_once(world, server):
    client = await world.client("viewer")
    await ask(world, " Viewer@Example.org ", **{"Host": "elsewhere.example", "X-Forwarded-Host": "elsewhere.example"})
    [mail], [link] = server.mails, world.view.links
    assert mail.recipients == ["viewer@example.org"] and "account viewer." in mail.get_content()
    assert "within 1 hour" in mail.get_content() and (link.asked_for, link.by_admin) == (True, False)
    assert (await client.get("/api/me/")).status == 200 and await outcome(world) == (200, None)

    assert (await set_password(world, path_in(mail))).location == "/login/"
    assert (await client.get("/api/me/")).status == 401 and await outcome(world, password=NEW_PASSWORD) == (200, None)
    assert (await set_password(world, path_in(mail))).status == 404
    entries = await trail(world, "user.password_")
    assert [(entry.event, entry.actor, entry.target) for entry in entries[-2:]] == [
        ("user.password_link_asked", "", "viewer"),
        ("user.password_set", "viewer", "viewer"),
    ]
    assert path_in(mail).partition("=")[2] not in f"{world.log()} {await trail(world, '')} {stored(world)}"


async def test_every_name_gets_the_same_answer_and_only_the_trail_says_why(world, server):
    await world.change(users.update, world.user("nobody").id, {"active": False})
    await world.change(users.update, world.user("plot").id, {"email": ""})
    await world.change(lambda draft: draft.put(replace(world.user("admin"), email_set_by=world.tenant_id("bees"))))
    await world.change(lambda draft: draft.put(replace(world.user("loner"), password_hash="")))
    await world.change(lambda draft: draft.put(Identity(id=world.user("loner").id, issuer="i", subject="s")))
    causes = {
        "viewer": "By mail to viewer@example.org.",
        "nobody": "cannot sign in",
        "plot": "has no email",
        "admin": "no longer manages",
        "loner": "through the provider",
        **dict.fromkeys(("my password, by a slip", "", "a\r\nb\x00", "é" * 100_000), "No such account."),
    }
    pages = [await ask(world, name) for name in causes]
    assert len({(page.status, page.body, tuple(page.headers)) for page in pages}) == 1 and pages[0].status == 200
    assert [mail.recipients for mail in server.mails] == [["viewer@example.org"]]
    entries = await trail(world, "password_link_asked")
    assert all(cause in entry.detail for cause, entry in zip(causes.values(), entries, strict=True))
    assert "by a slip" not in f"{entries} {world.log()} {stored(world)}"


async def test_no_account_is_looked_for_until_after_the_answer(world, server, monkeypatch):
    """So the answer's time cannot depend on it."""
    monkeypatch.setattr(password_links, "LONGEST_DELAY_SECONDS", 10_000)
    looked_for, named = [], type(world.view.users).named
    monkeypatch.setattr(type(world.view.users), "named", lambda *given: looked_for.append(given) or named(*given))
    for name in ("viewer", "no such user"):
        assert (await Visitor(world).post("/forgot-password/", username=name)).status == 200
    assert (looked_for, list(world.view.links), server.connections) == ([], [], 0)


async def test_a_stranger_voids_no_link_and_causes_three_mails_at_most(world, server):
    given = links.path(await world.change(links.for_password, world.user("viewer").id, 24))
    await asyncio.gather(*(ask(world, "viewer", f"192.0.2.{number}") for number in range(8)))
    assert len(server.mails) == 3
    paths = [given, *map(path_in, server.mails)]
    assert [(await Visitor(world).get(path)).status for path in paths] == [200] * 4
    await set_password(world, paths[1])
    assert [(await Visitor(world).get(path)).status for path in paths] == [404] * 4


@on_both_stores
async def test_asking_is_throttled_alike_for_all_and_hinders_no_sign_in(world):
    for name in ("viewer", "viewer@example.org", "no such user", "editor"):
        pages = [await ask(world, name) for _ in range(6)]
        assert [page.status for page in pages] == [200] * 5 + [429]
        assert "Too many links were asked for. Try again in 10 minutes." in pages[5].text
    assert [(await ask(world, "mixed", address)).status for address in ("192.0.2.1", "192.0.2.2")] == [429, 200]
    assert await outcome(world) == (200, None)


async def test_the_second_factor_stays_and_so_does_the_count_of_wrong_codes(world, server):
    await enrol(world, "viewer")
    assert await outcome(world, otp="000000") == (401, "otp_invalid")
    await ask(world, "viewer")
    sessions = len(world.view.sessions)
    await set_password(world, path_in(server.mails[0]))
    assert await outcome(world, password=NEW_PASSWORD) == (401, "otp_required") and len(world.view.sessions) == sessions
    assert [count.address for count in world.view.login_failures.where(account=world.user("viewer").id)] == [ANYWHERE]


async def test_a_link_dies_when_the_email_changes(world, server):
    viewer, admin = world.user("viewer"), Actor("olives_admin", world.user("olives_admin").id)
    await ask(world, "viewer")
    await world.gateway.state.change(admin, users.update, viewer.id, {"email": "right@example.org"})
    assert (await set_password(world, path_in(server.mails[0]))).status == 404


async def test_only_a_link_that_a_tenants_admin_could_read_makes_a_host_confirm_its_guest_again(world, server):
    bees, admin = world.tenant_id("bees"), Actor("olives_admin", world.user("olives_admin").id)
    await world.gateway.state.change(admin, users.update, world.user("editor").id, {"email": "office@example.org"})
    for name, in_doubt in {"viewer": False, "editor": True}.items():
        guest = Guest(id=f"{bees}.{world.user(name).id}", tenant_id=bees, user_id=world.user(name).id)
        await world.change(Draft.put, guest)
        await ask(world, name)
        await set_password(world, path_in(server.mails[-1]))
        assert (world.view.guests[guest.id].waiting_since is not None) == in_doubt


async def test_a_link_that_did_not_go_out_uses_up_none_of_the_three(world, server):
    server.refused["viewer@example.org"] = "451 4.3.0 Later"
    for _ in range(3):
        await ask(world, "viewer")
    assert (len(await trail(world, "mail.failed")), len(world.view.unsent_mails)) == (3, 1)
    server.refused.clear()
    await ask(world, "viewer")
    assert (len(server.mails), len(world.view.unsent_mails)) == (1, 0)


async def test_without_mail_nothing_is_promised(make_world):
    world = await make_world()
    visitor, before = Visitor(world), stored(world)
    assert not (await visitor.get("/login/")).find("a", href="/forgot-password/")
    for page in (await visitor.get("/forgot-password/"), await visitor.post("/forgot-password/", username="viewer")):
        assert "sends no mail" in page.text and not page.find("form")
    assert stored(world) == before
