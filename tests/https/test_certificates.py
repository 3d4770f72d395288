"""When an order is due, and which certificate is served, under a clock that the test moves."""

import time
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from gatekeeper.core.https import certificates
from gatekeeper.core.https.certificates import DAY, HOUR, Issued, OrderFailed
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import HttpsSettings
from gatekeeper.core.transfer.restore.carry_over import CarryOver
from gatekeeper.stores.records import Certificate

HTTPS = HttpsSettings(domain="farm.example.org", directory="https://127.0.0.1:1/dir")


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=time.time(), time=lambda: clock.now)
    monkeypatch.setattr(certificates, "time", clock)
    return clock


@pytest.fixture
def draft():
    return Draft(View(), SYSTEM)


def due_at(draft):
    return certificates.due_at(certificates.record_for(draft, HTTPS))


@pytest.mark.parametrize(("ending", "most_in_a_day"), [("failure", 9), ("crash", 9), ("reload", 97)])
def test_tries_keep_within_the_limits_however_they_end(draft, clock, ending, most_in_a_day):
    began, times = clock.now, []
    while clock.now <= began + DAY:
        begun = certificates.begin_try(draft, HTTPS)
        times.append(clock.now)
        assert certificates.begin_try(draft, HTTPS) is None
        if ending != "crash":
            certificates.fail(draft, begun, OrderFailed("No."))
        if ending == "reload":
            certificates.end_wait(draft, HTTPS)
        clock.now = max(clock.now + 1, due_at(draft))
    assert len(times) == most_in_a_day
    assert min(fifth - first for first, fifth in zip(times, times[4:], strict=False)) >= HOUR


def test_a_reload_ends_neither_a_lease_nor_a_wait_that_the_authority_asked_for(draft, clock):
    begun = certificates.begin_try(draft, HTTPS)
    certificates.end_wait(draft, HTTPS)
    assert due_at(draft) == clock.now + certificates.LEASE_SECONDS
    certificates.fail(draft, begun, OrderFailed("Too many.", hold_seconds=DAY))
    certificates.end_wait(draft, HTTPS)
    assert due_at(draft) == clock.now + DAY


def test_a_try_whose_lease_has_passed_on_changes_nothing(draft, clock):
    slow = certificates.begin_try(draft, HTTPS)
    clock.now = due_at(draft)
    latest = certificates.begin_try(draft, HTTPS)
    certificates.fail(draft, slow, OrderFailed("Late.", ends_account=True))
    assert certificates.record_for(draft, HTTPS) == latest


@pytest.mark.parametrize(
    ("from_day", "to_day", "renewed_on"),
    [(0, 90, 60), (0, 45, 30), (0, 6, 3), pytest.param(-100, -20, 20, id="clock ahead")],
)
def test_it_is_renewed_by_the_length_of_its_life(draft, clock, from_day, to_day, renewed_on):
    certificates.fail(draft, certificates.begin_try(draft, HTTPS), OrderFailed("No."))
    certificates.succeed(draft, HTTPS, Issued("chain", "key", clock.now + from_day * DAY, clock.now + to_day * DAY))
    assert round((due_at(draft) - clock.now) / DAY, 3) == renewed_on
    assert certificates.record_for(draft, HTTPS).error == ""


def test_another_name_or_authority_orders_at_once_and_only_the_same_name_is_served_meanwhile(draft, clock):
    renamed, moved = replace(HTTPS, domain="new.example.org"), replace(HTTPS, directory="https://127.0.0.1:2/dir")
    certificates.succeed(draft, HTTPS, Issued("old", "key", clock.now, clock.now + 90 * DAY))
    assert certificates.begin_try(draft, renamed) and certificates.begin_try(draft, moved)
    assert (certificates.in_use(draft, renamed), certificates.in_use(draft, moved).chain) == (None, "old")
    certificates.succeed(draft, moved, Issued("new", "key", clock.now, clock.now + 6 * DAY))
    assert [certificates.in_use(draft, one).chain for one in (HTTPS, moved)] == ["old", "new"]


@pytest.mark.parametrize(("saved", "replaced", "kept"), [(1, 2, 2), (2, 0, 2)])
def test_a_restore_keeps_the_later_certificate(saved, replaced, kept):
    both = ([Certificate(id="a", domain="a", expires_at=9, not_after=end)] for end in (saved, replaced))
    assert [one.not_after for one in CarryOver(*both, goes_on=False).records] == [kept]
