import time

from msgspec.structs import replace

from gatekeeper.core.auth.one_time_links import invitations, links
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.directory import guests, tenants
from gatekeeper.core.operations import background
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import Visitor
from tests.support.mail_server import path_in
from tests.support.mongod import on_both_stores


def expire(world, table, **changes):
    changes = {"expires_at": time.time() - 1} | changes
    return world.change(lambda draft: [draft.put(replace(one, **changes)) for one in list(table)])


async def invited(world, email, mail=True):
    """The path of the link."""
    answer = await (await world.client("bees_admin")).post(
        "/api/admin/invitations/", {"email": email, "send_mail": mail}
    )
    await world.gateway.mailer.finish()
    return f"/invitation/?{answer.json['link'].partition('?')[2]}"


async def ask_anew(world, path, **typed):
    """The page that the link opens, and the one that its button leads to."""
    visitor = Visitor(world)
    page = await visitor.get(path)
    form = page.form("Mail me a new link") | typed
    answer = await visitor.post(page.find("form")[0]["action"], **form)
    await world.gateway.mailer.finish()
    return page, answer


async def test_an_expired_password_link_offers_a_new_one_and_tells_of_nobody(world, server):
    path = links.path(await world.change(links.for_password, world.user("viewer").id, 1))
    await expire(world, world.view.links)
    page, _ = await ask_anew(world, path, username="viewer@example.org")
    assert (page.status, page.text) == (404, (await Visitor(world).get(links.path("unknown"))).text)
    assert (await Visitor(world).post(path_in(*server.mails), password=NEW_PASSWORD, again=NEW_PASSWORD)).status == 302


@on_both_stores
async def test_an_expired_invitation_is_mailed_anew_once_to_its_own_address(world, server):
    path = await invited(world, "new@example.org")
    await expire(world, world.view.invitations, guest_expires_at=4e9)
    await background.purge(world.gateway)
    [old] = world.view.invitations
    page, answer = await ask_anew(world, path, email="other@example.org")
    await ask_anew(world, path)
    [_, mail], [new] = server.mails, world.view.invitations
    assert mail.recipients == ["new@example.org"] and "within 7 days" in mail.get_content()
    assert replace(new, id=old.id, expires_at=old.expires_at) == old
    assert not any(word in one.body for word in (b"new@", b"Beekeepers") for one in (page, answer))
    told = (await (await world.client("bees_admin")).get("/api/admin/audit/?search=expired+invitation")).json["results"]
    assert [(entry["actor"], entry["address"]) for entry in told] == [("expired invitation", "")] * 2
    assert [(await Visitor(world).get(one)).status for one in (path, path_in(mail))] == [404, 200]

    await expire(world, world.view.invitations, renewable_until=time.time() - 1)
    await background.purge(world.gateway)
    assert not list(world.view.invitations)


async def test_no_other_invitation_comes_back_and_all_are_answered_alike(world, server):
    bees, view = world.tenant_id("bees"), world.view

    async def come_and_go(_):
        guest = await world.change(guests.create, {"tenant_id": bees, "user_id": world.user("loner").id})
        await world.change(guests.delete, guest.id)

    causes = {
        "copied, so its address never had it": lambda one: expire(world, [one]),
        "withdrawn": lambda one: world.change(invitations.delete, one.id),
        "too old": lambda one: expire(world, [one], renewable_until=time.time() - 1),
        "past the guest's last day": lambda one: expire(world, [one], guest_expires_at=time.time() - 1),
        "for a guest who was since removed": come_and_go,
        "of a disabled tenant": lambda _: world.change(tenants.update, bees, {"active": False}),
    }
    seen = set()
    for cause, bring_about in causes.items():
        path = await invited(world, "loner@example.org", mail=not cause.startswith("copied"))
        await expire(world, view.invitations)
        await bring_about(view.invitations[digest(path.partition("=")[2])])
        server.mails.clear()
        seen.add(tuple((page.status, page.text) for page in await ask_anew(world, path)))
        assert not server.mails and all(one.expires_at < time.time() for one in view.invitations), cause
    assert len(seen) == 1
    statuses = [(await Visitor(world).post("/invitation/renew/", token=f"guess {n}")).status for n in range(15)]
    assert statuses == [200] * 14 + [429]


async def test_without_mail_an_expired_link_says_whom_to_ask(start):
    visitor = Visitor(await start())
    for path, whom in ((links.path("x"), "Ask your admin"), (invitations.path("x"), "Ask whoever sent it")):
        page = await visitor.get(path)
        assert whom in page.text and not page.find("form")
    assert (await visitor.post("/invitation/renew/", token="x")).status == 400
