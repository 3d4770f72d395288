"""The mailer against a real SMTP server."""

import asyncio
import base64
import quopri
import re
from contextlib import AsyncExitStack

import pytest
from msgspec.structs import replace

from gatekeeper.core.mail import letters, mailer, unsent
from gatekeeper.core.settings import mail_url
from gatekeeper.stores.records import Tenant
from tests.mail.conftest import trail
from tests.support import gateways
from tests.support.mail_server import MAIL_PASSWORD, PUBLIC_URL, MailServer, path_in

LINK = f"{PUBLIC_URL}/invitation/?token={'s3cret' * 8}"


def letter(recipient="ana@example.org", tenant="Bees"):
    return letters.invitation(recipient, Tenant(id="bees", code="bees", name=tenant), LINK, 7 * 86400, "en")


async def errors(running, *batch):
    return [await queued.outcome for queued in await running.gateway.mailer.send(*batch or [letter()])]


@pytest.mark.parametrize("tls", ["starttls", "smtps", ""])
async def test_a_letter_arrives(tls, tmp_path, cleanup, start):
    server = await MailServer(tmp_path, tls).listen(cleanup)
    running = await start(**server.settings(), log={"level": "debug"})
    assert await errors(running) == [""]
    [mail] = server.mails
    assert server.logins == [bool(tls)]
    assert (mail.recipients, mail["To"]) == (["ana@example.org"], "ana@example.org")
    assert (mail["From"], mail["Subject"]) == ("Olive growers <gate@example.org>", "An invitation from Bees")
    assert mail["Date"].datetime and mail["Message-ID"].endswith("@example.org>") and mail["Content-Language"]
    assert LINK.encode() in mail.source and "within 7 days" in mail.get_content()
    [entry] = await trail(running, "mail.")
    assert (entry.event, entry.target, entry.tenant_id) == ("mail.sent", "ana@example.org", "bees")
    assert not len(running.view.unsent_mails)


async def test_another_machine_without_starttls_gets_no_login_and_no_mail(tmp_path, cleanup, start, monkeypatch):
    monkeypatch.setattr(mail_url, "is_loopback", lambda host: False)
    server = await MailServer(tmp_path, "").listen(cleanup)
    [error] = await errors(await start(**server.settings()))
    assert "offers no STARTTLS" in error and (server.connections, server.logins, server.mails) == (1, [], [])


@pytest.mark.parametrize("tls", ["starttls", "smtps"])
@pytest.mark.parametrize(
    ("certificate", "mail", "remedy"),
    [
        ({}, {"ca_file": ""}, "is not trusted. Name its authority in mail.ca_file."),
        ({"certified_for": "192.0.2.1"}, {}, "is for another name. Write the name that it is for in mail.url."),
        ({"days_left": -1}, {}, "has expired, or is not valid yet. Renew it"),
    ],
)
async def test_a_doubtful_certificate_gets_no_login(tls, certificate, mail, remedy, tmp_path, cleanup, start):
    server = await MailServer(tmp_path, tls, **certificate).listen(cleanup)
    [error] = await errors(await start(**server.settings(**mail)))
    assert remedy in error and ("?starttls=no" in error) == (tls == "starttls")
    assert (server.logins, server.mails) == ([], [])


async def test_only_this_machine_with_no_login_may_have_any_certificate(tmp_path, cleanup, start, monkeypatch):
    server = await MailServer(tmp_path, certified_for="192.0.2.1").listen(cleanup)
    running = await start(**server.settings(url=f"smtp://localhost:{server.port}", ca_file=""))
    server.needs_login = False
    assert await errors(running) == [""]
    await running.gateway.mailer.finish()
    monkeypatch.setattr(mail_url, "is_loopback", lambda host: False)
    assert "is not trusted" in (await errors(running))[0] and len(server.mails) == 1


async def test_no_secret_is_kept_even_if_the_server_quotes_it(server, start):
    running = await start(**server.settings(password="a wrong one"), log={"level": "debug"})
    assert await errors(running) == ["The mail server refused the user and password of mail.url (535 5.7.8)."]
    kept = f"{running.log()} {await trail(running, 'mail.')} {list(running.view.unsent_mails)}"
    assert kept.count("535 5.7.8") == 3
    assert not any(secret in kept for secret in ("wrong", "postie", "s3cret", MAIL_PASSWORD))


