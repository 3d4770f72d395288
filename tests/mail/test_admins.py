"""Password links by mail from the console, the admin API and the commands, and what admins learn of failures."""

import pytest
from playwright.async_api import expect

from gatekeeper.core.directory import users
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.test_browser import fill, log_in, press
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.mail.conftest import trail
from tests.support.mail_server import PUBLIC_URL, path_in
from tests.support.mongod import on_both_stores

TABLE = (
    "username,email,password\nana,ana@example.org,\nbo,bo@example.org,\ncy,,\ndi,di@example.org,a password of her own\n"
)


def link_page(world, name):
    return f"/admin/users/{world.user(name).id}/password-link/"


async def test_a_stalled_server_holds_up_no_page_and_the_admin_never_sees_the_link(world, server):
    admin = await signed_in(world, "olives_admin")
    user_page = await admin.get(f"/admin/users/{world.user('viewer').id}/")
    [form] = user_page.find("form", action=link_page(world, "viewer") + "?by=mail")
    server.awake.clear()
    page = await admin.post(form["action"])
    assert page.status == 302 and "viewer@example.org" in page.notice
    assert "viewer@example.org viewer Password link just now Waiting" in (await admin.get("/admin/mail/")).text
    server.awake.set()
    [entry] = await trail(world, "password_link_made")
    [mail], [link] = server.mails, world.view.links
    assert (entry.actor, entry.detail) == ("olives_admin", "By mail to viewer@example.org.")
    assert (link.by_admin, link.asked_for) == (True, False) and "within 24 hours" in mail.get_content()
    assert "For the account viewer" in (await Visitor(world).get(path_in(mail))).text


@on_both_stores
async def test_a_failure_shows_to_the_tenants_admins_alone_until_it_is_mended(world, server):
    admin, other = await signed_in(world, "olives_admin"), await signed_in(world, "bees_admin")
    server.refused["viewer@example.org"] = "550 5.1.1 Nobody here"
    await admin.post(link_page(world, "viewer") + "?by=mail")
    await world.gateway.mailer.finish()
    for name, sees in {"admin": True, "olives_admin": True, "bees_admin": False}.items():
        visitor, client = await signed_in(world, name), await world.client(name)
        assert ("1 mail could not be sent" in (await visitor.get("/admin/")).text) == sees
        assert ("refused this recipient (550 5.1.1)" in (await visitor.get("/admin/mail/")).text) == sees
        assert ("550 5.1.1" in (await client.get("/api/admin/mail/")).text) == sees
        assert ("550 5.1.1" in (await client.get("/api/admin/audit/?search=mail.failed")).text) == sees
    server.refused.clear()
    for step in ("dismiss", "again"):
        await other.post("/admin/mail/", step=step)
    await world.gateway.mailer.finish()
    assert (len(world.view.unsent_mails), server.mails) == (1, [])
    await admin.post("/admin/mail/", step="again")
    await world.gateway.mailer.finish()
    assert len(server.mails) == 1 and "could not be sent" not in (await admin.get("/admin/")).text


async def test_a_failure_can_be_cleared_and_does_not_outlast_the_admins_say_over_the_user(world, server):
    admin = await signed_in(world, "olives_admin")
    server.stop()
    for name in ("viewer", "editor", "plot"):
        await admin.post(link_page(world, name) + "?by=mail")
    await world.gateway.mailer.finish()
    await world.change(users.update, world.user("editor").id, {"tenant_id": world.tenant_id("bees")})
    await world.change(users.delete, world.user("plot").id)
    assert "1 mail could not be sent" in (await admin.get("/admin/")).text
    await admin.post("/admin/mail/", step="dismiss")
    assert "none has failed" in (await admin.get("/admin/mail/")).text


async def test_sending_again_voids_no_link_that_was_handed_over_meanwhile(world, server):
    admin = await signed_in(world, "olives_admin")
    server.stop()
    await admin.post(link_page(world, "viewer") + "?by=mail")
    await world.gateway.mailer.finish()
    link = (await admin.post(link_page(world, "viewer"))).secret
    await admin.post("/admin/mail/", step="again")
    assert (await Visitor(world).get(link.removeprefix(PUBLIC_URL))).status == 200


async def test_a_platform_admin_can_send_a_test_mail(world, server):
    assert (await (await signed_in(world, "olives_admin")).post("/admin/mail/", step="test")).status == 403
    await (await signed_in(world, "admin")).post("/admin/mail/", step="test")
    await world.gateway.mailer.finish()
    assert [(mail["To"], mail["Subject"]) for mail in server.mails] == [("admin@example.org", "A test mail")]


