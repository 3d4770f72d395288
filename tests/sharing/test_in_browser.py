"""A farmer shares a parcel on a phone, sees who looked, and takes it back."""

import pytest
from playwright.async_api import expect

from tests.guests.asking import parcels
from tests.handlers.pages.test_browser import fill, log_in, press

pytestmark = pytest.mark.gen_test(timeout=180)


async def test_a_farmer_shares_sees_who_looked_and_takes_back(open_tab, world):
    tab = await open_tab("400", viewport={"width": 390, "height": 800}, timezone_id="Europe/Athens")
    guest = await world.as_("loner")
    await log_in(tab, f"{world.url}/account/", "editor")
    await press(tab, "See and share")
    await fill(tab, email="bees_admin@example.org", expires_at="2999-01-01")
    await tab.get_by_label("Farm or parcel").select_option(label="a2")
    await press(tab, "Share")  # the link to the form
    await tab.get_by_role("button", name="Share", exact=True).click()
    await expect(tab.locator("#f-email-error")).to_be_in_viewport()
    await fill(tab, email="loner@example.org")
    await tab.get_by_role("button", name="Share", exact=True).click()
    await expect(tab.get_by_role("status")).to_be_in_viewport()
    await expect(tab.get_by_text("a2 · Viewer · until 2999-01-01", exact=True)).to_be_visible()
    assert await parcels(guest) == ["a2"]
    assert await tab.evaluate("document.documentElement.scrollWidth") <= 390

    await tab.goto(f"{world.url}/account/?lang=el")
    assert await tab.evaluate("document.documentElement.scrollWidth") <= 390
    await tab.goto(f"{world.url}/account/?lang=en")
    await expect(tab.get_by_text("Who has looked: loner (Farm Calendar, 2")).to_be_visible()
    await press(tab, "See and share")
    await press(tab, "Take back")
    await expect(tab.get_by_role("status")).to_have_text("The share has ended.")
    assert await parcels(guest) is None
