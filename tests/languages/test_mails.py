"""Which language a mail has."""

import re

import pytest

from gatekeeper.core.mail import letters
from gatekeeper.stores.records import Tenant, User
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.languages.conftest import GREEK
from tests.support.mail_server import path_in
from tests.support.mongod import on_both_stores


@pytest.fixture
def world(io_loop, make_world, server):
    return io_loop.run_sync(lambda: make_world(**server.settings(language="it")), timeout=60)


async def last_mail(world, server):
    await world.gateway.mailer.finish()
    mail = server.mails.pop()
    return mail["Content-Language"], mail["Subject"]


def test_no_letter_has_english_left():
    user, host = User(id="1", username="1", email="1"), Tenant(id="1", code="1", name="1")
    made = [letters.invitation("1", host, "1", 7 * 86400, "el"), letters.trial(user, "1", "el")]
    made += [letters.password_link(user, "1", 86400, "el"), letters.forgotten_password(user, "1", 600, "el")]
    for letter in made:
        assert set(re.findall("[A-Za-z]+", " ".join((letter.subject, *letter.paragraphs)))) <= {"email"}


@on_both_stores
async def test_an_admins_link_follows_the_user_and_never_the_admin(world, server):
    admin, user = await signed_in(world, "olives_admin"), Visitor(world, {"Accept-Language": "pl"})

    async def mailed():
        await admin.post(f"/admin/users/{world.user('viewer').id}/password-link/?by=mail", GREEK)
        return await last_mail(world, server)

    assert await mailed() == ("it", "Scelga la sua password")
    await user.log_in("viewer", password="wrong")
    assert (await mailed())[0] == "it"
    await user.log_in("viewer")
    assert await mailed() == ("pl", "Wybierz swoje hasło")
    await user.get("/account/?lang=nl")
    await user.get("/account/?lang=de", {"Sec-Fetch-Site": "cross-site"})
    await Visitor(world).log_in("viewer")  # which names no language
    assert await mailed() == ("nl", "Kies uw wachtwoord")


async def test_a_forgotten_passwords_mail_follows_the_page_and_its_link_works(world, server):
    visitor = Visitor(world, GREEK)
    await visitor.post("/forgot-password/", username="viewer")
    await world.gateway.mailer.finish()
    [mail] = server.mails
    assert (mail["Subject"], world.user("viewer").language) == ("Επιλέξτε νέο κωδικό πρόσβασης", "")
    assert "ισχύει για 1 ώρα." in mail.get_content()
    await visitor.post(path_in(mail), password="ένας νέος κωδικός", again="ένας νέος κωδικός")
    assert world.user("viewer").language == "el"


async def test_an_admin_chooses_for_those_who_are_new(world, server):
    admin, client = await signed_in(world, "olives_admin"), await world.client("olives_admin")
    form = (await admin.get("/admin/invitations/new/")).form("Invite") | {"email": "a@example.org"}
    await admin.post("/admin/invitations/new/", **form)
    assert await last_mail(world, server) == ("it", "Un invito da Olive growers")
    await admin.post("/admin/invitations/new/", **form | {"language": "de"})
    assert await last_mail(world, server) == ("de", "Eine Einladung von Olive growers")
    await client.post("/api/admin/invitations/", {"email": "a@example.org", "language": "es"})
    assert await last_mail(world, server) == ("es", "Una invitación de Olive growers")

    await admin.upload("/admin/users/import/", "username,email\nana,ana@example.org\n", by_mail="on", language="fr")
    assert await last_mail(world, server) == ("fr", "Choisissez votre mot de passe")
    path = f"/admin/users/{world.user('ana').id}/"
    form = (await admin.get(path)).form("Save")
    await admin.post(path, **form | {"language": "el"})
    assert (form["language"], world.user("ana").language) == (["fr"], "el")

    for path, body in (("invitations", {"email": "b@example.org"}), ("users", {"username": "b"})):
        answer = await client.post(f"/api/admin/{path}/", body | {"language": "sv"})
        assert (answer.status, answer.json["language"]) == (400, ["Choose one of en, de, el, es, fr, it, nl, pl."])
    assert len(world.view.invitations) == 1


async def test_every_choice_for_an_import_outlasts_the_question_about_its_encoding(world, server):
    admin, path = await signed_in(world, "admin"), "/admin/users/import/"
    file = "username;surname;email\r\njoanna;Dąbrowska;joanna@example.org\r\n".encode("cp1250")
    question = await admin.upload(
        path, file, tenant_id=world.tenant_id("bees"), by_mail="on", language="pl", preview="yes"
    )
    preview = await admin.post(path, **question.form("Preview") | {"encoding": "windows-1250"})
    await admin.post(path, **preview.form("Import") | {"columns": ["username", "last_name", "email"]})
    assert await last_mail(world, server) == ("pl", "Wybierz swoje hasło")