async def test_each_slip_in_the_settings_is_named(server, start, tmp_path):
    (tmp_path / "junk").write_text("junk")
    for mail, said in [
        ({"url": f"smtps://127.0.0.1:{server.port}"}, "Write smtp:// in mail.url"),
        ({"url": f"smtp://127.0.0.1:{server.port}"}, "or wants a login (530 5.7.0)"),
        ({"url": f"smtp://u:p@127.0.0.1:{server.port}?starttls=no"}, "offers no login"),
        ({"ca_file": str(tmp_path / "junk")}, "mail.ca_file cannot be read"),
    ]:
        assert said in (await errors(await start(**server.settings(**mail))))[0]
    server.stop()
    assert "cannot be reached" in (await errors(await start(**server.settings())))[0]


async def test_a_silent_server_is_waited_for_once_for_all_that_wait(cleanup, server, start):
    callers = []
    silent = await asyncio.start_server(lambda reader, writer: callers.append(writer), "127.0.0.1", 0)
    cleanup.callback(lambda: [each.close() for each in (silent, *callers)])
    url = f"smtp://127.0.0.1:{silent.sockets[0].getsockname()[1]}"
    running = await start(**server.settings(url=url, silence_seconds=0.2))
    found = await errors(running, *(letter(f"u{number}@example.org") for number in range(20)))
    assert len(found) == 20 and all("did not answer in time" in error for error in found) and len(callers) <= 1
    assert len(await trail(running, "mail.failed")) == 20


async def test_one_refused_recipient_or_a_limit_on_a_connection_stops_no_other(server, start):
    running, server.most_on_a_connection = await start(**server.settings()), 2
    server.refused["u3@example.org"] = "550 5.1.1 Nobody here"
    found = await errors(running, *(letter(f"u{number}@example.org") for number in range(6)))
    assert found == ["", "", "", "The mail server refused this recipient (550 5.1.1).", "", ""]
    assert [mail["To"][:2] for mail in server.mails] == ["u0", "u1", "u2", "u4", "u5"] and server.connections == 3


async def test_one_letter_passes_a_batch_and_the_queue_is_bounded(server, start, monkeypatch):
    monkeypatch.setattr(mailer, "MAX_WAITING", 6)
    running = await start(**server.settings())
    server.awake.clear()
    await running.gateway.mailer.send(*(letter(f"u{number}@example.org") for number in range(5)))
    await running.gateway.mailer.send(letter())
    assert set(await errors(running, *(letter(f"v{number}@example.org") for number in range(3)))) == {
        "Too many mails were waiting already."
    }
    server.awake.set()
    await running.gateway.mailer.finish()
    assert [mail["To"][:2] for mail in server.mails] == ["u0", "an", "u1", "u2", "u3", "u4"]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("Μέλισσες {tenant} " * 8, ("Μέλισσες {tenant} " * 8).strip()),
        ("Bees\r\nBcc: eve@example.org\r\n\r\n.\r\n", "Bees Bcc: eve@example.org ."),
        ("=?utf-8?q?x=0D=0ABcc:_eve@example.org?=", "=?utf-8?q?x=0D=0ABcc:_eve@example.org?="),
    ],
)
async def test_a_name_stays_text_in_the_subject(name, shown, server, start):
    assert await errors(await start(**server.settings()), letter(tenant=name)) == [""]
    [mail] = server.mails
    assert (mail["Subject"], mail["Bcc"], mail.recipients) == (f"An invitation from {shown}", None, ["ana@example.org"])
    assert name in mail.get_content() and PUBLIC_URL + path_in(mail) == LINK and mail.source.isascii()


