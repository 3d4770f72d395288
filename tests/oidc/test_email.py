"""email_verified is true only for an address that its owner has proven."""

from gatekeeper.core.auth.one_time_links import email_verification, links
from gatekeeper.core.directory import users
from gatekeeper.stores.records import Passkey
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.test_provider import come_back
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.oidc.client import set_up
from tests.support.gateways import PASSWORD
from tests.support.mail_server import MailServer, path_in
from tests.support.providers import StandIn, query_of

PAGE = "/account/email/"


async def test_what_proves_an_email_and_what_undoes_that(start, tmp_path, cleanup):
    server, provider = await MailServer(tmp_path).listen(cleanup), StandIn(cleanup)
    wiki = await set_up(await start(**server.settings(), oidc=provider.settings))
    running, user_id = wiki.running, wiki.running.user("ada").id

    async def is_verified():
        return (await wiki.userinfo(await wiki.tokens())).json["email_verified"]

    async def last_link():
        await running.gateway.mailer.finish()
        return path_in(server.mails[-1])

    async def move_to(*addresses):
        for address in addresses:
            await running.change(users.update, user_id, {"email": address})

    async def set_password(path):
        assert (await Visitor(running).post(path, password=NEW_PASSWORD, again=NEW_PASSWORD)).status == 302

    await (await running.client("admin")).patch(f"/api/admin/users/{user_id}/", {"email_verified": True})
    await set_password(links.path(await running.change(links.for_password, user_id, 1)))  # which an admin has seen
    assert not await is_verified()

    ada = await signed_in(running, "ada")
    assert (await ada.get("/account/")).find("a", href=PAGE)
    sent = [(await ada.post(PAGE)).status for _ in range(email_verification.MOST + 1)]
    link = await last_link()
    assert (sent, [mail.recipients for mail in server.mails]) == ([302] * 3 + [429], [["ada@example.org"]] * 3)
    assert (await Visitor(running).post(link)).location.startswith("/login/")
    assert (await (await signed_in(running, "bo")).post(link)).status == 404
    await move_to("stranger@example.org")
    assert (await ada.post(link)).status == 404
    await move_to("ada@example.org")
    assert (await ada.get(link)).status == 200 and not await is_verified()
    assert [(await ada.post(link)).status for _ in range(2)] == [302, 404]
    assert await is_verified() and not (await ada.get("/account/")).find("a", href=PAGE)

    await move_to("stranger@example.org", "ada@example.org")
    assert not await is_verified()
    await (await running.client("admin")).post(f"/api/admin/users/{user_id}/password-link/", {"mail": True})
    await set_password(await last_link())
    assert await is_verified()

    for ours, theirs, vouched, expected in [
        ("a@example.org", "A@example.org", True, True),
        ("b@example.org", "a@example.org", True, False),
        ("b@example.org", "b@example.org", False, False),
        ("b@example.org", "b@example.org", True, True),
    ]:
        await move_to(ours)
        assert (await come_back(Visitor(running), provider, email=theirs, email_verified=vouched)).status == 302
        assert await is_verified() is expected, (ours, theirs, vouched)


async def test_a_tenant_admin_gains_no_verified_email_by_its_owners_steps(start, tmp_path, cleanup):
    server, provider = await MailServer(tmp_path).listen(cleanup), StandIn(cleanup)
    running = (await set_up(await start(**server.settings(), oidc=provider.settings))).running
    admin = await running.client("cy")

    async def account(name, **fields):
        made = await admin.post("/api/admin/users/", {"username": name, "email": f"{name}@example.net", **fields})
        return f"/api/admin/users/{made.json['id']}/"

    async def use_link(path, mail):
        answer = await admin.post(f"{path}password-link/", {"mail": mail})
        await running.gateway.mailer.finish()
        link = path_in(server.mails[-1]) if mail else links.path(query_of(answer.json["link"])["token"])
        assert (await Visitor(running).post(link, password=NEW_PASSWORD, again=NEW_PASSWORD)).status == 302

    async def arrive(name):
        assert (await come_back(Visitor(running), provider, sub=name, email=f"{name}@example.net")).status == 302

    seen = {}
    await account("known", password=PASSWORD)  # the owner signs in at the provider, and the admin has the password
    await arrive("known")
    await arrive("known")
    seen["password"] = running.user("known").email_verified

    path = await account("keyed")  # the owner opens a mailed link, and the admin has a passkey
    passkey = Passkey(id="p", user_id=running.user("keyed").id, name="p", credential_id="p", public_key="p")
    await running.change(lambda draft: draft.put(passkey))
    await use_link(path, mail=True)
    seen["passkey"] = running.user("keyed").email_verified

    path = await account("taken")  # the owner is alone in the account, and then the admin lets themselves in
    await use_link(path, mail=True)
    assert running.user("taken").email_verified
    await use_link(path, mail=False)
    seen["link"] = running.user("taken").email_verified
    path = await account("reset")
    await arrive("reset")
    assert running.user("reset").email_verified
    assert (await admin.patch(path, {"password": PASSWORD})).status == 200
    seen["reset"] = running.user("reset").email_verified
    assert seen == dict.fromkeys(("password", "passkey", "link", "reset"), False)
