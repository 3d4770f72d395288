"""The installation's name, logo and language, on pages and in mails."""

import base64

import pytest
from playwright.async_api import expect

from gatekeeper.core.errors import Mistakes
from gatekeeper.core.mail import letters
from gatekeeper.core.settings import loading
from gatekeeper.stores.records import Tenant
from tests.handlers.pages.visitor import Visitor
from tests.support.mail_server import PUBLIC_URL, MailServer

NAME = 'Ελιά <b>"&"</b> =?utf-8?q?x?=, a@b.example'
PNG = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
)
SVG = b"""<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9">
<script>document.documentElement.setAttribute("id", "ran")</script><rect width="9" height="9"/></svg>"""


def saved(folder, content):
    (folder / "logo").write_bytes(content)
    return str(folder / "logo")


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("logo", b"", "not a whole PNG, JPEG or SVG"),
        ("logo", PNG[:40], "not a whole PNG, JPEG or SVG"),
        ("logo", b"<html><script>1</script></html>", "not a whole PNG, JPEG or SVG"),
        ("logo", b"<svg/>", "not a whole PNG, JPEG or SVG"),
        pytest.param("logo", PNG * 5000, "over 256 KB", id="large"),
        ("logo", "no/such.png", "cannot be read"),
        ("logo", "https://cdn.example/logo.png", "not a URL"),
        ("name", "Olives\u2028Bcc: x@example.org", "one line"),
        ("name", "x" * 81, "at most 80"),
        ("language", "gr", "one of de, el"),
    ],
)
def test_a_bad_setting_stops_the_start_and_says_why(tmp_path, key, value, words):
    value = saved(tmp_path, value) if isinstance(value, bytes) else value
    with pytest.raises(Mistakes) as raised:
        loading.from_flags({f"site.{key}": value})
    [line] = raised.value.lines
    assert line.startswith(f"site.{key}") and words in line


async def test_the_default_language_yields_to_the_readers_own(start):
    running = await start(site={"language": "el"})
    for path, wish, language in [("", "", "el"), ("", "sq", "el"), ("", "sq, de", "de"), ("?lang=en", "de", "en")]:
        page = await Visitor(running, {"Accept-Language": wish}).get(f"/login/{path}")
        assert page.find("html")[0]["lang"] == language
    assert loading.from_flags({"site.language": "el"}).mail.language == "el"
    assert loading.from_flags({"site.language": "el", "mail.language": "en"}).mail.language == "en"


@pytest.mark.gen_test(timeout=120)
async def test_the_sign_in_page_has_the_name_as_text_and_a_logo_that_runs_no_script(start, open_tab, tmp_path):
    running, tab = await start(site={"name": NAME, "logo": saved(tmp_path, SVG)}), await open_tab("sandboxed")
    (tmp_path / "logo").unlink()
    await tab.goto(f"{running.url}/login/")
    await expect(tab.locator(".brand")).to_have_text(NAME)
    assert await tab.title() == f"Sign in · {NAME}"
    assert await tab.locator(".brand img").evaluate("image => image.naturalWidth") == 9
    await tab.goto(f"{running.url}/logo")
    assert await tab.evaluate("[document.documentElement.tagName, document.documentElement.id, origin]") == [
        "svg",
        "",
        "null",
    ]


@pytest.mark.parametrize("picture", [PNG, SVG], ids=["png", "svg"])
async def test_a_mail_has_the_name_as_text_and_fetches_nothing(start, cleanup, tmp_path, picture):
    server = await MailServer(tmp_path).listen(cleanup)
    site = {"name": NAME, "logo": saved(tmp_path, picture)}
    mailer = (await start(**server.settings(sender="gate@example.org"), site=site)).gateway.mailer
    host, link = Tenant(id="", code="", name='<img src="//x.example">'), f"{PUBLIC_URL}/invitation/?token=a"
    await mailer.send(letters.invitation("new@example.org", host, link, 3600, "en"))
    await mailer.finish()
    [mail] = server.mails
    [sender] = mail["From"].addresses
    assert ("".join(sender.display_name.split()), sender.addr_spec) == ("".join(NAME.split()), "gate@example.org")
    text = mail.get_body(["plain"]).get_content()
    assert link in text and text.strip().endswith(NAME)
    if picture is SVG:
        assert mail.get_content_type() == "text/plain"
        return
    page, [image] = mail.get_body(["html"]).get_content(), (one for one in mail.walk() if one["Content-ID"])
    assert image.get_content() == PNG and f'<img src="cid:{image["Content-ID"][1:-1]}"' in page
    assert page.count("<img") == page.count("<a ") == page.count("<b>") == 1 and f'<a href="{link}">' in page
