"""Backups that happen by themselves, on good days and bad."""

import asyncio
import errno
import os
import shutil
import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from gatekeeper.core.errors import Invalid
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.operations import backups
from gatekeeper.core.transfer import backup
from gatekeeper.stores.records import Owner, Tenant
from tests.handlers.pages.visitor import signed_in
from tests.support.gateways import settings_for
from tests.support.http import eventually
from tests.support.mongod import on_both_stores


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "new" / "backups"


@pytest.fixture
def opened(cleanup, store_url, folder):
    """`await opened()` is a gateway that does nothing unprompted."""
    return lambda: cleanup.enter_async_context(open_gateway(settings_for(store_url, backup={"folder": str(folder)})))


@pytest.fixture
def clock(monkeypatch):
    """Of the backups alone. Set its `days`."""
    clock = SimpleNamespace(days=0)
    clock.time = lambda: time.time() + clock.days * 86400
    clock.monotonic = clock.time
    monkeypatch.setattr(backups, "time", clock)
    return clock


def names(folder):
    return sorted(os.listdir(folder))


@on_both_stores
async def test_the_first_start_makes_one_that_holds_the_store_and_admins_see_its_age(make_world, start, folder):
    plain = await make_world()
    await plain.change(lambda draft: draft.put(Owner(id="IRM dataset a", tenant_id="t", fingerprint=7, expires_at=3e9)))
    assert "There is no automatic backup yet" in (await (await signed_in(plain, "admin")).get("/admin/")).text
    world = await start(backup={"folder": str(folder)})
    await eventually(lambda: any(status.made_at and not status.lease_until for status in world.view.backup_statuses))
    [file] = folder.iterdir()
    assert (file.stat().st_mode & 0o777, folder.stat().st_mode & 0o777) == (0o600, 0o700)
    saved, stored = backup.read(file), (await world.gateway.state.store.changes(0)).puts
    assert {one.kind for one in set(saved.records) ^ set(stored)} <= {"backup_status", "sync_status"}
    assert "tenant.created" in {entry.event for entry in saved.audit}

    admin, client = await signed_in(world, "admin"), await world.client("admin")
    assert "Last backup: just now" in (await admin.get("/admin/")).text
    assert "backup" not in (await (await signed_in(world, "olives_admin")).get("/admin/")).text
    made_at = (await client.get("/api/admin/status/")).json["last_backup_at"]
    metric = (await client.get("/metrics")).text.partition("\ngatekeeper_backup_timestamp_seconds ")[2].split()[0]
    assert float(metric) == pytest.approx(made_at) == pytest.approx(saved.created_at)
    assert (await (await world.client("olives_admin")).post("/api/admin/backups/")).status == 403
    assert (await client.post("/api/admin/backups/")).json["file"] == str(folder / names(folder)[1])
    assert "read it back" in (await admin.post("/admin/backups/")).notice
    trail = (await client.get("/api/admin/audit/?search=backup.made")).json["results"]
    assert [entry["actor"] for entry in trail] == ["admin", "admin", "gateway"]


async def test_a_snapshot_is_not_changed_by_later_writes(opened):
    state = (await opened()).state
    records = [Tenant(id="t", code="t", name="t"), Owner(id="IRM dataset a", tenant_id="t")]
    await state.change(COMMAND_LINE, lambda draft: [draft.put(one) for one in records])
    snapshot = state.view.snapshot()
    await state.change(COMMAND_LINE, lambda draft: (draft.delete(*records), draft.put(Owner(id="IRM dataset b"))))
    assert [one for one in snapshot if one.kind in ("tenant", "owner")] == records


@on_both_stores
async def test_gateways_make_one_a_day_between_them_whatever_the_clock_does(opened, folder, clock):
    gateways = [await opened() for _ in range(3)]
    for clock.days, count in [(0, 1), (0.9, 1), (1.1, 2), (4000, 3), (1.2, 4), (1.3, 4), (-4000, 5)]:
        await asyncio.gather(*(backups.Backups(gateway).run_if_due() for gateway in gateways))  # as after a restart
        await asyncio.gather(*(gateway.state.catch_up() for gateway in gateways))
        assert len(names(folder)) == count, clock.days
    shutil.rmtree(folder)  # the store has moved to a new machine
    await backups.Backups(gateways[0]).run_if_due()
    assert len(names(folder)) == 1


def test_a_year_of_backups_is_thinned_to_days_weeks_and_months():
    kept, first = set(), datetime(2026, 1, 1, 3, tzinfo=UTC)
    for day in (first + timedelta(days) for days in range(365)):
        kept.add(day.strftime(backups.NAME))
        kept -= backups.outdated(kept, day.timestamp())
    months, weeks = ["07-31", "08-31", "09-30", "10-31", "11-30"], ["12-13", "12-20"]
    assert [name[16:21] for name in sorted(kept)] == [*months, *weeks, *(f"12-{day}" for day in range(25, 32))]
    assert backups.outdated(kept, 0) == backups.outdated(kept, 4e9) == set()


async def test_thinning_spares_other_files_and_those_newer_than_a_restored_store(opened, folder, clock, monkeypatch):
    monkeypatch.setattr(backups, "KEPT", {backups.NAME: 2})
    gateway = await opened()
    schedule, strangers = backups.Backups(gateway), ["gatekeeper-2001-01-01-000000-000000.backup", "notes.txt"]
    crashed = folder / ".backup-x" / strangers[0]
    crashed.parent.mkdir(parents=True)
    for file in (crashed, *(folder / name for name in strangers)):
        file.touch()
        os.utime(file, (0, 0))
    for clock.days in (0, 2, 4):
        await schedule.run_if_due()
    before = names(folder)
    assert len(before) == 4 and set(strangers) < set(before)

    await backup.restore(gateway.state.store, backup.read(folder / before[1]), replace=True)
    await gateway.state.catch_up()
    for clock.days in (4.1, 6, 8, 10):
        await schedule.run_if_due()
    assert len(names(folder)) == 6 and set(before) < set(names(folder))


def fill_the_disk(monkeypatch, folder):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)


def damage_the_file(monkeypatch, folder):
    append = backup._append
    monkeypatch.setattr(
        backup, "_append", lambda path, chunk, **last: append(path, chunk.replace(b"FC", b"XX"), **last)
    )


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (fill_the_disk, "No space left"),
        (damage_the_file, "did not read back"),
        (lambda patch, _: patch.setattr(backup, "_line", None), "Check its log"),
        (lambda patch, _: patch.setattr(backups, "SPARE_BYTES", 2**60), "MB free"),
    ],
)
async def test_a_failure_keeps_the_older_ones_and_is_tried_again_in_an_hour(mishap, words, opened, folder, clock):
    gateway = await opened()
    schedule = backups.Backups(gateway)
    await schedule.run_if_due()
    before, clock.days = names(folder), 1.1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backups, "KEPT", {backups.NAME: 1})
        mishap(patch, folder)
        await schedule.run_if_due()
        with pytest.raises(Invalid, match=words):
            await backups.Backups(gateway).run_now(COMMAND_LINE)
    await schedule.run_if_due()
    [status] = gateway.state.view.backup_statuses
    assert words in status.error and names(folder) == before
    clock.days += 0.05
    await schedule.run_if_due()
    assert (gateway.state.view.backup_statuses[status.id].error, len(names(folder))) == ("", 2)