def decoded(mail, header):
    """By RFC 2047 alone. Python's own parser puts a space between the encoded words of a name."""
    value = re.search(rf"^{header}: (.*?)\r\n(?! )", mail.source.decode(), re.M | re.S)[1].replace("\r\n", "")
    value = re.sub(r'^"(.*)"(?= <)', lambda quoted: re.sub(r"\\(.)", r"\1", quoted[1]), value)

    def word(found):
        assert len(found[0].strip()) <= 75
        return (base64.b64decode(found[2]) if found[1] == "b" else quopri.decodestring(found[2], header=True)).decode()

    return re.sub(r"=\?utf-8\?([bq])\?(\S*?)\?=( (?==\?))?", word, value)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("Αγροτικός Συνεταιρισμός Καλαμάτας", None),
        ("Spółdzielnia „Żuławy”, Ελιές & 農業協同組合 (Nord);  two\u00a0spaces, می\u200cخواهم 🧑\u200d🌾", None),
        ("Olive growers, " * 12 + "Ltd.", None),
        ('The farm "Olive"', None),
        ('Smith, "Bo" \\ <Sons>', r'"Smith, \"Bo\" \\ <Sons>"'),
        ("=?utf-8?q?x?=", None),
    ],
    ids=["greek", "mixed", "long", "ends in a quote", "quoted", "like an encoded word"],
)
async def test_names_subjects_and_domains_arrive_intact(name, written, server, start):
    running = await start(**server.settings(sender=f"{written or name} <gate@ελιές.example>"))
    assert await errors(running, letter("ana@Straße.example", name), letter("józef@x.org", name)) == ["", ""]
    for mail in server.mails:
        assert decoded(mail, "From") == f"{name} <{mail.sender}>" and mail.sender == "gate@xn--ixapmh1b.example"
        assert decoded(mail, "Subject") == mail["Subject"] == f"An invitation from {name}"
        assert [address.addr_spec for address in mail["From"].addresses] == [mail.sender]
    assert server.mails[0].source.isascii()


async def test_a_mail_goes_to_just_the_address_that_was_stored_or_to_none(server, start):
    running = await start(**server.settings(sender='"Ελιές, Ltd." <gate@example.org>'))
    odd = ["a(b)@x.org", 'a"b@x.org', "a:b@x.org", "a@x.org\r\nDATA", "=?utf-8?q?b?=@x.org", "a@b@x.org", "a@é\uff20x"]
    assert set(await errors(running, *map(letter, odd))) == {"This is not an address that mail can be sent to."}
    good = {"o'neil+x@x.org": "o'neil+x@x.org", "a@bücher.example": "a@xn--bcher-kva.example"}
    good |= {"józef@x.org": "józef@x.org", "a@straße.example": "a@xn--strae-oqa.example"}
    assert set(await errors(running, *map(letter, good))) == {""}
    assert [(mail["To"], *mail.recipients) for mail in server.mails] == [(sent, sent) for sent in good.values()]
    assert {mail["From"].addresses[0].display_name for mail in server.mails} == {"Ελιές, Ltd."}


async def test_what_is_left_at_a_stop_is_reported(server, store_url, start, monkeypatch):
    monkeypatch.setattr(mailer, "LAST_MAILS_SECONDS", 0.1)
    server.awake.clear()
    async with AsyncExitStack() as stack:
        first = await stack.enter_async_context(gateways.running(store_url, **server.settings()))
        await first.gateway.mailer.send(letter(), letter("bo@example.org"))
    assert [mail.error for mail in (await start()).view.unsent_mails] == [unsent.STOPPED] * 2


async def test_what_a_crash_left_counts_as_failed_after_an_hour(start):
    running = await start()
    await running.change(unsent.note_waiting, [letter()])
    [mail] = running.view.unsent_mails
    assert unsent.error_of(mail) == ""
    assert unsent.error_of(replace(mail, queued_at=mail.queued_at - 3601)) == unsent.STOPPED


async def test_a_letter_that_has_waited_too_long_is_not_sent(tmp_path, cleanup, start, monkeypatch):
    monkeypatch.setattr(unsent, "WAIT_SECONDS", -1)
    server = await MailServer(tmp_path, "").listen(cleanup)
    [error] = await errors(await start(**server.settings()))
    assert "too slow" in error and server.connections == 0
