import pytest
from playwright.async_api import async_playwright, expect

from tests.support.processes import program

# This list takes the place of Playwright's own, so it repeats that.
_FEATURES_OFF = """
    AimEnabled AvoidCorsURLLoaderRestartOnRedirect AvoidUnnecessaryBeforeUnloadCheckSync DestroyProfileOnBrowserClose
    HttpsFirstBalancedModeAutoEnable HttpsUpgrades LensOverlay MediaRouter NetworkTimeServiceQuerying OptimizationHints
    PaintHolding PreconnectToSearch SuppressFullscreenFromUnfocusedView ThirdPartyStoragePartitioning
"""
# Parts of a window that nobody sees, and which take a second to draw for each tab.
_FEATURES_OFF += """
    PreloadTopChromeWebUI SpareRendererForSitePerProcess WebUIOmniboxAimPopup WebUIOmniboxFullPopup WebUIOmniboxPopup
"""
OFF_THE_NETWORK = [
    f"--disable-features={','.join(_FEATURES_OFF.split())}",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP farm.test 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

expect.set_options(timeout=30_000)


@pytest.fixture
def open_tab(cleanup):
    """`await open_tab()` is a tab with no cookies, in a browser that lasts as long as the test."""
    executable, browsers, complaints = program("chromium"), [], []

    def note(message, expected):
        if message.type in ("error", "warning") and not (expected and expected in message.text):
            complaints.append(f"{message.text} ({message.location['url']})")

    async def open_one(expected="", **options):
        """`expected` is a part of a complaint that is no fault."""
        if not browsers:
            playwright = await cleanup.enter_async_context(async_playwright())
            browsers.append(await playwright.chromium.launch(executable_path=executable, args=OFF_THE_NETWORK))
            cleanup.push_async_callback(browsers[0].close)
        tab = await browsers[0].new_page(**options)
        tab.on("console", lambda message: note(message, expected))
        tab.on("pageerror", lambda error: complaints.append(str(error)))
        return tab

    yield open_one
    assert complaints == []
