"""What a mail server puts off is tried again, and what it refuses is not."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from gatekeeper.core.mail import mailer, unsent
from tests.handlers.pages.visitor import signed_in
from tests.mail.conftest import trail
from tests.mail.test_sending import errors, letter
from tests.support.http import eventually

GREYLISTED = "450 4.2.0 Greylisted"


@pytest.fixture(autouse=True)
def pauses(no_delay, monkeypatch):
    """Each moves the mailer's clock on, and takes no time unless `may_end` is cleared."""
    pauses = SimpleNamespace(seconds=[], may_end=asyncio.Event(), began=time.time())
    pauses.may_end.set()

    async def pause(self, seconds):
        await pauses.may_end.wait()
        pauses.seconds.append(seconds)

    monkeypatch.setattr(mailer, "FIRST_RETRY_SECONDS", 15)
    monkeypatch.setattr(mailer, "time", SimpleNamespace(time=lambda: pauses.began + sum(pauses.seconds)))
    monkeypatch.setattr(mailer.Mailer, "pause", pause)
    return pauses


async def test_at_each_step_only_what_is_temporary_is_tried_again(server, start):
    running = await start(**server.settings())
    for step in ("greeting", "MAIL", "RCPT", "DATA"):
        server.mishaps[step] = ["421 Busy", GREYLISTED, None, "554 5.7.1 Never", "never reached"]
        [error] = await errors(running)
        assert "(554 5.7.1)" in error and server.mishaps.pop(step) == ["never reached"]
        server.mishaps[step] = [GREYLISTED]
        assert await errors(running) == [""]
        await running.gateway.mailer.finish()
    assert len(server.mails) == len(await trail(running, "mail.failed")) == 4


async def test_a_server_that_was_down_gets_all_that_waited(server, start, pauses, cleanup):
    running = await start(**server.settings())
    server.stop()
    pauses.may_end.clear()
    queued = await running.gateway.mailer.send(letter(), letter("bo@example.org"))
    await eventually(lambda: all("cannot be reached" in mail.delayed_by for mail in running.view.unsent_mails))
    await server.listen(cleanup, server.port)
    pauses.may_end.set()
    assert [await one.outcome for one in queued] == ["", ""] and not len(running.view.unsent_mails)


async def test_it_is_given_up_after_an_hour(server, start, pauses):
    running, server.refused["ana@example.org"] = await start(**server.settings()), GREYLISTED
    assert await errors(running) == ["The mail server refused this recipient (450 4.2.0)."]
    assert sum(pauses.seconds) == pytest.approx(3600, abs=20) and len(pauses.seconds) < 20
    assert len(await trail(running, "mail.")) == running.log().count("Mails put off") == 1


async def test_one_that_is_put_off_shows_why_holds_up_no_other_and_yields_to_a_newer(world, server, pauses):
    pauses.may_end.clear()
    server.mishaps["RCPT"] = [GREYLISTED, None]
    first, second, third = await world.gateway.mailer.send(*(letter(f"{name}@example.org") for name in "abc"))
    assert await third.outcome == "" and not (first.outcome.done() or second.outcome.done())
    assert "(450 4.2.0)" in (await (await signed_in(world, "admin")).get("/admin/mail/")).text
    assert await errors(world, letter("a@example.org")) == [""] and "newer" in await first.outcome
    pauses.may_end.set()
    await world.gateway.mailer.finish()
    assert [mail["To"][0] for mail in server.mails] == ["c", "a", "b"] and not len(world.view.unsent_mails)


async def test_one_that_is_put_off_is_reported_at_a_stop(server, start, pauses, monkeypatch):
    monkeypatch.setattr(mailer, "LAST_MAILS_SECONDS", 0)
    running, server.refused["ana@example.org"] = await start(**server.settings()), GREYLISTED
    pauses.may_end.clear()
    [queued] = await running.gateway.mailer.send(letter())
    await eventually(lambda: queued.delayed_by)
    await running.gateway.mailer.close()
    assert await queued.outcome == unsent.STOPPED
