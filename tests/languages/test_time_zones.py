"""Times and date pickers go by the viewer's clock."""

from datetime import datetime

import pytest
from msgspec.structs import replace
from playwright.async_api import expect

from gatekeeper.core.audit import entries
from gatekeeper.core.directory import users
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.text import expiry
from gatekeeper.handlers.pages.locale import ZONE_COOKIE
from tests.handlers.pages.test_browser import fill, log_in, press
from tests.handlers.pages.visitor import signed_in
from tests.support.gateways import PASSWORD


async def admin_in(world, zone):
    admin = await signed_in(world, "olives_admin")
    admin.cookies[ZONE_COOKIE] = zone
    return admin


@pytest.mark.parametrize(
    ("zone", "day", "end"),
    [
        ("Europe/Athens", "2032-07-31", "2032-07-31T21:00:00Z"),
        ("Europe/Athens", "2032-10-31", "2032-10-31T22:00:00Z"),  # which has 25 hours
        ("America/Los_Angeles", "2032-12-31", "2033-01-01T08:00:00Z"),
        ("America/Santiago", "2032-09-04", "2032-09-05T04:00:00Z"),  # whose clocks skip that midnight
    ],
)
async def test_a_last_day_ends_at_the_admins_midnight(world, zone, day, end):
    admin, path = await admin_in(world, zone), f"/admin/users/{world.user('viewer').id}/"
    await admin.post(path, **(await admin.get(path)).form("Save") | {"expires_at": day})
    page = await admin.get(path)
    assert (expiry.written(world.user("viewer").expires_at), page.value("expires_at")) == (end, day)
    assert f"Until {day} " in page.text and "UTC" not in page.text
    assert f"at midnight in {zone}" in page.text and "It is now set to" not in page.text


async def test_an_end_from_another_zone_shows_its_hour_and_survives_a_save(world):
    viewer = await world.change(users.update, world.user("viewer").id, {"expires_at": "2032-12-31"})
    admin, path = await admin_in(world, "Europe/Athens"), f"/admin/users/{viewer.id}/"
    page = await admin.get(path)
    assert "Until 2033-01-01 02:00 EET" in page.text and "It is now set to 2033-01-01 02:00 EET" in page.text
    assert (await admin.post(path, **page.form("Save") | {"first_name": "Vi"})).status == 302
    assert world.user("viewer").expires_at == viewer.expires_at
    assert "none → 2033-01-01 02:00 EET" in (await admin.get("/admin/audit/")).text


async def test_with_no_known_zone_all_is_utc_and_says_so(world):
    viewer = await world.change(users.update, world.user("viewer").id, {"expires_at": "2032-12-31"})
    for zone in ("", "UTC", "Mars/Olympus", "Europe", "../../etc/passwd", "undefined", "A" * 300):
        admin = await admin_in(world, zone)
        page = await admin.get(f"/admin/users/{viewer.id}/")
        assert "Until 2032-12-31 UTC" in page.text and "at midnight UTC" in page.text
        assert "Times are UTC" in (await admin.get("/admin/audit/")).text


async def test_the_audit_trails_days_are_the_admins_and_its_export_is_utc(world):
    entry = entries.entry(SYSTEM, "change", "late.event", tenant_id=world.tenant_id("olives"))
    late = replace(entry, at=datetime.fromisoformat("2032-07-31T22:30:00Z").timestamp())
    await world.change(lambda draft: draft.audit.append(late))
    admin = await admin_in(world, "Europe/Athens")
    assert "01:30:00 2032-08-01" in (await admin.get("/admin/audit/?since=2032-08-01&until=2032-08-01")).text
    assert "Late event" not in (await admin.get("/admin/audit/?since=2032-07-31&until=2032-07-31")).text
    assert b"2032-07-31T22:30:00+00:00" in (await admin.get("/admin/audit/export.csv?since=2032-08-01")).body
    assert (await admin.get("/admin/audit/?since=0001-01-01&until=9999-12-31")).status == 200


@pytest.mark.gen_test(timeout=180)
async def test_chromium_names_its_zone_and_without_javascript_still_switches(world, open_tab):
    tab = await open_tab(timezone_id="Asia/Tokyo")
    await log_in(tab, f"{world.url}/login/", "olives_admin")
    await press(tab, "Sessions")
    await expect(tab.locator("tbody")).to_contain_text("JST")

    tab = await open_tab(timezone_id="Asia/Tokyo", locale="de-AT", java_script_enabled=False)
    await tab.goto(f"{world.url}/login/")
    await expect(tab.locator("h1")).to_have_text("Anmelden")
    await press(tab, "Ελληνικά")
    await fill(tab, username="viewer", password=PASSWORD)
    await press(tab, "Σύνδεση")
    await expect(tab.locator("li", has_text="Τρέχουσα")).to_contain_text("UTC")