async def test_the_api_gives_or_mails_a_link_within_the_tenant(world, server):
    await world.change(users.update, world.user("plot").id, {"email": ""})
    client = await world.client("olives_admin")
    for name, status in {"viewer": 202, "plot": 400, "olives_admin": 403, "bees_admin": 404}.items():
        answer = await client.post(f"/api{link_page(world, name)}", {"mail": True})
        assert answer.status == status and "token" not in answer.text
    await world.gateway.mailer.finish()
    assert [mail["To"] for mail in server.mails] == ["viewer@example.org"]
    answer = await client.post(f"/api{link_page(world, 'plot')}", {})
    assert answer.status == 201 and answer.json["link"].startswith("https://gate.example.org/set-password/?token=")


async def test_without_mail_the_console_offers_only_links_to_copy(make_world):
    world = await make_world()
    admin = await signed_in(world, "admin")
    for path in (f"/admin/users/{world.user('viewer').id}/", "/admin/users/import/"):
        assert "Mail" not in (await admin.get(path)).text
    assert (await admin.post(link_page(world, "viewer") + "?by=mail")).status == 400
    assert (await admin.upload("/admin/users/import/", TABLE, by_mail="on")).status == 400
    assert not len(world.view.links) and world.user("ana") is None


async def test_an_import_mails_the_links_and_shows_only_the_others(world, server):
    admin = await signed_in(world, "olives_admin")
    assert (await admin.get("/admin/users/import/")).find(name="by_mail", checked=None)
    await admin.upload("/admin/users/import/", TABLE, by_mail="on", dry_run="on")
    page = await admin.upload("/admin/users/import/", TABLE, by_mail="on")
    await world.gateway.mailer.finish()
    assert "Created 4 users. Mailing 2 password links." in page.text and page.text.count("?token=") == 1
    assert [mail["To"] for mail in server.mails] == ["ana@example.org", "bo@example.org"] and server.connections == 1
    assert "For the account bo." in (await Visitor(world).get(path_in(server.mails[1]))).text


async def test_a_command_waits_for_its_mails_and_names_those_that_fail(world, server, command, tmp_path):
    (tmp_path / "users.csv").write_text(TABLE)
    variables = {
        f"GATEKEEPER_{name}_{key}".upper(): value
        for name, section in server.settings().items()
        for key, value in section.items()
    }
    server.refused["bo@example.org"] = "552 5.2.2 Full"
    done = await command("user", "import", "users.csv", "--tenant", "olives", "--mail", **variables)
    assert done.returncode == 1 and "No link went to bo@example.org" in done.stderr
    assert "Mailed a password link to ana@example.org." in done.stdout and done.stdout.count("?token=") == 1
    server.refused.clear()
    assert (await command("user", "mail-link", "--failed", "viewer", **variables)).returncode == 0
    assert [mail["To"] for mail in server.mails] == ["ana@example.org", "viewer@example.org", "bo@example.org"]
    again = await command("user", "mail-link", "--no-password", **variables)
    assert sorted(again.stdout.splitlines()) == [
        f"Mailed a password link to {name}@example.org." for name in ("ana", "bo")
    ]


@pytest.mark.gen_test(timeout=180)
async def test_a_forgotten_password_in_a_browser(make_world, server, open_tab):
    sections = server.settings()
    world, tab = await make_world(**sections | {"server": {"public_url": "http://gate.example.org"}}), await open_tab()
    await tab.goto(f"{world.url}/login/")
    await press(tab, "Forgot your password?")
    await expect(tab.get_by_role("heading")).to_have_text("Forgot your password?")
    await fill(tab, username="viewer")
    await press(tab, "Send me a link")
    await expect(tab.get_by_role("heading")).to_have_text("Check your mail")
    await world.gateway.mailer.finish()
    await tab.goto(world.url + path_in(server.mails[0], "http://gate.example.org"))
    await fill(tab, password=NEW_PASSWORD, again=NEW_PASSWORD)
    await press(tab, "Set password")
    await expect(tab.get_by_role("status")).to_contain_text("Your password is set")
    await log_in(tab, f"{world.url}/login/", "viewer", NEW_PASSWORD)
    assert tab.url == f"{world.url}/account/"


async def test_ticked_users_get_their_links_by_mail_if_they_can(world, server):
    admin, url = await signed_in(world, "olives_admin"), "/admin/users/password-links/"
    await world.apply(users=[{"username": "offline", "tenant": "olives"}])
    question = await admin.post(url, ids=[world.user(name).id for name in ("viewer", "offline", "olives_admin")])
    page = await admin.confirm(url, question)
    await world.gateway.mailer.finish()
    assert ([mail["To"] for mail in server.mails], page.text.count("?token=")) == (["viewer@example.org"], 1)
